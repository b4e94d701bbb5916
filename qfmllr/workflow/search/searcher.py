"""What the passes need of a search, whether it aligns or decodes."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping

from qfmllr.asr.intervals import Intervals, WordSpan
from qfmllr.asr.search import Path, Scores
from qfmllr.asr.wer import WordErrors, word_errors
from qfmllr.asr.words import Word, WordTally
from qfmllr.errors import QfmllrError
from qfmllr.model.gmm import Gmm
from qfmllr.model.lexicon import phone_key
from qfmllr.tables.workers import Workers
from qfmllr.workflow.search.alignment import Transcript
from qfmllr.workflow.search.judge import Judge
from qfmllr.workflow.search.repairer import Repairer
from qfmllr.workflow.system import System


class Searcher(ABC):
    """Finds an utterance's path and the words on it. Threads may share it."""

    description: str  # for the log and the report
    decodes: bool  # if not, it aligns to transcripts
    silence_weight: float  # of the frames of silence in an estimate, as in Kaldi's scripts
    usual_passes: int

    def __init__(
        self, system: System, phone_names: Mapping[int, str], silence_phones: list[int], pause: int
    ):
        """`pause` is the phone of optional silence, or 0 if no file says which that is."""
        named = (n for n in silence_phones if phone_key(phone_names.get(n, "")) == "sil")
        self.pause_phone = pause or next(named, min(silence_phones))
        if unknown := {*silence_phones, self.pause_phone} - set(system.transitions.topology):
            raise QfmllrError(f"'{system.path}' has no phone {min(unknown)} to count as silence")
        self.phone_names, self.silence_phones = phone_names, silence_phones
        self._shown_names = {n: phone_names.get(n) or str(n) for n in system.transitions.topology}
        self.problems: set[str] = set()  # met while searching, and kept for `warnings`

    def words_of(self, text: str) -> list[Word]:
        """Those that `transcript` would add to `seen`."""
        return []

    def judge(self, gmm: Gmm, frame_shift: float) -> Judge | None:
        """For alignments under this model; None if the search decodes."""
        return None

    def repairer(self, judge: Judge) -> Repairer | None:
        """None if doubtful alignments are to stay as they are."""
        return None

    @abstractmethod
    def transcript(self, text: str | None, num_frames: int, seen: list[Word]) -> Transcript | None:
        """What `path` needs of an utterance's text, whose words are added to `seen`.

        An error concerns that utterance alone.
        """

    def prepared(self, transcript: Transcript | None, scores: Scores) -> Transcript | None:
        """With whatever need be found only once for all the passes."""
        return transcript

    @abstractmethod
    def path(
        self, transcript: Transcript | None, scores: Scores, rough: bool, workers: Workers
    ) -> Path | None:
        """A `rough` path only has to be good enough to estimate a transform from."""

    @abstractmethod
    def words(self, transcript: Transcript | None, path: Path, phones: Intervals) -> list[WordSpan]:
        """The words on a path, with their frames."""

    def hypothesis(self, path: Path) -> list[str]:
        """The words that were recognised, if the search decodes."""
        return []

    def errors(self, reference: list[str], path: Path) -> WordErrors:
        """Of the hypothesis, without regard to case and punctuation."""
        return word_errors(reference, self.hypothesis(path), normalized=True)

    @abstractmethod
    def failure(self, transcript: Transcript | None, num_frames: int) -> str:
        """Why there was no path."""

    @abstractmethod
    def warnings(self, tally: WordTally) -> Iterable[str]:
        """About all that has been searched. `tally` has the transcripts' words."""

    def named_phones(self, phones: Intervals) -> tuple[list[str], list[int], list[int]]:
        """Their names, their first frames, and the frames after their last."""
        names = list(map(self._shown_names.__getitem__, phones.labels.tolist()))
        return names, phones.starts.tolist(), phones.ends.tolist()
