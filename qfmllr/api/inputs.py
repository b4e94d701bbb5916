"""From what people pass to what the methods take. Each error names the parameter at fault."""

import os
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from qfmllr.adapt.speech import Batch
from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError, located
from qfmllr.io.files import read_object
from qfmllr.io.kaldi.models import MODEL, read_model
from qfmllr.io.kaldi.regtree import REGTREE
from qfmllr.io.kaldi.tokens import Codec
from qfmllr.io.methods.eigenvoices import EIGENVOICES
from qfmllr.model.gmm import Gmm
from qfmllr.model.methods.eigenvoices import Eigenvoices
from qfmllr.model.posteriors import Posteriors
from qfmllr.model.regtree import RegressionTree
from qfmllr.model.transitions import Model
from qfmllr.settings import integers
from qfmllr.tables.features import dimension_hint, feature_fault
from qfmllr.tables.join import BatchMaker, ForeignLabels, Labels, Unusable, check_labels
from qfmllr.tables.labels import LabelOptions

T = TypeVar("T")

PathLike = str | os.PathLike[str]
ModelLike = Model | Gmm | PathLike | Any  # Any is for scikit-learn's GaussianMixture
TreeLike = RegressionTree | PathLike | None
# One utterance's, or a list or a dict of several.
Features = ArrayLike | Iterable[ArrayLike] | Mapping[str, ArrayLike]
Post = Posteriors | ArrayLike | Iterable[Posteriors | ArrayLike] | Mapping[str, Any] | None
Weights = ArrayLike | Iterable[ArrayLike] | Mapping[str, ArrayLike] | None
Integers = int | str | Iterable[int]


def is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike)


def file_name(path: PathLike, name: str) -> str:
    if not is_path(path):
        raise QfmllrError(f"{name} is a {type(path).__name__}; it must be a file's name or Path")
    return os.fsdecode(path)


def given_or_read(value: Any, name: str, kind: type[T], codec: Codec[T], source: str) -> T:
    """A value of this kind, or the one in the file that it names."""
    if is_path(value):
        return read_object(file_name(value, name), codec)
    if not isinstance(value, kind):
        raise QfmllrError(
            f"{name} is a {type(value).__name__}; it must be what {source} returns, or its file"
        )
    return value


def as_floats(value: Any, name: str, dtype: type = np.float32) -> Array:
    """A plain contiguous array of real numbers."""
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        array = np.array(None)
    if array.dtype.kind not in "fiub":
        raise QfmllrError(f"{name} must be an array of real numbers, with rows of one length")
    with np.errstate(over="ignore"):
        return np.asarray(array, dtype, order="C")


def _from_scikit_learn(mixture: Any) -> Gmm:
    kind = mixture.covariance_type
    if kind not in ("diag", "spherical"):
        raise QfmllrError(f"model has covariance_type {kind!r}; it must be 'diag' or 'spherical'")
    if not hasattr(mixture, "means_"):
        raise QfmllrError("model is a mixture that has not been fitted")
    variances = np.reshape(mixture.covariances_, (len(mixture.means_), -1))
    return Gmm.from_moments(
        mixture.weights_, mixture.means_, np.broadcast_to(variances, mixture.means_.shape)
    )


def as_model(model: ModelLike) -> Model:
    if isinstance(model, Gmm):
        return Model(model)
    if hasattr(model, "covariance_type"):
        return Model(_from_scikit_learn(model))
    if isinstance(model, str | os.PathLike):
        return read_model(file_name(model, "model"))
    return given_or_read(model, "model", Model, MODEL, "read_model or train_ubm")


def as_tree(regtree: TreeLike, gmm: Gmm) -> RegressionTree:
    if regtree is None:
        return RegressionTree.single(gmm)
    tree = given_or_read(regtree, "regtree", RegressionTree, REGTREE, "make_regtree")
    with located("regtree"):
        return tree.check(gmm)


