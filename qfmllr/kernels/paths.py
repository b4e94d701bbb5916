"""The kernels that sweep along a path: its phones, and the means of its scores."""

from qfmllr.kernels.choice import extension
from qfmllr.kernels.twins import paths as twins

native = extension("paths")

phone_edges = native.phone_edges if native else twins.phone_edges
window_means = native.window_means if native else twins.window_means
