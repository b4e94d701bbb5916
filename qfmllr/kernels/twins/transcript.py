"""Transcript graphs in plain Python: the definition of what transcript.c computes.

A graph is (offsets, arcs, finals) as in model/graph.py, and those made here start at state 0.
In a phone graph the inputs are phones, and an output marks the first phone of a word or a pause.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from qfmllr.arrays import Array, Triple, offsets_of
from qfmllr.kernels.definitions import (
    EPSILON_CYCLE,
    LEAF,
    MAX_EPSILON_STEPS,
    NOWHERE,
    PAUSE,
    PDF_CLASS,
    SPLIT,
    Hmms,
)

_ZERO, _NEVER = np.float32(0), np.float32(np.inf)


class _Arc(NamedTuple):
    input: int
    output: int
    cost: Any  # float32, so that sums round as they do in C
    target: int


class _Numbering(dict[Any, int]):
    """Numbers things from 0 as they are first seen. `in_order` may grow while it is walked."""

    def __init__(self) -> None:
        self.in_order: list[Any] = []

    def __missing__(self, key: Any) -> int:
        self[key] = len(self.in_order)
        self.in_order.append(key)
        return self[key]


def _arcs_in(rows: Array) -> list[_Arc]:
    costs = rows[:, 2].view(np.float32)
    return [_Arc(i, o, cost, t) for (i, o, _, t), cost in zip(rows.tolist(), costs, strict=True)]


def _as_graph(states: list[list[_Arc]], finals: list[Any]) -> Triple:
    flat = [arc for arcs in states for arc in arcs]
    rows = np.array([(i, o, 0, t) for i, o, _, t in flat], np.int32).reshape(-1, 4)
    rows[:, 2] = np.array([arc.cost for arc in flat], np.float32).view(np.int32)
    offsets = offsets_of(np.array([len(arcs) for arcs in states]))
    return offsets, rows, np.array(finals, np.float32)


def compose(lexicon: Triple, start: int, words: Array, silence: int) -> Triple:
    """The phone graph of `words` under L.fst, whose long lists of arcs are sorted by output.

    Word i gets the label i + 1. An arc of the phone `silence` is a pause if it puts out no word
    and leads to a place between words, unless it is one of a pair: the last phone of a word has two
    arcs, one for going on and one for pausing.
    """
    offsets, rows, finals = lexicon
    places = _Numbering()  # (words put out, state of the lexicon)
    places[0, start]
    states, final_costs = [], []
    for done, state in places.in_order:
        own = rows[offsets[state] : offsets[state + 1]]
        wordless = _arcs_in(own[own[:, 1] == 0])
        may_pause = sum(arc.input == silence for arc in wordless) == 1
        arcs = []
        for phone, _, cost, target in wordless:
            pauses = may_pause and phone == silence and finals[target] < _NEVER
            arcs.append(_Arc(phone, PAUSE if pauses else 0, cost, places[done, target]))
        if done < len(words):
            for phone, _, cost, target in _arcs_in(own[own[:, 1] == words[done]]):
                arcs.append(_Arc(phone, done + 1, cost, places[done + 1, target]))
        states.append(arcs)
        final_costs.append(finals[state] if done == len(words) else _NEVER)
    return _as_graph(states, final_costs)


def find_pdf(tree: Any, window: Sequence[int], pdf_class: int) -> int:
    """The pdf of a class of the window's central phone; NOWHERE if the tree has none."""
    _, _, nodes, children, questions = tree
    node = 0
    while node != NOWHERE:
        kind, key, first, last = nodes[node].tolist()
        if kind == LEAF:
            return int(first)
        value = pdf_class if key == PDF_CLASS else window[key]
        if kind == SPLIT:
            yes = value < questions.shape[1] and questions[last, value]
            node = children[first if yes else first + 1]
        else:
            node = children[first + value] if value < last else NOWHERE
    return NOWHERE


def _find_hmm(tree: Any, hmms: Hmms, window: tuple[int, ...]) -> tuple[Any, ...] | None:
    """The topology of the central phone, then each move's transition-id and self-loop's (or 0)."""
    phone = window[tree[1]]
    if phone >= len(hmms.topology_of) or (topology := int(hmms.topology_of[phone])) < 0:
        return None
    ids = []
    for state, forward_class, loop_class, index, loop_index in hmms.moves[topology].tolist():
        if state < 0:
            break
        forward, loop = find_pdf(tree, window, forward_class), find_pdf(tree, window, loop_class)
        if not 0 <= forward < len(hmms.pdf_offsets) - 1:
            return None
        rows = hmms.tuples[hmms.pdf_offsets[forward] : hmms.pdf_offsets[forward + 1]].tolist()
        first = next((row[3] for row in rows if row[:3] == [phone, state, loop]), None)
        if first is None:
            return None
        ids.append((first + index, first + loop_index if loop_index >= 0 else 0))
    return (topology, *ids)


