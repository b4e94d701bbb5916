#!/usr/bin/env python3
"""Times the programs of CDF matching on synthetic features, and prints a Markdown table."""

import argparse
import os
import tempfile
from pathlib import Path

import numpy as np
from timing import measure, ours

from qfmllr.io.kaldi.objects import MATRIX
from qfmllr.io.kaldi.writers import TableWriter

DIM, UTTERANCES_EACH = 13, 20
BY_SPEAKER, FEATS = "--spk2utt=ark:spk2utt", "ark:feats.ark"
PAPERS_MAP = "est-cdf-map", "--strength=1"
RUNS = {
    "`est-cdf`, one reference": ["est-cdf", FEATS, "cdf"],
    "`est-cdf`, by speaker": ["est-cdf", BY_SPEAKER, FEATS, "ark:cdf.ark"],
    "`est-cdf-map`, by speaker": [*PAPERS_MAP, BY_SPEAKER, "cdf", FEATS, "ark:spk.ark"],
    "`est-cdf-map`, references by speaker": [
        *(*PAPERS_MAP, BY_SPEAKER, "ark:cdf.ark", FEATS, "ark:own.ark")
    ],
    "`est-cdf-map`, by utterance": [*PAPERS_MAP, "cdf", FEATS, "ark:utt.ark"],
    "`apply-cdf-map`, by speaker": [
        *("apply-cdf-map", "--utt2spk=ark:utt2spk", "ark:spk.ark", FEATS, "ark:out.ark")
    ],
    "`apply-cdf-map`, by utterance": ["apply-cdf-map", "ark:utt.ark", FEATS, "ark:out.ark"],
}


def make_workload(folder: Path, speakers: int, each: int) -> int:
    """Utterances of 2 to 6 seconds, skewed in another way for each speaker. Returns the frames."""
    folder.mkdir()
    rng, frames = np.random.default_rng(0), 0
    spk2utt = {f"s{s:05}": [f"s{s:05}-{u:02}" for u in range(each)] for s in range(speakers)}
    with TableWriter(f"ark:{folder}/feats.ark", MATRIX) as writer:
        for keys in spk2utt.values():
            skew, shift = rng.uniform(-0.2, 0.2, DIM), rng.normal(0, 5, DIM)
            for key in keys:
                x = rng.standard_normal((rng.integers(200, 601), DIM))
                writer.write(key, 10 * (x + skew * np.abs(x)) + shift)
                frames += len(x)
    (folder / "spk2utt").write_text("".join(f"{s} {' '.join(u)}\n" for s, u in spk2utt.items()))
    (folder / "utt2spk").write_text("".join(f"{u} {s}\n" for s in spk2utt for u in spk2utt[s]))
    return frames


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dir", default="exp/speed", help="where to keep files while it runs")
    parser.add_argument("--speakers", type=int, default=250, help="of 8,000 frames each")
    parser.add_argument("--repeats", type=int, default=3, help="runs to take the best of")
    args = parser.parse_args()
    if min(args.speakers, args.repeats) < 1:
        parser.error("--speakers and --repeats must be at least 1")
    os.makedirs(args.dir, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="cdf-", dir=args.dir) as scratch:
        whole, tiny = Path(scratch, "whole"), Path(scratch, "tiny")
        frames = make_workload(whole, args.speakers, UTTERANCES_EACH)
        make_workload(tiny, 1, 1)
        print(f"{frames:,} frames of {DIM} dimensions, {args.speakers} speakers, one thread.\n")
        print("| Program | Seconds | Start-up | Million frames per second, start-up aside |")
        print("|---|---:|---:|---:|")
        for name, words in RUNS.items():
            start_up, seconds = (
                measure(ours(*words), folder, args.repeats).seconds for folder in (tiny, whole)
            )
            work = seconds - start_up
            rate = f"{frames / work / 1e6:.1f}" if work > 0.02 else "too short to time"
            print(f"| {name} | {seconds:.2f} | {start_up:.2f} | {rate} |", flush=True)


if __name__ == "__main__":
    main()
