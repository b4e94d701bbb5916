"""Adapts on the first seconds of each test speaker, and scores that speaker's last sentences.

Usage: curve.py MODEL SILENCE-PHONES DIR
"""

import os
import subprocess
import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import qfmllr
from qfmllr.arrays import Array
from qfmllr.model.transitions import Model

SECONDS, FRAMES_A_SECOND = (1, 2, 3, 5, 10, 20, 40), 100
SILENCE_WEIGHT, HELD_OUT_SHARE = 0.01, 0.3
METHODS: dict[str, dict[str, float]] = {
    "fMLLR, Kaldi's defaults": {},
    "fMLLR, no minimum count": {"min_count": 0},
    "--prior-count=300": {"prior_count": 300},
    "--prior-count=1000": {"prior_count": 1000},
}

Speech = tuple[Array, qfmllr.Posteriors]


def load(model: Model, silence: list[int], folder: str) -> dict[str, list[Speech]]:
    """Each speaker's aligned utterances."""
    assert model.transitions
    weights = np.where(np.isin(model.transitions.phone_of, silence), SILENCE_WEIGHT, 1)
    feats = dict(qfmllr.read_table(f"ark:{folder}/feats.ark"))
    alignments = qfmllr.read_table(f"ark:{folder}/ali.ark", "int-vector")
    speech = {
        key: (feats[key], qfmllr.Posteriors.from_alignment(ids, weights[ids]))
        for key, ids in alignments
    }
    groups = qfmllr.read_table(f"ark:{folder}/spk2utt", "tokens")
    return {speaker: [speech[key] for key in keys if key in speech] for speaker, keys in groups}


def joined(utterances: list[Speech]) -> Speech:
    feats, posteriors = zip(*utterances, strict=True)
    return np.concatenate(feats), qfmllr.Posteriors.concatenate(posteriors)


def kaldi(program: str, *arguments: str, speech: dict[str, Speech] | None = None) -> None:
    if speech:
        qfmllr.write_table("ark:feats.ark", {key: feats for key, (feats, _) in speech.items()})
        qfmllr.write_table(
            "ark:post.ark", {key: post for key, (_, post) in speech.items()}, "posteriors"
        )
    with open(f"{program}.log", "w") as log:
        if subprocess.run(
            [f"{os.environ['KALDI_ROOT']}/src/gmmbin/{program}", *arguments], stderr=log
        ).returncode:
            sys.exit(f"ERROR {program} failed; read {Path(log.name).resolve()}")


def plot(seconds: list[int], curves: dict[str, list[float]]) -> None:
    figure, axes = plt.subplots(figsize=(6, 3.6), layout="constrained")
    for name, gains in curves.items():
        axes.semilogx(seconds, gains, "o-", label=name)
    top = max(map(max, curves.values()))
    axes.axhline(0, color="grey", linewidth=0.5)
    axes.set_xticks(seconds, map(str, seconds))
    axes.set_xticks([], minor=True)
    axes.set(xlabel="seconds of adaptation speech", ylabel="log-likelihood gain a frame")
    axes.set_ylim(-1.5 * abs(top), 1.2 * abs(top))
    axes.legend(loc="lower left", fontsize=8)
    figure.savefig("curve.png", dpi=100)


def main(path: str, silence: list[int]) -> None:
    model, pools, held_out = qfmllr.read_model(path), {}, {}
    for speaker, utterances in load(model, silence, "test").items():
        split = int(len(utterances) * (1 - HELD_OUT_SHARE))
        if split:
            pools[speaker], held_out[speaker] = (
                joined(utterances[:split]),
                joined(utterances[split:]),
            )
    seconds = [
        s for s in SECONDS if s * FRAMES_A_SECOND <= np.median([len(x) for x, _ in pools.values()])
    ]
    tables = "ark:feats.ark", "ark:post.ark"
    if with_kaldi := bool(os.environ.get("KALDI_ROOT")):
        training = {s: joined(own) for s, own in load(model, silence, "train").items() if own}
        kaldi("gmm-basis-fmllr-accs", path, *tables, "basis.accs", speech=training)
        kaldi("gmm-basis-fmllr-training", path, "basis", "basis.accs")

    def gain(speaker: str, transform: Array) -> float:
        before, after = (
            qfmllr.log_likelihood(model, *held_out[speaker], w) for w in (None, transform)
        )
        return (after - before) / held_out[speaker][1].total()

    curves: dict[str, list[float]] = {}
    for frames in np.multiply(seconds, FRAMES_A_SECOND):
        heard = {s: (feats[:frames], post.cut(0, frames)) for s, (feats, post) in pools.items()}
        results = {
            name: {s: qfmllr.estimate_fmllr(model, *own, **options) for s, own in heard.items()}
            for name, options in METHODS.items()
        }
        if with_kaldi:
            kaldi("gmm-est-basis-fmllr", path, "basis", *tables, "ark:trans.ark", speech=heard)
            results["Kaldi's basis fMLLR"] = dict(qfmllr.read_table("ark:trans.ark"))
        for name, transforms in results.items():
            curves.setdefault(name, []).append(
                float(np.median([gain(*entry) for entry in transforms.items()]))
            )
    print(f"Median over {len(pools)} speakers.\n\n| Seconds | {' | '.join(map(str, seconds))} |")
    print("|---" + "|---:" * len(seconds) + "|")
    for name, gains in curves.items():
        print(f"| {name} | {' | '.join(f'{value:+.2f}' for value in gains)} |")
    plot(seconds, curves)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # a kept identity is one of the results here
    os.chdir(sys.argv[3])
    main(sys.argv[1], [int(phone) for phone in sys.argv[2].split(":")])
