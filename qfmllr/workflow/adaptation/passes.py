"""One speaker's passes: search, estimate an adaptation from the paths, and search again with it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from qfmllr.asr.search import Path
from qfmllr.asr.words import Word
from qfmllr.errors import QfmllrError
from qfmllr.io.spool import Spool
from qfmllr.model.fit import features_misfit
from qfmllr.tables.workers import ONE_THREAD, Workers
from qfmllr.workflow.adaptation.features import SpeakerFeatures
from qfmllr.workflow.adaptation.methods import AlignedFrames, Methods
from qfmllr.workflow.adaptation.options import PassOptions
from qfmllr.workflow.adaptation.review import Review
from qfmllr.workflow.adaptation.searches import Searches
from qfmllr.workflow.adaptation.utterances import (
    Adaptation,
    AdaptedSpeaker,
    Failure,
    Found,
    InputUtterance,
    Outcome,
    Sample,
    Searchable,
    SpeakerInputs,
    either,
    path_store,
)
from qfmllr.workflow.search.alignment import Transcript
from qfmllr.workflow.search.searcher import Searcher
from qfmllr.workflow.system import System
from qfmllr.workflow.system.priors import ChosenPrior

T = TypeVar("T")

_MUCH_DOUBT = 0.1  # of a speaker's frames; with more, a second repair follows the new estimate
_LITTLE_DOUBT = 0.01  # with less, the estimate is not made again, as it would hardly change


class _FirstStep(NamedTuple):
    """All that an utterance gives before any estimate."""

    words: list[Word]
    transcript: Transcript | None = None
    path: Path | None = None
    sample: Sample | None = None
    failure: str = ""


class Passes:
    """Adapts to any number of speakers, from any number of threads."""

    def __init__(
        self,
        system: System,
        searcher: Searcher,
        options: PassOptions,
        frame_shift: float,
        prior: ChosenPrior | None = None,
    ):
        self.system, self.searcher, self.options = system, searcher, options
        self.methods = Methods(system, searcher, options, prior)
        self.features = SpeakerFeatures(system, self.methods.unadapted.model, options)
        self.num_passes = options.passes if options.passes >= 0 else searcher.usual_passes
        if not self.methods.needs_alignment:
            self.num_passes = 0
        last_model = self.methods.base if self.num_passes else self.methods.unadapted.model
        judge = searcher.judge(last_model.gmm, frame_shift)
        # Exact fMLLR is for those who want Kaldi's transforms, which come from the whole model.
        self.searches = Searches(system, searcher, judge, "fmllr" not in options.methods)

    @property
    def description(self) -> str:
        passes = "1 pass" if self.num_passes == 1 else f"{self.num_passes} passes"
        return f"The method is {self.methods.description}, in {passes}."

    def run(
        self, key: str, utterances: SpeakerInputs, workers: Workers = ONE_THREAD
    ) -> AdaptedSpeaker:
        speaker, places = AdaptedSpeaker(key, utterances), []
        first_step = partial(self._first_step, utterances, sum(utterances.lengths), workers)
        for place, step in enumerate(workers.map(first_step, range(len(utterances.keys)))):
            speaker.words += step.words
            speaker.transcripts.append(step.transcript)
            speaker.first_paths.append(step.path)
            speaker.samples.append(step.sample)
            if step.failure:
                speaker.failures[utterances.keys[place]] = step.failure
            else:
                places.append(place)
        if not self.options.per_utterance:
            owner = _OwnerPasses(self, speaker, places, workers)
            for result in owner.run():
                speaker.add(key, owner.adaptation, result)
            return speaker

        def alone(place: int) -> tuple[Adaptation, Outcome | Failure]:
            owner = _OwnerPasses(self, speaker, [place], ONE_THREAD)
            (result,) = owner.run()
            return owner.adaptation, result

        for adaptation, result in workers.map(alone, places):
            speaker.add(result.key, adaptation, result)
        return speaker

    def _first_step(
        self, utterances: SpeakerInputs, speaker_frames: int, workers: Workers, place: int
    ) -> _FirstStep:
        utterance, words = utterances[place], list[Word]()
        try:
            transcript = self.searcher.transcript(utterance.text, len(utterance.feats), seen=words)
        except QfmllrError as error:
            return _FirstStep(words, failure=str(error))
        searches, model = self.searches, self.methods.unadapted
        searchable = searches.prepared(model, Searchable(utterance, transcript))
        if not self.num_passes:
            return _FirstStep(words, searchable.transcript)
        owner_frames = len(utterance.feats) if self.options.per_utterance else speaker_frames
        path, sample = searches.rough(model, searchable, owner_frames, workers), None
        if (stride := self.methods.stride(owner_frames)) > 1:
            sample = Sample.of(utterance, stride)
        return _FirstStep(words, searchable.transcript, path, sample)


class _OwnerPasses:
    """All the passes, for the utterances that share a transform.

    Each step goes through all the utterances, which keeps its code and data in the cache.
    """

    def __init__(
        self, passes: Passes, speaker: AdaptedSpeaker, places: Sequence[int], workers: Workers
    ):
        self._passes, self._methods, self._searches = passes, passes.methods, passes.searches
        self._speaker, self._places, self._workers = speaker, places, workers
        self._lengths = [speaker.utterances.lengths[place] for place in places]
        self._num_frames = sum(self._lengths)
        self._model = self._aligned_with = self._methods.unadapted
        self.adaptation = self._methods.unchanged("no pass was asked for")
        if passes.options.cdf:
            self.adaptation = self._methods.matched_only()
        self._later_paths: Spool[Path | None] | None = None  # of the latest pass after the first

    def _utterance(self, index: int) -> InputUtterance:
        return self._speaker.utterances[self._places[index]]

    def _speech(self, index: int) -> Searchable:
        return Searchable(self._utterance(index), self._speaker.transcripts[self._places[index]])

    def _rough_path(self, index: int) -> Path | None:
        if self._later_paths is None:
            return self._speaker.first_paths[self._places[index]]
        return self._later_paths[index]

    def _of_each(self, function: Callable[[int], T]) -> Iterator[T]:
        return self._workers.map(function, range(len(self._places)))

    def run(self) -> Iterator[Outcome | Failure]:
        """A result for each utterance. `adaptation` is final when this returns."""
        for number in range(self._passes.num_passes):
            self._aligned_with = self._model
            if number:
                paths = path_store()
                for path in self._of_each(self._search_roughly):
                    paths.append(path)
                self._later_paths = paths
            self._estimate({})
        searches, model, workers = self._searches, self._model, self._workers
        if not searches.judge:
            return self._of_each(
                lambda i: self._outcome(i, searches.final(model, self._speech(i), workers))
            )
        review = Review(
            searches, searches.judge, model, self._speech, self._rough_path, self._lengths, workers
        )
        self._repair_and_estimate_again(review)
        return self._of_each(lambda index: self._outcome(index, self._reviewed(review, index)))

    def _search_roughly(self, index: int) -> Path | None:
        return self._searches.rough(
            self._model, self._speech(index), self._num_frames, self._workers
        )

    def _estimate(self, doubted: Mapping[int, Found | None]) -> None:
        """From the rough paths; or, for a doubted utterance, the sound frames of its last path."""

        def speech(stride: int) -> Iterator[AlignedFrames]:
            for index, place in enumerate(self._places):
                _, feats, ignored = self._speaker.sample(place, stride)
                path = self._rough_path(index)
                if index in doubted:
                    found = doubted[index]
                    path = found.path if found else None
                    ignored = either(ignored, found.doubtful_frames() if found else None)
                if path:
                    ignored = either(ignored, path.filled)
                    alignment = np.ascontiguousarray(path.alignment[::stride])
                    ignored = None if ignored is None else ignored[::stride]
                    yield AlignedFrames(feats, alignment, ignored)

        self.adaptation, self._model = self._methods.estimate(
            self._aligned_with, speech, self._num_frames, self._workers
        )

    def _repair_and_estimate_again(self, review: Review) -> None:
        """Sound utterances keep their paths."""
        if not review.doubted:
            return
        review.repair(self._model)
        if not self._passes.num_passes or review.doubted_share <= _LITTLE_DOUBT:
            return
        self._estimate(review.doubted)
        if review.doubted_share > _MUCH_DOUBT and self._searches.repairer:
            review.repair(self._model)
            self._estimate(review.doubted)
        if not self.adaptation.estimate.updated and review.doubted_share == 1:
            unchanged = self._methods.unchanged("too little speech fits its transcripts")
            self.adaptation = replace(self.adaptation, estimate=unchanged.estimate)

    def _reviewed(self, review: Review, index: int) -> Found | None:
        """With its likelihood under the last estimate."""
        found = review.judged(index)
        if not found or (index not in review.doubted and review.doubted_share <= _LITTLE_DOUBT):
            return found
        # A repair makes speech a pause, so likelihoods are compared without it.
        whole = (review.as_transcribed(index) if index in review.doubted else None) or found
        feats = self._utterance(index).feats
        total = self._searches.rescored(self._model, feats, whole.path).log_likelihood
        return found._replace(path=found.path._replace(log_likelihood=total))

    def _outcome(self, index: int, after: Found | None) -> Outcome | Failure:
        place = self._places[index]
        if after:
            key = self._speaker.utterances.keys[place]
            return Outcome(key, place, self._before(index, after), after)
        (utterance, transcript), passes = self._speech(index), self._passes
        misfit = features_misfit(passes.system.alignment_gmm, utterance.feats)
        cause = passes.searcher.failure(transcript, len(utterance.feats))
        return Failure(utterance.key, misfit or cause)

    def _before(self, index: int, after: Found) -> Path | None:
        """The path without adaptation."""
        num_passes = self._passes.num_passes
        first = self._speaker.first_paths[self._places[index]] if num_passes else after.path
        if not self._passes.searcher.decodes:
            return first
        utterance = self._utterance(index)
        is_adapted = num_passes or utterance.unmatched is not None
        if not is_adapted or utterance.text is None:
            return first
        # A rough search makes errors of its own, which would flatter adaptation.
        plain = utterance.feats if utterance.unmatched is None else utterance.unmatched
        unadapted = Searchable(utterance._replace(feats=plain), None)
        found = self._searches.final(self._methods.unadapted, unadapted, self._workers)
        if found and utterance.unmatched is not None:  # likelihoods compare on equal features
            return self._searches.rescored(self._methods.unadapted, utterance.feats, found.path)
        return found.path if found else None
