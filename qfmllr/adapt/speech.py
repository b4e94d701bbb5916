"""Adaptation data, in the form that every estimator takes it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from qfmllr.arrays import Array
from qfmllr.model.class_scorer import total_score
from qfmllr.model.gmm import Gmm, Scorer
from qfmllr.model.posteriors import Posteriors

T = TypeVar("T")

BATCH_FRAMES = 2048  # enough to hide Python's overhead, few enough to stay in the cache
_MOST_ENTRIES = 1 << 19  # posteriors by Gaussian can have thousands a frame


class Batch(NamedTuple):
    """Frames with their posteriors, whose ids are pdfs or (`by_gaussian`) Gaussians."""

    feats: Array  # (T, d) float32
    post: Posteriors
    by_gaussian: bool = False

    def by_pdf(self, gmm: Gmm) -> "Batch":
        return Batch(self.feats, self.post.mapped(gmm.pdf_of)) if self.by_gaussian else self

    def shares(self, scorer: Scorer) -> tuple[Posteriors, float]:
        """Posteriors by Gaussian, and the log-likelihood (NaN if they came ready-made)."""
        return (self.post, np.nan) if self.by_gaussian else scorer.posteriors(self.feats, self.post)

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
    """Large batches suit a kernel that does all the work, a few frames at a time."""
    return BATCH_FRAMES * (4 if large else 1)


def rebatched(utterances: Iterable[Batch], large: bool = False) -> Iterator[Batch]:
    """The same frames, with short utterances joined and long ones cut."""
    size, parts, frames, entries = batch_frames(large), [], 0, 0
    for utterance in utterances:
        feats, post, by_gaussian = utterance
        if not len(feats):
            continue
        while len(feats) > 2 * size:
            yield Batch(feats[:size], post.cut(0, size), by_gaussian)
            feats = feats[size:]
            post = post._replace(offsets=post.offsets[size:])
        cut = feats is not utterance.feats
        parts.append(Batch(feats, post.cut(0, len(feats)), by_gaussian) if cut else utterance)
        frames, entries = frames + len(feats), entries + len(parts[-1].post.ids)
        if frames >= size or entries >= _MOST_ENTRIES:
            yield joined(parts)
            parts, frames, entries = [], 0, 0
    if parts:
        yield joined(parts)


class Variety:
    """Notices frames that are not speech: digital silence, repeats, or a constant dimension.

    A prior, or MLLR, would find a transform for them all the same, and it would ruin real speech.
    Ordinary speech is cleared by its first frames, and the rest is not looked at.
    """

    def __init__(self, dim: int):
        self._dim, self._frames, self._cleared = dim, 0, False
        self._distinct: set[bytes] = set()
        self._first: Array | None = None
        self._constant = np.ones(dim, bool)

    def _look(self, feats: Array) -> None:
        if len(feats) > self._dim and len(set(feats[: self._dim + 2, 0].tolist())) > self._dim:
            self._cleared = all((feats[0] != feats[1]).tolist())
        if len(feats) and not self._cleared:
            self._first = feats[0] if self._first is None else self._first
            self._constant &= (feats == self._first).all(axis=0)
            self._frames += len(feats)
            if len(self._distinct) <= self._dim:
                self._distinct.update(map(np.ndarray.tobytes, feats))
            self._cleared = len(self._distinct) > self._dim and not self._constant.any()

    def watch(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        for batch in batches:
            for frames in (slice(self._dim + 2), slice(self._dim + 2, None)):
                if not self._cleared:
                    self._look(batch.feats[frames])
            yield batch

    def fault(self) -> str:
        if self._cleared:
            return ""
        if len(self._distinct) <= min(self._dim, self._frames // 4) and self._frames:
            return f"only {len(self._distinct)} of {self._frames} frames differ (digital silence?)"
        if self._constant.any() and self._frames >= 10:
            return f"dimension {np.argmax(self._constant)} of the features is constant"
        return ""


def log_likelihood(gmm: Gmm, scorer: Scorer, batches: Iterable[Batch]) -> float:
    """The batches' log-likelihood under an adaptation of the model, given their pdfs."""
    return sum(batch.score(gmm, scorer) for batch in rebatched(batches))
