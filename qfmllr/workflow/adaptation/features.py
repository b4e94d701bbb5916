"""From one speaker's cepstra to the model's features: digital silence, CDF matching, the mean."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.frontend.digital_silence import DigitalSilence
from qfmllr.frontend.features import cmvn_stats
from qfmllr.io.files import read_object
from qfmllr.io.spool import Spool
from qfmllr.workflow.adaptation.options import PassOptions
from qfmllr.workflow.adaptation.utterances import InputUtterance, SpeakerInputs
from qfmllr.workflow.search.speaker_model import SearchModel
from qfmllr.workflow.system import System

if TYPE_CHECKING:
    from qfmllr.adapt.cdf import Matcher
    from qfmllr.model.methods.cdf_map import CdfMap

NO_SOUND = "it holds no sound, only digital silence"


class _Entry(NamedTuple):
    key: str
    text: str | None
    no_sound: Array | None
    num_frames: int


class _Cepstra:
    """Those of a speaker's utterances, with their statistics for mean removal."""

    def __init__(self) -> None:
        self.by_utterance = Spool[Array]()
        self.stats: Array | None = None

    def append(self, cepstra: Array) -> None:
        self.by_utterance.append(cepstra)
        own = cmvn_stats(cepstra)
        self.stats = own if self.stats is None else self.stats + own


@dataclass
class SpeakerCepstra:
    """Digital silence is cut out, so that it reaches neither the mean nor the frames beside it."""

    entries: list[_Entry] = field(default_factory=list)
    cepstra: _Cepstra = field(default_factory=_Cepstra)
    silent_stats: list[Array] = field(default_factory=list)  # of the frames that were cut out
    cdf_map: "CdfMap | None" = None
    warnings: list[str] = field(default_factory=list)


def _matcher(path: str, strength: float, system: System) -> "Matcher":
    from qfmllr.adapt.cdf import MapOptions, Matcher
    from qfmllr.io.methods.cdf import CDF

    matcher = Matcher(read_object(path, CDF), MapOptions(strength=strength))
    if not system.takes(matcher.dim):
        raise QfmllrError(
            f"'{path}' must be a reference of static cepstra, as make_cdf.sh counts it, "
            f"but it has {system.misfit(matcher.dim)}"
        )
    return matcher


class SpeakerFeatures:
    """Threads may share it."""

    def __init__(self, system: System, unadapted: SearchModel, options: PassOptions):
        self._pipeline, self._unadapted = system.pipeline, unadapted
        self._silence = DigitalSilence(system.front_end) if system.front_end else None
        self._matcher = _matcher(options.cdf, options.cdf_strength, system) if options.cdf else None

    def add(self, speaker: SpeakerCepstra, key: str, cepstra: Array, text: str | None) -> None:
        """An error concerns this utterance alone."""
        no_sound = self._silence.frames(cepstra) if self._silence else None
        if no_sound is not None:
            speaker.silent_stats.append(cmvn_stats(cepstra[no_sound]))
            if no_sound.all():
                raise QfmllrError(NO_SOUND)
        speaker.entries.append(_Entry(key, text, no_sound, len(cepstra)))
        speaker.cepstra.append(cepstra if no_sound is None else cepstra[~no_sound])

    def utterances(
        self, speaker: SpeakerCepstra, cmvn: Array | None, keep_unmatched: bool
    ) -> SpeakerInputs:
        """`cmvn` has stored statistics of the cepstra, which serve while those are unchanged."""
        entries = speaker.entries
        if speaker.silent_stats:
            cmvn = None
        features, unmatched = self._features(speaker.cepstra, cmvn), None
        if self._matcher and entries:
            unmatched = features if keep_unmatched else None
            features = self._features(self._matched(speaker, self._matcher), None)

        def utterance(place: int) -> InputUtterance:
            key, text, no_sound, _ = entries[place]
            feats = self._with_silence(features(place), no_sound)
            plain = self._with_silence(unmatched(place), no_sound) if unmatched else None
            return InputUtterance(key, feats, text, no_sound, plain)

        keys, lengths = [entry.key for entry in entries], [entry.num_frames for entry in entries]
        return SpeakerInputs(keys, lengths, self._unadapted.gmm.dim, utterance)

    def kaldi_offset(self, speaker: SpeakerCepstra, cmvn: Array | None) -> list[float]:
        """How much larger Kaldi's features are, as its mean has the digital silence; or empty."""
        stats = speaker.cepstra.stats
        if stats is None or not speaker.silent_stats:
            return []
        mean = (stats[:1, :-1] / stats[0, -1]).astype(np.float32)
        kaldis = sum(speaker.silent_stats, stats) if cmvn is None else cmvn
        offset = self._pipeline.apply(mean, kaldis) - self._pipeline.apply(mean, stats)
        return list(map(float, offset[0]))

    def _features(self, cepstra: _Cepstra, cmvn: Array | None) -> Callable[[int], Array]:
        """From an utterance's place to the model's features."""
        pipeline, by_utterance = self._pipeline, cepstra.by_utterance
        if pipeline.online or not by_utterance:  # online, each depends on those before it
            return pipeline.apply_to_speaker(list(by_utterance)).__getitem__
        dim = by_utterance[0].shape[1]
        function = pipeline.for_speaker(dim, cepstra.stats if cmvn is None else cmvn)
        return lambda place: function(by_utterance[place])

    def _matched(self, speaker: SpeakerCepstra, matcher: "Matcher") -> _Cepstra:
        from qfmllr.adapt.cdf import Frames, accumulate

        unmatched, matched = speaker.cepstra.by_utterance, _Cepstra()
        stats = accumulate(map(Frames, unmatched), matcher.dim, matcher.num_bins)
        speaker.cdf_map, speaker.warnings = matcher.estimate(stats)
        for cepstra in unmatched:
            matched.append(speaker.cdf_map.apply(cepstra))
        return matched

    def _with_silence(self, feats: Array, no_sound: Array | None) -> Array:
        """The frames of digital silence come back, as a frame that the model knows for silence."""
        if no_sound is None:
            return feats
        whole = np.tile(self._unadapted.silent_frame, (len(no_sound), 1))
        whole[~no_sound] = feats
        return whole
