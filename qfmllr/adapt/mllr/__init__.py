"""MLLR (Gales, 1998; Doh and Stern's principal components): transforms of the model."""

from qfmllr.adapt.mllr.estimator import Mllr
from qfmllr.adapt.mllr.options import MllrOptions, VarianceOptions

__all__ = ["Mllr", "MllrOptions", "VarianceOptions"]
