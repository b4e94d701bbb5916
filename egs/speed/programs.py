"""Times our programs beside Kaldi's on a workload's files, once their outputs agree.

Usage: programs.py DIR REPEATS [CASE]

DIR is from workload.py or real_workload.sh. Commands that are compared take turns, and each time is
a median, since a shared machine's speed drifts and a short run can be lucky. CASE, such as
est-fmllr, is the title of the one row to measure.

Without KALDI_ROOT, the peer is our exact estimator, and the check is against the numpy kernels.
"""

import os
import sys
import time
from collections.abc import Callable
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np
from timing import in_turns, measure, ours, processor, speed_up, table, typical

from qfmllr import kernels, read_model, read_table
from qfmllr.io.kaldi.readers import TableReader
from qfmllr.io.kaldi.transforms import transforms_codec
from qfmllr.model.methods.results import ModelTransforms

KALDI = os.environ.get("KALDI_ROOT", "")
SPEECH = "--spk2utt=ark:spk2utt final.mdl ark:feats.ark ark:post.ark"
COMPRESSED = SPEECH.replace("feats", "compressed")
QUICK = "est-qfmllr --prior-count=0"  # Kaldi has no prior
RANK_1 = f"{QUICK} --rank=1 --refine=0"
TOLERANCE = 1e-3  # of an entry's size, or absolute for entries below 1


def same(first: str, second: str) -> str:
    """Tables of matrices, or of regression-tree transforms, must agree entry by entry."""
    worst, codec = 0.0, transforms_codec(ModelTransforms)
    with TableReader(f"ark:{first}", codec) as got, TableReader(f"ark:{second}", codec) as want:
        for (key, a), (other, b) in zip(got, want, strict=True):
            if key != other or a.matrices.shape != b.matrices.shape:
                sys.exit(f"ERROR {first} and {second} differ in keys or shapes, at {key}")
            errors = np.abs(a.matrices - b.matrices) / np.maximum(1, np.abs(b.matrices))
            worst = np.maximum(worst, errors.max())
    if not worst <= TOLERANCE:
        sys.exit(f"ERROR {first} and {second} differ by {worst:.2g}")
    return f"within {worst:.0e}"


def likelihood(*options: str) -> float:
    words = "--post=ark:post.ark --utt2spk=ark:utt2spk final.mdl ark:feats.ark ark:scores"
    measure(ours("compute-lik", *options, *words.split()), Path())
    return sum(score for _, score in read_table("ark:scores", "number"))


def gains(least: float) -> Callable[[str, str], str]:
    """A check that the first transforms reach a share of the second's likelihood gain."""

    def check(*tables: str) -> str:
        got, want = (
            np.array([likelihood(f"--transform=ark:{name}") for name in tables]) - likelihood()
        )
        if not got >= least * want > 0:
            sys.exit(f"ERROR {tables[0]} reaches only {got / want:.1%} of the gain")
        return f"{got / want:.1%} of the gain"

    return check


class Case(NamedTuple):
    title: str
    ours: str
    kaldi: str  # a program under Kaldi's src
    arguments: str
    check: Callable[[str, str], str] = same
    needs: str = "final.mdl"  # a workload without this file goes without the case


