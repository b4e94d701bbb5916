"""Kaldi's final.ie, and the accumulator files of ivector-extractor-acc-stats."""

from collections.abc import Callable
from math import isqrt

import numpy as np

from qfmllr.arrays import Array
from qfmllr.errors import FormatError
from qfmllr.io.kaldi.tokens import Codec, Decoder, Encoder, shown
from qfmllr.model.methods.online_ivector import IvectorModel, IvectorModelStats, pack, unpack

OPENING = "<IvectorExtractor>"
_LARGEST = 1e18  # the kernels multiply such numbers in float32
_HAS_WEIGHTS = (
    "its Gaussians' weights depend on the i-vector, as in speaker recognition (Kaldi's sid/ "
    "scripts); only the kind that steps/online/nnet2 trains is supported"
)


def _read_packed(source: Decoder) -> Array:
    if not source.binary:
        values = source.vector(np.float64)
        if (n := isqrt(2 * len(values))) * (n + 1) // 2 != len(values):
            raise FormatError(f"{len(values)} numbers are not the triangle of a matrix")
        return values
    if (tag := source.source.take(3)) not in (b"DP ", b"FP "):
        raise FormatError(f"expected a packed matrix, found {shown(tag)}")
    n, stored = source.count("rows"), np.float64 if tag == b"DP " else np.float32
    return source.source.array(stored, (n * (n + 1) // 2,))


def _write_packed(out: Encoder, packed: Array) -> None:
    n = isqrt(2 * len(packed))
    if out.binary:
        out.token("DP")
        out.integer(n)
        out.raw(np.asarray(packed, np.float64))
        return
    rows = np.split(packed, np.arange(1, n).cumsum())
    out.raw(b"[" + b"".join(b"\n" + b"%.17g " * len(row) % tuple(row) for row in rows) + b"]\n")


def _read_stack(source: Decoder, count: int, read: Callable[[Decoder], Array]) -> Array:
    """One array for each Gaussian."""
    parts = [read(source) for _ in range(count)]
    if len({part.shape for part in parts}) > 1:
        raise FormatError("its Gaussians' matrices differ in size")
    return np.array(parts, np.float64)


def _double_matrix(source: Decoder) -> Array:
    return source.matrix(np.float64)


def _check(*parts: tuple[Array | float, tuple[int, ...]]) -> None:
    """Each part comes with the shape that it must have."""
    for values, shape in parts:
        if np.shape(values) != shape:
            raise FormatError("its parts differ in size")
        if not -_LARGEST < np.min(values, initial=0) <= np.max(values, initial=0) < _LARGEST:
            raise FormatError("it holds NaN, infinity or a huge number")


def _sizes(stack: Array) -> tuple[int, ...]:
    if not stack.size:
        raise FormatError("it has no Gaussians, or no dimensions")
    return stack.shape


def _read_model(source: Decoder) -> IvectorModel:
    if source.next_is(b"<Eigenvoices>"):
        raise FormatError("these are train-ivector's eigenvoices; run train-online-ivector instead")
    source.expect(OPENING)
    source.expect("<w>")
    if source.matrix().size:
        raise FormatError(_HAS_WEIGHTS)
    source.expect("<w_vec>")
    weights = source.vector(np.float64)
    source.expect("<M>")
    projections = _read_stack(source, source.count("Gaussians"), _double_matrix)
    g, d, _ = _sizes(projections)
    source.expect("<SigmaInv>")
    precisions = _read_stack(source, g, _read_packed)
    source.expect("<IvectorOffset>")
    offset = source.number()
    source.expect("</IvectorExtractor>")
    _check(
        (weights, (g,)),
        (projections, projections.shape),
        (precisions, (g, d * (d + 1) // 2)),
        (offset, ()),
    )
    model = IvectorModel(weights, projections, unpack(precisions), offset)
    try:
        np.linalg.cholesky(model.precisions)
    except np.linalg.LinAlgError:
        raise FormatError("it has a covariance that is not positive definite") from None
    return model


def _write_matrices(out: Encoder, token: str, matrices: Array) -> None:
    out.token(token)
    out.integer(len(matrices))
    for matrix in matrices:
        out.matrix(matrix, np.float64)


def _write_model(out: Encoder, model: IvectorModel) -> None:
    out.token(OPENING, "<w>")
    out.matrix(np.zeros((0, 0)), np.float64)
    out.token("<w_vec>")
    out.vector(model.weights, np.float64)
    _write_matrices(out, "<M>", model.projections)
    out.token("<SigmaInv>")
    for packed in pack(model.precisions):
        _write_packed(out, packed)
    out.token("<IvectorOffset>")
    out.number(model.prior_offset, np.float64)
    out.token("</IvectorExtractor>")


def _read_stats(source: Decoder) -> IvectorModelStats:
    source.expect("<IvectorExtractorStats>")
    source.expect("<TotAuxf>")
    log_likelihood = source.number()
    source.expect("<gamma>")
    counts = source.vector(np.float64).copy()
    source.expect("<Y>")
    cross = _read_stack(source, source.count("Gaussians"), _double_matrix)
    g, d, s = _sizes(cross)
    source.expect("<R>")
    moments = source.matrix().astype(np.float64)
    for token in ("<Q>", "<G>"):
        source.expect(token)
        if source.matrix().size:
            raise FormatError(_HAS_WEIGHTS)
    source.expect("<S>")
    scatters = _read_stack(source, source.count("Gaussians"), _read_packed)
    if not len(scatters):
        scatters = np.zeros((0, d * (d + 1) // 2))
    source.expect("<NumIvectors>")
    num_ivectors = source.number()
    source.expect("<IvectorSum>")
    total = source.vector(np.float64).copy()
    source.expect("<IvectorScatter>")
    scatter = _read_packed(source).astype(np.float64)
    source.expect("</IvectorExtractorStats>")
    _check(
        (counts, (g,)),
        (cross, (g, d, s)),
        (moments, (g, s * (s + 1) // 2)),
        (scatters, (g if len(scatters) else 0, d * (d + 1) // 2)),
        (num_ivectors, ()),
        (total, (s,)),
        (scatter, (s * (s + 1) // 2,)),
    )
    return IvectorModelStats(
        log_likelihood, counts, cross, moments, scatters, num_ivectors, total, scatter
    )


def _write_stats(out: Encoder, stats: IvectorModelStats) -> None:
    out.token("<IvectorExtractorStats>", "<TotAuxf>")
    out.number(stats.log_likelihood, np.float64)
    out.token("<gamma>")
    out.vector(stats.counts, np.float64)
    _write_matrices(out, "<Y>", stats.cross)
    out.token("<R>")
    out.matrix(stats.moments)
    for token, dtype in (("<Q>", np.float32), ("<G>", np.float64)):
        out.token(token)
        out.matrix(np.zeros((0, 0)), dtype)
    out.token("<S>")
    out.integer(len(stats.scatters))
    for packed in stats.scatters:
        _write_packed(out, packed)
    out.token("<NumIvectors>")
    out.number(stats.num_ivectors, np.float64)
    out.token("<IvectorSum>")
    out.vector(stats.ivector_sum, np.float64)
    out.token("<IvectorScatter>")
    _write_packed(out, stats.ivector_scatter)
    out.token("</IvectorExtractorStats>")


IVECTOR_MODEL = Codec("Kaldi's i-vector extractors", _read_model, _write_model)
IVECTOR_MODEL_STATS = Codec("statistics of Kaldi's i-vector extractors", _read_stats, _write_stats)
