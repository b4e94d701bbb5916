"""Maximum-likelihood training of one state's mixture of diagonal Gaussians, on aligned frames."""

from typing import NamedTuple

import numpy as np

from qfmllr.arrays import Array

FRAMES_PER_GAUSSIAN = 20  # a mixture grows only while it keeps this many
MIN_OCCUPANCY = 5.0  # a Gaussian with fewer frames is dropped
BLOCK = 4096  # frames at a time, so that the posteriors stay in cache


class Mixture(NamedTuple):
    weights: Array  # Gaussians
    means: Array  # Gaussians x dim
    variances: Array  # Gaussians x dim


def single_gaussian(feats: Array, floor: Array) -> Mixture:
    mean, variance = feats.mean(0, dtype=np.float64), feats.var(0, dtype=np.float64)
    return Mixture(np.ones(1), mean[None], np.maximum(variance, floor)[None])


def _moments(feats: Array) -> Array:
    """Frames x (1 + 2 dim): 1, x and x squared."""
    return np.hstack([np.ones((len(feats), 1), feats.dtype), feats, feats * feats])


def posteriors(mixture: Mixture, feats: Array) -> tuple[Array, float]:
    """Gaussians x frames posteriors, and the total log-likelihood."""
    weights, means, variances = mixture
    centre = weights @ means  # keeps single precision enough for features far from zero
    means = means - centre
    constant = np.log(weights) - 0.5 * (np.log(2 * np.pi * variances) + means**2 / variances).sum(1)
    natural = np.hstack([constant[:, None], means / variances, -0.5 / variances])
    scores = natural.astype(np.float32) @ _moments(feats - centre.astype(np.float32)).T
    best = scores.max(0)
    gamma = np.exp(np.maximum(scores - best, -40))  # smaller values would be slow denormals
    total = gamma.sum(0)
    return gamma / total, float((best + np.log(total)).sum(dtype=np.float64))


def reestimate(
    mixture: Mixture, feats: Array, floor: Array, unadapted: Array | None = None
) -> tuple[Mixture, float]:
    """One EM update, and the log-likelihood before it.

    For an alignment model, give the `unadapted` features of the same frames. The posteriors still
    come from `feats`, but the new Gaussians describe `unadapted`, and keep their number and order.
    """
    target = feats if unadapted is None else unadapted
    dim, centre = target.shape[1], target[:BLOCK].mean(0)
    stats, loglike = np.zeros((len(mixture.weights), 1 + 2 * dim)), 0.0
    for start in range(0, len(feats), BLOCK):
        gamma, block_loglike = posteriors(mixture, feats[start : start + BLOCK])
        stats += gamma @ _moments(target[start : start + BLOCK] - centre)
        loglike += block_loglike

    counts = np.maximum(stats[:, 0], 1e-3)
    means, squares = np.hsplit(stats[:, 1:] / counts[:, None], 2)
    means, variances = means + centre, np.maximum(squares - means**2, floor)
    weak = counts < MIN_OCCUPANCY
    means[weak], variances[weak] = mixture.means[weak], mixture.variances[weak]
    keep = ~weak | (counts == counts.max()) | (unadapted is not None)
    return Mixture(counts[keep] / counts[keep].sum(), means[keep], variances[keep]), loglike


def split(mixture: Mixture, size: int, rng: np.random.Generator) -> Mixture:
    """Halve the heaviest Gaussian, moving the halves apart, until there are `size`."""
    weights, means, variances = (list(part) for part in mixture)
    while len(weights) < size:
        heaviest = int(np.argmax(weights))
        step = 0.2 * np.sqrt(variances[heaviest]) * rng.choice([-1, 1], len(means[0]))
        weights[heaviest] /= 2
        weights.append(weights[heaviest])
        means.append(means[heaviest] + step)
        means[heaviest] = means[heaviest] - step
        variances.append(variances[heaviest])
    return Mixture(np.array(weights), np.array(means), np.array(variances))


def share_gaussians(frames: Array, total: int, power: float = 0.25) -> Array:
    """How many of about `total` Gaussians each state gets: in proportion to frames ** power."""
    share = frames.astype(np.float64) ** power
    wanted = np.minimum(np.rint(total * share / share.sum()), frames // FRAMES_PER_GAUSSIAN)
    return np.maximum(wanted, 1).astype(int)


def train_mixture(
    mixture: Mixture, feats: Array, floor: Array, size: int, num_iters: int
) -> tuple[Mixture, float]:
    """EM that grows the mixture to `size`, by equal factors, over the first half of the iterations.

    Also returns the log-likelihood at the start of the last iteration.
    """
    rng, loglike = np.random.default_rng(0), 0.0
    sizes = np.geomspace(len(mixture.weights), max(size, 1), (num_iters + 1) // 2 + 1)[1:]
    for iteration in range(num_iters):
        if iteration < len(sizes) and size > len(mixture.weights):
            mixture = split(mixture, round(sizes[iteration]), rng)
        mixture, loglike = reestimate(mixture, feats, floor)
    return mixture, loglike


def gaussian_covariances(mixture: Mixture, feats: Array) -> tuple[Array, Array]:
    """The count and full covariance of the frames that each Gaussian wins, for those that win any.

    A few frames' worth of the Gaussian's own variance keeps each covariance positive definite.
    """
    winner = posteriors(mixture, feats)[0].argmax(0)
    winners, counts = np.unique(winner, return_counts=True)
    covariances = []
    for gaussian, count in zip(winners, counts, strict=True):
        centred = feats[winner == gaussian] - mixture.means[gaussian]
        prior = MIN_OCCUPANCY * np.diag(mixture.variances[gaussian])
        covariances.append((centred.T @ centred + prior) / (count + MIN_OCCUPANCY))
    return counts, np.array(covariances)