EXACT = "gmmbin/gmm-est-fmllr"
UBM = "--spk2utt=ark:spk2utt final.dubm ark:feats.ark"
BEST_PATH = SPEECH.replace("post", "best")
ESTIMATORS = {"est-fmllr": same, QUICK: gains(0.99), RANK_1: gains(0.5)}
CASES = [
    *(Case(f"`{name}`", name, EXACT, SPEECH, check) for name, check in ESTIMATORS.items()),
    *(
        Case(f"`{name}`, best path", name, EXACT, BEST_PATH, check, "best.ark")
        for name, check in ESTIMATORS.items()
    ),
    Case(
        "`est-fmllr --post-type=gauss`",
        "est-fmllr --post-type=gauss",
        f"{EXACT}-gpost",
        SPEECH.replace("post", "gpost"),
    ),
    Case("`est-fmllr`, a UBM of 64", "est-fmllr", "gmmbin/gmm-global-est-fmllr", UBM),
    Case(
        "`est-fmllr --gselect`, 20 of those",
        "est-fmllr",
        "gmmbin/gmm-global-est-fmllr",
        f"--gselect=ark:gselect.ark {UBM}",
        needs="gselect.ark",
    ),
    Case(
        "`apply-transform`",
        "apply-transform",
        "featbin/transform-feats",
        "--utt2spk=ark:utt2spk ark:exact.ark ark:feats.ark",
    ),
    Case(
        "`compute-lik`, 2 speakers",
        "compute-lik",
        "gmmbin/gmm-compute-likes",
        "final.mdl scp:few.scp",
    ),
    Case(
        "`est-mllr --regtree`, 5 speakers",
        "est-mllr --regtree=regtree",
        "gmmbin/gmm-est-regtree-mllr",
        "--spk2utt=ark:five final.mdl scp:feats.scp scp:post.scp",
    ),
]


def command(line: str, output: str = "ours.ark", level: str = "") -> list[str]:
    return ["env", f"QFMLLR_KERNELS={level}"] * bool(level) + ours(*line.split(), f"ark:{output}")


def peer_of(case: Case) -> list[str] | None:
    """The command to time beside a case. Either it or this function writes peer.ark."""
    if KALDI:
        words = [*case.arguments.split(), *["regtree"] * ("regtree" in case.kaldi)]
        return [f"{KALDI}/src/{case.kaldi}", *words, "ark:peer.ark"]
    measure(command(f"{case.ours} {case.arguments}", "peer.ark", "numpy"), Path())
    return command(f"est-fmllr {case.arguments}") if case.kaldi == EXACT else None


def beside_peer(repeats: int, only: str = "") -> str:
    measure(command(f"est-fmllr {SPEECH}", "exact.ark"), Path())
    levels, rows = [kernels.level, *["avx2"] * (kernels.level == "avx512")], []
    wanted = [case for case in CASES if Path(case.needs).exists()]
    if only and not (wanted := [case for case in wanted if case.title.replace("`", "") == only]):
        sys.exit(f"ERROR this workload has no case '{only}'")
    for _, group in groupby(wanted, lambda case: (case.kaldi, case.arguments)):
        cases = list(group)
        lines = {
            (n, level): command(f"{case.ours} {case.arguments}", f"{n}-{level}.ark", level)
            for n, case in enumerate(cases)
            for level in levels
        }
        peer = peer_of(cases[0])
        costs = in_turns({**lines, "peer": peer} if peer else lines, repeats)
        for n, case in enumerate(cases):
            agreement, *_ = [case.check(f"{n}-{level}.ark", "peer.ark") for level in levels]
            seconds, megabytes = typical(own := costs[n, levels[0]])
            narrow = f"{typical(costs[n, 'avx2']).seconds:.2f}" if len(levels) > 1 else "-"
            beside = ["-", "-"]
            if slow := costs.get("peer"):
                beside = [f"{typical(slow).seconds:.2f}", f"{speed_up(slow, own):.1f}x"]
            rows.append(
                [case.title, f"{seconds:.2f}", narrow, *beside, f"{megabytes:.0f}", agreement]
            )
    header = ["Program", f"Seconds, {levels[0]}", "Seconds, avx2", "Kaldi" if KALDI else "Exact"]
    return table([*header, "Speed-up", "Peak MB", "Output"], rows)


