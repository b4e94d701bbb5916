"""A speaker's transforms in all their forms: one matrix, by class, and with variances."""

from dataclasses import replace
from typing import TypeVar, cast

import numpy as np

from qfmllr.arrays import Array
from qfmllr.errors import FormatError
from qfmllr.io.kaldi.tokens import Codec, Decoder, Encoder
from qfmllr.model.methods.results import (
    VARIANCE_TYPES,
    ClassTransforms,
    FeatureTransforms,
    ModelTransforms,
)
from qfmllr.model.methods.transforms import identity

T = TypeVar("T", bound=ClassTransforms)

_VARIANCE_VERSION = 1
_KALDI_NAMES: dict[type, str] = {FeatureTransforms: "FMLLRXFORM", ModelTransforms: "MLLRXFORM"}
TYPES_BY_TOKEN: dict[str, type[ClassTransforms]] = {
    "<FMLLRXFORM>": FeatureTransforms,
    "<MLLRXFORM>": ModelTransforms,
    "<QfmllrMllr>": ModelTransforms,
}
_WRONG_TYPE: dict[type, str] = {
    FeatureTransforms: "these are feature transforms, which go with --transform",
    ModelTransforms: "these are model transforms, which go with --mllr",
}


def _read_classes(source: Decoder, kind: type[T]) -> T:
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
    source.expect(f"</{_KALDI_NAMES[kind]}>")
    if not matrices or any(matrix.shape != (dim, dim + 1) for matrix in matrices):
        raise FormatError(f"the transforms are missing, or are not all {dim} x {dim + 1}")
    if not len(class_of) or class_of.max() >= count:
        raise FormatError(f"the base classes do not all use one of the {count} transforms")
    if class_of.min() < 0:  # Kaldi's value for a class without a transform
        matrices.append(identity(dim))
    return kind(np.array(matrices), np.where(class_of < 0, count, class_of))


def _write_classes(out: Encoder, transforms: ClassTransforms) -> None:
    kind = type(transforms)
    out.token(f"<{_KALDI_NAMES[kind]}>", "<NUMXFORMS>")
    out.integer(len(transforms.matrices))
    out.token("<DIMENSION>")
    out.integer(transforms.matrices.shape[1])
    for matrix in transforms.matrices:
        out.token("<XFORM>")
        out.matrix(matrix)
    out.token("<BCLASS2XFORMS>")
    out.index_vector(transforms.class_of)
    out.token(f"</{_KALDI_NAMES[kind]}>")


def _read_with_variances(source: Decoder) -> ModelTransforms:
    source.version(_VARIANCE_VERSION)
    source.expect("<MLLRXFORM>")
    means = _read_classes(source, ModelTransforms)
    source.expect("<VarianceType>")
    variance, dim = source.expect(*VARIANCE_TYPES), means.matrices.shape[1]
    matrices = [source.matrix(np.float64) for _ in means.matrices]
    source.expect("</QfmllrMllr>")
    if any(matrix.shape != (dim, dim) for matrix in matrices):
        raise FormatError(f"the variance transforms are not all {dim} x {dim}")
    return replace(means, variance=variance, variance_matrices=np.array(matrices))


def _write_with_variances(out: Encoder, transforms: ModelTransforms, matrices: Array) -> None:
    out.token("<QfmllrMllr>")
    out.version(_VARIANCE_VERSION)
    _write_classes(out, transforms)
    out.token("<VarianceType>", transforms.variance)
    for matrix in matrices:
        out.matrix(matrix)
    out.token("</QfmllrMllr>")
    out.newline()


def transforms_codec(kind: type[T], by_class: bool = False) -> Codec[T]:
    """For FeatureTransforms or ModelTransforms. It reads any form, and writes the simplest.

    `by_class` asks for Kaldi's regression-tree form even where one matrix would do.
    """

    def read(source: Decoder) -> T:
        if not source.next_is(b"<"):
            return kind.single(source.matrix(np.float64))
        token = source.expect(*TYPES_BY_TOKEN)
        if TYPES_BY_TOKEN[token] is not kind:
            raise FormatError(_WRONG_TYPE[TYPES_BY_TOKEN[token]])
        if token == "<QfmllrMllr>":
            return cast(T, _read_with_variances(source))
        return _read_classes(source, kind)

    def write(out: Encoder, transforms: T) -> None:
        if isinstance(transforms, ModelTransforms) and transforms.variance_matrices is not None:
            _write_with_variances(out, transforms, transforms.variance_matrices)
        elif by_class or len(transforms.class_of) > 1:
            _write_classes(out, transforms)
            out.newline()
        else:
            out.matrix(transforms.matrices[0])

    return Codec("transforms", read, write)
