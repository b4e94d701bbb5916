"""One speaker's passes: search, estimate a transform from the paths, and search again with it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from qfmllr.adapt.estimator import Estimate, adapt
from qfmllr.adapt.fmllr import Fmllr, FmllrOptions
from qfmllr.adapt.qfmllr import Qfmllr, QuickOptions
from qfmllr.adapt.speech import Batch, Store, rebatched, stored
from qfmllr.arrays import Array
from qfmllr.asr.intervals import Intervals, PhoneSplitter
from qfmllr.asr.search import Path, Scores
from qfmllr.asr.words import Word
from qfmllr.errors import QfmllrError
from qfmllr.io.spool import Spool
from qfmllr.model.fit import features_misfit
from qfmllr.model.gmm import Scorer
from qfmllr.model.posteriors import Posteriors
from qfmllr.model.results import FeatureTransforms
from qfmllr.model.transforms import TransformedScorer, apply_transform
from qfmllr.workflow.adaptation.options import PassOptions
from qfmllr.workflow.search.alignment import Transcript
from qfmllr.workflow.search.searcher import Searcher, WordSpan
from qfmllr.workflow.system import System
from qfmllr.workflow.system.priors import choose_prior


class InputUtterance(NamedTuple):
    key: str
    feats: Array  # (T, d) the model's features, not yet adapted
    text: str | None  # a transcript to align to, or a reference to score the decoding on


class _Searchable(NamedTuple):
    key: str
    feats: Array
    transcript: Transcript | None
    scored: bool  # whether its words will be compared with a reference


class AdaptedUtterance(NamedTuple):
    key: str
    feats: Array  # (T, d)
    before: Path | None  # without adaptation
    after: Path
    phones: Intervals
    words: list[WordSpan]


def _new_store() -> Spool[Any]:
    """For utterances. Their graphs and paths take about a quarter of what their features do."""
    return Spool(size_of=lambda utterance: utterance.feats.nbytes * 5 // 4)


@dataclass
class AdaptedSpeaker:
    """Transforms and estimates are by speaker, or by utterance if each has its own."""

    key: str
    utterances: Store[AdaptedUtterance] = field(default_factory=_new_store)
    estimates: dict[str, Estimate[FeatureTransforms]] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)  # by utterance
    words: list[Word] = field(default_factory=list)  # of all its transcripts

    def owner_of(self, utterance: str) -> str:
        """The key of an utterance's transform."""
        return utterance if utterance in self.estimates else self.key


class Passes:
    """Adapts to any number of speakers, from any number of threads."""

    def __init__(self, system: System, searcher: Searcher, options: PassOptions):
        self.system, self.searcher, self.options = system, searcher, options
        self.num_passes = options.passes if options.passes >= 0 else searcher.usual_passes
        self._prior = choose_prior(system)
        fmllr = FmllrOptions(prior_count=self._prior.frames)
        prior = None, self._prior.learned, self._prior.max_count
        if options.method == "qfmllr":
            self._estimator: Fmllr = Qfmllr(system.gmm, fmllr, QuickOptions(), *prior)
        else:
            self._estimator = Fmllr(system.gmm, fmllr, *prior)
        is_silence = np.isin(system.transitions.phone_of, searcher.silence_phones)
        self._weights = np.where(is_silence, searcher.silence_weight, 1).astype(np.float32)
        self._split_phones = PhoneSplitter(system.transitions)

    @property
    def description(self) -> str:
        method = "Quick fMLLR" if self.options.method == "qfmllr" else "fMLLR"
        owner = "utterance" if self.options.per_utterance else "speaker"
        passes = "1 pass" if self.num_passes == 1 else f"{self.num_passes} passes"
        return f"The method is {method} by {owner}, with {self._prior.description}, in {passes}."

    def run(self, speaker: str, utterances: Iterable[InputUtterance]) -> AdaptedSpeaker:
        result = AdaptedSpeaker(speaker)
        searchable = self._searchable(utterances, result)
        if self.options.per_utterance:
            for utterance in searchable:
                self._adapt(utterance.key, [utterance], result)
        else:
            self._adapt(speaker, stored(searchable, _new_store), result)
        return result

    def _searchable(
        self, utterances: Iterable[InputUtterance], result: AdaptedSpeaker
    ) -> Iterator[_Searchable]:
        for key, feats, text in utterances:
            try:
                transcript = self.searcher.transcript(text, seen=result.words)
            except QfmllrError as error:
                result.failures[key] = str(error)
            else:
                yield _Searchable(key, feats, transcript, transcript is None and text is not None)

    def _adapt(self, owner: str, speech: Store[_Searchable], result: AdaptedSpeaker) -> None:
        """All the passes, for the speech that shares a transform.

        Each step goes through all the utterances, which keeps its code and data in the cache.
        """
        unadapted = self.system.alignment_gmm
        scorer: Scorer = unadapted
        estimate = Estimate.kept(self._estimator.start(), 0.0, "no pass was asked for")
        first_paths: list[Path | None] = []
        for _ in range(self.num_passes):
            paths = [self._path(scorer, utterance, rough=True) for utterance in speech]
            first_paths = first_paths or paths
            estimate = adapt(self._estimator, self._batches(scorer, speech, paths), Spool)
            scorer = TransformedScorer(self.system.gmm, estimate.transforms.matrices[0])

        paths = [self._path(scorer, utterance, rough=False) for utterance in speech]
        if not self.num_passes:
            first_paths = paths
        else:  # a rough search makes errors of its own, which would flatter adaptation
            first_paths = [
                self._path(unadapted, utterance, rough=False) if utterance.scored else path
                for utterance, path in zip(speech, first_paths, strict=True)
            ]
        for utterance, before, after in zip(speech, first_paths, paths, strict=True):
            key, feats, transcript, _ = utterance
            if after is None:
                misfit = features_misfit(unadapted, feats)
                result.failures[key] = misfit or self.searcher.failure(transcript, len(feats))
                continue
            phones = self._split_phones(after.alignment)
            words = self.searcher.words(transcript, after, phones)
            adapted = apply_transform(estimate.transforms.matrices[0], feats)
            result.utterances.append(AdaptedUtterance(key, adapted, before, after, phones, words))
            result.estimates[owner] = estimate

    def _path(self, scorer: Scorer, utterance: _Searchable, rough: bool) -> Path | None:
        return self.searcher.path(utterance.transcript, Scores.of(scorer, utterance.feats), rough)

    def _batches(
        self, scorer: Scorer, speech: Store[_Searchable], paths: list[Path | None]
    ) -> Iterator[Batch]:
        """The unadapted frames on their paths, with Gaussian posteriors from the given scorer.

        So every estimate starts afresh, and a prior pulls each toward the same place.
        """
        aligned = (
            Batch(utterance.feats, Posteriors.from_alignment(path.alignment))
            for utterance, path in zip(speech, paths, strict=True)
            if path
        )
        for feats, by_id, _ in rebatched(aligned, self._estimator.large_batches):
            by_pdf = by_id.mapped(self.system.transitions.pdf_of, self._weights)
            if scorer is self.system.gmm:
                yield Batch(feats, by_pdf)
            else:
                yield Batch(feats, scorer.posteriors(feats, by_pdf)[0], by_gaussian=True)
