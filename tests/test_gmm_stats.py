"""The sums that re-estimate a model, and Gaussian posteriors, against their definitions."""

import numpy as np
import pytest
from synthetic import (
    draw,
    random_gmm,
    random_posteriors,
)

from qfmllr import kernels
from qfmllr.io.kaldi.posteriors import GAUSS_POSTERIORS
from qfmllr.io.kaldi.readers import TableReader
from qfmllr.io.kaldi.writers import TableWriter
from qfmllr.kernels import gmm_stats as kernel
from qfmllr.kernels.choice import LEVELS
from qfmllr.kernels.twins import gmm_stats as twins
from qfmllr.model.posteriors import Posteriors
from qfmllr.model.stats.gmm import gauss_posteriors


def gammas_by_definition(gmm, frame, pdf):
    own = slice(gmm.offsets[pdf], gmm.offsets[pdf + 1])
    distances = (frame - gmm.means[own]) ** 2 / gmm.variances[own]
    scores = np.log(gmm.weights[own]) - 0.5 * (
        distances + np.log(2 * np.pi * gmm.variances[own])
    ).sum(1)
    total = np.logaddexp.reduce(scores)
    return own, np.exp(scores - total), total


@pytest.mark.parametrize("level", LEVELS)
@pytest.mark.parametrize(("dim", "other_dim"), [(3, None), (13, 5), (40, None), (39, 41)])
def test_statistics_follow_their_definition(level, dim, other_dim):
    if level != "numpy" and not (kernel.native and kernel.native.select(level)):
        pytest.skip(f"there are no {level} kernels here")
    rng = np.random.default_rng(dim)
    gmm = random_gmm(rng, dim, (1, 7, 16, 37), spread=0.3)
    x, post = rng.normal(size=(500, dim)).astype(np.float32), random_posteriors(rng, 500, 4)
    y = rng.normal(size=(500, other_dim)).astype(np.float32) if other_dim else x
    want, want_total = np.ones((gmm.num_gaussians, 1 + 2 * y.shape[1])), 0.0
    got = want.copy()
    for t, pdf, weight in zip(post.frames(), post.ids, post.weights, strict=True):
        own, gammas, total = gammas_by_definition(gmm, x[t], pdf)
        want[own] += weight * np.outer(gammas, [1, *y[t], *y[t] ** 2])
        want_total += weight * total
    add = twins.add_statistics if level == "numpy" else kernel.native.add_statistics
    try:
        assert add(gmm.arrays, x, y, post, got) == pytest.approx(want_total, rel=1e-5)
    finally:
        if kernel.native:
            kernel.native.select(kernels.level)
    np.testing.assert_allclose(got, want, rtol=1e-4, atol=1e-3)


def test_gaussian_posteriors_merge_a_pdfs_entries_and_survive_their_file(tmp_path):
    rng = np.random.default_rng(0)
    gmm = random_gmm(rng, 4, (2, 5, 3), spread=0.3)
    x = draw(rng, gmm, 4)[0]
    ids, weights = np.int32([2, 0, 2, 1, 1]), np.float32([0.25, 0.5, 0.25, 1e-9, 1])
    got, _ = gauss_posteriors(gmm, x, Posteriors(np.int32([0, 3, 3, 4, 5]), ids, weights))
    assert (got.offsets.tolist(), got.pdfs.tolist()) == ([0, 2, 2, 2, 3], [0, 2, 1])
    entries = (0, 0, 0.5), (0, 2, 0.5), (3, 1, 1)
    want = [weight * gammas_by_definition(gmm, x[t], pdf)[1] for t, pdf, weight in entries]
    np.testing.assert_allclose(got.weights, np.concatenate(want), atol=1e-6)
    silent = gauss_posteriors(gmm, x, Posteriors(np.zeros(5, np.int32), ids[:0], weights[:0]))[0]
    with TableWriter(f"ark:{tmp_path}/gpost", GAUSS_POSTERIORS) as writer:
        writer.write("a", got)
        writer.write("b", silent)
    read = dict(TableReader(f"ark:{tmp_path}/gpost", GAUSS_POSTERIORS))
    np.testing.assert_equal([tuple(read["a"]), tuple(read["b"])], [tuple(got), tuple(silent)])
