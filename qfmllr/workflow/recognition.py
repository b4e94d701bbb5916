"""What the recogniser's programs share: its models, aligned frames, and the report of a search."""

from collections.abc import Iterator

import numpy as np

from qfmllr import log
from qfmllr.arrays import Array
from qfmllr.asr.search import Path
from qfmllr.errors import QfmllrError
from qfmllr.io.kaldi.objects import LINE
from qfmllr.model.fit import likelihood_misfit, sure_misfit
from qfmllr.model.gmm import Gmm
from qfmllr.model.transitions import TransitionModel
from qfmllr.tables.features import read_features_of_one_dimension
from qfmllr.tables.job import Job

_UTTERANCES_CHECKED = 50


def aligned_utterances(
    job: Job, feats: str, ali: str, transitions: TransitionModel, dim: int | None
) -> Iterator[tuple[str, Array, Array]]:
    """Each key with its features and transition-ids. Without `dim`, the first utterance sets it."""
    from qfmllr.tables.labels import Alignments

    alignments = Alignments(job, transitions, ali)
    for key, frames in read_features_of_one_dimension(job, feats, dim):
        if (ids := alignments.join(key, frames)) is not None:
            yield key, frames, ids


def joined(job: Job, utterances: list[tuple[Array, ...]]) -> list[Array]:
    """Each column of the utterances, end to end. No utterance at all is an error."""
    job.done(len(utterances))
    job.require_work()
    return [np.concatenate(column) for column in zip(*utterances, strict=True)]


class PathReport:
    """Counts the paths that a search found, with their acoustic log-likelihoods.

    It is an error if most of the first paths show features that are not the model's.
    """

    def __init__(self, job: Job, gmm: Gmm, loglikes_file: str):
        self._job, self._gmm = job, gmm
        self._table = job.write(f"ark,t:{loglikes_file}", LINE) if loglikes_file else None
        self._frames, self._total = 0, 0.0
        self._first: list[float] = []  # log-likelihoods per frame, by utterance

    def _check_fit(self) -> None:
        if self._first and (misfit := sure_misfit(self._gmm, float(np.median(self._first)))):
            raise QfmllrError(misfit)

    def add(self, key: str, path: Path) -> None:
        self._frames += len(path.alignment)
        self._total += path.log_likelihood
        if len(self._first) < _UTTERANCES_CHECKED:
            self._first.append(path.log_likelihood / max(len(path.alignment), 1))
            if len(self._first) == _UTTERANCES_CHECKED:
                self._check_fit()
        if self._table:
            self._table.write(key, f"{len(path.alignment)} {path.log_likelihood:.3f}")
        self._job.done()

    def finish(self) -> None:
        self._check_fit()
        average = self._total / max(self._frames, 1)
        if self._frames and (misfit := likelihood_misfit(self._gmm, average)):
            log.warning(misfit)
        self._job.totals(
            f"Overall log-likelihood per frame is {average:.4f} over {self._frames} frames.",
            f"Done {self._job.num_done} utterances; {self._job.num_skipped} had errors.",
        )
