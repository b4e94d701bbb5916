"""Estimating fMLLR, Quick fMLLR and MLLR transforms: at once, from statistics, or incrementally."""

import warnings
from collections.abc import Iterable
from dataclasses import fields, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from qfmllr.adapt.estimator import Estimate, Estimator, Incremental, accumulate_speaker, adapt
from qfmllr.adapt.fmllr import Fmllr, FmllrOptions
from qfmllr.adapt.mllr import Mllr, MllrOptions
from qfmllr.adapt.mllr import means as mean_transforms
from qfmllr.adapt.qfmllr import Qfmllr, QuickOptions
from qfmllr.adapt.speech import Batch, joined, rebatched
from qfmllr.api.applying import feature_matrix
from qfmllr.api.inputs import (
    Features,
    Integers,
    ModelLike,
    PathLike,
    Post,
    TreeLike,
    Weights,
    as_batches,
    as_floats,
    as_model,
    as_option_text,
    as_phones,
    as_tree,
)
from qfmllr.api.priors import PriorLike, as_prior
from qfmllr.api.results import FeatureTransform, MllrTransform, public_transform
from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError, located
from qfmllr.model.methods.transforms import apply_transform, checked_affine
from qfmllr.model.stats.fmllr import ClassStats
from qfmllr.model.stats.mllr import MllrStats

_OPTIONS_OF: dict[str, tuple[Any, ...]] = {
    "fmllr": (FmllrOptions,),
    "qfmllr": (FmllrOptions, QuickOptions),
    "mllr": (MllrOptions,),
}
_ESTIMATORS: dict[str, Any] = {"fmllr": Fmllr, "qfmllr": Qfmllr, "mllr": Mllr}


class _Method:
    """A model with an estimator, made from parameters by name. None leaves one at its default."""

    def __init__(
        self,
        kind: str,
        model: ModelLike,
        regtree: TreeLike,
        prior: PriorLike = None,
        **parameters: Any,
    ):
        if not isinstance(kind, str) or kind not in _ESTIMATORS:
            raise QfmllrError(f"kind is {kind!r}; it must be fmllr, qfmllr or mllr")
        given = {name: value for name, value in parameters.items() if value is not None}
        for name in given.keys() & {"blocks", "det_window"}:
            given[name] = as_option_text(given[name])
        groups = []
        for group in _OPTIONS_OF[kind]:
            names = given.keys() & {declared.name for declared in fields(group)}
            groups.append(group(**{name: given.pop(name) for name in names}))
        if given:
            raise QfmllrError(f"{min(given)} does not apply to {kind}")
        if prior is not None and kind == "mllr":
            raise QfmllrError("prior does not apply to mllr")
        self.model = as_model(model)
        tree = as_tree(regtree, self.model.gmm)
        self.regtree = None if regtree is None else tree
        arguments = [self.model.gmm, *groups, tree]
        if prior is not None:
            arguments.append(as_prior(prior, self.model.gmm))
        self.estimator: Estimator[Any, Any] = _ESTIMATORS[kind](*arguments)

    def result(self, estimate: Estimate[Any]) -> Any:
        transform = public_transform(estimate.transforms, self.regtree)
        transform.gain = float(estimate.gain / estimate.count) if estimate.count else 0.0
        transform.count, transform.updated = estimate.count, estimate.updated
        return transform

    def estimate(
        self,
        feats: Any,
        post: Post,
        weights: Weights,
        silence_phones: Integers | None,
        silence_weight: float,
        init_transform: ArrayLike | PathLike | None = None,
    ) -> Any:
        """The transform, from speech or from statistics. Warnings go to the library's caller."""
        estimator, start = self.estimator, None
        with np.errstate(all="ignore"):
            if isinstance(feats, ClassStats | MllrStats):
                if any(v is not None for v in (post, weights, silence_phones, init_transform)):
                    raise QfmllrError("feats holds statistics, so leave out the speech's labels")
                with located("feats"):
                    estimator.check_stats(feats)
                estimate, start = estimator.update(feats, estimator.start()), feats.start
            else:
                batches = as_batches(
                    self.model, feats, post, weights, silence_phones, silence_weight
                )
                if init_transform is not None:
                    estimator.check_starting_transform()
                    matrix = feature_matrix(init_transform, "init_transform")
                    with located("init_transform"):
                        start = checked_affine(matrix, self.model.gmm.dim)
                    batches = [Batch(apply_transform(start, b.feats), b.post) for b in batches]
                estimate = adapt(estimator, rebatched(batches, estimator.large_batches))
        for warning in estimate.warnings:
            warnings.warn(warning, stacklevel=3)
        return self.result(replace(estimate, transforms=estimate.transforms.after(start)))


