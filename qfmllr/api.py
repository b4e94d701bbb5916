"""The public library: arrays in, transforms out. docs/python.md describes it.

`model` is what `read_model` returns, or a Gmm. `post` is an integer alignment or Posteriors: of
transition-ids if the model has transitions, else of pdfs. A single GMM needs none.
"""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from qfmllr.adapt.estimator import Estimate, Estimator, Incremental, adapt
from qfmllr.adapt.fmllr import Fmllr, FmllrOptions
from qfmllr.adapt.mllr import Mllr, MllrOptions
from qfmllr.adapt.mllr.means import full_covariance_mllr as full_covariance_mllr
from qfmllr.adapt.qfmllr import Qfmllr, QuickOptions
from qfmllr.adapt.speech import Batch, rebatched
from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError as QfmllrError
from qfmllr.io import objects
from qfmllr.io.models import read_model as read_model
from qfmllr.io.posteriors import POSTERIORS
from qfmllr.io.readers import TableReader
from qfmllr.io.tokens import Codec
from qfmllr.io.writers import TableWriter
from qfmllr.model.gmm import Gmm as Gmm
from qfmllr.model.posteriors import Posteriors as Posteriors
from qfmllr.model.transforms import TransformedScorer, checked_affine
from qfmllr.model.transforms import apply_transform as apply_transform
from qfmllr.model.transitions import Model

Labels = Posteriors | Array | None

_KINDS: dict[str, Codec[Any]] = {
    "matrix": objects.MATRIX,
    "double-matrix": objects.DOUBLE_MATRIX,
    "compressed-matrix": objects.CM,
    "vector": objects.VECTOR,
    "double-vector": objects.DOUBLE_VECTOR,
    "int-vector": objects.INT_VECTOR,
    "posteriors": POSTERIORS,
    "number": objects.NUMBER,
    "token": objects.TOKEN,
    "tokens": objects.TOKENS,
}


def _codec(kind: str) -> Codec[Any]:
    if kind not in _KINDS:
        raise QfmllrError(f"the kind is {kind!r}; it must be one of {', '.join(_KINDS)}")
    return _KINDS[kind]


def read_table(rspecifier: str, kind: str = "matrix") -> Iterator[tuple[str, Any]]:
    """Stream a table's (key, value) pairs."""
    with TableReader(rspecifier, _codec(kind)) as table:
        yield from table


def write_table(
    wspecifier: str, entries: Mapping[str, Any] | Iterable[tuple[str, Any]], kind: str = "matrix"
) -> None:
    """Write a dict, or (key, value) pairs. Files appear whole or not at all."""
    with TableWriter(wspecifier, _codec(kind)) as table:
        for key, value in entries.items() if isinstance(entries, Mapping) else entries:
            table.write(key, value)


def _as_model(model: Model | Gmm) -> Model:
    return Model(model) if isinstance(model, Gmm) else model


def _batch(model: Model | Gmm, feats: Array, post: Labels) -> Batch:
    gmm, transitions = _as_model(model)
    feats = gmm.checked(feats)
    if post is None and (transitions or gmm.num_pdfs > 1):
        raise QfmllrError("posteriors or an alignment are needed, unless the model is a single GMM")
    if not isinstance(post, Posteriors):
        post = Posteriors.from_alignment(np.zeros(len(feats)) if post is None else post)
    kinds = np.int32, np.int32, np.float32
    post = Posteriors(*(np.ascontiguousarray(*pair) for pair in zip(post, kinds, strict=True)))
    if post.num_frames != len(feats):
        raise QfmllrError(f"there are {len(feats)} frames, but posteriors for {post.num_frames}")
    if not (np.isfinite(feats).all() and np.isfinite(post.weights).all()):
        raise QfmllrError("the features or posteriors hold NaN or infinity")
    pdf_of = transitions.pdf_of if transitions else np.arange(gmm.num_pdfs, dtype=np.int32)
    first = 1 if transitions else 0
    if len(post.ids) and not first <= post.ids.min() <= post.ids.max() < len(pdf_of):
        what = "transition-ids" if transitions else "pdfs"
        raise QfmllrError(f"the model has {what} {first} to {len(pdf_of) - 1}, and no others")
    return Batch(feats, post.mapped(pdf_of))


def _estimator(model: Model | Gmm, kind: str, options: dict[str, Any]) -> Estimator[Any, Any]:
    gmm = _as_model(model).gmm
    if kind == "fmllr":
        return Fmllr(gmm, FmllrOptions(**options))
    if kind == "qfmllr":
        quick = {f.name: options.pop(f.name) for f in fields(QuickOptions) if f.name in options}
        return Qfmllr(gmm, FmllrOptions(**options), QuickOptions(**quick))
    if kind != "mllr":
        raise QfmllrError(f"the kind is {kind!r}; it must be fmllr, qfmllr or mllr")
    if "variance" in options:
        raise QfmllrError("a variance transform is not a single matrix; est-mllr writes those")
    return Mllr(gmm, MllrOptions(**options))


def _matrix(estimate: Estimate[Any]) -> Array:
    for warning in estimate.warnings:
        warnings.warn(warning, stacklevel=4)
    return estimate.transforms.matrices[0].astype(np.float32)


def _estimate(
    kind: str, model: Model | Gmm, feats: Array, post: Labels, options: dict[str, Any]
) -> Array:
    with np.errstate(all="ignore"):
        batch, estimator = _batch(model, feats, post), _estimator(model, kind, options)
        return _matrix(adapt(estimator, rebatched([batch], estimator.large_batches)))


def estimate_fmllr(model: Model | Gmm, feats: Array, post: Labels = None, **options: Any) -> Array:
    """The exact fMLLR transform [A b], (d, d + 1), of (T, d) features."""
    return _estimate("fmllr", model, feats, post, options)


def estimate_qfmllr(model: Model | Gmm, feats: Array, post: Labels = None, **options: Any) -> Array:
    """The Quick fMLLR transform [A b], (d, d + 1), of (T, d) features."""
    return _estimate("qfmllr", model, feats, post, options)


def estimate_mllr(model: Model | Gmm, feats: Array, post: Labels = None, **options: Any) -> Array:
    """The MLLR transform [A b], (d, d + 1), of the model's means."""
    return _estimate("mllr", model, feats, post, options)


def log_likelihood(
    model: Model | Gmm, feats: Array, post: Labels = None, transform: Array | None = None
) -> float:
    """The features' total log-likelihood; under a feature transform, with its Jacobian."""
    gmm, batch = _as_model(model).gmm, _batch(model, feats, post)
    if transform is None:
        return batch.score(gmm, gmm)
    return batch.score(gmm, TransformedScorer(gmm, checked_affine(transform, gmm.dim)))


class IncrementalAdapter:
    """Adapts to one speaker as utterances arrive; `kind` is fmllr, qfmllr or mllr."""

    def __init__(self, model: Model | Gmm, kind: str = "fmllr", **options: Any):
        self._model, self._inner = model, Incremental(_estimator(model, kind, options))

    @property
    def transform(self) -> Array:
        """[A b] from the utterances so far: the identity until there are enough frames."""
        return self._inner.transforms.matrices[0].astype(np.float32)

    def update(self, feats: Array, post: Labels = None) -> Array:
        """Add an utterance, as untransformed features; the result is the refined transform."""
        with np.errstate(all="ignore"):
            self._inner.add(_batch(self._model, feats, post))
        return self.transform
