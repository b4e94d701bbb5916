"""The kernel that sums the statistics for re-estimating a model."""

from qfmllr.kernels.choice import extension
from qfmllr.kernels.twins import gmm_stats as twins

native = extension("gmm_stats")

add_statistics = native.add_statistics if native else twins.add_statistics
