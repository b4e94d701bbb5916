"""Adapting the model itself to all the speakers of a corpus.

A round aligns the speech under the latest model, with a transform for each speaker, and sums it by
Gaussian. The next model is made from those sums and the original model, never the latest, so that
rounds improve the alignments without moving further from the original than the speech warrants.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from qfmllr import log
from qfmllr.adapt.map import POPULATION, ModelAdapter
from qfmllr.adapt.map.accumulation import add_for_both_models, of_each_model
from qfmllr.adapt.map.restraint import partly_changed, share_to_keep
from qfmllr.adapt.prior.training import PriorOptions, train_prior
from qfmllr.adapt.speech import Batch, joined
from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.model.fmllr_prior import FmllrPrior, ModelMoments
from qfmllr.model.gmm import Gmm
from qfmllr.model.population_stats import MOST_TRANSFORMS, PopulationStats
from qfmllr.tables.job import Job
from qfmllr.workflow.adaptation.held_out import HeldOutCheck, held_out_utterances
from qfmllr.workflow.adaptation.methods import AlignedFrames
from qfmllr.workflow.adaptation.options import AudioOptions, PassOptions
from qfmllr.workflow.adaptation.passes import Passes
from qfmllr.workflow.adaptation.speech import CorpusSpeech
from qfmllr.workflow.adaptation.utterances import AdaptedSpeaker, either
from qfmllr.workflow.search.options import SearchOptions
from qfmllr.workflow.system import System, SystemOptions, open_system
from qfmllr.workflow.system.priors import ChosenPrior, choose_prior
from qfmllr.workflow.system.writing import StagedModel

NUM_ROUNDS = 3
_FRAMES_PER_CALL = 50_000  # of the kernel, which goes through the whole model each time
_LITTLE_SECONDS = 30.0
_FEW_SPEAKERS = 5


class Candidate(NamedTuple):
    system: System
    prior: ChosenPrior


class NewModel(NamedTuple):
    findings: list[str]
    warnings: list[str]


class Population:
    def __init__(self, system: System, speech: CorpusSpeech, options: PassOptions):
        self.system, self.speakers = system, list(speech.corpus.data.spk2utt)
        self.num_utterances = len(speech.corpus.data.utterances)
        self._original = Candidate(system, choose_prior(system))
        self._old_models = system.gmm, system.alignment_gmm
        self._speech, self._held_out = speech, held_out_utterances(speech.corpus.data)
        # A speaker's own i-vector or MLLR would hide the change that the model itself must make.
        kept = [name for name in options.methods if name in ("cdf", "qfmllr", "fmllr")]
        if set(kept) <= {"cdf"}:
            kept.append("qfmllr")
        self.options = replace(options, method=",".join(kept), ivector_extractor="")

    def _passes(self, candidate: Candidate) -> Passes:
        shift = self._speech.source.framing.shift
        return Passes(candidate.system, self._speech.searcher, self.options, shift, candidate.prior)

    @cached_property
    def _adapter(self) -> ModelAdapter:
        system = self.system
        silence_pdfs = system.transitions.pdfs_of_phones(self._speech.searcher.silence_phones)
        return ModelAdapter(system.gmm, POPULATION, silence_pdfs)

    def _adapted(self, sums: Array, rough: bool = False) -> list[Gmm]:
        """The model and the alignment model."""
        gmm = self.system.gmm
        if sums.shape != (gmm.num_gaussians, 1 + 4 * gmm.dim):
            raise QfmllrError(f"the statistics were not gathered with '{self.system.path}'")
        pairs = zip(self._old_models, of_each_model(sums), strict=True)
        return [self._adapter.adapted(old, own, rough) for old, own in pairs]

    def _candidate(
        self, models: list[Gmm], transforms: Array, shares: Sequence[float] = (1, 1)
    ) -> Candidate:
        system = self.system.with_gaussians(*map(partly_changed, self._old_models, models, shares))
        return Candidate(system, self._prior_for(system, transforms))

    def _prior_for(self, system: System, transforms: Array) -> ChosenPrior:
        """From the new speakers' transforms. If they are too few, the original's prior serves."""
        old = self._original.prior
        try:
            named = {str(number): matrix for number, matrix in enumerate(transforms)}
            learned: FmllrPrior | None = train_prior(system.gmm, named, PriorOptions()).prior
        except QfmllrError as error:
            log.detail(f"no prior is learned from the new speakers: {error}")
            learned = old.learned and replace(old.learned, moments=ModelMoments.of(system.gmm))
        return ChosenPrior("the new model's prior", learned=learned) if learned else old

    def gather(
        self,
        earlier: PopulationStats | None,
        speakers: Sequence[str],
        skip: Callable[[str, str, str], None] | None = None,
    ) -> PopulationStats:
        """One round over some speakers, under the model that the round before gives.

        `skip` is told the corpus, the key and the cause of each utterance that is lost.
        """
        current = self._original
        if earlier:
            current = self._candidate(self._adapted(earlier.fitted, rough=True), earlier.transforms)
        stats, passes = self.empty_stats(), self._passes(current)
        for result in self._speech.map(partial(self._speech.adapt, passes), speakers):
            self.add(stats, result.speaker, current.system.gmm)
            if skip:
                for key, cause in result.speaker.failures.items():
                    skip(self._speech.corpus.name, key, cause)
        return stats

    def empty_stats(self) -> PopulationStats:
        return PopulationStats.empty(self.system.gmm.num_gaussians, self.system.gmm.dim)

    def add(self, stats: PopulationStats, speaker: AdaptedSpeaker, gmm: Gmm) -> None:
        """`gmm` is the model that the speaker was adapted to."""
        for is_held_out, batch in self._batches(speaker):
            add_for_both_models(gmm, batch, stats.held_out if is_held_out else stats.fitted)
        verdicts = {outcome.key: outcome.after.verdict for outcome in speaker.outcomes}
        num_flagged = sum(bool(verdict and verdict.flag) for verdict in verdicts.values())
        stats.tally += len(verdicts), num_flagged, len(speaker.failures), bool(verdicts)
        if self._held_out.isdisjoint(verdicts) and len(stats.transforms) < MOST_TRANSFORMS:
            own = [
                [each.transform] for each in speaker.adaptations.values() if each.estimate.updated
            ]
            stats.transforms = np.concatenate([stats.transforms, *own])[:MOST_TRANSFORMS]

    def _batches(self, speaker: AdaptedSpeaker) -> Iterator[tuple[bool, Batch]]:
        """Adapted beside unadapted frames, and whether they are held out. Doubtful ones weigh 0."""
        pdf_of = self.system.transitions.pdf_of
        waiting: dict[bool, list[Batch]] = {False: [], True: []}
        for outcome, utterance, adapted in speaker.with_features():
            ignored = either(utterance.no_sound, outcome.after.doubtful_frames())
            both = np.hstack([adapted, utterance.feats])
            batch = AlignedFrames(both, outcome.after.path.alignment, ignored).batch()
            own = waiting[is_held_out := outcome.key in self._held_out]
            own.append(batch._replace(post=batch.post.mapped(pdf_of)))
            if sum(len(each.feats) for each in own) >= _FRAMES_PER_CALL:
                yield is_held_out, joined(own)
                own.clear()
        yield from ((is_held_out, joined(own)) for is_held_out, own in waiting.items() if own)

    def all_rounds(self, first: PopulationStats | None) -> PopulationStats:
        """`first` is the first round, if the caller has gathered it already."""
        stats = first
        for number in range(2 if first else 1, NUM_ROUNDS + 1):
            log.info(f"Adapting the model: round {number} of {NUM_ROUNDS}.")
            stats = self.gather(stats, self.speakers)
        assert stats
        return stats

    def write(self, stats: PopulationStats, target: StagedModel) -> NewModel:
        """Check a model that was made without the held-out speech, and write one made with it."""
        sums = stats.fitted + stats.held_out
        seconds = sums[:, 0].sum() * self._speech.source.framing.shift
        used, flagged, _, num_speakers = map(int, stats.tally)
        if not seconds > 0:
            raise QfmllrError(
                f"no speech in '{self._speech.corpus.name}' fits its transcript, so there is "
                f"nothing to adapt '{target.name}' to; run without it, and read the report"
            )
        findings = [
            f"The new model is in '{target.name}'. It is adapted to {seconds / 60:.1f} minutes "
            f"from {num_speakers} speakers"
            + (
                f", without the doubtful parts of {flagged} of {used} utterances."
                if flagged
                else "."
            )
        ]
        warnings = list(self._cautions(seconds, num_speakers))
        trial = self._adapted(stats.fitted)
        shares = list(map(share_to_keep, self._old_models, trial, of_each_model(stats.held_out)))
        if shares[0] < 1:
            findings.append(
                f"Only {shares[0]:.0%} of the change is kept, because the rest did not suit "
                "the held-out speech."
            )
        check = HeldOutCheck(self._speech, self._held_out, self.options)
        if cause := check.why_impossible():
            warnings.append(f"the new model was not checked, because {cause}")
        else:
            comparison = check.compare(
                self._original, self._candidate(trial, stats.transforms, shares)
            )
            findings.append(comparison.finding())
            warnings += comparison.warnings()
        system, prior = self._candidate(self._adapted(sums), stats.transforms, shares)
        target.write(system, prior.learned)
        return NewModel(findings, warnings)

    def _cautions(self, seconds: float, num_speakers: int) -> Iterator[str]:
        if seconds < _LITTLE_SECONDS:
            yield (
                f"{seconds:.0f} s is too little speech to change a model much; "
                "the new one stays close to the old"
            )
        if num_speakers < _FEW_SPEAKERS:
            yield (
                f"the new model was adapted to only {num_speakers} speakers; it suits those, "
                f"but may be worse for others unless it is adapted to {_FEW_SPEAKERS} or more"
            )
        if self._speech.searcher.decodes:
            yield (
                "the model was adapted to its own recognition, not to transcripts; "
                "that can help, but transcripts help much more"
            )


def open_population(
    job: Job,
    model: str,
    audio: str,
    paths: SystemOptions,
    passes: PassOptions,
    search: SearchOptions,
    options: AudioOptions,
) -> Population:
    system = open_system(model, paths)
    return Population(system, CorpusSpeech(job, system, audio, search, options), passes)
