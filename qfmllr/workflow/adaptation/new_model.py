"""From the statistics of a population to a system that is adapted to it, with its prior."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qfmllr import log
from qfmllr.adapt.map import POPULATION, ModelAdapter, back_off
from qfmllr.adapt.map.accumulation import of_each_model
from qfmllr.adapt.map.phone_states import phone_states, tree_of_states
from qfmllr.adapt.map.restraint import partly_changed, share_to_keep
from qfmllr.adapt.prior.training import PriorOptions, train_prior
from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.model.gmm import Gmm
from qfmllr.model.methods.fmllr_prior import FmllrPrior, ModelMoments
from qfmllr.model.stats.population import PopulationStats
from qfmllr.workflow.system import System
from qfmllr.workflow.system.priors import ChosenPrior, choose_prior

_LEAST_STATES = 16  # with fewer, the phones share their pdfs, and the tree is by sound alone


class Candidate(NamedTuple):
    system: System
    prior: ChosenPrior


class FinalModels(NamedTuple):
    trial: Candidate  # made without the held-out speech
    whole: Candidate
    share: float  # of the change to final.mdl that is kept
    back_off_weight: float


class ModelMaker:
    def __init__(self, system: System, silence_phones: list[int]):
        self.original = Candidate(system, choose_prior(system))
        self._system, self._old_models = system, (system.gmm, system.alignment_gmm)
        gmm, silence_pdfs = system.gmm, system.transitions.pdfs_of_phones(silence_phones)
        self._is_speech = ~np.isin(np.arange(gmm.num_pdfs), silence_pdfs)
        self._state_of, tree = phone_states(system.transitions, gmm.num_pdfs), None
        if self._state_of.max() + 1 >= _LEAST_STATES:
            tree = tree_of_states(gmm, self._state_of, silence_pdfs)
        self._adapter = ModelAdapter(gmm, POPULATION, silence_pdfs, tree)

    def for_next_round(self, stats: PopulationStats) -> Candidate:
        """Its Gaussians still stand for the original's, so its statistics can adapt those."""
        return self._candidate(self._adapted(stats.fitted, rough=True), stats.transforms)

    def final(self, stats: PopulationStats) -> FinalModels:
        trial = self._adapted(stats.fitted)
        shares = list(map(share_to_keep, self._old_models, trial, of_each_model(stats.held_out)))
        sums = stats.fitted + stats.held_out
        weight = self._back_off_weight(sums, stats.durations)

        def finished(models: list[Gmm], counts: Array) -> Candidate:
            models = list(map(partly_changed, self._old_models, models, shares))
            if weight:
                replaced = back_off.weakest_gaussians(self._system.gmm, counts, self._is_speech)
                models = [
                    back_off.backed_off(gmm, counts, self._state_of, replaced, weight)
                    for gmm in models
                ]
            return self._candidate(models, stats.transforms)

        whole = finished(self._adapted(sums), sums[:, 0])
        return FinalModels(finished(trial, stats.fitted[:, 0]), whole, shares[0], weight)

    def _adapted(self, sums: Array, rough: bool = False) -> list[Gmm]:
        """The model and the alignment model."""
        gmm = self._system.gmm
        if sums.shape != (gmm.num_gaussians, 1 + 4 * gmm.dim):
            raise QfmllrError(f"the statistics were not gathered with '{self._system.path}'")
        pairs = zip(self._old_models, of_each_model(sums), strict=True)
        return [self._adapter.adapted(old, own, rough) for old, own in pairs]

    def _back_off_weight(self, sums: Array, durations: Array) -> float:
        num_frames, expected = durations
        if not expected:
            return 0.0
        adapted = of_each_model(sums)[0]
        share = back_off.context_share(self._system.gmm, adapted, self._state_of, self._is_speech)
        slowness = num_frames / expected
        log.detail(f"phones last {slowness:.2f} times the model's, with {share:.0%} of its context")
        return back_off.back_off_weight(share, slowness, num_frames)

    def _candidate(self, models: Sequence[Gmm], transforms: Array) -> Candidate:
        system = self._system.with_gaussians(*models)
        return Candidate(system, self._prior_for(system, transforms))

    def _prior_for(self, system: System, transforms: Array) -> ChosenPrior:
        """From the new speakers' transforms. If they are too few, the original's prior serves."""
        old = self.original.prior
        try:
            named = {str(number): matrix for number, matrix in enumerate(transforms)}
            learned: FmllrPrior | None = train_prior(system.gmm, named, PriorOptions()).prior
        except QfmllrError as error:
            log.detail(f"no prior is learned from the new speakers: {error}")
            learned = old.learned and replace(old.learned, moments=ModelMoments.of(system.gmm))
        return ChosenPrior("the new model's prior", learned=learned) if learned else old
