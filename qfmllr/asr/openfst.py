"""Graphs to and from kaldifst, and the two kinds of transcript graph that take it to make."""

import tempfile
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import kaldifst
import numpy as np

from qfmllr.arrays import Array
from qfmllr.asr.hmm_tables import SELF_LOOP_SCALE
from qfmllr.errors import QfmllrError
from qfmllr.io.files import write_object
from qfmllr.io.kaldi.fst import FST, read_fst
from qfmllr.model.graph import Graph
from qfmllr.model.lexicon import SILENCE, Lexicon
from qfmllr.model.transitions import TransitionModel

Fst = Any  # kaldifst has no type information


def as_fst(graph: Graph) -> Fst:
    """kaldifst takes and gives whole graphs only as files."""
    with tempfile.NamedTemporaryFile() as file:
        write_object(file.name, FST, graph)
        return kaldifst.StdVectorFst.read(file.name)


def as_graph(fst: Fst) -> Graph:
    with tempfile.NamedTemporaryFile() as file:
        if not fst.write(file.name):
            raise QfmllrError(f"cannot write the temporary file '{file.name}'; is its disk full?")
        return read_fst(file.name)


def _hmm_fst(model: TransitionModel) -> Fst:
    """H, from transition-ids to phones, without context.

    As in Kaldi's graphs, an HMM state's self-loops come after the transition that leaves it. So
    graph state t means "transition t was the last to leave a state", and state 0 is between phones.
    """
    ids = range(1, model.num_ids + 1)
    phone, source, target = model.phone_of, model.state_of, model.destination_of
    cost = (-SELF_LOOP_SCALE * model.log_probs).tolist()
    loops = {(phone[t], source[t]): t for t in ids if model.is_self_loop[t]}
    forward = [t for t in ids if not model.is_self_loop[t]]
    arcs = []
    entering = defaultdict(list)
    for t in forward:
        entering[phone[t], target[t]].append(t)
    for t in forward:
        if source[t] == 0:
            arcs.append((0, t, t, phone[t], cost[t]))
        arcs += [(earlier, t, t, 0, cost[t]) for earlier in entering[phone[t], source[t]]]
        if loop := loops.get((phone[t], source[t])):
            arcs.append((t, t, loop, 0, cost[loop]))
        if target[t] == len(model.topology[phone[t]]) - 1:
            arcs.append((t, 0, 0, 0, 0.0))
    fst = as_fst(Graph.from_arcs(sorted(arcs), {0: 0.0}))
    kaldifst.arcsort(fst, sort_type="olabel")
    return fst


def constrain(fst: Fst, words: Sequence[int]) -> Fst:
    """The paths of a graph, which need not be sorted, that put out exactly `words`."""
    return kaldifst.compose(fst, kaldifst.make_linear_acceptor(words), match_side="right")


def equal_alignment(fst: Fst, num_frames: int) -> Array | None:
    """Transition-ids that share the frames evenly among a path's states; None if too few."""
    found, path = kaldifst.equal_align(fst, num_frames, rand_seed=0)
    return np.array(kaldifst.get_linear_symbol_sequence(path)[1], np.int32) if found else None


class FlatStart:
    """The graphs of a flat start: first pronunciations, between two silences."""

    def __init__(self, model: TransitionModel, lexicon: Lexicon):
        self._hmms, self._silence = _hmm_fst(model), lexicon.phones[SILENCE]
        self._first = {
            entry.word: [lexicon.phones[phone] for phone in entry.phones]
            for entry in reversed(lexicon.entries)
        }

    def fst(self, words: Sequence[str]) -> Fst:
        phones = [self._silence, *(p for word in words for p in self._first[word]), self._silence]
        return kaldifst.compose(self._hmms, kaldifst.make_linear_acceptor(phones))