def _without_epsilons(phones: Triple) -> list[list[_Arc]] | None:
    """Each state's steps: arcs of one phone. Ending is a step of phone 0 to a new last state."""
    offsets, rows, finals = phones
    arcs, end = _arcs_in(rows), len(finals)
    steps = []
    for state in range(end):
        reached = {(state, 0): _ZERO}  # by epsilons, and the last label on the way
        pending = [(state, 0)]
        for count, (source, label) in enumerate(pending):
            if count == MAX_EPSILON_STEPS:
                return None
            for arc in arcs[offsets[source] : offsets[source + 1]]:
                place, cost = (arc.target, arc.output or label), reached[source, label] + arc.cost
                if arc.input == 0 and cost < reached.get(place, _NEVER):
                    reached[place] = cost
                    pending.append(place)
        own = []
        for (source, label), cost in reached.items():
            for arc in arcs[offsets[source] : offsets[source + 1]]:
                if arc.input and arc.cost < _NEVER:
                    own.append(_Arc(arc.input, arc.output or label, cost + arc.cost, arc.target))
            if finals[source] < _NEVER:
                own.append(_Arc(0, 0, cost + finals[source], end))
        steps.append(own)
    return [*steps, [_Arc(0, 0, _ZERO, end)]]


def expand(phones: Triple, tree: Any, hmms: Hmms) -> Triple | int:
    """A phone graph as a graph of transition-ids, with no epsilon inputs; or a failure.

    A junction is a place between two phones: the phones behind it that the tree may ask about, the
    steps ahead that are chosen already, and the state after those. Choosing one more step fills a
    window, and so gives a copy of an HMM that leads to the next junction. Ways into one junction
    through the same HMM share a copy; then copies that are entered alike become one.
    """
    width, central = tree[:2]
    if (steps := _without_epsilons(phones)) is None:
        return EPSILON_CYCLE
    junctions, copies, hmm_of = _Numbering(), _Numbering(), {}
    junctions[(0,) * central, (), 0]
    starts = [0] if width - central == 1 else []
    ways_out: list[list[tuple[int, Any]]] = []  # of each junction: (copy, cost)
    ways_in: dict[int, list[tuple[int, Any]]] = {}  # to each copy: (junction, cost)
    end_costs = []
    for junction, (behind, ahead, state) in enumerate(junctions.in_order):
        ways_out.append([])
        end_costs.append(_NEVER)
        for index, step in enumerate(steps[state]):
            chosen = (*ahead, (state, index))
            if len(chosen) < width - central:  # only at the start of the graph
                longer = junctions[behind, chosen, step.target]
                if len(chosen) == width - central - 1:
                    starts.append(longer)
                continue
            own, *later = (steps[source][number] for source, number in chosen)
            if own.input == 0:
                end_costs[junction] = min(end_costs[junction], own.cost)
                continue
            window = (*behind, own.input, *(arc.input for arc in later))
            if window not in hmm_of:
                hmm_of[window] = _find_hmm(tree, hmms, window)
            if hmm_of[window] is None:
                return own.input
            after = junctions[window[1 : central + 1], chosen[1:], step.target]
            copy = copies[hmm_of[window], own.output, after]
            ways_out[junction].append((copy, own.cost))
            ways_in.setdefault(copy, []).append((junction, own.cost))

    alike: dict[Any, int] = {}
    exits: dict[int, list[int]] = {}  # the junctions after each copy that is kept
    for copy, (hmm, label, after) in enumerate(copies.in_order):
        kept = alike.setdefault((hmm, label, *ways_in[copy]), copy)
        exits.setdefault(kept, []).append(after)
    first_state, num_states = {}, 1
    for copy in exits:
        first_state[copy] = num_states
        num_states += len(copies.in_order[copy][0]) - 1

    def moves_after(copy: int, row: int, label: int, cost: Any) -> list[_Arc]:
        topology, *ids = copies.in_order[copy][0]
        return [
            _Arc(forward, label, cost + hmms.costs[forward], first_state[copy] + move)
            for move, (forward, _) in enumerate(ids)
            if hmms.follows[topology, row, move + 1]
        ]

    def leave(through: Iterable[int]) -> tuple[list[_Arc], Any]:
        arcs, final = [], _NEVER
        for junction in through:
            final = min(final, end_costs[junction])
            for copy, cost in ways_out[junction]:
                if copy in exits:
                    arcs += moves_after(copy, 0, copies.in_order[copy][1], cost)
        return arcs, final

    # As in Kaldi's graphs, the self-loop of an HMM state comes after the move that leaves it.
    # So there is a state for each move, which means "this move was the last".
    arcs, final = leave(starts)
    states, finals = [arcs], [final]
    for copy, onward in exits.items():
        topology, *ids = copies.in_order[copy][0]
        for move, (_, loop) in enumerate(ids):
            loops = [_Arc(loop, 0, hmms.costs[loop], len(states))] if loop else []
            arcs, final = leave(onward if hmms.follows[topology, move + 1, 0] else ())
            states.append(loops + moves_after(copy, move + 1, 0, _ZERO) + arcs)
            finals.append(final)
    return _as_graph(states, finals)
