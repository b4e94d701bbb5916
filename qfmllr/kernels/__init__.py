"""The hot loops. Each is written twice: in c/, and as a numpy "twin" in twins/ that defines it.

NAME.py loads c/NAME.c with `choice.extension`, and ends with one line per kernel, of the form
`f = native.f if native else twins.f`. Other code imports those names, and the constants and types
in definitions.py. It never imports a twin. The estimators' kernels are also offered here.
"""

from qfmllr.kernels.choice import level
from qfmllr.kernels.estimation import (
    bounded,
    closed_form,
    cross,
    curvature,
    frame_sums,
    gather,
    invert,
    join_matrices,
    join_posteriors,
    keep_freed_memory,
    log_det,
    log_likelihood,
    log_likelihoods,
    map_posteriors,
    measure_posteriors,
    posteriors,
    project,
    refine,
    row_dots,
    scatter,
    spread,
    sum_by_id,
    sweep,
    weighted_rows,
)

__all__ = [
    "bounded",
    "closed_form",
    "cross",
    "curvature",
    "frame_sums",
    "gather",
    "invert",
    "join_matrices",
    "join_posteriors",
    "keep_freed_memory",
    "level",
    "log_det",
    "log_likelihood",
    "log_likelihoods",
    "map_posteriors",
    "measure_posteriors",
    "posteriors",
    "project",
    "refine",
    "row_dots",
    "scatter",
    "spread",
    "sum_by_id",
    "sweep",
    "weighted_rows",
]
