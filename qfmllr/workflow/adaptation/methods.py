"""The stack of methods that --method names: from a speaker's aligned frames to an adaptation."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from qfmllr.adapt.estimator import Estimate, adapt
from qfmllr.adapt.fmllr import Fmllr, FmllrOptions
from qfmllr.adapt.qfmllr import Qfmllr, QuickOptions
from qfmllr.adapt.speech import Batch, rebatched
from qfmllr.arrays import Array
from qfmllr.asr.search import Path
from qfmllr.io.spool import Spool
from qfmllr.model.posteriors import Posteriors, one_per_frame
from qfmllr.model.stats.fmllr import ClassStats
from qfmllr.tables.workers import ONE_THREAD, Workers
from qfmllr.workflow.adaptation.options import METHOD_NAMES, SHORTCUTS, PassOptions
from qfmllr.workflow.adaptation.speaker import Adaptation, SpeakerSpeech
from qfmllr.workflow.search.phones import Phones
from qfmllr.workflow.search.speaker_model import SearchModel, SpeakerModel
from qfmllr.workflow.search.utterance import Found, either
from qfmllr.workflow.system import System
from qfmllr.workflow.system.priors import ChosenPrior, choose_prior


def _frames(
    speech: SpeakerSpeech, key: str, path: Path, doubtful: Array | None, stride: int
) -> Batch:
    """One unadapted frame in every `stride`, with its transition-id. Doubtful ones weigh 0."""
    feats, no_sound = speech.sample(key, stride)
    ignored = either(no_sound, None if doubtful is None else doubtful[::stride])
    alignment = np.ascontiguousarray(path.alignment[::stride])
    if ignored is None:
        return Batch(feats, one_per_frame(alignment))
    return Batch(feats, Posteriors.from_alignment(alignment, (~ignored).astype(np.float32)))


def _aligned_frames(
    speech: SpeakerSpeech,
    paths: Mapping[str, Path | None],
    repaired: Mapping[str, Found | None],
    stride: int,
) -> Iterator[Batch]:
    for key, path in paths.items():
        if found := repaired.get(key):
            yield _frames(speech, key, found.path, found.doubtful_frames(), stride)
        elif path and key not in repaired:
            yield _frames(speech, key, path, path.filled, stride)


class Methods:
    """Threads may share it. CDF matching needs no alignment, and is in features.py."""

    def __init__(
        self,
        system: System,
        phones: Phones,
        silence_weight: float,
        options: PassOptions,
        prior: ChosenPrior | None,
    ):
        """Without `prior`, the system's options and files choose one."""
        names, transitions, self._options = options.methods, system.transitions, options
        self._pdf_of = transitions.pdf_of
        self._search_model = partial(
            SearchModel,
            silence_pdfs=phones.pause_pdfs,
            pdf_of=self._pdf_of,
            may_round=options.takes_shortcuts,
        )
        self.unadapted = SpeakerModel(self._search_model(system.alignment_gmm))
        self.transforms_features = "fmllr" in names or "qfmllr" in names
        # A speaker-adaptively trained final.mdl fits only features that have been transformed.
        self.base = self.unadapted.model
        if self.transforms_features and system.gmm is not system.alignment_gmm:
            self.base = self._search_model(system.gmm)

        if not self.transforms_features:
            prior = ChosenPrior("")
        prior = prior or choose_prior(system)
        fmllr, priors = FmllrOptions(prior_count=prior.frames), (prior.learned, prior.max_count)
        self._fmllr = self._exact = Fmllr(system.gmm, fmllr, None, *priors)
        if "qfmllr" in names:
            self._fmllr = Qfmllr(system.gmm, fmllr, QuickOptions(), None, *priors)
        self._weights = np.where(phones.is_silence, silence_weight, 1).astype(np.float32)

        self.model_methods = None
        if "ivector" in names or "mllr" in names:
            from qfmllr.workflow.adaptation.model_methods import ModelMethods  # slow to load

            all_silence = transitions.pdfs_of_phones(phones.silence)
            self.model_methods = ModelMethods(self.base.gmm, all_silence, options)

        owner = "utterance" if options.per_utterance else "speaker"
        self.description = f"{', then '.join(METHOD_NAMES[name] for name in names)} by {owner}"
        if self.transforms_features:
            self.description += f", with {prior.description}"

    def unchanged(self, cause: str) -> Adaptation:
        return Adaptation(Estimate.kept(self._fmllr.start(), 0.0, cause))

    def start(self, speech: SpeakerSpeech) -> tuple[Adaptation, SpeakerModel]:
        """What the first search has; and the result, if there is no pass."""
        if (
            speech.earlier
            and (estimate := self._exact.update(speech.earlier, self._exact.start())).updated
        ):
            return Adaptation(estimate), SpeakerModel.of(self.base, estimate.transforms.matrices[0])
        if self._options.cdf:
            return Adaptation(Estimate(self._fmllr.start(), updated=True)), self.unadapted
        return self.unchanged("no pass was asked for"), self.unadapted

    def statistics(
        self, speech: SpeakerSpeech, adaptation: Adaptation, found: Iterable[tuple[str, Found]]
    ) -> ClassStats | None:
        """Those of exact fMLLR, from the sound frames and from `speech.earlier`."""
        if not self.transforms_features:
            return None
        frames = (_frames(speech, key, own.path, own.doubtful_frames(), 1) for key, own in found)
        model = SpeakerModel.of(self.base, adaptation.transform)
        return self._with_earlier(speech, self._fmllr_batches(model, frames, ONE_THREAD))

    def _with_earlier(self, speech: SpeakerSpeech, batches: Iterable[Batch]) -> ClassStats:
        stats = self._exact.accumulate(batches, self._exact.start())
        return speech.earlier + stats if speech.earlier else stats

    def stride(self, num_frames: int, may_halve: bool = False) -> int:
        """A transform of this many frames is estimated from one frame in so many."""
        if not self._options.takes_shortcuts:
            return 1
        least = 2 if may_halve and num_frames > SHORTCUTS.halved_frames else 1
        return max(math.ceil(num_frames / SHORTCUTS.enough_frames), least)

    def estimate(
        self,
        aligned_with: SpeakerModel,
        speech: SpeakerSpeech,
        paths: Mapping[str, Path | None],
        stride: int,
        workers: Workers,
        repaired: Mapping[str, Found | None] = {},
    ) -> tuple[Adaptation, SpeakerModel]:
        """Each method in turn, on the same paths, or on the sound frames of those `repaired`.

        Every estimate starts afresh, so that a prior pulls each pass toward the same place.
        """
        estimate, model = Estimate(self._fmllr.start()), SpeakerModel(self.base)
        if self.transforms_features:
            frames = _aligned_frames(speech, paths, repaired, stride)
            sample = self._fmllr_batches(aligned_with, frames, workers)
            if speech.earlier:
                estimate = self._exact.update(
                    self._with_earlier(speech, sample), self._exact.start()
                )
            else:
                estimate = adapt(self._fmllr, sample, Spool)
            model = SpeakerModel.of(self.base, estimate.transforms.matrices[0])
        if not self.model_methods:
            return Adaptation(estimate), model

        def batches() -> Iterator[Batch]:
            for feats, by_id, _ in rebatched(_aligned_frames(speech, paths, repaired, 1)):
                yield Batch(model.adapted(feats), by_id.mapped(self._pdf_of))

        moved = self.model_methods.estimate(batches)
        warnings = estimate.warnings + moved.warnings
        estimate = replace(estimate, updated=estimate.updated or moved.updated, warnings=warnings)
        adapted = model._replace(model=self._search_model(moved.gmm))
        return Adaptation(estimate, moved.ivector, moved.mllr), adapted

    def _fmllr_batches(
        self, aligned_with: SpeakerModel, speech: Iterable[Batch], workers: Workers
    ) -> Iterator[Batch]:
        """The unadapted frames, with Gaussian posteriors from the model that aligned them."""

        def with_posteriors(batch: Batch) -> Batch:
            by_pdf = batch.post.mapped(self._pdf_of, self._weights)
            gmm = aligned_with.model.gmm
            if gmm is self.base.gmm and aligned_with.transform is None:
                return Batch(batch.feats, by_pdf)
            shares, _ = gmm.posteriors(aligned_with.adapted(batch.feats), by_pdf)
            return Batch(batch.feats, shares, by_gaussian=True)

        return workers.map(with_posteriors, rebatched(speech, self._fmllr.large_batches))
