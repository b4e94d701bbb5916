"""CDF matching (Dharanipragada and Padmanabhan): in each dimension, f = g^-1 h.

h is the CDF of the adaptation data and g that of the reference. Tables of both at the same equal
steps of probability, (y_k, h_k) and (x_k, g_k), combine into the map {y_k, x_k}.
"""

from dataclasses import dataclass
from math import ceil
from typing import NamedTuple

import numpy as np

from qfmllr.adapt.cdf_stats import ALL, CdfStats, Histogram, by_class
from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.kernels import cdf as kernels
from qfmllr.model.posteriors import Posteriors
from qfmllr.settings import Settings, setting

MAX_STEPS = 1_000_000
_TIED_SHARE = 0.1  # a bin that holds more of the frames than this counts as a tie
_TAIL = 0.05  # the share of a table, at each end, that is too noisy to take a slope from


@dataclass(frozen=True)
class MapOptions(Settings):
    num_steps: int = setting(1000, "Equal steps of probability in a table.", low=1)
    min_count: float = setting(
        500.0, "With fewer frames, a map goes only part of the way from the identity.", low=0
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.num_steps > MAX_STEPS:
            raise QfmllrError(f"--num-steps is {self.num_steps}; the limit is {MAX_STEPS}")


class Table(NamedTuple):
    """A monotone function of each dimension."""

    source: Array  # (d, K) float32, ascending: y_k
    target: Array  # (d, K) float32, ascending: x_k
    slopes: Array  # (d,) float32, positive: beyond the ends

    @classmethod
    def identity(cls, dim: int) -> "Table":
        origin = np.zeros((dim, 1), np.float32)
        return cls(origin, origin, np.ones(dim, np.float32))

    def look_up(self, feats: Array, nearest: bool = False) -> Array:
        """Map (T, d) frames. `nearest` is the paper's piecewise-constant look-up."""
        feats = np.ascontiguousarray(feats, np.float32)
        mapped = np.empty_like(feats)
        kernels.look_up(feats, self.source, self.target, self.slopes, nearest, mapped)
        if nearest:  # the identity has no steps
            same = (self.source == self.target).all(axis=1)
            mapped[:, same] = feats[:, same]
        return mapped


CdfMap = dict[int, Table]  # a table for ALL frames, and one for each class


class Distribution(NamedTuple):
    """A histogram's table, and how far each dimension of it can be trusted."""

    quantiles: Array  # (d, K)
    frames: float
    untied: Array | None  # (d,): from 1 down to 0 for a constant; None if there are no ties

    @classmethod
    def of(cls, histogram: Histogram, levels: Array) -> "Distribution":
        (quantiles, peaks), frames = histogram.quantiles(levels), histogram.count
        # Few bins or few frames make a full bin without any tie.
        usual = min(max(_TIED_SHARE * frames, 20 * frames / histogram.size, 2), 0.99 * frames)
        if peaks.max() <= usual:
            return cls(quantiles, frames, None)
        return cls(quantiles, frames, np.clip((frames - peaks) / (frames - usual), 0, 1))


def _slopes(source: Array, target: Array) -> Array:
    """The ratio of the two spreads, or 1 where either has none."""
    first = int(_TAIL * source.shape[1])
    runs, rises = ((t[:, -1 - first] - t[:, first]).tolist() for t in (source, target))
    ratios = (rise / run if run and rise else 1 for run, rise in zip(runs, rises, strict=True))
    return np.array([min(max(ratio, 1e-20), 1e20) for ratio in ratios], np.float32)


def _matched(source: Array, target: Array) -> Table:
    """The map {y_k, x_k}. A tie at an extreme fills that end of the table, up to the middle of its
    ranks, which is where it must go."""
    for end, inner in ((0, 1), (-1, -2)) if source.shape[1] > 1 else ():
        for j in (source[:, end] == source[:, inner]).nonzero()[0]:
            tied = source[j] == source[j, end]
            target[j, tied] = target[j, tied][-1 - end]
    return Table(source, target, _slopes(source, target))


def _blended(table: Table, fallback: Table | None, trust: Array) -> Table:
    """trust * table + (1 - trust) * fallback (or identity), at the table's sources.

    A mean of monotone maps is monotone, also after rounding.
    """
    source, target, slopes = table
    safe = fallback.look_up(source.T).T if fallback else source
    doubt = 1 - trust
    target = np.multiply(trust[:, None], target)
    target += doubt[:, None] * safe
    return Table(source, target, trust * slopes + doubt * (fallback.slopes if fallback else 1))


def _listed(numbers: list[int]) -> str:
    return ", ".join(map(str, numbers[:10])) + (", ..." if len(numbers) > 10 else "")


class Matcher:
    """Estimates maps onto one reference."""

    def __init__(self, reference: CdfStats, options: MapOptions | None = None):
        self.dim, self.num_bins = reference.dim, reference.num_bins
        self.options = options or MapOptions()
        self.levels = (np.arange(self.options.num_steps) + 0.5) / self.options.num_steps
        self.reference = {
            name: Distribution.of(histogram, self.levels)
            for name, histogram in reference.classes.items()
        }

    def _table(
        self, name: int, histogram: Histogram, fallback: Table | None
    ) -> tuple[Table, list[str]]:
        """One class's table, and the causes for which it leans toward the fallback."""
        reference, enough, steps = self.reference[name], self.options.min_count, len(self.levels)
        if not (count := min(histogram.count, reference.frames)):
            side = "the reference" if histogram.count else "the data"
            return fallback or Table.identity(self.dim), [f"{side} has no frames of any weight"]
        size = min(ceil(count), steps)  # fewer frames could not place more steps
        kept = np.arange(steps, 2 * size * steps, 2 * steps) // (2 * size)
        data = Distribution.of(histogram, self.levels[kept])
        table = _matched(data.quantiles, reference.quantiles.take(kept, axis=1))

        causes, trust = [], np.ones(self.dim, np.float32)
        for side, distribution in ("the data", data), ("the reference", reference):
            if (frames := distribution.frames) < enough:
                causes.append(f"{side} has only {frames:g} frames (--min-count is {enough:g})")
            if distribution.untied is not None:
                np.minimum(trust, distribution.untied, out=trust)
                where = f"dimension {_listed(np.flatnonzero(distribution.untied < 1).tolist())}"
                causes.append(f"{side} is constant, or has ties or a far outlier, in {where}")
        if not causes:
            return table, causes
        trust *= count / max(count, enough)
        return _blended(table, fallback, trust), causes

    def estimate(self, stats: CdfStats) -> tuple[CdfMap, list[str]]:
        """The map, and warnings. Where evidence is weak, a class's table falls back toward that of
        all frames, and that one toward the identity."""
        if stats.dim != self.dim:
            raise QfmllrError(f"the data has dimension {stats.dim}, but the reference {self.dim}")
        overall, causes = self._table(ALL, stats.classes[ALL], None)
        warnings = [f"the map falls back toward the identity: {'; '.join(causes)}"] * bool(causes)
        tables, weak = {ALL: overall}, []
        for name in sorted(stats.classes.keys() - {ALL}):
            if name in self.reference:
                tables[name], causes = self._table(name, stats.classes[name], overall)
            if name not in self.reference or causes:
                weak.append(name)
        if weak:
            warnings.append(
                f"the data or the reference has too few frames, or ties, in class {_listed(weak)}; "
                "there the map falls back toward that of all frames"
            )
        return tables, warnings


def apply_map(
    tables: CdfMap, feats: Array, post: Posteriors | None = None, nearest: bool = False
) -> Array:
    """Map (T, d) frames; with class posteriors, to the weighted mean of their classes' results.

    The table of all frames serves a frame without posteriors, and a class without a table.
    """
    mapped = tables[ALL].look_up(feats, nearest)
    if post is None:
        return mapped
    sums, totals = np.zeros(feats.shape), np.bincount(post.frames(), post.weights, len(feats))
    for name, frames, shares in by_class(post):
        own = tables[name].look_up(feats[frames], nearest) if name in tables else mapped[frames]
        np.add.at(sums, frames, shares[:, None] * own.astype(np.float64))
    return np.divide(sums, totals[:, None], out=mapped, where=totals[:, None] > 0)
