"""From a path back to times: the frames of each phone, and of each word."""

import os
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.io.kaldi import lang
from qfmllr.io.language.word_lines import WordLines, read_utf8
from qfmllr.kernels.definitions import PAUSE
from qfmllr.kernels.paths import look_up, phone_edges
from qfmllr.model.lexicon import SILENCE
from qfmllr.model.transitions import TransitionModel

WORD_BOUNDARIES, ALIGN_LEXICON = "phones/word_boundary.int", "phones/align_lexicon.int"
Pronunciations = Callable[[int], list[list[int]]]  # of a word's number; word 0 is optional silence


class Intervals(NamedTuple):
    """Item i is labels[i], and has the frames from starts[i] up to but not including ends[i]."""

    labels: Array
    starts: Array
    ends: Array


class WordSpan(NamedTuple):
    word: str  # as in the lexicon; as typed if it is not there
    start: int  # the first frame
    end: int  # the frame after the last
    typed: str


class PhoneSplitter:
    """Splits alignments into phones, as Kaldi's ali-to-phones does."""

    def __init__(self, model: TransitionModel):
        last_state = np.zeros(max(model.topology) + 1, int)
        last_state[list(model.topology)] = [len(states) - 1 for states in model.topology.values()]
        ends_phone = model.destination_of == last_state[model.phone_of]
        columns = ~model.is_self_loop, ends_phone, model.tuple_of
        self._table, self._phone_of = np.column_stack(columns).astype(np.int32), model.phone_of

    def __call__(self, alignment: Array) -> Intervals:
        """The labels are phones. The last may be unfinished, if the path is."""
        ids = np.ascontiguousarray(alignment, np.int32)
        if not len(ids):
            return Intervals(ids, ids, ids)
        edges = np.empty(len(ids) + 1, np.int32)
        edges = edges[: phone_edges(ids, self._table, edges)].copy()
        starts = edges[:-1]
        return Intervals(look_up(self._phone_of, look_up(ids, starts)), starts, edges[1:])


def transcript_intervals(labels: Array, frames: Array, num_frames: int) -> Intervals:
    """The words on a path through a transcript's graph, from its output labels and their frames.

    The result's labels are indices into the transcript's words.
    """
    labels, edges = np.asarray(labels, np.int32), np.empty(len(frames) + 1, np.intp)
    edges[:-1], edges[-1] = frames, num_frames
    (spoken,) = (labels != PAUSE).nonzero()
    return Intervals(labels[spoken] - 1, edges[spoken], edges[spoken + 1])


def _kaldi_pronunciations(path: str) -> Pronunciations:
    """A line of align_lexicon.int is a word, the same again, and its phones."""
    lines = WordLines(read_utf8(path))

    def pronunciations(word: int) -> list[list[int]]:
        try:
            own = lines.find(str(word)).get(str(word), ())
            return [[int(phone) for phone in lines.fields(line)[2:]] for line in own]
        except ValueError:
            raise QfmllrError(f"'{path}' has more than numbers for word {word}") from None

    return cache(pronunciations)


def _own_pronunciations(path: str) -> Pronunciations:
    file, phones = lang.open_own_lexicon(path), lang.read_symbols(f"{path}/phones.txt")
    words = {number: word for word, number in lang.read_symbols(f"{path}/words.txt").items()}

    def pronunciations(word: int) -> list[list[int]]:
        if word == 0:
            return [[phones.get(SILENCE, 0)]]
        entries = file.pronunciations(words.get(word, ""))
        return [[phones.get(phone, 0) for phone in entry.phones] for entry in entries]

    return cache(pronunciations)


