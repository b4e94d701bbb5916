#!/usr/bin/env python3
"""Time i-vector training and extraction at the paper's size, as whole processes on one core.

The workload is synthetic: 38,121 Gaussians of dimension 39 in 2,284 states, a subspace of 32
dimensions, and utterances of 4 seconds whose states are drawn evenly, so that little is cached.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import timing

from qfmllr.adapt.ivector import accumulate
from qfmllr.adapt.speech import Batch
from qfmllr.arrays import offsets_of
from qfmllr.io.kaldi.models import write_model
from qfmllr.io.kaldi.objects import MATRIX
from qfmllr.io.kaldi.posteriors import POSTERIORS
from qfmllr.io.kaldi.writers import TableWriter
from qfmllr.model.gmm import Gmm
from qfmllr.model.posteriors import Posteriors
from qfmllr.model.transitions import HmmState, Model, TransitionModel

STATES, GAUSSIANS, DIM, RANK = 2284, 38121, 39, 32
FRAMES, FRAMES_A_STATE, PAPER_UTTERANCES = 400, 4, 2000 * 3600 // 4


def make_workload(folder: Path, utterances: int) -> None:
    rng = np.random.default_rng(0)
    sizes = np.diff(np.arange(STATES + 1) * GAUSSIANS // STATES)
    means = np.repeat(rng.normal(size=(STATES, DIM)), sizes, axis=0)
    means += 0.6 * rng.normal(size=means.shape)
    variances = np.exp(0.3 * rng.normal(size=means.shape))
    gmm = Gmm.from_moments(np.repeat(1 / sizes, sizes), means, variances, offsets_of(sizes))
    topology = {1: (HmmState(0, 0, ((0, 0.75), (1, 0.25))), HmmState(-1, -1, ()))}
    transitions = TransitionModel(topology, np.array([(1, 0, j, j) for j in range(STATES)]))
    write_model(str(folder / "final.mdl"), Model(gmm, transitions))
    touched = []
    with (
        TableWriter(f"ark,scp:{folder}/feats.ark,{folder}/feats.scp", MATRIX) as features,
        TableWriter(f"ark:{folder}/post.ark", POSTERIORS) as posteriors,
    ):
        for number in range(utterances):
            pdfs = np.repeat(rng.integers(STATES, size=FRAMES // FRAMES_A_STATE), FRAMES_A_STATE)
            chosen = gmm.offsets[pdfs] + rng.integers(sizes[pdfs])
            noise = rng.standard_normal((FRAMES, DIM), np.float32) + 0.2 * rng.normal(size=DIM)
            feats = (means[chosen] + np.sqrt(variances[chosen]) * noise).astype(np.float32)
            post = Posteriors.from_alignment(pdfs)
            features.write(f"u{number:07d}", feats)
            posteriors.write(f"u{number:07d}", post)
            if number < 100:
                touched.append(len(accumulate(gmm, [Batch(feats, post)]).gaussians))
    lines = (folder / "feats.scp").read_bytes().splitlines(keepends=True)
    (folder / "few.scp").write_bytes(b"".join(lines[: utterances // 4]))
    print(f"An utterance touches {np.mean(touched):.0f} Gaussians.\n")


def timed(folder: Path, *words: str) -> tuple[float, float]:
    """A program's seconds on the clock, and its peak memory in GB."""
    seconds, megabytes = timing.measure(timing.ours(*words), folder, TMPDIR=str(folder))
    return seconds, megabytes * 2**20 / 1e9


def measure(folder: Path, many: int) -> None:
    few, post = many // 4, ["--post-type=pdf", "final.mdl"]
    start = ["--ivector-extractor=start.ie"]
    train = ["train-ivector", f"--ivector-dim={RANK}", "--num-iters=1", *start, *post]
    speech = ["scp:feats.scp", "ark:post.ark"]
    timed(folder, "train-ivector", "--grow", f"--ivector-dim={RANK}", "final.mdl", "start.ie")
    print("| Process | Utterances | Seconds | Utterances a second | x real time | Peak GB |")
    print("|---|---:|---:|---:|---:|---:|")

    def row(name: str, utterances: int, *words: str) -> float:
        seconds, memory = timed(folder, *words)
        rate = utterances / seconds
        rates = f"{rate:.0f} | {rate * FRAMES / 100:.0f}" if utterances else " | "
        print(
            f"| {name} | {utterances or ''} | {seconds:.1f} | {rates} | {memory:.2f} |", flush=True
        )
        return seconds

    name = "`train-ivector`, one iteration"
    short = row(name, few, *train, "scp:few.scp", "ark:post.ark", "final.ie")
    long = row(name, many, *train, *speech, "final.ie")
    row("`extract-ivector`", many, "extract-ivector", *post, "final.ie", *speech, "ark:y.ark")
    row("map: `acc-stats`", many, "acc-stats", "--type=ivector", *start, *post, *speech, "ark:acc")
    row("reduce: `sum-stats`, two shards", 0, "sum-stats", "ark:acc", "ark:acc", "ark:sum")
    update = ["train-ivector", "--from-stats", *start, "final.mdl", "ark:sum", "next.ie"]
    row("update: `train-ivector --from-stats`", 0, *update)
    each = (long - short) / (many - few)
    print(
        f"\nEach further utterance adds {1000 * each:.2f} ms to an iteration, which makes "
        f"{each * PAPER_UTTERANCES / 60:.0f} minutes of one core for 2,000 hours. "
        f"A shard's accumulators take {(folder / 'acc').stat().st_size / 1e9:.2f} GB."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dir", type=Path, default=Path("exp/speed"), help="for 3 GB of scratch")
    parser.add_argument("--utterances", type=int, default=8000)
    options = parser.parse_args()
    if options.utterances < 4:
        parser.error("--utterances must be at least 4")
    options.dir.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="ivector.", dir=options.dir.resolve()) as folder:
        make_workload(Path(folder), options.utterances)
        measure(Path(folder), options.utterances)


if __name__ == "__main__":
    main()
