"""Files and tables, in the formats that the programs read and write."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from qfmllr.api.inputs import PathLike, as_floats, as_model, file_name
from qfmllr.api.results import FeatureTransform, MllrTransform, Transform, public_transform
from qfmllr.errors import FormatError, QfmllrError
from qfmllr.io.files import read_object, write_object
from qfmllr.io.kaldi import models, objects
from qfmllr.io.kaldi.models import MODEL
from qfmllr.io.kaldi.posteriors import POSTERIORS
from qfmllr.io.kaldi.readers import TableReader
from qfmllr.io.kaldi.regtree import REGTREE
from qfmllr.io.kaldi.tokens import Codec, Decoder, Encoder
from qfmllr.io.kaldi.transforms import transforms_codec
from qfmllr.io.kaldi.writers import TableWriter
from qfmllr.io.methods import stats
from qfmllr.io.methods.cdf import CDF, CDF_MAP
from qfmllr.io.methods.eigenvoices import EIGENVOICES
from qfmllr.io.methods.fmllr_prior import FMLLR_PRIOR, PRIOR_TOKEN
from qfmllr.model.gmm import Gmm
from qfmllr.model.methods.cdf_map import CdfMap
from qfmllr.model.methods.eigenvoices import Eigenvoices
from qfmllr.model.methods.fmllr_prior import FmllrPrior
from qfmllr.model.methods.speaker_memory import SpeakerMemory
from qfmllr.model.regtree import RegressionTree
from qfmllr.model.transitions import Model


def _transform_codec(kind: type[Transform], name_its_kind: bool = False) -> Codec[Any]:
    """With `name_its_kind`, even a global transform is written in Kaldi's form for a tree."""

    def read(source: Decoder) -> Any:
        return public_transform(transforms_codec(kind.stored_as).read(source))

    def write(out: Encoder, value: Any) -> None:
        transform = value if isinstance(value, Transform) else kind(value)
        if not isinstance(transform, kind):
            raise ValueError(f"it is a {type(transform).__name__}")
        codec = transforms_codec(kind.stored_as, by_class=name_its_kind or transform.ndim == 3)
        codec.write(out, transform.transforms())

    return Codec("transforms", read, write)


_TABLE_KINDS: dict[str, Codec[Any]] = {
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
    "fmllr": _transform_codec(FeatureTransform),
    "mllr": _transform_codec(MllrTransform),
    "stats": stats.STATS,
    "cdf": CDF,
    "cdf-map": CDF_MAP,
}

# What `save` and `load` know: a type, the tokens that may open its file, and its codec.
_FILE_KINDS: list[tuple[type, tuple[str, ...], Codec[Any]]] = [
    (Model, ("<TransitionModel>", "<DiagGMM"), MODEL),
    (RegressionTree, ("<REGTREE>",), REGTREE),
    (Eigenvoices, ("<Eigenvoices>", "<IvectorExtractor>"), EIGENVOICES),
    (FmllrPrior, (PRIOR_TOKEN,), FMLLR_PRIOR),
    (SpeakerMemory, ("<SpeakerMemory>",), stats.SPEAKER_MEMORY),
    (CdfMap, ("<CdfMap>",), CDF_MAP),
    (FeatureTransform, ("<FMLLRXFORM>",), _TABLE_KINDS["fmllr"]),
    (MllrTransform, ("<MLLRXFORM>", "<QfmllrMllr>"), _transform_codec(MllrTransform, True)),
    *[(kind, (token,), codec) for token, (kind, codec) in stats.KINDS.items()],
]


def _table_codec(kind: str) -> Codec[Any]:
    if not isinstance(kind, str) or kind not in _TABLE_KINDS:
        raise QfmllrError(f"kind is {kind!r}; it must be one of {', '.join(_TABLE_KINDS)}")
    return _TABLE_KINDS[kind]


def _specifier(table: PathLike, name: str) -> str:
    """A string is a specifier already. A Path is an archive, or a script if it ends in .scp."""
    text = file_name(table, name)
    if isinstance(table, str):
        return text
    return f"scp:{text}" if text.endswith(".scp") else f"ark:{text}"


def read_model(name: PathLike) -> Model:
    """A final.mdl or a DiagGmm, binary or text, from a file or a pipe. Its `.gmm` is a Gmm.

    An MFA model's zip or folder gives its final.mdl.
    """
    return models.read_model(file_name(name, "name"))


def read_table(rspecifier: PathLike, kind: str = "matrix") -> Iterator[tuple[str, Any]]:
    """Stream a table's (key, value) pairs. docs/python.md lists the kinds."""
    with TableReader(_specifier(rspecifier, "rspecifier"), _table_codec(kind)) as table:
        yield from table


def write_table(
    wspecifier: PathLike,
    entries: Mapping[str, Any] | Iterable[tuple[str, Any]],
    kind: str = "matrix",
) -> None:
    """Write a dict, or (key, value) pairs. Files appear whole or not at all."""
    if not isinstance(entries, Iterable):
        raise QfmllrError("entries must be a dict, or (key, value) pairs")
    with TableWriter(_specifier(wspecifier, "wspecifier"), _table_codec(kind)) as table:
        for entry in entries.items() if isinstance(entries, Mapping) else entries:
            if not (isinstance(entry, tuple | list) and len(entry) == 2):
                raise QfmllrError("entries must be a dict, or (key, value) pairs")
            key, value = entry
            if kind != "mllr" and isinstance(value, MllrTransform) and value.variance != "none":
                raise QfmllrError(f"entries[{key!r}] has a variance transform; use kind='mllr'")
            try:
                table.write(key, value)
            except (AttributeError, TypeError, ValueError, StopIteration) as error:
                raise QfmllrError(
                    f"entries[{key!r}] cannot be written as kind={kind!r}: {error}"
                ) from None


def save(path: PathLike, value: Any, *, binary: bool = True) -> None:
    """Write one model, tree, prior, extractor, transform, map, speaker, statistics, or array."""
    name = file_name(path, "path")
    value = getattr(value, "memory", value)  # all that a Speaker has of its own
    if isinstance(value, Gmm) or hasattr(value, "covariance_type"):
        value = as_model(value)
    if isinstance(value, Model):
        models.refuse_zip_name(name)
    for kind, _, codec in _FILE_KINDS:
        if isinstance(value, kind):
            write_object(name, codec, value, binary)
            return
    array = as_floats(value, "value")
    if array.ndim not in (1, 2):
        raise QfmllrError(f"value has the shape {array.shape}; Kaldi stores vectors and matrices")
    write_object(name, objects.VECTOR if array.ndim == 1 else objects.MATRIX, array, binary)


def _read_anything(source: Decoder) -> Any:
    for _, tokens, codec in _FILE_KINDS:
        if any(source.next_is(token.encode()) for token in tokens):
            return codec.read(source)
    if source.next_is(b"<"):
        raise FormatError(f"qfmllr cannot read an object that starts {source.token()[:40]!r}")
    if source.binary:
        is_vector = source.next_is(b"FV ") or source.next_is(b"DV ")
        return source.vector() if is_vector else source.matrix()
    on_one_line = not (source.next_is(b"[\n") or source.next_is(b"[\r"))
    matrix = source.matrix()
    return np.ravel(matrix) if on_one_line and len(matrix) <= 1 else matrix


def load(path: PathLike) -> Any:
    """What `save` or a program wrote to a file that is no table. The file says what it holds."""
    return read_object(file_name(path, "path"), Codec("objects", _read_anything, Encoder.matrix))
