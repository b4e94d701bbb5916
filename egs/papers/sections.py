"""Each paper's tables, figures and claims. The constants here are what the papers printed."""

import shutil

import numpy as np
from evidence import Claim, rows_of
from page import COLOURS, Section

WER = "word error rate, %"
UNADAPTED = {"color": "grey", "linestyle": ":", "label": "unadapted"}

# Character error rates by rank: after 1, 3 and 6 iterations, and of the safe variant.
QUICK_COLUMNS = ("iter1", "iter3", "iter6", "safe")
QUICK_TABLE = {
    "rank1": (16.8, 16.5, 16.4, 17.5),
    "rank2": (16.8, 16.5, 16.4, 17.4),
    "rank5": (16.7, 16.5, 16.4, 17.3),
    "rank10": (16.7, 16.4, 16.4, 17.2),
    "rank20": (16.7, 16.4, 16.4, 17.0),
    "exact": (16.7, 16.4, 16.3, 16.7),
}


def _iterations(count: int) -> str:
    return f"{count} iteration{'s' * (count > 1)}"


def qfmllr(page: Section) -> list[Claim]:
    run = page.run
    ranks, counts = sorted(run.numbers("ranks")), sorted(run.numbers("iterations"))
    dim, exact = int(run.notes["dim"]), f"exact-iter{counts[0]}"
    printed = {
        f"{rank}-{column}": f"{figure:.1f}"
        for rank, figures in QUICK_TABLE.items()
        for column, figure in zip(QUICK_COLUMNS, figures, strict=True)
    } | {"baseline": "18.6"}

    def gain(system: str) -> float:
        return run.measured(system, "loglike") - run.measured("baseline", "loglike")

    def row(label: str, system: str, other: str) -> list[object]:
        timed = (run.folder / system / "seconds").exists()
        cost = [f"{gain(system):.3f}", f"{run.measured(system, 'seconds'):.2f}"] if timed else []
        return [label, printed.get(system, ""), *page.cells(system, other), *(cost or ["", ""])]

    rows = [row("unadapted", "baseline", exact)]
    for count in counts:
        full = f"exact-iter{count}"
        rows += [
            row(f"rank {n}, {_iterations(count)}", f"rank{n}-iter{count}", full) for n in ranks
        ]
        rows.append(row(f"**exact (rank {dim}), {_iterations(count)}**", full, ""))
    rows += [row(f"safe, rank {n}", f"rank{n}-safe", exact) for n in ranks]
    rows += [
        row("`est-qfmllr`'s defaults", "default", exact),
        row("the same with the recipes' prior", "default-prior", exact),
        row("exact with the recipes' prior", "exact-prior", exact),
    ]
    page.heading("Table 1")
    page.text(
        f"""Unsupervised, with one transform a speaker and silence weighted by 0.01. Differences are
        from exact fMLLR with as many iterations ({counts[0]} for rows that name none); at full rank
        the safe variant is exact too. The gain is in log-likelihood a frame, on the first pass's
        states, from {run.measured("baseline", "loglike"):.2f}. CPU seconds are those of one run of
        the estimator's whole process, start-up and reading included."""
    )
    page.table(["System", "Paper: CER", "WER", "Errors", "Difference", "Gain", "CPU s"], rows)
    if listed := run.warned("not positive definite"):
        page.text(
            f"""Between rank 1 and full rank, the approximate G of a row may be indefinite. The
            paper then keeps the identity. We give that row the G of rank 1, also when its own is
            nearly singular. Speakers with such a row, of {len(run.words)}: {listed}."""
        )
    if listed := run.warned("likelihood fell"):
        page.text(
            f"""Where G is too small the step overshoots, and a speaker whose likelihood is found to
            fall is left unadapted: {listed}."""
        )

    page.heading("Figure 1")
    with page.plot("figure1", "Likelihood against rank", "rank", "gain a frame") as axes:
        for count in counts:
            systems = [*(f"rank{n}-iter{count}" for n in ranks), f"exact-iter{count}"]
            axes.plot([*ranks, dim], [*map(gain, systems)], "o-", label=_iterations(count))
        safe = [f"rank{n}-safe" for n in ranks] + ["exact-iter1"] * (counts[0] == 1)
        axes.plot([*ranks, dim][: len(safe)], [*map(gain, safe)], "s--", label="safe, 1 iteration")
        axes.axhline(gain("default"), color="black", linestyle=":", label="est-qfmllr's defaults")
        axes.set_xscale("log")
        axes.set_xticks([*ranks, dim], [*map(str, [*ranks, dim])])
        axes.minorticks_off()
    low, ends = f"rank{ranks[0]}", sorted({counts[0], counts[-1]})
    if all(gain(f"exact-iter{count}") > 0 for count in ends):
        shares = (
            f"{gain(f'{low}-iter{n}') / gain(f'exact-iter{n}'):.1%} after {_iterations(n)}"
            for n in ends
        )
        page.text(
            f"""Of the exact gain, rank {ranks[0]} has {" and ".join(shares)}. In the paper rank 1
            has 93.3% after one and 98.7% after six."""
        )
    page.text(
        f"""At rank {ranks[0]} the safe variant differs from the plain update by
        {run.difference(f"{low}-safe", f"{low}-iter{counts[0]}")} points; in the paper, by +0.7."""
    )
    return [
        run.matches(
            f"rank {ranks[0]} is as good as exact fMLLR after {_iterations(count)}",
            f"{low}-iter{count}",
            f"exact-iter{count}",
        )
        for count in ends
    ]


