"""The sums of i-vector training and extraction."""

import numpy as np

from qfmllr.arrays import Array, Triple


def project(
    counts: Triple, s: Array, precisions: Array, v: Array, grams: Array, linear: Array, out: Array
) -> None:
    """For each entry e, of Gaussian m (its row in counts) and utterance u (its id):

    linear[u] += (s[e] * precisions[m]) @ v[m], and out[u] += the entry's weight * grams[m].
    """
    offsets, ids, weights = counts
    for m in np.flatnonzero(np.diff(offsets)):
        e = slice(offsets[m], offsets[m + 1])  # no id comes twice in a row of counts
        linear[ids[e]] += (s[e] * precisions[m]).astype(np.float64) @ v[m]
        out[ids[e]] += weights[e, None] * grams[m]


def spread(
    counts: Triple, s: Array, means: Array, squares: Array, left: Array, right: Array
) -> None:
    """For the same entries: left[m] += weight * squares[u], and right[m] += s[e] means[u]'."""
    offsets, ids, weights = counts
    for m in np.flatnonzero(np.diff(offsets)):
        e = slice(offsets[m], offsets[m + 1])
        left[m] += weights[e] @ squares[ids[e]]
        right[m] += s[e].T @ means[ids[e]]
