"""Grouping pdfs by their phone's state, and backing off to that state."""

import numpy as np
import pytest

from qfmllr.adapt.map import back_off
from qfmllr.adapt.map.phone_states import phone_states, tree_of_states
from qfmllr.model.gmm import Gmm
from qfmllr.model.transitions import HmmState, TransitionModel

STATES, CONTEXTS, SIZE, DIM = 6, 5, 3, 4
STATE_OF = np.arange(STATES).repeat(CONTEXTS)
IS_SPEECH = STATE_OF > 0
rng = np.random.default_rng(0)
CENTRES = rng.normal(0, 4, (STATES, DIM))[STATE_OF].repeat(SIZE, axis=0)
CONTEXT = rng.normal(size=(STATES, CONTEXTS, DIM))
CONTEXT = (CONTEXT - CONTEXT.mean(axis=1, keepdims=True)).reshape(-1, DIM).repeat(SIZE, axis=0)
GMM = Gmm.from_moments(
    np.tile([0.5, 0.1, 0.4], len(STATE_OF)),
    CENTRES + CONTEXT,
    rng.uniform(1, 2, CENTRES.shape),
    np.arange(len(STATE_OF) + 1) * SIZE,
)
COUNTS = 100.0 * GMM.weights


def sums_with(means):
    return COUNTS[:, None] * np.hstack([np.ones((len(means), 1)), means, means**2 + 1])


def transition_model(tuples, stay=0.75):
    first, second = (HmmState(n, n, ((n, stay), (n + 1, 1 - stay))) for n in (0, 1))
    topology = dict.fromkeys((1, 2, 3, 4), (first, second, HmmState(-1, -1, ())))
    return TransitionModel(topology, [(phone, state, pdf, pdf) for phone, state, pdf in tuples])


def test_phones_that_share_pdfs_have_the_same_states():
    own = [(1, 0, 0), (1, 1, 1)]
    chain = [(2, 0, 2), (2, 1, 3), (3, 0, 4), (3, 1, 3), (4, 0, 4), (4, 0, 5), (4, 1, 6)]
    assert phone_states(transition_model(own + chain), 7).tolist() == [0, 1, 2, 3, 2, 2, 3]


def test_a_state_is_expected_to_last_as_its_self_loop_says():
    model = transition_model([(1, 0, 0), (1, 1, 1)], stay=0.8)
    np.testing.assert_allclose(model.expected_frames()[1:], [0, 5, 0, 5], rtol=1e-5)


def test_the_tree_has_a_leaf_for_each_state():
    tree = tree_of_states(GMM, STATE_OF, np.flatnonzero(~IS_SPEECH)).check(GMM)
    assert tree.num_bases == len(set(zip(tree.base_of, STATE_OF[GMM.pdf_of], strict=True)))
    assert tree.num_bases == STATES


@pytest.mark.parametrize("share", [1.0, 0.6])
@pytest.mark.parametrize("scale", [1.0, 0.5])
def test_the_share_of_context_is_recovered_whatever_the_scale(share, scale):
    sums = sums_with(3 + scale * (CENTRES + share * CONTEXT))
    assert back_off.context_share(GMM, sums, STATE_OF, IS_SPEECH) == pytest.approx(share, abs=1e-4)


def test_monophones_have_no_context_to_lose():
    own_states = np.arange(len(STATE_OF))
    assert back_off.context_share(GMM, sums_with(CENTRES), own_states, IS_SPEECH) == 1


@pytest.mark.parametrize(
    ("share", "slowness", "num_frames", "weight"),
    [(0.7, 1.5, 1e5, 0.5), (1.0, 1.5, 1e5, 0), (0.7, 1.0, 1e5, 0), (0.7, 1.5, 1000, 0)],
)
def test_only_enough_slow_speech_without_context_backs_off(share, slowness, num_frames, weight):
    assert back_off.back_off_weight(share, slowness, num_frames) == weight


def test_the_weakest_gaussian_of_each_pdf_of_speech_becomes_its_state():
    replaced = back_off.weakest_gaussians(GMM, COUNTS, IS_SPEECH)
    assert replaced.tolist() == (SIZE * np.flatnonzero(IS_SPEECH) + 1).tolist()
    new = back_off.backed_off(GMM, COUNTS, STATE_OF, replaced, 0.1)
    np.testing.assert_allclose(new.weights, GMM.weights, atol=1e-6)
    np.testing.assert_allclose(new.means[replaced], CENTRES[replaced], atol=1e-4)
    kept = np.setdiff1d(np.arange(GMM.num_gaussians), replaced)
    np.testing.assert_allclose(new.means[kept], GMM.means[kept], atol=1e-4)
    heavier = back_off.backed_off(GMM, COUNTS, STATE_OF, replaced, 0.55)
    np.testing.assert_allclose(heavier.weights[-SIZE:], [0.25, 0.55, 0.2], atol=1e-6)
