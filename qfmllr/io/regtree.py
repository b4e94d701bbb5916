"""Kaldi's regression trees, and transforms in all their forms: plain, by class, with variances."""

import numpy as np

from qfmllr.arrays import offsets_of
from qfmllr.errors import FormatError
from qfmllr.io.tokens import Codec, Decoder, Encoder
from qfmllr.model.regtree import VARIANCE_TYPES, ClassTransforms, RegressionTree
from qfmllr.model.transforms import identity

_VARIANCE_VERSION = 1


def _read_tree(source: Decoder) -> RegressionTree:
    source.expect("<REGTREE>")
    source.expect("<NUMNODES>")
    nodes = source.integer()
    source.expect("<PARENTS>")
    parents = source.index_vector()
    for token in ("</PARENTS>", "<BASECLASSES>", "<NUMBASECLASSES>"):
        source.expect(token)
    members = []
    for _ in range(source.count("base classes")):
        source.expect("<CLASS>")
        source.integer()
        members.append(source.integers(2 * source.count("Gaussians")).reshape(-1, 2))
        source.expect("</CLASS>")
    source.expect("</BASECLASSES>")
    rising = len(parents) == nodes > 0 and (parents[:-1] > np.arange(nodes - 1)).all()
    if not (
        rising
        and parents.max() == parents[-1] == nodes - 1
        and max(parents.min(), 1) == len(members)
    ):
        raise FormatError("the regression tree's nodes do not form a tree over its base classes")
    pdfs, places = np.concatenate(members).T
    if not (all(map(len, members)) and 0 <= pdfs.min() <= pdfs.max() < len(pdfs)):
        raise FormatError("the regression tree has an empty class or an impossible pdf")
    sizes = np.bincount(pdfs)
    gaussians = offsets_of(sizes)[pdfs].astype(np.int64) + places
    if not np.array_equal(np.sort(gaussians), np.arange(len(pdfs))):
        raise FormatError("the regression tree does not list every Gaussian once")
    base_of = np.empty(len(pdfs), np.int32)
    base_of[gaussians] = np.repeat(np.arange(len(members)), list(map(len, members)))
    return RegressionTree(parents, base_of, sizes)


def _write_tree(out: Encoder, tree: RegressionTree) -> None:
    out.token("<REGTREE>", "<NUMNODES>")
    out.integer(len(tree.parents))
    out.token("<PARENTS>")
    out.index_vector(tree.parents)
    out.token("</PARENTS>", "<BASECLASSES>", "<NUMBASECLASSES>")
    out.integer(tree.num_bases)
    pdfs = np.repeat(np.arange(len(tree.sizes)), tree.sizes)
    pairs = np.column_stack([pdfs, np.arange(len(pdfs)) - offsets_of(tree.sizes)[pdfs]])
    for base in range(tree.num_bases):
        members = pairs[tree.base_of == base]
        out.newline()
        out.token("<CLASS>")
        out.integers(np.array([base, len(members), *members.ravel()]))
        out.token("</CLASS>")
    out.token("</BASECLASSES>")
    out.newline()


REGTREE = Codec("regression trees", _read_tree, _write_tree)


def _read_classes(source: Decoder, kind: str) -> ClassTransforms:
    """What follows <MLLRXFORM> or <FMLLRXFORM>."""
    source.expect("<NUMXFORMS>")
    count = source.count("transforms")
    source.expect("<DIMENSION>")
    dim = source.integer()
    matrices = []
    for _ in range(count):
        source.expect("<XFORM>")
        matrices.append(source.matrix(np.float64))
    source.expect("<BCLASS2XFORMS>")
    class_of = source.index_vector()
    source.expect(f"</{kind}XFORM>")
    if not matrices or any(matrix.shape != (dim, dim + 1) for matrix in matrices):
        raise FormatError(f"the transforms are missing, or are not all {dim} x {dim + 1}")
    if not len(class_of) or class_of.max() >= count:
        raise FormatError(f"the base classes do not all use one of the {count} transforms")
    if class_of.min() < 0:  # Kaldi's mark for a class that is left alone
        matrices.append(identity(dim))
    return ClassTransforms(np.array(matrices), np.where(class_of < 0, count, class_of))


def _write_classes(out: Encoder, transforms: ClassTransforms, kind: str) -> None:
    out.token(f"<{kind}XFORM>", "<NUMXFORMS>")
    out.integer(len(transforms.matrices))
    out.token("<DIMENSION>")
    out.integer(transforms.matrices.shape[1])
    for matrix in transforms.matrices:
        out.token("<XFORM>")
        out.matrix(matrix)
    out.token("<BCLASS2XFORMS>")
    out.index_vector(transforms.class_of)
    out.token(f"</{kind}XFORM>")


def _read_with_variances(source: Decoder) -> ClassTransforms:
    source.version(_VARIANCE_VERSION)
    source.expect("<MLLRXFORM>")
    means = _read_classes(source, "MLLR")
    source.expect("<VarianceType>")
    variance, dim = source.expect(*VARIANCE_TYPES), means.matrices.shape[1]
    matrices = [source.matrix(np.float64) for _ in means.matrices]
    source.expect("</QfmllrMllr>")
    if any(matrix.shape != (dim, dim) for matrix in matrices):
        raise FormatError(f"the variance transforms are not all {dim} x {dim}")
    return means._replace(variance=variance, variance_matrices=np.array(matrices))


def transforms_codec(kind: str, by_class: bool = False) -> Codec[ClassTransforms]:
    """For FMLLR or MLLR transforms. It reads any form of that kind, and writes the plainest.

    `by_class` asks for Kaldi's regression-tree form even where one matrix would do.
    """

    def read(source: Decoder) -> ClassTransforms:
        if not source.next_is(b"<"):
            return ClassTransforms.single(source.matrix(np.float64))
        token = source.expect("<FMLLRXFORM>", "<MLLRXFORM>", "<QfmllrMllr>")
        if (token == "<FMLLRXFORM>") != (kind == "FMLLR"):
            found, flag = ("model", "--mllr") if kind == "FMLLR" else ("feature", "--transform")
            raise FormatError(f"these are {found} transforms, which go with {flag}")
        return (
            _read_with_variances(source) if token == "<QfmllrMllr>" else _read_classes(source, kind)
        )

    def write(out: Encoder, transforms: ClassTransforms) -> None:
        if transforms.variance_matrices is not None:
            out.token("<QfmllrMllr>")
            out.version(_VARIANCE_VERSION)
            _write_classes(out, transforms, kind)
            out.token("<VarianceType>", transforms.variance)
            for matrix in transforms.variance_matrices:
                out.matrix(matrix)
            out.token("</QfmllrMllr>")
            out.newline()
        elif by_class or len(transforms.class_of) > 1:
            _write_classes(out, transforms, kind)
            out.newline()
        else:
            out.matrix(transforms.matrices[0])

    return Codec("transforms", read, write)
