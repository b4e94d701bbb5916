"""The kernels that sweep along a path, against their twins and plain arithmetic."""

import numpy as np
import pytest

from qfmllr.kernels import paths as kernels
from qfmllr.kernels.twins import paths as twins

BOTH = pytest.mark.parametrize("module", [kernels, twins], ids=["chosen", "twin"])
# Two states of one phone: each has a self-loop and a move.
TABLE = np.array([[0, 0, 0], [1, 0, 0], [0, 0, 1], [1, 1, 1]], np.int32)


@BOTH
@pytest.mark.parametrize(
    ("ids", "expected"),
    [
        ([1, 0, 3, 2, 2, 1, 3], [0, 5, 7]),  # self-loops follow the move
        ([0, 1, 2, 2, 3, 1, 3], [0, 5, 7]),  # they come before it
        ([0, 1, 3, 0], [0, 3, 4]),  # the last phone is unfinished
        ([1], [0, 1]),
    ],
)
def test_phone_edges(module, ids, expected):
    edges = np.empty(len(ids) + 1, np.int32)
    count = module.phone_edges(np.array(ids, np.int32), TABLE, edges)
    assert edges[:count].tolist() == expected


@BOTH
@pytest.mark.parametrize("size", [1, 7, 500])
def test_window_means(module, size):
    rng = np.random.default_rng(size)
    scores, kinds = rng.normal(size=90).astype("f"), rng.integers(3, size=90, dtype=np.int32)
    values = np.where(kinds == 0, np.maximum(scores, -1), 2.5)[kinds != 1]
    window = min(size, len(values))
    expected = np.convolve(values, np.ones(window) / window, "valid")
    out = np.empty(91)
    count, lowest = module.window_means(scores, kinds, (np.nan, np.inf, 2.5), -1, size, out)
    np.testing.assert_allclose(out[: len(expected)], expected, atol=1e-6)
    assert count == len(values) and lowest == pytest.approx(expected.min())
    assert module.window_means(scores, kinds, (np.inf,) * 3, -1, size, out) == (0, np.inf)


def test_look_up_equals_indexing_and_checks_its_ids():
    table, ids = np.array([5, -7, 9], np.int32), np.array([2, 0, 1, 2], np.int32)
    assert kernels.look_up(table, ids).tolist() == [9, 5, -7, 9]
    with pytest.raises((ValueError, IndexError)):
        kernels.look_up(table, ids + 1)
