"""Refinement, which is ours and not the paper's: gradient steps toward exact fMLLR's optimum.

The approximate G_i choose the direction of each step. A pass over the kept frames then gives the
true curvature along it, and so the step's length and the new gradient. kernels/twins/update.py
has the derivation.
"""

from itertools import islice

import numpy as np

from qfmllr import kernels
from qfmllr.adapt.estimator import ClassUpdate
from qfmllr.adapt.fmllr.update import Objective, inverted, singular
from qfmllr.adapt.qfmllr.accumulation import StatsWithFrames
from qfmllr.adapt.qfmllr.options import QuickOptions
from qfmllr.adapt.structure import Block
from qfmllr.arrays import Array, round_up
from qfmllr.errors import NoUpdate

# The kernel passes over this many batches by itself, so for most speakers it never needs the GIL.
_HELD_BATCHES = 4
_SWEEPS = 8  # over the rows, for each step; more only chase the errors of the approximate G_i
_DAMPINGS = (1.0, 0.6, 0.0)  # of the subspace's later directions, tried in turn


def refine(objective: Objective, quick: QuickOptions, blocks: list[Block]) -> ClassUpdate:
    """Maximise the true auxiliary function, from statistics that have kept their frames."""
    stats, prior = objective
    assert isinstance(stats, StatsWithFrames)
    gradient, count = stats.gradient, stats.count
    if prior:
        gradient, count = gradient + prior.gradient, count + prior.count

    def add_remaining_curvature(step: Array, out: Array) -> None:
        """The kernel calls this for what it does not hold: the later batches, and the prior."""
        for feats, precisions in islice(stats.frames(), _HELD_BATCHES, None):
            kernels.curvature(feats, precisions, step, out)
        if prior:
            out += prior.curvature(step)

    first_batches = list(islice(stats.frames(), _HELD_BATCHES + 1))
    holds_all = not prior and len(first_batches) <= _HELD_BATCHES
    transform, gain = kernels.refine(
        stats.point,
        gradient,
        count,
        _preconditioners(objective, quick.safe, blocks),
        first_batches[:_HELD_BATCHES],
        None if holds_all else add_remaining_curvature,
        (_SWEEPS, quick.refine, quick.refine_tolerance),
    )
    return ClassUpdate(transform, gain)


def _preconditioners(objective: Objective, safe: bool, blocks: list[Block]) -> Array:
    """Inverses of the approximate G_i, each scaled to have the true one's last entry.

    They only choose directions, so any that are positive definite will do: the subspace's later
    directions are damped until they are. The first alone weighs every frame positively.
    """
    stats, prior = objective
    assert isinstance(stats, StatsWithFrames)
    for damping in _DAMPINGS:
        mix = damping * stats.basis
        mix[:, 0] = stats.basis[:, 0]
        if not safe:
            mix *= (stats.precisions / (mix @ stats.scatters[:, -1, -1]))[:, None]
        try:
            if len(blocks) == 1 and not prior:  # the kernel forms each G_i as it inverts it
                return inverted(stats.scatters, np.ascontiguousarray(mix))
            g = objective.total(np.tensordot(mix, stats.scatters, 1)).scatters
            return _inverted_within(blocks, g)
        except NoUpdate:
            continue
    raise singular()


def _inverted_within(blocks: list[Block], g: Array) -> Array:
    """Each G_i^-1 within its block, and zero outside it, with rows padded for the kernel."""
    if len(blocks) == 1:
        return inverted(g)
    inverses = np.zeros((len(g), len(g) + 1, round_up(len(g) + 1, 8)))
    for block in blocks:
        rows, columns = np.r_[block.rows], np.r_[block.columns]
        inverses[np.ix_(rows, columns, columns)] = inverted(block.of_stack(g))[..., : len(columns)]
    return inverses
