"""CDF matching: counting a reference, estimating a map onto it, and applying the map."""

import warnings
from numbers import Integral
from typing import Any

import numpy as np

from qfmllr.adapt.cdf import Frames, MapOptions, Matcher, accumulate
from qfmllr.api.inputs import (
    CheckedInput,
    Features,
    PathLike,
    Post,
    Weights,
    as_utterances,
    given_or_read,
    in_form_of,
    listed,
    with_frames,
)
from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError, located
from qfmllr.io.methods.cdf import CDF, CDF_MAP
from qfmllr.model.methods.cdf_map import CdfMap
from qfmllr.model.stats.cdf import CdfStats
from qfmllr.tables.join import check_classes


def _frames(utterance: CheckedInput) -> Frames:
    with located(f"post{utterance.subscript}"):
        check_classes(utterance.labels.post)
    return Frames(utterance.feats, utterance.labels.weights, utterance.labels.post)


def estimate_cdf(
    feats: Features, post: Post = None, *, weights: Weights = None, num_bins: int = 10_000
) -> CdfStats:
    """A histogram of each dimension: a reference for `estimate_cdf_map`. They add with +.

    feats: (T, d) features, or a list or a dict of utterances.
    post: for maps that depend on a class, each frame's class or Posteriors of classes.
    weights: a weight for each frame; 0 leaves it out.
    num_bins: the bins in each histogram.
    """
    if not isinstance(num_bins, Integral) or num_bins < 2:
        raise QfmllrError(f"num_bins is {num_bins!r}; it must be an integer of at least 2")
    utterances = with_frames(as_utterances(feats, post, weights))
    return accumulate(map(_frames, utterances), utterances[0].feats.shape[1], num_bins)


def estimate_cdf_map(
    reference: CdfStats | PathLike,
    feats: Features | CdfStats,
    post: Post = None,
    *,
    weights: Weights = None,
    num_steps: int = 1000,
    min_count: float = 500.0,
    strength: float = 1.0,
    num_dims: int = 0,
) -> CdfMap:
    """The monotone map that gives each dimension of the features the reference's distribution.

    If it falls back toward the identity, a UserWarning says why.

    reference: what `estimate_cdf` returns, or its file.
    feats, post, weights: as for `estimate_cdf`; or `feats` is what that returned.
    num_steps: equal steps of probability in the map's table.
    min_count: with fewer frames, the map goes only part of the way from the identity.
    strength: the share of the way from the identity that the map goes.
    num_dims: map only so many first dimensions, such as the cepstra before deltas; 0 is all.
    """
    target = given_or_read(reference, "reference", CdfStats, CDF, "estimate_cdf")
    matcher = Matcher(target, MapOptions(num_steps, min_count, strength, num_dims))
    if not isinstance(feats, CdfStats):
        feats = estimate_cdf(feats, post, weights=weights, num_bins=target.num_bins)
    elif post is not None or weights is not None:
        raise QfmllrError("feats holds histograms, so leave out post and weights")
    if len(feats.classes) > 1 and len(target.classes) == 1:
        raise QfmllrError("reference has no classes; give post to estimate_cdf too")
    with located("feats"):
        cdf_map, notes = matcher.estimate(feats)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return cdf_map


def apply_cdf_map(
    cdf_map: CdfMap | PathLike, feats: Features, post: Post = None, *, lookup: str = "linear"
) -> Any:
    """The mapped float32 features, in the form of `feats`.

    post: the frames' classes, for a map that has them.
    lookup: linear interpolates in the table, and nearest takes the closest entry as in the paper.
    """
    if lookup not in ("linear", "nearest"):
        raise QfmllrError(f"lookup is {lookup!r}; it must be linear or nearest")
    tables = given_or_read(cdf_map, "cdf_map", CdfMap, CDF_MAP, "estimate_cdf_map")
    if (len(tables) > 1) != (post is not None):
        cause = "classes, but post is missing" if post is None else "no classes for post"
        warnings.warn(f"the map has {cause}; one table is used for all", stacklevel=2)
    feats = listed(feats)
    utterances = iter(as_utterances(feats, post))

    def mapped(given: Any, name: str) -> Array:
        frames, _, classes = _frames(next(utterances))
        if not frames.size:
            return np.zeros((0, tables.dim), np.float32)
        with located(name):
            result = tables.apply(frames, classes, lookup == "nearest")
        return result[0] if np.ndim(given) == 1 else result

    return in_form_of(feats, mapped)
