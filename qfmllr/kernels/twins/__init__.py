"""What each kernel computes, in numpy. These run where the extension could not be built.

Frames x are (T, d) float32, and xi is [x, 1]. A model is (rows, constants, offsets): row m is
[mean / variance, 1 / variance, 0...] of Gaussian m, and a pdf owns the rows between two offsets.
Posteriors are (offsets, ids, weights): frame t owns the entries between offsets t and t + 1.
"""

from qfmllr.kernels.twins.decode import *  # noqa: F403
from qfmllr.kernels.twins.eigenvoices import *  # noqa: F403
from qfmllr.kernels.twins.frames import *  # noqa: F403
from qfmllr.kernels.twins.update import *  # noqa: F403
