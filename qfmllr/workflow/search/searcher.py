"""What the passes need of a search, whether it aligns or decodes."""

import os
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from qfmllr.asr.intervals import Intervals
from qfmllr.asr.search import Path, Scores
from qfmllr.asr.words import Word, WordTally
from qfmllr.errors import QfmllrError
from qfmllr.io.kaldi.lang import read_numbers
from qfmllr.model.graph import Graph
from qfmllr.settings import Settings, integers, option_name, setting
from qfmllr.workflow.adaptation.options import PassOptions
from qfmllr.workflow.system.system import System

_SILENCE_NAME = re.compile(r"(sil|sp|spn|nsn)(_[beis])?", re.IGNORECASE)


class Transcript(NamedTuple):
    words: list[Word]
    graph: Graph


class WordSpan(NamedTuple):
    word: str  # as in the lexicon; as typed if it is not there
    start: int  # the first frame
    end: int  # the frame after the last
    typed: str


@dataclass(frozen=True)
class Limits(Settings):
    """Those of the last search. These defaults are for decoding, if there is no decode.conf."""

    acoustic_scale: float = setting(0.0667, "The weight of log-likelihoods.", low=1e-3)
    beam: float = setting(13.0, "Drop paths this far behind the best.", low=0.1)
    max_active: int = setting(600, "The most states to keep at a frame.", low=1)

    def unless(self, options: PassOptions) -> "Limits":
        """With what the user has set in their place."""
        return Limits(
            options.acoustic_scale if options.acoustic_scale > 0 else self.acoustic_scale,
            options.beam if options.beam > 0 else self.beam,
            options.max_active if options.max_active > 0 else self.max_active,
        )


def find_silence_phones(
    system: System, place: str, names: Mapping[int, str], given: str
) -> list[int]:
    """As the user lists them; else as the lexicon's or graph's directory does; else by name."""
    if given:
        phones = integers(given, option_name("silence_phones"))
    elif os.path.exists(listed := f"{place}/phones/silence.csl"):
        phones = read_numbers(listed)
    elif not (phones := [n for n, name in names.items() if _SILENCE_NAME.fullmatch(name)]):
        raise QfmllrError(
            f"cannot tell the silence phones of '{system.path}'; "
            f"give their numbers as {option_name('silence_phones')}"
        )
    if unknown := set(phones) - set(system.transitions.topology):
        raise QfmllrError(f"'{system.path}' has no phone {min(unknown)} to count as silence")
    return phones


class Searcher(ABC):
    """Finds an utterance's path and the words on it. Threads may share it."""

    description: str  # for the log and the report
    phone_names: Mapping[int, str]
    silence_phones: list[int]
    silence_weight: float  # of the frames of silence in an estimate, as in Kaldi's scripts
    usual_passes: int

    @abstractmethod
    def transcript(self, text: str | None, seen: list[Word]) -> Transcript | None:
        """What `path` needs of an utterance's text, whose words are added to `seen`.

        An error concerns that utterance alone.
        """

    @abstractmethod
    def path(self, transcript: Transcript | None, scores: Scores, rough: bool) -> Path | None:
        """A `rough` path only has to be good enough to estimate a transform from."""

    @abstractmethod
    def words(self, transcript: Transcript | None, path: Path, phones: Intervals) -> list[WordSpan]:
        """The words on a path, with their frames."""

    @abstractmethod
    def failure(self, transcript: Transcript | None, num_frames: int) -> str:
        """Why there was no path."""

    @abstractmethod
    def warnings(self, tally: WordTally) -> Iterable[str]:
        """About all that has been searched. `tally` has the transcripts' words."""

    def named_phones(self, phones: Intervals) -> list[tuple[str, int, int]]:
        """Each with its first frame and the one after its last. A number serves for no name."""
        numbers, starts, ends = (column.tolist() for column in phones)
        names = [self.phone_names.get(number) or str(number) for number in numbers]
        return list(zip(names, starts, ends, strict=True))
