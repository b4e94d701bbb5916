"""Exact fMLLR, or constrained MLLR (Gales, 1998): an affine transform of the features."""

from qfmllr.adapt.fmllr.estimator import Fmllr
from qfmllr.adapt.fmllr.options import FmllrOptions

__all__ = ["Fmllr", "FmllrOptions"]
