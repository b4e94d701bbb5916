"""Accumulation time against rank and dimension: the paper's claim of O(d^2) for O(d^3).

Usage: accumulation.py PLOT.png

It times the statistics alone (the gradient and the G matrices), given each frame's Gaussian.
"""

import sys
import time

import matplotlib.pyplot as plt
import numpy as np
from timing import table

from qfmllr import kernels
from qfmllr.adapt.speech import batch_frames
from qfmllr.model.gmm import Gmm
from qfmllr.model.posteriors import Posteriors

DIMS, RANKS = (13, 20, 40, 80, 160), (1, 2, 5, 10, 20, 40)


def nanoseconds(dim: int, rank: int | None) -> float:
    """Per frame; a rank of None is exact fMLLR."""
    rng, frames = np.random.default_rng(0), batch_frames(large=True)
    gmm = Gmm.from_moments(np.ones(8) / 8, rng.random((8, dim)), 1 + rng.random((8, dim)))
    feats = rng.random((frames, dim), np.float32)
    shares = Posteriors.from_alignment(rng.integers(8, size=frames))
    projection = rng.random((rank, dim), np.float32) if rank else None
    sums = np.zeros((dim, dim + 1)), np.zeros((rank or dim, dim + 1, dim + 1)), np.zeros(dim)
    times = []
    for _ in range(15):
        start = time.perf_counter()
        kernels.gather(gmm.arrays, feats, feats, shares, True, projection, sums, False)
        times.append(time.perf_counter() - start)
    return min(times) / frames * 1e9


def main(plot: str) -> None:
    by_rank = [nanoseconds(40, rank) for rank in RANKS]
    by_dim = {
        name: [nanoseconds(d, rank) for d in DIMS]
        for name, rank in (("exact", None), ("rank 2", 2), ("rank 1", 1))
    }
    print(
        table(
            ["Rank, at d = 40", *map(str, RANKS)],
            [["ns per frame", *(f"{t:.0f}" for t in by_rank)]],
        )
    )
    rows = [
        [
            f"{name}, ns per frame",
            *(f"{t:.0f}" for t in times),
            f"{np.polyfit(np.log(DIMS[-3:]), np.log(times[-3:]), 1)[0]:.1f}",
        ]
        for name, times in by_dim.items()
    ]
    print(table(["d", *map(str, DIMS), "Exponent from 40 up"], rows))
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
    left.plot(RANKS, by_rank, "o-", color="C1", label="Q-fMLLR")
    left.axhline(by_dim["exact"][DIMS.index(40)], color="C0", linestyle="--", label="exact")
    left.set(xlabel="rank, at d = 40", ylabel="accumulation, ns per frame", ylim=0)
    for name, times in by_dim.items():
        right.loglog(DIMS, times, "o-", label=name)
    right.set_xticks(DIMS, map(str, DIMS))
    right.set_xticks([], minor=True)
    right.set(xlabel="dimension d")
    left.legend(loc="lower right")
    right.legend()
    figure.savefig(plot, dpi=100)


if __name__ == "__main__":
    main(sys.argv[1])
