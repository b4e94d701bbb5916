"""The phone graph of a transcript: its pronunciations, with optional silence around each word.

It comes from the L.fst of Kaldi's data/lang, or from a lexicon. Either way the first phone of word
i puts out the label i + 1, and an optional silence puts out PAUSE.
"""

import os
import struct
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache
from itertools import accumulate
from typing import NamedTuple, Protocol

import numpy as np

from qfmllr.arrays import Triple
from qfmllr.errors import QfmllrError
from qfmllr.io.files import read_text
from qfmllr.io.kaldi.fst import read_fst
from qfmllr.io.kaldi.lang import read_numbers, symbol_number
from qfmllr.io.language.lexicon import SAMPLE, LexiconFile
from qfmllr.io.language.word_lines import WordLines, read_utf8
from qfmllr.kernels import transcript as kernel
from qfmllr.kernels.definitions import PAUSE, SORTED_FROM
from qfmllr.model.graph import Graph
from qfmllr.model.lexicon import UNKNOWN_WORDS, LexiconOptions, Pronunciation, cost_of, phone_key

_ARC = struct.Struct("=iifi")
_COUNTED_WHOLE = 20_000  # lines; in a longer lexicon only the words that were needed are checked


class PhoneGraphs(Protocol):
    lines: WordLines  # their first words are the vocabulary
    stand_in: str | None  # what unknown words become
    silence: int  # the phone of optional silence; not above 0 if there is none

    def has(self, word: str) -> bool: ...

    def graph(self, words: Sequence[str | None]) -> Triple:
        """Each word is one that it has, or None for the stand-in.

        A lexicon with no stand-in gives silence for None, and an L.fst with none gives an error.
        """

    def warnings(self) -> Iterator[str]: ...


def _sort_by_output(graph: Graph) -> None:
    """In place, where the kernel searches by halves. Kaldi's L.fst is sorted already."""
    for state in np.flatnonzero(np.diff(graph.offsets) >= SORTED_FROM):
        arcs = graph.arcs[graph.offsets[state] : graph.offsets[state + 1]]
        if (arcs[1:, 1] < arcs[:-1, 1]).any():
            arcs[:] = arcs[np.argsort(arcs[:, 1], kind="stable")]


def listed_silence(*folders: str) -> int:
    """The optional silence of the first language or graph directory that lists one; else 0."""
    lists = (f"{folder}/phones/optional_silence.int" for folder in folders)
    return next((n for path in lists if os.path.exists(path) for n in read_numbers(path)), 0)


def _opening_silence(lexicon: Graph) -> int:
    """The phone that L.fst allows before any word, which is its optional silence; else -1."""
    states = [lexicon.start]
    for state in states:
        arcs = lexicon.arcs[lexicon.offsets[state] : lexicon.offsets[state + 1]]
        for phone, _, _, target in arcs[arcs[:, 1] == 0].tolist():
            if phone:
                return int(phone)
            if target not in states:
                states.append(target)
    return -1


class LangGraphs:
    """Composes with L.fst, the only place where data/lang keeps its probabilities."""

    def __init__(self, path: str):
        self._path = path
        self.lines = WordLines(read_utf8(f"{path}/words.txt"))
        self._numbers: dict[str | None, int] = {}
        lexicon = read_fst(f"{path}/L.fst")
        if lexicon.start < 0:
            raise QfmllrError(f"'{path}/L.fst' is empty")
        _sort_by_output(lexicon)
        self._check_words(lexicon)
        self._start, self._lexicon = lexicon.start, (lexicon.offsets, lexicon.arcs, lexicon.finals)

        self.silence = -1  # where the start is final, L.fst was made with no optional silence
        if lexicon.finals[lexicon.start] == np.inf:
            self.silence = listed_silence(path) or _opening_silence(lexicon)

        named = read_text(f"{path}/oov.txt").split() if os.path.exists(f"{path}/oov.txt") else []
        self.stand_in = next(filter(self.has, [*named, *UNKNOWN_WORDS]), None)
        if self.stand_in:
            self._numbers[None] = self._numbers[self.stand_in]

    def _check_words(self, lexicon: Graph) -> None:
        """Words are numbered from 0 without gaps, so none can be past the end of their table."""
        if (highest := int(lexicon.outputs.max(initial=0))) >= len(self.lines):
            raise QfmllrError(f"'{self._path}/L.fst' has word {highest}, which words.txt lacks")

    def has(self, word: str) -> bool:
        if word not in self._numbers:
            if not (lines := self.lines.find(word).get(word)):
                return False
            fields = self.lines.fields(lines[0])
            self._numbers[word] = symbol_number(fields, f"{self._path}/words.txt", lines[0] + 1)
        return self._numbers[word] > 0

    def graph(self, words: Sequence[str | None]) -> Triple:
        if None in words and not self.stand_in:
            raise QfmllrError(f"'{self._path}' has no oov.txt or <unk> to align a tag with")
        numbers = np.array([self._numbers[word] for word in words], np.int32)
        graph = kernel.compose(self._lexicon, self._start, numbers, self.silence)
        if graph[2].min() == np.inf:
            labels = graph[1][:, 1]
            reached = int(labels[labels != PAUSE].max(initial=0))
            what = f"'{words[reached] or self.stand_in}'" if reached < len(words) else "these words"
            raise QfmllrError(f"'{self._path}/L.fst' has no pronunciation for {what}")
        return graph

    def warnings(self) -> Iterator[str]:
        return iter(())


