"""An utterance's posteriors, from whichever kind of table holds them, checked against the model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qfmllr import kernels
from qfmllr.adapt.speech import Batch
from qfmllr.arrays import Array, offsets_of
from qfmllr.errors import QfmllrError
from qfmllr.io.objects import INT_LISTS, INT_VECTOR, VECTOR, Lists
from qfmllr.io.posteriors import (
    PACKED_GAUSS_POSTERIORS,
    PACKED_POSTERIORS,
    PackedPosteriors,
    join_packed,
)
from qfmllr.io.tokens import Codec
from qfmllr.model.class_scorer import gaussian_scores, softmax_in_runs
from qfmllr.model.posteriors import GaussPosteriors, Posteriors
from qfmllr.model.transitions import Model
from qfmllr.settings import Settings, integers, setting
from qfmllr.tables.features import LARGEST
from qfmllr.tables.job import Job

_CODECS: dict[str, Codec[Any]] = {
    "transition": PACKED_POSTERIORS,
    "pdf": PACKED_POSTERIORS,
    "gauss": PACKED_GAUSS_POSTERIORS,
    "ali": INT_VECTOR,
}
_UTTERANCES_TO_JUDGE = 10


@dataclass(frozen=True)
class LabelOptions(Settings):
    """What the posteriors are, and how they are weighted."""

    post_type: str = setting("transition", "What POST holds.", choices=tuple(_CODECS))
    silence_phones: str = setting("", "Phones that --silence-weight applies to.", metavar="1:2:3")
    silence_weight: float = setting(0.0, "Scale on the posteriors of --silence-phones.", low=0)
    weights: str = setting("", "A weight for each frame.", metavar="RSPEC")
    gselect: str = setting(
        "", "With a single GMM: the Gaussians to use in each frame.", metavar="RSPEC"
    )


class Entries(NamedTuple):
    """What the tables hold for an utterance; None if it is missing, or there is no such table."""

    post: Any = None
    weights: Any = None
    gselect: Any = None


def _length_hint(found: int, frames: int) -> str:
    factor = round(frames / found) if found else 0
    if factor in (2, 3, 4) and abs(found - frames / factor) <= 1:
        return f"; that looks like frame subsampling by {factor}, so align with a GMM system"
    return ""


def _weighted(batch: Batch, weights: Array) -> Batch:
    return batch._replace(post=batch.post.scaled(weights[batch.post.frames()]))


def _joined_vectors(vectors: Sequence[Array | None], lengths: list[int]) -> Array | None:
    """None unless each is there, with its length."""
    found = [vector for vector in vectors if vector is not None]
    return np.concatenate(found) if list(map(len, found)) == lengths else None


class Labels:
    """Joins features with posteriors by pdf or, for Gaussian-level input, by Gaussian."""

    def __init__(self, job: Job, model: Model, post: str | None, options: LabelOptions):
        gmm, transitions = model
        if post is None and transitions:
            raise QfmllrError("POST is missing; it may be left out only if MODEL is a single GMM")
        by_transition = post is not None and options.post_type in ("transition", "ali")
        if not transitions and (by_transition or options.silence_phones):
            raise QfmllrError(
                "MODEL is a single GMM, which has no transitions or phones: "
                "leave out POST and --silence-phones, or give a final.mdl"
            )
        if options.gselect and post is not None:
            raise QfmllrError("--gselect is for a single GMM without POST")
        self._job, self._gmm, self._kind = job, gmm, options.post_type
        self._transitions = transitions if by_transition else None
        self._post = None if post is None else job.lookup(post, _CODECS[self._kind])
        self._weights = job.lookup(options.weights, VECTOR) if options.weights else None
        self._gselect = job.lookup(options.gselect, INT_LISTS) if options.gselect else None
        self._pdf_of = np.arange(gmm.num_pdfs, dtype=np.int32)
        if self._transitions:
            self._pdf_of = np.append(np.int32(-1), self._transitions.pdf_of[1:])  # no id is 0
        self._scales: Array | None = None  # by id, as the table has them
        self._moves = np.zeros(2, int)  # seen, impossible
        self._judging = _UTTERANCES_TO_JUDGE if self._transitions else 0
        self.num_missing = 0
        if transitions and options.silence_phones:
            phones = integers(options.silence_phones, "--silence-phones")
            silent = np.isin(self._pdf_of, transitions.pdfs_of_phones(phones))
            silent = np.isin(transitions.phone_of, phones) if by_transition else silent
            self._scales = np.where(silent, options.silence_weight, 1).astype(np.float32)

    def look_up(self, key: str) -> Entries:
        post, weights, gselect = self._post, self._weights, self._gselect
        return Entries(
            post and post.get(key), weights and weights.get(key), gselect and gselect.get(key)
        )

    def _checked(self, table: Any, key: str, value: Any, frames: int, what: str) -> Any:
        if value is None:
            self.num_missing += table is self._post
            self._job.skip(table.name, key, f"there are no {what} for the utterance")
            return None
        if isinstance(value, PackedPosteriors):
            value = value.unpacked()
        sparse = hasattr(value, "num_frames")
        length = value.num_frames if sparse else len(value)
        if length != frames:
            cause = f"the {what} have {length} frames but the features have {frames}"
            self._job.skip(table.name, key, cause + _length_hint(length, frames))
            return None
        weights = value.weights if sparse else value if table is self._weights else None
        if weights is not None and not kernels.bounded(weights, LARGEST):
            self._job.skip(table.name, key, f"the {what} hold NaN or infinity")
            return None
        return value

    def _foreign(self, key: str, cause: str) -> str:
        name = self._post.name if self._post else self._gselect and self._gselect.name
        return f"'{name}', key '{key}': {cause}; is it from another model, or is --post-type wrong?"

    def _check_ids(self, key: str, ids: Array, first: int, end: int, what: str) -> None:
        if len(ids) and (ids.min() < first or ids.max() >= end):
            bad = ids.max() if ids.max() >= end else ids.min()
            cause = f"it has {what} {bad}, but the model has only {first} to {end - 1}"
            raise QfmllrError(self._foreign(key, cause))

    def _check_moves(self, key: str, post: Posteriors) -> None:
        """Another model's ids may all be in range, but they do not follow this model's HMMs."""
        assert self._transitions
        self._moves += self._transitions.count_moves(post)
        seen, impossible = self._moves
        self._judging -= 1
        if seen >= 25 and impossible > 0.3 * seen:
            self._judging = 0
            cause = f"{impossible} of {seen} changes of state are impossible in the model's HMMs"
            self._job.suspect(self._foreign(key, cause))

    def _by_pdf(self, key: str, post: Posteriors) -> Posteriors:
        try:
            by_pdf = post.mapped(self._pdf_of, self._scales)
        except ValueError:
            what, first = ("transition-id", 1) if self._transitions else ("pdf", 0)
            self._check_ids(key, post.ids, first, len(self._pdf_of), what)
            raise
        if self._judging:
            self._check_moves(key, post)
        return by_pdf

    def _by_gaussian(self, key: str, post: GaussPosteriors) -> Posteriors:
        gmm = self._gmm
        self._check_ids(key, post.pdfs, 0, gmm.num_pdfs, "pdf")
        for entry in np.flatnonzero(gmm.sizes[post.pdfs] != post.sizes)[:1]:
            pdf = post.pdfs[entry]
            cause = (
                f"pdf {pdf} has {post.sizes[entry]} Gaussians, but {gmm.sizes[pdf]} in the model"
            )
            raise QfmllrError(self._foreign(key, cause))
        shares = Posteriors(*gmm.gaussians_of(Posteriors(*post[:2], post.weights)), post.weights)
        return (
            shares if self._scales is None else shares.scaled(self._scales[gmm.pdf_of[shares.ids]])
        )

    def _selected(self, key: str, feats: Array, lists: Lists) -> Posteriors:
        """Posteriors within each frame's selection of Gaussians."""
        if isinstance(lists, list):
            sizes, ids = np.array([len(chosen) for chosen in lists]), np.concatenate(lists)
        else:
            sizes, ids = np.full(len(lists), lists.shape[1]), lists.ravel()
        self._check_ids(key, ids, 0, self._gmm.num_gaussians, "Gaussian")
        offsets, frames = offsets_of(sizes), np.arange(len(feats), dtype=np.int32).repeat(sizes)
        scores, used = gaussian_scores(self._gmm, feats, frames, ids), sizes > 0
        shares, _ = softmax_in_runs(np.maximum(scores, -1e30), sizes[used], np.float32(1))
        return Posteriors(offsets, ids, shares)

    def _labelled(self, key: str, feats: Array, post: Any) -> Batch:
        if self._post is None:
            return Batch(feats, Posteriors.from_alignment(np.zeros(len(feats), np.int32)))
        if self._kind == "gauss":
            return Batch(feats, self._by_gaussian(key, post), True)
        post = Posteriors.from_alignment(post) if self._kind == "ali" else post
        return Batch(feats, self._by_pdf(key, post))

    def join(self, key: str, feats: Array, entries: Entries | None = None) -> Batch | None:
        """The utterance with its posteriors, or None once it has been counted as skipped."""
        frames, (post, weights, lists) = len(feats), entries or self.look_up(key)
        if self._gselect:
            if self._checked(self._gselect, key, lists, frames, "selections") is None:
                return None
            batch = Batch(feats, self._selected(key, feats, lists), True)
        elif (
            self._post
            and (post := self._checked(self._post, key, post, frames, "posteriors")) is None
        ):
            return None
        else:
            batch = self._labelled(key, feats, post)
        if not self._weights:
            return batch
        if self._checked(self._weights, key, weights, frames, "weights") is None:
            return None
        return _weighted(batch, weights)

    def join_run(
        self, feats: Array, lengths: list[int], entries: Sequence[Entries]
    ) -> Batch | None:
        """Several utterances at once, from their joined features.

        If anything is unusual the result is None, and `join` will say what, of which utterance.
        """
        if self._judging or self._gselect:
            return None
        posts, weights, _ = zip(*entries, strict=True)
        post = None
        if self._post and self._kind == "ali":
            if (post := _joined_vectors(posts, lengths)) is None:
                return None
        elif self._post:
            if [isinstance(p, PackedPosteriors) and p.num_frames for p in posts] != lengths:
                return None
            if not kernels.bounded((post := join_packed(list(posts))).weights, LARGEST):
                return None
        try:
            batch = self._labelled("", feats, post)
        except QfmllrError:
            return None
        if not self._weights:
            return batch
        factors = _joined_vectors(weights, lengths)
        if factors is None or not kernels.bounded(factors, LARGEST):
            return None
        return _weighted(batch, factors)
