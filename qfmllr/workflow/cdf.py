"""CDF matching over tables: counting references, estimating maps, and applying them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

from qfmllr import log
from qfmllr.adapt.cdf import Frames, MapOptions, Matcher, accumulate
from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.io.files import put_object
from qfmllr.io.kaldi.objects import MATRIX
from qfmllr.io.kaldi.specifiers import is_table
from qfmllr.io.methods.cdf import CDF, CDF_MAP
from qfmllr.model.methods.cdf_map import CdfMap
from qfmllr.model.posteriors import Posteriors
from qfmllr.model.stats.cdf import CdfStats
from qfmllr.settings import Settings, setting
from qfmllr.tables.features import read_features
from qfmllr.tables.job import Job
from qfmllr.tables.join import Labels
from qfmllr.tables.labels import ClassLabels
from qfmllr.tables.lookup import MappedLookup, open_utt2spk
from qfmllr.tables.speaker_means import centering_shifts
from qfmllr.tables.speakers import Run, Speakers

Labelled = tuple[Array, Labels]


@dataclass(frozen=True)
class FrameOptions(Settings):
    """How frames are grouped, weighted and classed."""

    heading = "Speakers and frame weights"

    spk2utt: str = setting("", "Write a table with an entry for each speaker.", metavar="RSPEC")
    weights: str = setting("", "A weight for each frame; 0 leaves it out.", metavar="RSPEC")
    post: str = setting("", "Posteriors of classes, for class-dependent maps.", metavar="RSPEC")

    def speakers(self, job: Job, feats: str) -> Speakers[Labelled]:
        return Speakers(job, feats, ClassLabels(job, self.post, self.weights), self.spk2utt)


def _require_dimension(table: str, key: str, feats: Array, dim: int, who_has: str) -> None:
    if feats.shape[1] != dim:
        raise QfmllrError(
            f"'{table}', key '{key}': the features have dimension {feats.shape[1]}, but {who_has} "
            f"{dim}; were deltas or splicing applied to only one of them?"
        )


def _frames(table: str, runs: Iterable[Run[Labelled]], dim: int, who_has: str) -> Iterator[Frames]:
    """The utterances, which must have the dimension `dim`."""
    for key, utterances in runs:
        for feats, labels in utterances:
            _require_dimension(table, key, feats, dim, who_has)
            yield Frames(feats, labels.weights, labels.post)


def _tally(job: Job, num_frames: float) -> str:
    done = f"Done {job.num_done} utterances ({num_frames:.9g} frames)"
    return f"{done}; {job.num_skipped} had errors."


def _centered(
    job: Job, feats: str, runs: Iterable[Run[Labelled]], utt2spk: str, weights: str
) -> Iterator[Run[Labelled]]:
    """The utterances, with each speaker's mean moved to that of all."""
    shifts = centering_shifts(job, feats, utt2spk, weights)
    for key, utterances in runs:
        if (shift := shifts.get(key)) is None:
            job.skip(utt2spk, key, "the utterance has no speaker")
            job.done(-1)  # reading it had counted it as done
        else:
            yield key, [(frames + shift, labels) for frames, labels in utterances]


def count_references(
    job: Job, feats: str, out: str, options: FrameOptions, num_bins: int, utt2spk: str = ""
) -> None:
    """Write histograms: one file for all the features, or a table by speaker or utterance.

    With `utt2spk`, the speakers of one file are pooled without the differences of their means.
    """
    speakers, dim, num_frames = options.speakers(job, feats), 0, 0.0

    def count(whose: str, runs: Iterable[Run[Labelled]]) -> CdfStats | None:
        """None if there is no utterance. The first utterance of all sets the dimension."""
        nonlocal dim, num_frames
        rest = iter(runs)
        if (first := next(rest, None)) is None:
            return None
        _, [(first_feats, _)] = first
        dim = dim or first_feats.shape[1]
        frames = _frames(feats, chain([first], rest), dim, "earlier utterances have")
        stats = accumulate(frames, dim, num_bins)
        if not stats.count:
            log.warning(f"For {whose}, all weights are zero; maps onto this will be the identity")
        num_frames += stats.count
        return stats

    if is_table(out):
        writer = job.write(out, CDF)
        for key, _, runs in speakers.groups():
            if stats := count(f"{speakers.unit} {key}", runs):
                writer.write(key, stats)
            else:
                job.suspect(f"'{options.spk2utt}', key '{key}': no utterance is left to count")
    else:
        output = job.output(out)
        all_runs: Iterable[Run[Labelled]]
        all_runs = chain.from_iterable(runs for _, _, runs in speakers.groups())
        if utt2spk:
            all_runs = _centered(job, feats, all_runs, utt2spk, options.weights)
        if stats := count(f"'{feats}'", all_runs):
            put_object(output, CDF, stats, job.binary)
    job.totals(_tally(job, num_frames))


