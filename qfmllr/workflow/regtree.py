"""The --regtree option, and the check that trees, transforms and models fit together."""

from dataclasses import dataclass

import numpy as np

from qfmllr.errors import QfmllrError
from qfmllr.io.files import read_object
from qfmllr.io.regtree import REGTREE
from qfmllr.model.gmm import Gmm
from qfmllr.model.regtree import ClassTransforms, RegressionTree
from qfmllr.model.transforms import checked_affine
from qfmllr.settings import Settings, setting


@dataclass(frozen=True)
class TreeOptions(Settings):
    """The regression classes."""

    regtree: str = setting("", "A regression class tree, for transforms by class.", metavar="FILE")

    def tree_for(self, gmm: Gmm) -> RegressionTree:
        if not self.regtree:
            return RegressionTree.single(gmm)
        tree = read_object(self.regtree, REGTREE)
        try:
            return tree.check(gmm)
        except QfmllrError as error:
            raise QfmllrError(f"'{self.regtree}': {error}") from None


def fitted(
    transforms: ClassTransforms, gmm: Gmm, tree: RegressionTree, invertible: bool
) -> ClassTransforms:
    """Transforms as read from a file, checked and made affine."""
    matrices = np.array([checked_affine(w, gmm.dim, invertible) for w in transforms.matrices])
    bases = len(transforms.class_of)
    if len(matrices) == 1 and 1 in (bases, tree.num_bases):
        return transforms._replace(matrices=matrices, class_of=np.zeros(tree.num_bases, np.int32))
    if bases != tree.num_bases:
        hint = "; is --regtree missing?" if tree.num_bases == 1 else ""
        raise QfmllrError(
            f"the transforms are for {bases} base classes, but the tree has {tree.num_bases}{hint}"
        )
    return transforms._replace(matrices=matrices)
