"""Online extraction, with the results of Kaldi's ivector-extract-online2.

There are three kinds of object: the constant extractor, a speaker's state, and one utterance.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qfmllr.adapt.online_ivector.accumulation import gaussian_terms
from qfmllr.adapt.online_ivector.features import FeatureMaker
from qfmllr.adapt.online_ivector.options import ExtractionOptions
from qfmllr.adapt.online_ivector.ubm import Selector
from qfmllr.arrays import Array, aligned, round_up
from qfmllr.frontend.features import cmvn_stats
from qfmllr.kernels.online_ivector import compact, online_ivectors, triangle_mask
from qfmllr.model.gmm import Gmm
from qfmllr.model.methods.online_ivector import IvectorModel

_FRAMES_A_BLOCK = 4096


@dataclass(frozen=True)
class OnlineExtractor:
    """All that one of Kaldi's extractor directories holds."""

    features: FeatureMaker
    ubm: Gmm
    model: IvectorModel
    sums_normalised: bool = False  # Kaldi's online_cmvn_iextractor

    def project(self, cepstra: Array, normalised: Array) -> tuple[Array, Array]:
        """The features that choose the Gaussians, and those that are summed for them."""
        choosing = self.features.project(normalised)
        return choosing, choosing if self.sums_normalised else self.features.project(cepstra)


class SpeakerState(NamedTuple):
    """What a speaker's earlier utterances gave. The prior is not in the sums."""

    cmvn: Array  # (2, dim + 1)
    quadratic: Array  # a triangle, as the kernel takes it
    linear: Array
    total_count: float


class Extraction:
    """An extractor made ready to run with some options. Threads may share one."""

    def __init__(self, extractor: OnlineExtractor, options: ExtractionOptions):
        self.extractor, self.options = extractor, options
        self.select = Selector(
            extractor.ubm, options.num_gselect, options.min_post, options.posterior_scale
        )
        model = extractor.model
        width = round_up(model.ivector_dim, 16)
        triangle = np.flatnonzero(triangle_mask(model.ivector_dim))
        means, *terms = gaussian_terms(model, width, triangle)
        linear, quadratic = (compact(term.reshape(len(means), -1)) for term in terms)
        self.tables = means, linear, quadratic
        self.new_speaker = SpeakerState(
            np.zeros_like(extractor.features.normalisation.global_stats),
            np.zeros(len(triangle), np.float32),
            np.zeros(width, np.float32),
            0.0,
        )


class Utterance:
    """Takes cepstra in pieces of any size. Row k of the i-vectors covers frames 0 to k * period."""

    def __init__(self, extraction: Extraction, speaker: SpeakerState):
        self._extraction, self._earlier, self._count = extraction, speaker.cmvn, speaker.total_count
        self._quadratic = aligned(speaker.quadratic.shape, np.float32)
        self._quadratic[:], self._linear = speaker.quadratic, speaker.linear.copy()
        self._ivector = np.zeros_like(speaker.linear)  # each utterance starts at the prior's mean
        self.cmvn = np.zeros_like(speaker.cmvn)  # the statistics of its own frames
        self._cepstra = np.empty((0, self.cmvn.shape[1] - 1), np.float32)
        self._weights = np.empty(0, np.float32)
        self._start = 0  # the frame at which those two start; earlier ones are needed no more
        self._num_summed = 0

    def accept(self, cepstra: Array, weights: Array | None = None) -> None:
        """Take the next (T, dim) frames, and perhaps a weight for each."""
        self.cmvn += cmvn_stats(cepstra)
        self._cepstra = np.concatenate([self._cepstra, cepstra], dtype=np.float32)
        weights = np.ones(len(cepstra)) if weights is None else weights
        self._weights = np.concatenate([self._weights, weights], dtype=np.float32)

    @property
    def _num_frames(self) -> int:
        return self._start + len(self._cepstra)

    def new_ivectors(self, has_ended: bool) -> Array:
        """The rows that have become ready. Until the end, a frame waits for its right context."""
        extractor, period = self._extraction.extractor, self._extraction.options.ivector_period
        ready = self._num_frames - (0 if has_ended else extractor.features.splicing.right_context)
        ends = np.arange(round_up(self._num_summed, period), ready, period) + 1
        step = max(_FRAMES_A_BLOCK // period, 1)
        rows = [self._sum(ends[at : at + step]) for at in range(0, len(ends), step)]
        return np.concatenate([np.empty((0, extractor.model.ivector_dim), np.float32), *rows])

    def sum_the_rest(self) -> Array:
        """After the end: count the frames that follow the last row too, and give one more row."""
        return self._sum(np.array([self._num_frames]))

    def _sum(self, ends: Array) -> Array:
        """Add the frames up to each end to the sums, and give the i-vector there."""
        extraction, start = self._extraction, self._start
        features = extraction.extractor.features
        left, right = features.splicing.left_context, features.splicing.right_context
        begin, end = self._num_summed - start, int(ends[-1]) - start
        first, cepstra = max(begin - left, 0), self._cepstra[: end + right]
        normalised = features.normalisation.apply(cepstra, self._earlier, first)
        choosing, summed = (
            feats[begin - first : end - first]
            for feats in extraction.extractor.project(cepstra[first:], normalised)
        )
        weights = self._weights[begin:end]
        post, _ = extraction.select(choosing, None if (weights == 1).all() else weights)

        bounds = np.concatenate([[0], ends - self._num_summed], dtype=np.int32)
        rows = np.empty((len(ends), extraction.extractor.model.ivector_dim), np.float32)
        sums, max_count = (
            (self._quadratic, self._linear, self._ivector),
            extraction.options.max_count,
        )
        self._count = online_ivectors(
            extraction.tables, summed, post, bounds, sums, self._count, max_count, rows
        )
        unneeded = max(end - left - features.normalisation.options.cmn_window, 0)
        self._cepstra, self._weights = self._cepstra[unneeded:], self._weights[unneeded:]
        self._start, self._num_summed = start + unneeded, start + end
        return rows

    def speaker_state(self) -> SpeakerState:
        """For the speaker's next utterance. Both kinds of sum shrink to the remembered frames."""
        options, cmvn = self._extraction.options, self._earlier + self.cmvn
        if cmvn[0, -1] > options.max_remembered_frames:
            cmvn *= options.max_remembered_frames / cmvn[0, -1]
        most = options.max_remembered_frames * options.posterior_scale
        scale = most / self._count if self._count > most else 1.0
        return SpeakerState(
            cmvn, scale * self._quadratic, scale * self._linear, scale * self._count
        )
