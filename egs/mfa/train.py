#!/usr/bin/env python3
"""Train a small LDA+SAT model on AN4 with Kaldi's programs, with pitch and MFA's topology.

Writes OUT/an4.zip, OUT/an4.dict and OUT/test, which are the arguments of compare.py, and OUT/train,
of which a third is trained on. Needs KALDI_ROOT and the 'recipes' extra.
"""

import argparse
import json
import os
import re
import tempfile
import zipfile
from pathlib import Path

import kaldi_as_mfa as kaldi
import soundfile

SILENCES = "1:2"
FEATURES = {"snip_edges": False, "use_voicing": True, "use_delta_pitch": True, "max_f0": 800}
META = {
    "version": "3.0.0",
    "architecture": "gmm-hmm",
    "dictionaries": {"position_dependent_phones": False},
    "silence_probability": 0.3,
    "initial_silence_probability": 0.8,
    "final_silence_correction": 2.0,
    "final_non_silence_correction": 0.3,
}
# Each state's destinations. Only a phone's middle state loops, and a phone can last one frame.
PHONE = [[1, 2, 3], [1, 2], [3]]
SILENCE = [[0, 1, 2, 3], [1, 2, 3, 4], [1, 2, 3, 4], [1, 2, 3, 4], [4, 5]]


def write_recordings(an4: Path, part: str, folder: Path) -> dict[str, Path]:
    """As SPEAKER/NAME.wav with NAME.lab. The result has them by key."""
    names = (an4 / f"etc/an4_{part}.fileids").read_text().split()
    lines = (an4 / f"etc/an4_{part}.transcription").read_text().splitlines()
    paths = {}
    for name, line in zip(names, lines, strict=True):
        _, speaker, stem = name.split("/")
        path = paths[f"{speaker}-{stem}"] = folder / speaker / f"{stem}.wav"
        path.parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(path, *soundfile.read(next(an4.glob(f"wav/{name}.*")), dtype="int16"))
        path.with_suffix(".lab").write_text(re.sub(r"<.*?>|\(.*", "", line).lower())
    return paths


def write_dictionary(an4: Path, path: Path) -> dict[str, int]:
    """With made-up probabilities, so that all four columns are used. The result numbers phones."""
    lines, phones = [], set()
    for word, *spoken in map(str.split, (an4 / "etc/an4.dic").read_text().splitlines()):
        numbers = "0.4\t0.2\t1.2\t0.9" if "(" in word else "0.99\t0.35\t0.8\t1.1"
        lines.append(f"{word.split('(')[0].lower()}\t{numbers}\t{' '.join(spoken)}\n")
        phones.update(spoken)
    path.write_text("".join(lines))
    return {name: number for number, name in enumerate(["<eps>", "sil", "spn", *sorted(phones)])}


def write_topology(count: int) -> None:
    """topo, and the lists that building a tree needs."""
    lines = ["<Topology>"]
    for phones, states in ((range(3, count + 1), PHONE), ((1, 2), SILENCE)):
        lines.append(f"<TopologyEntry> <ForPhones> {' '.join(map(str, phones))} </ForPhones>")
        for state, targets in enumerate(states):
            arcs = " ".join(f"<Transition> {to} {1 / len(targets)}" for to in targets)
            lines.append(f"<State> {state} <PdfClass> {state} {arcs} </State>")
        lines.append(f"<State> {len(states)} </State> </TopologyEntry>")
    Path("topo").write_text("\n".join([*lines, "</Topology>\n"]))
    Path("sets").write_text("".join(f"{n}\n" for n in range(1, count + 1)))
    Path("roots").write_text("".join(f"shared split {n}\n" for n in range(1, count + 1)))


