"""The tables that label utterances: posteriors or alignments, weights, and Gaussian selections.

Each class looks an utterance up, puts it to the rules in join.py, and counts it as skipped if they
refuse it. They differ only in what they make of the result.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from qfmllr.adapt.speech import Batch
from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.io.kaldi.objects import INT_LISTS, INT_VECTOR, VECTOR
from qfmllr.io.kaldi.posteriors import (
    PACKED_GAUSS_POSTERIORS,
    PACKED_POSTERIORS,
    PackedPosteriors,
    join_packed,
)
from qfmllr.io.kaldi.readers import TableLookup
from qfmllr.io.kaldi.tokens import Codec
from qfmllr.model.posteriors import Posteriors
from qfmllr.model.transitions import Model, TransitionModel
from qfmllr.settings import Settings, integers, option_name, setting
from qfmllr.tables.job import Job
from qfmllr.tables.join import (
    NOUNS,
    POST_TYPES,
    BatchMaker,
    ForeignLabels,
    Labels,
    Unusable,
    check_classes,
    check_ids,
    check_labels,
    num_frames_of,
)

T = TypeVar("T")

_CODECS: dict[str, Codec[Any]] = {
    "transition": PACKED_POSTERIORS,
    "pdf": PACKED_POSTERIORS,
    "gauss": PACKED_GAUSS_POSTERIORS,
    "ali": INT_VECTOR,
}
_UTTERANCES_TO_TRACE = 10  # through the model's HMMs, to see if they are from another model


class LabelTables(ABC, Generic[T]):
    """Joins features with the named tables, to make a T. An empty name means no such table."""

    _foreign_hint = "is it from another model?"

    def __init__(self, job: Job, post: str, post_type: str, weights: str = "", gselect: str = ""):
        self._job = job
        self._allow_negative = False
        self.num_without_post = 0
        self._tables: dict[str, TableLookup[Any]] = {}  # by the name of their part of Labels
        if post:
            self._tables["post"] = job.lookup(post, _CODECS[post_type])
        if weights:
            self._tables["weights"] = job.lookup(weights, VECTOR)
        if gselect:
            self._tables["gselect"] = job.lookup(gselect, INT_LISTS)

    @abstractmethod
    def _convert(self, key: str, feats: Array, labels: Labels) -> T:
        """The result, from checked labels. It may raise Unusable or ForeignLabels."""

    def look_up(self, key: str) -> Labels:
        """An utterance's entries as the tables hold them: unchecked, and perhaps still packed."""
        return Labels(**{part: table.get(key) for part, table in self._tables.items()})

    def join(self, key: str, feats: Array, labels: Labels | None = None) -> T | None:
        """The labelled utterance, or None once it has been counted as skipped."""
        labels = labels or self.look_up(key)
        if isinstance(labels.post, PackedPosteriors):
            labels = labels._replace(post=labels.post.unpacked())
        if self._job.lenient and labels.weights is not None and len(labels.weights) > len(feats):
            cause = f"only the first {len(feats)} of the {len(labels.weights)} weights are used"
            self._job.suspect(f"'{self._tables['weights'].name}', key '{key}': {cause}")
            labels = labels._replace(weights=labels.weights[: len(feats)])
        try:
            self._require_entries(labels)
            check_labels(labels, len(feats), self._allow_negative)
            return self._convert(key, feats, labels)
        except Unusable as fault:
            self._job.skip(self._tables[fault.part].name, key, str(fault))
            return None
        except ForeignLabels as fault:
            raise QfmllrError(self._foreign_message(key, str(fault))) from None

    def join_run(self, feats: Array, lengths: list[int], each: Sequence[Labels]) -> T | None:
        """Several utterances in one step, from their features laid end to end.

        If anything is wrong or unusual, the result is None and nothing is reported. The caller then
        gives them to `join` one at a time, which says what is wrong with which.
        """
        parts = {}
        for part in self._tables:
            values = [getattr(labels, part) for labels in each]
            if all(isinstance(value, PackedPosteriors) for value in values):
                concatenate: Any = join_packed
            elif all(isinstance(value, np.ndarray) and value.ndim == 1 for value in values):
                concatenate = np.concatenate
            else:
                return None
            if [num_frames_of(value) for value in values] != lengths:
                return None
            parts[part] = concatenate(values)
        try:
            check_labels(labels := Labels(**parts), len(feats), self._allow_negative)
            return self._convert("", feats, labels)
        except (Unusable, ForeignLabels):
            return None

    def _require_entries(self, labels: Labels) -> None:
        for part in self._tables:
            if getattr(labels, part) is None:
                if part == "post":
                    self.num_without_post += 1
                raise Unusable(part, f"there are no {NOUNS[part]} for the utterance")

    def _foreign_message(self, key: str, cause: str) -> str:
        table = self._tables.get("post") or self._tables["gselect"]
        return f"'{table.name}', key '{key}': {cause}; {self._foreign_hint}"


