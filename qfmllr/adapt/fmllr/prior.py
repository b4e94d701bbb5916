"""A prior toward the identity, in the form of frames that the model itself would emit."""

import numpy as np

from qfmllr import kernels
from qfmllr.arrays import Array
from qfmllr.model.gmm import Gmm
from qfmllr.model.methods.transforms import identity
from qfmllr.model.regtree import RegressionTree
from qfmllr.model.stats.fmllr import FmllrStats

_PIECE = 8192  # Gaussians at a time, so that a large model needs no large temporaries
_MOST_GAUSSIANS = 40_000  # of more, an even sample serves as well and is faster


def expected_stats(gmm: Gmm, gaussians: Array, count: float) -> FmllrStats:
    """What `count` frames drawn from some of the model's Gaussians would give, on average.

    Their optimum is the identity, so adding them is a prior that pulls a transform toward it.
    """
    d, gaussians = gmm.dim, gaussians[:: 1 + len(gaussians) // _MOST_GAUSSIANS]
    scatters, diagonal = np.zeros((d, d + 1, d + 1)), np.arange(d)
    shares = gmm.weights[gaussians] * np.float32(count / gmm.weights[gaussians].sum())
    for at in range(0, len(gaussians), _PIECE):
        chosen = gaussians[at : at + _PIECE]
        variances = 1 / gmm.precisions[chosen]
        weighted = shares[at : at + _PIECE, None] * gmm.precisions[chosen]
        kernels.scatter(gmm.scaled_means[chosen] * variances, weighted, scatters)
        scatters[:, diagonal, diagonal] += weighted.T @ variances
    # At the optimum, this gradient cancels that of the log determinant.
    return FmllrStats(count, identity(d), -count * identity(d), scatters)


class CountPrior:
    """`count` such frames for each regression class, made once and kept.

    The prior weakens as speech grows, and is gone at `max_count` frames.
    """

    def __init__(self, gmm: Gmm, tree: RegressionTree, count: float, max_count: float):
        self._gmm, self._tree, self._count, self._max_count = gmm, tree, count, max_count
        self._by_bases: dict[tuple[int, ...], FmllrStats] = {}

    def stats(self, bases: list[int], point: Array, num_frames: float) -> FmllrStats | None:
        """The prior of the class that pools these base classes, described from a point."""
        if not (strength := 1 - num_frames / self._max_count) > 0:
            return None
        key = tuple(bases)
        if key not in self._by_bases:
            gaussians = np.flatnonzero(np.isin(self._tree.base_of, bases))
            self._by_bases[key] = expected_stats(self._gmm, gaussians, self._count)
        whole = self._by_bases[key].moved(point)
        return FmllrStats(
            strength * whole.count, point, strength * whole.gradient, strength * whole.scatters
        )
