"""The kernels of the Viterbi beam search."""

from qfmllr.kernels.choice import extension
from qfmllr.kernels.twins import search as twins

native = extension("search", 5)

network = native.network if native else twins.network
best_path = native.best_path if native else twins.best_path
score_path = native.score_path if native else twins.score_path