def write_lists() -> None:
    """Smaller and larger workloads, as lists that point into the same archives."""
    groups = Path("spk2utt").read_text().splitlines(keepends=True)
    Path("five").write_text("".join(groups[:5]))
    Path("few.scp").write_text(
        "".join(Path("feats.scp").read_text().splitlines(keepends=True)[:40])
    )
    for name in ("feats", "post"):
        lines = Path(f"{name}.scp").read_text().splitlines()
        Path(f"ten-{name}.scp").write_text(
            "".join(f"{n}{line}\n" for n in range(10) for line in lines)
        )
    tenfold = [[f"{n}{key}" for key in group.split()] for n in range(10) for group in groups]
    Path("ten").write_text("".join(" ".join(group) + "\n" for group in tenfold))
    keys = [key for group in tenfold for key in group[1:]]
    Path("long").write_text(" ".join(["long", *keys[: len(keys) * 36 // 100]]) + "\n")


def other_conditions(repeats: int) -> str:
    """Time and memory; with two threads, also the speed-up over the row above."""
    tenfold = "final.mdl scp:ten-feats.scp scp:ten-post.scp"
    twice = ["bash", "-c", '"${@:1:$#-1}" ark:second.ark & "$@" && wait $!', "-"]
    columns: list[dict[str, str]] = []
    for name in ESTIMATORS:
        small = {
            "The workload": command(f"{name} {SPEECH}"),
            "Two threads": command(f"{name} --num-threads=2 {SPEECH}", "threads.ark"),
            "Twice, in two processes": twice + command(f"{name} {SPEECH}"),
            "Compressed features": command(f"{name} {COMPRESSED}", "other.ark"),
        }
        ten = f"{name} --spk2utt=ark:ten {tenfold}"
        large = {
            "Ten times the frames": command(ten, "other.ark"),
            "The same, two threads": command(f"{ten} --num-threads=2", "other.ark"),
            "3.6 times, as one speaker": command(
                f"{name} --spk2utt=ark:long {tenfold}", "other.ark"
            ),
        }
        costs = in_turns(small, 5 * repeats) | in_turns(large, repeats)
        if Path("threads.ark").read_bytes() != Path("ours.ark").read_bytes():
            sys.exit(f"ERROR two threads change the output of {name}")
        columns.append(
            {
                title: f"{s:.2f} s, {mb:.0f} MB"
                for title, (s, mb) in zip(costs, map(typical, costs.values()), strict=True)
            }
        )
        for one, two in [list(small)[:2], list(large)[:2]]:
            columns[-1][two] += f", **{speed_up(costs[one], costs[two]):.2f}x**"
    rows = [[title, *(column[title] for column in columns)] for title in columns[0]]
    return table(["Condition", *(f"`{name}`" for name in ESTIMATORS)], rows)


def fixed_costs(repeats: int, frames: int) -> str:
    def best(action: Callable[[], object], count: int) -> float:
        times = []
        for _ in range(count):
            start = time.perf_counter()
            action()
            times.append(time.perf_counter() - start)
        return min(times)

    square = np.ones((1024, 1024), np.float32)
    peak = 2 * 1024**3 / best(lambda: square @ square, 10)
    commands = [sys.executable, "-c", "import numpy, click"], ours("est-qfmllr", "--help")
    starts = np.min(
        [[measure(command, Path()).seconds for command in commands] for _ in range(5 * repeats)],
        axis=0,
    )
    size = read_model("large.mdl").gmm.num_gaussians
    rows = [
        ["Float32 GEMM peak, one core", f"{peak / 1e9:.0f} GFLOP/s"],
        ["Exact fMLLR's G statistics alone, at that peak", f"{frames * 40 * 41 * 42 / peak:.2f} s"],
        ["Python importing numpy and click", f"{1000 * starts[0]:.0f} ms"],
        ["`est-qfmllr --help`", f"{1000 * starts[1]:.0f} ms"],
        [
            f"Loading a model of {size:,} Gaussians",
            f"{best(lambda: read_model('large.mdl'), repeats):.2f} s",
        ],
    ]
    return table(["Fixed cost", "Measured"], rows)


def main(folder: str, repeats: int, only: str = "") -> None:
    os.chdir(folder)
    write_lists()
    frames = sum(len(feats) for _, feats in read_table("ark:feats.ark"))
    print(f"{frames:,} frames on {processor()}.\n")
    print(beside_peer(repeats, only), flush=True)
    if only:
        return
    print(other_conditions(repeats), flush=True)
    if Path("large.mdl").exists():
        print(fixed_costs(repeats, frames))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), *sys.argv[3:])
