"""Quick fMLLR's update from its statistics alone: section 3.3."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from qfmllr import kernels
from qfmllr.adapt.estimator import ClassUpdate
from qfmllr.adapt.fmllr.options import FmllrOptions
from qfmllr.adapt.fmllr.update import SINGULAR, Objective, maximise, singular
from qfmllr.adapt.structure import Block, blocks_of
from qfmllr.arrays import Array
from qfmllr.model.stats.fmllr import FmllrStats, QuickStats

if TYPE_CHECKING:
    from qfmllr.adapt.prior.update import LearnedPrior

# Where later directions cancel all but this share of the first, the step would be far too long.
_LEAST_SHARE = 0.1


def quick_update(
    objective: Objective, factor: float, options: FmllrOptions, blocks: list[Block]
) -> ClassUpdate:
    """Rebuild the G_i by (15), with the factor f, and go on as fMLLR does.

    Equation (14) is not needed, since our fMLLR update starts from the gradient d_i too.
    """
    stats = objective.data
    assert isinstance(stats, QuickStats)
    plain = options.update_type == "full" and not options.elementwise and not objective.prior
    if stats.rank == 1 < stats.dim and plain:
        return _closed_form(stats, factor)
    g = stats.matrices(factor)
    warnings: tuple[str, ...] = ()
    if 1 < stats.rank < stats.dim:
        warnings = _mend_indefinite_rows(g, objective, factor, blocks)
    return maximise(objective.total(g), options, blocks)._replace(warnings=warnings)


def learned_update(objective: Objective, prior: "LearnedPrior") -> ClassUpdate:
    """Rebuild the G_i by (13), and take the most probable transform under the prior."""
    stats = objective.data
    assert isinstance(stats, QuickStats)
    g = stats.matrices()
    warnings: tuple[str, ...] = ()
    if 1 < stats.rank < stats.dim:
        scatters = prior.floor_scatters(stats.count)
        floor = FmllrStats(0.0, stats.point, np.zeros(stats.point.shape), scatters)
        blocks = blocks_of("full", "", stats.dim)
        warnings = _mend_indefinite_rows(g, Objective(stats, floor), 1.0, blocks)
    return prior.maximise(objective.total(g))._replace(warnings=warnings)


def _closed_form(stats: QuickStats, factor: float) -> ClassUpdate:
    """At rank 1 every G_i is a multiple of one matrix, and the maximum needs no row sweeps."""
    scales = factor * stats.basis[:, 0]
    solution = kernels.closed_form(
        stats.point, stats.gradient, stats.scatters[0], scales, stats.count, SINGULAR
    )
    if solution is None:
        raise singular()
    return ClassUpdate(*solution)


def _mend_indefinite_rows(
    g: Array, objective: Objective, factor: float, blocks: list[Block]
) -> tuple[str, ...]:
    """Replace each G_i that is not positive definite, or barely, by that of rank 1; and warn.

    Only the first direction is sure to weigh every frame positively. The paper gives up the whole
    transform instead.
    """
    stats = objective.data
    assert isinstance(stats, QuickStats)
    first = replace(stats, scatters=stats.scatters[:1], basis=stats.basis[:, :1]).matrices(factor)
    weak = _indefinite_rows(objective.total(g - _LEAST_SHARE * first).scatters, blocks)
    if not weak:
        return ()
    g[weak] = first[weak]
    return (
        f"G is not positive definite, or barely, in {len(weak)} of {len(g)} rows at rank "
        f"{stats.rank}; those fall back to rank 1",
    )


def _indefinite_rows(g: Array, blocks: list[Block]) -> list[int]:
    """The rows whose G_i, within its block, is not safely positive definite."""
    rows = []
    for block in blocks:
        stack = block.of_stack(g)
        if kernels.invert(stack, SINGULAR) is None:
            weak = [kernels.invert(matrix[None], SINGULAR) is None for matrix in stack]
            rows += (block.rows.start + np.flatnonzero(weak)).tolist()
    return rows
