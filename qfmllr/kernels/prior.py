"""The update under a learned prior: prior.c where it was built, else the twin that defines it."""

from collections.abc import Callable

import numpy as np

from qfmllr import kernels
from qfmllr.arrays import Array
from qfmllr.kernels.twins import prior as twins
from qfmllr.kernels.twins.prior import Colouring, Spectrum

native = kernels.extension("prior")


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
