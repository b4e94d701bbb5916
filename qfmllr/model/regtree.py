"""Regression class trees, which say what Gaussians share a transform."""

from typing import NamedTuple

import numpy as np

from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.model.gmm import Gmm


class RegressionClass(NamedTuple):
    """One transform: the base classes whose data estimate it, and those that use it."""

    sources: list[int]
    users: list[int]


class RegressionTree(NamedTuple):
    """Nodes 0 to B - 1 are the leaves (base classes). Parents come later, and the root last."""

    parents: Array  # (nodes,); the root is its own parent
    base_of: Array  # (M,) the base class of each Gaussian
    sizes: Array  # (pdfs,) Gaussians in each pdf of the model that the tree was made for

    @classmethod
    def single(cls, gmm: Gmm) -> "RegressionTree":
        """The tree of a global transform."""
        return cls(np.zeros(1, np.int32), np.zeros(gmm.num_gaussians, np.int32), gmm.sizes)

    @property
    def num_bases(self) -> int:
        return int(self.parents.min()) or 1  # the first parent follows the last leaf

    def check(self, gmm: Gmm) -> "RegressionTree":
        if (len(self.base_of), len(self.sizes)) != (gmm.num_gaussians, gmm.num_pdfs):
            raise QfmllrError(
                f"the tree has {len(self.base_of)} Gaussians in {len(self.sizes)} pdfs, "
                f"but the model has {gmm.num_gaussians} in {gmm.num_pdfs}"
            )
        if not np.array_equal(self.sizes, gmm.sizes):
            pdf = np.argmax(self.sizes != gmm.sizes)
            raise QfmllrError(
                f"pdf {pdf} has {self.sizes[pdf]} Gaussians in the tree, "
                f"but {gmm.sizes[pdf]} in the model"
            )
        return self

    def classes(self, counts: Array, threshold: float) -> list[RegressionClass]:
        """Each base class uses its lowest node whose count reaches the threshold, else the root.

        The classes come in the order of their nodes, which is Kaldi's.
        """
        root, parents = len(self.parents) - 1, self.parents.tolist()
        below = [[node] if node < len(counts) else [] for node in range(root + 1)]
        waiting = [list(bases) for bases in below]
        chosen = []
        for node, parent in enumerate(parents):
            if waiting[node] and (node == root or counts[below[node]].sum() >= threshold):
                chosen.append(RegressionClass(sorted(below[node]), sorted(waiting[node])))
            elif node != root:
                waiting[parent] += waiting[node]
            if node != root:
                below[parent] += below[node]
        return chosen
