"""The two kinds of transcript graph that take OpenFst to make, through kaldifst."""

from collections.abc import Sequence

import kaldifst
import numpy as np

from qfmllr.arrays import Array
from qfmllr.asr.graph import Fst, hmm_fst
from qfmllr.model.graph import Graph
from qfmllr.model.lexicon import SILENCE, Lexicon
from qfmllr.model.transitions import TransitionModel


def as_graph(fst: Fst) -> Graph:
    """One of kaldifst's, which has states, as flat arrays."""
    states = range(fst.num_states)
    arcs = [
        (state, arc.nextstate, arc.ilabel, arc.olabel, arc.weight.value)
        for state in states
        for arc in kaldifst.ArcIterator(fst, state)
    ]
    finals = {state: fst.final(state).value for state in states}
    return Graph.from_arcs(arcs, finals)._replace(start=fst.start)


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
        self._hmms, self._silence = hmm_fst(model), lexicon.phones[SILENCE]
        self._first = {
            entry.word: [lexicon.phones[phone] for phone in entry.phones]
            for entry in reversed(lexicon.entries)
        }

    def fst(self, words: Sequence[str]) -> Fst:
        phones = [self._silence, *(p for word in words for p in self._first[word]), self._silence]
        return kaldifst.compose(self._hmms, kaldifst.make_linear_acceptor(phones))
