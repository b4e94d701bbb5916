"""A picture of CDF matching in one dimension: the two distributions, and the map between them."""

import io
from typing import Any

import numpy as np

from qfmllr.model.methods.cdf_map import CdfMap, Table
from qfmllr.model.stats.cdf import ALL, CdfStats

# By image format. There are no dates, so that the same input gives the same bytes.
METADATA: dict[str, Any] = {"png": {}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}
_LEVELS = (np.arange(500) + 0.5) / 500


def _figure(
    reference: CdfStats, data: CdfStats, cdf_map: CdfMap, dim: int, labels: tuple[str, str]
) -> Any:
    from matplotlib.figure import Figure

    x, y = (stats.classes[ALL].quantiles(_LEVELS)[0][dim] for stats in (reference, data))
    table = Table(*(part[[dim]] for part in cdf_map[ALL]))
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    cdfs, mapping = figure.subplots(1, 2)
    axis = f"dimension {dim}"
    mapped = table.look_up(y[:, None])[:, 0]
    lines = [
        *cdfs.plot(x, _LEVELS, color="#0072b2", linewidth=3),
        *cdfs.plot(y, _LEVELS, color="#d55e00", linewidth=2),
        *cdfs.plot(mapped, _LEVELS, color="#f0b000", linewidth=1.3, linestyle="--"),
    ]
    names = [*labels, f"{labels[1]}, mapped"]
    cdfs.legend(lines, names, loc="best", fontsize="small")
    cdfs.set(title="Cumulative distributions", xlabel=axis, ylabel="probability", ylim=(0, 1))
    mapping.plot(y, mapped, color="black", linewidth=2, label="map")
    mapping.plot(y[[0, -1]], y[[0, -1]], color="grey", linestyle=":", label="identity")
    mapping.legend(loc="best", fontsize="small")
    mapping.set(title="Map", xlabel=f"{axis}, {names[1]}", ylabel=f"{axis}, {names[0]}")
    for axes in cdfs, mapping:
        axes.grid(alpha=0.3)
    return figure


def picture(
    reference: CdfStats,
    data: CdfStats,
    cdf_map: CdfMap,
    dim: int,
    labels: tuple[str, str],
    image_format: str,
) -> bytes:
    """The image file. `labels` name the reference and the data, and are drawn as plain text."""
    import matplotlib

    image = io.BytesIO()
    with matplotlib.rc_context({"text.parse_math": False, "svg.hashsalt": "qfmllr"}):
        figure = _figure(reference, data, cdf_map, dim, labels)
        figure.savefig(image, format=image_format, dpi=110, metadata=METADATA[image_format])
    return image.getvalue()
