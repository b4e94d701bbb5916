"""Making what the methods start from: a universal background model, and a regression tree."""

import warnings
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from qfmllr.adapt import ubm
from qfmllr.adapt.clustering import build_tree
from qfmllr.api.inputs import (
    Features,
    Integers,
    ModelLike,
    as_floats,
    as_model,
    as_phones,
    as_utterances,
    with_frames,
)
from qfmllr.errors import QfmllrError, located
from qfmllr.model.gmm import Gmm
from qfmllr.model.regtree import RegressionTree


def train_ubm(
    feats: Features,
    num_gaussians: int = 256,
    *,
    num_iters: int = 20,
    num_frames: int = 200_000,
    seed: int = 0,
) -> Gmm:
    """A single diagonal GMM of many speakers' speech, with which no method needs a transcript.

    feats: (T, d) features, or a list or a dict of utterances.
    num_gaussians: the size to grow to. If the frames support fewer, a UserWarning says so.
    num_iters: EM iterations. The mixture grows during the first half of them.
    num_frames, seed: at most this many frames are used, sampled with this seed.
    """
    options = ubm.UbmOptions(num_gaussians, num_iters, num_frames, seed)
    utterances = with_frames(as_utterances(feats))
    with located("feats"):
        result = ubm.train((utterance.feats for utterance in utterances), options)
    for warning in result.warnings:
        warnings.warn(warning, stacklevel=2)
    return result.gmm


def make_regtree(
    model: ModelLike,
    max_leaves: int = 32,
    *,
    silence_phones: Integers | None = None,
    occupancies: ArrayLike | None = None,
) -> RegressionTree:
    """A regression class tree, for the `regtree` of the estimators.

    max_leaves: the number of base classes.
    silence_phones: give these phones one class, split off at the root.
    occupancies: each pdf's frames, as in final.occs. By default all count equally.
    """
    if not isinstance(max_leaves, Integral) or max_leaves < 1:
        raise QfmllrError(f"max_leaves is {max_leaves!r}; it must be an integer of at least 1")
    model = as_model(model)
    gmm, phones = model.gmm, as_phones(silence_phones, model)
    counts = np.ones(gmm.num_pdfs) if occupancies is None else as_floats(occupancies, "occupancies")
    if counts.shape != (gmm.num_pdfs,) or not np.isfinite(counts).all():
        raise QfmllrError(f"occupancies must be {gmm.num_pdfs} finite numbers, one for each pdf")
    with located("silence_phones"):
        silence = model.transitions.pdfs_of_phones(phones) if model.transitions else np.zeros(0)
    return build_tree(gmm, max_leaves, counts, silence)
