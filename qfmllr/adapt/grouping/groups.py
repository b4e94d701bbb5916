"""Joining voice prints into groups, from the bottom up.

Comparing all pairs would take quadratic time, so groups meet only within blocks of similar ones.
A voice that lay in several blocks is joined in a later round, with fewer groups and other blocks.
"""

from collections.abc import Iterator

import numpy as np

from qfmllr.adapt.grouping.prints import whitened
from qfmllr.adapt.grouping.tuning import TUNING
from qfmllr.arrays import Array


def _joining_costs(centres: Array, frames: Array, sizes: Array) -> Array:
    """(n, n) Ward's costs of joining two groups of `sizes` recordings; infinite for two voices.

    The noise of a centre falls with its frames, but the drift of a voice does not.
    """
    squares = np.einsum("ij,ij->i", centres, centres)
    products = centres @ centres.T  # exactly symmetric, or best partners might never be mutual
    distances = np.add.outer(squares, squares) - 2 * products
    np.fill_diagonal(distances, np.inf)
    noise = np.add.outer(1 / frames, 1 / frames)
    allowances = np.array(TUNING.allowances, np.float32).take(sizes - 1, mode="clip")
    limits = np.add.outer(allowances, allowances) * noise + TUNING.drift
    return np.where(distances < limits, distances / noise, np.inf)


class _Groups:
    """A group is known by one of its recordings, whose row has the group's centre and totals."""

    def __init__(self, vectors: Array, frames: Array):
        self._centres, self._frames = vectors, frames.copy()
        self._sizes = np.ones(len(frames), int)
        self._parents = np.arange(len(frames))

    def remaining(self) -> Array:
        return np.flatnonzero(self._parents == np.arange(len(self._parents)))

    def labels(self) -> Array:
        """(N,) each recording's group."""
        labels = self._parents
        while not np.array_equal(labels, above := labels[labels]):
            labels = above
        return labels

    def blocks(self, groups: Array, rng: np.random.Generator) -> Iterator[Array]:
        """Halve the groups again and again, across random directions in which they vary much."""
        if len(groups) <= TUNING.block_size:
            yield groups
            return
        centres = self._centres[groups]
        centres -= centres.mean(axis=0)
        direction = (centres @ rng.standard_normal(centres.shape[1], np.float32)) @ centres
        ordered = groups[np.argsort(centres @ direction)]
        del centres
        for half in np.array_split(ordered, 2):
            yield from self.blocks(half, rng)

    def join_within(self, block: Array) -> None:
        """Join groups that are each other's best partner, until none has a partner left."""
        while len(block) > 1:
            costs = _joining_costs(self._centres[block], self._frames[block], self._sizes[block])
            own, partner = np.arange(len(block)), costs.argmin(axis=1)
            has_partner = np.isfinite(costs[own, partner])
            is_added = has_partner & (partner[partner] == own) & (partner < own)
            if not is_added.any():
                break
            self._join(block[partner[is_added]], block[is_added])
            block = block[has_partner & ~is_added]

    def _join(self, kept: Array, added: Array) -> None:
        self._sizes[kept] += self._sizes[added]
        self._frames[kept] += self._frames[added]
        shares = self._frames[added] / self._frames[kept]
        self._centres[kept] += shares[:, None] * (self._centres[added] - self._centres[kept])
        self._parents[added] = kept


def group_recordings(prints: Array) -> Array:
    """(N,) labels from N voice prints, numbered in order of first appearance."""
    labels = np.arange(len(prints))
    if len(usable := np.flatnonzero(prints[:, 0])) > 1:
        groups = _Groups(whitened(prints[usable]), prints[usable, 0])
        rng = np.random.default_rng(0)
        for _ in range(TUNING.num_rounds):
            for block in groups.blocks(groups.remaining(), rng):
                groups.join_within(block)
        labels[usable] = usable[groups.labels()]
    _, firsts, numbers = np.unique(labels, return_index=True, return_inverse=True)
    return np.unique(firsts[numbers], return_inverse=True)[1]
