"""From frames to the statistics that adapt a whole model."""

from collections.abc import Iterable

import numpy as np

from qfmllr.adapt.mllr import accumulation as mllr
from qfmllr.adapt.speech import Batch
from qfmllr.arrays import Array
from qfmllr.kernels.gmm_stats import add_statistics
from qfmllr.model.gmm import Gmm
from qfmllr.model.regtree import RegressionTree
from qfmllr.model.stats.mllr import MllrStats


def accumulate(gmm: Gmm, batches: Iterable[Batch]) -> MllrStats:
    """Those of one model, pooled over all the speech."""
    return mllr.accumulate(gmm, gmm, batches, RegressionTree.single(gmm), "none")


def add_for_both_models(gmm: Gmm, both: Batch, sums: Array) -> None:
    """`both` has (T, 2d) frames: adapted, and beside them unadapted. `sums` is (M, 1 + 4d).

    The adapted frames give the Gaussian posteriors for both, so that the two models' Gaussians
    keep corresponding.
    """
    add_statistics(gmm.arrays, both.feats[:, : gmm.dim], both.feats, both.post, sums)


def of_each_model(sums: Array) -> tuple[Array, Array]:
    """The (M, 1 + 2d) sums of the adapted frames, and those of the unadapted ones."""
    firsts, plain_firsts, seconds, plain_seconds = np.split(sums[:, 1:], 4, axis=1)
    counts = sums[:, :1]
    return np.hstack([counts, firsts, seconds]), np.hstack([counts, plain_firsts, plain_seconds])