@dataclass(frozen=True)
class LabelOptions(Settings):
    """What the posteriors are, and how they are weighted."""

    heading = "Posteriors and frame weights"

    post_type: str = setting("transition", "What POST holds.", choices=POST_TYPES)
    silence_phones: str = setting("", "Phones that --silence-weight applies to.", metavar="1:2:3")
    silence_weight: float = setting(0.0, "Scale on the posteriors of --silence-phones.", low=0)
    weights: str = setting("", "A weight for each frame.", metavar="RSPEC")
    gselect: str = setting(
        "", "With a single GMM: the Gaussians to use in each frame.", metavar="RSPEC"
    )


class ModelLabels(LabelTables[Batch]):
    """Posteriors by a model's pdfs or Gaussians: what the estimators take."""

    _foreign_hint = "is it from another model, or is --post-type wrong?"

    def __init__(self, job: Job, model: Model, post: str | None, options: LabelOptions):
        self._transitions = transitions = model.transitions
        post_type = None if post is None else options.post_type
        if post is None and transitions:
            raise QfmllrError("POST is missing; it may be left out only if MODEL is a single GMM")
        if post == "":
            raise QfmllrError("POST is an empty word; write a table, such as 'ark:post.ark'")
        if not transitions and (post_type in ("transition", "ali") or options.silence_phones):
            raise QfmllrError(
                "MODEL is a single GMM, which has no transitions or phones: "
                "leave out POST and --silence-phones, or give a final.mdl"
            )
        if options.gselect and post is not None:
            raise QfmllrError("--gselect is for a single GMM without POST")
        super().__init__(job, post or "", options.post_type, options.weights, options.gselect)
        self._allow_negative = job.lenient
        silence_phones = integers(options.silence_phones, option_name("silence_phones"))
        self._maker = BatchMaker(model, post_type, silence_phones, options.silence_weight)
        self._left_to_trace = _UTTERANCES_TO_TRACE if self._maker.by_transition else 0
        self._moves = self._impossible_moves = 0

    def _convert(self, key: str, feats: Array, labels: Labels) -> Batch:
        batch = self._maker.batch(feats, labels)
        if self._left_to_trace:
            self._trace(key, labels.post)
        return batch

    def join_run(self, feats: Array, lengths: list[int], each: Sequence[Labels]) -> Batch | None:
        return None if self._left_to_trace else super().join_run(feats, lengths, each)

    def _trace(self, key: str, post: Posteriors | Array) -> None:
        """Another model's transition-ids may all be in range, but they do not follow these HMMs."""
        assert self._transitions
        if not isinstance(post, Posteriors):
            post = Posteriors.from_alignment(post)
        moves, impossible = self._transitions.count_moves(post)
        self._moves += moves
        self._impossible_moves += impossible
        self._left_to_trace -= 1
        if self._moves >= 25 and self._impossible_moves > 0.3 * self._moves:
            self._left_to_trace = 0
            cause = (
                f"{self._impossible_moves} of {self._moves} changes of state are impossible in "
                "the model's HMMs"
            )
            if not self._job.lenient:
                raise QfmllrError(self._foreign_message(key, cause))
            self._job.suspect(self._foreign_message(key, cause))


class ClassLabels(LabelTables[tuple[Array, Labels]]):
    """Weights, and posteriors of classes that belong to no model: what CDF matching takes."""

    def __init__(self, job: Job, post: str, weights: str = ""):
        super().__init__(job, post, "pdf", weights)

    def _convert(self, key: str, feats: Array, labels: Labels) -> tuple[Array, Labels]:
        check_classes(labels.post)
        return feats, labels


class Alignments(LabelTables[Array]):
    """A transition-id for each frame: what the recogniser's training takes."""

    def __init__(self, job: Job, transitions: TransitionModel, ali: str):
        super().__init__(job, ali, "ali")
        self._num_ids = transitions.num_ids

    def _convert(self, key: str, feats: Array, labels: Labels) -> Array:
        check_ids(labels.post, 1, self._num_ids, "transition-id")
        return labels.post
