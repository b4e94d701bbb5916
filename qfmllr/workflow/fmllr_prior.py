"""The learned prior and files: reading one for a model, and the transforms that it is made from."""

from collections.abc import Iterable
from dataclasses import dataclass

from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError, located
from qfmllr.io.files import read_object
from qfmllr.io.kaldi.transforms import transforms_codec
from qfmllr.io.methods.fmllr_prior import FMLLR_PRIOR
from qfmllr.model.gmm import Gmm
from qfmllr.model.methods.fmllr_prior import FmllrPrior
from qfmllr.model.methods.results import FeatureTransforms
from qfmllr.model.methods.transforms import checked_affine
from qfmllr.settings import Settings, setting

TRANSFORMS = transforms_codec(FeatureTransforms)


def read_prior(name: str, gmm: Gmm) -> FmllrPrior:
    prior = read_object(name, FMLLR_PRIOR)
    with located(f"'{name}'"):
        prior.check_model(gmm)
    return prior


@dataclass(frozen=True)
class PriorFile(Settings):
    heading = "The fMLLR transform"

    prior: str = setting("", "A prior from train-fmllr-prior, for little speech.", metavar="FILE")

    def read_for(self, gmm: Gmm) -> FmllrPrior | None:
        return read_prior(self.prior, gmm) if self.prior else None


def global_matrices(
    table: str, entries: Iterable[tuple[str, FeatureTransforms]], dim: int
) -> dict[str, Array]:
    """Each speaker's (d, d + 1) matrix, from the entries of the named table."""
    matrices = {}
    for key, transforms in entries:
        with located(f"'{table}', key '{key}'"):
            if key in matrices:
                raise QfmllrError("the key comes twice")
            if len(transforms.matrices) > 1:
                raise QfmllrError("a prior is made from global transforms, but these are by class")
            matrices[key] = checked_affine(transforms.matrices[0], dim, invertible=False)
    return matrices
