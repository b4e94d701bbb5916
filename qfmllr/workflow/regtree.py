"""The --regtree option, and tables of transforms that must fit that tree and the model."""

from dataclasses import dataclass
from typing import TypeVar

from qfmllr.errors import located
from qfmllr.io.files import read_object
from qfmllr.io.kaldi.readers import TableLookup
from qfmllr.io.kaldi.regtree import REGTREE
from qfmllr.io.kaldi.transforms import transforms_codec
from qfmllr.model.gmm import Gmm
from qfmllr.model.methods.results import ClassTransforms
from qfmllr.model.regtree import RegressionTree
from qfmllr.settings import Settings, setting
from qfmllr.tables.job import Job
from qfmllr.tables.lookup import MappedLookup

T = TypeVar("T", bound=ClassTransforms)


@dataclass(frozen=True)
class TreeOptions(Settings):
    """The regression classes."""

    heading = "Regression classes"

    regtree: str = setting("", "A regression class tree, for transforms by class.", metavar="FILE")

    def tree_for(self, gmm: Gmm) -> RegressionTree:
        if not self.regtree:
            return RegressionTree.single(gmm)
        tree = read_object(self.regtree, REGTREE)
        with located(f"'{self.regtree}'"):
            return tree.check(gmm)


def open_transforms(
    job: Job,
    name: str,
    kind: type[T],
    gmm: Gmm,
    tree: RegressionTree,
    utt2spk: TableLookup[str] | None = None,
) -> MappedLookup[T]:
    """A file or table of FeatureTransforms or ModelTransforms, each checked as it is read."""
    codec = transforms_codec(kind)
    return MappedLookup(job, name, codec, utt2spk, lambda transforms: transforms.fitted(gmm, tree))
