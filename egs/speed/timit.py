#!/usr/bin/env python3
"""How near phone boundaries come to those of TIMIT's labellers, with and without corrections.

TIMIT is the folder `timit` of NLTK's data: 160 sentences from 16 speakers. The labels of the
regions dr1 to dr4 are the corrections, and dr5 to dr8 are measured. With --dev, dr1 and dr2 are the
corrections, and dr3 and dr4 are measured. An error is that of a phone's start or end, where the
dictionary and the labellers have the same phone.
"""

import argparse
import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import mfa_speech
import timit_labels
from timing import ours, table

from qfmllr.workflow.system import SystemOptions, open_system

Results = Iterator[tuple[str, mfa_speech.Phones]]


def runs(model: Path, mfa: Path | None) -> Results:
    """In a folder with the recordings `all` and `test`, the labels, and the lexicon."""

    def adapt(model: Path, audio: str, *options: str) -> mfa_speech.Phones:
        usual = "--textgrid-names=input", "--lexicon=lexicon.txt", "--num-threads=1"
        subprocess.run(ours("adapt", *usual, *options, str(model), audio, "out"), check=True)
        return mfa_speech.read_phones(Path("out/textgrids"))

    if mfa:
        environment = {"MFA_ROOT_DIR": "mfa", "PATH": f"{mfa.parent}:{os.environ['PATH']}"}
        command = [mfa, "align", "--clean", "--num_jobs=1", "test", "lexicon.txt", model, "theirs"]
        subprocess.run(command, env=os.environ | environment, check=True, capture_output=True)
        yield "`mfa align`", mfa_speech.read_phones(Path("theirs"))
    yield "`qfmllr adapt`", adapt(model, "test")
    yield "with 10 corrected sentences", adapt(model, "all", "--reference=few")
    yield "with all corrected sentences", adapt(model, "all", "--reference=many")
    new = f"new{model.suffix}"
    adapt(model, "train", "--reference=many", f"--write-model={new}")
    yield "under a model written from those", adapt(Path(new), "test")


def prepare(timit: Path, model: Path, dev: bool) -> None:
    regions = ("12", "34") if dev else ("1234", "5678")
    train, test = (sorted(path.name for path in timit.glob(f"dr[{own}]-*")) for own in regions)
    phones = open_system(str(model), SystemOptions()).phones or {}
    stressed = {name.partition("_")[0] for name in phones} if "AH0" in str(phones) else set()
    timit_labels.write_lexicon(timit, Path("lexicon.txt"), stressed)
    timit_labels.write_corpus(timit, train, Path("train"), Path("many"), stressed)
    timit_labels.write_corpus(timit, test, Path("test"), Path("truth"), stressed)
    shutil.copytree(Path("many", train[0]), Path("few", train[0]))
    for part in "train", "test":
        shutil.copytree(part, "all", dirs_exist_ok=True)


def absolute(path: str) -> Path:
    return Path(os.path.abspath(path))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("timit", type=absolute)
    parser.add_argument("model", type=absolute, help="it must have ARPAbet phones")
    parser.add_argument("--mfa", type=absolute, help="the program, for a model of MFA's")
    parser.add_argument("--dev", action="store_true", help="use only the regions dr1 to dr4")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        prepare(args.timit, args.model, args.dev)
        truth, found = mfa_speech.read_phones(Path("truth")), dict(runs(args.model, args.mfa))
    aligned, rows = set(truth).intersection(*found.values()), []
    for name, phones in found.items():
        errors = mfa_speech.boundary_errors(truth, phones, aligned)
        shares = [f"{(errors <= limit).mean():.0%}" for limit in (0.01, 0.02)]
        rows.append([name, f"{1000 * errors.mean():.1f}", *shares])
    print(f"{len(aligned)} of {len(truth)} sentences were aligned in every run.\n")
    print(table(["Run", "Mean error, ms", "Within 10 ms", "Within 20 ms"], rows))


if __name__ == "__main__":
    main()
