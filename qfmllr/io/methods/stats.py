"""Statistics as table entries. Each kind has its own opening token and version."""

from typing import Any, NamedTuple

import numpy as np

from qfmllr.arrays import Array
from qfmllr.errors import FormatError
from qfmllr.io.kaldi.tokens import Codec, Decoder, Encoder, as_integers
from qfmllr.io.methods.cdf import CDF
from qfmllr.io.methods.eigenvoices import STATE_SUMS, STATS_TOKEN
from qfmllr.model.methods.eigenvoices import StateSums
from qfmllr.model.methods.speaker_memory import SpeakerMemory
from qfmllr.model.stats.cdf import CdfStats
from qfmllr.model.stats.fmllr import ClassStats, FmllrStats, QuickStats
from qfmllr.model.stats.mllr import MllrStats
from qfmllr.model.stats.population import PopulationStats, voice_width

_ABSENT = np.zeros((0, 0))  # a field that does not apply

Fields = dict[str, Array]


class StatsFormat(NamedTuple):
    """A token stream of named float64 matrices, which is all that statistics need."""

    token: str
    version: int
    names: tuple[str, ...]
    added_in: tuple[tuple[str, int], ...] = ()  # the version, for fields that the first one lacks

    def read(self, source: Decoder) -> Fields:
        source.expect(self.token)
        version, fields = source.version(self.version), {}
        for name in self.names:
            if version < dict(self.added_in).get(name, 1):
                continue
            source.expect(f"<{name}>")
            fields[name] = source.matrix(np.float64)
        source.expect(self.token.replace("<", "</"))
        return fields

    def write(self, out: Encoder, fields: Fields) -> None:
        out.token(self.token)
        out.version(self.version)
        for name in self.names:
            out.token(f"<{name}>")
            out.matrix(fields[name], np.float64)
        out.token(self.token.replace("<", "</"))
        out.newline()


_FMLLR = StatsFormat(
    "<FmllrStats>", 1, ("Start", "Counts", "Points", "Gradients", "Scatters", "Basis", "Precisions")
)
_MLLR = StatsFormat("<MllrStats>", 1, ("Sizes", "Gaussians", "Sums", "Scatters"))
# <FmllrStats> may follow this one.
_MEMORY = StatsFormat("<SpeakerMemory>", 1, ("Model", "Cmvn", "ScaleSums"))
_POPULATION = StatsFormat(
    "<PopulationStats>",
    3,
    ("Fitted", "HeldOut", "Transforms", "Tally", "Durations", "Words", "Voices", "Inputs"),
    (("Durations", 2), ("Words", 3), ("Voices", 3), ("Inputs", 3)),
)


def _shaped(fields: Fields, name: str, *shape: int) -> Array:
    """A field in the shape that the others imply."""
    if min(shape) < 0 or fields[name].size != int(np.prod(shape, dtype=object)):
        raise FormatError(f"the <{name}> of the statistics has the wrong size")
    return fields[name].reshape(shape)


def _write_fmllr(out: Encoder, stats: ClassStats) -> None:
    quick = [part for part in stats if isinstance(part, QuickStats)]
    rows, columns = np.tril_indices(stats[0].dim + 1)
    fields = {
        "Start": _ABSENT if stats.start is None else stats.start,
        "Counts": np.array([[part.count for part in stats]]),
        "Points": np.concatenate([part.point for part in stats]),
        "Gradients": np.concatenate([part.gradient for part in stats]),
        "Scatters": np.concatenate([part.scatters[:, rows, columns] for part in stats]),
        "Basis": quick[0].basis if quick else _ABSENT,
        "Precisions": np.array([part.precisions for part in quick]) if quick else _ABSENT,
    }
    _FMLLR.write(out, fields)


def _symmetric(triangles: Array, size: int) -> Array:
    """(..., size, size) symmetric matrices, from their lower triangles."""
    matrices = np.empty((*triangles.shape[:-1], size, size))
    rows, columns = np.tril_indices(size)
    matrices[..., rows, columns] = matrices[..., columns, rows] = triangles
    return matrices


