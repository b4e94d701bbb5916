"""Joining voice prints into groups, from the bottom up."""

from collections.abc import Iterator

import numpy as np

from qfmllr.adapt.grouping.prints import whitened
from qfmllr.adapt.grouping.tuning import TUNING
from qfmllr.arrays import Array


def _distances(centres: Array, frames: Array) -> Array:
    """(n, n) squared distances between groups, over what two groups of one voice would have."""
    squares = np.einsum("ij,ij->i", centres, centres)
    distances = np.add.outer(squares, squares) - 2 * centres @ centres.T
    noise = 1 / frames + 0.5 / TUNING.drift_frames
    distances /= np.add.outer(noise, noise)
    np.fill_diagonal(distances, np.inf)
    return distances


class _Groups:
    """A group is known by one of its recordings, whose row has the group's centre and frames."""

    def __init__(self, vectors: Array, frames: Array):
        self._centres, self._frames = vectors, frames.copy()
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

    def join_within(self, block: Array, limit: float) -> None:
        """Join groups that are each other's nearest, until none are nearer than the limit."""
        while len(block) > 1:
            distances = _distances(self._centres[block], self._frames[block])
            own, nearest = np.arange(len(block)), distances.argmin(axis=1)
            is_near = distances[own, nearest] < limit
            leaves = is_near & (nearest[nearest] == own) & (nearest < own)
            if not leaves.any():
                break
            self._join(block[nearest[leaves]], block[leaves])
            block = block[~leaves]

    def _join(self, kept: Array, added: Array) -> None:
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
                groups.join_within(block, TUNING.same_voice)
        labels[usable] = usable[groups.labels()]
    _, firsts, numbers = np.unique(labels, return_index=True, return_inverse=True)
    return np.unique(firsts[numbers], return_inverse=True)[1]