def _parse(
    phones: list[int], words: Sequence[int], pronunciations: Pronunciations, complete: bool
) -> list[tuple[int, int]] | None:
    """Each word's first phone and the one after its last, by a search over (words, phones) used.

    An incomplete path may stop anywhere; then the parse that covers most of it is taken.
    """
    came_from: dict[tuple[int, int], tuple[int, int]] = {}
    places = [(0, 0)]
    for place in places:
        done, at = place
        choices = [(done, silence) for silence in pronunciations(0)]
        if done < len(words):
            choices += [(done + 1, spoken) for spoken in pronunciations(words[done])]
        for count, spoken in choices:
            heard = phones[at : at + len(spoken)]
            fits = heard == spoken or (not complete and heard == spoken[: len(heard)])
            if heard and fits and (after := (count, at + len(heard))) not in came_from:
                came_from[after] = place
                places.append(after)
    place = max(places, key=lambda place: (place[1], place[0]))
    if complete and place != (len(words), len(phones)):
        return None
    spans = []
    while place in came_from:
        before = came_from[place]
        if before[0] < place[0]:
            spans.append((before[1], place[1]))
        place = before
    return spans[::-1]


class WordFinder:
    """Finds the words' frames on a path through an HCLG.fst, which puts words out early or late.

    It uses the first of `directories` that says where words end: by phones/word_boundary.int, by
    phones/align_lexicon.int, or by being make-lang's. If none does, opening it is an error.
    With `pronunciations`, nothing is read, and the one path only names their source.
    """

    def __init__(self, *directories: str, pronunciations: Pronunciations | None = None):
        self._source, self._pronunciations = directories[0], pronunciations
        if pronunciations:
            return
        for path in directories:
            if os.path.exists(boundaries := f"{path}/{WORD_BOUNDARIES}"):
                self._places = places = lang.read_word_boundaries(boundaries)
                self._first = {p for p in places if places[p] in ("begin", "singleton")}
                self._last = {p for p in places if places[p] in ("end", "singleton")}
                self._source = boundaries
            elif os.path.exists(lexicon := f"{path}/{ALIGN_LEXICON}"):
                self._source, self._pronunciations = lexicon, _kaldi_pronunciations(lexicon)
            elif all(os.path.exists(f"{path}/{name}.txt") for name in ("lexicon", "phones")):
                self._source, self._pronunciations = path, _own_pronunciations(path)
            else:
                continue
            return
        raise QfmllrError(
            f"the times of decoded words cannot be found: '{directories[0]}' has no "
            "phones/word_boundary.int, phones/align_lexicon.int or lexicon.txt"
        )

    def table(self, words: Iterable[int]) -> tuple[str, list[str]]:
        """The name and the lines of the file from which a directory gives this finder again."""
        if (spoken := self._pronunciations) is None:
            return WORD_BOUNDARIES, [f"{phone} {place}" for phone, place in self._places.items()]
        rows = ([word, word, *phones] for word in words for phones in spoken(word))
        return ALIGN_LEXICON, [" ".join(map(str, row)) for row in rows]

    def _by_positions(
        self, phones: list[int], count: int, complete: bool
    ) -> list[tuple[int, int]] | None:
        firsts = [at for at, phone in enumerate(phones) if phone in self._first]
        afters = [at + 1 for at, phone in enumerate(phones) if phone in self._last]
        if complete and not len(firsts) == len(afters) == count:
            return None
        return list(zip(firsts[:count], [*afters, len(phones)], strict=False))

    def __call__(self, phones: Intervals, words: Sequence[int], complete: bool = True) -> Intervals:
        """The result's labels are `words`, less any that an incomplete path did not reach."""
        labels = phones.labels.tolist()
        if self._pronunciations:
            spans = _parse(labels, words, self._pronunciations, complete)
        else:
            spans = self._by_positions(labels, len(words), complete)
        if spans is None:
            raise QfmllrError(f"the decoded words do not fit their phones, by '{self._source}'")
        firsts, afters = np.array(spans, np.intp).reshape(-1, 2).T
        found = np.asarray(words[: len(spans)], np.int32)
        return Intervals(found, phones.starts[firsts], phones.ends[afters - 1])