def with_alternatives(
    graph: Triple, positions: Iterable[int], phones: Sequence[int], silence: int
) -> Triple:
    """A phone graph in which any one of `phones` may replace each of the words at `positions`.

    The replacement puts out the word's label, and a pause may follow it unless `silence` is 0.
    """
    old = Graph(0, *graph)
    sources, arcs, finals = old.sources(), old.arcs, old.finals.tolist()
    added: list[tuple[int, int, int, float, int]] = []  # source, phone, label, cost, target
    for position in positions:
        label, replaced = position + 1, len(finals)
        finals.append(np.inf)
        for state in np.unique(sources[old.outputs == label]).tolist():
            added += [(state, phone, label, 0.0, replaced) for phone in phones]
        after = np.unique(sources[old.outputs == label + 1])
        for state in (after if len(after) else np.flatnonzero(old.finals < np.inf)).tolist():
            added.append((replaced, 0, 0, 0.0, state))
            if silence:
                added.append((replaced, silence, PAUSE, 0.0, state))
    packed = b"".join(_ARC.pack(*arc[1:]) for arc in added)
    arcs = np.concatenate([arcs, np.frombuffer(packed, np.int32).reshape(-1, 4)])
    sources = np.concatenate([sources, [arc[0] for arc in added]])
    return Graph.from_sources(0, sources, arcs, np.array(finals, np.float32))[1:]


class _Piece(NamedTuple):
    """A word's part of a phone graph. It is entered at state 0 after speech, and 1 after silence.

    The same two states of the next piece come right after its own, so pieces are laid end to end.
    """

    sizes: list[int]  # the number of arcs of each state
    arcs: bytes  # targets count from the piece's first state, and the word's label is 1

    @classmethod
    def of(cls, states: list[list[tuple[int, int, float, int]]]) -> "_Piece":
        packed = [_ARC.pack(*arc) for arcs in states for arc in arcs]
        return cls([len(arcs) for arcs in states], b"".join(packed))


