import os
from dataclasses import dataclass

from qfmllr import log
from qfmllr.adapt.cdf import MapOptions, Matcher
from qfmllr.cli.program import Topic, program
from qfmllr.errors import QfmllrError, located
from qfmllr.io.files import read_object
from qfmllr.io.kaldi.specifiers import is_table
from qfmllr.io.methods.cdf import CDF
from qfmllr.model.stats.cdf import CdfStats
from qfmllr.settings import Settings, setting
from qfmllr.tables.job import Job
from qfmllr.workflow.cdf_plot import METADATA, picture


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


@program("REFERENCE-CDF DATA-CDF IMAGE", Topic.RECIPES, options=Options, matching=MapOptions)
def main(
    job: Job, reference: str, data: str, image: str, options: Options, matching: MapOptions
) -> None:
    """Plot two CDFs of one dimension, and the map that matches the second to the first.

    Both come from est-cdf. IMAGE ends in .png, .svg or .pdf; standard output or a pipe gets PNG.
    """
    extension = "" if image.startswith("|") else os.path.splitext(image)[1][1:].lower()
    image_format = extension or "png"
    if image_format not in METADATA:
        raise QfmllrError(f"'{image}' must end in .png, .svg or .pdf")
    reference_stats, data_stats = _load(job, reference, options), _load(job, data, options)
    with located(f"'{data}' and '{reference}'"):
        cdf_map, warnings = Matcher(reference_stats, matching).estimate(data_stats)
    for warning in warnings:
        log.warning(f"For '{data}', {warning}")
    labels = options.reference_label, options.data_label
    drawn = picture(reference_stats, data_stats, cdf_map, options.dim, labels, image_format)
    job.output(image).write(drawn)
    job.done()
