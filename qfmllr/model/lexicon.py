"""Pronunciations, the chances of silence around them, and the numbers of phones and words."""

import math
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from qfmllr.errors import QfmllrError

SILENCE = "SIL"
SILENCES = ("sil", "spn", "nsn")  # in either case: silence, spoken noise, other noise
BACKOFF = "#0"
RESERVED = ("<eps>", BACKOFF, "<s>", "</s>")
UNKNOWN_WORDS = ("<UNK>", "<unk>")
MFA_FLOOR = 0.01


def cost_of(probability: float) -> float:
    return -math.log(probability) if probability > 0 else math.inf


class Pronunciation(NamedTuple):
    """A line of a lexicon. Its numbers are in the order of Kaldi's and MFA's files."""

    word: str
    phones: tuple[str, ...]
    probability: float = 1.0
    pause_probability: float | None = None  # of silence after it; None for that of all words
    after_silence: float = 1.0  # a factor for when silence comes before it
    after_speech: float = 1.0  # and one for when none does

    @property
    def is_plain(self) -> bool:
        return self[2:] == (1.0, None, 1.0, 1.0)


@dataclass(frozen=True)
class LexiconOptions:
    """What a lexicon file leaves unsaid. The defaults are those of Kaldi's prepare_lang.sh."""

    silence_probability: float = 0.5  # after a word that has none of its own
    initial_silence_probability: float = 0.5
    final_silence_correction: float = 1.0  # a factor for ending in silence
    final_non_silence_correction: float = 1.0
    probability_floor: float = 0.0  # of a pronunciation
    silence_phone: str = "sil"
    unknown_phone: str = "spn"  # stands for unknown words, if the lexicon has no <unk>

    def __post_init__(self) -> None:
        chances = self.silence_probability, self.initial_silence_probability
        factors = self.final_silence_correction, self.final_non_silence_correction
        if not all(0 <= p <= 1 for p in chances) or not all(0 < f < math.inf for f in factors):
            raise QfmllrError(
                f"the probabilities of silence {chances} must be from 0 to 1, "
                f"and its final corrections {factors} above 0"
            )

    @classmethod
    def of_mfa(cls, meta: Mapping[str, Any]) -> "LexiconOptions":
        """From the metadata of an MFA model. MFA ignores a final correction that is over 1."""

        def number(name: str, default: float) -> float:
            value = meta.get(name)
            if not isinstance(value, int | float | None):
                raise QfmllrError(f"the model's {name} is {value!r}, not a number")
            return default if value is None else float(value)

        return cls(
            number("silence_probability", 0.5),
            number("initial_silence_probability", 0.5),
            min(number("final_silence_correction", 1.0) or 1.0, 1.0),
            min(number("final_non_silence_correction", 1.0) or 1.0, 1.0),
            MFA_FLOOR,
            str(meta.get("optional_silence_phone") or "sil"),
            str(meta.get("oov_phone") or "spn"),
        )

    def costs(self, entry: Pronunciation) -> tuple[float, float, float, float]:
        """Of the entry after speech and after silence; then of going on, and of pausing."""
        own = cost_of(max(entry.probability, self.probability_floor))
        pause = entry.pause_probability or self.silence_probability
        return (
            own + cost_of(entry.after_speech),
            own + cost_of(entry.after_silence),
            cost_of(1 - pause),
            cost_of(pause),
        )


@dataclass(frozen=True)
class Lexicon:
    """Phone 1 is silence. Words and phones are numbered in sorted order, so only entries matter."""

    entries: list[Pronunciation]
    phones: dict[str, int]
    words: dict[str, int]

    @classmethod
    def of(cls, entries: Iterable[tuple[Any, ...]]) -> "Lexicon":
        """From pronunciations, or pairs of a word and its phones. Of equal ones the first stays."""
        unique: dict[tuple[str, tuple[str, ...]], Pronunciation] = {}
        for word, spoken, *numbers in entries:
            unique.setdefault((word, tuple(spoken)), Pronunciation(word, tuple(spoken), *numbers))
        kept = [entry for entry in unique.values() if entry.word not in RESERVED]
        used = {phone for entry in kept for phone in entry.phones}
        phones = ["<eps>", SILENCE, *sorted(used - {SILENCE})]
        words = ["<eps>", *sorted({entry.word for entry in kept}), *RESERVED[1:]]
        return cls(kept, _numbered(phones), _numbered(words))

    @property
    def vocabulary(self) -> list[str]:
        return [word for word in self.words if word not in RESERVED]

    @property
    def silences(self) -> list[int]:
        return [number for phone, number in self.phones.items() if phone.lower() in SILENCES]


def phone_key(phone: str) -> str:
    """What is the same for all spellings of a phone: Unicode's forms, and a silence's case."""
    name, mark, position = phone.partition("_")
    if name.lower() in SILENCES:
        return name.lower() + mark + position
    return unicodedata.normalize("NFC", phone)


def spelled_alike(entries: Iterable[Pronunciation]) -> list[Pronunciation]:
    """Give each word and phone the spelling that it first had, and silence the name SIL."""
    words: dict[str, str] = {}
    phones = {phone_key(SILENCE): SILENCE}
    entries = list(entries)
    used = dict.fromkeys(phone for entry in entries for phone in entry.phones)
    spelling = {phone: phones.setdefault(phone_key(phone), phone) for phone in used}
    return [
        entry._replace(
            word=words.setdefault(unicodedata.normalize("NFC", entry.word), entry.word),
            phones=tuple(spelling[phone] for phone in entry.phones),
        )
        for entry in entries
    ]


def _numbered(symbols: list[str]) -> dict[str, int]:
    return {symbol: number for number, symbol in enumerate(symbols)}
