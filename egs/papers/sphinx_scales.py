"""The scales of Sphinx's features, on which the principal components of Doh and Stern depend.

These facts are from sphinxbase's fe_spec2cep and feat_1s_c_d_dd_cep2feat. Its cepstra have no
lifter, and c0 has the same factor as the others, where Kaldi's orthonormal DCT divides it by the
root of 2. Its deltas are plain differences, where Kaldi's are slopes per frame.
"""

from collections.abc import Iterable

import numpy as np

from qfmllr.arrays import Array


def sphinx_features(cepstra: Array, lifter: float) -> Array:
    """(T, 3 d), up to a common factor, from (T, d) liftered cepstra of an orthonormal DCT."""
    factors = np.ones(cepstra.shape[1])
    if lifter:
        factors /= 1 + lifter / 2 * np.sin(np.pi * np.arange(len(factors)) / lifter)
    factors[0] *= np.sqrt(2)
    padded = np.pad(cepstra * factors, ((3, 3), (0, 0)), mode="edge")
    deltas = padded[4:] - padded[:-4]  # c[t + 2] - c[t - 2], from t = -1 to T
    return np.hstack([padded[3:-3], deltas[1:-1], deltas[2:] - deltas[:-2]])


def sphinx_scales(speakers: Iterable[tuple[Array, Array]], lifter: float) -> Array:
    """(3 d,) factors that give a model's features the standard deviations of Sphinx's.

    Each speaker is a pair: (T, d) cepstra, and the model's (T, 3 d) features of the same frames.
    """
    sphinx, model = 0.0, 0.0
    for cepstra, feats in speakers:
        sphinx += len(feats) * sphinx_features(cepstra, lifter).var(axis=0)
        model += len(feats) * feats.var(axis=0, dtype=np.float64)
    return np.sqrt(sphinx / model).astype(np.float32)
