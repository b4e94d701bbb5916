"""From the statistics of a population to a system that is adapted to it, with its prior."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qfmllr import log
from qfmllr.adapt.map import ModelAdapter, back_off
from qfmllr.adapt.map.accumulation import of_each_model
from qfmllr.adapt.map.layers import best_step, count_layers, layered, split_layers
from qfmllr.adapt.map.phone_states import phone_states, tree_of_states
from qfmllr.adapt.map.tuning import TUNING
from qfmllr.adapt.map.voices import count_voices
from qfmllr.adapt.prior.training import PriorOptions, train_prior
from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.model.gmm import Gmm
from qfmllr.model.methods.fmllr_prior import FmllrPrior, ModelMoments
from qfmllr.model.stats.population import PopulationStats
from qfmllr.workflow.system import System
from qfmllr.workflow.system.priors import ChosenPrior, choose_prior


class Candidate(NamedTuple):
    system: System
    prior: ChosenPrior


class FinalModels(NamedTuple):
    trial: Candidate  # made without the held-out speech
    whole: Candidate
    why_old_is_kept: str  # empty if the adapted Gaussians replace the old ones
    back_off_weight: float


class ModelMaker:
    """Of a model that has layers already, the newest one is adapted."""

    def __init__(self, system: System, silence_phones: list[int]):
        self.original, count = Candidate(system, choose_prior(system)), count_layers(system.gmm)
        self._old_layers = [split_layers(gmm, count) for gmm in (system.gmm, system.alignment_gmm)]
        self.start = system.with_gaussians(*(layers[-1] for layers in self._old_layers))
        gmm, silence_pdfs = self.start.gmm, system.transitions.pdfs_of_phones(silence_phones)
        self._is_speech = ~np.isin(np.arange(gmm.num_pdfs), silence_pdfs)
        self._state_of = phone_states(system.transitions, gmm.num_pdfs)
        tree = tree_of_states(gmm, self._state_of, silence_pdfs)
        self._adapter = ModelAdapter(gmm, TUNING.update, tree)

    def for_next_round(self, stats: PopulationStats, decodes: bool) -> tuple[Candidate, Gmm]:
        """The model to search with, and the Gaussians to sum the frames by.

        Those still stand for the original's, so their statistics can adapt it. A decoding gets
        the back-off too, with which it finds far more words.
        """
        rough = searched = self._adapted(stats.fitted, rough=True)
        if decodes:
            weight = self._back_off_weight(stats.fitted, stats.durations)
            searched = self._backed_off(self._adapted(stats.fitted), stats.fitted[:, 0], weight)
        return self._candidate(searched, stats.transforms), rough[0]

    def final(self, stats: PopulationStats, is_checked: bool) -> FinalModels:
        trial, sums = self._adapted(stats.fitted), stats.fitted + stats.held_out
        cause = self._why_keep_old(stats, trial[0], is_checked)
        weight = self._back_off_weight(sums, stats.durations)

        def finished(models: list[Gmm], counts: Array) -> Candidate:
            models = self._backed_off(models, counts, weight)
            if not cause:
                return self._candidate(models, stats.transforms)
            # A prior from these speakers would suit other people no better than their Gaussians.
            pairs = zip(self._old_layers, models, strict=True)
            return self._candidate([layered([*old, new]) for old, new in pairs], [])

        whole = finished(self._adapted(sums), sums[:, 0])
        return FinalModels(finished(trial, stats.fitted[:, 0]), whole, cause, weight)

    def _why_keep_old(self, stats: PopulationStats, trial: Gmm, is_checked: bool) -> str:
        """Empty only if the adapted Gaussians are shown to suit voices that they have not heard."""
        speakers, voices = stats.tally[3], count_voices(stats.voices)
        step = best_step(self.start.gmm, trial, of_each_model(stats.held_out)[0])
        log.detail(f"there are about {voices:.1f} voices, and the best step is {step:.2f}")
        least_voices = min(TUNING.voices_per_speaker * speakers, TUNING.many_voices)
        if speakers < TUNING.least_speakers or voices < least_voices:
            return "the voices are too few to stand for other people"
        if step < TUNING.least_step:
            return "much of the change did not suit the held-out speakers"
        return "" if is_checked else "it could not be checked"

    def _adapted(self, sums: Array, rough: bool = False) -> list[Gmm]:
        """The model and the alignment model."""
        gmm = self.start.gmm
        if sums.shape != (gmm.num_gaussians, 1 + 4 * gmm.dim):
            raise QfmllrError(f"the statistics were not gathered with '{self.start.path}'")
        pairs = zip((gmm, self.start.alignment_gmm), of_each_model(sums), strict=True)
        return [self._adapter.adapted(old, own, rough) for old, own in pairs]

    def _backed_off(self, models: list[Gmm], counts: Array, weight: float) -> list[Gmm]:
        if not weight:
            return models
        replaced = back_off.weakest_gaussians(self.start.gmm, counts, self._is_speech)
        return [
            back_off.backed_off(gmm, counts, self._state_of, replaced, weight) for gmm in models
        ]

    def _back_off_weight(self, sums: Array, durations: Array) -> float:
        num_frames, expected = durations
        if not expected:
            return 0.0
        adapted = of_each_model(sums)[0]
        share = back_off.context_share(self.start.gmm, adapted, self._state_of, self._is_speech)
        slowness = num_frames / expected
        log.detail(f"phones last {slowness:.2f} times the model's, with {share:.0%} of its context")
        return back_off.back_off_weight(share, slowness, num_frames)

    def _candidate(self, models: Sequence[Gmm], transforms: Iterable[Array]) -> Candidate:
        system = self.start.with_gaussians(*models)
        return Candidate(system, self._prior_for(system, transforms))

    def _prior_for(self, system: System, transforms: Iterable[Array]) -> ChosenPrior:
        """From the new speakers' transforms. If they are too few, the original's prior serves."""
        old = self.original.prior
        try:
            named = {str(number): matrix for number, matrix in enumerate(transforms)}
            learned: FmllrPrior | None = train_prior(system.gmm, named, PriorOptions()).prior
        except QfmllrError as error:
            log.detail(f"no prior is learned from the new speakers: {error}")
            learned = old.learned and replace(old.learned, moments=ModelMoments.of(system.gmm))
        return ChosenPrior("the new model's prior", learned=learned) if learned else old
