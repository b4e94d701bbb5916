"""What the two drivers share. aligning.py and decoding.py each have the steps of one job."""

from abc import ABC, abstractmethod
from bisect import bisect
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

from qfmllr.asr.words import WordTally
from qfmllr.io.spool import SpooledDict
from qfmllr.model.fit import features_misfit
from qfmllr.model.stats.fmllr import ClassStats
from qfmllr.tables.workers import ONE_THREAD, Workers
from qfmllr.workflow.adaptation.features import SpeakerFeatures
from qfmllr.workflow.adaptation.methods import Methods
from qfmllr.workflow.adaptation.options import PassOptions
from qfmllr.workflow.adaptation.speaker import (
    Adaptation,
    Failure,
    Outcome,
    SpeakerResult,
    SpeakerSpeech,
    size_of_result,
)
from qfmllr.workflow.search.judge import Judge
from qfmllr.workflow.search.phones import Phones
from qfmllr.workflow.system import System
from qfmllr.workflow.system.priors import ChosenPrior


class Group(NamedTuple):
    """The utterances that share a transform, and the threads that may work on them."""

    speech: SpeakerSpeech
    keys: Sequence[str]
    workers: Workers

    @property
    def num_frames(self) -> int:
        return sum(self.speech.lengths[key] for key in self.keys)

    def sample(self, num_frames: int, least: int) -> "Group":
        """At least `least` evenly spaced utterances, with about so many frames; all, if few."""
        if (total := self.num_frames) <= num_frames:
            return self
        count = max(len(self.keys) * num_frames // total, least)
        ends = list(accumulate(self.speech.lengths[key] for key in self.keys))
        chosen = {bisect(ends, (2 * n + 1) * total // (2 * count)) for n in range(count)}
        return self._replace(keys=[self.keys[index] for index in sorted(chosen)])

    def each(self, function: Callable[[str], Any]) -> Mapping[str, Any]:
        """A path or a Found for each key. A step goes through all, so it stays in the cache."""
        results = zip(self.keys, self.workers.map(function, self.keys), strict=True)
        return SpooledDict(results, size_of_result)


class GroupResult(NamedTuple):
    adaptation: Adaptation
    outcomes: Iterable[Outcome | Failure]  # in the order of the keys
    words: WordTally


class Driver(ABC):
    """Adapts to any number of speakers, from any number of threads."""

    search_description: str

    def __init__(
        self,
        system: System,
        phones: Phones,
        options: PassOptions,
        methods: Methods,
        passes: int,
        frame_shift: float,
    ):
        """`passes` is their usual number."""
        self.system, self.phones, self.options, self.methods = system, phones, options, methods
        self.features = SpeakerFeatures(system, methods.unadapted.model, options)
        self.num_passes = options.passes if options.passes >= 0 else passes
        if options.methods == ["cdf"]:  # it needs no alignment
            self.num_passes = 0
        self.frame_shift = frame_shift

    @cached_property
    def judge(self) -> Judge:
        gmm = (self.methods.base if self.num_passes else self.methods.unadapted.model).gmm
        phones = self.phones.silence, self.phones.pause
        return Judge(self.system.transitions, *phones, gmm, self.frame_shift)

    @property
    def method_description(self) -> str:
        passes = "1 pass" if self.num_passes == 1 else f"{self.num_passes} passes"
        return f"The method is {self.methods.description}, in {passes}."

    @abstractmethod
    def with_model(self, system: System, options: PassOptions, prior: ChosenPrior) -> "Driver":
        """The search that a new model learns from, under that model's Gaussians."""

    @abstractmethod
    def adapt_group(self, group: Group) -> GroupResult: ...

    def warnings(self, words: WordTally, texts: Mapping[str, str]) -> Iterator[str]:
        """About the transcripts of a whole job."""
        yield from ()

    def adapt(self, speech: SpeakerSpeech, workers: Workers = ONE_THREAD) -> SpeakerResult:
        keys, result = list(speech.lengths), SpeakerResult(speech)

        def alone(key: str) -> tuple[str, GroupResult]:
            own = self.adapt_group(Group(speech, [key], ONE_THREAD))
            return key, own._replace(outcomes=list(own.outcomes))  # on this thread

        groups: Iterable[tuple[str, GroupResult]]
        if self.options.per_utterance:
            groups = workers.map(alone, keys)
        else:
            groups = [(speech.key, self.adapt_group(Group(speech, keys, workers)))]
        for owner, (adaptation, outcomes, words) in groups:
            result.words.add_tally(words)
            for outcome in outcomes:
                if isinstance(outcome, Failure):
                    result.failures[outcome.key] = outcome.cause
                else:
                    result.outcomes.append(outcome)
                    result.adaptations[owner] = adaptation
        result.failures = dict(sorted(result.failures.items()))
        return result

    def statistics(
        self, speech: SpeakerSpeech, adaptation: Adaptation, outcomes: Iterable[Outcome | Failure]
    ) -> ClassStats | None:
        """What the outcomes tell of the voice, with what was known earlier; for later estimates."""
        found = ((each.key, each.found) for each in outcomes if isinstance(each, Outcome))
        return self.methods.statistics(speech, adaptation, found) if self.num_passes else None

    def failure(self, speech: SpeakerSpeech, key: str, cause: str) -> Failure:
        """For an utterance that has no path. Features that do not fit are the deeper cause."""
        return Failure(key, features_misfit(self.system.alignment_gmm, speech[key].feats) or cause)
