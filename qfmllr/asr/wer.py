"""Word errors between a reference and a hypothesis, and what spelling has to do with them."""

import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

from qfmllr.asr.text import SENTENCE_MARKS, fold, normalize


@dataclass(frozen=True)
class WordErrors:
    """Counts that add: sum(counts, WordErrors()). `words` is the length of the reference."""

    words: int = 0
    insertions: int = 0
    deletions: int = 0
    substitutions: int = 0

    @property
    def errors(self) -> int:
        return self.insertions + self.deletions + self.substitutions

    @property
    def rate(self) -> float:
        """Errors in a hundred words; NaN if the reference has none."""
        return 100 * self.errors / self.words if self.words else float("nan")

    def __add__(self, other: "WordErrors") -> "WordErrors":
        return WordErrors(
            self.words + other.words,
            self.insertions + other.insertions,
            self.deletions + other.deletions,
            self.substitutions + other.substitutions,
        )

    def __str__(self) -> str:
        """Kaldi's line."""
        return (
            f"%WER {self.rate:.2f} [ {self.errors} / {self.words}, "
            f"{self.insertions} ins, {self.deletions} del, {self.substitutions} sub ]"
        )


def canonical(text: str) -> str:
    """One form for texts that Unicode defines as the same, such as é and e with an accent."""
    return unicodedata.normalize("NFC", text)


@lru_cache(1 << 16)
def _normalized(word: str) -> list[str]:
    return normalize(word)


def _comparable(words: Sequence[str], normalized: bool) -> list[str]:
    if normalized:
        return [piece for word in words for piece in _normalized(word)]
    return canonical(" ".join(words)).split()


def word_errors(
    reference: Sequence[str], hypothesis: Sequence[str], normalized: bool = False
) -> WordErrors:
    """The fewest edits from one list of words to the other, counted as Kaldi counts them.

    Canonically equal words are equal. With `normalized`, so are those that differ only in case
    or punctuation, and sentence marks are no words.
    """
    said, heard = _comparable(reference, normalized), _comparable(hypothesis, normalized)
    if said == heard:
        return WordErrors(len(said))
    if not said or not heard:
        return WordErrors(len(said), insertions=len(heard), deletions=len(said))
    import kaldialign

    edits = kaldialign.edit_distance(said, heard)
    return WordErrors(len(said), int(edits["ins"]), int(edits["del"]), int(edits["sub"]))


def differ_much(plain: WordErrors, normalized: WordErrors) -> bool:
    """Whether normalising moves the rate by a whole point, or by a twentieth of itself."""
    return abs(plain.rate - normalized.rate) > min(1.0, plain.rate / 20)


def spelling_differences(reference: Iterable[str], hypothesis: Iterable[str]) -> dict[str, str]:
    """The ways in which two texts' words are written differently, each with an example.

    The keys are some of "case", "punctuation" and "sentence marks".
    """
    sides = [set(_comparable(list(words), normalized=False)) for words in (reference, hypothesis)]
    examples: dict[str, str] = {}
    for own, other in sides, sides[::-1]:
        other_folded = set(map(fold, other))
        other_pieces = {piece for word in other for piece in _normalized(word)}
        for word in sorted(own - other):
            pieces = _normalized(word)
            if fold(word) in SENTENCE_MARKS:
                examples.setdefault("sentence marks", word)
            elif fold(word) in other_folded:
                examples.setdefault("case", word)
            elif pieces != [fold(word)] and other_pieces.issuperset(pieces):
                examples.setdefault("punctuation", word)
    return examples
