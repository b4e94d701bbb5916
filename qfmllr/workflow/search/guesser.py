"""The graph of a transcript in which unknown words may sound as their spelling suggests."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from threading import Lock
from weakref import WeakKeyDictionary

import numpy as np

from qfmllr.asr.doubt import stretches
from qfmllr.asr.spelling import Spelling, sample_of, with_guesses
from qfmllr.asr.transcripts import TranscriptGraphs
from qfmllr.asr.tuning import UNKNOWN
from qfmllr.asr.words import Word
from qfmllr.kernels.transcript import expand
from qfmllr.model.graph import Graph

_Guesser = Callable[[str], Graph | None]
_WORDS_KEPT = 2000
_guessers: "WeakKeyDictionary[TranscriptGraphs, _Guesser]" = WeakKeyDictionary()
_learning = Lock()


def _guesser_of(graphs: TranscriptGraphs) -> _Guesser:
    """It learns from the lexicon when the first unknown word is met."""
    with _learning:
        if graphs not in _guessers:
            entries = list(sample_of(graphs.source))
            guess = Spelling(entries).phone_graph if entries else lambda _: None
            _guessers[graphs] = lru_cache(_WORDS_KEPT)(guess)
        return _guessers[graphs]


def guessing_graph(graphs: TranscriptGraphs, words: Sequence[Word]) -> Graph | None:
    """Word i puts out the label len(words) + i + 1 where it follows its spelling.

    None if nothing is guessed. A long run of unknown words is often another language, and is not.
    """
    if any(word.if_spoken for word in words):  # only the transcript's own graph has those choices
        return None
    guesses = {
        at + 1: guess
        for first, stop in stretches(np.array([word.is_unknown for word in words], bool))
        if stop - first < UNKNOWN.long_run
        for at in range(first, stop)
        if (guess := _guesser_of(graphs)(words[at].typed))
    }
    if not guesses:
        return None
    phones = Graph(0, *graphs.source.graph([word.entry for word in words]))
    made = expand(with_guesses(phones, guesses, len(words))[1:], graphs.tree, graphs.hmms)
    return None if isinstance(made, int) else Graph(0, *made)
