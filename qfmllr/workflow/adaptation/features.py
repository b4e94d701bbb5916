"""From one speaker's cepstra to the model's features: digital silence, CDF matching, the mean."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.frontend.digital_silence import DigitalSilence
from qfmllr.frontend.features import cmvn_stats
from qfmllr.frontend.segments import Cepstra
from qfmllr.io import spool
from qfmllr.io.files import read_object
from qfmllr.kernels.blocks import rows_by_block
from qfmllr.model.methods.speaker_memory import SpeakerMemory
from qfmllr.model.stats.fmllr import ClassStats
from qfmllr.workflow.adaptation.options import PassOptions
from qfmllr.workflow.adaptation.speaker import SpeakerSpeech
from qfmllr.workflow.search.speaker_model import SearchModel
from qfmllr.workflow.search.utterance import Utterance
from qfmllr.workflow.system import System

if TYPE_CHECKING:
    from qfmllr.adapt.cdf import Matcher
    from qfmllr.model.methods.cdf_map import CdfMap

NO_SOUND = "it holds no sound, only digital silence"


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


class _Sound:
    """A speaker's cepstra without their digital silence, and their statistics for the mean."""

    def __init__(self) -> None:
        self.cepstra = spool.SpooledDict[Array]()
        self.stats: Array = np.zeros(())
        self.stats_of: dict[str, Array] = {}

    def add(self, key: str, cepstra: Array) -> None:
        self.cepstra.add(key, cepstra)
        self.stats_of[key] = cmvn_stats(cepstra)
        self.stats = self.stats + self.stats_of[key]


class SpeakerFeatures:
    """Threads may share it."""

    def __init__(self, system: System, unadapted: SearchModel, options: PassOptions):
        self._pipeline, self._unadapted = system.pipeline, unadapted
        self._silence = DigitalSilence(system.front_end) if system.front_end else None
        self._matcher = _matcher(options.cdf, options.cdf_strength, system) if options.cdf else None

    def speech(
        self,
        speaker: str,
        utterances: Iterable[Cepstra],
        texts: Mapping[str, str],
        cmvn: Array | None = None,
        memory: SpeakerMemory | None = None,
    ) -> SpeakerSpeech:
        """`cmvn` has stored statistics of the cepstra, which serve while those are unchanged.

        A `memory` of earlier speech counts in the mean, and in every estimate.
        Digital silence is cut out, so that it reaches neither the mean nor the frames beside it.
        """
        speech, sound = SpeakerSpeech(speaker, texts), _Sound()
        speech.sound, no_sound = sound.cepstra, speech.no_sound
        for key, cepstra, failure, warnings, _, commands in utterances:
            speech.warnings += [(key, warning) for warning in warnings]
            speech.commands |= commands
            if cepstra is None:
                speech.failures[key] = failure
                continue
            if self._silence and (silent := self._silence.frames(cepstra)) is not None:
                no_sound[key] = silent
                speech.silent_stats[key] = cmvn_stats(cepstra[silent])
                if silent.all():
                    speech.failures[key] = NO_SOUND
                    continue
            speech.lengths[key] = len(cepstra)
            sound.add(key, cepstra[~no_sound[key]] if key in no_sound else cepstra)
        if not speech.lengths:
            return speech

        if memory and memory.cmvn is not None:
            speech.scale_sums = memory.scale_sums
            sound.stats, speech.earlier = sound.stats + memory.cmvn, memory.fmllr
            if memory.fmllr:  # the mean has moved, and so have the features of the earlier speech
                offset = np.array(self._offset(memory.cmvn, sound.stats))
                speech.earlier = ClassStats((memory.fmllr[0].shifted(offset),))
        if no_sound:
            kaldis = sum(speech.silent_stats.values(), sound.stats) if cmvn is None else cmvn
            speech.kaldi_offset, cmvn = self._offset(sound.stats, kaldis), None
        speech.compute = self._features(sound, cmvn, no_sound)
        if self._matcher:
            sound, speech.cdf_map, warnings = _matched(sound, self._matcher)
            speech.warnings += [(speaker, f"in CDF matching, {warning}") for warning in warnings]
            speech.unmatched, speech.compute = speech.compute, self._features(sound, None, no_sound)
        speech.cmvn, speech.sound_stats = sound.stats, sound.stats_of
        return speech

    def sound_of(self, cepstra: Array) -> Array:
        """The frames that are not digital silence."""
        silent = self._silence.frames(cepstra) if self._silence else None
        return cepstra if silent is None else cepstra[~silent]

    def offsets(self, group: SpeakerSpeech, keys: Sequence[str]) -> tuple[list[float], list[float]]:
        """The `mean_offset` and the `kaldi_offset` of a speaker who has these keys of a group."""
        assert group.cmvn is not None
        own = np.sum([group.sound_stats[key] for key in keys if key in group.sound_stats], axis=0)
        silent = [group.silent_stats[key] for key in keys if key in group.silent_stats]
        return self._offset(group.cmvn, own), self._offset(own, sum(silent, own)) if silent else []

    def _features(
        self, sound: _Sound, cmvn: Array | None, no_sound: Mapping[str, Array]
    ) -> Callable[[str], Utterance]:
        """From a key to its features. Digital silence comes back, as the model's own silence."""
        pipeline, cepstra, online = self._pipeline, sound.cepstra, dict[str, Array]()
        if pipeline.online:  # each utterance depends on those before it
            online.update(
                zip(cepstra, pipeline.apply_to_speaker(list(cepstra.values())), strict=True)
            )
        apply = pipeline.for_speaker(
            sound.stats.shape[1] - 1, sound.stats if cmvn is None else cmvn
        )

        def utterance(key: str) -> Utterance:
            feats = online[key] if online else apply(cepstra[key])
            if key not in no_sound:
                return Utterance(feats)
            return Utterance(_with_silence(feats, no_sound[key], self._unadapted), no_sound[key])

        return utterance

    def _offset(self, stats: Array, other_stats: Array) -> list[float]:
        """How much larger the features are under other statistics of the mean."""
        if self._pipeline.online:  # its mean is that of a sliding window
            return [0.0] * self._unadapted.gmm.dim
        mean = (stats[:1, :-1] / stats[0, -1]).astype(np.float32)
        offset = self._pipeline.apply(mean, other_stats) - self._pipeline.apply(mean, stats)
        return list(map(float, offset[0]))


def _with_silence(feats: Array, no_sound: Array, model: SearchModel) -> Array:
    """(T, d) with the model's silence in the frames of the (T,) mask, and `feats` in the others."""
    source = np.cumsum(~no_sound) - 1

    def of_block(start: int, stop: int) -> Array:
        rows: Array = feats.take(source[start:stop], axis=0)
        rows[no_sound[start:stop]] = model.silent_frame
        return rows

    return rows_by_block(of_block, (len(no_sound), feats.shape[1]))


def _matched(sound: _Sound, matcher: "Matcher") -> tuple[_Sound, "CdfMap", list[str]]:
    """The cepstra after their CDF map; the map; and its warnings."""
    from qfmllr.adapt.cdf import Frames, accumulate

    stats = accumulate(map(Frames, sound.cepstra.values()), matcher.dim, matcher.num_bins)
    (cdf_map, warnings), matched = matcher.estimate(stats), _Sound()
    for key, cepstra in sound.cepstra.items():
        matched.add(key, cdf_map.apply(cepstra))
    return matched, cdf_map, warnings