def as_option_text(value: Any) -> str:
    """A number or a sequence of them as the programs' options spell it, such as 13:13:13."""
    if isinstance(value, str) or not isinstance(value, Iterable):
        return str(value)
    return ":".join(map(str, value))


def as_phones(silence_phones: Integers | None, model: Model) -> list[int]:
    text = "" if silence_phones is None else as_option_text(silence_phones)
    phones = integers(text, "silence_phones")
    if phones and model.transitions is None:
        raise QfmllrError("silence_phones needs a final.mdl, since a Gmm has no phones")
    return phones


class CheckedInput(NamedTuple):
    """One utterance as a caller passed it, checked and converted."""

    subscript: str  # for messages: [2] or ['key'], or empty if it was passed alone
    feats: Array  # (T, d) float32
    labels: Labels


def _members(value: Any, member_ndim: int) -> dict[Any, Any] | None:
    """Several utterances' values, by key or by position; None if this is one utterance's value.

    One utterance's value has at most `member_ndim` axes, or is Posteriors.
    """
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, Posteriors | str) or not isinstance(value, Iterable):
        return None
    if hasattr(value, "ndim"):
        several = value.ndim > member_ndim or getattr(value, "dtype", None) == np.dtype(object)
        return dict(enumerate(value)) if several and value.ndim else None
    items = list(value)
    if items and isinstance(items[0], tuple) and items[0] and isinstance(items[0][0], str):
        return dict(items)  # the pairs of read_table
    if not items or isinstance(items[0], Posteriors) or _depth(items[0]) >= member_ndim:
        return dict(enumerate(items))
    return None


def _depth(value: Any) -> int:
    """The number of axes, judging nested lists by their first items."""
    if isinstance(value, list | tuple):
        return 1 + (_depth(value[0]) if value else 0)
    return getattr(value, "ndim", 0)


def _partners(value: Any, name: str, feats: dict[Any, Any]) -> dict[Any, Any]:
    """The labels or weights of each of several utterances."""
    if value is None:
        return dict.fromkeys(feats)
    members = _members(value, 1)
    if members is None:
        raise QfmllrError(f"feats holds several utterances, so {name} must hold one for each")
    if not isinstance(value, Mapping) and len(members) == len(feats) and 0 in members:
        return dict(zip(feats, members.values(), strict=True))
    if 0 in feats and len(members) != len(feats):
        raise QfmllrError(f"feats has {len(feats)} utterances, but {name} has {len(members)}")
    for key in feats:
        if members.get(key) is None:
            raise QfmllrError(f"{name} has nothing for feats[{key!r}]")
    return members


def as_frames(value: Any, name: str, dim: int | None = None) -> Array:
    """(T, d) float32 features, from those or from one frame."""
    if is_path(value):
        raise QfmllrError(f"{name} is a file's name; read the table with read_table")
    feats = as_floats(value, name)
    if feats.ndim not in (1, 2):
        raise QfmllrError(f"{name} has the shape {feats.shape}; it must be (frames, dimensions)")
    if not feats.size and dim is not None:  # Kaldi stores an empty utterance as 0 x 0
        return np.zeros((0, dim), np.float32)
    feats = np.atleast_2d(feats)
    if dim is not None and feats.shape[1] != dim:
        hint = "is it transposed?" if len(feats) == dim else dimension_hint(feats.shape[1], dim)
        raise QfmllrError(f"{name} is {feats.shape}, but the model needs (T, {dim}); {hint}")
    return feats


def _as_posteriors(post: Any) -> Posteriors:
    if not isinstance(post, Posteriors):
        if _members(post, 1):
            raise QfmllrError("it holds labels for several utterances, but feats is one")
        return Posteriors.from_alignment(np.atleast_1d(post))
    offsets, ids = np.asarray(post.offsets), np.asarray(post.ids)
    weights = as_floats(post.weights, "weights")
    if not (
        offsets.ndim == ids.ndim == weights.ndim == 1
        and len(offsets)
        and offsets[0] == 0
        and offsets[-1] == len(ids) == len(weights)
        and (np.diff(offsets) >= 0).all()
    ):
        raise QfmllrError("the offsets must rise from 0 to the number of ids and of weights")
    ids = Posteriors.from_alignment(ids).ids
    return Posteriors(np.ascontiguousarray(offsets, np.int32), ids, weights)


