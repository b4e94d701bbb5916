"""From a typed transcript to the words of a lexicon, and a tally of those that it lacks."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

from qfmllr.asr import text
from qfmllr.io.word_lines import WordLines
from qfmllr.model.lexicon import RESERVED

_FIELD = re.compile(r"\S+", re.ASCII)
_BRACKETED = re.compile(r"\[[^\[\]]{1,80}\]|\{[^{}]{1,80}\}")
_LONGEST = 200  # characters in a word that may be taken apart
_SHOWN = 10


class Word(NamedTuple):
    typed: str  # as in the transcript, without the punctuation around it
    entry: str | None  # as in the lexicon; None if it is unknown
    exact: bool  # whether it was found with no case folded and no punctuation removed


class WordMatcher:
    """Finds the words of typed text among the first words of `lines` that are `usable`.

    An exact match wins. Otherwise case and Unicode forms are folded; then the text is split at
    punctuation; then, as in MFA, at hyphens and apostrophes, if that gives a known word.
    """

    def __init__(self, lines: WordLines, usable: Callable[[str], bool]):
        self._lines, self._usable = lines, usable
        self._seen: dict[str, list[Word]] = {}

    def words(self, transcript: str) -> list[Word]:
        if "[" in transcript or "{" in transcript:  # [door slams] is one event, not two words
            transcript = _BRACKETED.sub(self._joined, transcript)
        words = []
        for field in _FIELD.findall(transcript):
            if (found := self._seen.get(field)) is None:
                found = self._seen[field] = self._match(field)
            words += found
        return words

    def _joined(self, tag: re.Match[str]) -> str:
        parts = tag[0].split()
        return tag[0] if all(map(self._is_entry, parts)) else "_".join(parts)

    def _is_entry(self, word: str) -> bool:
        return word not in RESERVED and self._usable(word)

    @cached_property
    def _foreign(self) -> dict[str, list[str]]:
        """By their folded forms, the words that folding changes by more than ASCII's case."""
        words, by_fold = self._lines.foreign_words(), dict[str, list[str]]()
        if (all_folded := text.fold(words)) != words:
            for word, folded in zip(words.split("\n"), all_folded.split("\n"), strict=True):
                if word != folded:
                    by_fold.setdefault(folded, []).append(word)
        return by_fold

    def _entry(self, typed: str) -> str | None:
        """The same word; else that in lower case; else the first that folds to the same."""
        folded = text.fold(typed)
        for word in (typed, typed.lower(), folded, *self._lines.find(folded)):
            if self._is_entry(word):
                return word
        return next(filter(self._is_entry, self._foreign.get(folded, ())), None)

    def _whole(self, typed: str) -> list[Word]:
        entry = self._entry(typed)
        return [Word(typed, entry, False)] if entry else []

    def _match(self, field: str) -> list[Word]:
        if self._is_entry(field):
            return [Word(field, field, True)]
        words = []
        for token in text.tokens(field):
            if whole := next(filter(None, map(self._whole, text.unwrapped(token))), None):
                words += whole
            else:
                for piece in text.split_at_punctuation(token):
                    words += self._piece(piece)
        return words

    def _piece(self, piece: str) -> list[Word]:
        """A piece has no punctuation but hyphens and apostrophes."""
        if whole := self._whole(piece):
            return whole
        if len(piece) <= _LONGEST and not text.is_tag(piece):
            parts = [w for part in text.split_at_hyphens(piece) for w in self._part(part)]
            if any(part.entry for part in parts):
                return parts
        return [Word(piece.strip(text.APOSTROPHES + text.HYPHENS), None, False)]

    def _part(self, part: str) -> list[Word]:
        """An apostrophe at either end may be a quotation mark, and one inside may mark a clitic."""
        bare = part.strip(text.APOSTROPHES)
        for typed in (part, part.rstrip(text.APOSTROPHES), part.lstrip(text.APOSTROPHES), bare):
            if whole := self._whole(typed):
                return whole
        marks = [at for at, character in enumerate(bare) if character in text.APOSTROPHES]
        if marks and (clitic := self._whole(bare[: marks[0] + 1])):  # l'homme
            return clitic + self._part(bare[marks[0] + 1 :])
        if marks and (clitic := self._whole(bare[marks[-1] :])):  # dog's
            return self._part(bare[: marks[-1]]) + clitic
        return [Word(bare, None, False)] if bare else []


class WordTally:
    """Counts the words of transcripts, for the log. Use it from one thread."""

    def __init__(self) -> None:
        self.total = 0
        self.unknown = Counter[str]()
        self._inexact = 0
        self._example: Word | None = None

    def add(self, words: Iterable[Word]) -> None:
        for word in words:
            self.total += 1
            if word.entry is None:
                self.unknown[word.typed] += 1
            elif not word.exact:
                self._inexact += 1
                if self._example is None and word.typed != word.entry:
                    self._example = word

    def notes(self) -> Iterator[str]:
        """A line about the words that were found only after folding, if there were any."""
        if self._inexact:
            word = self._example
            yield (
                f"{self._inexact} of {self.total} words matched the lexicon only when case and "
                "punctuation were set aside"
                + (f", such as '{word.typed}' for '{word.entry}'." if word else ".")
            )

    def warnings(self, stand_in: str | None) -> Iterator[str]:
        """A line about the unknown words, if there were any, which became `stand_in`."""
        if not (count := self.unknown.total()):
            return
        commonest = sorted(self.unknown.items(), key=lambda item: (-item[1], item[0]))[:_SHOWN]
        line = (
            f"{count} of {self.total} words ({len(self.unknown)} distinct) are not in the lexicon, "
            "whatever their case and punctuation, "
            + (f"and became {stand_in}" if stand_in else "so their utterances were skipped")
            + "; the commonest: "
            + ", ".join(f"'{word[:40]}' ({times})" for word, times in commonest)
        )
        if any(character.isdigit() for word in self.unknown for character in word):
            line += "; write numbers out in words"
        yield line
