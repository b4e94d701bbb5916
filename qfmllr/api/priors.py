"""The learned fMLLR prior: training one, and taking one as an argument."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from qfmllr.adapt.prior.training import PriorOptions, train_prior
from qfmllr.api.applying import feature_matrix
from qfmllr.api.inputs import ModelLike, PathLike, as_model, file_name, is_path
from qfmllr.errors import QfmllrError, located
from qfmllr.model.gmm import Gmm
from qfmllr.model.methods.fmllr_prior import FmllrPrior
from qfmllr.model.methods.transforms import checked_affine
from qfmllr.workflow.fmllr_prior import read_prior

PriorLike = FmllrPrior | PathLike | None


def as_prior(prior: Any, gmm: Gmm) -> FmllrPrior:
    if is_path(prior):
        return read_prior(file_name(prior, "prior"), gmm)
    if not isinstance(prior, FmllrPrior):
        raise QfmllrError(
            "prior must be what train_fmllr_prior returns, or its file; a number of frames is "
            "prior_count"
        )
    prior.check_model(gmm)
    return prior


def train_fmllr_prior(
    model: ModelLike,
    transforms: Mapping[str, Any] | Iterable[Any],
    *,
    data_weight: float = PriorOptions.data_weight,
    growth_count: float = PriorOptions.growth_count,
    floor_count: float = PriorOptions.floor_count,
    max_count: float = PriorOptions.max_count,
    max_rank: int = PriorOptions.max_rank,
) -> FmllrPrior:
    """A `prior` for the fMLLR estimators, with which seconds of speech are enough.

    transforms: the (d, d + 1) transforms of five or more speakers for this model, as a dict, a
        list, or what `read_table` gives. A UserWarning names identities and outliers, left out.
    data_weight: what a frame counts for against the prior.
    growth_count: that weight grows by as much again with every so many frames.
    floor_count: weighted frames of evidence against changes that no speaker showed.
    max_count: more frames than this get plain fMLLR.
    max_rank: the most directions of variation to keep.
    """
    options = PriorOptions(data_weight, growth_count, floor_count, max_count, max_rank)
    gmm = as_model(model).gmm
    if is_path(transforms) or not isinstance(transforms, Iterable):
        raise QfmllrError("transforms must be a dict or a list of matrices; read_table reads them")
    matrices = {}
    entries = transforms.items() if isinstance(transforms, Mapping) else transforms
    for index, entry in enumerate(entries):
        key, value = entry if isinstance(entry, tuple) and len(entry) == 2 else (index, entry)
        name = f"transforms[{key!r}]"
        matrix = feature_matrix(value, name)
        with located(name):
            if str(key) in matrices:
                raise QfmllrError("the key comes twice")
            matrices[str(key)] = checked_affine(matrix, gmm.dim, invertible=False)
    with located("transforms"):
        prior, left_out = train_prior(gmm, matrices, options)
    for key, cause in left_out.items():
        warnings.warn(f"'{key}' is left out: {cause}", stacklevel=2)
    return prior
