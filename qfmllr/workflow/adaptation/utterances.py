"""A speaker's utterances on their way through the passes."""

from bisect import bisect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from qfmllr.adapt.estimator import Estimate
from qfmllr.arrays import Array
from qfmllr.asr.doubt import FrameScores, mask_of
from qfmllr.asr.intervals import Intervals, WordSpan
from qfmllr.asr.search import Path
from qfmllr.asr.words import Word
from qfmllr.io import spool
from qfmllr.io.spool import Spool
from qfmllr.model.methods.results import FeatureTransforms, ModelTransforms
from qfmllr.model.methods.transforms import PreparedTransform
from qfmllr.model.verdict import Verdict
from qfmllr.workflow.search.alignment import Transcript

_PATH_BYTES, _FOUND_BYTES = 8, 20  # per frame
_WORD_BYTES = 4000  # of a graph. It is more than it takes, to leave most memory to the features.


class InputUtterance(NamedTuple):
    key: str
    feats: Array  # (T, d) the model's features, not yet adapted
    text: str | None  # a transcript to align to, or a reference to score the decoding on
    no_sound: Array | None = None  # (T,) bool, if there is any digital silence
    unmatched: Array | None = None  # `feats` without CDF matching, to score a reference with


class Sample(NamedTuple):
    """One frame in every `stride` of an utterance."""

    stride: int
    feats: Array
    no_sound: Array | None  # of all its frames

    @classmethod
    def of(cls, utterance: InputUtterance, stride: int) -> "Sample":
        return cls(stride, np.ascontiguousarray(utterance.feats[::stride]), utterance.no_sound)


class SpeakerInputs:
    """A speaker's utterances, by their places. Each is computed on first use, by any thread.

    Those that do not fit in memory are computed again on every use, which is as fast as reading
    them from a file.
    """

    def __init__(
        self,
        keys: list[str],
        lengths: list[int],
        dim: int,
        compute: Callable[[int], InputUtterance],
    ):
        self.keys, self.lengths, self._compute = keys, lengths, compute
        num_held = bisect(list(accumulate(lengths)), spool.MEMORY_BYTES // (4 * dim))
        self._held: list[InputUtterance | None] = [None] * max(num_held, 1)

    def __getitem__(self, place: int) -> InputUtterance:
        if place >= len(self._held):
            return self._compute(place)
        utterance = self._held[place] = self._held[place] or self._compute(place)
        return utterance


class Searchable(NamedTuple):
    utterance: InputUtterance
    transcript: Transcript | None  # None if the search decodes


class Found(NamedTuple):
    """What a final search makes of an utterance."""

    path: Path
    phones: Intervals
    words: list[WordSpan]
    frames: FrameScores | None = None  # until the alignment has its verdict
    verdict: Verdict | None = None  # None if the search decodes

    @property
    def is_flagged(self) -> bool:
        return bool(self.verdict and self.verdict.flag)

    def doubtful_frames(self) -> Array | None:
        """(T,) bool: those not to learn from, with the frames of unknown words. None for none."""
        if not (self.verdict and self.verdict.doubtful):
            return self.path.filled
        return either(mask_of(self.verdict.doubtful, len(self.path.alignment)), self.path.filled)


class Outcome(NamedTuple):
    key: str
    place: int  # among the speaker's utterances
    before: Path | None  # without adaptation
    after: Found

    @property
    def num_frames(self) -> int:
        return len(self.after.path.alignment)


class Failure(NamedTuple):
    key: str
    cause: str


@dataclass(frozen=True)
class Adaptation:
    """What the methods found for a speaker, or for an utterance that has a transform of its own."""

    estimate: Estimate[FeatureTransforms]  # it counts as updated if any method changed something
    ivector: Array | None = None
    mllr: ModelTransforms | None = None

    @property
    def transform(self) -> Array:
        """(d, d + 1) float32."""
        return self.estimate.transforms.matrices[0].astype(np.float32)

    @cached_property
    def prepared(self) -> PreparedTransform:
        return PreparedTransform(self.transform, len(self.transform))


def either(first: Array | None, second: Array | None) -> Array | None:
    """The union of two masks, of which each may be None for no frames."""
    return second if first is None else first if second is None else first | second


def _size_of_transcript(transcript: Transcript | None) -> int:
    return _WORD_BYTES * (1 + len(transcript.words)) if transcript else 0


def _size_of_path(item: Path | Found | Outcome | None) -> int:
    item = item.after if isinstance(item, Outcome) else item
    if isinstance(item, Found):
        return _FOUND_BYTES * len(item.path.alignment)
    return _PATH_BYTES * len(item.alignment) if item else 0


def path_store() -> Spool[Any]:
    """For a Path, a Found, an Outcome or None per utterance."""
    return Spool(size_of=_size_of_path)


class AdaptedSpeaker:
    """What may outgrow the memory is in spools, so a step should read only the parts it needs."""

    def __init__(self, key: str, utterances: SpeakerInputs):
        self.key, self.utterances = key, utterances
        # These three have an item for each place.
        self.transcripts = Spool(_size_of_transcript)
        self.first_paths: Spool[Path | None] = path_store()  # rough, and without adaptation
        self.samples = Spool[Sample | None]()  # if an estimate is likely to take one
        self.outcomes: Spool[Outcome] = path_store()  # of those that have a path
        self.flagged: list[int] = []  # indices of outcomes
        self.adaptations: dict[str, Adaptation] = {}  # by speaker or utterance
        self.failures: dict[str, str] = {}  # by utterance
        self.words: list[Word] = []  # of all its transcripts

    def sample(self, place: int, stride: int) -> Sample:
        kept = self.samples[place]
        return kept if kept and kept.stride == stride else Sample.of(self.utterances[place], stride)

    def add(self, owner: str, adaptation: Adaptation, result: Outcome | Failure) -> None:
        """`owner` is the key of the utterance's transform."""
        if isinstance(result, Failure):
            self.failures[result.key] = result.cause
        else:
            if result.after.is_flagged:
                self.flagged.append(len(self.outcomes))
            self.outcomes.append(result)
            self.adaptations[owner] = adaptation

    def owner_of(self, utterance: str) -> str:
        """The key of an utterance's transform."""
        return utterance if utterance in self.adaptations else self.key

    def adapted(self, outcome: Outcome) -> tuple[InputUtterance, Array]:
        """An outcome's input, and its (T, d) adapted features."""
        utterance = self.utterances[outcome.place]
        adaptation = self.adaptations[self.owner_of(outcome.key)]
        return utterance, adaptation.prepared(utterance.feats)