def estimate_fmllr(
    model: ModelLike,
    feats: Features | ClassStats,
    post: Post = None,
    *,
    weights: Weights = None,
    silence_phones: Integers | None = None,
    silence_weight: float = 0.0,
    init_transform: ArrayLike | PathLike | None = None,
    regtree: TreeLike = None,
    update_type: str = "full",
    blocks: Integers = 3,
    min_count: float | None = None,
    num_iters: int = 40,
    num_em_iters: int = 1,
    prior_count: float = 0.0,
    prior: PriorLike = None,
    elementwise: bool = False,
    det_window: str | Iterable[float] | None = None,
) -> FeatureTransform:
    """One speaker's exact fMLLR transform [A b], (d, d + 1).

    If it keeps the starting transform, a UserWarning says why.

    model: what `read_model` returns, a Gmm, a model's file, or a fitted GaussianMixture.
    feats: (T, d) features, or a list or a dict of utterances; or what `accumulate_stats` returns.
    post: an integer alignment or Posteriors for each utterance. The ids are transition-ids if the
        model has transitions, and otherwise pdfs. A single GMM needs none.
    weights: a weight for each frame of each utterance.
    silence_phones, silence_weight: the posteriors of these phones are scaled by this weight.
    init_transform: a feature transform to start from. The result includes it.
    regtree: from `make_regtree`, for a transform by class. The result is (classes, d, d + 1).
    update_type: the form of A: full, block, diag, offset or none.
    blocks: for the block form, sizes such as [13, 13, 13], or a number of equal blocks.
    min_count: the frames that a transform needs. By default 500, but none with a prior.
    num_iters: sweeps over the rows in an update.
    num_em_iters: rounds of accumulation and update.
    prior_count: the weight, in frames, of a prior toward the starting transform.
    prior: in its place, a learned one: from `train_fmllr_prior`, or its file.
    elementwise: update an entry at a time, and invert no matrix G.
    det_window: reject a transform whose |det A| lies outside these limits, such as (0.1, 1000).
    """
    method = _Method(
        "fmllr",
        model,
        regtree,
        update_type=update_type,
        blocks=blocks,
        min_count=min_count,
        num_iters=num_iters,
        num_em_iters=num_em_iters,
        prior_count=prior_count,
        prior=prior,
        elementwise=elementwise,
        det_window=det_window,
    )
    return method.estimate(feats, post, weights, silence_phones, silence_weight, init_transform)


def estimate_qfmllr(
    model: ModelLike,
    feats: Features | ClassStats,
    post: Post = None,
    *,
    rank: int = 2,
    safe: bool = False,
    refine: int = 8,
    refine_tolerance: float = 0.015,
    weights: Weights = None,
    silence_phones: Integers | None = None,
    silence_weight: float = 0.0,
    init_transform: ArrayLike | PathLike | None = None,
    regtree: TreeLike = None,
    update_type: str = "full",
    blocks: Integers = 3,
    min_count: float | None = None,
    num_iters: int = 40,
    num_em_iters: int = 1,
    prior_count: float = 0.0,
    prior: PriorLike = None,
    elementwise: bool = False,
    det_window: str | Iterable[float] | None = None,
) -> FeatureTransform:
    """One speaker's transform by Quick fMLLR. The other parameters are `estimate_fmllr`'s.

    rank: the dimension of the subspace of precisions.
    safe: overstate the precisions, so that no update can lose.
    refine: at most this many gradient steps toward the exact optimum; 0 is the paper's method.
        Refinement needs the frames, so statistics get none.
    refine_tolerance: stop refining when a step promises less than this share of the gain.
    """
    method = _Method(
        "qfmllr",
        model,
        regtree,
        rank=rank,
        safe=safe,
        refine=refine,
        refine_tolerance=refine_tolerance,
        update_type=update_type,
        blocks=blocks,
        min_count=min_count,
        num_iters=num_iters,
        num_em_iters=num_em_iters,
        prior_count=prior_count,
        prior=prior,
        elementwise=elementwise,
        det_window=det_window,
    )
    return method.estimate(feats, post, weights, silence_phones, silence_weight, init_transform)


