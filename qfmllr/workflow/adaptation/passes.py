"""One speaker's passes: search, estimate an adaptation from the paths, and search again with it."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import TypeVar

from qfmllr.asr.search import Path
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
    AdaptedSpeaker,
    Found,
    InputUtterance,
    Outcome,
    Searchable,
    either,
    path_store,
)
from qfmllr.workflow.search.searcher import Searcher
from qfmllr.workflow.system import System
from qfmllr.workflow.system.priors import ChosenPrior

T = TypeVar("T")

_MUCH_DOUBT = 0.1  # of a speaker's frames; with more, a second repair follows the new estimate
_LITTLE_DOUBT = 0.01  # with less, the new estimate leaves the reported likelihoods as they were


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
        self.features = SpeakerFeatures(system, self.methods.unadapted.model, options.cdf)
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
        self, key: str, utterances: Iterable[InputUtterance], workers: Workers = ONE_THREAD
    ) -> AdaptedSpeaker:
        speaker = AdaptedSpeaker(key)
        prepare = partial(self.searches.prepared, self.methods.unadapted)
        for searchable in workers.map(prepare, self._with_transcripts(utterances, speaker)):
            speaker.speech.append(searchable)
        places = range(len(speaker.speech))
        if not self.options.per_utterance:
            _OwnerPasses(self, speaker, places, workers).run().add_to_speaker(key)
            return speaker
        for owner in workers.map(
            lambda place: _OwnerPasses(self, speaker, [place], ONE_THREAD).run(), places
        ):
            owner.add_to_speaker(None)
        return speaker

    def _with_transcripts(
        self, utterances: Iterable[InputUtterance], speaker: AdaptedSpeaker
    ) -> Iterator[Searchable]:
        for utterance in utterances:
            try:
                transcript = self.searcher.transcript(utterance.text, seen=speaker.words)
            except QfmllrError as error:
                speaker.failures[utterance.key] = str(error)
            else:
                yield Searchable(utterance, transcript)


class _OwnerPasses:
    """All the passes, for the utterances that share a transform.

    Each step goes through all the utterances, which keeps its code and data in the cache.
    """

    def __init__(
        self, passes: Passes, speaker: AdaptedSpeaker, places: Sequence[int], workers: Workers
    ):
        self._passes, self._methods, self._searches = passes, passes.methods, passes.searches
        self._speaker, self._places, self._workers = speaker, places, workers
        self._model = self._aligned_with = self._methods.unadapted
        self._adaptation = self._methods.unchanged("no pass was asked for")
        if passes.options.cdf:
            self._adaptation = self._methods.matched_only()
        self._first_paths: Spool[Path | None] | None = None
        self._rough_paths: Spool[Path | None] = path_store()
        self._outcomes: Spool[Outcome | None] = path_store()

    def _speech(self, index: int) -> Searchable:
        return self._speaker.speech[self._places[index]]

    def _of_each(self, function: Callable[[int], T]) -> Spool[T]:
        results: Spool[T] = path_store()
        for result in self._workers.map(function, range(len(self._places))):
            results.append(result)
        return results

    def run(self) -> "_OwnerPasses":
        for _ in range(self._passes.num_passes):
            self._aligned_with, self._rough_paths = self._model, self._of_each(self._rough_path)
            self._first_paths = self._first_paths or self._rough_paths
            self._estimate({})
        searched_with, searches, workers = self._model, self._searches, self._workers
        found = self._of_each(
            lambda index: searches.final(searched_with, self._speech(index), workers)
        )
        review = None
        if searches.judge:
            review = Review(searches, searches.judge, self._speech, found, workers)
            self._repair_and_estimate_again(review)

        def outcome(index: int) -> Outcome | None:
            after = review.judged(index) if review else found[index]
            if after is None:
                return None
            searchable = self._speech(index)
            utterance = searchable.utterance
            if review and (index in review.doubted or review.doubted_share > _LITTLE_DOUBT):
                # A repair makes speech a pause, so likelihoods are compared without it.
                whole = review.as_transcribed(index) or after
                total = searches.rescored(self._model, utterance.feats, whole.path).log_likelihood
                after = after._replace(path=after.path._replace(log_likelihood=total))
            before = self._before(index, searchable, after)
            return Outcome(utterance.key, self._places[index], before, after)

        self._outcomes = self._of_each(outcome)
        return self

    def _rough_path(self, index: int) -> Path | None:
        searchable = self._speech(index)
        path = self._searches.rough(self._model, searchable, self._workers)
        if path and self._first_paths is None:  # the report has its likelihood
            return self._searches.rescored(self._model, searchable.utterance.feats, path)
        return path

    def _estimate(self, doubted: Mapping[int, Found | None]) -> None:
        """From the rough paths; or, for a doubted utterance, the sound frames of its last path."""

        def speech() -> Iterator[AlignedFrames]:
            for index, path in enumerate(self._rough_paths):
                utterance = self._speech(index).utterance
                ignored = utterance.no_sound
                if index in doubted:
                    found = doubted[index]
                    path = found.path if found else None
                    ignored = either(ignored, found.doubtful_frames() if found else None)
                if path:
                    yield AlignedFrames(utterance.feats, path.alignment, ignored)

        self._adaptation, self._model = self._methods.estimate(
            self._aligned_with, speech, self._workers
        )

    def _repair_and_estimate_again(self, review: Review) -> None:
        """Sound utterances keep their paths."""
        if not review.doubted:
            return
        review.repair(self._model)
        if not self._passes.num_passes:
            return
        self._estimate(review.doubted)
        if review.doubted_share > _MUCH_DOUBT and self._searches.repairer:
            review.repair(self._model)
            self._estimate(review.doubted)
        if not self._adaptation.estimate.updated and review.doubted_share == 1:
            self._adaptation = self._adaptation._replace(
                estimate=self._methods.unchanged("too little speech fits its transcripts").estimate
            )

    def _before(self, index: int, searchable: Searchable, after: Found) -> Path | None:
        """The path without adaptation."""
        utterance, transcript = searchable
        is_adapted = self._first_paths is not None or utterance.unmatched is not None
        if is_adapted and transcript is None and utterance.text is not None:
            # A rough search makes errors of its own, which would flatter adaptation.
            plain = utterance.feats if utterance.unmatched is None else utterance.unmatched
            unadapted = Searchable(utterance._replace(feats=plain), None)
            found = self._searches.final(self._methods.unadapted, unadapted, self._workers)
            if found and utterance.unmatched is not None:  # likelihoods compare on equal features
                return self._searches.rescored(self._methods.unadapted, utterance.feats, found.path)
            return found.path if found else None
        return after.path if self._first_paths is None else self._first_paths[index]

    def add_to_speaker(self, owner: str | None) -> None:
        """`owner` is the key of the transform; None means that of the only utterance."""
        speaker, passes = self._speaker, self._passes
        for index, outcome in enumerate(self._outcomes):
            if outcome:
                speaker.outcomes.append(outcome)
                speaker.adaptations[owner or outcome.key] = self._adaptation
                continue
            utterance, transcript = self._speech(index)
            misfit = features_misfit(passes.system.alignment_gmm, utterance.feats)
            failure = passes.searcher.failure(transcript, len(utterance.feats))
            speaker.failures[utterance.key] = misfit or failure
