"""I-vector adaptation (Bacchiani): the means move within a subspace that training learns."""

from qfmllr.adapt.ivector.accumulation import Counts, accumulate
from qfmllr.adapt.ivector.estimator import estimate
from qfmllr.adapt.ivector.options import CountOptions, TrainingOptions

__all__ = ["CountOptions", "Counts", "TrainingOptions", "accumulate", "estimate"]
