"""What a driver takes for a speaker, and what it returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qfmllr.adapt.estimator import Estimate
from qfmllr.arrays import Array
from qfmllr.asr.search import Path
from qfmllr.asr.words import WordTally
from qfmllr.io import spool
from qfmllr.model.methods.results import FeatureTransforms, ModelTransforms
from qfmllr.model.methods.transforms import PreparedTransform
from qfmllr.model.stats.fmllr import ClassStats
from qfmllr.workflow.search.utterance import Found, Utterance

if TYPE_CHECKING:
    from qfmllr.model.methods.cdf_map import CdfMap

_PATH_BYTES, _FOUND_BYTES = 8, 20  # per frame


class SpeakerSpeech:
    """A speaker's utterances, by key. Each one's features are computed on first use, by any thread.

    Those that do not fit in memory are computed again on every use, which is as fast as reading
    them from a file.
    """

    compute: Callable[[str], Utterance]
    sound: spool.SpooledDict[Array]  # the cepstra, without digital silence

    def __init__(self, key: str, texts: Mapping[str, str]):
        self.key = key
        self.texts = texts  # transcripts to align to, or references to score a decoding on
        self.lengths: dict[str, int] = {}  # in frames, of the utterances that could be read
        self.failures: dict[str, str] = {}  # why the others could not
        self.warnings: list[tuple[str, str]] = []  # about the audio, with their keys
        self.commands: dict[str, str] = {}  # for wav.scp, by recording
        self.kaldi_offset: list[float] = []  # what digital silence in the mean adds to features
        self.mean_offset: list[float] = []  # what its own mean adds, if it has that of a group
        self.cdf_map: CdfMap | None = None
        self.unmatched: Callable[[str], Utterance] | None = None  # without the CDF map
        self.no_sound: dict[str, Array] = {}  # which frames are digital silence, if any are
        self.cmvn: Array | None = None  # the statistics whose mean was removed
        self.sound_stats: dict[str, Array] = {}  # each utterance's share of those
        self.silent_stats: dict[str, Array] = {}  # of the digital silence that is not in them
        self.earlier: ClassStats | None = None  # of other speech by this voice, for each estimate
        self.scale_sums: Array = np.zeros(4)  # of that speech too, for the acoustic scale
        self._held: dict[str, Utterance] = {}
        self._samples: dict[tuple[str, int], Utterance] = {}
        self._room = spool.MEMORY_BYTES

    def __getitem__(self, key: str) -> Utterance:
        if (utterance := self._held.get(key)) is None:
            utterance = self.compute(key)
            if self._room > 0:
                self._held[key] = utterance
                self._room -= utterance.feats.nbytes
        return utterance

    def cepstra(self, key: str) -> Array:
        """(T, d) an utterance's static features, with zeros for digital silence."""
        sound = self.sound[key]
        if key not in self.no_sound:
            return sound
        whole = np.zeros((self.lengths[key], sound.shape[1]), sound.dtype)
        whole[~self.no_sound[key]] = sound
        return whole

    def sample(self, key: str, stride: int, whole: Utterance | None = None) -> Utterance:
        """One frame in every `stride`. If the caller has the `whole`, the sample is kept."""
        if (sample := self._samples.get((key, stride))) is None:
            feats, no_sound = whole or self[key]
            silent = None if no_sound is None else no_sound[::stride]
            sample = Utterance(np.ascontiguousarray(feats[::stride]), silent)
        if whole and stride > 1:
            self._samples[key, stride] = sample
        return sample


@dataclass(frozen=True)
class Adaptation:
    """What the methods found for a speaker, or for an utterance that has a transform of its own."""

    estimate: Estimate[FeatureTransforms]  # it counts as updated if any method changed something
    ivector: Array | None = None
    mllr: ModelTransforms | None = None
    acoustic_scale: float | None = None  # of the last search, if the speech was decoded
    scale_sums: Array | None = None  # what that scale was chosen from

    @property
    def transform(self) -> Array:
        """(d, d + 1) float32."""
        return self.estimate.transforms.matrices[0].astype(np.float32)

    @cached_property
    def prepared(self) -> PreparedTransform:
        return PreparedTransform(self.transform, len(self.transform))


class Outcome(NamedTuple):
    key: str
    found: Found
    text: str | None  # the words as they were aligned, or the reference
    loglike_before: float | None  # of the path without adaptation, if there is one
    errors: tuple[int, int, int] | None = None  # the reference's words; errors before, and after

    @property
    def num_frames(self) -> int:
        return len(self.found.path.alignment)


class Failure(NamedTuple):
    key: str
    cause: str


def size_of_result(item: Path | Found | Outcome | Failure | None) -> int:
    """For a Spool."""
    item = item.found if isinstance(item, Outcome) else item
    if isinstance(item, Found):
        return _FOUND_BYTES * len(item.path.alignment)
    return _PATH_BYTES * len(item.alignment) if isinstance(item, Path) else 0


class SpeakerResult:
    def __init__(self, speech: SpeakerSpeech):
        self.key, self.speech = speech.key, speech
        self.outcomes = spool.Spool[Outcome](size_of_result)  # of the utterances that have a path
        self.failures = dict(speech.failures)  # the causes, for the others
        self.adaptations: dict[str, Adaptation] = {}  # by speaker or utterance
        self.words = WordTally()  # of the transcripts

    def owner_of(self, utterance: str) -> str:
        """The key of an utterance's transform."""
        return utterance if utterance in self.adaptations else self.key

    def adapted(self, key: str) -> tuple[Utterance, Array]:
        """An utterance, and its (T, d) adapted features."""
        utterance = self.speech[key]
        return utterance, self.adaptations[self.owner_of(key)].prepared(utterance.feats)
