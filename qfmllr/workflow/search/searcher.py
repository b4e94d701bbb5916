"""What the passes need of a search, whether it aligns or decodes."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from qfmllr.asr.intervals import Intervals
from qfmllr.asr.search import Path, Scores
from qfmllr.asr.words import Word, WordTally
from qfmllr.errors import QfmllrError
from qfmllr.workflow.search.alignment import Transcript
from qfmllr.workflow.system import System


class WordSpan(NamedTuple):
    word: str  # as in the lexicon; as typed if it is not there
    start: int  # the first frame
    end: int  # the frame after the last
    typed: str


class Searcher(ABC):
    """Finds an utterance's path and the words on it. Threads may share it."""

    description: str  # for the log and the report
    decodes: bool  # if not, it aligns to transcripts
    silence_weight: float  # of the frames of silence in an estimate, as in Kaldi's scripts
    usual_passes: int

    def __init__(self, system: System, phone_names: Mapping[int, str], silence_phones: list[int]):
        if unknown := set(silence_phones) - set(system.transitions.topology):
            raise QfmllrError(f"'{system.path}' has no phone {min(unknown)} to count as silence")
        self.phone_names, self.silence_phones = phone_names, silence_phones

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

    def hypothesis(self, path: Path) -> list[str]:
        """The words that were recognised, if the search decodes."""
        return []

    @abstractmethod
    def failure(self, transcript: Transcript | None, num_frames: int) -> str:
        """Why there was no path."""

    @abstractmethod
    def warnings(self, tally: WordTally) -> Iterable[str]:
        """About all that has been searched. `tally` has the transcripts' words."""

    def named_phones(self, phones: Intervals) -> list[tuple[str, int, int]]:
        """Each with its first frame and the one after its last. Unnamed phones use their id."""
        numbers, starts, ends = (column.tolist() for column in phones)
        names = [self.phone_names.get(number) or str(number) for number in numbers]
        return list(zip(names, starts, ends, strict=True))
