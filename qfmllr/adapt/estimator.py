"""What the transform estimators have in common, and incremental adaptation on top of it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from qfmllr.adapt.speech import Batch, NewStore, Variety, rebatched, stored
from qfmllr.model.gmm import Gmm
from qfmllr.model.regtree import ClassTransforms

S = TypeVar("S")


@dataclass(frozen=True)
class Estimate:
    """An estimator's result for one speaker."""

    transforms: ClassTransforms
    gain: float  # in the auxiliary function, over all frames
    count: float  # of frames, weighted
    warnings: tuple[str, ...] = ()

    @classmethod
    def kept(cls, start: ClassTransforms, count: float, cause: str) -> "Estimate":
        return cls(start, 0.0, count, (f"keeping the starting transform: {cause}",))

    def followed_by(self, later: "Estimate") -> "Estimate":
        """The outcome of this iteration and the next."""
        warnings = tuple(dict.fromkeys(self.warnings + later.warnings))
        return Estimate(later.transforms, self.gain + later.gain, later.count, warnings)


class Estimator(Protocol[S]):
    """A method, set up for one model. S is its statistics, which add with +."""

    gmm: Gmm
    large_batches: bool  # whether it works best on those of `rebatched(..., large=True)`

    def start(self) -> ClassTransforms:
        """Transforms that change nothing."""

    def accumulate(self, batches: Iterable[Batch], current: ClassTransforms) -> S:
        """Statistics, with Gaussian posteriors from the model as currently adapted."""

    def update(self, stats: S, current: ClassTransforms) -> Estimate:
        """Improve on the current transforms from statistics alone."""

    def estimate(self, batches: Iterable[Batch], new_store: NewStore = list) -> Estimate:
        """All of the method, on one speaker's speech; the batches are read once."""


def iterate(
    estimator: Estimator[S], batches: Iterable[Batch], rounds: int, new_store: NewStore
) -> Estimate:
    """Expectation-maximisation. Gaussian posteriors that came ready-made serve the first round."""
    if rounds > 1:
        batches = stored(batches, new_store)
    result = Estimate(estimator.start(), 0.0, 0.0)
    for iteration in range(rounds):
        speech = (batch.by_pdf(estimator.gmm) for batch in batches) if iteration else batches
        current = result.transforms
        result = result.followed_by(
            estimator.update(estimator.accumulate(speech, current), current)
        )
    return result


def adapt(
    estimator: Estimator[S], batches: Iterable[Batch], new_store: NewStore = list
) -> Estimate:
    """One speaker's transforms, unless the frames cannot be speech."""
    variety = Variety(estimator.gmm.dim)
    estimate = estimator.estimate(variety.watch(batches), new_store)
    if fault := variety.fault():
        return Estimate.kept(estimator.start(), estimate.count, fault)
    return estimate


class Incremental(Generic[S]):
    """Gales's incremental adaptation: each utterance adds statistics and refines the transforms."""

    def __init__(self, estimator: Estimator[S]):
        self._estimator = estimator
        self._stats: S | None = None
        self._variety = Variety(estimator.gmm.dim)
        self.transforms = estimator.start()

    def add(self, utterance: Batch) -> Estimate:
        stats = self._estimator.accumulate(
            self._variety.watch(rebatched([utterance])), self.transforms
        )
        self._stats = stats if self._stats is None else self._stats + stats  # type: ignore[operator]
        estimate = self._estimator.update(self._stats, self.transforms)
        if fault := self._variety.fault():
            return Estimate.kept(self.transforms, estimate.count, fault)
        self.transforms = estimate.transforms
        return estimate