def estimate_maps(
    job: Job,
    references: str,
    feats: str,
    out: str,
    options: FrameOptions,
    matching: MapOptions,
    utt2spk: str = "",
    num_bins: int = 0,
) -> None:
    """Write a map for each speaker or utterance. `num_bins` 0 means as many as the reference."""

    def matcher_of(reference: CdfStats) -> Matcher:
        if options.post and reference.count and len(reference.classes) == 1:
            raise QfmllrError("the reference has no classes; give --post to est-cdf too")
        return Matcher(reference, matching)

    matchers = MappedLookup(job, references, CDF, open_utt2spk(job, utt2spk), matcher_of)
    speakers, writer = options.speakers(job, feats), job.write(out, CDF_MAP)

    def counted() -> Iterator[tuple[str, Matcher, CdfStats]]:
        for key, matcher, runs in speakers.groups(matchers):
            frames = _frames(feats, runs, matcher.dim, f"the reference '{references}' has")
            yield key, matcher, accumulate(frames, matcher.dim, num_bins or matcher.num_bins)

    def estimate(task: tuple[str, Matcher, CdfStats]) -> tuple[str, float, CdfMap, list[str]]:
        key, matcher, stats = task
        return key, stats.count, *matcher.estimate(stats)

    num_maps, num_weak, num_frames = 0, 0, 0.0
    for key, count, cdf_map, warnings in job.map(estimate, counted()):
        writer.write(key, cdf_map)
        for warning in warnings:
            log.warning(f"For {speakers.unit} {key}, {warning}")
        log.detail(f"For {speakers.unit} {key}, the map is estimated from {count:g} frames.")
        num_maps += 1
        num_frames += count
        if warnings:
            num_weak += 1
    job.totals(
        f"Wrote {num_maps} maps, of which {num_weak} fell back partly or wholly.",
        _tally(job, num_frames),
    )


def apply_maps(
    job: Job, maps: str, feats_in: str, feats_out: str, utt2spk: str, post: str, nearest: bool
) -> None:
    """Write each utterance as its map, or its speaker's, transforms it."""
    lookup = MappedLookup[CdfMap](job, maps, CDF_MAP, open_utt2spk(job, utt2spk))
    classes = ClassLabels(job, post)
    utterances, writer = read_features(job, feats_in), job.write(feats_out, MATRIX)

    def tasks() -> Iterator[tuple[str, CdfMap, Array, Posteriors | None]]:
        warned = False
        for key, feats in utterances:
            if (cdf_map := lookup.get(key)) is None:
                continue
            _require_dimension(feats_in, key, feats, cdf_map.dim, f"'{maps}' has")
            if (labelled := classes.join(key, feats)) is None:
                continue
            if (len(cdf_map) > 1) != bool(post) and not warned:
                warned = True
                cause = "no classes for --post" if post else "classes, but --post is missing"
                job.suspect(
                    f"'{maps}', for '{key}': the map has {cause}; one table is used for all"
                )
            yield key, cdf_map, feats, labelled[1].post

    def mapped(task: tuple[str, CdfMap, Array, Posteriors | None]) -> tuple[str, Array]:
        key, cdf_map, feats, class_posteriors = task
        return key, cdf_map.apply(feats, class_posteriors, nearest)

    num_frames = 0
    for key, feats in job.map(mapped, tasks()):
        writer.write(key, feats)
        num_frames += len(feats)
        job.done()
    job.totals(_tally(job, num_frames))
