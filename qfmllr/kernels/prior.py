"""The kernel of the fMLLR update under a learned prior."""

from collections.abc import Callable

import numpy as np

from qfmllr.arrays import Array
from qfmllr.kernels.choice import extension
from qfmllr.kernels.definitions import Colouring, Spectrum
from qfmllr.kernels.twins import prior as twins

native = extension("prior")


def _most_probable(
    mean: Array,
    gradient: Array,
    beta: float,
    colouring: Colouring,
    precision: Spectrum,
    curvature: Callable[[Array], Array],
    limits: tuple[int, float],
) -> tuple[Array, Array]:
    w, gradient = mean.copy(), gradient.copy()
    step, change = np.empty(w.shape), np.empty(w.shape)

    def find_change() -> None:
        change[:] = curvature(step)

    native.most_probable(w, gradient, beta, colouring, precision, step, change, find_change, limits)
    return w, gradient


most_probable = _most_probable if native else twins.most_probable
