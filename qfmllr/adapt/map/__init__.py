"""Adapting a whole model to new speakers: MLLR down a regression tree, and then MAP toward that.

MAP moves only the Gaussians that the speech reached. MLLR moves the others with their neighbours.
The statistics are each Gaussian's sums of gamma [1, x, x^2], as for MLLR.
"""

from qfmllr.adapt.map.estimator import ModelAdapter
from qfmllr.adapt.map.options import ModelOptions

__all__ = ["ModelAdapter", "ModelOptions"]
