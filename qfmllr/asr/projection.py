"""LDA and MLLT: the linear maps from spliced cepstra to the features that the model sees."""

import numpy as np

from qfmllr.arrays import Array


class LdaStats:
    """The count and sum of each class, and the scatter of all frames."""

    def __init__(self, num_classes: int, dim: int) -> None:
        self.counts = np.zeros(num_classes)
        self.sums = np.zeros((num_classes, dim))
        self.scatter = np.zeros((dim, dim))

    def add(self, feats: Array, classes: Array) -> None:
        """Add frames x dim features, each with its class."""
        wide = feats.astype(np.float64)
        present, index = np.unique(classes, return_inverse=True)
        member = (index == np.arange(len(present))[:, None]).astype(np.float64)
        self.counts[present] += member.sum(1)
        self.sums[present] += member @ wide
        self.scatter += wide.T @ wide


def estimate_lda(stats: LdaStats, dim: int) -> Array:
    """The dim x input-dim map that whitens the classes and keeps most variance between them."""
    frames, seen = stats.counts.sum(), stats.counts > 0
    mean = stats.sums.sum(0) / frames
    of_means = (stats.sums[seen].T / stats.counts[seen]) @ stats.sums[seen] / frames
    within = stats.scatter / frames - of_means
    between = of_means - np.outer(mean, mean)
    values, vectors = np.linalg.eigh(within)
    whiten = (vectors / np.sqrt(np.maximum(values, 1e-8 * values[-1] + 1e-20))).T
    _, directions = np.linalg.eigh(whiten @ between @ whiten.T)
    return directions[:, ::-1][:, :dim].T @ whiten


def estimate_mllt(counts: Array, covariances: Array, num_iters: int = 20) -> tuple[Array, float]:
    """The square A under which diagonal Gaussians best fit classes of full covariance W_m.

    It maximises sum_m counts_m (log |det A| - 1/2 sum_i log(a_i' W_m a_i)) a row at a time.
    `covariances` is classes x dim x dim. Returns A and its log-likelihood gain per frame.
    """
    dim, share = covariances.shape[1], counts / counts.sum()
    flat = covariances.reshape(len(counts), dim * dim)

    def variances(a: Array) -> Array:  # classes x dim
        return flat @ (a[:, :, None] * a[:, None, :]).reshape(dim, dim * dim).T

    def objective(a: Array) -> float:
        return float(np.linalg.slogdet(a)[1] - 0.5 * share @ np.log(variances(a)).sum(1))

    a = np.eye(dim)
    for _ in range(num_iters):
        g_inverse = np.linalg.inv(((share[:, None] / variances(a)).T @ flat).reshape(dim, dim, dim))
        for i in [*range(dim)] * 3:
            cofactor = np.linalg.inv(a)[:, i]
            row = g_inverse[i] @ cofactor
            a[i] = row / np.sqrt(row @ cofactor)
    return a, objective(a) - objective(np.eye(dim))
