"""From two CDFs to the map between them: in each dimension, f = g^-1 h.

h is the CDF of the adaptation data and g that of the reference. Tables of both at the same equal
steps of probability, (y_k, h_k) and (x_k, g_k), combine into the map {y_k, x_k}.
"""

from math import ceil
from typing import NamedTuple

import numpy as np

from qfmllr.adapt.cdf.options import MapOptions
from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.model.methods.cdf_map import CdfMap, Table
from qfmllr.model.stats.cdf import ALL, CdfStats, Histogram
from qfmllr.settings import option_name

_TIED_SHARE = 0.1  # a bin that holds more of the frames than this counts as a tie
_TAIL = 0.05  # the share of a table, at each end, that is too noisy to take a slope from


class Distribution(NamedTuple):
    """A histogram's table, and how far each dimension of it can be trusted."""

    quantiles: Array  # (d, K)
    frames: float
    untied: Array | None  # (d,): from 1 down to 0 for a constant; None if there are no ties

    @classmethod
    def of(cls, histogram: Histogram, levels: Array) -> "Distribution":
        quantiles, peaks = histogram.quantiles(levels)
        frames = histogram.count
        # The most that a bin may hold without a tie. It is higher with few bins or few frames.
        usual = min(max(_TIED_SHARE * frames, 20 * frames / histogram.size, 2), 0.99 * frames)
        if peaks.max() <= usual:
            return cls(quantiles, frames, None)
        return cls(quantiles, frames, np.clip((frames - peaks) / (frames - usual), 0, 1))


def _slopes(source: Array, target: Array) -> Array:
    """For beyond a table's ends: the ratio of its two spreads, or 1 where either has none."""
    first = int(_TAIL * source.shape[1])
    runs = (source[:, -1 - first] - source[:, first]).astype(np.float64)
    rises = (target[:, -1 - first] - target[:, first]).astype(np.float64)
    ratios = np.divide(rises, runs, out=np.ones(len(runs)), where=(runs != 0) & (rises != 0))
    return ratios.clip(1e-20, 1e20).astype(np.float32)


def _matched(source: Array, target: Array) -> Table:
    """The map {y_k, x_k}, from the (d, K) quantiles of the data and of the reference.

    Where many frames tie at the least or the greatest value, the quantiles repeat that value up to
    the middle of the tie's ranks. All those entries take the target of that middle rank.
    """
    if source.shape[1] > 1:
        for j in np.flatnonzero(source[:, 0] == source[:, 1]):
            tied = source[j] == source[j, 0]
            target[j, tied] = target[j, tied][-1]
        for j in np.flatnonzero(source[:, -1] == source[:, -2]):
            tied = source[j] == source[j, -1]
            target[j, tied] = target[j, tied][0]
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
        if self.options.num_dims > self.dim:
            raise QfmllrError(
                f"{option_name('num_dims')} is {self.options.num_dims}, but the reference has "
                f"dimension {self.dim}"
            )
        self.strengths = np.zeros(self.dim, np.float32)
        self.strengths[: self.options.num_dims or self.dim] = self.options.strength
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
        # The level at the middle of each of `size` equal parts of the reference's table.
        kept = np.arange(steps, 2 * size * steps, 2 * steps) // (2 * size)
        data = Distribution.of(histogram, self.levels[kept])
        table = _matched(data.quantiles, reference.quantiles.take(kept, axis=1))

        causes, trust = [], np.ones(self.dim, np.float32)
        for side, distribution in ("the data", data), ("the reference", reference):
            if (frames := distribution.frames) < enough:
                limit = f"{option_name('min_count')} is {enough:g}"
                causes.append(f"{side} has only {frames:g} frames ({limit})")
            if distribution.untied is not None:
                np.minimum(trust, distribution.untied, out=trust)
                where = f"dimension {_listed(np.flatnonzero(distribution.untied < 1).tolist())}"
                causes.append(f"{side} is constant, or has ties or a far outlier, in {where}")
        if not causes:
            return table, causes
        trust *= count / max(count, enough)
        return _blended(table, fallback, trust), causes

    def estimate(self, stats: CdfStats) -> tuple[CdfMap, list[str]]:
        """The map, and warnings.

        Where evidence is weak, a class's table falls back toward that of all frames, and that one
        toward the identity.
        """
        if stats.dim != self.dim:
            raise QfmllrError(f"the data has dimension {stats.dim}, but the reference {self.dim}")
        overall, causes = self._table(ALL, stats.classes[ALL], None)
        tables, warnings, weak = CdfMap({ALL: overall}), [], []
        if causes:
            warnings.append(f"the map falls back toward the identity: {'; '.join(causes)}")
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
        if self.strengths.min() < 1:
            for name, table in tables.items():
                tables[name] = _blended(table, None, self.strengths)
        return tables, warnings