def _utterance(
    subscript: str, feats: Any, post: Any, weights: Any, dim: int | None
) -> CheckedInput:
    feats = as_frames(feats, f"feats{subscript}", dim)
    if cause := feature_fault(feats):
        raise QfmllrError(f"feats{subscript}: {cause}")
    if post is not None:
        with located(f"post{subscript}"):
            post = _as_posteriors(post)
    if weights is not None:
        weights = np.atleast_1d(as_floats(weights, f"weights{subscript}"))
        if weights.ndim != 1:
            raise QfmllrError(f"weights{subscript} must have one number for each frame")
    try:
        check_labels(labels := Labels(post, weights), len(feats))
    except Unusable as fault:
        raise QfmllrError(f"{fault.part}{subscript}: {fault}") from None
    return CheckedInput(subscript, feats, labels)


def listed(value: Any) -> Any:
    """An iterator's items, so that they can be looked at twice; anything else as it is."""
    return list(value) if hasattr(value, "__next__") else value


def as_utterances(
    feats: Features, post: Post = None, weights: Weights = None, dim: int | None = None
) -> list[CheckedInput]:
    """Checked features with their labels. Without `dim`, the first utterance sets it."""
    feats, post, weights = listed(feats), listed(post), listed(weights)
    members = _members(feats, 2)
    if members is None:
        return [_utterance("", feats, post, weights, dim)]
    if not members:
        raise QfmllrError("feats is empty")
    posts, all_weights = _partners(post, "post", members), _partners(weights, "weights", members)
    utterances = []
    for key, frames in members.items():
        utterances.append(_utterance(f"[{key!r}]", frames, posts[key], all_weights[key], dim))
        if dim is None and utterances[-1].feats.size:
            dim = utterances[-1].feats.shape[1]
    return utterances


def with_frames(utterances: list[CheckedInput]) -> list[CheckedInput]:
    """Those that are not empty, of which there must be one."""
    kept = [utterance for utterance in utterances if utterance.feats.size]
    if not kept:
        raise QfmllrError("feats has no frames")
    return kept


def in_form_of(feats: Features, function: Any) -> Any:
    """`function(utterance, name)` of one utterance; or a list or a dict of those of several."""
    feats = listed(feats)
    members = _members(feats, 2)
    if members is None:
        return function(feats, "feats")
    results = {key: function(frames, f"feats[{key!r}]") for key, frames in members.items()}
    return results if isinstance(feats, Mapping) or 0 not in results else list(results.values())


def as_batches(
    model: Model,
    feats: Features,
    post: Post,
    weights: Weights = None,
    silence_phones: Integers | None = None,
    silence_weight: float = 0.0,
) -> list[Batch]:
    """A batch for each utterance, with posteriors by the model's pdfs."""
    if post is None and (model.transitions or model.gmm.num_pdfs > 1):
        raise QfmllrError("post is needed, unless the model is a single GMM")
    options = LabelOptions(silence_weight=silence_weight)
    phones = as_phones(silence_phones, model)
    with located("silence_phones"):
        post_type = "transition" if model.transitions else "pdf"
        maker = BatchMaker(model, post_type, phones, options.silence_weight)
    batches = []
    for subscript, frames, labels in as_utterances(feats, post, weights, model.gmm.dim):
        try:
            batches.append(maker.batch(frames, labels))
        except ForeignLabels as fault:
            raise QfmllrError(f"post{subscript}: {fault}; is it from another model?") from None
    return batches


def as_extractor(extractor: Eigenvoices | PathLike, gmm: Gmm) -> Eigenvoices:
    basis = given_or_read(extractor, "extractor", Eigenvoices, EIGENVOICES, "train_ivector")
    with located("extractor"):
        basis.check_fits(gmm)
    return basis