GALES_TABLES = {
    "baseline": "9.57 / 9.20 / 8.95",
    "incremental-constrained-diag": "8.47 / 8.48 / 7.99",
    "incremental-constrained-block": "8.14 / 7.75 / 7.62",
    "incremental-unconstrained-diag": "8.61 / 8.48 / 7.93",
    "incremental-unconstrained-block": "8.06 / 8.13 / 7.15",
    "constrained-1": "9.07 / 7.97",
    "constrained-2": "8.64 / 7.73",
    "unconstrained-1": "8.49 / 8.30",
    "unconstrained-2": "8.39 / 8.21",
    "variance-diag": "- / 8.04",
    "variance-normalized-full": "no gain on diag",
    "variance-efficient-full": "- / 7.70",
    "sat1-constrained-1": "8.42 / 7.44",
    "sat1-constrained-2": "8.23 / 7.22",
    "sat2-constrained-1": "8.26 / 7.26",
    "sat2-constrained-2": "8.00 / 7.09",
}


def _blocks(page: Section) -> str:
    return "block-diagonal" if page.run.notes["blocks"] != "1" else "full"


def gales(page: Section) -> list[Claim]:
    run, kinds, block = page.run, ("constrained", "unconstrained"), _blocks(page)
    rounds = int(run.notes["rounds"])

    def compare(published: str, against: str, rows: list[tuple[str, str, str]]) -> None:
        page.compare(published, against, [(a, GALES_TABLES.get(b, ""), b, c) for a, b, c in rows])

    page.heading("Table I: incremental adaptation")
    page.text(
        f"""Each sentence is decoded with transforms from its speaker's earlier ones, over a tree of
        32 classes. A diagonal and a {block} transform need {run.notes["counts"]} frames, which were
        not tuned. The supervision is the unadapted first pass, not the adapted output."""
    )
    rows = [
        (f"{kind}, {name}", f"incremental-{kind}-{form}", "baseline")
        for kind in kinds
        for form, name in (("diag", "diagonal"), ("block", block))
    ]
    compare("H1 dev / H1 eval / S5", "unadapted", [("unadapted", "baseline", ""), *rows])

    page.heading("Table II: static adaptation")
    page.text(
        f"""Unsupervised and {block}, with two EM iterations on the first pass's states. Silence
        counts in full, and has the second transform."""
    )
    rows = [(f"{kind}, {n}", f"{kind}-{n}", "baseline") for kind in kinds for n in (1, 2)]
    compare("H1 dev / eval", "unadapted", rows)
    variances = ("diag", "normalized-full", "efficient-full")
    rows = [
        (f"unconstrained, 2, {v} variances", f"variance-{v}", "unconstrained-2") for v in variances
    ]
    compare("H1 dev / eval", "means alone", rows)

    page.heading("Table III: speaker adaptive training")
    page.text(
        """Training has one transform a speaker, and testing is as in table II. Each round also
        gives the model more passes of training, as in the paper. The last row is not in the paper:
        it trains and tests with MLLR."""
    )
    cases = [(r, "constrained", n) for r in range(1, rounds + 1) for n in (1, 2)]
    rows = [
        (f"round {r}, {kind}, {n}", f"sat{r}-{kind}-{n}", f"{kind}-{n}")
        for r, kind, n in [*cases, (rounds, "unconstrained", 2)]
    ]
    compare("H1 dev / eval", "table II", rows)
    return [
        *(
            run.beats(
                f"{block} beats diagonal when {kind}",
                f"incremental-{kind}-block",
                f"incremental-{kind}-diag",
            )
            for kind in kinds
        ),
        run.matches(
            "constrained and unconstrained transforms do equally well",
            "constrained-2",
            "unconstrained-2",
            either_way=True,
        ),
        run.beats(
            "the efficient full variance transform adds to MLLR",
            "variance-efficient-full",
            "unconstrained-2",
        ),
        run.beats(
            "speaker adaptive training adds to adaptation",
            f"sat{rounds}-constrained-2",
            "constrained-2",
        ),
    ]


