"""From cepstra to the features of a UBM and an extractor: normalisation, splicing and a matrix."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qfmllr.adapt.online_ivector.options import OnlineCmvnOptions
from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.frontend.features import mean_and_scale
from qfmllr.frontend.online_cmvn import OnlineCmvn
from qfmllr.frontend.pipeline import Splicing
from qfmllr.model.methods.transforms import PreparedTransform
from qfmllr.settings import integers, option_name

_NUM_PITCH = 3
_FRAMES_TO_JUDGE = 1000
_LEAST_PCA_VARIANCE = 1e-7  # as a share of the largest; the sums are no more exact than that


@dataclass(frozen=True)
class Normalisation:
    """Online mean normalisation, as Kaldi's apply-cmvn-online does it."""

    options: OnlineCmvnOptions
    global_stats: Array  # (2, dim + 1), of the training set's cepstra

    @property
    def dim(self) -> int:
        return int(self.global_stats.shape[1] - 1)

    def apply(self, feats: Array, earlier: Array | None, first: int = 0) -> Array:
        """The frames from `first` on. `earlier` has the statistics of the speaker so far."""
        options = self.options
        if not options.norm_means:
            return feats[first:]
        window = options.cmn_window, options.speaker_frames, options.global_frames
        out = OnlineCmvn(self.global_stats, *window).apply(feats, earlier, options.norm_vars, first)
        if skipped := integers(options.skip_dims, "--skip-dims"):
            out[:, skipped] = feats[first:, skipped]
        return out

    def without_pitch(self, feats: Array) -> Array:
        """As in Kaldi, three surplus columns are taken for pitch. Any other misfit is an error."""
        if feats.shape[1] not in (self.dim, self.dim + _NUM_PITCH):
            raise QfmllrError(
                f"the features have dimension {feats.shape[1]}, but the extractor takes {self.dim} "
                f"cepstra, or {self.dim + _NUM_PITCH} with pitch"
            )
        return feats[:, : self.dim]

    def misfit(self, stats: Array) -> str:
        """Why features with these statistics cannot be the extractor's kind; else empty."""
        if stats[0, -1] < _FRAMES_TO_JUDGE or not self.global_stats[1].any():
            return ""
        mean, scale = mean_and_scale(stats, variances=True)
        usual_mean, usual_scale = mean_and_scale(self.global_stats, variances=True)
        if (factor := np.exp(np.median(np.abs(np.log(scale / usual_scale))))) > 3:
            return f"their standard deviations differ from its own by a factor of {factor:.2g}"
        if np.abs(mean * scale).max() < 0.01 and np.abs(usual_mean * usual_scale).max() > 1:
            return "their means have been removed"
        return ""


@dataclass(frozen=True)
class FeatureMaker:
    normalisation: Normalisation
    splicing: Splicing
    matrix: Array  # linear or affine, on spliced frames

    @cached_property
    def project(self) -> PreparedTransform:
        """It gives (T, D) from (T, dim) cepstra, normalised or not."""
        left, right = self.splicing.left_context, self.splicing.right_context
        return PreparedTransform(self.matrix, self.normalisation.dim, left, right)


def spliced_moments(utterances: Iterable[Array], splicing: Splicing, stride: int) -> Array:
    """The sum of [x, 1] [x, 1]', where x is one spliced frame in `stride`."""
    context = np.arange(-splicing.left_context, splicing.right_context + 1)
    parts = [
        feats.take(np.arange(0, len(feats), stride)[:, None] + context, axis=0, mode="clip")
        for feats in utterances
    ]
    x = np.concatenate(parts).reshape(-1, parts[0][0].size)
    sums = np.ones(len(x), np.float32) @ x
    return np.block([[x.T @ x, sums[:, None]], [sums, len(x)]]).astype(np.float64)


def pca(moments: Array, dim: int) -> Array:
    """The affine transform to the `dim` principal components, with zero mean and unit variance."""
    mean = moments[-1, :-1] / moments[-1, -1]
    variances, axes = np.linalg.eigh(moments[:-1, :-1] / moments[-1, -1] - np.outer(mean, mean))
    if dim > (rank := np.sum(variances > _LEAST_PCA_VARIANCE * max(variances[-1], 1e-20))):
        raise QfmllrError(
            f"the spliced features vary in only {rank} directions, "
            f"but {option_name('pca_dim')} is {dim}"
        )
    linear = (axes[:, -dim:] / np.sqrt(variances[-dim:])).T[::-1]
    return np.column_stack([linear, -linear @ mean]).astype(np.float32)
