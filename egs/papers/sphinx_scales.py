"""Usage: sphinx_scales.py CEPSTRA-DATA FEATURES-DATA CONFIG

Writes the option of est-mllr that gives a model's features the standard deviations of Sphinx's, on
which the principal components of Doh and Stern depend.

These facts are from sphinxbase's fe_spec2cep and feat_1s_c_d_dd_cep2feat. Its cepstra have no
lifter, and c0 has the same factor as the others, where Kaldi's orthonormal DCT divides it by the
root of 2. Its deltas are plain differences, where Kaldi's are slopes per frame.
"""

import re
import sys
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import qfmllr

USUAL_LIFTER = 22.0  # of compute-mfcc, and of Kaldi


def sphinx_features(cepstra: NDArray[Any], lifter: float) -> NDArray[Any]:
    """(T, 3 d), up to a common factor, from (T, d) liftered cepstra of an orthonormal DCT."""
    factors = np.ones(cepstra.shape[1])
    if lifter:
        factors /= 1 + lifter / 2 * np.sin(np.pi * np.arange(len(factors)) / lifter)
    factors[0] *= np.sqrt(2)
    padded = np.pad(cepstra * factors, ((3, 3), (0, 0)), mode="edge")
    deltas = padded[4:] - padded[:-4]  # c[t + 2] - c[t - 2], from t = -1 to T
    return np.hstack([padded[3:-3], deltas[1:-1], deltas[2:] - deltas[:-2]])


def lifter_of(data: Path) -> float:
    config = data / "conf/mfcc.conf"
    text = config.read_text() if config.exists() else ""
    given = re.findall(r"^\s*--cepstral[-_]lifter=([^\s#]+)", text, re.M)
    return float(given[-1]) if given else USUAL_LIFTER


def main(cepstra_data: str, features_data: str, config: str) -> None:
    lifter = lifter_of(Path(cepstra_data))
    sphinx = sum(
        len(cepstra) * sphinx_features(cepstra, lifter).var(axis=0)
        for _, cepstra in qfmllr.read_table(f"scp:{cepstra_data}/feats.scp")
    )
    model = sum(
        len(feats) * feats.var(axis=0, dtype=np.float64)
        for _, feats in qfmllr.read_table(f"scp:{features_data}/feats.scp")
    )
    if np.shape(sphinx) != np.shape(model):
        sys.exit("ERROR (sphinx_scales.py) the model's features are not cepstra with two deltas")
    scales = ":".join(f"{scale:.5g}" for scale in np.sqrt(np.divide(sphinx, model)))
    Path(config).write_text(f"--feature-scales={scales}\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
