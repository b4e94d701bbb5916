"""A model of all speech, made from the model itself: the judge's background, and the filler."""

import numpy as np

from qfmllr.adapt.clustering import build_tree
from qfmllr.asr.search import Scores
from qfmllr.asr.tuning import JUDGING
from qfmllr.model.gmm import Gmm, once_for_each_model
from qfmllr.model.merging import merged_by_group, with_another_pdf


@once_for_each_model
def background_of(gmm: Gmm) -> Gmm:
    """A small GMM of all speech: the model's Gaussians, clustered and merged."""
    own = np.arange(0, gmm.num_gaussians, -(-gmm.num_gaussians // JUDGING.gaussians_clustered))
    weights = gmm.weights[own] + np.float32(1e-6)
    sample = Gmm(weights, gmm.scaled_means[own], gmm.precisions[own], np.array([0, len(own)]))
    # A background that is nearly the model itself would leave right text no lead.
    size = max(1, min(JUDGING.background_gaussians, gmm.num_gaussians // 8))
    return merged_by_group(sample, build_tree(sample, size, np.ones(1), np.zeros(0)).base_of)


@once_for_each_model
def gmm_with_filler(gmm: Gmm) -> Gmm:
    return with_another_pdf(gmm, background_of(gmm))


def with_filler(scores: Scores) -> Scores:
    """With the model's background as a last pdf. Ready likelihoods get their mean as that."""
    if (gmm := scores.gmm) is None:
        mean = np.logaddexp.reduce(scores.frames, axis=1) - np.log(scores.num_pdfs)
        return scores._replace(frames=np.column_stack([scores.frames, mean.astype(np.float32)]))
    return scores._replace(gmm=gmm_with_filler(gmm), rounded=None)
