"""Kaldi's online i-vectors, from arrays of cepstra."""

import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qfmllr.adapt.online_ivector.extraction import (
    Extraction,
    OnlineExtractor,
    SpeakerState,
    Utterance,
)
from qfmllr.adapt.online_ivector.options import (
    ExtractionOptions,
    OnlineCmvnOptions,
    TrainingOptions,
)
from qfmllr.api.inputs import (
    Features,
    PathLike,
    as_floats,
    as_frames,
    as_utterances,
    file_name,
    listed,
    with_frames,
)
from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError, located
from qfmllr.tables.features import feature_fault
from qfmllr.tables.job import Job
from qfmllr.workflow.online_ivector import training
from qfmllr.workflow.online_ivector.folder import Folder, write_extractor


class OnlineIvectorExtractor:
    """Gives the i-vectors that Kaldi's nnet3 and chain models take, one every few frames.

    folder: an extractor's directory, Kaldi's or ours, or a Vosk model's folder.
    The other parameters are the options of `qfmllr extract-online-ivector`.

    Threads may share one, for different speakers.
    """

    def __init__(
        self,
        folder: PathLike | OnlineExtractor,
        *,
        ivector_period: int = 10,
        num_gselect: int = 5,
        min_post: float = 0.025,
        posterior_scale: float = 0.1,
        max_count: float = 0.0,
        max_remembered_frames: float = 1000.0,
    ):
        options = ExtractionOptions(
            num_gselect, min_post, posterior_scale, ivector_period, max_count, max_remembered_frames
        )
        if not isinstance(folder, OnlineExtractor):
            folder = Folder(file_name(folder, "folder")).read()
        self.ivector_dim, self.ivector_period = folder.model.ivector_dim, ivector_period
        self._extraction = Extraction(folder, options)
        self._speakers: dict[Hashable, SpeakerState] = {}

    def extract(
        self, feats: ArrayLike, speaker: Hashable = None, weights: ArrayLike | None = None
    ) -> Array:
        """(ceil(T / ivector_period), ivector_dim) float32, from one utterance's (T, d) cepstra.

        speaker: any name. The utterance starts from what that speaker's earlier ones left.
            Without a name it starts afresh, and nothing is remembered.
        weights: one for each frame, such as 0 for silence.
        """
        stream = self.stream(speaker)
        return np.concatenate([stream.accept(feats, weights), stream.finish()])

    def stream(self, speaker: Hashable = None) -> "OnlineIvectorStream":
        """An utterance that takes its cepstra in chunks, and gives the rows of `extract`."""
        return OnlineIvectorStream(self._extraction, self._speakers, speaker)

    def forget(self, speaker: Hashable) -> None:
        """Drop a speaker's state, which takes 25 kB at 100 dimensions."""
        self._speakers.pop(speaker, None)

    def save(self, folder: PathLike) -> None:
        """Write a directory that Kaldi's programs and ours read."""
        write_extractor(file_name(folder, "folder"), self._extraction.extractor)


class OnlineIvectorStream:
    """One utterance. Its speaker's state changes only when it is finished."""

    def __init__(
        self, extraction: Extraction, speakers: dict[Hashable, SpeakerState], speaker: Hashable
    ):
        self._normalisation = extraction.extractor.features.normalisation
        self._speakers, self._speaker = speakers, speaker
        self._utterance = Utterance(extraction, speakers.get(speaker, extraction.new_speaker))
        self._is_finished = False

    def _require_unfinished(self) -> None:
        if self._is_finished:
            raise QfmllrError("the utterance is finished; call stream() for the next one")

    def accept(self, feats: ArrayLike, weights: ArrayLike | None = None) -> Array:
        """The new rows, if any. A row is ready once the frames that are spliced to it have come."""
        self._require_unfinished()
        frames = as_frames(feats, "feats")
        with located("feats"):
            empty = np.empty((0, self._normalisation.dim), np.float32)
            frames = self._normalisation.without_pitch(frames) if frames.size else empty
        if fault := feature_fault(np.ascontiguousarray(frames)):
            raise QfmllrError(f"feats: {fault}")
        given = None if weights is None else np.atleast_1d(as_floats(weights, "weights"))
        if given is not None and not (
            given.shape == (len(frames),) and (given >= 0).all() and np.isfinite(given).all()
        ):
            raise QfmllrError(
                f"weights must be {len(frames)} finite numbers, none of them negative"
            )
        self._utterance.accept(frames, given)
        return self._utterance.new_ivectors(has_ended=False)

    def finish(self) -> Array:
        """The remaining rows, if any."""
        self._require_unfinished()
        self._is_finished, rows = True, self._utterance.new_ivectors(has_ended=True)
        if self._speaker is not None:
            self._speakers[self._speaker] = self._utterance.speaker_state()
        return rows


def _speaker_of_each(feats: Any, speakers: Any, count: int) -> Sequence[Hashable]:
    if speakers is None:
        return range(count)
    if isinstance(speakers, Mapping) and isinstance(feats, Mapping):
        if missing := [key for key in feats if key not in speakers]:
            raise QfmllrError(f"speakers has nothing for feats[{missing[0]!r}]")
        return [speakers[key] for key in feats]
    if isinstance(speakers, Mapping | str) or len(speakers := list(speakers)) != count:
        raise QfmllrError(f"speakers must name one for each of the {count} utterances of feats")
    return list(speakers)


def train_online_ivector(
    feats: Features,
    speakers: Sequence[Hashable] | Mapping[str, Hashable] | None = None,
    *,
    num_threads: int = 1,
    **options: Any,
) -> OnlineIvectorExtractor:
    """An extractor of Kaldi's kind, with its PCA and its UBM.

    feats: a list or a dict of utterances' plain cepstra, without any normalisation.
    speakers: each one's speaker, in the same form. Without it, each utterance is its own speaker.
    options: those of `qfmllr train-online-ivector`, such as num_gaussians=512 and ivector_dim=100.
    """
    if unknown := options.keys() - {each.name for each in fields(TrainingOptions)}:
        raise QfmllrError(f"there is no option {min(unknown)}")
    settings, feats = TrainingOptions(**options), listed(feats)
    if isinstance(feats, list) and feats and isinstance(feats[0], tuple):  # from read_table
        feats = dict(feats)
    utterances = as_utterances(feats)
    with_frames(utterances)
    by_speaker: dict[Hashable, list[Array]] = {}
    for each, speaker in zip(
        utterances, _speaker_of_each(feats, speakers, len(utterances)), strict=True
    ):
        by_speaker.setdefault(speaker, []).append(each.feats)

    def corpus() -> Iterator[tuple[object, Array]]:
        return ((name, each) for name, own in by_speaker.items() for each in own if each.size)

    size = training.survey(corpus)
    num_gaussians, warning = training.supported_gaussians(size, None, settings)
    if warning:
        warnings.warn(warning, stacklevel=2)
    with Job(num_threads=max(num_threads, 1)) as job:
        stages = training.Stages()
        extractor = training.train(
            corpus, size, OnlineCmvnOptions(), num_gaussians, stages, settings, job.map
        )
    return OnlineIvectorExtractor(extractor)
