"""The section on i-vectors."""

import numpy as np
from evidence import Claim, relative_gain, rows_of
from page import COLOURS, WER, Section

FMLLR = {"fmllr-utterance": "fMLLR by utterance", "fmllr-speaker": "fMLLR by speaker"}


def _figure_two(page: Section, dims: list[int]) -> None:
    run, speeds = page.run, page.run.notes["speeds"].split()
    copies = f", and copies of it at {' and '.join(speeds)} times the speed" if speeds else " alone"
    page.heading("Figure 2")
    page.text(
        f"""The basis is trained on the training set{copies}, with
        `--prior-count={run.notes["prior_count"]}`. That prior is ours: it draws a Gaussian with few
        frames toward its state. The paper, with 2,000 hours, has none."""
    )
    sizes, likelihoods = np.array(rows_of(run.folder / "history.txt"), float).T
    iterations = np.arange(1, len(sizes) + 1)
    with page.plot(
        "figure2", "Training the basis", "iteration", "log-likelihood per frame"
    ) as axes:
        axes.plot(iterations, likelihoods, color="grey", linewidth=1)
        for dim in dims:
            own = sizes == dim
            axes.plot(iterations[own], likelihoods[own], "o", label=f"dimension {dim}")
        axes.locator_params(axis="x", integer=True)


def _figure_three(page: Section, dims: list[int]) -> None:
    run, largest = page.run, f"dimension {dims[-1]}"
    page.heading("Figure 3")
    page.text(
        """Each i-vector comes from the first pass of its own utterance alone, except in the row by
        speaker. Both fMLLR systems have the recipes' prior. The paper gives only relative gains: 8
        to 11% on its four test sets, with a peak near dimension 28, against 6% for linear
        transforms of each device's pooled speech. The claims take the largest dimension, not the
        one that did best here."""
    )
    sweep = {f"ivector-{dim}": f"i-vector, dimension {dim}" for dim in dims}
    controls = {
        "ivector-no-prior": f"{largest}, the paper's update (no prior)",
        "ivector-one-speed": f"{largest}, trained without the copies",
        "ivector-speaker": f"{largest}, by speaker",
    }
    rows = [["unadapted", *page.cells("baseline", ""), ""]]
    for name, label in (sweep | controls | FMLLR).items():
        if name in run.errors:
            rows.append(
                [label, *page.cells(name, "baseline"), f"{run.gain(name, 'baseline'):+.1f}"]
            )
    page.table(["System", "WER", "Errors", "Difference from unadapted", "Gain, %"], rows)
    with page.plot("figure3", "Errors against dimension", "dimension (0: unadapted)", WER) as axes:
        axes.plot([0, *dims], [*map(run.wer, ["baseline", *sweep])], "o-", label="i-vector")
        for name, colour, style in zip(FMLLR, COLOURS[1:], ("--", "-."), strict=False):
            axes.axhline(run.wer(name), color=colour, linestyle=style, label=FMLLR[name])
        axes.set_xticks([0, *dims])


def fill(page: Section) -> list[Claim]:
    run, dims = page.run, page.run.numbers("dims")
    _figure_two(page, dims)
    _figure_three(page, dims)
    largest = f"ivector-{dims[-1]}"
    return [
        run.beats(f"Dimension {dims[-1]} beats no adaptation", "+8 to +11", largest, "baseline"),
        run.beats("It beats fMLLR on one utterance", "", largest, "fmllr-utterance"),
        run.beats(
            "It beats fMLLR on a speaker's pooled speech",
            relative_gain(100 - 11, 100 - 6),
            largest,
            "fmllr-speaker",
        ),
    ]
