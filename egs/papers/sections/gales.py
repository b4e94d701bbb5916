"""The section on Gales's linear transformations."""

from evidence import Claim, relative_gain
from page import Section

KINDS = ("constrained", "unconstrained")
# Word error rates on H1's development and evaluation sets; for the second channel, on S5.
PRINTED: dict[str, tuple[float | None, ...]] = {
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
    "constrained-2": (8.64, 7.73),
    "unconstrained-2": (8.39, 8.21),
    "variance-efficient-full": (None, 7.70),
    "sat1-constrained-2": (8.23, 7.22),
    "sat2-constrained-2": (8.00, 7.09),
}


def _their_gain(system: str, other: str) -> list[float]:
    pairs = zip(PRINTED.get(system, ()), PRINTED[other], strict=False)
    return [relative_gain(rate, others) for rate, others in pairs if rate and others]


def _table(page: Section, baseline: str, labels: dict[str, str]) -> None:
    printed = {
        name: " / ".join(f"{rate:.2f}" if rate else "-" for rate in rates)
        for name, rates in PRINTED.items()
    }
    page.systems({baseline: "unadapted"} | labels, printed, baseline)


def _table_one(page: Section, prefix: str, baseline: str, where: str) -> list[Claim]:
    labels: dict[str, str] = {}
    claims = []
    for kind in KINDS:
        block, diag = f"{prefix}-{kind}-block", f"{prefix}-{kind}-diag"
        labels |= {diag: f"{kind}, diagonal", block: f"{kind}, {page.block_form}"}
        text = f"{page.block_form.capitalize()} beats diagonal: {kind}{where}"
        claims.append(page.run.beats(text, _their_gain(block, diag), block, diag))
    _table(page, baseline, labels)
    return claims


def fill(page: Section) -> list[Claim]:
    run, notes = page.run, page.run.notes
    page.text(
        f"""Table I, incremental. Each sentence has transforms from the first pass of its speaker's
        earlier ones; the paper learns from the adapted pass. A diagonal transform needs
        {notes["diag_count"]} frames, and a {page.block_form} one {notes["block_count"]}. Their
        trees have 32 and 8 classes. The paper's figures are for H1's two test sets."""
    )
    claims = _table_one(page, "incremental", "baseline", "")
    if "channel" in notes:
        page.text(
            f"""The same on a second channel, `simulate-speakerphone {notes["channel"]}`. As for the
            paper's S5 task, the model is first retrained on that channel in a single pass."""
        )
        claims += _table_one(page, "channel", "channel-baseline", ", second channel")

    rounds = int(notes["rounds"])
    sat, control = f"sat{rounds}-constrained-2", "control-constrained-2"
    page.text(
        f"""Tables II and III, static, with one transform for speech and one for silence. The
        control, which the paper lacks, has the {2 * rounds} passes of adaptive training without
        its transforms."""
    )
    labels = {f"{kind}-2": kind for kind in KINDS} | {
        "variance-efficient-full": "unconstrained, with efficient full variances",
        sat: "constrained, after adaptive training",
        control: "constrained, after the control's training",
    }
    _table(page, "baseline", labels)
    equal, variances = ("constrained-2", "unconstrained-2"), "variance-efficient-full"
    return [
        *claims,
        run.matches(
            "Constrained and unconstrained transforms do equally well",
            _their_gain(*equal),
            *equal,
            either_way=True,
        ),
        run.beats(
            "Efficient full variances beat means alone",
            _their_gain(variances, "unconstrained-2"),
            variances,
            "unconstrained-2",
        ),
        run.beats(
            "Adaptive training beats plain training",
            _their_gain(sat, "constrained-2"),
            sat,
            control,
        ),
    ]