def _read_fmllr(source: Decoder) -> ClassStats:
    fields = _FMLLR.read(source)
    counts = fields["Counts"].ravel()
    num_bases, d = len(counts), fields["Points"].shape[1] - 1
    if d < 1 or not num_bases:
        raise FormatError("the statistics are empty")
    points = _shaped(fields, "Points", num_bases, d, d + 1)
    gradients = _shaped(fields, "Gradients", num_bases, d, d + 1)
    rank = fields["Basis"].shape[1] if fields["Basis"].size else 0
    triangles = _shaped(fields, "Scatters", num_bases, rank or d, (d + 1) * (d + 2) // 2)
    sums = list(zip(counts, points, gradients, _symmetric(triangles, d + 1), strict=True))
    parts: list[FmllrStats]
    if rank:
        basis = _shaped(fields, "Basis", d, rank)
        precisions = _shaped(fields, "Precisions", num_bases, d)
        parts = [QuickStats(*sums[base], basis, precisions[base]) for base in range(num_bases)]
    else:
        parts = [FmllrStats(*own) for own in sums]
    start = _shaped(fields, "Start", d, d + 1) if fields["Start"].size else None
    if start is not None and not np.isfinite(start).all():
        raise FormatError("the starting transform holds NaN or infinity")
    return ClassStats(tuple(parts), start)


def _write_mllr(out: Encoder, stats: MllrStats) -> None:
    scatters = stats.scatters
    num_bases, num_axes = (0, 0) if scatters is None else (len(scatters), scatters.ndim - 1)
    fields = {
        "Sizes": np.array([[stats.num_gaussians, stats.dim, num_bases, num_axes]]),
        "Gaussians": stats.gaussians[None],
        "Sums": stats.sums,
        "Scatters": _ABSENT if scatters is None else scatters.reshape(-1, stats.dim),
    }
    _MLLR.write(out, fields)


def _read_mllr(source: Decoder) -> MllrStats:
    fields = _MLLR.read(source)
    num_gaussians, d, num_bases, num_axes = as_integers(_shaped(fields, "Sizes", 4)).tolist()
    gaussians = as_integers(fields["Gaussians"].ravel())
    ascend_within_model = np.all(np.diff(np.r_[-1, gaussians, num_gaussians]) > 0)
    if d < 1 or num_axes not in (0, 2, 3) or not ascend_within_model:
        raise FormatError("the statistics have impossible sizes or Gaussians")
    scatters = _shaped(fields, "Scatters", num_bases, *[d] * num_axes) if num_axes else None
    sums = _shaped(fields, "Sums", len(gaussians), 1 + 2 * d)
    return MllrStats(num_gaussians, gaussians, sums, scatters)


def _write_population(out: Encoder, stats: PopulationStats) -> None:
    transforms = stats.transforms
    fields = {
        "Fitted": stats.fitted,
        "HeldOut": stats.held_out if stats.held_out.any() else _ABSENT,
        "Transforms": transforms.reshape(-1, transforms.shape[2]) if len(transforms) else _ABSENT,
        "Tally": stats.tally[None],
        "Durations": stats.durations[None],
        "Words": stats.words[None],
        "Voices": stats.voices if len(stats.voices) else _ABSENT,
        "Inputs": stats.inputs[None],
    }
    _POPULATION.write(out, fields)


def _read_population(source: Decoder) -> PopulationStats:
    fields = _POPULATION.read(source)
    d, rest = divmod(fields["Fitted"].shape[1] - 1, 4)
    if d < 1 or rest or not all(np.isfinite(field).all() for field in fields.values()):
        raise FormatError("the statistics have impossible sizes or values")
    stats = PopulationStats.empty(len(fields["Fitted"]), d)
    stats.fitted, stats.tally = fields["Fitted"], _shaped(fields, "Tally", 4)
    stats.transforms = _shaped(fields, "Transforms", len(fields["Transforms"]) // d, d, d + 1)
    if fields["HeldOut"].size:
        stats.held_out = _shaped(fields, "HeldOut", *stats.fitted.shape)
    if "Durations" in fields:
        stats.durations = _shaped(fields, "Durations", 2)
    if "Words" in fields:
        stats.words = _shaped(fields, "Words", 2)
        stats.voices = _shaped(fields, "Voices", len(fields["Voices"]), voice_width(d))
        stats.inputs = _shaped(fields, "Inputs", len(stats.inputs))
    return stats


POPULATION_STATS = Codec("statistics of a population", _read_population, _write_population)


def _read_memory(source: Decoder) -> SpeakerMemory:
    fields = _MEMORY.read(source)
    model, has_stats = _shaped(fields, "Model", 2)
    cmvn = fields["Cmvn"] if fields["Cmvn"].size else None
    is_sound = cmvn is None or (len(cmvn) == 2 and np.isfinite(cmvn).all() and cmvn[0, -1] > 0)
    sums = _shaped(fields, "ScaleSums", 4)
    is_sound = is_sound and np.isfinite(sums).all() and (sums[1:] >= 0).all()
    fmllr = _read_fmllr(source) if has_stats else None
    if not (is_sound and 0 <= model < 1 << 32 and (fmllr is None or fmllr[0].is_finite())):
        raise FormatError("the speaker's statistics are damaged")
    return SpeakerMemory(int(model), cmvn, fmllr, sums)


def _write_memory(out: Encoder, memory: SpeakerMemory) -> None:
    cmvn = _ABSENT if memory.cmvn is None else memory.cmvn
    model = np.array([[memory.model, bool(memory.fmllr)]])
    _MEMORY.write(out, {"Model": model, "Cmvn": cmvn, "ScaleSums": memory.scale_sums[None]})
    if memory.fmllr:
        _write_fmllr(out, memory.fmllr)


SPEAKER_MEMORY = Codec("a speaker's memory", _read_memory, _write_memory)

# By opening token: the type of the statistics, which add with +, and how they are stored.
KINDS: dict[str, tuple[type, Codec[Any]]] = {
    _FMLLR.token: (ClassStats, Codec("fMLLR statistics", _read_fmllr, _write_fmllr)),
    _MLLR.token: (MllrStats, Codec("MLLR statistics", _read_mllr, _write_mllr)),
    _POPULATION.token: (PopulationStats, POPULATION_STATS),
    STATS_TOKEN: (StateSums, STATE_SUMS),
    "<CdfStats>": (CdfStats, CDF),
}


def _read_any(source: Decoder) -> Any:
    for token, (_, codec) in KINDS.items():
        if source.next_is(token.encode()):
            return codec.read(source)
    source.expect(*KINDS)  # it fails, and says what was found instead


def _write_any(out: Encoder, stats: Any) -> None:
    codec = next(codec for kind, codec in KINDS.values() if isinstance(stats, kind))
    codec.write(out, stats)


STATS: Codec[Any] = Codec("statistics", _read_any, _write_any)
