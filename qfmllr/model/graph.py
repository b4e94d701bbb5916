"""A weighted finite-state transducer as flat arrays."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from qfmllr.arrays import Array, offsets_of


class Graph(NamedTuple):
    """State s owns arcs[offsets[s] : offsets[s + 1]]. Costs add along a path; label 0 is epsilon.

    In a graph to be searched, the inputs are transition-ids and the outputs are words.
    """

    start: int  # -1 if there are no states
    offsets: Array  # (S + 1,) int32
    arcs: Array  # (A, 4) int32, as in OpenFst: input, output, the bits of a float32 cost, target
    finals: Array  # (S,) float32 costs of ending; infinite where a path may not end

    @classmethod
    def from_arcs(
        cls, arcs: Iterable[tuple[int, int, int, int, float]], finals: Mapping[int, float]
    ) -> "Graph":
        """From (source, target, input, output, cost) in any order. State 0 is the start."""
        table = np.array(sorted(arcs, key=lambda arc: arc[0]), np.float64).reshape(-1, 5)
        sources, targets, inputs, outputs = table[:, :4].astype(np.int32).T
        num_states = 1 + max(int(table[:, :2].max(initial=0)), *finals, 0)
        final_costs = np.full(num_states, np.inf, np.float32)
        final_costs[list(finals)] = list(finals.values())
        costs = table[:, 4].astype(np.float32).view(np.int32)
        offsets = offsets_of(np.bincount(sources, minlength=num_states))
        return cls(0, offsets, np.column_stack([inputs, outputs, costs, targets]), final_costs)

    @classmethod
    def from_sources(cls, start: int, sources: Array, arcs: Array, finals: Array) -> "Graph":
        """From (A, 4) arcs in any order, and the (A,) states that they leave."""
        order = np.argsort(sources, kind="stable")
        offsets = np.searchsorted(sources[order], np.arange(len(finals) + 1)).astype(np.int32)
        return cls(start, offsets, arcs[order], finals)

    @property
    def num_states(self) -> int:
        return len(self.finals)

    @property
    def inputs(self) -> Array:
        return self.arcs[:, 0]

    @property
    def outputs(self) -> Array:
        return self.arcs[:, 1]

    @property
    def costs(self) -> Array:
        return self.arcs[:, 2].view(np.float32)

    @property
    def targets(self) -> Array:
        return self.arcs[:, 3]

    def sources(self) -> Array:
        """(A,) the state that each arc leaves."""
        return np.repeat(np.arange(self.num_states, dtype=np.int32), np.diff(self.offsets))
