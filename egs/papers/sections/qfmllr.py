"""The section on Quick fMLLR."""

from evidence import Claim, Run, relative_gain
from page import Section

# Character error rates by rank: after 1, 3 and 6 iterations, and of the safe variant.
COLUMNS = ("iter1", "iter3", "iter6", "safe")
TABLE = {
    "rank1": (16.8, 16.5, 16.4, 17.5),
    "rank2": (16.8, 16.5, 16.4, 17.4),
    "rank5": (16.7, 16.5, 16.4, 17.3),
    "rank10": (16.7, 16.4, 16.4, 17.2),
    "rank20": (16.7, 16.4, 16.4, 17.0),
    "exact": (16.7, 16.4, 16.3, 16.7),
}
PRINTED = {"baseline": 18.6} | {
    f"{rank}-{column}": figure
    for rank, figures in TABLE.items()
    for column, figure in zip(COLUMNS, figures, strict=True)
}


def _iterations(count: int) -> str:
    return f"{count} iteration{'s' * (count > 1)}"


def _likelihood_gain(run: Run, system: str) -> float:
    return run.measured(system, "loglike") - run.measured("baseline", "loglike")


def _table(page: Section, ranks: list[int], counts: list[int]) -> None:
    run, exact = page.run, f"exact-iter{counts[0]}"

    def row(label: str, system: str, other: str) -> list[object]:
        gain = (
            "" if system in ("first-pass", "baseline") else f"{_likelihood_gain(run, system):.3f}"
        )
        return [label, PRINTED.get(system, ""), *page.cells(system, other), gain]

    rows = [row("unadapted", "baseline", exact)]
    model = "The model was not trained speaker-adaptively, as the paper's was."
    if run.notes["adaptive"] == "1":
        rows = [
            row("speaker-independent model (the first pass)", "first-pass", exact),
            row("SAT model, no transform", "baseline", exact),
        ]
        model = """As in the paper, a speaker-independent model makes the first pass, and a
            speaker-adaptively trained (SAT) one is adapted."""
    for count in counts:
        full = f"exact-iter{count}"
        for rank in ranks:
            rows.append(row(f"rank {rank}, {_iterations(count)}", f"rank{rank}-iter{count}", full))
        rows.append(row(f"**exact (rank {run.notes['dim']}), {_iterations(count)}**", full, ""))
    rows += [row(f"safe, rank {rank}", f"rank{rank}-safe", exact) for rank in ranks]
    rows.append(row("`est-qfmllr`'s defaults, which refine the estimate", "default", exact))

    page.heading("Table 1")
    page.text(
        f"""{model} Adaptation is unsupervised, with one transform per speaker and silence weighted
        by 0.01. Differences are from exact fMLLR with as many iterations ({counts[0]} for rows that
        name none). The last column is the gain in log-likelihood per frame, on the first pass's
        states, from {run.measured("baseline", "loglike"):.2f}."""
    )
    page.table(["System", "Paper: CER", "WER", "Errors", "Difference", "Likelihood"], rows)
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


def _figure(page: Section, ranks: list[int], counts: list[int]) -> None:
    run, ticks = page.run, [*ranks, int(page.run.notes["dim"])]

    def gain(system: str) -> float:
        return _likelihood_gain(run, system)

    page.heading("Figure 1")
    with page.plot("figure1", "Likelihood against rank", "rank", "gain per frame") as axes:
        for count in counts:
            systems = [*(f"rank{rank}-iter{count}" for rank in ranks), f"exact-iter{count}"]
            axes.plot(ticks, [*map(gain, systems)], "o-", label=_iterations(count))
        safe = [f"rank{rank}-safe" for rank in ranks]
        if counts[0] == 1:  # at full rank the safe variant is exact
            safe.append("exact-iter1")
        axes.plot(ticks[: len(safe)], [*map(gain, safe)], "s--", label="safe, 1 iteration")
        axes.axhline(gain("default"), color="black", linestyle=":", label="est-qfmllr's defaults")
        axes.set_xscale("log")
        axes.set_xticks(ticks, [*map(str, ticks)])
        axes.minorticks_off()
    if all(gain(f"exact-iter{count}") > 0 for count in counts):
        shares = (
            f"{gain(f'rank{ranks[0]}-iter{n}') / gain(f'exact-iter{n}'):.1%} after {_iterations(n)}"
            for n in counts
        )
        page.text(
            f"""Of the exact gain in likelihood, rank {ranks[0]} has {", ".join(shares)}. In the
            paper rank 1 has 93.3% after one and 98.7% after six."""
        )


def fill(page: Section) -> list[Claim]:
    run = page.run
    ranks, counts = sorted(run.numbers("ranks")), sorted(run.numbers("iterations"))
    _table(page, ranks, counts)
    _figure(page, ranks, counts)

    def pair(system: str, other: str) -> tuple[str, str, str]:
        known = system in PRINTED and other in PRINTED
        return relative_gain(PRINTED[system], PRINTED[other]) if known else "", system, other

    low, first = f"rank{ranks[0]}", f"iter{counts[0]}"
    return [
        run.beats(f"Rank {ranks[0]} beats no transform", *pair(f"{low}-{first}", "baseline")),
        *(
            run.matches(
                f"Rank {ranks[0]} is as good as exact fMLLR after {_iterations(count)}",
                *pair(f"{low}-iter{count}", f"exact-iter{count}"),
            )
            for count in sorted({counts[0], counts[-1]})
        ),
        run.beats("The plain update beats the safe one", *pair(f"{low}-{first}", f"{low}-safe")),
    ]
