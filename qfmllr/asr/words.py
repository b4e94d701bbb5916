"""From a typed transcript to the words of a lexicon, and a tally of those that it lacks."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from qfmllr.asr import text
from qfmllr.io.language.word_lines import WordLines
from qfmllr.model.lexicon import RESERVED

_FIELD = re.compile(r"\S+", re.ASCII)
_BRACKETED = re.compile(r"\[[^\[\]]{1,80}\]|\{[^{}]{1,80}\}|<(?!\s)[^<>]{1,80}(?<!\s)>")
# A word in round brackets, such as (laughs). Not a part of a word, as in friend(s).
_IN_ROUND_BRACKETS = re.compile(r"(?<!\w)(\(+[^()\w]*\w[^()]*\)+)(?!\w)")
_SIGNS = re.compile("[+=~]")  # MFA splits words at these too, though they are no punctuation
_LONGEST = 200  # characters in a word that may be taken apart
_SHOWN = 10


class Word(NamedTuple):
    typed: str  # as in the transcript, without the punctuation around it
    entry: str | None  # as in the lexicon; None if it is unknown
    exact: bool  # whether it was found with no case folded and no punctuation removed
    is_tag: bool = False  # such as [noise]; without an entry, it is aligned as an unknown word is
    if_spoken: "Word | None" = None  # for a tag in round brackets, the word inside them

    @property
    def is_unknown(self) -> bool:
        return self.entry is None and not self.is_tag


def has_unknown(words: Iterable[Word]) -> bool:
    return any(word.is_unknown for word in words if word.entry is None)


class WordMatcher:
    """Finds the words of typed text among the first words of `lines` that are `usable`.

    An exact match wins. Otherwise case and Unicode forms are folded; then the text is split at
    punctuation; then, as in MFA, at hyphens and apostrophes, if that gives a known word.
    Text in brackets is a tag, even if it is a word without them.
    """

    def __init__(self, lines: WordLines, usable: Callable[[str], bool]):
        self._lines, self._usable = lines, usable
        self._seen: dict[str, list[Word]] = {}

    def words(self, transcript: str) -> list[Word]:
        transcript = _BRACKETED.sub(self._joined, transcript)  # [door slams] is one event
        words = []
        for typed in _FIELD.findall(transcript):
            if (found := self._seen.get(typed)) is None:
                found = self._seen[typed] = self._match(typed)
            words += found
        return words

    def written_words(self, transcript: str) -> list[Word]:
        """For uses that have no audio to decide by: a word in round brackets is that word.

        Any other tag that the lexicon lacks is an unknown word.
        """
        words = self.words(transcript)
        return [(w.if_spoken or w._replace(is_tag=False)) if w.is_tag else w for w in words]

    def _joined(self, tag: re.Match[str]) -> str:
        parts = tag[0].split()
        if len(parts) == 1 or all(map(self._is_entry, parts)):
            return tag[0]
        return "_".join(parts)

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
        return [word for token in text.tokens(field) for word in self._token(token)]

    def _token(self, token: str) -> list[Word]:
        if whole := self._whole(token):
            return whole
        words = []
        for part in text.split_at_tags(token):
            if text.is_tag(part):
                words += self._whole(part) or [Word(part, None, False, is_tag=True)]
                continue
            for index, piece in enumerate(_IN_ROUND_BRACKETS.split(part)):
                words += self._round_tag(piece) if index % 2 else self._plain(piece)
        return words

    def _round_tag(self, tag: str) -> list[Word]:
        """Prose has spoken words in round brackets too, so the audio will decide."""
        if whole := self._whole(tag):
            return whole
        inside = self._plain(tag)
        if_spoken = inside[0] if len(inside) == 1 and inside[0].entry else None
        return [Word(tag, None, False, is_tag=True, if_spoken=if_spoken)]

    def _plain(self, token: str) -> list[Word]:
        """A token that holds no tag."""
        if not token:
            return []
        if whole := next(filter(None, map(self._whole, text.unwrapped(token))), None):
            return whole
        if len(parts := _SIGNS.split(token)) > 1:
            return [word for part in parts for word in self._plain(part)]
        return [word for piece in text.split_at_punctuation(token) for word in self._piece(piece)]

    def _piece(self, piece: str) -> list[Word]:
        """A piece has no punctuation but hyphens and apostrophes."""
        if whole := self._whole(piece):
            return whole
        if len(piece) <= _LONGEST:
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


@dataclass
class WordTally:
    """Counts the words of transcripts, for the log. Use it from one thread."""

    total: int = 0
    unknown: Counter[str] = field(default_factory=Counter)
    tags: Counter[str] = field(default_factory=Counter)
    inexact: int = 0
    example: str = ""  # of those

    def add(self, words: Iterable[Word]) -> None:
        for word in words:
            self.total += 1
            if word.is_tag:
                self.tags[word.typed] += 1
            elif word.entry is None:
                self.unknown[word.typed] += 1
            elif not word.exact:
                self.inexact += 1
                if not self.example and word.typed != word.entry:
                    self.example = f"'{word.typed}' for '{word.entry}'"

    def add_tally(self, other: "WordTally") -> None:
        self.total, self.inexact = self.total + other.total, self.inexact + other.inexact
        self.unknown.update(other.unknown)
        self.tags.update(other.tags)
        self.example = self.example or other.example

    def notes(self) -> Iterator[str]:
        """Lines about the tags and the words that were found only after folding, if any."""
        if self.tags:
            ((commonest, _),) = self.tags.most_common(1)
            yield (
                f"{self.tags.total()} of {self.total} words are in brackets, such as "
                f"'{commonest[:40]}', and are aligned as noise; one in round brackets may also be "
                "aligned as the word, if the audio shows that it was spoken."
            )
        if self.inexact:
            yield (
                f"{self.inexact} of {self.total} words matched the lexicon only when case and "
                "punctuation were ignored" + (f", such as {self.example}." if self.example else ".")
            )

    def warnings(self, stand_in: str | None) -> Iterator[str]:
        """A line about the unknown words, if there were any, which became `stand_in`."""
        fate = f"and became {stand_in}" if stand_in else "so their utterances were skipped"
        if line := self.describe_unknown(fate):
            yield line

    def describe_unknown(self, fate: str) -> str:
        """A line that counts and names the unknown words; empty if there were none."""
        if not (count := self.unknown.total()):
            return ""
        commonest = sorted(self.unknown.items(), key=lambda item: (-item[1], item[0]))[:_SHOWN]
        line = (
            f"{count} of {self.total} words ({len(self.unknown)} distinct) are not in the lexicon, "
            f"whatever their case and punctuation, {fate}; the commonest: "
            + ", ".join(f"'{word[:40]}' ({times})" for word, times in commonest)
        )
        if any(character.isdigit() for word in self.unknown for character in word):
            line += "; write numbers out in words"
        return line
