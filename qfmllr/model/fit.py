"""Whether features are those that a model was trained on. Each check gives a message, or None.

The measure is the shortfall: by how much a frame's log-likelihood falls below what the model
expects of its own data, for each dimension. Noise, other
corpora and other languages stay at or below 0.5. Features without mean removal reach 1 to 2, and
cepstra or filterbanks in the place of LDA's output over 20. A front end that differs only a
little, as in --use-energy, cannot be told from a change of speaker in this way; see
workflow/system/config_check.py.
"""

import numpy as np

from qfmllr.arrays import Array
from qfmllr.model.gmm import Gmm

MISFIT = "THE FEATURES DO NOT FIT THE MODEL"
DOUBTFUL = 1.0  # shortfalls
FOREIGN = 5.0
_USUAL_DIM = 39  # those were measured here; with few dimensions, a new speaker may fall as short
_GREATEST_GAIN = 2.5  # of an adaptation, per frame and dimension
_FRAMES_SCORED = 100


def expected_log_likelihood(gmm: Gmm) -> float:
    """Of a frame drawn from one of the pdfs, counting only the Gaussian that it came from."""
    weights = gmm.weights.astype(np.float64)
    entropies = 0.5 * (gmm.dim * np.log(2 * np.pi * np.e) - np.log(gmm.precisions).sum(axis=1))
    log_weights = np.log(np.maximum(weights, np.finfo(np.float32).tiny))
    return float(weights @ (log_weights - entropies) / weights.sum())


def shortfall(gmm: Gmm, log_likelihood: float) -> float:
    """`log_likelihood` is a frame's, on average."""
    return (expected_log_likelihood(gmm) - log_likelihood) / gmm.dim


def typical_log_likelihood(gmm: Gmm, feats: Array) -> float:
    """The median, over a sample of (T, d) features, of the best pdf's. It needs no alignment.

    Frames that repeat the last are left out: they are digital silence, which no model expects.
    """
    changes = np.flatnonzero(np.r_[True, (feats[1:] != feats[:-1]).any(axis=1)])
    sample = feats[changes[:: -(-len(changes) // _FRAMES_SCORED)]]
    best = np.sort(gmm.log_likelihoods(sample).max(axis=1))  # np.median imports the slow numpy.ma
    return float((best[len(best) // 2] + best[(len(best) - 1) // 2]) / 2)


def likelihood_misfit(gmm: Gmm, log_likelihood: float) -> str | None:
    """From the log-likelihood per frame of an alignment or a decoding, with no acoustic scale."""
    found = shortfall(gmm, log_likelihood)
    if found < DOUBTFUL:
        return None
    if found < FOREIGN:
        cause = (
            "the mean may not have been removed, the front end (mfcc.conf) may differ from the "
            "model's, or the audio may be digital silence"
        )
    else:
        cause = (
            "they are probably cepstra or filterbanks that have not been through the model's mean "
            "removal and its deltas or LDA, and have the right dimension by chance"
        )
    return (
        f"{MISFIT}: their log-likelihood is {log_likelihood:.0f} "
        f"per frame, where it expects about {expected_log_likelihood(gmm):.0f}; {cause}"
    )


def sure_misfit(gmm: Gmm, log_likelihood: float) -> str | None:
    """`likelihood_misfit`, where it is certain enough to be an error."""
    is_sure = expected_log_likelihood(gmm) - log_likelihood >= DOUBTFUL * _USUAL_DIM
    return likelihood_misfit(gmm, log_likelihood) if is_sure else None


def features_misfit(gmm: Gmm, feats: Array) -> str | None:
    """A sure misfit, from (T, d) features alone."""
    return sure_misfit(gmm, typical_log_likelihood(gmm, feats)) if len(feats) else None


def gain_misfit(dim: int, gain: float) -> str | None:
    """From what an adaptation gained in log-likelihood per frame, the Jacobian included."""
    if gain < _GREATEST_GAIN * dim:
        return None
    return (
        f"{MISFIT}: adaptation gained {gain:.0f} per frame, where a new "
        f"speaker gives up to about {dim / 2:.0f}; they are probably from another front end, or "
        "have not been through the model's mean removal and its deltas or LDA"
    )
