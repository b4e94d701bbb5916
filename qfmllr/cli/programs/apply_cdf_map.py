from dataclasses import dataclass

from qfmllr.cli.program import Topic, program
from qfmllr.settings import Settings, setting
from qfmllr.tables.job import Job
from qfmllr.workflow.cdf import apply_maps


@dataclass(frozen=True)
class Options(Settings):
    utt2spk: str = setting("", "Look maps up by speaker.", metavar="RSPEC")
    post: str = setting("", "Posteriors of classes, for class-dependent maps.", metavar="RSPEC")
    lookup: str = setting(
        "linear",
        "Interpolate in the table, or take the closest entry as the paper does.",
        choices=("linear", "nearest"),
    )


@program("MAPS FEATS-IN FEATS-OUT", Topic.APPLY, options=Options)
def main(job: Job, maps: str, feats_in: str, feats_out: str, options: Options) -> None:
    """Pass features through the maps that est-cdf-map made.

    MAPS is a table by utterance, or with --utt2spk a table by speaker. With --post, a frame becomes
    the mean of its classes' results, weighted by their posteriors.
    """
    nearest = options.lookup == "nearest"
    apply_maps(job, maps, feats_in, feats_out, options.utt2spk, options.post, nearest)