def reestimate(feats: str, sizes: list[int], realign: bool) -> None:
    """An iteration for each number of Gaussians; perhaps each with a new alignment after it."""
    for size in sizes:
        kaldi.run(
            f"gmm-acc-stats-ali final.mdl ark:{feats} ark:ali.ark stats",
            f"gmm-est --min-gaussian-occupancy=3 --mix-up={size} final.mdl stats final.mdl",
        )
        if realign:
            kaldi.run(f"{kaldi.ALIGN} final.mdl ark:graphs.ark ark:{feats} ark:ali.ark")


def train(static_dim: int) -> None:
    """Monophones with deltas; then triphones with LDA; then speaker-adaptive training."""
    kaldi.make_features()
    kaldi.run(f"gmm-init-mono --train-feats=ark:feats.ark topo {3 * static_dim} final.mdl tree")
    kaldi.make_graphs("final.mdl")
    kaldi.run("align-equal-compiled ark:graphs.ark ark:feats.ark ark:ali.ark")
    reestimate("feats.ark", [0, 0, 0, 150, 200, 250, 300, 300], realign=True)
    kaldi.run(
        "splice-feats --left-context=3 --right-context=3 ark:static.ark ark:spliced.ark",
        f"ali-to-post ark:ali.ark ark:- | weight-silence-post 0 {SILENCES} final.mdl ark:- ark:- "
        "| acc-lda final.mdl ark:spliced.ark ark,s,cs:- stats",
        "est-lda --dim=40 lda.mat stats",
    )
    kaldi.make_features()
    kaldi.run(
        f"acc-tree-stats --ci-phones={SILENCES} final.mdl ark:feats.ark ark:ali.ark stats",
        "cluster-phones stats sets questions && compile-questions topo questions questions.qst",
        "build-tree --max-leaves=250 stats roots questions.qst topo tree",
        "mv final.mdl mono.mdl && mv ali.ark mono.ark",
        "gmm-init-model tree stats topo final.mdl",
        "convert-ali mono.mdl final.mdl tree ark:mono.ark ark:ali.ark",
    )
    kaldi.make_graphs("final.mdl")
    reestimate("feats.ark", [400, 600, 800], realign=True)
    kaldi.estimate_transforms("final.mdl", SILENCES)
    reestimate("adapted.ark", [1000, 1000, 0], realign=False)
    kaldi.run(
        "ali-to-post ark:ali.ark ark:- "
        "| gmm-acc-stats-twofeats final.mdl ark:adapted.ark ark:feats.ark ark,s,cs:- stats",
        "gmm-est --remove-low-count-gaussians=false final.mdl stats final.alimdl",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("an4", "out"):
        parser.add_argument(name, type=lambda path: Path(path).resolve())
    parser.add_argument("--no-pitch", action="store_true", help="as in MFA's English models")
    args = parser.parse_args()
    write_recordings(args.an4, "test", args.out / "test")
    paths = dict(list(write_recordings(args.an4, "train", args.out / "train").items())[::3])
    meta = META | {"features": FEATURES | {"use_pitch": not args.no_pitch}}
    phones = write_dictionary(args.an4, args.out / "an4.dict")
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        kaldi.write_table("wav.scp", {key: [path] for key, path in paths.items()})
        kaldi.write_speakers({key: [path.parent.name] for key, path in paths.items()})
        text = {key: path.with_suffix(".lab").read_text().split() for key, path in paths.items()}
        kaldi.make_lexicon(meta, phones, args.out / "an4.dict", text)
        kaldi.make_static_features(meta)
        write_topology(len(phones) - 1)
        train(13 if args.no_pitch else 16)
        kaldi.write_table("phones.txt", {name: [number] for name, number in phones.items()})
        Path("meta.json").write_text(json.dumps(meta | {"phones": list(phones)[3:]}))
        with zipfile.ZipFile(args.out / "an4.zip", "w", zipfile.ZIP_DEFLATED) as archive:
            for name in ("final.mdl", "final.alimdl", "tree", "lda.mat", "phones.txt", "meta.json"):
                archive.write(name, f"an4/{name}")


if __name__ == "__main__":
    main()
