"""A corpus opened for a system: the driver that suits it, and the way to each speaker's speech."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import chain

from qfmllr import log
from qfmllr.errors import QfmllrError
from qfmllr.frontend.segments import Cepstra
from qfmllr.io.corpora.conversations import with_times
from qfmllr.io.corpora.corpus import read_corpus
from qfmllr.io.corpora.segment import Segment, by_speaker
from qfmllr.settings import option_name
from qfmllr.tables.job import Job
from qfmllr.tables.workers import Workers
from qfmllr.workflow.adaptation.aligning import AligningDriver
from qfmllr.workflow.adaptation.choice import Drivers
from qfmllr.workflow.adaptation.driver import Driver
from qfmllr.workflow.adaptation.fit_check import check_features, check_mfcc_config
from qfmllr.workflow.adaptation.mixed import MixedDriver
from qfmllr.workflow.adaptation.options import AudioOptions, PassOptions
from qfmllr.workflow.adaptation.sources import FromAudio, open_cepstra
from qfmllr.workflow.adaptation.speaker import SpeakerResult, SpeakerSpeech
from qfmllr.workflow.adaptation.voice_groups import can_share_transforms, find_groups, groups_note
from qfmllr.workflow.search.options import SearchOptions
from qfmllr.workflow.system import System
from qfmllr.workflow.system.priors import ChosenPrior

Speakers = Mapping[str, Sequence[str]]  # the keys of some utterances, by speaker


def part_of(speakers: Speakers, part: int, num_parts: int) -> Speakers:
    """A run of neighbouring speakers. Parts count from 1."""
    first, stop = (len(speakers) * number // num_parts for number in (part - 1, part))
    return dict(list(speakers.items())[first:stop])


class CorpusSpeech:
    """Opening it checks that the system, its companions and the corpus belong together."""

    def __init__(
        self,
        job: Job,
        system: System,
        audio: str,
        passes: PassOptions,
        search: SearchOptions,
        options: AudioOptions,
    ):
        self._job, channel = job, options.channel
        self.corpus = corpus = read_corpus(audio, by_side=channel < 0, speakers=options)
        for warning in corpus.warnings:
            job.suspect(warning)
        if corpus.unread and not (
            any(corpus.texts.values()) or system.options.graph or system.options.lm
        ):
            raise QfmllrError(f"{corpus.unread}; {option_name('graph')} decodes without it")
        check_mfcc_config(system, corpus, channel)
        from_audio = bool(system.options.mfcc_config) or channel >= 0
        self.source = open_cepstra(corpus, system, from_audio, channel)
        self.frame_shift = self.source.framing.shift
        self.drivers = Drivers(system, passes, search, self.frame_shift)
        self.driver = self.drivers.for_corpus(corpus)
        if corpus.conversations and isinstance(self.driver, AligningDriver | MixedDriver):
            self.corpus = corpus.with_turns(self._timed_turns(self.drivers.aligning))
            self.source = open_cepstra(self.corpus, system, from_audio, channel)

    @cached_property
    def group_of(self) -> dict[str, str]:
        """For the speakers that are only recordings' names. Finding it reads those recordings."""
        corpus, source, driver = self.corpus, self.source, self.driver
        if len(corpus.unnamed_speakers) < 2 or not can_share_transforms(driver):
            return {}
        assert isinstance(source, FromAudio)
        found = find_groups(self._job, corpus, source, driver.features)
        log.info(groups_note(found))
        return found

    @cached_property
    def groups(self) -> dict[str, Speakers]:
        """The speakers who are adapted as one, by the name of the first. Most are alone."""
        groups: dict[str, dict[str, Sequence[str]]] = {}
        for speaker, keys in self.corpus.spk2utt.items():
            groups.setdefault(self.group_of.get(speaker, speaker), {})[speaker] = keys
        return dict(groups)

    @cached_property
    def speakers(self) -> Speakers:
        """With each group as one speaker."""
        return {name: list(chain(*own.values())) for name, own in self.groups.items()}

    def _timed_turns(self, driver: AligningDriver) -> dict[str, list[Segment]]:
        """Align each conversation as one utterance, unadapted, to find its turns."""
        conversations, timed = self.corpus.conversations, {}
        unadapted = driver.with_model(driver.system, PassOptions(passes=0), ChosenPrior(""))
        speakers = by_speaker(turns[0] for turns in conversations.values())
        for result, _ in self.adapt(unadapted, speakers, self.corpus.texts):
            for key, cause in result.failures.items():
                timed[key] = [turn._replace(fault=cause) for turn in conversations[key]]
            for key, found, *_ in result.outcomes:
                assert found.verdict
                turns = conversations[key]
                counts = [len(driver.aligner.graphs.words(turn.text or "")) for turn in turns]
                timed[key] = with_times(turns, counts, found.verdict.words, self.frame_shift)
        return timed

    def adapt(
        self, driver: Driver, speakers: Speakers, texts: Mapping[str, str]
    ) -> Iterator[tuple[SpeakerResult, Workers]]:
        """On the job's threads, in order. Each result comes with the threads that are idle."""
        self.source.prepare(self._job, list(speakers))
        workers = Workers(self._job.num_threads, len(speakers))

        def adapted(speaker: str) -> SpeakerResult:
            speech = self._read(driver, speaker, speakers[speaker], texts, workers)
            return driver.adapt(speech, workers)

        def of_speaker(speaker: str) -> tuple[SpeakerResult, Workers]:
            try:
                return workers.call(adapted, speaker), workers
            finally:
                workers.finish_speaker()

        return self._job.map(of_speaker, speakers)

    def _read(
        self,
        driver: Driver,
        speaker: str,
        keys: Sequence[str],
        texts: Mapping[str, str],
        workers: Workers,
    ) -> SpeakerSpeech:
        try:
            cmvn = self.source.cmvn(speaker) if driver.system.pipeline.normalises else None
        except QfmllrError as error:
            failed = [Cepstra(key, failure=str(error)) for key in keys]
            return driver.features.speech(speaker, failed, texts)
        speech = driver.features.speech(speaker, self.source.cepstra(keys, workers), texts, cmvn)
        if speaker == next(iter(self.corpus.spk2utt)):
            check_features(driver, self.corpus, self.source, speech)
        return speech