def ivector(page: Section) -> list[Claim]:
    run, dims = page.run, page.run.numbers("dims")
    page.heading("Figure 2")
    history = np.array(rows_of(run.folder / "extractor/history.tsv")[1:], float)
    with page.plot("figure2", "Training the basis", "iteration", "log-likelihood a frame") as axes:
        axes.plot(history[:, 0], history[:, 2], color="grey", linewidth=1)
        for dim in dims:
            own = history[history[:, 1] == dim]
            axes.plot(own[:, 0], own[:, 2], "o", label=f"dimension {dim}")
        axes.locator_params(axis="x", integer=True)

    page.heading("Figure 3")
    page.text(
        """Each i-vector comes from the first pass of its own utterance alone. Both fMLLR systems
        have the recipes' prior. The paper's text gives only relative gains: 8 to 11% on its four
        test sets, with a peak near dimension 28, against 6% for linear transforms of pooled
        speech. The claims above take the largest dimension, not the one that did best here."""
    )
    systems = {f"ivector-{dim}": f"i-vector, dimension {dim}" for dim in dims}
    others = {"fmllr-utterance": "fMLLR by utterance", "fmllr-speaker": "fMLLR by speaker"}
    start = max(run.count("baseline"), 1)
    page.table(
        ["System", "WER", "Errors", "Difference from unadapted", "Relative gain"],
        (
            [
                label,
                *page.cells(name, "baseline"),
                f"{round(1 - run.count(name) / start, 3) + 0:.1%}",
            ]
            for name, label in ({"baseline": "unadapted"} | systems | others).items()
        ),
    )
    with page.plot("figure3", "Errors against dimension", "dimension (0: unadapted)", WER) as axes:
        axes.plot([0, *dims], [*map(run.wer, ["baseline", *systems])], "o-", label="i-vector")
        for (name, label), colour, style in zip(
            others.items(), COLOURS[1:], ("--", "-."), strict=False
        ):
            axes.axhline(run.wer(name), color=colour, linestyle=style, label=label)
        axes.set_xticks([0, *dims])
    largest = f"ivector-{dims[-1]}"
    return [
        run.beats(f"i-vectors of dimension {dims[-1]} beat no adaptation", largest, "baseline"),
        *(run.beats(f"i-vectors beat {label}", largest, name) for name, label in others.items()),
    ]


CDF_TABLE = {
    "baseline": ("unadapted", "46.6"),
    "sd-nl": ("SD-NL", "31.0"),
    "si-nl": ("SI-NL", "36.1"),
    "mllr": ("MLLR", "31.6"),
    "sd-nl-mllr": ("SD-NL + MLLR", "24.5"),
    "si-nl-mllr": ("SI-NL + MLLR", "26.5"),
    "mllr-twice": ("two-pass MLLR", "29.8"),
}


def cdf(page: Section) -> list[Claim]:
    run = page.run
    page.heading("Table 1")
    page.text(
        f"""The mismatch is {run.notes["channel"]}. A third of each speaker's sentences are tested;
        maps and transforms come from another third; the last third, clean, is SD-NL's reference.
        SI-NL's is the training set. MLLR is one unsupervised {_blocks(page)} transform. The paper
        has real speakerphones and 25 sentences in each set."""
    )
    page.compare("WER", "unadapted", [(*row, name, "baseline") for name, row in CDF_TABLE.items()])
    page.heading("Figure 1")
    page.text("All speakers' adaptation sentences together, against the training set.")
    shutil.copyfile(
        run.folder / "figure1.png", page.image("figure1", "Matching the first cepstrum")
    )

    page.heading("Figure 2")
    before = run.errors["baseline"]
    shown = (before > 0) & (run.words > 0)
    compared = ("sd-nl", "mllr", "sd-nl-mllr")
    with page.plot(
        "figure2", "Each speaker's gain", f"unadapted {WER}", "relative gain, %"
    ) as axes:
        axes.axhline(0, color="grey", linewidth=1)
        for name, marker in zip(compared, "ox+", strict=True):
            gains = 100 * (1 - run.errors[name][shown] / before[shown])
            rates = 100 * before[shown] / run.words[shown]
            axes.plot(rates, gains, marker, fillstyle="none", label=CDF_TABLE[name][0])
    worse = (f"{(run.errors[name] > before).sum()} with {CDF_TABLE[name][0]}" for name in compared)
    page.text(
        f"""Speakers who get worse, of {len(before)}: {", ".join(worse)}. In the paper some do with
        SD-NL, and none with MLLR."""
    )
    return [
        run.beats("SD-NL beats no adaptation", "sd-nl", "baseline"),
        run.beats("SI-NL beats no adaptation", "si-nl", "baseline"),
        run.matches("SD-NL is as good as MLLR", "sd-nl", "mllr"),
        run.beats("SD-NL with MLLR beats two passes of MLLR", "sd-nl-mllr", "mllr-twice"),
    ]


