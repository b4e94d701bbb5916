"""CDF matching (Dharanipragada and Padmanabhan): a monotone map of each feature dimension."""

from qfmllr.adapt.cdf.accumulation import Frames, accumulate
from qfmllr.adapt.cdf.estimator import Matcher
from qfmllr.adapt.cdf.options import MapOptions

__all__ = ["Frames", "MapOptions", "Matcher", "accumulate"]
