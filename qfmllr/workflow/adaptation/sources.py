"""A corpus's static features, a speaker at a time: from its audio, or from its feats.scp."""

from collections.abc import Iterable, Iterator
from contextlib import closing
from typing import NamedTuple, Protocol

import numpy as np

from qfmllr import kernels, log
from qfmllr.arrays import Array
from qfmllr.errors import FormatError, QfmllrError
from qfmllr.frontend.front_end import FrontEnd
from qfmllr.frontend.mfcc import dither_seed
from qfmllr.frontend.samples import Segment, by_recording, read_segments
from qfmllr.io.audio.formats import header_duration
from qfmllr.io.corpora.corpus import Corpus
from qfmllr.io.files import Loader, read_object
from qfmllr.io.kaldi import recipe
from qfmllr.io.kaldi.objects import DOUBLE_MATRIX, MATRIX
from qfmllr.io.spool import Spool
from qfmllr.io.text import split_fields
from qfmllr.tables.features import LARGEST
from qfmllr.tables.job import Job
from qfmllr.workflow.system.system import System


class Cepstra(NamedTuple):
    """An utterance's static features, or else why it has none."""

    key: str
    feats: Array | None
    failure: str = ""
    warnings: tuple[str, ...] = ()


class CepstraSource(Protocol):
    """Threads may share one, for different speakers."""

    description: str
    table: str  # the one that lists the utterances
    frame_shift: float

    def of_speaker(self, speaker: str) -> Iterator[Cepstra]:
        """All of a speaker's utterances, in their order."""

    def cmvn(self, speaker: str) -> Array | None:
        """The statistics of mean removal, if the corpus has its own."""

    def seconds(self, utterance: str) -> float | None:
        """The length of an utterance that could not be read, if anything tells."""


class FromAudio:
    """Reads each recording once. `read_shared_recordings` comes before any speaker."""

    def __init__(self, corpus: Corpus, front_end: FrontEnd, channel: int):
        self._corpus, self._front_end = corpus, front_end
        self._channel = channel if channel >= 0 else front_end.audio.channel
        self._locations = corpus.data.tables["wav.scp"]
        self.description = f"Features are computed from the audio, as '{front_end.source}' says."
        self.table, self.frame_shift = corpus.data.audio_table, front_end.frame_shift
        self._shared = Spool[Cepstra]()
        self._places: dict[str, int] = {}  # in _shared, by utterance

    def read_shared_recordings(self, job: Job) -> None:
        """Those with several speakers, whose cepstra then wait in memory or in TMPDIR."""
        if self.table != "segments":
            return
        speakers = self._corpus.data.utt2spk
        recordings = by_recording(self._segments(speakers)[0]).values()
        shared = [own for own in recordings if len({speakers[s.utterance] for s in own}) > 1]
        for results in job.map(self._of_recording, shared):
            for cepstra in results:
                self._places[cepstra.key] = len(self._shared)
                self._shared.append(cepstra)

    def _segment(self, key: str) -> Segment:
        if key in self._corpus.faults:
            raise QfmllrError(self._corpus.faults[key])
        if key not in (listed := self._corpus.data.tables[self.table]):
            raise QfmllrError(f"it is in utt2spk, but not in {self.table}")
        if self.table != "segments":
            return Segment(key, key)
        segment = Segment.parse(key, split_fields(listed[key]))
        if segment.recording not in self._locations:
            raise QfmllrError(f"wav.scp has no recording '{segment.recording}'")
        return segment

    def _segments(self, keys: Iterable[str]) -> tuple[list[Segment], dict[str, Cepstra]]:
        """Those that are sound, and the failures of the others."""
        segments, failed = [], {}
        for key in keys:
            try:
                segments.append(self._segment(key))
            except QfmllrError as error:
                failed[key] = Cepstra(key, None, str(error))
        return segments, failed

    def _of_recording(self, segments: list[Segment]) -> list[Cepstra]:
        location, front_end = self._locations[segments[0].recording], self._front_end
        recording = read_segments(location, segments, front_end.rate, self._channel)
        results = [Cepstra(key, None, cause) for key, cause in recording.failures.items()]
        for key, samples in recording.samples.items():
            try:
                results.append(Cepstra(key, front_end.cepstra(samples, dither_seed(key))))
            except QfmllrError as error:
                results.append(Cepstra(key, None, str(error)))
        if recording.warnings:
            results[0] = results[0]._replace(warnings=tuple(recording.warnings))
        return results

    def of_speaker(self, speaker: str) -> Iterator[Cepstra]:
        keys = self._corpus.data.spk2utt[speaker]
        segments, ready = self._segments(key for key in keys if key not in self._places)
        recordings = iter(by_recording(segments).values())
        for key in keys:
            if key in self._places:
                yield self._shared[self._places[key]]
                continue
            while key not in ready:
                ready.update((each.key, each) for each in self._of_recording(next(recordings)))
            yield ready.pop(key)

    def cmvn(self, speaker: str) -> None:
        return None

    def seconds(self, utterance: str) -> float | None:
        try:
            segment = self._segment(utterance)
            if segment.end < 0:
                return header_duration(self._locations[segment.recording]) or None
        except QfmllrError:
            return None
        length = segment.end - segment.start
        return length if 0 < length < float("inf") else None