def _eigenvalue_shares(page: Section) -> np.ndarray:
    """The running share of the eigenvalues that --eigenvectors=model works with."""
    from qfmllr.adapt.mllr.components import ModelSpread, principal_components
    from qfmllr.io.models import read_model

    gmm = read_model(str(page.run.folder / "model/final.mdl")).gmm
    spread = ModelSpread.of(gmm, np.arange(gmm.num_gaussians))
    values = principal_components(spread.scatters, spread.deviations, shared=True)[0][0]
    return np.cumsum(values) / values.sum()


def wpc(page: Section) -> list[Claim]:
    run, counts = page.run, sorted(page.run.numbers("components"))
    chosen = min(counts, key=lambda count: abs(count - 15))
    pc, forms = f"pc{chosen}", {"paper": "paper's form", "default": "our defaults"}
    page.heading("Table 1")
    page.text(
        f"""Supervised on each speaker's first {run.notes["sentences"]} sentences, with one full
        transform, and tested on the others. The paper's form takes its components from the model
        and shrinks A toward zero. Our defaults take them from the speaker's statistics and shrink
        toward the identity."""
    )
    page.compare(
        "non-native / native",
        "MLLR",
        [
            ("unadapted", "27.3 / 21.9", "baseline", "mllr"),
            ("MLLR", "23.7 / 18.3", "mllr", ""),
            (f"PC-MLLR, paper's form, {chosen} components", "20.9 / 18.0", f"{pc}-paper", "mllr"),
            (f"WPC-MLLR, paper's form, k = {run.notes['k']}", "20.1 / 17.2", "wpc-paper", "mllr"),
            (f"PC-MLLR, our defaults, {chosen} components", "", f"{pc}-default", "mllr"),
            ("WPC-MLLR, our defaults", "", "wpc-default", "mllr"),
        ],
    )
    page.text(
        f"""WPC-MLLR differs from no adaptation by {run.difference("wpc-paper", "baseline")} in the
        paper's form, and by {run.difference("wpc-default", "baseline")} with our defaults."""
    )

    page.heading("Figure 1")
    with page.plot("figure1", "Errors against components", "principal components", WER) as axes:
        for (form, name), colour in zip(forms.items(), COLOURS, strict=False):
            rates = [run.wer(f"pc{count}-{form}") for count in counts]
            axes.plot(counts, rates, "o-", color=colour, label=f"PC-MLLR, {name}")
            axes.axhline(run.wer(f"wpc-{form}"), color=colour, ls="--", label=f"WPC-MLLR, {name}")
        axes.axhline(run.wer("mllr"), color="black", linestyle="-.", label="MLLR")
        axes.axhline(run.wer("baseline"), **UNADAPTED)
        axes.set_xticks(counts)
    best = min(counts, key=lambda count: run.count(f"pc{count}-paper"))
    page.text(
        f"""The claims above take {chosen} components, since the paper's best was 15. The paper's
        form does best here with {best}, a choice made on the test set, where it differs from MLLR
        by {run.difference(f"pc{best}-paper", "mllr")}."""
    )
    if listed := run.warned("keeping the starting"):
        page.text(
            f"""An update that would lower the likelihood is refused, and leaves its speaker
            unadapted. That draws a system toward the unadapted line, and hides the steep rise that
            the paper shows at few components. Speakers left so, of {len(run.words)}:
            {listed}."""
        )

    page.heading("Figure 2")
    shares = _eigenvalue_shares(page)
    with page.plot("figure2", "The largest eigenvalues", "how many", "share of the sum") as axes:
        axes.plot(np.arange(1, len(shares) + 1), shares, "o-", markersize=3, label="this model")
        axes.plot([15], [0.983], "s", label="the paper, at 15")
    page.text(
        f"""The largest {min(15, len(shares))} hold {shares[:15][-1]:.3f} of the sum; the paper has
        0.983. We measure each dimension in its own standard deviation, so that the scale of the
        features does not matter; the two shares are therefore not alike."""
    )
    return [
        run.beats("PC-MLLR beats MLLR", f"{pc}-paper", "mllr"),
        run.beats("WPC-MLLR beats MLLR", "wpc-paper", "mllr"),
        run.beats("WPC-MLLR beats PC-MLLR", "wpc-paper", f"{pc}-paper"),
    ]


PAPERS = {
    "qfmllr": ("Quick fMLLR", "Varadarajan, Povey and Chu", qfmllr),
    "gales": ("Linear transformations", "Gales", gales),
    "ivector": ("I-vectors", "Bacchiani", ivector),
    "cdf": ("CDF matching", "Dharanipragada and Padmanabhan", cdf),
    "wpc": ("Weighted principal component MLLR", "Doh and Stern", wpc),
}
