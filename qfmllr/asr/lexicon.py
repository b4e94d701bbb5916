"""A pronouncing lexicon, and the numbers of its phones and words."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

SILENCE = "SIL"
BACKOFF = "#0"
RESERVED = ("<eps>", BACKOFF, "<s>", "</s>")


@dataclass(frozen=True)
class Lexicon:
    """Phone 1 is silence. Words and phones are numbered in sorted order, so only entries matter."""

    entries: list[tuple[str, tuple[str, ...]]]
    phones: dict[str, int]
    words: dict[str, int]

    @classmethod
    def of(cls, entries: Iterable[tuple[str, Sequence[str]]]) -> "Lexicon":
        unique = dict.fromkeys((word, tuple(phones)) for word, phones in entries)
        kept = [(word, phones) for word, phones in unique if word not in RESERVED]
        phones = ["<eps>", SILENCE, *sorted({p for _, phones in kept for p in phones} - {SILENCE})]
        words = ["<eps>", *sorted({word for word, _ in kept}), *RESERVED[1:]]
        return cls(kept, _numbered(phones), _numbered(words))

    @property
    def vocabulary(self) -> list[str]:
        return [word for word in self.words if word not in RESERVED]


def _numbered(symbols: list[str]) -> dict[str, int]:
    return {symbol: number for number, symbol in enumerate(symbols)}
