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
        100.0, "With fewer frames, a map goes only part of the way from the identity.", low=0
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
    untied: Array  # (d,): 1 without ties, down to 0 for a constant

    @classmethod
    def of(cls, histogram: Histogram, num_steps: int) -> "Distribution":
        quantiles, peaks = histogram.quantiles(num_steps)
        # Few bins or few frames make a full bin without any tie.
        usual = max(_TIED_SHARE, 20 / histogram.counts.shape[1], 2 / (histogram.count or 1))
        untied = np.clip((1 - peaks) / (1 - usual), 0, 1) if usual < 1 else np.ones(len(peaks))
        untied[histogram.extremes[0] == histogram.extremes[1]] = 0
        return cls(quantiles, histogram.count, untied)


def _slopes(source: Array, target: Array) -> Array:
    """The ratio of the two spreads, or 1 where either has none."""
    first = int(_TAIL * source.shape[1])
    run, rise = (t[:, -1 - first].astype(np.float64) - t[:, first] for t in (source, target))
    ratio = np.divide(rise, run, out=np.ones(len(run)), where=(run > 0) & (rise > 0))
    return np.clip(ratio, 1e-20, 1e20).astype(np.float32)


def _matched(data: Distribution, reference: Distribution) -> Table:
    """The map {y_k, x_k}. It has no more steps than frames, which could not place the others."""
    source, target, steps = data.quantiles, reference.quantiles.copy(), data.quantiles.shape[1]
    if (size := ceil(min(data.frames, reference.frames))) < steps:
        kept = (2 * np.arange(size) + 1) * steps // (2 * size)
        source, target = source.take(kept, axis=1), target.take(kept, axis=1)
    # A tie at an extreme fills the table's end up to its middle rank, which is where it must go.
    for j in np.flatnonzero(source[:, 0] == source[:, :2][:, -1]):
        tied = source[j] == source[j, 0]
        target[j, tied] = target[j, tied][-1]
    for j in np.flatnonzero(source[:, -1] == source[:, -2:][:, 0]):
        tied = source[j] == source[j, -1]
        target[j, tied] = target[j, tied][0]
    return Table(source, target, _slopes(source, target))


def _blended(table: Table, fallback: Table, trust: Array) -> Table:
    """trust * table + (1 - trust) * fallback at the table's sources; a mean of monotone maps."""
    if (trust == 1).all():
        return table
    safe = fallback.look_up(table.source.T).T
    target = trust[:, None] * table.target + (1 - trust[:, None]) * safe
    slopes = trust * table.slopes + (1 - trust) * fallback.slopes
    return Table(table.source, np.ascontiguousarray(target, np.float32), slopes.astype(np.float32))


def _listed(numbers: list[int]) -> str:
    return ", ".join(map(str, numbers[:10])) + (", ..." if len(numbers) > 10 else "")


class Matcher:
    """Estimates maps onto one reference."""

    def __init__(self, reference: CdfStats, options: MapOptions | None = None):
        self.dim, self.num_bins = reference.dim, reference.num_bins
        self.options = options or MapOptions()
        self.reference = {
            name: Distribution.of(histogram, self.options.num_steps)
            for name, histogram in reference.classes.items()
        }

    def _table(self, name: int, histogram: Histogram, fallback: Table) -> tuple[Table, list[str]]:
        """One class's table, and the causes for which it leans toward the fallback."""
        data, reference = Distribution.of(histogram, self.options.num_steps), self.reference[name]
        count, enough = min(data.frames, reference.frames), self.options.min_count
        sides = ("the data", data), ("the reference", reference)
        causes = []
        for side, (_, frames, untied) in sides:
            if not frames:
                return fallback, [f"{side} has no frames of any weight"]
            if frames < enough:
                causes.append(f"{side} has only {frames:g} frames (--min-count is {enough:g})")
            if tied := np.flatnonzero(untied < 1).tolist():
                where = f"dimension {_listed(tied)}"
                causes.append(f"{side} is constant, or has ties or a far outlier, in {where}")
        trust = np.minimum(data.untied, reference.untied) * (count / max(count, enough))
        return _blended(_matched(data, reference), fallback, trust), causes

    def estimate(self, stats: CdfStats) -> tuple[CdfMap, list[str]]:
        """The map, and warnings. Where evidence is weak, a class's table falls back toward that of
        all frames, and that one toward the identity."""
        if stats.dim != self.dim:
            raise QfmllrError(f"the data has dimension {stats.dim}, but the reference {self.dim}")
        overall, causes = self._table(ALL, stats.classes[ALL], Table.identity(self.dim))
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
