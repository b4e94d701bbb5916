"""Training a universal background model: one diagonal GMM of everyone's speech."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qfmllr.arrays import Array
from qfmllr.asr import training
from qfmllr.errors import QfmllrError
from qfmllr.model.gmm import Gmm
from qfmllr.settings import Settings, setting

_VARIANCE_FLOOR = 1e-3  # as a share of the variance of all frames


@dataclass(frozen=True)
class UbmOptions(Settings):
    """The size of the model, and how much work goes into it."""

    num_gaussians: int = setting(256, "The final number of Gaussians.", low=1)
    num_iters: int = setting(20, "EM iterations; the mixture grows during the first half.", low=1)
    num_frames: int = setting(200_000, "Train on a random sample of this many frames.", low=2)
    seed: int = setting(0, "Seeds the sample.", low=0, flag="seed srand")


class TrainedUbm(NamedTuple):
    gmm: Gmm
    log_likelihood: float  # per frame, of the sample
    num_frames: int  # in the sample
    warnings: list[str]


def sample_frames(utterances: Iterable[Array], size: int, seed: int) -> Array:
    """A uniform sample of the frames, in their order, made in one pass and in bounded memory.

    Each frame draws a random rank, and those of the lowest ranks are kept.
    """
    rng = np.random.default_rng(seed)
    frames: list[Array] = []
    ranks: list[Array] = []

    def keep_lowest() -> None:
        all_frames, all_ranks = np.concatenate(frames), np.concatenate(ranks)
        kept = np.sort(np.argsort(all_ranks)[:size])
        frames[:], ranks[:] = [all_frames[kept]], [all_ranks[kept]]

    held = 0
    for feats in utterances:
        frames.append(feats)
        ranks.append(rng.random(len(feats)))
        held += len(feats)
        if held >= 2 * size:
            keep_lowest()
            held = size
    if not held:
        raise QfmllrError("there are no frames to train on")
    keep_lowest()
    return frames[0]


def train(utterances: Iterable[Array], options: UbmOptions) -> TrainedUbm:
    """Grow a mixture from one Gaussian, by splitting and EM, on (T, d) float32 utterances."""
    feats = sample_frames(utterances, options.num_frames, options.seed)
    variances = feats.var(axis=0, dtype=np.float64)
    if not variances.all():
        raise QfmllrError(f"dimension {np.argmin(variances)} of the features is constant")
    floor = _VARIANCE_FLOOR * variances
    size = min(options.num_gaussians, max(1, len(feats) // training.FRAMES_PER_GAUSSIAN))
    start = training.single_gaussian(feats, floor)
    mixture, _ = training.train_mixture(start, feats, floor, size, options.num_iters)
    gmm = Gmm.from_moments(*mixture)
    warnings = []
    if gmm.num_gaussians < options.num_gaussians:
        warnings.append(
            f"the {len(feats)} frames support only {gmm.num_gaussians} of the "
            f"{options.num_gaussians} Gaussians asked for"
        )
    log_likelihood = float(gmm.log_likelihoods(feats).mean(dtype=np.float64))
    return TrainedUbm(gmm, log_likelihood, len(feats), warnings)