class LexiconGraphs:
    """Builds what L.fst would give, from only those lines of a lexicon that are needed."""

    def __init__(
        self, file: LexiconFile, phones: Mapping[str, int], options: LexiconOptions, positions: bool
    ):
        """With `positions`, a phone takes the suffix of its place in the word: _B, _I, _E or _S."""
        self.lines, self._file, self.options = file.lines, file, options
        self._exact, self._by_key = phones, {phone_key(name): n for name, n in phones.items()}
        self._positions, self._phone = positions, cache(self._find_phone)
        self._pieces: dict[str | None, _Piece | None] = {}
        self._skipped: set[int] = set()  # lines
        self._check_sample()

        if not (silence := self._phone(options.silence_phone)):
            raise QfmllrError(f"the model has no phone '{options.silence_phone}' for silence")
        self.silence, pause = silence, options.initial_silence_probability
        self._opening = _Piece.of(
            [[(0, 0, cost_of(1 - pause), 1), (silence, PAUSE, cost_of(pause), 2)]]
        )
        corrections = options.final_non_silence_correction, options.final_silence_correction
        self._finals = [cost_of(correction) for correction in corrections]

        self.stand_in = next(filter(self.has, UNKNOWN_WORDS), None)
        if self.stand_in:
            self._pieces[None] = self._pieces[self.stand_in]
        elif numbers := self._numbers((options.unknown_phone,)):
            self.stand_in = options.unknown_phone
            self._pieces[None] = self._piece({numbers: Pronunciation("", ())})
        else:
            self._pieces[None] = self._piece({(silence,): Pronunciation("", ())})

    def _find_phone(self, name: str, position: str = "") -> int:
        """The number of a phone at a position in a word; 0 if the model lacks it."""
        for spelling in (name + position, name) if self._positions else (name,):
            if number := self._exact.get(spelling) or self._by_key.get(phone_key(spelling)):
                return number
        return 0

    def _numbers(self, phones: tuple[str, ...]) -> tuple[int, ...] | None:
        positions = ["_S"] if len(phones) == 1 else ["_B", *["_I"] * (len(phones) - 2), "_E"]
        numbers = tuple(map(self._phone, phones, positions))
        return numbers if all(numbers) else None

    def _read(self, lines: Iterable[int]) -> tuple[dict[tuple[int, ...], Pronunciation], list[int]]:
        """The first entry for each string of phones, and the lines that are of no use."""
        usable: dict[tuple[int, ...], Pronunciation] = {}
        useless = []
        for line in lines:
            try:
                entry = self._file.entry(line)
            except QfmllrError:
                useless.append(line)
                continue
            if entry and (numbers := self._numbers(entry.phones)):
                usable.setdefault(numbers, entry)
            elif entry:
                useless.append(line)
        return usable, useless

    def _causes(self, useless: Iterable[int]) -> str:
        lacking, foreign, malformed = Counter[str](), 0, []
        for line in sorted(useless):
            try:
                (entry,) = self._file.entries([line])
            except QfmllrError as error:
                malformed.append(error)
                continue
            foreign += 1
            lacking.update(phone for phone in entry.phones if not self._numbers((phone,)))
        causes = []
        if foreign:
            names = ", ".join(f"'{phone[:20]}'" for phone, _ in lacking.most_common(5))
            causes.append(f"{foreign} have phones that the model lacks, such as {names}")
        if malformed:
            causes.append(f"{len(malformed)} cannot be read, such as {malformed[0]}")
        return "; ".join(causes)

    def _check_sample(self) -> None:
        lines = [line for line in self.lines.sample(SAMPLE) if self._file.has_entry(line)]
        if not lines:
            raise QfmllrError(f"'{self._file.path}' has no words")
        _, useless = self._read(lines)
        if 2 * len(useless) > len(lines):
            own = dict.fromkeys(name.split("_")[0] for name in self._exact)
            raise QfmllrError(
                f"'{self._file.path}' is not a lexicon for this model: of {len(lines)} entries "
                f"checked, {self._causes(useless)}. The model has {' '.join(list(own)[:12])} ..."
            )

    def _piece(self, usable: Mapping[tuple[int, ...], Pronunciation]) -> _Piece:
        end = 2 + sum(map(len, usable))
        states: list[list[tuple[int, int, float, int]]] = [[], []]
        for (first, *others), entry in usable.items():
            after_speech, after_silence, going_on, pausing = self.options.costs(entry)
            states[0].append((first, 1, after_speech, len(states)))
            states[1].append((first, 1, after_silence, len(states)))
            for phone in others:
                states.append([(phone, 0, 0.0, len(states) + 1)])
            states.append([(0, 0, going_on, end), (self.silence, PAUSE, pausing, end + 1)])
        return _Piece.of(states)

    def pronunciations(self, word: str) -> dict[tuple[int, ...], Pronunciation]:
        """The word's usable entries, by the numbers of their phones."""
        usable, useless = self._read(self.lines.find(word).get(word, ()))
        self._skipped.update(useless)
        return usable

    def has(self, word: str) -> bool:
        if word not in self._pieces:
            usable = self.pronunciations(word)
            self._pieces[word] = self._piece(usable) if usable else None
        return self._pieces[word] is not None

    def graph(self, words: Sequence[str | None]) -> Triple:
        pieces = [self._opening, *filter(None, map(self._pieces.__getitem__, words))]
        sizes = [size for piece in pieces for size in piece.sizes]
        offsets = np.array([0, *accumulate([*sizes, 0, 0])], np.int32)
        arcs = np.frombuffer(bytearray().join(piece.arcs for piece in pieces), np.int32)
        arcs = arcs.reshape(-1, 4)
        piece_of = np.arange(len(pieces)).repeat([len(p.arcs) // _ARC.size for p in pieces])
        arcs[:, 3] += np.array([0, *accumulate(len(p.sizes) for p in pieces)], np.int32)[piece_of]
        np.copyto(arcs[:, 1], piece_of, "unsafe", where=arcs[:, 1] == 1)
        finals = np.full(len(sizes) + 2, np.inf, np.float32)
        finals[-2:] = self._finals
        return offsets, arcs, finals

    def warnings(self) -> Iterator[str]:
        skipped, which = list(self._skipped), "entries for the transcripts' words"
        if len(self.lines) <= _COUNTED_WHOLE:
            skipped, which = self._read(range(len(self.lines)))[1], "entries"
        if skipped:
            path = self._file.path
            yield f"{len(skipped)} {which} were skipped in '{path}': {self._causes(skipped)}"
