"""A speaker's utterances on their way through the passes."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from qfmllr.adapt.estimator import Estimate
from qfmllr.arrays import Array
from qfmllr.asr.doubt import FrameScores
from qfmllr.asr.intervals import Intervals, WordSpan
from qfmllr.asr.search import Path
from qfmllr.asr.words import Word
from qfmllr.io.spool import Spool
from qfmllr.model.results import FeatureTransforms, ModelTransforms
from qfmllr.model.transforms import apply_transform
from qfmllr.model.verdict import Verdict
from qfmllr.workflow.search.alignment import Transcript

_BYTES_PER_FRAME_OF_PATH = 200  # more than it takes, so that paths leave most memory to features


class InputUtterance(NamedTuple):
    key: str
    feats: Array  # (T, d) the model's features, not yet adapted
    text: str | None  # a transcript to align to, or a reference to score the decoding on
    no_sound: Array | None = None  # (T,) bool, if there is any digital silence
    unmatched: Array | None = None  # `feats` without CDF matching, to score a reference with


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

    def doubtful_frames(self) -> Array | None:
        """(T,) bool; None if there are none."""
        if not (self.verdict and self.verdict.doubtful):
            return None
        mask = np.zeros(len(self.path.alignment), bool)
        for start, end, _ in self.verdict.doubtful:
            mask[start:end] = True
        return mask


class Outcome(NamedTuple):
    key: str
    place: int  # in the speaker's speech
    before: Path | None  # without adaptation
    after: Found

    @property
    def num_frames(self) -> int:
        return len(self.after.path.alignment)


class Adaptation(NamedTuple):
    """What the methods found for a speaker, or for an utterance that has a transform of its own."""

    estimate: Estimate[FeatureTransforms]  # it counts as updated if any method changed something
    ivector: Array | None = None
    mllr: ModelTransforms | None = None

    @property
    def transform(self) -> Array:
        """(d, d + 1) float32."""
        return self.estimate.transforms.matrices[0].astype(np.float32)


def either(first: Array | None, second: Array | None) -> Array | None:
    """The union of two masks, of which each may be None for no frames."""
    return second if first is None else first if second is None else first | second


def speech_store() -> Spool[Searchable]:
    """A graph takes about a quarter of the memory of its utterance's features."""
    return Spool(size_of=lambda each: each.utterance.feats.nbytes * 5 // 4)


def _size_of_path(item: Path | Found | Outcome | None) -> int:
    item = item.after if isinstance(item, Outcome) else item
    path = item.path if isinstance(item, Found) else item
    return _BYTES_PER_FRAME_OF_PATH * len(path.alignment) if path else 0


def path_store() -> Spool[Any]:
    """For a Path, a Found, an Outcome or None per utterance."""
    return Spool(size_of=_size_of_path)


@dataclass
class AdaptedSpeaker:
    key: str
    speech: Spool[Searchable] = field(default_factory=speech_store)
    outcomes: Spool[Outcome] = field(default_factory=path_store)  # of those that have a path
    adaptations: dict[str, Adaptation] = field(default_factory=dict)  # by speaker or utterance
    failures: dict[str, str] = field(default_factory=dict)  # by utterance
    words: list[Word] = field(default_factory=list)  # of all its transcripts

    def owner_of(self, utterance: str) -> str:
        """The key of an utterance's transform."""
        return utterance if utterance in self.adaptations else self.key

    def with_features(self) -> Iterator[tuple[Outcome, InputUtterance, Array]]:
        """Each outcome, with its input and its (T, d) adapted features."""
        transforms = {owner: each.transform for owner, each in self.adaptations.items()}
        for outcome in self.outcomes:
            utterance, transform = (
                self.speech[outcome.place].utterance,
                transforms[self.owner_of(outcome.key)],
            )
            yield outcome, utterance, apply_transform(transform, utterance.feats)
