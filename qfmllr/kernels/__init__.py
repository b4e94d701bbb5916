"""The hot loops: compiled where the extension was built, else their numpy twins.

QFMLLR_KERNELS=avx512|avx2|plain|numpy caps the choice, which is otherwise the fastest that runs.
"""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

from qfmllr.errors import QfmllrError

LEVELS = ("avx512", "avx2", "plain", "numpy")


def _choose() -> str:
    cap = os.environ.get("QFMLLR_KERNELS") or LEVELS[0]
    if cap not in LEVELS:
        raise QfmllrError(f"QFMLLR_KERNELS is {cap!r}; it must be one of {', '.join(LEVELS)}")
    try:
        from qfmllr.kernels.compiled import native
    except ImportError:
        return "numpy"
    return next((level for level in LEVELS[LEVELS.index(cap) :] if native.select(level)), "numpy")


level = _choose()


def extension(name: str, interface: int = 1) -> Any:
    """The module compiled from NAME.c, set to `level`; None where its twins are to run.

    `interface` is the number in the file's MODULE line, which tells a stale build from a fresh one.
    """
    if level == "numpy":
        return None
    try:
        module = import_module(f"qfmllr.kernels._{name}")
    except ImportError:
        module = None
    if getattr(module, "INTERFACE", 0) != interface:
        raise QfmllrError(f"the {name} kernels are missing or out of date; install qfmllr again")
    assert module is not None
    module.select(level)
    return module


if TYPE_CHECKING or level == "numpy":
    from qfmllr.kernels import twins as _chosen
else:
    from qfmllr.kernels import compiled as _chosen

bounded = _chosen.bounded
posteriors = _chosen.posteriors
log_likelihood = _chosen.log_likelihood
weighted_rows = _chosen.weighted_rows
frame_sums = _chosen.frame_sums
row_dots = _chosen.row_dots
sum_by_id = _chosen.sum_by_id
log_likelihoods = _chosen.log_likelihoods
cross = _chosen.cross
scatter = _chosen.scatter
gather = _chosen.gather
curvature = _chosen.curvature
log_det = _chosen.log_det
invert = _chosen.invert
sweep = _chosen.sweep
refine = _chosen.refine
closed_form = _chosen.closed_form
project = _chosen.project
spread = _chosen.spread
join_matrices = _chosen.join_matrices
measure_posteriors = _chosen.measure_posteriors
join_posteriors = _chosen.join_posteriors
map_posteriors = _chosen.map_posteriors
