import io
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from qfmllr import log
from qfmllr.adapt.cdf import MapOptions, Matcher, Table
from qfmllr.adapt.cdf_stats import ALL, CdfStats
from qfmllr.arrays import Array
from qfmllr.cli.program import program
from qfmllr.errors import QfmllrError
from qfmllr.io.files import read_object
from qfmllr.io.specifiers import is_table
from qfmllr.settings import Settings, setting
from qfmllr.tables.job import Job
from qfmllr.workflow.cdf_files import CDF

# Without dates, so that the same input gives the same bytes.
_METADATA: dict[str, Any] = {"png": {}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}
_LEVELS = (np.arange(500) + 0.5) / 500


@dataclass(frozen=True)
class Options(Settings):
    dim: int = setting(0, "The dimension to show, from 0.", low=0)
    key: str = setting("", "The entry to take from an argument that is a table.")
    reference_label: str = setting("reference", "The reference's name in the plot.")
    data_label: str = setting("data", "The data's name in the plot.")


def _load(job: Job, name: str, options: Options) -> CdfStats:
    if not is_table(name):
        stats = read_object(name, CDF)
    elif not options.key:
        raise QfmllrError(f"'{name}' is a table; choose an entry with --key")
    elif (entry := job.lookup(name, CDF).get(options.key)) is None:
        raise QfmllrError(f"'{name}' has no key '{options.key}'")
    else:
        stats = entry
    if options.dim >= stats.dim:
        raise QfmllrError(f"--dim is {options.dim}, but '{name}' has only 0 to {stats.dim - 1}")
    if not stats.count:
        raise QfmllrError(f"'{name}' has no frames of any weight")
    return stats


def _draw(x: Array, y: Array, table: Table, options: Options) -> Any:
    """The quantiles x of the reference and y of the data, and one dimension's map."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    cdfs, mapping = figure.subplots(1, 2)
    axis = f"dimension {options.dim}"
    mapped = table.look_up(y[:, None])[:, 0]
    lines = [
        *cdfs.plot(x, _LEVELS, color="#0072b2", linewidth=3),
        *cdfs.plot(y, _LEVELS, color="#d55e00", linewidth=2),
        *cdfs.plot(mapped, _LEVELS, color="#f0b000", linewidth=1.3, linestyle="--"),
    ]
    names = [options.reference_label, options.data_label, f"{options.data_label}, mapped"]
    cdfs.legend(lines, names, loc="best", fontsize="small")
    cdfs.set(title="Cumulative distributions", xlabel=axis, ylabel="probability", ylim=(0, 1))
    mapping.plot(y, mapped, color="black", linewidth=2, label="map")
    mapping.plot(y[[0, -1]], y[[0, -1]], color="grey", linestyle=":", label="identity")
    mapping.legend(loc="best", fontsize="small")
    mapping.set(title="Map", xlabel=f"{axis}, {names[1]}", ylabel=f"{axis}, {names[0]}")
    for axes in cdfs, mapping:
        axes.grid(alpha=0.3)
    return figure


@program("REFERENCE-CDF DATA-CDF IMAGE", options=Options, matching=MapOptions)
def main(
    job: Job, reference: str, data: str, image: str, options: Options, matching: MapOptions
) -> None:
    """Plot two CDFs of one dimension, and the map that matches the second to the first.

    Both come from est-cdf. IMAGE ends in .png, .svg or .pdf; standard output or a pipe gets PNG.
    """
    import matplotlib

    kind = "" if image.startswith("|") else os.path.splitext(image)[1][1:].lower()
    if (kind := kind or "png") not in _METADATA:
        raise QfmllrError(f"'{image}' must end in .png, .svg or .pdf")
    both = _load(job, reference, options), _load(job, data, options)
    try:
        tables, warnings = Matcher(both[0], matching).estimate(both[1])
    except QfmllrError as error:
        raise QfmllrError(f"'{data}' and '{reference}': {error}") from None
    for warning in warnings:
        log.warning(f"For '{data}', {warning}")
    x, y = (stats.classes[ALL].quantiles(_LEVELS)[0][options.dim] for stats in both)
    table, picture = Table(*(part[[options.dim]] for part in tables[ALL])), io.BytesIO()
    with matplotlib.rc_context({"text.parse_math": False, "svg.hashsalt": "qfmllr"}):
        figure = _draw(x, y, table, options)
        figure.savefig(picture, format=kind, dpi=110, metadata=_METADATA[kind])
    job.output(image).write(picture.getvalue())
    job.done()
