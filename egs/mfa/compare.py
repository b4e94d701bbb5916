#!/usr/bin/env python3
"""Align a folder with an MFA model, by `qfmllr adapt` and by Kaldi's programs at MFA's settings.

Prints how many frames have the same phone, and fails if that is under 98% with MFA's method.
Unknown words and their neighbours are left out, since Kaldi's programs often squeeze them.
Both search with a wide beam, and Kaldi is given the words as qfmllr split them. Needs KALDI_ROOT,
the 'recipes' extra, and recordings at 16 kHz with .lab or .txt transcripts.
"""

import argparse
import csv
import json
import os
import sys
import tempfile
import zipfile
from collections import defaultdict
from pathlib import Path
from typing import Any

import kaldi_as_mfa as kaldi
import numpy as np
import soundfile
import yaml

import qfmllr

LEAST_AGREEMENT = 0.98
BEAM = 200  # at MFA's beam of 10, Kaldi misses the best path through a long recording
ALIGN = f"{kaldi.ALIGN} --beam={BEAM} --retry-beam=0"
# Our options, and the pass of Kaldi's that they are compared with.
SETTINGS: dict[str, tuple[dict[str, Any], str]] = {
    "first pass": ({"passes": 0, "beam": BEAM}, "first.txt"),
    "second pass": ({"method": "fmllr", "prior_count": 0, "beam": BEAM}, "second.txt"),
    "our defaults": ({}, "second.txt"),
}


def unpack(model: Path) -> tuple[kaldi.Metadata, dict[str, int]]:
    """Put the model's files here. The result is its metadata and the numbers of its phones."""
    with zipfile.ZipFile(model) as archive:
        for name in archive.namelist():
            if not name.endswith("/"):
                Path(Path(name).name).write_bytes(archive.read(name))
    if Path("meta.json").exists():
        table = kaldi.read_table("phones.txt")
        return json.loads(Path("meta.json").read_text()), {p: int(n) for p, (n,) in table.items()}
    meta, places = yaml.safe_load(Path("meta.yaml").read_text()), ["_B", "_E", "_I", "_S"]
    names = [phone + place for phone in ("sil", "sp", "spn") for place in ["", *places]]
    names += [phone + place for phone in sorted(meta["phones"]) for place in places]
    return meta, {name: number for number, name in enumerate(names, 1)}


def align_with_kaldi(model: Path, dictionary: Path, data: Path) -> None:
    """first.txt and second.txt get each frame's phone, for the utterances of a data directory."""
    meta, phones = unpack(model)
    recordings = kaldi.read_table(data / "wav.scp")
    for number, (key, path) in enumerate(recordings.items()):
        soundfile.write(f"{number}.wav", *soundfile.read(" ".join(path), dtype="int16"))
        recordings[key] = [f"{number}.wav"]
    kaldi.write_table("wav.scp", recordings)
    kaldi.write_speakers(kaldi.read_table(data / "utt2spk"))
    kaldi.make_static_features(meta)
    kaldi.make_features()
    kaldi.make_lexicon(meta, phones, dictionary, kaldi.read_table(data / "text"))
    kaldi.make_graphs("final.mdl")
    first_model = "final.alimdl" if Path("final.alimdl").exists() else "final.mdl"
    silences = [str(n) for name, n in phones.items() if name.split("_")[0] in ("sil", "sp", "spn")]
    by_frame = "ali-to-phones --per-frame final.mdl ark:ali.ark ark,t:"
    kaldi.run(f"{ALIGN} {first_model} ark:graphs.ark ark:feats.ark ark:ali.ark")
    kaldi.run(by_frame + "first.txt")
    kaldi.estimate_transforms(first_model, ":".join(silences))
    kaldi.run(f"{ALIGN} final.mdl ark:graphs.ark ark:adapted.ark ark:ali.ark")
    kaldi.run(by_frame + "second.txt")


def near_unknown_words(ours: str) -> dict[str, list[slice]]:
    """The frames of unknown words and of their neighbours, which we place better than Kaldi."""
    with open(f"{ours}/words.tsv", newline="") as file:
        words = list(csv.DictReader(file, delimiter="\t"))
    frames = defaultdict(list)
    for number, word in enumerate(words):
        if word["flag"] == "unknown word":
            near = [w for w in words[max(number - 1, 0) : number + 2] if w["key"] == word["key"]]
            start, end = float(near[0]["start"]), float(near[-1]["end"])
            frames[word["key"]].append(slice(round(100 * start), round(100 * end)))
    return frames


def agreement(ours: str, reference: str) -> tuple[float, int]:
    """The share of Kaldi's frames that have the same phone in ours, and how many it has."""
    kaldi.run(f"ali-to-phones --per-frame final.mdl 'ark:{ours}/ali.ark' ark,t:ours.txt")
    found, same, total = kaldi.read_table("ours.txt"), 0, 0
    left_out = near_unknown_words(ours)
    for key, phones in kaldi.read_table(reference).items():
        counts = np.ones(len(phones), bool)
        for frames in left_out[key]:
            counts[frames] = False
        total += int(counts.sum())
        if len(found.get(key, ())) == len(phones):
            same += int(np.sum((np.array(found[key]) == np.array(phones))[counts]))
    return same / total, total


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("model", "dictionary", "recordings"):
        parser.add_argument(name, type=lambda path: Path(path).resolve())
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for name, (options, _) in SETTINGS.items():
            qfmllr.adapt_corpus(
                args.model, args.recordings, name, lexicon=args.dictionary, **options
            )
        align_with_kaldi(args.model, args.dictionary, Path("first pass"))
        shares = {}
        for name, (_, reference) in SETTINGS.items():
            shares[name], frames = agreement(name, reference)
            print(f"{name}: {shares[name]:.2%} of {frames} frames have Kaldi's phone")
    sys.exit(min(shares["first pass"], shares["second pass"]) < LEAST_AGREEMENT)


if __name__ == "__main__":
    main()
