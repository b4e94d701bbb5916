"""Usage: narrow_variances.py SHARE MODEL-IN MODEL-OUT

Draws every Gaussian's log variances toward their average, so that SHARE of their spread is left.
Quick fMLLR at rank 1 is exact when none is left.
"""

import sys

import numpy as np

import qfmllr


def main(share: str, model_in: str, model_out: str) -> None:
    model = qfmllr.read_model(model_in)
    gmm = model.gmm
    logs = np.log(gmm.variances)  # (Gaussians, d)
    average = np.average(logs, axis=0, weights=gmm.weights)
    variances = np.exp(average + float(share) * (logs - average))
    narrow = qfmllr.Gmm.from_moments(gmm.weights, gmm.means, variances, gmm.offsets)
    qfmllr.save(model_out, model._replace(gmm=narrow))


if __name__ == "__main__":
    main(*sys.argv[1:])
