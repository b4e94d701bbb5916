"""The section on Gales's linear transformations."""

import channels
from evidence import Claim, relative_gain
from page import Section

KINDS = ("constrained", "unconstrained")
# Word error rates on H1's development and evaluation sets; for the second channel, on S5.
PRINTED = {
    "baseline": (9.57, 9.20),
    "incremental-constrained-diag": (8.47, 8.48),
    "incremental-constrained-block": (8.14, 7.75),
    "incremental-unconstrained-diag": (8.61, 8.48),
    "incremental-unconstrained-block": (8.06, 8.13),
    "channel-baseline": (8.95,),
    "channel-constrained-diag": (7.99,),
    "channel-constrained-block": (7.62,),
    "channel-unconstrained-diag": (7.93,),
    "channel-unconstrained-block": (7.15,),
    "constrained-1": (9.07, 7.97),
    "constrained-2": (8.64, 7.73),
    "unconstrained-1": (8.49, 8.30),
    "unconstrained-2": (8.39, 8.21),
    "variance-diag": (None, 8.04),
    "variance-efficient-full": (None, 7.70),
    "sat1-constrained-1": (8.42, 7.44),
    "sat1-constrained-2": (8.23, 7.22),
    "sat2-constrained-1": (8.26, 7.26),
    "sat2-constrained-2": (8.00, 7.09),
}


def _compare(page: Section, published: str, against: str, rows: list[tuple[str, str, str]]) -> None:
    def printed(system: str) -> str:
        return " / ".join(f"{rate:.2f}" if rate else "-" for rate in PRINTED.get(system, ()))

    rows = [row for row in rows if row[1] in page.run.errors]
    page.compare(published, against, [(label, printed(a), a, b) for label, a, b in rows])


def _their_gain(system: str, other: str) -> str:
    pairs = zip(PRINTED.get(system, ()), PRINTED[other], strict=False)
    return ", ".join(relative_gain(rate, others) for rate, others in pairs if rate)


def _incremental_rows(page: Section, prefix: str, baseline: str) -> list[tuple[str, str, str]]:
    return [
        (f"{kind}, {name}", f"{prefix}-{kind}-{form}", baseline)
        for kind in KINDS
        for form, name in (("diag", "diagonal"), ("block", page.block_form))
    ]


def _table_one(page: Section) -> None:
    notes, unscored = page.run.notes, ""
    if notes["score_every"] != "1":
        unscored = "Those that are not scored keep the states of the unadapted pass."
    page.heading("Table I: incremental adaptation")
    page.text(
        f"""Each sentence is decoded with transforms from what was recognised in its speaker's
        earlier ones. {unscored} A diagonal transform needs
        {notes["diag_count"]} frames, and a {page.block_form} one {notes["block_count"]}. Their
        trees have 32 and 8 classes. None of these was tuned."""
    )
    rows = [("unadapted", "baseline", ""), *_incremental_rows(page, "incremental", "baseline")]
    _compare(page, "H1 dev / eval", "unadapted", rows)
    if "channel-baseline" not in page.run.errors:
        return
    page.heading("Table I on a second channel")
    page.text(
        f"""The channel is `simulate-speakerphone {channels.as_flags(channels.MILD)}`, with a room
        for each speaker. As for the paper's S5 task, the model that is adapted was first retrained
        in a single pass on the training set, as heard on that channel."""
    )
    rows = [
        ("the clean model, unadapted", "channel-clean-model", "channel-baseline"),
        ("unadapted", "channel-baseline", ""),
        *_incremental_rows(page, "channel", "channel-baseline"),
    ]
    _compare(page, "S5", "unadapted", rows)


def _table_two(page: Section) -> None:
    page.heading("Table II: static adaptation")
    page.text(
        f"""Unsupervised and {page.block_form}, with one transform or two. One is estimated on the
        first pass's states; that pass's words are aligned again under it; and the final transforms
        come from that alignment. Silence counts in full, and has the second transform."""
    )
    rows = [(f"{kind}, {n}", f"{kind}-{n}", "baseline") for kind in KINDS for n in (1, 2)]
    _compare(page, "H1 dev / eval", "unadapted", rows)
    rows = [
        (f"unconstrained, 2, {form} variances", f"variance-{form}", "unconstrained-2")
        for form in ("diag", "normalized-full", "efficient-full")
    ]
    _compare(page, "H1 dev / eval", "means alone", rows)


def _table_three(page: Section, rounds: int) -> None:
    page.heading("Table III: speaker adaptive training")
    page.text(
        f"""Training has one transform per speaker, and testing is as in table II. Each round also
        gives the model two more passes of training. The control, which the paper lacks, has the
        same {2 * rounds} passes and no transforms."""
    )
    rows = [
        (f"round {r}, constrained, {n}", f"sat{r}-constrained-{n}", f"constrained-{n}")
        for r in range(1, rounds + 1)
        for n in (1, 2)
    ]
    rows += [
        ("control, constrained, 2", "control-constrained-2", "constrained-2"),
        (f"round {rounds}, unconstrained, 2", f"sat{rounds}-unconstrained-2", "unconstrained-2"),
    ]
    _compare(page, "H1 dev / eval", "table II", rows)


def fill(page: Section) -> list[Claim]:
    run, rounds = page.run, int(page.run.notes["rounds"])
    _table_one(page)
    _table_two(page)
    _table_three(page, rounds)

    def pair(system: str, other: str) -> tuple[str, str, str]:
        return _their_gain(system, other), system, other

    claims, block = [], page.block_form.capitalize()
    for prefix, where in ("incremental", ""), ("channel", ", second channel"):
        for kind in KINDS:
            systems = f"{prefix}-{kind}-block", f"{prefix}-{kind}-diag"
            if systems[0] in run.errors:
                claims.append(run.beats(f"{block} beats diagonal: {kind}{where}", *pair(*systems)))
    sat = f"sat{rounds}-constrained-2"
    return [
        *claims,
        run.matches(
            "Constrained and unconstrained transforms do equally well",
            *pair("constrained-2", "unconstrained-2"),
            either_way=True,
        ),
        run.beats(
            "Efficient full variances beat means alone",
            *pair("variance-efficient-full", "unconstrained-2"),
        ),
        run.beats(
            "Adaptive training beats plain training (ours: of as many passes)",
            _their_gain(sat, "constrained-2"),
            sat,
            "control-constrained-2",
        ),
    ]
