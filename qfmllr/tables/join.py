"""The one join of an utterance's features with its labels: the rules, on arrays.

Programs reach it through labels.py, which reads the tables and skips what is refused here. The
Python library calls it directly.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qfmllr import kernels
from qfmllr.adapt.speech import Batch
from qfmllr.arrays import Array, offsets_of
from qfmllr.errors import QfmllrError
from qfmllr.model.methods.class_scorer import gaussian_scores, softmax_in_runs
from qfmllr.model.posteriors import GaussPosteriors, Posteriors
from qfmllr.model.transitions import Model
from qfmllr.tables.features import LARGEST

POST_TYPES = ("transition", "pdf", "gauss", "ali")
NOUNS = {"post": "posteriors", "weights": "weights", "gselect": "selections"}


class Labels(NamedTuple):
    """What is known of an utterance's frames. Each part may be None."""

    post: Any = None  # Posteriors, GaussPosteriors, or an alignment
    weights: Any = None  # (T,) float32
    gselect: Any = None  # the Gaussians to use in each frame: lists, or a matrix's rows


class Unusable(QfmllrError):
    """One utterance cannot be used, because of the given part of its Labels. Others may be."""

    def __init__(self, part: str, cause: str):
        super().__init__(cause)
        self.part = part


class ForeignLabels(QfmllrError):
    """The labels cannot belong to this model, so no other utterance's can be trusted either."""


def num_frames_of(value: Any) -> int:
    """The length of any part of Labels."""
    return value.num_frames if hasattr(value, "num_frames") else len(value)


def _subsampling_hint(length: int, num_frames: int) -> str:
    factor = round(num_frames / length) if length else 0
    if factor in (2, 3, 4) and abs(length - num_frames / factor) <= 1:
        return f"; they look subsampled (frame subsampling by {factor}), so align with a GMM system"
    return ""


def _check_weights(part: str, weights: Array, allow_negative: bool) -> None:
    if not kernels.bounded(weights, LARGEST):
        raise Unusable(part, f"the {NOUNS[part]} hold NaN or infinity")
    if not allow_negative and len(weights) and weights.min() < 0:
        raise Unusable(part, f"the {NOUNS[part]} hold a negative number")


def check_labels(labels: Labels, num_frames: int, allow_negative: bool = False) -> None:
    """Raise Unusable unless each part has the features' length, and weights that make sense."""
    for part, value in zip(Labels._fields, labels, strict=True):
        if value is not None and (length := num_frames_of(value)) != num_frames:
            noun = NOUNS[part]
            cause = f"the {noun} have {length} frames but the features have {num_frames} frames"
            raise Unusable(part, cause + _subsampling_hint(length, num_frames))
    if isinstance(labels.post, Posteriors | GaussPosteriors):
        _check_weights("post", labels.post.weights, allow_negative)
    if labels.weights is not None:
        _check_weights("weights", labels.weights, allow_negative)


def check_classes(post: Posteriors | None) -> None:
    """Posteriors of CDF matching's classes belong to no model: any id from 0 up will do."""
    if post is not None and (post.ids < 0).any():
        raise Unusable("post", "the posteriors have a negative class")


def check_ids(ids: Array, first: int, last: int, noun: str) -> None:
    if len(ids) and (ids.min() < first or ids.max() > last):
        wrong = ids.max() if ids.max() > last else ids.min()
        known = f"{noun}s {first} to {last}"
        raise ForeignLabels(f"it has {noun} {wrong}, but the model has only {known}")


class BatchMaker:
    """Turns checked labels into a model's posteriors by pdf or by Gaussian, with their weights.

    `post_type` is one of POST_TYPES, or None for a single GMM that is given no posteriors.
    """

    def __init__(
        self,
        model: Model,
        post_type: str | None,
        silence_phones: Sequence[int] = (),
        silence_weight: float = 0.0,
    ):
        self._gmm, transitions = model
        self.by_transition = post_type in ("transition", "ali")
        silent = None
        if self.by_transition:
            assert transitions
            self._pdf_of = np.append(np.int32(-1), transitions.pdf_of[1:])  # they count from 1
        else:
            self._pdf_of = np.arange(self._gmm.num_pdfs, dtype=np.int32)
        if silence_phones:
            assert transitions
            silent_pdfs = transitions.pdfs_of_phones(list(silence_phones))  # it checks the phones
            if self.by_transition:
                silent = np.isin(transitions.phone_of, silence_phones)
            else:
                silent = np.isin(self._pdf_of, silent_pdfs)
        # A scale for each id that the labels may have: transition-ids, or else pdfs.
        self._scales = None
        if silent is not None:
            self._scales = np.where(silent, silence_weight, 1).astype(np.float32)

    def batch(self, feats: Array, labels: Labels) -> Batch:
        post, weights, gselect = labels
        by_gaussian = gselect is not None or isinstance(post, GaussPosteriors)
        if gselect is not None:
            post = self._within_selection(feats, gselect)
        elif post is None:
            post = Posteriors.from_alignment(np.zeros(len(feats), np.int32))
        elif isinstance(post, GaussPosteriors):
            post = self._by_gaussian(post)
        elif isinstance(post, Posteriors):
            post = self._by_pdf(post)
        else:
            post = self._by_pdf(Posteriors.from_alignment(post))
        if weights is not None:
            post = post.scaled(weights[post.frames()])
        return Batch(feats, post, by_gaussian)

    def _by_pdf(self, post: Posteriors) -> Posteriors:
        try:
            return post.mapped(self._pdf_of, self._scales)
        except ValueError:  # the kernel met an id out of range, so find out which
            noun, first = ("transition-id", 1) if self.by_transition else ("pdf", 0)
            check_ids(post.ids, first, len(self._pdf_of) - 1, noun)
            raise

    def _by_gaussian(self, post: GaussPosteriors) -> Posteriors:
        gmm = self._gmm
        check_ids(post.pdfs, 0, gmm.num_pdfs - 1, "pdf")
        differs = gmm.sizes[post.pdfs] != post.sizes
        if differs.any():
            pdf, size = post.pdfs[differs][0], post.sizes[differs][0]
            cause = f"pdf {pdf} has {size} Gaussians, but {gmm.sizes[pdf]} in the model"
            raise ForeignLabels(cause)
        offsets, gaussians = gmm.gaussians_of(Posteriors(post.offsets, post.pdfs, post.weights))
        shares = Posteriors(offsets, gaussians, post.weights)
        if self._scales is None:
            return shares
        return shares.scaled(self._scales[gmm.pdf_of[gaussians]])

    def _within_selection(self, feats: Array, gselect: list[Array] | Array) -> Posteriors:
        """Posteriors by Gaussian, shared among just those selected for each frame."""
        if isinstance(gselect, list):
            sizes, ids = np.array([len(chosen) for chosen in gselect]), np.concatenate(gselect)
        else:
            sizes, ids = np.full(len(gselect), gselect.shape[1]), gselect.ravel()
        check_ids(ids, 0, self._gmm.num_gaussians - 1, "Gaussian")
        frames = np.arange(len(feats), dtype=np.int32).repeat(sizes)
        scores = np.maximum(gaussian_scores(self._gmm, feats, frames, ids), -1e30)
        shares, _ = softmax_in_runs(scores, sizes[sizes > 0], np.float32(1))
        return Posteriors(offsets_of(sizes), ids, shares)