def estimate_mllr(
    model: ModelLike,
    feats: Features | MllrStats,
    post: Post = None,
    *,
    weights: Weights = None,
    silence_phones: Integers | None = None,
    silence_weight: float = 0.0,
    regtree: TreeLike = None,
    variance: str = "none",
    method: str = "ml",
    update_type: str = "full",
    blocks: Integers = 3,
    min_count: float | None = None,
    num_iters: int = 40,
    num_em_iters: int = 1,
    elementwise: bool = False,
    num_components: int = 15,
    wpc_k: float | Literal["auto"] = 1000.0,
    eigenvectors: str = "speaker",
    shrink_toward: str = "identity",
    standardize: bool = True,
    feature_scales: str = "",
    fixed_eigenvalues: bool = False,
    refuse_worse: bool = True,
) -> MllrTransform:
    """One speaker's MLLR transform [A b] of the means. The other parameters are `estimate_fmllr`'s.

    variance: also transform the variances: none, diag, normalized-full or efficient-full.
    method: ml, or for little speech pc or wpc, by (weighted) principal components.
    min_count: the frames that a transform needs. By default 1000; fewer for pc, and none for wpc.
    num_iters: sweeps of `elementwise`, and of the efficient-full variance transform.
    num_components: for pc, how many components to keep.
    wpc_k: for wpc, k in the weights lambda / (lambda + k); "auto" lowers k as the speech grows.
    eigenvectors: for pc and wpc, whose components: speaker, or model as in the paper.
    shrink_toward: for pc and wpc, where A goes without evidence: identity, or zero as in the paper.
    standardize: for pc and wpc, measure each dimension in its deviation. The paper does not.
    feature_scales: without that, take the components as if the dimensions were scaled by "X:Y:...".
    fixed_eigenvalues: with the model's eigenvectors, lambda is that of one frame, as in the paper.
    refuse_worse: refuse an update that lowers the likelihood. The paper's pc and wpc do not.
    """
    mllr = _Method(
        "mllr",
        model,
        regtree,
        variance=variance,
        method=method,
        update_type=update_type,
        blocks=blocks,
        min_count=min_count,
        num_iters=num_iters,
        num_em_iters=num_em_iters,
        elementwise=elementwise,
        num_components=num_components,
        wpc_k=wpc_k,
        eigenvectors=eigenvectors,
        shrink_toward=shrink_toward,
        standardize=standardize,
        feature_scales=feature_scales,
        fixed_eigenvalues=fixed_eigenvalues,
        refuse_worse=refuse_worse,
    )
    return mllr.estimate(feats, post, weights, silence_phones, silence_weight)


def accumulate_stats(
    model: ModelLike,
    feats: Features,
    post: Post = None,
    *,
    kind: str = "fmllr",
    weights: Weights = None,
    silence_phones: Integers | None = None,
    silence_weight: float = 0.0,
    regtree: TreeLike = None,
    rank: int | None = None,
    safe: bool | None = None,
    variance: str | None = None,
) -> Any:
    """Statistics, which add with + or `sum`, and which an estimator takes in place of features.

    kind: fmllr, qfmllr, mllr or map, for the `estimate_` function of that name.
    rank, safe: for qfmllr. variance: for mllr. The estimator needs the same `regtree`.
    """
    kind = "mllr" if isinstance(kind, str) and kind == "map" else kind  # they have the same sums
    method = _Method(kind, model, regtree, rank=rank, safe=safe, variance=variance)
    batches = as_batches(method.model, feats, post, weights, silence_phones, silence_weight)
    with np.errstate(all="ignore"):
        estimator = method.estimator
        stats, fault = accumulate_speaker(estimator, rebatched(batches, estimator.large_batches))
    if fault:
        warnings.warn(f"the statistics are empty: {fault}", stacklevel=2)
    return stats


