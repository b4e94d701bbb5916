"""A corpus's static features, a speaker at a time: from its audio, or from its feats.scp."""

import math
import threading
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import replace

import numpy as np

from qfmllr import kernels, log
from qfmllr.arrays import Array
from qfmllr.errors import FormatError, QfmllrError
from qfmllr.frontend.front_end import Framing, FrontEnd
from qfmllr.frontend.segments import Cepstra, segment_cepstra
from qfmllr.io.audio.formats import header_duration
from qfmllr.io.corpora.corpus import Corpus
from qfmllr.io.corpora.segment import by_recording
from qfmllr.io.files import Loader, read_object
from qfmllr.io.front_end_record import OWN, front_end_kind
from qfmllr.io.kaldi.objects import DOUBLE_MATRIX, MATRIX
from qfmllr.io.spool import SpooledDict
from qfmllr.tables.features import LARGEST
from qfmllr.tables.job import Job
from qfmllr.tables.workers import Workers
from qfmllr.workflow.system import System


class FromAudio:
    """Reads each recording once."""

    def __init__(self, corpus: Corpus, front_end: FrontEnd, channel: int):
        if channel >= 0:
            front_end = front_end._replace(audio=replace(front_end.audio, channel=channel))
        self._corpus, self._front_end = corpus, front_end
        has_warps = any(segment.warp is not None for segment in corpus.segments.values())
        warped = ", with the VTLN warps of the data directory" if has_warps else ""
        self.description = (
            f"Features are computed from the audio, as '{front_end.source}' says{warped}."
        )
        self.table, self.framing = corpus.stored.audio_table, front_end.framing
        self._shared, self._lock = SpooledDict[Cepstra](), threading.Lock()
        self.keeps_all = False  # for a job that goes through the speech several times

    def prepare(self, job: Job, speakers: Sequence[str]) -> None:
        """Read the recordings that they share with others. The cepstra wait in memory or TMPDIR."""
        corpus, wanted, shared = self._corpus, set(speakers), []
        if not corpus.has_segments:
            return
        for own in by_recording(corpus.segments.values()).values():
            present = {segment.speaker for segment in own}
            if len(present) > 1 and present & wanted and own[0].key not in self._shared:
                shared += own
        for cepstra in segment_cepstra(shared, corpus.locations, self._front_end, job.map):
            self._shared.add(cepstra.key, cepstra)

    def cepstra(self, keys: Sequence[str], workers: Workers) -> Iterator[Cepstra]:
        """Those of some utterances of one speaker, in order."""
        own = [self._corpus.segments[key] for key in keys if key not in self._shared]
        computed = segment_cepstra(own, self._corpus.locations, self._front_end, workers.map)
        for key in keys:
            cepstra = self._shared[key] if key in self._shared else next(computed)
            if self.keeps_all:
                self.keep(cepstra)
            yield cepstra

    def keep(self, cepstra: Cepstra) -> None:
        """So that its recording is not read again."""
        with self._lock:
            if cepstra.key not in self._shared:
                self._shared.add(cepstra.key, cepstra)

    def cmvn(self, speaker: str) -> None:
        return None

    def seconds(self, utterance: str) -> float | None:
        """The length of an utterance that could not be read, if anything tells."""
        segment = self._corpus.segments.get(utterance)
        if segment is None or segment.fault:
            return None
        end: float | None = segment.end
        if end == -1:
            try:
                end = header_duration(self._corpus.locations[segment.recording])
            except QfmllrError:
                return None
        return end - segment.start if end and end > segment.start else None


class FromFeatures:
    """Reads feats.scp, with cmvn.scp if there is one, as Kaldi's scripts do."""

    table = "feats.scp"

    def __init__(self, corpus: Corpus, dim: int, framing: Framing):
        self._data, self._dim, self.framing = corpus.stored, dim, framing
        self.description = f"Features are read from '{corpus.name}/feats.scp'."

    def prepare(self, job: Job, speakers: Sequence[str]) -> None:
        pass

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
            raise QfmllrError(f"its dimension is {feats.shape[1]}, but the others have {self._dim}")
        if not kernels.bounded(feats, LARGEST):
            raise QfmllrError(f"the features hold NaN, infinity or a value beyond {LARGEST:g}")
        return feats

    def cepstra(self, keys: Sequence[str], workers: Workers) -> Iterator[Cepstra]:
        with closing(Loader()) as loader:
            for key in keys:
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


CepstraSource = FromAudio | FromFeatures  # threads may share one, for different speakers


def _stored_dimension(corpus: Corpus, system: System) -> int:
    """That of feats.scp, which must hold the static features that the model's pipeline takes."""
    table = f"'{corpus.name}/feats.scp'"
    if "adapted" in corpus.stored.notes:
        raise QfmllrError(f"{table} holds features that are adapted already")
    if front_end_kind(corpus.name) == OWN and system.front_end_kind != OWN:
        raise QfmllrError(f"{table} has compute-mfcc's cepstra, and the model needs Kaldi's")
    fault = "it is empty"
    for location in corpus.stored.tables["feats.scp"].values():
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


def _stored_framing(corpus: Corpus, system: System) -> Framing:
    """That of feats.scp: the model's, with the data directory's frame_shift if it has one."""
    usual, place = system.framing, f"'{corpus.name}/frame_shift'"
    if "frame_shift" not in corpus.stored.notes:
        return usual
    text, shift = " ".join(corpus.stored.notes["frame_shift"]).strip(), 0.0
    with suppress(ValueError):
        shift = float(text)
    if not 0 < shift < math.inf:
        raise QfmllrError(f"{place}: expected a positive number, found '{text}'")
    if system.front_end and not math.isclose(shift, usual.shift, rel_tol=0.01):
        log.warning(
            f"{place} is {shift:g} s, but '{system.front_end.source}' has {usual.shift:g} s; times "
            "follow the first, but check that these are the features that the model was trained on"
        )
    return Framing(shift, usual.offset + (usual.shift - shift) / 2 if usual.offset else 0.0)


def open_cepstra(corpus: Corpus, system: System, from_audio: bool, channel: int) -> CepstraSource:
    """feats.scp if it suits the model, unless `from_audio` or there is none; else the audio."""
    tables = corpus.stored.tables
    if "feats.scp" in tables and not (from_audio and "wav.scp" in tables):
        try:
            dim = _stored_dimension(corpus, system)
        except QfmllrError as error:
            if "wav.scp" not in tables:
                raise
            log.warning(f"{error}; so the audio is used")
        else:
            return FromFeatures(corpus, dim, _stored_framing(corpus, system))
    return FromAudio(corpus, system.checked_front_end(), channel)
