"""The eigenvoice model M0 + V y, and the sums from which V is estimated."""

import zlib
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.model.gmm import Gmm


class Totals(NamedTuple):
    """What a pass over the training speech saw."""

    utterances: float = 0.0
    frames: float = 0.0
    unadapted: float = 0.0  # the log-likelihood with V = 0
    gain: float = 0.0  # what V adds to that, with y integrated out

    def plus(self, other: "Totals") -> "Totals":
        return Totals(*(a + b for a, b in zip(self, other, strict=True)))


class Iteration(NamedTuple):
    """One step of EM. The figures are per frame, for the basis that the step started from."""

    dim: int
    log_likelihood: float
    gain: float


class Eigenvoices(NamedTuple):
    basis: Array  # V: (M, d, R) float32, a block for each Gaussian
    sizes: Array  # the number of Gaussians in each state of the model
    history: tuple[Iteration, ...] = ()

    @classmethod
    def empty(cls, gmm: Gmm) -> "Eigenvoices":
        return cls(np.zeros((gmm.num_gaussians, gmm.dim, 0), np.float32), gmm.sizes)

    @property
    def dim(self) -> int:
        return self.basis.shape[2]

    def checksum(self) -> int:
        """Tells bases apart; it fits one of Kaldi's integers."""
        return zlib.crc32(np.ascontiguousarray(self.basis).data) >> 1

    def check_fits(self, gmm: Gmm) -> None:
        count, dim, _ = self.basis.shape
        if (count, dim, len(self.sizes)) != (gmm.num_gaussians, gmm.dim, gmm.num_pdfs):
            raise QfmllrError(
                f"the extractor is for {count} Gaussians of dimension {dim} in {len(self.sizes)} "
                f"states, but the model has {gmm.num_gaussians} of dimension {gmm.dim} in "
                f"{gmm.num_pdfs}; was it trained with another model?"
            )
        if not np.array_equal(self.sizes, gmm.sizes):
            raise QfmllrError(
                "the extractor and the model share their Gaussians among the states differently; "
                "was it trained with another model?"
            )

    def adapted(self, gmm: Gmm, ivector: Array) -> Gmm:
        """The model with the means M0 + V y: equation (1)."""
        if len(ivector) != self.dim:
            raise QfmllrError(
                f"the i-vector has dimension {len(ivector)}, but the extractor has {self.dim}; "
                "is it from another extractor?"
            )
        if not np.isfinite(ivector).all():
            raise QfmllrError("the i-vector holds NaN or infinity")
        shifts = self.basis.reshape(-1, self.dim) @ ivector.astype(np.float32)
        scaled_means = gmm.scaled_means + shifts.reshape(-1, gmm.dim) * gmm.precisions
        return Gmm(gmm.weights, scaled_means, gmm.precisions, gmm.offsets)


@dataclass(frozen=True)
class StateSums:
    """Both sides of equation (8), for those n Gaussians of one state that were seen.

    Every state carries the totals of the whole pass, which shows when a shard has been left out.
    """

    checksum: int  # of the basis under which the expectations were taken
    totals: Totals
    members: Array  # (n,) ascending positions within the state
    left: Array  # (n, R (R + 1) / 2) sums of N E[y y'], lower triangles by rows
    right: Array  # (n, d R) sums of S E[y]'

    def __add__(self, other: "StateSums") -> "StateSums":
        if self.checksum != other.checksum:
            raise QfmllrError("the statistics were gathered with different extractors")
        totals = self.totals.plus(other.totals)
        if not (len(self.members) and len(other.members)):
            return replace(self if len(self.members) else other, totals=totals)
        if (self.left.shape[1], self.right.shape[1]) != (other.left.shape[1], other.right.shape[1]):
            raise QfmllrError("the statistics differ in dimension")
        members = np.union1d(self.members, other.members)
        left = np.zeros((len(members), self.left.shape[1]))
        right = np.zeros((len(members), self.right.shape[1]))
        for part in self, other:
            whole = len(part.members) == len(members)
            rows = slice(None) if whole else np.searchsorted(members, part.members)
            left[rows] += part.left
            right[rows] += part.right
        return StateSums(self.checksum, totals, members, left, right)