class FromFeatures:
    """Reads feats.scp, with cmvn.scp if there is one, as Kaldi's scripts do."""

    table = "feats.scp"

    def __init__(self, corpus: Corpus, dim: int, frame_shift: float):
        self._data, self._dim, self.frame_shift = corpus.data, dim, frame_shift
        self.description = f"Features are read from '{corpus.name}/feats.scp'."

    def _read(self, loader: Loader, key: str) -> Array:
        if (location := self._data.tables["feats.scp"].get(key)) is None:
            raise QfmllrError("it is in utt2spk, but not in feats.scp")
        try:
            feats = loader.load(location, MATRIX)
        except FormatError as error:
            raise QfmllrError(f"'{location}': {error}") from None
        if not feats.size:
            raise QfmllrError("the utterance has no frames")
        if feats.shape[1] != self._dim:
            raise QfmllrError(f"its dimension is {feats.shape[1]}, and the others' {self._dim}")
        if not kernels.bounded(feats, LARGEST):
            raise QfmllrError(f"the features hold NaN, infinity or a value beyond {LARGEST:g}")
        return feats

    def of_speaker(self, speaker: str) -> Iterator[Cepstra]:
        with closing(Loader()) as loader:
            for key in self._data.spk2utt[speaker]:
                try:
                    yield Cepstra(key, self._read(loader, key))
                except QfmllrError as error:
                    yield Cepstra(key, None, str(error))

    def cmvn(self, speaker: str) -> Array | None:
        if "cmvn.scp" not in self._data.tables:
            return None
        if (location := self._data.tables["cmvn.scp"].get(speaker)) is None:
            raise QfmllrError(f"cmvn.scp lacks its speaker '{speaker}'")
        stats = read_object(location, DOUBLE_MATRIX)
        if stats.shape != (2, self._dim + 1) or not (np.isfinite(stats).all() and stats[0, -1] > 0):
            raise QfmllrError(f"'{location}' in cmvn.scp does not hold statistics of feats.scp")
        return stats

    def seconds(self, utterance: str) -> None:
        return None


def _stored_dimension(corpus: Corpus, system: System) -> int:
    """That of feats.scp, which must hold the static features that the model's pipeline takes."""
    table = f"'{corpus.name}/feats.scp'"
    if "adapted" in corpus.data.notes:
        raise QfmllrError(f"{table} holds features that are adapted already")
    if "mfcc.conf" in corpus.data.notes and not recipe.has_own_cepstra(system.path):
        raise QfmllrError(f"{table} has compute-mfcc's cepstra, and the model needs Kaldi's")
    fault = "it is empty"
    for location in corpus.data.tables["feats.scp"].values():
        try:
            feats = read_object(location, MATRIX)
        except QfmllrError as error:
            fault = str(error)
            continue
        if feats.size and not system.takes(feats.shape[1]):
            raise QfmllrError(f"{table} has {system.misfit(feats.shape[1])}")
        if feats.size:
            return int(feats.shape[1])
    raise QfmllrError(f"nothing in {table} can be read: {fault}")


def open_cepstra(
    job: Job, corpus: Corpus, system: System, from_audio: bool, channel: int
) -> CepstraSource:
    """feats.scp if it suits the model, unless `from_audio` or there is none; else the audio."""
    tables = corpus.data.tables
    if "feats.scp" in tables and not (from_audio and "wav.scp" in tables):
        try:
            dim = _stored_dimension(corpus, system)
        except QfmllrError as error:
            if "wav.scp" not in tables:
                raise
            log.warning(f"{error}; so the audio is used")
        else:
            return FromFeatures(corpus, dim, system.framing.shift)
    source = FromAudio(corpus, system.checked_front_end(), channel)
    source.read_shared_recordings(job)
    return source
