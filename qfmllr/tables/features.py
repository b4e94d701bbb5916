"""The checks that features pass before any program uses them."""

import math
from collections.abc import Iterator

from qfmllr import kernels
from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.io.kaldi.objects import MATRIX
from qfmllr.tables.job import Job

LARGEST = 1e9  # beyond this, products of features or weights overflow float32


def dimension_hint(found: int, wanted: int) -> str:
    """The likeliest cause of features that have the wrong dimension."""
    if wanted in (2 * found, 3 * found):
        return "are the deltas missing?"
    if found > wanted:
        return "is the LDA transform (final.mat) missing, or were deltas added twice?"
    return "are deltas, or splicing and the LDA transform (final.mat), missing?"


def feature_fault(feats: Array) -> str:
    """Why the values of these features cannot be used; empty if they can."""
    if kernels.bounded(feats, LARGEST):
        return ""
    return f"the features hold NaN, infinity or a value beyond {LARGEST:g}"


def usable(job: Job, table: str, key: str, feats: Array, dim: int | None = None) -> bool:
    """Whether an utterance can be used; if not, it is counted. A wrong dimension is an error."""
    if not feats.size:
        job.skip(table, key, "the utterance has no frames")
        return False
    if dim is not None and feats.shape[1] != dim:
        raise QfmllrError(
            f"'{table}', key '{key}': the features have dimension {feats.shape[1]}, but "
            f"{dim} is needed; {dimension_hint(feats.shape[1], dim)}"
        )
    if fault := feature_fault(feats):
        if job.lenient and not kernels.bounded(feats, math.inf):  # Kaldi's programs stop
            raise QfmllrError(f"'{table}', key '{key}': the features hold NaN or infinity")
        job.skip(table, key, fault)
        return False
    return True


def require_distinct(spk2utt: str, speaker: str, keys: list[str]) -> None:
    """Refuse a speaker who lists an utterance twice, since it would be counted twice."""
    if len(set(keys)) < len(keys):
        twice = next(key for key in keys if keys.count(key) > 1)
        raise QfmllrError(f"'{spk2utt}', key '{speaker}': duplicate utterance '{twice}'")


def read_features(job: Job, rspecifier: str, dim: int | None = None) -> Iterator[tuple[str, Array]]:
    """The usable utterances of a table, in its order."""
    table = job.read(rspecifier, MATRIX)
    return ((key, feats) for key, feats in table if usable(job, rspecifier, key, feats, dim))


def read_features_of_one_dimension(
    job: Job, rspecifier: str, dim: int | None = None
) -> Iterator[tuple[str, Array]]:
    """`read_features` where, without `dim`, the first utterance sets the dimension for the rest."""
    for key, feats in read_features(job, rspecifier, dim):
        dim = dim or feats.shape[1]
        if feats.shape[1] != dim:
            raise QfmllrError(
                f"'{rspecifier}', key '{key}': dimension {feats.shape[1]} follows {dim}"
            )
        yield key, feats
