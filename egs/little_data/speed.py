"""Times the learned prior beside Kaldi's basis fMLLR, by utterance, as whole processes.

Both read the same features and Gaussian posteriors, from the DIR that run.sh has filled.
"""

import argparse
import os
import resource
import sys
import time
from itertools import islice
from pathlib import Path

from trials import run

import qfmllr


def timed(command: list[str], log: Path) -> tuple[float, float]:
    """Seconds on the clock, and of processor time."""
    start, before = time.perf_counter(), resource.getrusage(resource.RUSAGE_CHILDREN)
    run(command, log)
    end, after = time.perf_counter(), resource.getrusage(resource.RUSAGE_CHILDREN)
    return end - start, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--utterances", type=int, default=840)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("model", type=Path)
    parser.add_argument("dir", type=Path)
    given = parser.parse_args()
    if not os.environ.get("KALDI_ROOT"):
        sys.exit("ERROR set KALDI_ROOT to a built Kaldi")
    kaldi, folder = f"{os.environ['KALDI_ROOT']}/src/gmmbin", given.dir / "speed"
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an install by pip has its byte code

    folder.mkdir(exist_ok=True)
    for name, kind in (("feats.ark", "matrix"), ("post.ark", "posteriors")):
        entries = qfmllr.read_table(given.dir / "speaker-means" / name, kind)
        qfmllr.write_table(folder / name, islice(entries, given.utterances), kind)
    feats, post, gpost = (f"ark:{folder}/{name}.ark" for name in ("feats", "post", "gpost"))
    align_model, model = f"{given.model}/final.alimdl", f"{given.model}/final.mdl"
    run([f"{kaldi}/gmm-post-to-gpost", align_model, feats, post, gpost], folder / "gpost.log")

    options = [f"--prior={given.dir}/fmllr.prior", "--post-type=gauss", model]
    basis = "gmm-est-basis-fmllr-gpost"
    commands = {
        basis: [f"{kaldi}/{basis}", model, f"{given.dir}/fmllr.basis"],
        "est-qfmllr --prior": ["qfmllr", "est-qfmllr", *options],
        "est-fmllr --prior": ["qfmllr", "est-fmllr", *options],
    }
    runs: dict[str, list[tuple[float, float]]] = {name: [] for name in commands}
    for _ in range(given.repeats):  # in turns, so that a busy spell slows them all
        for name, command in commands.items():
            runs[name].append(timed([*command, feats, gpost, "ark:/dev/null"], folder / "log"))
    best = {name: [min(column) for column in zip(*runs[name], strict=True)] for name in runs}
    print("| Program | Clock, s | Speed-up | Processor, s | Speed-up |\n|---|---:|---:|---:|---:|")
    for name, times in best.items():
        pairs = zip(times, best[basis], strict=True)
        cells = [f"{own:.2f} | {theirs / own:.1f}x" for own, theirs in pairs]
        print(f"| `{name}` | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
