"""From one speaker's cepstra to the model's features: digital silence, CDF matching, the mean."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.frontend.digital_silence import DigitalSilence
from qfmllr.frontend.front_end import model_features
from qfmllr.io.files import read_object
from qfmllr.io.spool import Spool
from qfmllr.workflow.adaptation.options import PassOptions
from qfmllr.workflow.adaptation.utterances import InputUtterance
from qfmllr.workflow.search.speaker_model import SearchModel
from qfmllr.workflow.system import System

if TYPE_CHECKING:
    from qfmllr.adapt.cdf import Matcher
    from qfmllr.model.cdf_map import CdfMap

NO_SOUND = "it holds no sound, only digital silence"


class _Entry(NamedTuple):
    key: str
    text: str | None
    no_sound: Array | None


@dataclass
class SpeakerCepstra:
    """Digital silence is cut out, so that it reaches neither the mean nor the frames beside it."""

    entries: list[_Entry] = field(default_factory=list)
    cepstra: Spool[Array] = field(default_factory=Spool)
    num_frames: int = 0
    cdf_map: "CdfMap | None" = None
    warnings: list[str] = field(default_factory=list)


def _matcher(path: str, strength: float, system: System) -> "Matcher":
    from qfmllr.adapt.cdf import MapOptions, Matcher
    from qfmllr.io.cdf import CDF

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
        if no_sound is not None and no_sound.all():
            raise QfmllrError(NO_SOUND)
        speaker.num_frames += len(cepstra)
        speaker.entries.append(_Entry(key, text, no_sound))
        speaker.cepstra.append(cepstra if no_sound is None else cepstra[~no_sound])

    def utterances(
        self, speaker: SpeakerCepstra, cmvn: Array | None, keep_unmatched: bool
    ) -> Iterator[InputUtterance]:
        """`cmvn` has stored statistics of the cepstra, which serve while those are unchanged."""
        if any(entry.no_sound is not None for entry in speaker.entries):
            cmvn = None
        plain = iter(
            model_features(self._pipeline, speaker.cepstra, cmvn) if speaker.entries else ()
        )
        if not (self._matcher and speaker.entries):
            for (key, text, no_sound), feats in zip(speaker.entries, plain, strict=True):
                yield InputUtterance(key, self._with_silence(feats, no_sound), text, no_sound)
            return
        matched = model_features(self._pipeline, self._matched(speaker, self._matcher))
        for (key, text, no_sound), feats in zip(speaker.entries, matched, strict=True):
            unmatched = self._with_silence(next(plain), no_sound) if keep_unmatched else None
            feats = self._with_silence(feats, no_sound)
            yield InputUtterance(key, feats, text, no_sound, unmatched)

    def _matched(self, speaker: SpeakerCepstra, matcher: "Matcher") -> Iterable[Array]:
        from qfmllr.adapt.cdf import Frames, accumulate

        stats = accumulate(map(Frames, speaker.cepstra), matcher.dim, matcher.num_bins)
        speaker.cdf_map, speaker.warnings = matcher.estimate(stats)
        matched = Spool[Array]()
        for cepstra in speaker.cepstra:
            matched.append(speaker.cdf_map.apply(cepstra))
        return matched

    def _with_silence(self, feats: Array, no_sound: Array | None) -> Array:
        """The frames of digital silence come back, as a frame that the model knows for silence."""
        if no_sound is None:
            return feats
        whole = np.tile(self._unadapted.silent_frame, (len(no_sound), 1))
        whole[~no_sound] = feats
        return whole
