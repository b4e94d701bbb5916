"""The stack of methods that --method names: from a speaker's aligned frames to an adaptation."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qfmllr.adapt.estimator import Estimate, adapt
from qfmllr.adapt.fmllr import Fmllr, FmllrOptions
from qfmllr.adapt.qfmllr import Qfmllr, QuickOptions
from qfmllr.adapt.speech import Batch, rebatched
from qfmllr.arrays import Array
from qfmllr.io.spool import Spool
from qfmllr.model.posteriors import Posteriors, one_per_frame
from qfmllr.tables.workers import Workers
from qfmllr.workflow.adaptation.options import METHOD_NAMES, PassOptions
from qfmllr.workflow.adaptation.utterances import Adaptation
from qfmllr.workflow.search.searcher import Searcher
from qfmllr.workflow.search.speaker_model import SearchModel, SpeakerModel, silence_ids
from qfmllr.workflow.system import System
from qfmllr.workflow.system.priors import ChosenPrior, choose_prior

# Beyond this many frames, Quick fMLLR takes an even sample: a transform needs far fewer.
_ENOUGH_FRAMES = 100_000
# Beyond this many, it takes every second frame of an alignment, as neighbouring frames are alike.
# In decoding, that would save very little of the time.
_HALVED_FRAMES = 20_000


class AlignedFrames(NamedTuple):
    feats: Array  # (T, d) not yet adapted
    alignment: Array  # (T,) transition-ids
    ignored: Array | None  # (T,) bool: frames that count for nothing

    def batch(self) -> Batch:
        if self.ignored is None:
            return Batch(self.feats, one_per_frame(self.alignment))
        weights = (~self.ignored).astype(np.float32)
        return Batch(self.feats, Posteriors.from_alignment(self.alignment, weights))


class Methods:
    """Threads may share it. CDF matching needs no alignment, and is in features.py."""

    def __init__(
        self, system: System, searcher: Searcher, options: PassOptions, prior: ChosenPrior | None
    ):
        """Without `prior`, the system's options and files choose one."""
        names, transitions = options.methods, system.transitions
        self._pdf_of = transitions.pdf_of
        silence_pdfs = self._pdf_of[silence_ids(transitions, searcher.pause_phone)]
        self.unadapted = SpeakerModel(SearchModel(system.alignment_gmm, silence_pdfs))
        self._transforms_features = "fmllr" in names or "qfmllr" in names
        # A speaker-adaptively trained final.mdl fits only features that have been transformed.
        self.base = self.unadapted.model
        if self._transforms_features and system.gmm is not system.alignment_gmm:
            self.base = SearchModel(system.gmm, silence_pdfs)
        self.needs_alignment = names != ["cdf"]

        if not self._transforms_features:
            prior = ChosenPrior("")
        prior = prior or choose_prior(system)
        fmllr, priors = FmllrOptions(prior_count=prior.frames), (prior.learned, prior.max_count)
        self._is_quick, self._decodes = "qfmllr" in names, searcher.decodes
        if self._is_quick:
            self._fmllr: Fmllr = Qfmllr(system.gmm, fmllr, QuickOptions(), None, *priors)
        else:
            self._fmllr = Fmllr(system.gmm, fmllr, None, *priors)
        is_silence = np.isin(transitions.phone_of, searcher.silence_phones)
        self._weights = np.where(is_silence, searcher.silence_weight, 1).astype(np.float32)

        self.model_methods = None
        if "ivector" in names or "mllr" in names:
            from qfmllr.workflow.adaptation.model_methods import ModelMethods  # slow to load

            all_silence = transitions.pdfs_of_phones(searcher.silence_phones)
            self.model_methods = ModelMethods(self.base.gmm, all_silence, options)

        owner = "utterance" if options.per_utterance else "speaker"
        self.description = f"{', then '.join(METHOD_NAMES[name] for name in names)} by {owner}"
        if self._transforms_features:
            self.description += f", with {prior.description}"

    def unchanged(self, cause: str) -> Adaptation:
        return Adaptation(Estimate.kept(self._fmllr.start(), 0.0, cause))

    def matched_only(self) -> Adaptation:
        return Adaptation(Estimate(self._fmllr.start(), updated=True))

    def stride(self, num_frames: int) -> int:
        """A transform of this many frames is estimated from one frame in so many."""
        if not self._is_quick:
            return 1
        least = 2 if num_frames > _HALVED_FRAMES and not self._decodes else 1
        return max(math.ceil(num_frames / _ENOUGH_FRAMES), least)

    def estimate(
        self,
        aligned_with: SpeakerModel,
        speech: Callable[[int], Iterable[AlignedFrames]],
        num_frames: int,
        workers: Workers,
    ) -> tuple[Adaptation, SpeakerModel]:
        """Each method in turn, on the same alignments. `speech` gives those for a stride.

        Every estimate starts afresh, so that a prior pulls each pass toward the same place.
        """
        estimate, model = Estimate(self._fmllr.start()), SpeakerModel(self.base)
        if self._transforms_features:
            sample = speech(self.stride(num_frames))
            estimate = adapt(self._fmllr, self._fmllr_batches(aligned_with, sample, workers), Spool)
            model = SpeakerModel.of(self.base, estimate.transforms.matrices[0])
        if not self.model_methods:
            return Adaptation(estimate), model

        def batches() -> Iterator[Batch]:
            for feats, by_id, _ in rebatched(each.batch() for each in speech(1)):
                yield Batch(model.adapted(feats), by_id.mapped(self._pdf_of))

        moved = self.model_methods.estimate(batches)
        warnings = estimate.warnings + moved.warnings
        estimate = replace(estimate, updated=estimate.updated or moved.updated, warnings=warnings)
        adapted = model._replace(model=SearchModel(moved.gmm, self.base.silence_pdfs))
        return Adaptation(estimate, moved.ivector, moved.mllr), adapted

    def _fmllr_batches(
        self, aligned_with: SpeakerModel, speech: Iterable[AlignedFrames], workers: Workers
    ) -> Iterator[Batch]:
        """The unadapted frames, with Gaussian posteriors from the model that aligned them."""

        def with_posteriors(batch: Batch) -> Batch:
            by_pdf = batch.post.mapped(self._pdf_of, self._weights)
            gmm = aligned_with.model.gmm
            if gmm is self.base.gmm and aligned_with.transform is None:
                return Batch(batch.feats, by_pdf)
            shares, _ = gmm.posteriors(aligned_with.adapted(batch.feats), by_pdf)
            return Batch(batch.feats, shares, by_gaussian=True)

        batches = rebatched((each.batch() for each in speech), self._fmllr.large_batches)
        return workers.map(with_posteriors, batches)