class IncrementalAdapter:
    """Adapts to one speaker as utterances arrive.

    `kind` is fmllr, qfmllr or mllr. The other parameters are those of the `estimate_` function of
    that name, and None leaves one at its default. Each utterance gets one update, from statistics,
    so `num_em_iters` and refinement change nothing.
    """

    def __init__(
        self,
        model: ModelLike,
        kind: str = "fmllr",
        *,
        silence_phones: Integers | None = None,
        silence_weight: float = 0.0,
        regtree: TreeLike = None,
        update_type: str | None = None,
        blocks: Integers | None = None,
        min_count: float | None = None,
        num_iters: int | None = None,
        num_em_iters: int | None = None,
        elementwise: bool | None = None,
        prior_count: float | None = None,
        prior: PriorLike = None,
        det_window: str | Iterable[float] | None = None,
        rank: int | None = None,
        safe: bool | None = None,
        refine: int | None = None,
        refine_tolerance: float | None = None,
        variance: str | None = None,
        method: str | None = None,
        num_components: int | None = None,
        wpc_k: float | Literal["auto"] | None = None,
        eigenvectors: str | None = None,
        shrink_toward: str | None = None,
        standardize: bool | None = None,
        feature_scales: str | None = None,
        fixed_eigenvalues: bool | None = None,
        refuse_worse: bool | None = None,
    ):
        self._method = _Method(
            kind,
            model,
            regtree,
            update_type=update_type,
            blocks=blocks,
            min_count=min_count,
            num_iters=num_iters,
            num_em_iters=num_em_iters,
            elementwise=elementwise,
            prior_count=prior_count,
            prior=prior,
            det_window=det_window,
            rank=rank,
            safe=safe,
            refine=refine,
            refine_tolerance=refine_tolerance,
            variance=variance,
            method=method,
            num_components=num_components,
            wpc_k=wpc_k,
            eigenvectors=eigenvectors,
            shrink_toward=shrink_toward,
            standardize=standardize,
            feature_scales=feature_scales,
            fixed_eigenvalues=fixed_eigenvalues,
            refuse_worse=refuse_worse,
        )
        self._silence = as_phones(silence_phones, self._method.model), silence_weight
        self._incremental = Incremental(self._method.estimator)
        self._so_far = Estimate(self._incremental.transforms)

    @property
    def transform(self) -> Any:
        """The transform from the utterances so far: the identity until there are enough frames."""
        return self._method.result(self._so_far)

    def update(self, feats: Features, post: Post = None, *, weights: Weights = None) -> Any:
        """Add speech, as untransformed features. The result is the refined transform."""
        batch = joined(as_batches(self._method.model, feats, post, weights, *self._silence))
        with np.errstate(all="ignore"):
            self._so_far = self._so_far.followed_by(self._incremental.add(batch))
        self._so_far = replace(self._so_far, warnings=())  # they would pile up in a long stream
        return self.transform


def full_covariance_mllr(
    counts: ArrayLike, firsts: ArrayLike, means: ArrayLike, precisions: ArrayLike
) -> Array:
    """The (d, d + 1) mean transform for M full-covariance Gaussians. It takes O(d^6).

    counts, firsts: each Gaussian's sums of gamma, (M,), and of gamma x, (M, d).
    means, precisions: the Gaussians' parameters, (M, d) and (M, d, d).
    """
    given = {"counts": counts, "firsts": firsts, "means": means, "precisions": precisions}
    arrays = {name: as_floats(value, name, np.float64) for name, value in given.items()}
    if arrays["means"].ndim != 2 or not arrays["means"].size:
        raise QfmllrError(f"means has the shape {arrays['means'].shape}; it must be (M, d)")
    size, d = arrays["means"].shape
    shapes = (size,), (size, d), (size, d), (size, d, d)
    for (name, array), shape in zip(arrays.items(), shapes, strict=True):
        if array.shape != shape or not np.isfinite(array).all():
            raise QfmllrError(f"{name} must hold finite numbers in the shape {shape}")
    return mean_transforms.full_covariance_mllr(**arrays)
