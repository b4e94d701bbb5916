#!/usr/bin/env python3
"""Measures the word errors and CPU time of `qfmllr adapt --method`, without transcripts.

clean     native speakers
noisy     the same speakers, in pink noise at 15 dB
children  children who are learning English

The reference for CDF matching and the i-vector extractors are made from other native speakers.
The acoustic scale is fixed, so that only the methods differ. MODEL is as for new_speakers.py.
"""

import argparse
from pathlib import Path

from common import (
    FIXED_SCALE,
    adapt,
    arguments,
    decode,
    first_speakers,
    program,
    read_data,
    report,
    write_data,
)

PARTS = ("clean", "noisy", "children")
STACKS = (
    "none",
    "qfmllr",
    "fmllr",
    "cdf",
    "ivector",
    "mllr",
    "cdf,qfmllr",
    "qfmllr,mllr",
    "cdf,qfmllr,mllr",
    "qfmllr,ivector",
)
ONLY_NOISE = ("--snr=15", "--rt60=0", "--compression=1", "--low-freq=0", "--high-freq=0")


def with_noise(data: Path, folder: Path) -> Path:
    write_data(folder, read_data(data))
    clean, noisy = f"scp:{data}/wav.scp", f"scp:{folder}/wav.scp"
    program("simulate-speakerphone", *ONLY_NOISE, clean, folder / "wav", noisy)
    return folder


def make_reference(model: Path, data: Path, folder: Path) -> None:
    config, cepstra = model.parents[1] / "conf" / "mfcc.conf", f"ark:{folder}/cepstra.ark"
    program("compute-mfcc-feats", f"--config={config}", f"scp:{data}/wav.scp", cepstra)
    program("est-cdf", f"--utt2spk=ark:{data}/utt2spk", cepstra, folder / "cdf")


def train_extractors(model: Path, data: Path, folder: Path) -> None:
    """After fMLLR, an i-vector moves final.mdl. Without fMLLR, it moves final.alimdl."""
    for name, passes in (("final.mdl", 1), ("final.alimdl", 0)):
        out = adapt(model, data, folder / "aligned", f"--passes={passes}").out
        speech = f"scp:{out}/feats.scp", f"ark:{out}/ali.ark"
        size = "--ivector-dim=16", "--dim-step=16", "--num-iters=4"
        extractor = folder / f"{name}.ie"
        program("train-ivector", "--post-type=ali", *size, model / name, *speech, extractor)


def options_of(stack: str, folder: Path) -> list[str]:
    if stack == "none":
        return ["--passes=0"]
    methods, options = stack.split(","), [f"--method={stack}"]
    if "cdf" in methods:
        options.append(f"--cdf={folder / 'cdf'}")
    if "ivector" in methods:
        name = "final.mdl" if "qfmllr" in methods else "final.alimdl"
        options.append(f"--ivector-extractor={folder / name}.ie")
    return options


def test_set(options: argparse.Namespace, part: str, folder: Path) -> tuple[Path, Path]:
    """The data directory and its graph."""
    half = "dev" if options.dev else "test"
    if part == "children":
        data = first_speakers(options.data / f"children-{half}", options.children, folder / part)
        return data, options.model / "graph_prompts"
    data = first_speakers(options.data / f"native-{half}", options.natives, folder / "clean")
    return with_noise(data, folder / "noisy") if part == "noisy" else data, options.model / "graph"


def main() -> None:
    parser = arguments(__doc__, PARTS)
    parser.add_argument("--natives", type=int, default=20, help="native speakers to test [20]")
    parser.add_argument("--children", type=int, default=16, help="children to test [16]")
    options = parser.parse_args()
    folder = options.dir / "stacks"
    folder.mkdir(parents=True, exist_ok=True)
    other_natives = options.data / ("native-test" if options.dev else "native-dev")
    make_reference(options.model, other_natives, folder)
    train_extractors(options.model, other_natives, folder)
    tests = [test_set(options, part, folder) for part in options.parts]
    rows = []
    for stack in STACKS:
        row, given = [stack], [*options_of(stack, folder), FIXED_SCALE]
        for data, graph in tests:
            rate, seconds = decode(options.model, data, graph, folder / "decoded", *given)
            row += [f"{rate:.1f}", f"{seconds:.1f}"]
        print(*row, flush=True)
        rows.append(row)
    columns = [f"{part}, {unit}" for part in options.parts for unit in ("%", "s")]
    report(options.dir / "stacks.md", ["--method", *columns], rows)


if __name__ == "__main__":
    main()
