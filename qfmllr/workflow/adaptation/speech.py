"""A corpus opened for a system: its transcripts, and each speaker's way through the passes."""

from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

from qfmllr.errors import NoRoom, QfmllrError
from qfmllr.io.audio.formats import shown_location
from qfmllr.io.corpora.corpus import read_corpus
from qfmllr.tables.job import Job
from qfmllr.tables.workers import Workers
from qfmllr.workflow.adaptation.features import SpeakerCepstra
from qfmllr.workflow.adaptation.fit_check import check_features, check_mfcc_config
from qfmllr.workflow.adaptation.options import AudioOptions
from qfmllr.workflow.adaptation.passes import Passes
from qfmllr.workflow.adaptation.sources import open_cepstra
from qfmllr.workflow.adaptation.utterances import AdaptedSpeaker
from qfmllr.workflow.search.choice import open_searcher
from qfmllr.workflow.search.options import SearchOptions
from qfmllr.workflow.system import System

if TYPE_CHECKING:
    from qfmllr.model.methods.cdf_map import CdfMap

R = TypeVar("R")


@dataclass
class SpeakerResult:
    speaker: AdaptedSpeaker
    seconds: dict[str, float]  # of the utterances that came as far as the passes
    warnings: list[tuple[str, str]]  # about the audio, with their keys
    cdf_map: "CdfMap | None"
    kaldi_offset: list[float]
    commands: dict[str, str]  # for wav.scp, by recording


class CorpusSpeech:
    """Opening it checks that the system, its companions and the corpus belong together."""

    def __init__(
        self, job: Job, system: System, audio: str, search: SearchOptions, options: AudioOptions
    ):
        channel = options.channel
        self.corpus = read_corpus(audio, by_side=channel < 0, speakers=options)
        for warning in self.corpus.warnings:
            job.suspect(warning)
        self.texts = self.corpus.texts
        self.searcher = open_searcher(system, search, any(self.texts.values()))
        from_audio = bool(system.options.mfcc_config) or channel >= 0
        check_mfcc_config(system, self.corpus, channel)
        self.source = open_cepstra(self.corpus, system, from_audio, channel)
        self._job = job

    def place(self, key: str) -> str:
        """Where a person can listen to an utterance; empty if the corpus has no audio."""
        segment = self.corpus.segments[key]
        start = f", from {segment.start:.2f} s" if self.corpus.has_segments else ""
        location = self.corpus.locations.get(segment.recording)
        return shown_location(location) + start if location else ""

    def map(self, function: Callable[[str, Workers], R], speakers: Sequence[str]) -> Iterator[R]:
        """On the job's threads, in order. While speakers are few, each gets several threads."""
        self.source.prepare(self._job, speakers)
        workers = Workers(self._job.num_threads, len(speakers))

        def of_speaker(speaker: str) -> R:
            try:
                return function(speaker, workers)
            finally:
                workers.finish_speaker()

        return self._job.map(of_speaker, speakers)

    def adapt(
        self,
        passes: Passes,
        speaker: str,
        workers: Workers,
        only: Container[str] | None = None,
        with_text: bool = True,
    ) -> SpeakerResult:
        """All of a speaker's utterances, or those in `only`. It leaves logging to the caller."""
        failures, seconds, warnings, cepstra = {}, {}, [], SpeakerCepstra()
        texts = self.texts if with_text else {}
        keys = [key for key in self.corpus.spk2utt[speaker] if only is None or key in only]
        commands: dict[str, str] = {}
        for key, feats, failure, about_audio, _, command in self.source.cepstra(keys, workers):
            commands |= command
            warnings += [(key, warning) for warning in about_audio]
            try:
                if feats is None:
                    raise QfmllrError(failure)
                passes.features.add(cepstra, key, feats, texts.get(key))
                seconds[key] = len(feats) * self.source.framing.shift
            except NoRoom:
                raise
            except QfmllrError as error:
                failures[key] = str(error)
        try:
            cmvn = self.source.cmvn(speaker) if passes.system.pipeline.normalises else None
        except QfmllrError as error:
            failures |= dict.fromkeys(seconds, str(error))
            seconds, cepstra, cmvn = {}, SpeakerCepstra(), None

        is_scored = passes.searcher.decodes and bool(texts)
        utterances = passes.features.utterances(cepstra, cmvn, is_scored)
        if speaker == next(iter(self.corpus.spk2utt)):
            check_features(passes, self.corpus, self.source, utterances)
        adapted = passes.run(speaker, utterances, workers)
        adapted.failures = dict(sorted((failures | adapted.failures).items()))
        warnings += [(speaker, f"in CDF matching, {warning}") for warning in cepstra.warnings]
        offset = passes.features.kaldi_offset(cepstra, cmvn)
        return SpeakerResult(adapted, seconds, warnings, cepstra.cdf_map, offset, commands)
