"""Adaptation data, in the form that every estimator takes it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from qfmllr.arrays import Array
from qfmllr.model.gmm import Gmm, Scorer
from qfmllr.model.methods.class_scorer import total_score
from qfmllr.model.posteriors import Posteriors

T = TypeVar("T")

BATCH_FRAMES = 2048  # enough to hide Python's overhead, few enough to stay in the cache
_MOST_ENTRIES = 1 << 19  # posteriors by Gaussian can have thousands per frame


class Batch(NamedTuple):
    """Frames with their posteriors, whose ids are pdfs or (`by_gaussian`) Gaussians."""

    feats: Array  # (T, d) float32
    post: Posteriors
    by_gaussian: bool = False

    def cut(self, start: int, stop: int) -> "Batch":
        return Batch(self.feats[start:stop], self.post.cut(start, stop), self.by_gaussian)

    def by_pdf(self, gmm: Gmm) -> "Batch":
        return Batch(self.feats, self.post.mapped(gmm.pdf_of)) if self.by_gaussian else self

    def shares(self, scorer: Scorer) -> tuple[Posteriors, float]:
        """Posteriors by Gaussian, and the log-likelihood (NaN if they came ready-made)."""
        if self.by_gaussian:
            return self.post, np.nan
        return scorer.posteriors(self.feats, self.post)

    def score(self, gmm: Gmm, scorer: Scorer) -> float:
        """The log-likelihood under an adaptation of the model, given the pdfs."""
        return total_score(scorer, self.feats, self.by_pdf(gmm).post)


class Store(Protocol[T]):
    """Keeps items for another pass: a list, or something that can spill to disk."""

    def append(self, item: T, /) -> None: ...

    def __iter__(self) -> Iterator[T]: ...


NewStore = Callable[[], Store[Any]]


def stored(items: Iterable[T], new_store: NewStore) -> Store[T]:
    store = new_store()
    for item in items:
        store.append(item)
    return store


def joined(parts: Sequence[Batch]) -> Batch:
    if len(parts) == 1:
        return parts[0]
    post = Posteriors.concatenate([part.post for part in parts])
    return Batch(np.concatenate([part.feats for part in parts]), post, parts[0].by_gaussian)


def batch_frames(large: bool) -> int:
    """The frames in a batch. Large ones suit a kernel that works through them in its own blocks."""
    return BATCH_FRAMES * (4 if large else 1)


def rebatched(utterances: Iterable[Batch], large: bool = False) -> Iterator[Batch]:
    """The same frames, with short utterances joined and long ones cut."""
    size = batch_frames(large)
    waiting: list[Batch] = []
    num_frames = num_entries = 0
    for utterance in utterances:
        start, end = 0, len(utterance.feats)
        if not end:
            continue
        while end - start > 2 * size:
            yield utterance.cut(start, start + size)
            start += size
        rest = utterance.cut(start, end) if start else utterance
        waiting.append(rest)
        num_frames += len(rest.feats)
        num_entries += len(rest.post.ids)
        if num_frames >= size or num_entries >= _MOST_ENTRIES:
            yield joined(waiting)
            waiting, num_frames, num_entries = [], 0, 0
    if waiting:
        yield joined(waiting)


def log_likelihood(gmm: Gmm, scorer: Scorer, batches: Iterable[Batch]) -> float:
    """The batches' log-likelihood under an adaptation of the model, given their pdfs."""
    return sum(batch.score(gmm, scorer) for batch in rebatched(batches))
