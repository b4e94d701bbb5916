"""Mean transforms from little data, by principal components: Doh and Stern's PC- and WPC-MLLR.

g is the (d, d + 1, d + 1) stack of G_i, and a gradient is k_i - G_i w_i at the given W. The origin
is the transform that the estimate shrinks toward. Equation numbers are Doh and Stern's.
"""

from typing import NamedTuple

import numpy as np

from qfmllr.adapt.mllr.accumulation import PooledStats, weighted_scatter
from qfmllr.adapt.mllr.means import pseudo_inverses, solve_rows
from qfmllr.adapt.mllr.options import MllrOptions
from qfmllr.adapt.structure import Block
from qfmllr.arrays import Array, stacked_matvec
from qfmllr.model.gmm import Gmm
from qfmllr.model.methods.transforms import identity


def centred(g: Array) -> Array:
    """Each G_i with the bias eliminated: Doh and Stern's M' W M' of (9), one for each row."""
    return g[:, :-1, :-1] - g[:, :-1, -1:] * g[:, -1:, :-1] / g[:, -1:, -1:]


class ModelSpread(NamedTuple):
    """How a class's means lie in the model, from which principal components are taken."""

    deviations: Array  # (d,) the model's average standard deviations: the units of each dimension
    scatters: Array  # (d, d, d): `centred` G_i of one frame drawn from the model

    @classmethod
    def of(cls, gmm: Gmm, gaussians: Array) -> "ModelSpread":
        shares, precisions = gmm.weights[gaussians, None], gmm.precisions[gaussians]
        shares = shares / shares.sum()
        g = weighted_scatter(gmm.scaled_means[gaussians] / precisions, shares * precisions)
        return cls(np.sqrt((shares / precisions).sum(axis=0, dtype=np.float64)), centred(g))


def principal_components(scatters: Array, units: Array, shared: bool) -> tuple[Array, Array]:
    """Eigenvalues (rows, n), largest first, and directions (rows, n, n) in columns: (10).

    Dimension j is measured in units[j]. The paper's are all 1; with the model's deviations, no
    scaling of the features matters.
    With `shared`, the rows' scatters are averaged, and all get the same result.
    """
    scatters = scatters * (units[:, None, None] ** 2) / np.outer(units, units)
    values, vectors = np.linalg.eigh(scatters.mean(axis=0)[None] if shared else scatters)
    values, vectors = np.maximum(values[:, ::-1], 0), vectors[:, :, ::-1] / units[:, None]
    return np.broadcast_to(values, scatters.shape[:2]), np.broadcast_to(vectors, scatters.shape)


def _with_best_bias(origin: Array, change: Array, gradient: Array, g: Array) -> Array:
    """Equation (8), after A has moved by `change` from the origin."""
    bias = (gradient[:, -1] - np.einsum("ij,ij->i", g[:, -1, :-1], change)) / g[:, -1, -1]
    return origin + np.column_stack([change, bias])


def regress_on(origin: Array, gradient: Array, g: Array, directions: Array) -> Array:
    """PC-MLLR: the best W whose rows differ from the origin's along (rows, n, p) directions."""
    across = directions.transpose(0, 2, 1)
    pull = gradient[:, :-1] - gradient[:, -1:] * g[:, -1, :-1] / g[:, -1, -1:]
    coefficients = stacked_matvec(
        pseudo_inverses(across @ centred(g) @ directions), stacked_matvec(across, pull)
    )
    return _with_best_bias(origin, stacked_matvec(directions, coefficients), gradient, g)


def shrink(
    best: Array, origin: Array, gradient: Array, g: Array, directions: Array, weights: Array
) -> Array:
    """WPC-MLLR, steps 3 to 5: scale each component of the ML solution, then refit the bias."""
    coefficients = np.linalg.solve(directions, (best - origin)[:, :-1, None])[:, :, 0]
    return _with_best_bias(origin, stacked_matvec(directions, weights * coefficients), gradient, g)


def regularised_means(
    seen: PooledStats, spread: ModelSpread, blocks: list[Block], options: MllrOptions
) -> Array:
    """The (d, d + 1) transform by PC-MLLR or WPC-MLLR, block by block."""
    unit, g = identity(len(spread.deviations)), seen.matrices()
    origin = unit if options.shrink_toward == "identity" else np.zeros(unit.shape)
    gradient, w = seen.gradient(origin), origin.copy()
    best = solve_rows(unit, seen.gradient, g, blocks) if options.method == "wpc" else None
    from_model = options.eigenvectors == "model"
    units = spread.deviations if options.standardize else 1 / np.array(options.scales(len(unit)))
    num_frames = 1 if options.fixed_eigenvalues else seen.count
    for block in blocks:
        rows = block.rows
        own_origin, own_gradient = block.of_matrix(origin), block.of_matrix(gradient)
        own_g = block.of_stack(g)
        scatters = num_frames * spread.scatters[rows, rows, rows] if from_model else centred(own_g)
        values, directions = principal_components(scatters, units[rows], from_model)
        if best is None:
            kept = directions[:, :, : options.num_components]
            part = regress_on(own_origin, own_gradient, own_g, kept)
        else:
            k = options.k_for(seen.count)
            weights = values / (values + k) if k else np.ones(values.shape)
            own_best = block.of_matrix(best)
            part = shrink(own_best, own_origin, own_gradient, own_g, directions, weights)
        w[rows, block.columns] = part
    return w
