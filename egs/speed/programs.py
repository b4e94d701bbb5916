"""Times our programs beside Kaldi's on workload.py's files, once their outputs agree.

Usage: programs.py DIR REPEATS

Without KALDI_ROOT, the peer is our exact estimator, and the check is against the numpy kernels.
"""

import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from timing import Cost, measure, ours, processor, table

from qfmllr import kernels, read_model, read_table
from qfmllr.io.readers import TableReader
from qfmllr.io.regtree import transforms_codec

KALDI = os.environ.get("KALDI_ROOT", "")
SPEECH = "--spk2utt=ark:spk2utt final.mdl ark:feats.ark ark:post.ark"
COMPRESSED = SPEECH.replace("feats", "compressed")
RANK_1 = "est-qfmllr --rank=1 --refine=0"
TOLERANCE = 1e-3  # of an entry's size, or absolute for entries below 1


def same(first: str, second: str) -> str:
    """Tables of matrices, or of regression-tree transforms, must agree entry by entry."""
    worst, codec = 0.0, transforms_codec("MLLR")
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


EXACT = "gmmbin/gmm-est-fmllr"
CASES = [
    Case("`est-fmllr`", "est-fmllr", EXACT, SPEECH),
    Case("`est-qfmllr`", "est-qfmllr", EXACT, SPEECH, gains(0.99)),
    Case(f"`{RANK_1}`", RANK_1, EXACT, SPEECH, gains(0.5)),
    Case(
        "`est-fmllr --post-type=gauss`",
        "est-fmllr --post-type=gauss",
        f"{EXACT}-gpost",
        SPEECH.replace("post", "gpost"),
    ),
    Case(
        "`est-fmllr`, a UBM of 64",
        "est-fmllr",
        "gmmbin/gmm-global-est-fmllr",
        "--spk2utt=ark:spk2utt final.dubm ark:feats.ark",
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


def run(line: str, repeats: int, output: str = "ours.ark", **environment: str) -> Cost:
    return measure(ours(*line.split(), f"ark:{output}"), Path(), repeats, **environment)


def beside_peer(repeats: int) -> str:
    exact = run(f"est-fmllr {SPEECH}", repeats, "exact.ark")
    peers: dict[str, float] = {}
    rows = []
    for title, program, kaldi, arguments, check in CASES:
        wanted, line = f"{Path(kaldi).name}.ark", f"{program} {arguments}"
        if KALDI and kaldi not in peers:
            words = [*arguments.split(), *["regtree"] * ("regtree" in kaldi), f"ark:{wanted}"]
            command = [f"{KALDI}/src/{kaldi}", *words]
            peers[kaldi] = measure(command, Path(), repeats).seconds
        elif kaldi not in peers:
            run(line, 1, wanted, QFMLLR_KERNELS="numpy")
            peers[kaldi] = exact.seconds if arguments == SPEECH else np.nan
        cost, peer = run(line, repeats), peers[kaldi]
        agreement, narrow = check("ours.ark", wanted), "-"
        if kernels.level == "avx512":
            narrow = f"{run(line, repeats, QFMLLR_KERNELS='avx2').seconds:.2f}"
            check("ours.ark", wanted)
        beside = [f"{peer:.2f}", f"{peer / cost.seconds:.1f}x"] if peer > 0 else ["-", "-"]
        rows.append(
            [title, f"{cost.seconds:.2f}", narrow, *beside, f"{cost.megabytes:.0f}", agreement]
        )
    header = [
        "Program",
        f"Seconds, {kernels.level}",
        "Seconds, avx2",
        "Kaldi" if KALDI else "Exact",
    ]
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
    tenfold = "final.mdl scp:ten-feats.scp scp:ten-post.scp"
    conditions = {
        "The workload": (SPEECH, repeats),
        "Two threads": (f"--num-threads=2 {SPEECH}", repeats),
        "Compressed features": (COMPRESSED, repeats),
        "Ten times the frames": (f"--spk2utt=ark:ten {tenfold}", 1),
        "3.6 times the frames, as one speaker": (f"--spk2utt=ark:long {tenfold}", 1),
    }
    programs, rows = ("est-fmllr", "est-qfmllr", RANK_1), []
    for title, (arguments, count) in conditions.items():
        costs = [run(f"{program} {arguments}", count) for program in programs]
        rows.append(
            [title, *(f"{seconds:.2f} s, {megabytes:.0f} MB" for seconds, megabytes in costs)]
        )
    twice = ["bash", "-c", '"${@:1:$#-1}" ark:a & "$@" && wait $!', "-"]
    pairs = [
        measure(twice + ours(*f"{p} {SPEECH} ark:b".split()), Path(), repeats) for p in programs
    ]
    rows.insert(2, ["The workload twice, in two processes", *(f"{c.seconds:.2f} s" for c in pairs)])
    return table(["Condition", *(f"`{program}`" for program in programs)], rows)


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
        ["Start-up of `est-qfmllr`", f"{1000 * starts[1]:.0f} ms"],
        [
            f"Loading a model of {size:,} Gaussians",
            f"{best(lambda: read_model('large.mdl'), repeats):.2f} s",
        ],
    ]
    return table(["Fixed cost", "Measured"], rows)


def main(folder: str, repeats: int) -> None:
    os.chdir(folder)
    write_lists()
    frames = sum(len(feats) for _, feats in read_table("ark:feats.ark"))
    print(f"{frames:,} frames on {processor()}.\n")
    for report in (beside_peer, other_conditions):
        print(report(repeats), flush=True)
    print(fixed_costs(repeats, frames))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
