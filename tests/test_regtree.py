"""Regression classes, for every estimator."""

import numpy as np
import pytest
from synthetic import draw, numerical_gradient, random_gmm, random_transform
from test_fmllr import DIM, auxiliary

from qfmllr.adapt.clustering import build_tree
from qfmllr.adapt.fmllr import Fmllr, FmllrOptions
from qfmllr.adapt.mllr import Mllr, MllrOptions
from qfmllr.adapt.qfmllr import Qfmllr, QuickOptions
from qfmllr.adapt.speech import Batch
from qfmllr.model.gmm import Gmm
from qfmllr.model.methods.class_scorer import ClassScorer, as_diagonal_model
from qfmllr.model.methods.transforms import TransformedScorer, identity
from qfmllr.model.posteriors import Posteriors
from qfmllr.model.regtree import RegressionTree

ESTIMATORS = {
    "fmllr": lambda gmm, tree, **o: Fmllr(gmm, FmllrOptions(**o), tree),
    "qfmllr": lambda gmm, tree, **o: Qfmllr(
        gmm, FmllrOptions(**o), QuickOptions(refine_tolerance=1e-5), tree
    ),
    "mllr": lambda gmm, tree, **o: Mllr(gmm, MllrOptions(**o), tree),
}


def two_classes(kind, frames):
    """Speech in which the even and the odd pdfs each have their own transform."""
    rng = np.random.default_rng(0)
    gmm, planted = random_gmm(rng, DIM, (3,) * 60), [random_transform(rng, DIM) for _ in "ab"]
    parts = []
    for index, w in enumerate(planted):
        source = gmm.with_means(gmm.means @ w[:, :-1].T + w[:, -1]) if kind == "mllr" else gmm
        feats, post = draw(rng, source, frames, None if kind == "mllr" else w)
        parts.append((feats[post.ids % 2 == index], post.ids[post.ids % 2 == index]))
    feats, pdfs = map(np.concatenate, zip(*parts, strict=True))
    tree = RegressionTree(np.array([2, 2, 2]), gmm.pdf_of % 2, gmm.sizes)
    return gmm, tree, Batch(feats, Posteriors.from_alignment(pdfs)), planted


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_each_class_recovers_its_planted_transform(kind):
    gmm, tree, batch, planted = two_classes(kind, 60000)
    transforms = ESTIMATORS[kind](gmm, tree, num_em_iters=3).estimate([batch]).transforms
    np.testing.assert_allclose([transforms.of_base(base) for base in (0, 1)], planted, atol=0.03)


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_classes_below_the_threshold_share_the_global_transform(kind):
    gmm, tree, batch, _ = two_classes(kind, 3000)
    pooled, plain = (
        ESTIMATORS[kind](gmm, t, min_count=2000).estimate([batch]) for t in (tree, None)
    )
    assert pooled.transforms.class_of.tolist() == [0, 0]
    np.testing.assert_allclose(pooled.transforms.matrices, plain.transforms.matrices, atol=1e-4)


@pytest.mark.parametrize("kind", ["fmllr", "qfmllr"])
def test_a_classs_gradient_vanishes_on_its_own_frames(kind):
    gmm, tree, (feats, post, _), _ = two_classes(kind, 3000)
    w = ESTIMATORS[kind](gmm, tree).estimate([Batch(feats, post)]).transforms.of_base(1)
    frames, own = post.only(post.ids % 2 == 1)
    assert np.abs(numerical_gradient(auxiliary(gmm, feats[frames], own), w)).max() < 3e-3


def test_each_base_class_uses_its_lowest_node_with_enough_data():
    tree = RegressionTree(np.array([6, 5, 4, 4, 5, 6, 6]), None, None)
    chosen = tree.classes(np.array([10, 100, 60, 50]), 100)
    assert chosen == [([1], [1]), ([2, 3], [2, 3]), ([0, 1, 2, 3], [0])]


def test_each_class_has_its_own_jacobian():
    gmm, tree, (feats, post, _), planted = two_classes("fmllr", 60)
    scorer = ClassScorer(gmm, tree.base_of, np.array(planted))
    even, odd = (TransformedScorer(gmm, w).log_likelihoods(feats) for w in planted)
    want = np.where(np.arange(gmm.num_pdfs) % 2, odd, even)
    np.testing.assert_allclose(scorer.log_likelihoods(feats), want, atol=1e-3)
    assert scorer.posteriors(feats, post)[1] == pytest.approx(
        want[np.arange(len(feats)), post.ids].sum()
    )
    assert as_diagonal_model(scorer) is None
    diagonal = np.array(planted) * (identity(DIM) + np.eye(1, DIM + 1, DIM))
    mixed = ClassScorer(gmm, np.arange(gmm.num_gaussians) % 2, diagonal)
    np.testing.assert_allclose(
        as_diagonal_model(mixed).log_likelihoods(feats), mixed.log_likelihoods(feats), atol=1e-3
    )


@pytest.mark.parametrize("silence", [[], [0, 1, 2, 3, 4]])
def test_the_tree_finds_planted_clusters(silence):
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(4), 10)
    means = 10 * rng.normal(size=(4, DIM))[cluster] + rng.normal(size=(40, DIM))
    gmm = Gmm.from_moments(np.full(40, 0.5), means, np.ones((40, DIM)), np.arange(21) * 2)
    tree = build_tree(gmm, 4, np.ones(20), np.array(silence))
    assert tree.num_bases == len(set(zip(cluster, tree.base_of, strict=True))) == 4
    assert (tree.parents[:-1] > np.arange(6)).all()
    assert not silence or tree.parents[tree.base_of[0]] == 6
    assert build_tree(gmm, 1000, np.ones(20), np.array([])).num_bases == 40
    assert build_tree(gmm, 1, np.ones(20), np.array(silence)).num_bases == 1
