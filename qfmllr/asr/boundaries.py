"""Where a person would draw the boundaries between an alignment's phones.

A search puts a boundary where one phone's states begin to fit better than the other's. That is
often 10 or 20 ms from where a labeller puts it, and in the same direction for the same phones. So a
boundary first moves toward the fastest change of the spectrum nearby, and then by the labeller's
habits, if they are known.

Habits are a linear model of that distance. They have a term for each phone on either side, so
they also serve for a pair of phones that the labeller never corrected.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qfmllr.arrays import Array

# Chosen on TIMIT's regions dr1 to dr4 (`egs/speed/timit.py --dev`), and on flite's voices.
_PULL_SECONDS = 0.008  # the deviation of the window in which a change attracts a boundary
_PULL_FRAMES = np.arange(-3, 4)
_SHARP_SECONDS = 0.005  # a larger error counts as its size, and a smaller as its square
_NUM_ITERATIONS = 6
_USUAL_SECONDS, _LEAST_SECONDS = 0.08, 0.005  # of a phone

PAUSE_NAME = "<eps>"

Habits = Mapping[str, float]  # seconds, by term
Terms = dict[str, float]  # of one boundary: how much of each term it has


def spaced(points: Array, gap: float) -> Array:
    """Nearby points in rising order and at least `gap` apart, with the same first and last."""
    steps = gap * np.arange(len(points))
    rest = np.clip(points - steps, points[0], points[-1] - steps[-1])
    rising = np.maximum.accumulate(rest) + np.minimum.accumulate(rest[::-1])[::-1]
    result: Array = rising / 2 + steps
    return result


def toward_change(edges: Array, cepstra: Array, shift: float) -> Array:
    """(N + 1,) edges of phones, moved by fractions of frames. `cepstra` is (T, d)."""
    steps, pull = np.diff(cepstra, axis=0), np.full(len(cepstra) + 1, 1e-20)
    pull[1:-1] += np.einsum("td,td->t", steps, steps).astype(np.float64) ** 2
    window = np.exp(-0.5 * (_PULL_FRAMES * (shift / _PULL_SECONDS)) ** 2)
    weights = window * pull.take(edges[1:-1, None] + _PULL_FRAMES, mode="clip")
    moved = edges.astype(np.float64)
    moved[1:-1] += weights @ _PULL_FRAMES / weights.sum(axis=1)
    return moved


class Boundaries(NamedTuple):
    """Those of one utterance."""

    names: list[str]  # of N phones, without word positions; a pause is PAUSE_NAME
    edges: Array  # (N + 1,) their first frames, and the number of frames
    pulled: Array  # (N + 1,) from `toward_change`
    shift: float  # seconds in a frame

    def terms(self) -> Iterator[Terms]:
        """Of the N - 1 inner boundaries. A phone that seems very long or short seldom is so."""
        lengths = [
            0.0 if name == PAUSE_NAME else math.log(count * self.shift / _USUAL_SECONDS)
            for name, count in zip(self.names, np.diff(self.edges).tolist(), strict=True)
        ]
        pulls = ((self.pulled - self.edges) * (self.shift / _PULL_SECONDS)).tolist()
        for at, (left, right) in enumerate(pairwise(self.names), 1):
            own = "always", f"after {left}", f"before {right}", f"between {left} {right}"
            sizes = {"length before": lengths[at - 1], "length after": lengths[at]}
            yield {**dict.fromkeys(own, 1.0), **sizes, "pull": pulls[at]}

    def placed(self, habits: Habits) -> Array:
        """(N + 1,) the edges after both moves, in frames and their fractions."""
        edges = self.pulled.copy()
        if habits:
            edges[1:-1] += np.array([offset(habits, own) for own in self.terms()]) / self.shift
        return spaced(edges, min(_LEAST_SECONDS / self.shift, 1))


def offset(habits: Habits, terms: Terms) -> float:
    """Seconds by which the labeller would move a boundary."""
    return sum(habits.get(name, 0.0) * value for name, value in terms.items())


def learn_habits(examples: Sequence[tuple[Terms, float]], start: Habits) -> Habits:
    """From boundaries with the seconds by which the labeller moved each.

    It minimises the absolute errors, so a few gross ones change little, by reweighted least
    squares. A ridge holds each term near its value in `start`, as strongly as one example does.
    """
    if not examples:
        return start
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    column_of: dict[str, int] = {}
    rows, columns, values = zip(
        *(
            (row, column_of.setdefault(name, len(column_of)), value)
            for row, (terms, _) in enumerate(examples)
            for name, value in terms.items()
        ),
        strict=True,
    )
    design = sparse.csr_matrix((values, (rows, columns)))
    targets = np.array([moved - offset(start, terms) for terms, moved in examples])
    change, ridge = np.zeros(len(column_of)), sparse.identity(len(column_of))
    for _ in range(_NUM_ITERATIONS):
        errors = np.abs(targets - design @ change)
        weighted = design.T @ sparse.diags(_SHARP_SECONDS / np.maximum(errors, _SHARP_SECONDS))
        change = spsolve((weighted @ design + ridge).tocsc(), weighted @ targets)
    learned = zip(column_of, change.tolist(), strict=True)
    return {**start, **{name: round(start.get(name, 0.0) + own, 5) for name, own in learned}}
