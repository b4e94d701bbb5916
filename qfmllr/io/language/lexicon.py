"""Lexicon files: a word, up to four numbers, and phones on each line.

That covers Kaldi's lexicon.txt, lexiconp.txt and lexiconp_silprob.txt, and MFA's dictionaries.
CMUdict and Sphinx add comments, and WORD(2) for a second pronunciation.
"""

import os
import re
from collections.abc import Collection, Iterator
from itertools import takewhile

from qfmllr.errors import QfmllrError
from qfmllr.io.files import read_lines
from qfmllr.io.kaldi.objects import to_text
from qfmllr.io.language.word_lines import WordLines, read_utf8
from qfmllr.io.text import is_unicode
from qfmllr.model.lexicon import MFA_FLOOR, Lexicon, LexiconOptions, Pronunciation, spelled_alike

SAMPLE = 300  # lines that are looked at when a lexicon is opened
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_COMMENTS = (";;", "##")
_NO_BREAK_SPACE = "\u00a0".encode()


def _leading_numbers(fields: list[str]) -> list[float]:
    """Those after the word. The last field is not among them: it can only be a phone."""
    return [float(field) for field in takewhile(_NUMBER.fullmatch, fields[1:-1])]


def _shows_numeric_phones(fields: list[str]) -> bool:
    """Whether a whole number stands where no probability can."""
    numbers = _leading_numbers(fields)
    if numbers and fields[1].isdigit() and numbers[0] != 1:
        return True
    return any(field.isdigit() for field in fields[1 + min(len(numbers), 4) :])


def _columns(lines: list[list[str]]) -> int:
    """How many columns of probabilities all of these lines have: 0, 1 or 4."""
    numbers = [_leading_numbers(fields) for fields in lines]
    if not all(own and 0 < own[0] <= 1 for own in numbers):
        return 0
    return 4 if all(len(own) >= 4 and 0 < own[1] < 1 for own in numbers) else 1


class LexiconFile:
    """A lexicon whose lines are parsed when they are asked for.

    Numbers after the word are probabilities, unless some phones are numbers too. Then they are
    probabilities only if they have a decimal point, or stand in a column that every line has.
    `phones` are the model's; without them, the whole file is read to see what its phones are.

    A file that make-lang wrote has no comments or variants, and `columns` says how many numbers.
    `data` is the file's, if it has been read already.
    """

    def __init__(
        self,
        path: str,
        phones: Collection[str] = (),
        columns: int | None = None,
        data: bytes | None = None,
    ):
        self.path, self._phones, self._literal = path, phones, columns is not None
        data = read_utf8(path, data)
        if not self._literal and _NO_BREAK_SPACE in data and is_unicode(to_text(data)):
            data = data.replace(_NO_BREAK_SPACE, b" ")
        self.lines = WordLines(data, variants=not self._literal)
        self._columns = columns  # None where every leading number is a probability
        if not self._literal and (not phones or any(map(_NUMBER.fullmatch, phones))):
            numbers = self.lines.sample(10 * SAMPLE) if phones else range(len(self.lines))
            lines = [fields for number in numbers if (fields := self._fields(number))]
            if phones or any(map(_shows_numeric_phones, lines)):
                self._columns = _columns(lines)

    def _fields(self, line: int) -> list[str]:
        """Without comments."""
        fields = self.lines.fields(line)
        if self._literal or not fields:
            return fields
        if fields[0] == "#" or fields[0].startswith(_COMMENTS):
            return []
        for at in range(2, len(fields)):
            if fields[at][0] == "#" and fields[at] not in self._phones:
                return fields[:at]
        return fields

    def has_entry(self, line: int) -> bool:
        return bool(self._fields(line))

    def _is_probability(self, field: str, column: int) -> bool:
        if self._literal:
            return column < (self._columns or 0)
        if not _NUMBER.fullmatch(field):
            return False
        if self._columns is None or column < self._columns:
            return True
        return "." in field and field not in self._phones

    def entry(self, line: int) -> Pronunciation | None:
        """None for a comment or an empty line."""
        if not (fields := self._fields(line)):
            return None
        word, rest, count = self.lines.word(line), fields[1:], 0
        while count < len(rest) and self._is_probability(rest[count], count):
            count += 1
        phones = tuple(rest[count:])
        if not phones or "<eps>" in phones or count > 4:
            raise self._bad(line, f"'{word}' must be followed by up to four numbers, then phones")
        if not count:
            return Pronunciation(word, phones)
        if not all(map(_NUMBER.fullmatch, rest[:count])):
            raise self._bad(line, f"'{word}' must be followed by {count} numbers, then phones")
        numbers = [float(field) for field in rest[:count]] + [0.0] * (4 - count)
        probability, pause, after_silence, after_speech = numbers
        if min(numbers) < 0 or max(probability, pause) > 1 or max(numbers) > 1e30:
            raise self._bad(line, f"'{word}' has a probability outside 0 to 1, or a bad correction")
        # MFA rounds its numbers to two places, so a zero is a rare case and not an impossible one.
        return Pronunciation(
            word,
            phones,
            probability or MFA_FLOOR,
            pause or None,
            after_silence or 1.0,
            after_speech or 1.0,
        )

    def _bad(self, line: int, cause: str) -> QfmllrError:
        return QfmllrError(f"'{self.path}', line {line + 1}: {cause}")

    def entries(self, lines: Collection[int]) -> list[Pronunciation]:
        return [entry for line in lines if (entry := self.entry(line))]

    def pronunciations(self, word: str) -> list[Pronunciation]:
        """Those of the word that is spelled exactly so."""
        return self.entries(self.lines.find(word).get(word, ()))

    def __iter__(self) -> Iterator[Pronunciation]:
        return iter(self.entries(range(len(self.lines))))


def read_lexicon(path: str) -> Lexicon:
    """A whole lexicon of any kind, numbered."""
    lexicon = Lexicon.of(spelled_alike(LexiconFile(path)))
    if not lexicon.entries:
        raise QfmllrError(f"'{path}' has no words")
    return lexicon


def options_beside(lexicon_path: str) -> LexiconOptions:
    """The defaults; or, for Kaldi's lexiconp_silprob.txt, what the silprob.txt beside it says."""
    folder, name = os.path.split(lexicon_path)
    path = os.path.join(folder, "silprob.txt")
    if name != "lexiconp_silprob.txt" or not os.path.exists(path):
        return LexiconOptions()
    try:
        values = {
            key: float(value) for key, value in filter(None, map(str.split, read_lines(path)))
        }
        return LexiconOptions(values["overall"], values["<s>"], values["</s>_s"], values["</s>_n"])
    except (KeyError, ValueError):
        raise QfmllrError(
            f"'{path}' must have a number for each of <s>, </s>_s, </s>_n and overall"
        ) from None
