"""Kaldi's extractor over tables: one i-vector for an utterance or a speaker, and the statistics."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from qfmllr.adapt.online_ivector.accumulation import Inference, Sums, batches
from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.io.files import read_object
from qfmllr.io.kaldi.objects import MATRIX, TOKENS, VECTOR
from qfmllr.io.kaldi.online_ivector.objects import IVECTOR_MODEL_STATS
from qfmllr.io.kaldi.posteriors import POSTERIORS
from qfmllr.model.methods.online_ivector import IvectorModel, IvectorModelStats
from qfmllr.model.posteriors import Posteriors
from qfmllr.tables.features import read_features, usable
from qfmllr.tables.job import Job

Utterances = Iterable[tuple[str, Array]]
Labelled = Iterable[tuple[Array, Posteriors]]


def speakers(job: Job, spk2utt: str, feats: str) -> Iterator[tuple[str, Utterances]]:
    """Each speaker's utterances, which are read as they are used. Or each utterance on its own."""
    if not spk2utt:
        yield from ((key, [(key, frames)]) for key, frames in read_features(job, feats))
        return
    table = job.lookup(feats, MATRIX)

    def utterances(keys: list[str]) -> Utterances:
        for key in keys:
            if (frames := table.get(key)) is None:
                job.skip(feats, key, "there are no features for it")
            elif usable(job, feats, key, frames):
                yield key, frames

    yield from ((speaker, utterances(keys)) for speaker, keys in job.read(spk2utt, TOKENS))


def require_dimension(table: str, key: str, feats: Array, dim: int) -> None:
    if feats.shape[1] != dim:
        raise QfmllrError(
            f"'{table}', key '{key}': the features have dimension {feats.shape[1]}, but the "
            f"extractor takes {dim}, after splicing and its final.mat"
        )


class GivenPosteriors:
    """Pairs the features of the table `feats` with the UBM's posteriors in the table `post`."""

    def __init__(self, job: Job, model: IvectorModel, feats: str, post: str):
        self._job, self._feats, self._table = job, feats, job.lookup(post, POSTERIORS)
        self._num_gaussians, self._dim = model.means.shape

    def __call__(self, utterances: Utterances) -> Labelled:
        job, name = self._job, self._table.name
        for key, feats in utterances:
            require_dimension(self._feats, key, feats, self._dim)
            if (post := self._table.get(key)) is None:
                job.skip(name, key, "there are no posteriors for it")
            elif post.num_frames != len(feats):
                job.skip(
                    name, key, f"it has {post.num_frames} frames, and its features {len(feats)}"
                )
            elif not ((post.ids >= 0) & (post.ids < self._num_gaussians)).all():
                raise QfmllrError(
                    f"'{name}', key '{key}': these are not posteriors of the extractor's "
                    f"{self._num_gaussians} Gaussians"
                )
            elif not np.isfinite(post.weights).all():
                raise QfmllrError(f"'{name}', key '{key}': the posteriors hold NaN or infinity")
            else:
                job.done()
                yield feats, post


def write_ivectors(
    job: Job,
    model: IvectorModel,
    speech: Iterable[tuple[str, Labelled]],
    out: str,
    scale: float,
    max_count: float,
) -> None:
    """One for each key of `speech`. Its posteriors are scaled, and then held to `max_count`."""
    writer, inference = job.write(out, VECTOR), Inference(model, job.map)
    g, d = model.means.shape

    def all_sums() -> Iterator[tuple[str, Sums]]:
        for key, utterances in speech:
            done_before = job.num_done
            sums = Sums.of(utterances, g, d).scaled(scale)
            if 0 < max_count < (count := float(sums.counts.sum())):
                sums = sums.scaled(max_count / count)
            if job.num_done > done_before:
                yield key, sums

    def solve(batch: list[tuple[str, Sums]]) -> Iterable[tuple[str, Array]]:
        keys, sums = zip(*batch, strict=True)
        return zip(keys, inference.ivectors(sums), strict=True)

    for results in job.map(solve, batches(all_sums(), model)):
        for key, ivector in results:
            writer.write(key, ivector)
    job.totals(f"Done {job.num_done} utterances; {job.num_skipped} had errors.")


def summed_stats(names: Sequence[str], model: IvectorModel) -> IvectorModelStats:
    """The sum of some accumulator files, which must be this model's."""
    total = None
    for name in names:
        stats = read_object(name, IVECTOR_MODEL_STATS)
        if stats.cross.shape != model.projections.shape:
            raise QfmllrError(f"'{name}' is not for an extractor of {model.describe()}")
        if total and total.scatters.shape != stats.scatters.shape:
            raise QfmllrError(f"'{name}' and '{names[0]}' differ in --update-variances")
        if total:
            total.add(stats)
        total = total or stats
    assert total
    return total
