"""The kernels that sweep along a path: its phones, and the means of its scores."""

import numpy as np

from qfmllr.arrays import Array
from qfmllr.kernels.choice import extension
from qfmllr.kernels.twins import paths as twins

native = extension("paths", 2)

phone_edges = native.phone_edges if native else twins.phone_edges
window_means = native.window_means if native else twins.window_means


def look_up(table: Array, ids: Array) -> Array:
    """table[ids], for int32 vectors.

    numpy releases the GIL for this, however short the work. With several threads, waiting to get
    it back takes far longer than the work itself.
    """
    out = np.empty(len(ids), np.int32)
    (native or twins).look_up(table, ids, out)
    return out
