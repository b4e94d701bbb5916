from collections.abc import Iterator
from dataclasses import dataclass

from qfmllr.adapt.cdf import CdfMap, apply_map
from qfmllr.adapt.cdf_stats import ALL, Frames
from qfmllr.arrays import Array
from qfmllr.cli.program import program
from qfmllr.io.objects import MATRIX
from qfmllr.io.posteriors import POSTERIORS
from qfmllr.settings import Settings, setting
from qfmllr.tables.cdf_speech import partner, require_dimension
from qfmllr.tables.features import read_features
from qfmllr.tables.job import Job
from qfmllr.tables.lookup import MappedLookup, open_utt2spk
from qfmllr.workflow.cdf_files import CDF_MAP


@dataclass(frozen=True)
class Options(Settings):
    utt2spk: str = setting("", "Look maps up by speaker.", metavar="RSPEC")
    post: str = setting("", "Posteriors of classes, for class-dependent maps.", metavar="RSPEC")
    lookup: str = setting(
        "linear",
        "Interpolate in the table, or take the closest entry as the paper does.",
        choices=("linear", "nearest"),
    )


@program("MAPS FEATS-IN FEATS-OUT", options=Options)
def main(job: Job, maps: str, feats_in: str, feats_out: str, options: Options) -> None:
    """Pass features through the maps that est-cdf-map made.

    MAPS is a table by utterance, or with --utt2spk a table by speaker. With --post, a frame becomes
    the mean of its classes' results, weighted by their posteriors.
    """
    keyed = MappedLookup[CdfMap](job, maps, CDF_MAP, open_utt2spk(job, options.utt2spk))
    posts = job.lookup(options.post, POSTERIORS) if options.post else None
    utterances, writer = read_features(job, feats_in), job.write(feats_out, MATRIX)

    def tasks() -> Iterator[tuple[str, CdfMap, Frames]]:
        warned, post = False, None
        for key, feats in utterances:
            if (tables := keyed.get(key)) is None:
                continue
            require_dimension(feats_in, key, feats, len(tables[ALL].slopes), f"'{maps}' has")
            if posts and (post := partner(job, posts, key, len(feats), "posteriors")) is None:
                continue
            if (len(tables) > 1) != bool(posts) and not warned:
                warned = True
                cause = "no classes for --post" if posts else "classes, but --post is missing"
                job.suspect(f"'{maps}', for '{key}': the map has {cause}; one table serves all")
            yield key, tables, Frames(feats, None, post)

    def mapped(task: tuple[str, CdfMap, Frames]) -> tuple[str, Array]:
        key, tables, (feats, _, post) = task
        return key, apply_map(tables, feats, post, nearest=options.lookup == "nearest")

    frames = 0
    for key, feats in job.map(mapped, tasks()):
        writer.write(key, feats)
        frames += len(feats)
        job.done()
    job.totals(f"Done {job.num_done} utterances ({frames} frames); {job.num_skipped} had errors.")
