"""Guesses how an unknown word may sound, by analogy with the lexicon's own words.

Each phone of a sample of the lexicon is given to one letter of its word, so a letter stands for
none, one or several phones. A letter of a new word may stand for what the same letter does there,
above all where the letters around it are the same too. The guess keeps several choices for each
letter, and the speech decides among them.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from math import log

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from qfmllr.arrays import Array, offsets_of, runs
from qfmllr.asr import text
from qfmllr.asr.phone_graphs import PhoneGraphs
from qfmllr.asr.tuning import SPELLING
from qfmllr.errors import QfmllrError
from qfmllr.model.graph import Graph

Entry = tuple[str, Sequence[int]]  # a word, and its phones
_THRICE = re.compile(r"(.)\1\1")


def _is_spelled(word: str) -> bool:
    """Not a tag, nor a word such as WWW or VIII, which is not read as it is written."""
    return 0 < len(word) <= SPELLING.most_letters and not (
        text.is_tag(word) or _THRICE.search(word)
    )


def sample_of(lexicon: PhoneGraphs) -> Iterator[Entry]:
    """Evenly spread words, each with its first pronunciation."""
    lines = lexicon.lines
    for word in dict.fromkeys(map(lines.word, lines.sample(SPELLING.sample))):
        try:
            if not (_is_spelled(word) and lexicon.has(word)):
                continue
            offsets, arcs, _ = lexicon.graph([word])
        except QfmllrError:  # words.txt also lists symbols that have no pronunciation
            continue
        rows, phones = arcs.tolist(), list[int]()
        arc = next((row for row in rows if row[1] == 1), None)
        while arc and arc[0] not in (0, lexicon.silence) and len(phones) < len(rows):
            phones.append(arc[0])
            arc = next(iter(rows[offsets[arc[3]] : offsets[arc[3] + 1]]), None)
        if 0 < len(phones) <= SPELLING.most_letters:
            yield text.fold(word), phones


def _windows(words: Sequence[str]) -> Array:
    """(letters, 2 * context + 1): each letter's code, between those of the letters around it."""
    gap = "\0" * SPELLING.context
    codes = np.fromiter(map(ord, gap + gap.join(words) + gap), np.int32)
    windows: Array = sliding_window_view(codes, 2 * len(gap) + 1)
    return windows[windows[:, len(gap)] > 0]


def _letter_of_each_phone(letters: Array, phones: Array, entries: Sequence[Entry]) -> Array:
    """Indices of `letters`, by EM for P(phone | letter) with a prior that favours the diagonal."""
    num_letters, num_phones = np.array([(len(word), len(own)) for word, own in entries]).T
    # The pairs of a phone and a letter of the same word, by phone.
    sizes, firsts = num_letters.repeat(num_phones), offsets_of(num_letters)[:-1].repeat(num_phones)
    phone_at, letter_at = np.arange(len(phones)).repeat(sizes), runs(firsts, sizes)
    places = runs(np.zeros_like(num_phones), num_phones) + 0.5
    diagonal = firsts + places * sizes / num_phones.repeat(num_phones) - 0.5
    prior = np.exp(-np.abs(letter_at - diagonal[phone_at]))
    letter = letters[letter_at].astype(np.int64)
    _, kind = np.unique(letter << 32 | phones[phone_at], return_inverse=True)
    shares = prior
    for _ in range(SPELLING.iterations):
        shares = shares / np.bincount(phone_at, shares)[phone_at]
        shares = prior * np.bincount(kind, shares)[kind] / np.bincount(letter, shares)[letter]
    best: Array = letter_at[np.lexsort((-shares, phone_at))[offsets_of(sizes)[:-1]]]
    return best


class Spelling:
    """What the letters of some entries stand for. There must be at least one entry."""

    def __init__(self, entries: Sequence[Entry]):
        self._windows = _windows([word for word, _ in entries])
        self._letters = self._windows[:, SPELLING.context].copy()
        phones = np.array([phone for _, own in entries for phone in own])
        sounds: list[tuple[int, ...]] = [()] * len(self._letters)
        letter_of = _letter_of_each_phone(self._letters, phones, entries)
        for at, phone in zip(letter_of.tolist(), phones.tolist(), strict=True):
            sounds[at] += (phone,)
        self._sounds = list(dict.fromkeys(sounds))
        numbers = {sound: number for number, sound in enumerate(self._sounds)}
        self._sound_of = np.array([numbers[sound] for sound in sounds])

    def _choices(self, window: Array) -> dict[tuple[int, ...], float]:
        """The likeliest phones of a window's central letter, each with its cost."""
        context = SPELLING.context
        own = np.flatnonzero(self._letters == window[context])
        same = self._windows[own] == window
        sides = same[:, context + 1 :], same[:, context - 1 :: -1]
        matched = sum(side.cumprod(axis=1).sum(axis=1) for side in sides)
        votes = np.bincount(self._sound_of[own], SPELLING.vote_per_letter**matched)
        best = np.argsort(-votes, kind="stable")[: SPELLING.choices]
        best = best[votes[best] > 0]
        return {self._sounds[n]: SPELLING.cost_scale * log(votes.max() / votes[n]) for n in best}

    def phone_graph(self, typed: str) -> Graph | None:
        """It has no empty path. None for a word with a letter that no entry has, as a digit."""
        word = text.fold(typed)
        choices = [self._choices(each) for each in _windows([word])] if _is_spelled(word) else []
        sounding = [own for own in choices if any(own)]
        if not (sounding and all(choices)):
            return None
        surest = max(sounding, key=lambda own: own.get((), np.inf))
        surest.pop((), None)  # this letter may not be silent
        arcs, num_states = [], len(choices) + 1  # state i lies before letter i
        for at, own in enumerate(choices):
            for phones, cost in own.items():
                inner = range(num_states, num_states + len(phones[1:]))
                states, num_states = [at, *inner, at + 1], inner.stop
                for step, phone in enumerate(phones or (0,)):
                    arcs.append((states[step], states[step + 1], phone, 0, 0.0 if step else cost))
        return Graph.from_arcs(arcs, {len(choices): 0.0})


def with_guesses(phones: Graph, guesses: Mapping[int, Graph], shift: int) -> Graph:
    """A transcript's phone graph, in which a guess may replace each arc that has its label.

    The guess then puts out that label plus `shift`.
    """
    sources = phones.sources()
    arcs, start = [np.column_stack([sources, phones.arcs])], phones.num_states
    replaced = arcs[0][np.isin(phones.outputs, list(guesses))].tolist()
    starts: dict[tuple[int, int], int] = {}  # of the copy for each label and target
    for source, _, label, cost, target in replaced:
        if (label, target) not in starts:
            guess, starts[label, target] = guesses[label], start
            moved = guess.arcs + np.array([0, 0, 0, start], np.int32)
            arcs.append(np.column_stack([start + guess.sources(), moved]))
            arcs.append(np.array([[start + np.argmin(guess.finals), 0, 0, 0, target]], np.int32))
            start += guess.num_states
        arcs.append(np.array([[source, 0, label + shift, cost, starts[label, target]]], np.int32))
    rows = np.concatenate(arcs)
    finals = np.append(phones.finals, np.full(start - phones.num_states, np.inf, np.float32))
    return Graph.from_sources(phones.start, rows[:, 0], rows[:, 1:], finals)
