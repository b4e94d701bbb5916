"""Word errors against seconds of adaptation speech, as tables and a plot. run.sh calls it."""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np
from trials import Array, Trials, lists_in

SIZES = (1, 4, None)  # utterances that share a transform; None is all of a speaker's
RESAMPLINGS = 10_000
LABELS = {
    "plain": "fMLLR, Kaldi's defaults",
    "count": "--prior-count=300",
    "basis": "Kaldi's basis fMLLR",
    "learned": "--prior, learned",
}


class Results(NamedTuple):
    """Word errors by speaker."""

    lengths: Array
    unadapted: Array
    adapted: dict[tuple[str, int | None], Array]  # by method and size

    def rate(self, errors: Array) -> float:
        return float(100 * errors.sum() / self.lengths.sum())

    def resampled(self, errors: Array) -> Array:
        """The rate in each bootstrap sample of the speakers. Every call has the same samples."""
        count = len(self.lengths)
        picks = np.random.default_rng(0).integers(count, size=(RESAMPLINGS, count))
        rates: Array = 100 * errors[picks].sum(axis=1) / self.lengths[picks].sum(axis=1)
        return rates

    def difference(self, ours: Array, theirs: Array) -> str:
        low, high = np.percentile(self.resampled(ours - theirs), [2.5, 97.5])
        return f"{self.rate(ours - theirs):+.2f} ({low:+.2f} to {high:+.2f})"


def programs(model: Path, folder: Path) -> dict[str, list[str]]:
    final, basis = f"{model}/final.mdl", folder / "fmllr.basis"
    found = {
        "plain": ["qfmllr", "est-fmllr", final],
        "count": ["qfmllr", "est-qfmllr", "--prior-count=300", final],
        "basis": ["gmm-est-basis-fmllr-gpost", final, str(basis)],
        "learned": ["qfmllr", "est-qfmllr", f"--prior={folder}/fmllr.prior", final],
    }
    return {name: words for name, words in found.items() if name != "basis" or basis.exists()}


def results_of(
    trials: Trials, methods: dict[str, list[str]], sizes: tuple[int | None, ...]
) -> Results:
    adapted = {
        (name, size): trials.errors(trials.adapted(name, program, size))
        for size in sizes
        for name, program in methods.items()
    }
    return Results(trials.lengths(), trials.errors(trials.unadapted), adapted)


def report(methods: list[str], seconds: list[float], usual: Results, lone: Results) -> str:
    columns = [(usual, size) for size in SIZES] + [(lone, 1)]
    headings = [f"{amount:.1f} s" for amount in seconds] + ["Lone clips"]
    rows = [["WER, %", *headings], ["---", *["---:"] * len(columns)]]
    rows.append(["No adaptation", *(f"{r.rate(r.unadapted):.2f}" for r, _ in columns)])
    for name in methods:
        rows.append([LABELS[name], *(f"{r.rate(r.adapted[name, n]):.2f}" for r, n in columns)])
    lines = [f"{len(usual.lengths)} speakers, {usual.lengths.sum()} words.", ""]
    lines += [f"| {' | '.join(row)} |" for row in rows]

    lines += ["", "The learned prior less each other method, with 95% intervals:", ""]
    for name in methods[:-1]:
        gaps = [r.difference(r.adapted["learned", n], r.adapted[name, n]) for r, n in columns]
        lines.append(f"- {LABELS[name]}: {'; '.join(gaps)}")
    lines += ["", "By utterance, the share of what plain fMLLR gains by speaker:", ""]
    whole = usual.unadapted - usual.adapted["plain", None]
    for name in methods:
        gain = usual.unadapted - usual.adapted[name, 1]
        low, high = np.percentile(usual.resampled(gain) / usual.resampled(whole), [2.5, 97.5])
        lines.append(f"- {LABELS[name]}: {gain.sum() / whole.sum():.0%} ({low:.0%} to {high:.0%})")
    return "\n".join(lines) + "\n"


def plot(
    methods: list[str], seconds: list[float], usual: Results, lone: Results, path: Path
) -> None:
    import matplotlib.pyplot as plt

    figure, (curves, clips) = plt.subplots(
        1, 2, figsize=(7.5, 4), sharey=True, width_ratios=(4, 1), layout="constrained"
    )
    for axes, results in ((curves, usual), (clips, lone)):
        axes.axhline(results.rate(results.unadapted), color="grey", ls="--", label="No adaptation")
        axes.grid(axis="y", alpha=0.3)
    for index, (name, marker) in enumerate(zip(methods, "s^Do", strict=False)):
        rates = [usual.rate(usual.adapted[name, size]) for size in SIZES]
        curves.semilogx(seconds, rates, marker=marker, color=f"C{index}", label=LABELS[name])
        clips.plot(index, lone.rate(lone.adapted[name, 1]), marker=marker, color=f"C{index}")
    curves.set_xticks(seconds, [f"{amount:.1f}" for amount in seconds])
    curves.set_xticks([], minor=True)
    curves.set(xlabel="seconds of speech for each transform", ylabel="word error rate, %")
    curves.set_title("Means removed by speaker", fontsize=10)
    clips.set(xticks=[], xlim=(-1, len(methods)), xlabel=f"{seconds[0]:.1f} s")
    clips.set_title("By utterance", fontsize=10)
    curves.legend(loc="upper right", fontsize=8)
    figure.savefig(path, dpi=100)


def chosen_speakers(data: Path, only: str, exclude: str) -> dict[str, list[str]]:
    speakers = lists_in(data / "spk2utt")
    wanted = lists_in(Path(only)) if only else speakers
    unwanted = lists_in(Path(exclude)) if exclude else {}
    return {
        name: keys for name, keys in speakers.items() if name in wanted and name not in unwanted
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--speakers", default="")
    parser.add_argument("--exclude", default="")
    for name in ("model", "graph", "silence_phones", "data", "dir"):
        parser.add_argument(name, type=str if name == "silence_phones" else Path)
    given = parser.parse_args()
    speakers = chosen_speakers(given.data, given.speakers, given.exclude)
    inputs = given.model, given.graph, given.silence_phones, given.data, speakers
    methods = programs(given.model, given.dir)

    trials = Trials(*inputs, means_by_utterance=False, folder=given.dir / "speaker-means")
    usual, seconds = results_of(trials, methods, SIZES), [trials.seconds(n) for n in SIZES]
    trials = Trials(*inputs, means_by_utterance=True, folder=given.dir / "utterance-means")
    lone = results_of(trials, methods, (1,))
    (given.dir / "curve.md").write_text(report(list(methods), seconds, usual, lone))
    plot(list(methods), seconds, usual, lone, given.dir / "curve.png")


if __name__ == "__main__":
    main()
