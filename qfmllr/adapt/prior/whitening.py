"""Coordinates for a change of transform, in which a frame's expected curvature H is the identity.

For a change [B c] applied to frames y that fit the model, the objective falls by half of

    sum_i [B c]_i G_i [B c]_i' + trace(B B),

where G_i is the expectation of precision_i [y, 1] [y, 1]', and the trace comes from log det A.
That is the H of Povey and Yao's basis fMLLR. We take the expectation of the precision apart from
that of the frame, as Quick fMLLR does at rank 1. Then one change of feature space makes the
precisions 1, and the frames' covariance diagonal with entries lambda. There H couples only B_ij
with B_ji, by the matrix [[lambda_j, 1], [1, lambda_i]], whose square root has a closed form. So H
is never built, and each use of it costs O(d^3).
"""

import numpy as np

from qfmllr.arrays import Array
from qfmllr.kernels.definitions import Colouring, mix_pairs
from qfmllr.model.methods.fmllr_prior import ModelMoments
from qfmllr.model.methods.transforms import squared_up

# Every lambda is at least 1. Where two are 1, as in a single Gaussian, a rotation would be free.
_LEAST_LAMBDA = 1.05


class Whitening:
    """Maps (d, d + 1) steps away from the transform `origin` to and from white coordinates."""

    def __init__(self, moments: ModelMoments, origin: Array):
        roots = np.sqrt(moments.precisions)
        lambdas, rotation = np.linalg.eigh(moments.covariance * np.outer(roots, roots))
        lambdas = np.maximum(lambdas, _LEAST_LAMBDA)
        to_space = rotation.T * roots
        centring = np.column_stack([to_space, -to_space @ moments.mean])
        # A change [B c] in that space is the step left @ [B c] @ right.
        left, right = rotation / roots[:, None], squared_up(centring) @ squared_up(origin)
        self._left_inverse, self._right_inverse = to_space, np.linalg.inv(right)

        # A 2 x 2 matrix M has the root (M + s I) / t, with s^2 = det M and t^2 = trace M + 2 s.
        s = np.sqrt(np.outer(lambdas, lambdas) - 1)
        t = np.sqrt(np.add.outer(lambdas, lambdas) + 2 * s)
        self._root = (lambdas + s) / t, 1 / t
        inverse_root = (lambdas[:, None] + s) / (s * t), -1 / (s * t)
        self.colouring = Colouring(np.ascontiguousarray(left), right, *inverse_root)  # the way back

    def white(self, steps: Array) -> Array:
        """(n, d (d + 1)) white coordinates of (n, d, d + 1) steps, in the steps' own precision."""
        left, right, own, other = (
            part.astype(steps.dtype)
            for part in (self._left_inverse, self._right_inverse, *self._root)
        )
        return mix_pairs(left @ steps @ right, own, other).reshape(len(steps), -1)
