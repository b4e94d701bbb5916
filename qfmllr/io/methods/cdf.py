"""The files of CDF matching: histograms (<CdfStats>) and maps (<CdfMap>)."""

from collections.abc import Iterable, Iterator

import numpy as np

from qfmllr.errors import FormatError, QfmllrError
from qfmllr.io.kaldi.tokens import Codec, Decoder, Encoder
from qfmllr.model.methods.cdf_map import CdfMap, Table
from qfmllr.model.stats.cdf import ALL, CdfStats, Histogram

_OPENINGS = {
    "<CdfStats>": "the histograms that est-cdf writes",
    "<CdfMap>": "the maps that est-cdf-map writes",
}


def _open(source: Decoder, wanted: str) -> None:
    if (token := source.token()) != wanted:
        if wanted.startswith(token) and not source.source.peek(1):
            raise source.source.truncated()
        found = _OPENINGS.get(token, repr(token[:40]))
        raise FormatError(
            f"expected {_OPENINGS[wanted]}, found {found}; check the order of the arguments"
        )


def _read_classes(source: Decoder, closing: str) -> Iterator[int]:
    """Each <Class> up to the closing token. ALL is the first, and they ascend."""
    source.expect("<Class>")
    if (name := source.integer()) != ALL:
        raise FormatError(f"the first class is {name}, not {ALL}; the file is corrupt")
    yield name
    while source.expect("<Class>", closing) != closing:
        previous, name = name, source.integer()
        if name <= previous:
            raise FormatError(f"class {name} follows class {previous}; the file is corrupt")
        yield name


def _write_classes(out: Encoder, names: Iterable[int], closing: str) -> Iterator[int]:
    """Write each <Class>, and yield it so that the caller writes its fields; then close."""
    for name in sorted(names):
        out.newline()
        out.token("<Class>")
        out.integer(name)
        yield name
    out.token(closing)
    out.newline()


def _read_histogram(source: Decoder, histogram: Histogram) -> None:
    dim, size = histogram.dim, histogram.size
    source.expect("<Count>")
    count = source.number()
    source.expect("<Extremes>")
    extremes = source.matrix()
    source.expect("<Bins>")
    bins = source.index_vector()
    source.expect("<Counts>")
    counts = source.vector(np.float64)
    if not (
        extremes.shape == (2, dim)
        and np.isfinite(extremes).all()
        and (extremes[0] <= extremes[1]).all()
        and len(bins) == len(counts)
        and (bins[1:] > bins[:-1]).all()
        and (not len(bins) or 0 <= bins[0] <= bins[-1] < dim * size)
        and (counts > 0).all()
        and 0 <= count < 1e30
    ):
        raise FormatError("a histogram has impossible sizes or values; the file is corrupt")
    histogram.cover(extremes)
    histogram.count, histogram.bins, histogram.counts = count, bins, counts
    if not _is_consistent(histogram):
        raise FormatError("a histogram does not fit its count and extremes; the file is corrupt")


def _is_consistent(histogram: Histogram) -> bool:
    """Whether, in each dimension, no bin lies past the greatest value, and the counts add up."""
    bins, size, (first_edges, widths) = histogram.bins, histogram.size, histogram.grid
    first_bins = size * np.arange(histogram.dim)
    last_bins = first_bins + (np.floor(histogram.extremes[1] / widths) - first_edges).astype(int)
    ends = np.searchsorted(bins, last_bins + 1)
    if (ends != np.searchsorted(bins, first_bins + size)).any():
        return False
    sums = np.diff(np.append(0, histogram.counts.cumsum())[ends], prepend=0)
    return not (abs(sums - histogram.count) > 1e-6 * histogram.count).any()


def _read_stats(source: Decoder) -> CdfStats:
    _open(source, "<CdfStats>")
    source.version(1)
    source.expect("<Dim>")
    dim = source.integer()
    source.expect("<NumBins>")
    size = source.integer()
    try:
        stats = CdfStats(dim, size)
    except QfmllrError as error:
        raise FormatError(f"the header is corrupt: {error}") from None
    for name in _read_classes(source, "</CdfStats>"):
        _read_histogram(source, stats.histogram(name))
    return stats


def _write_stats(out: Encoder, stats: CdfStats) -> None:
    out.token("<CdfStats>")
    out.version(1)
    out.token("<Dim>")
    out.integer(stats.dim)
    out.token("<NumBins>")
    out.integer(stats.num_bins)
    for name in _write_classes(out, stats.classes, "</CdfStats>"):
        histogram = stats.classes[name]
        out.token("<Count>")
        out.number(histogram.count, np.float64)
        out.token("<Extremes>")
        out.matrix(histogram.extremes)
        out.token("<Bins>")
        out.index_vector(histogram.bins)
        out.token("<Counts>")
        out.vector(histogram.counts, np.float64)


def _read_table(source: Decoder) -> Table:
    source.expect("<Source>")
    y = source.matrix()
    source.expect("<Target>")
    x = source.matrix()
    source.expect("<Slopes>")
    slopes = source.vector()
    if not y.size or y.shape != x.shape or len(slopes) != len(y):
        raise FormatError("the parts of a map differ in size; the file is corrupt")
    rises = all((t[:, 1:] >= t[:, :-1]).all() and np.isfinite(t).all() for t in (y, x))
    if not (rises and 0 < slopes.min() <= slopes.max() < np.inf):
        raise FormatError("a map is not finite and monotone; the file is corrupt")
    return Table(y, x, slopes)


def _read_map(source: Decoder) -> CdfMap:
    _open(source, "<CdfMap>")
    source.version(1)
    tables = CdfMap((name, _read_table(source)) for name in _read_classes(source, "</CdfMap>"))
    if len({len(table.slopes) for table in tables.values()}) > 1:
        raise FormatError("the classes of a map differ in dimension; the file is corrupt")
    return tables


def _write_map(out: Encoder, tables: CdfMap) -> None:
    out.token("<CdfMap>")
    out.version(1)
    for name in _write_classes(out, tables, "</CdfMap>"):
        out.token("<Source>")
        out.matrix(tables[name].source)
        out.token("<Target>")
        out.matrix(tables[name].target)
        out.token("<Slopes>")
        out.vector(tables[name].slopes)


CDF = Codec("CDF statistics", _read_stats, _write_stats)
CDF_MAP = Codec("CDF maps", _read_map, _write_map)
