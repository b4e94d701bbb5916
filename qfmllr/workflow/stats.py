"""Tables of statistics: how each kind is stored, added, and checked against an estimator."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from qfmllr.adapt.cdf_stats import CdfStats
from qfmllr.adapt.fmllr import ClassStats, Fmllr
from qfmllr.adapt.fmllr_stats import FmllrStats
from qfmllr.adapt.mllr import Mllr
from qfmllr.adapt.mllr_stats import FULL_VARIANCES, MllrStats
from qfmllr.adapt.qfmllr import Qfmllr
from qfmllr.arrays import Array
from qfmllr.errors import FormatError, QfmllrError
from qfmllr.io.ivector import STATE_SUMS, STATS_TOKEN
from qfmllr.io.stats import FMLLR, MLLR, shaped
from qfmllr.io.tokens import Codec, Decoder, Encoder, as_integers
from qfmllr.model.ivector import StateSums
from qfmllr.tables.job import Job
from qfmllr.workflow.cdf_files import CDF

_NOTHING = np.zeros((0, 0))


class FeatureStats(NamedTuple):
    """fMLLR or Q-fMLLR statistics of features that had first been through `start`."""

    classes: ClassStats
    start: Array | None

    def __add__(self, other: "FeatureStats") -> "FeatureStats":  # type: ignore[override]
        if not np.array_equal(self.start, other.start):  # type: ignore[arg-type]
            raise QfmllrError("the statistics have different starting transforms")
        return FeatureStats(self.classes + other.classes, self.start)


def _write_fmllr(out: Encoder, stats: FeatureStats) -> None:
    parts, basis = stats.classes, stats.classes[0].basis
    i, j = np.tril_indices(len(parts[0].point) + 1)
    fields = {
        "Start": _NOTHING if stats.start is None else stats.start,
        "Counts": np.array([[part.count for part in parts]]),
        "Points": np.concatenate([part.point for part in parts]),
        "Gradients": np.concatenate([part.gradient for part in parts]),
        "Scatters": np.concatenate([part.scatters[:, i, j] for part in parts]),
        "Basis": _NOTHING if basis is None else basis,
        "Precisions": _NOTHING if basis is None else np.array([part.precisions for part in parts]),
    }
    FMLLR.write(out, fields)


def _read_fmllr(source: Decoder) -> FeatureStats:
    fields = FMLLR.read(source)
    counts, d = fields["Counts"].ravel(), fields["Points"].shape[1] - 1
    if d < 1 or not len(counts):
        raise FormatError("the statistics are empty")
    points, gradients = (
        shaped(fields, name, len(counts), d, d + 1) for name in ("Points", "Gradients")
    )
    rank = fields["Basis"].shape[1] if fields["Basis"].size else 0
    packed = shaped(fields, "Scatters", len(counts), rank or d, (d + 1) * (d + 2) // 2)
    scatters, (i, j) = np.empty((len(counts), rank or d, d + 1, d + 1)), np.tril_indices(d + 1)
    scatters[:, :, i, j] = scatters[:, :, j, i] = packed
    basis = shaped(fields, "Basis", d, rank) if rank else None
    precisions = shaped(fields, "Precisions", len(counts), d) if rank else [None] * len(counts)
    parts = zip(counts, points, gradients, scatters, [basis] * len(counts), precisions, strict=True)
    start = shaped(fields, "Start", d, d + 1) if fields["Start"].size else None
    if start is not None and not np.isfinite(start).all():
        raise FormatError("the starting transform holds NaN or infinity")
    return FeatureStats(ClassStats(FmllrStats(*part) for part in parts), start)


def _write_mllr(out: Encoder, stats: MllrStats) -> None:
    scatters = stats.scatters
    shape = (0, 0) if scatters is None else (len(scatters), scatters.ndim - 1)
    fields = {
        "Sizes": np.array([[stats.num_gaussians, stats.dim, *shape]]),
        "Gaussians": stats.gaussians[None],
        "Sums": stats.sums,
        "Scatters": _NOTHING if scatters is None else scatters.reshape(-1, stats.dim),
    }
    MLLR.write(out, fields)


def _read_mllr(source: Decoder) -> MllrStats:
    fields = MLLR.read(source)
    total, d, bases, axes = as_integers(shaped(fields, "Sizes", 4)).tolist()
    gaussians = as_integers(fields["Gaussians"].ravel())
    if d < 1 or axes not in (0, 2, 3) or not np.all(np.diff(np.r_[-1, gaussians, total]) > 0):
        raise FormatError("the statistics have impossible sizes or Gaussians")
    scatters = shaped(fields, "Scatters", bases, *[d] * axes) if axes else None
    return MllrStats(total, gaussians, shaped(fields, "Sums", len(gaussians), 1 + 2 * d), scatters)


class Kind(NamedTuple):
    """A kind of statistics. Its values add with +, which raises QfmllrError if they differ."""

    type: type
    read: Callable[[Decoder], Any]
    write: Callable[[Encoder, Any], None]


KINDS = {
    FMLLR.token: Kind(FeatureStats, _read_fmllr, _write_fmllr),
    MLLR.token: Kind(MllrStats, _read_mllr, _write_mllr),
    STATS_TOKEN: Kind(StateSums, STATE_SUMS.read, STATE_SUMS.write),
    "<CdfStats>": Kind(CdfStats, CDF.read, CDF.write),
}


def _read(source: Decoder) -> Any:
    token = next((token for token in KINDS if source.next_is(token.encode())), None)
    return KINDS[token or source.expect(*KINDS)].read(source)


def _write(out: Encoder, stats: Any) -> None:
    next(kind for kind in KINDS.values() if isinstance(stats, kind.type)).write(out, stats)


STATS: Codec[Any] = Codec("statistics", _read, _write)


def _misfit(stats: Any, estimator: Any) -> str:
    """Why the estimator cannot use these statistics, if it cannot."""
    gmm, bases = estimator.gmm, estimator.tree.num_bases
    if isinstance(estimator, Fmllr) and isinstance(stats, FeatureStats):
        first = stats.classes[0]
        if first.basis is not None and not isinstance(estimator, Qfmllr):
            return "these are Q-fMLLR statistics, which est-qfmllr reads"
        if len(first.point) != gmm.dim:
            return f"the statistics have dimension {len(first.point)}, but the model {gmm.dim}"
        found = len(stats.classes)
    elif isinstance(estimator, Mllr) and isinstance(stats, MllrStats):
        if (stats.num_gaussians, stats.dim) != (gmm.num_gaussians, gmm.dim):
            return (
                f"the statistics are {stats.describe()}, but the model has {gmm.num_gaussians} "
                f"of dimension {gmm.dim}"
            )
        variance = estimator.options.variance
        if variance in FULL_VARIANCES and variance != stats.variance:
            return f"the statistics were not accumulated with --variance={variance}"
        found = bases if stats.scatters is None else len(stats.scatters)
    else:
        return "these statistics are for another estimator; see --type of acc-stats"
    return (
        ""
        if found == bases
        else f"the statistics have {found} base classes, but the tree has {bases}"
    )


def checked_stats(
    job: Job, rspecifier: str, estimator: Any
) -> Iterator[tuple[str, tuple[Any, Array | None]]]:
    """Each key with what `estimator.update` takes, and the starting transform."""
    for key, stats in job.read(rspecifier, STATS):
        if cause := _misfit(stats, estimator):
            raise QfmllrError(f"'{rspecifier}', key '{key}': {cause}")
        job.done()
        yield key, stats if isinstance(stats, FeatureStats) else (stats, None)
