"""The kernels of Kaldi's i-vectors."""

from qfmllr.kernels.choice import extension
from qfmllr.kernels.twins import online_ivector as twins

native = extension("online_ivector")

compact, triangle_mask = twins.compact, twins.triangle_mask
online_cmvn = native.online_cmvn if native else twins.online_cmvn
select_gaussians = native.select_gaussians if native else twins.select_gaussians
online_ivectors = native.online_ivectors if native else twins.online_ivectors
solve_packed = native.solve_packed if native else twins.solve_packed
