"""How much of a model's change is kept."""

import numpy as np
import pytest

from qfmllr.adapt.map.restraint import partly_changed, share_to_keep
from qfmllr.model.gmm import Gmm

rng = np.random.default_rng(0)
OLD, NEW = (
    Gmm.from_moments(rng.dirichlet([5] * 6), rng.normal(size=(6, 3)), rng.uniform(1, 2, (6, 3)))
    for _ in range(2)
)


def sums_from(means, count=50.0):
    return count * np.hstack([np.ones((6, 1)), means, means**2 + OLD.variances])


@pytest.mark.parametrize(("step", "share"), [(-1, 0), (0.2, 0), (0.425, 0.5), (0.7, 1), (2, 1)])
def test_the_share_follows_where_the_held_out_speech_lies(step, share):
    held_out = sums_from(OLD.means + step * (NEW.means - OLD.means))
    assert share_to_keep(OLD, NEW, held_out) == pytest.approx(share, abs=1e-4)


def test_without_held_out_speech_all_is_kept():
    assert share_to_keep(OLD, NEW, sums_from(OLD.means, count=0)) == 1


@pytest.mark.parametrize("share", [0, 0.3, 1])
def test_a_partly_changed_model_lies_between_the_two(share):
    model = partly_changed(OLD, NEW, share)
    for name in ("weights", "means", "variances"):
        expected = (1 - share) * getattr(OLD, name) + share * getattr(NEW, name)
        np.testing.assert_allclose(getattr(model, name), expected, atol=1e-5)
