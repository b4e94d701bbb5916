"""What fMLLR, Quick fMLLR and MLLR share: the loops over EM rounds, classes and utterances."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from qfmllr.adapt.degeneracy import DegeneracyCheck
from qfmllr.adapt.speech import Batch, NewStore, rebatched, stored
from qfmllr.arrays import Array
from qfmllr.errors import NoUpdate, QfmllrError
from qfmllr.model.gmm import Gmm
from qfmllr.model.methods.results import ClassTransforms
from qfmllr.model.regtree import RegressionClass, RegressionTree

S = TypeVar("S")  # a method's statistics
R = TypeVar("R", bound=ClassTransforms)  # its result

KEEPING_START = "keeping the starting transform"


@dataclass(frozen=True)
class Estimate(Generic[R]):
    """An estimator's outcome for one speaker."""

    transforms: R
    gain: float = 0.0  # in the auxiliary function, over all frames
    count: float = 0.0  # of frames, weighted
    warnings: tuple[str, ...] = ()
    updated: bool = False  # if not, these are the starting transforms, and `warnings` says why

    @classmethod
    def kept(cls, start: R, count: float, cause: str) -> "Estimate[R]":
        return cls(start, 0.0, count, (f"{KEEPING_START}: {cause}",))

    def followed_by(self, later: "Estimate[R]") -> "Estimate[R]":
        """The outcome of this round and the next."""
        warnings = tuple(dict.fromkeys(self.warnings + later.warnings))
        gain, updated = self.gain + later.gain, self.updated or later.updated
        return Estimate(later.transforms, gain, later.count, warnings, updated)


class ClassUpdate(NamedTuple):
    """The new transform of one regression class."""

    matrix: Array  # (d, d + 1)
    gain: float
    warnings: tuple[str, ...] = ()
    variance_matrix: Array | None = None  # (d, d), for MLLR


class Estimator(ABC, Generic[S, R]):
    """A method, set up for one model. It holds nothing of a speaker, so threads may share it."""

    large_batches = False  # whether it works best on those of `rebatched(..., large=True)`

    def __init__(self, gmm: Gmm, tree: RegressionTree | None, num_rounds: int):
        self.gmm, self.num_rounds = gmm, num_rounds
        self.tree = tree or RegressionTree.single(gmm)

    @abstractmethod
    def start(self) -> R:
        """Transforms that change nothing."""

    @abstractmethod
    def accumulate(self, batches: Iterable[Batch], current: R) -> S:
        """Statistics, which add with +. Gaussian posteriors come from the model as adapted."""

    @abstractmethod
    def update(self, stats: S, current: R) -> Estimate[R]:
        """Improve on the current transforms from statistics alone."""

    @abstractmethod
    def check_stats(self, stats: Any) -> None:
        """Raise QfmllrError unless `update` can use these statistics, which came from outside."""

    @abstractmethod
    def _assembled(self, updates: list[ClassUpdate], class_of: Array) -> R:
        """The method's result, from the transform of each class."""

    @abstractmethod
    def _unchanged(self, current: R, base: int) -> ClassUpdate:
        """The update that leaves a base class with its current transform."""

    def check_starting_transform(self) -> None:
        """Raise QfmllrError if the features may not have been through a transform already."""

    def _check_num_bases(self, found: int) -> None:
        if found != self.tree.num_bases:
            raise QfmllrError(
                f"the statistics have {found} base classes, but the tree has {self.tree.num_bases}"
            )

    def estimate(self, batches: Iterable[Batch], new_store: NewStore = list) -> Estimate[R]:
        """Expectation-maximisation on one speaker's speech. The batches are read only once."""
        result = Estimate(self.start())
        for speech in self.rounds(batches, new_store):
            stats = self.accumulate(speech, result.transforms)
            result = result.followed_by(self.update(stats, result.transforms))
        return result

    def rounds(
        self, batches: Iterable[Batch], new_store: NewStore | None = None
    ) -> Iterator[Iterable[Batch]]:
        """The speech for each round of EM. `new_store` is for batches that can be read only once.

        Ready-made Gaussian posteriors serve only the first. Later rounds get posteriors by pdf,
        so that they compute their own under the latest transforms.
        """
        if self.num_rounds > 1 and new_store:
            batches = stored(batches, new_store)
        yield batches
        for _ in range(1, self.num_rounds):
            yield (batch.by_pdf(self.gmm) for batch in batches)

    def update_classes(
        self,
        counts: Array,
        threshold: float,
        current: R,
        update_class: Callable[[RegressionClass], ClassUpdate],
    ) -> Estimate[R]:
        """Choose the regression classes from the base classes' counts, and update each.

        A class whose update raises NoUpdate, or breaks down, keeps its current transform.
        """
        classes = self.tree.classes(counts, threshold)
        class_of = np.zeros(self.tree.num_bases, np.int32)
        updates, warnings, updated = [], [], False
        for index, chosen in enumerate(classes):
            try:
                update = update_class(chosen)
                updated = True
            except (NoUpdate, np.linalg.LinAlgError, ZeroDivisionError) as error:
                cause = error if isinstance(error, NoUpdate) else f"the update failed ({error})"
                update = self._unchanged(current, chosen.users[0])
                update = update._replace(warnings=(f"{KEEPING_START}: {cause}",))
            class_of[chosen.users] = index
            updates.append(update)
            prefix = f"class {index}: " if len(classes) > 1 else ""
            warnings += [prefix + warning for warning in update.warnings]
        transforms = self._assembled(updates, class_of)
        gain = sum(update.gain for update in updates)
        return Estimate(transforms, gain, float(counts.sum()), tuple(warnings), updated)


def adapt(
    estimator: Estimator[S, R], batches: Iterable[Batch], new_store: NewStore = list
) -> Estimate[R]:
    """One speaker's transforms; the starting ones if the frames cannot be speech.

    `new_store` makes the place where speech waits for another pass: a list, or a Spool.
    """
    check = DegeneracyCheck(estimator.gmm.dim)
    estimate = estimator.estimate(check.watch(batches), new_store)
    if fault := check.fault():
        return Estimate.kept(estimator.start(), estimate.count, fault)
    return estimate


def accumulate_speaker(estimator: Estimator[S, R], batches: Iterable[Batch]) -> tuple[S, str]:
    """One speaker's statistics. If the frames cannot be speech: empty ones, and the cause."""
    check = DegeneracyCheck(estimator.gmm.dim)
    stats = estimator.accumulate(check.watch(batches), estimator.start())
    if fault := check.fault():
        return estimator.accumulate([], estimator.start()), fault
    return stats, ""


class Incremental(Generic[R]):
    """Gales's incremental adaptation: each utterance adds statistics and refines the transforms."""

    def __init__(self, estimator: Estimator[Any, R]):
        self._estimator = estimator
        self._stats: Any = None
        self._check = DegeneracyCheck(estimator.gmm.dim)
        self.transforms = estimator.start()

    def add(self, utterance: Batch) -> Estimate[R]:
        batches = self._check.watch(rebatched([utterance]))
        stats = self._estimator.accumulate(batches, self.transforms)
        self._stats = stats if self._stats is None else self._stats + stats
        estimate = self._estimator.update(self._stats, self.transforms)
        if fault := self._check.fault():
            return Estimate.kept(self.transforms, estimate.count, fault)
        self.transforms = estimate.transforms
        return estimate
