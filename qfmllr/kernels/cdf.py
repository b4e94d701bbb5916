"""The kernels of CDF matching. c/cdf.h is compiled as a part of c/estimation.c."""

from qfmllr.kernels.estimation import native
from qfmllr.kernels.twins import cdf as twins

cover = native.cdf_cover if native else twins.cover
count = native.cdf_count if native else twins.count
quantiles = native.cdf_quantiles if native else twins.quantiles
look_up = native.cdf_look_up if native else twins.look_up
