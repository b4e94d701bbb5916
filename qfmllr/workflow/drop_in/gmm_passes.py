"""The passes over speech that Kaldi's training and adaptation scripts spend their time in."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from qfmllr import kernels
from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError, located
from qfmllr.io.kaldi.gmm_stats import write_gmm_stats, write_ubm_stats
from qfmllr.io.kaldi.models import read_hmms, read_model
from qfmllr.io.kaldi.objects import MATRIX
from qfmllr.io.kaldi.posteriors import GAUSS_POSTERIORS
from qfmllr.model.posteriors import Posteriors
from qfmllr.model.stats.gmm import GmmStats, gauss_posteriors
from qfmllr.model.transitions import TransitionModel
from qfmllr.tables.features import read_features, usable
from qfmllr.tables.job import Job
from qfmllr.tables.join import Labels, check_ids
from qfmllr.tables.labels import Alignments, LabelOptions, LabelTables, ModelLabels

_BATCH_FRAMES = 1 << 16  # enough that each pdf is visited many times while it is in the cache


class _TransitionPosteriors(LabelTables[Posteriors]):
    def __init__(self, job: Job, transitions: TransitionModel, post: str):
        super().__init__(job, post, "transition")
        self._num_ids, self._allow_negative = transitions.num_ids, job.lenient

    def _convert(self, key: str, feats: Array, labels: Labels) -> Posteriors:
        check_ids(labels.post.ids, 1, self._num_ids, "transition-id")
        return labels.post


def _in_batches(utterances: Iterable[tuple[Any, ...]]) -> Iterator[Iterator[tuple[Any, ...]]]:
    """Batches of utterances, each transposed: all first items, all second items, and so on."""
    batch, frames = [], 0
    for utterance in utterances:
        batch.append(utterance)
        frames += len(utterance[0])
        if frames >= _BATCH_FRAMES:
            yield zip(*batch, strict=True)
            batch, frames = [], 0
    if batch:
        yield zip(*batch, strict=True)


def _average(log_likelihood: float, frames: float) -> str:
    """In Kaldi's words: train_sat.sh reads this line by field position."""
    mean = log_likelihood / (frames or 1)
    return f"Overall avg like per frame (Gaussian only) = {mean:g} over {frames:.10g} frames."


def _require_binary(job: Job) -> None:
    if not job.binary:
        raise QfmllrError("only Kaldi's own program writes accumulators as text")


def _write(job: Job, stats: GmmStats | None, accs: str) -> None:
    job.require_work()
    assert stats
    write_gmm_stats(job.output(accs), stats)
    job.totals(
        f"Done {job.num_done} files, {job.num_skipped} with errors.",
        _average(stats.log_likelihood, stats.num_frames),
        "Written accs.",
    )


def accumulate_alignments(job: Job, model: str, feats: str, ali: str, accs: str) -> None:
    """Write the statistics from which gmm-est re-estimates a model."""
    _require_binary(job)
    gmm, transitions = read_hmms(model)
    utterances, alignments = read_features(job, feats, gmm.dim), Alignments(job, transitions, ali)

    def aligned() -> Iterator[tuple[Array, Array]]:
        for key, frames in utterances:
            if (ids := alignments.join(key, frames)) is not None:
                job.done()
                yield frames, ids

    stats = GmmStats(gmm, transitions, gmm.dim)
    for matrices, paths in _in_batches(aligned()):
        frames = np.concatenate(matrices)
        stats.add(frames, frames, Posteriors.from_alignment(np.concatenate(paths)))
    _write(job, stats, accs)


def accumulate_two_features(
    job: Job, model: str, scored: str, summed: str, post: str, accs: str
) -> None:
    """Write statistics of the features `summed`, with Gaussian posteriors from `scored`."""
    _require_binary(job)
    gmm, transitions = read_hmms(model)
    utterances, second_table = read_features(job, scored, gmm.dim), job.lookup(summed, MATRIX)
    posteriors = _TransitionPosteriors(job, transitions, post)

    def joined() -> Iterator[tuple[Array, Array, Posteriors]]:
        dim = None
        for key, first in utterances:
            if (second := second_table.get(key)) is None:
                job.skip(summed, key, "there are no second features for the utterance")
            elif len(second) != len(first):
                raise QfmllrError(
                    f"'{summed}', key '{key}': there are {len(second)} frames, "
                    f"but {len(first)} in the first features"
                )
            elif usable(job, summed, key, second, dim) and (found := posteriors.join(key, first)):
                dim = second.shape[1]
                job.done()
                yield first, second, found

    stats = None
    for firsts, others, parts in _in_batches(joined()):
        stats = stats or GmmStats(gmm, transitions, others[0].shape[1])
        stats.add(np.concatenate(firsts), np.concatenate(others), Posteriors.concatenate(parts))
    _write(job, stats, accs)


def accumulate_ubm(job: Job, name: str, feats: str, accs: str, gselect: str, weights: str) -> None:
    """Write the statistics from which gmm-global-est re-estimates a single GMM."""
    _require_binary(job)
    ubm = (model := read_model(name)).gmm
    labels = ModelLabels(job, model, None, LabelOptions(weights=weights, gselect=gselect))
    sums = np.zeros((ubm.num_gaussians, 1 + 2 * ubm.dim))
    for key, frames in read_features(job, feats, ubm.dim):
        if batch := labels.join(key, frames):
            kernels.sum_by_id(batch.feats, batch.shares(ubm)[0], sums)
            job.done()
    write_ubm_stats(job.output(accs), sums)
    job.totals(f"Done {job.num_done} files; {job.num_skipped} with errors.")


def write_gauss_posteriors(job: Job, model: str, feats: str, post: str, gpost: str) -> None:
    """Divide the posterior of each state among its Gaussians."""
    gmm, transitions = read_hmms(model)
    utterances = read_features(job, feats, gmm.dim)
    posteriors = _TransitionPosteriors(job, transitions, post)
    job.binary = True  # Kaldi's program takes --binary and ignores it
    writer = job.write(gpost, GAUSS_POSTERIORS)
    total = count = 0.0
    for key, frames in utterances:
        if found := posteriors.join(key, frames):
            with located(f"'{feats}', key '{key}'"):
                shares, likelihood = gauss_posteriors(gmm, frames, found.mapped(transitions.pdf_of))
            writer.write(key, shares)
            job.done()
            total, count = total + likelihood, count + found.total()
    missing = posteriors.num_without_post
    job.totals(
        f"Done {job.num_done} files, {missing} with no posteriors, "
        f"{job.num_skipped - missing} with other errors.",
        _average(total, count),
    )
