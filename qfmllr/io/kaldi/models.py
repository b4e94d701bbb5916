"""Model files: a DiagGmm, or final.mdl (a transition model and a GMM for each pdf)."""

import struct

import numpy as np

from qfmllr.arrays import Array, aligned, offsets_of, round_up
from qfmllr.errors import FormatError, QfmllrError
from qfmllr.io.files import read_object, write_object
from qfmllr.io.kaldi.tokens import Codec, Decoder, Encoder
from qfmllr.io.kaldi.transitions import read_transitions, write_transitions
from qfmllr.io.mfa.files import MfaFiles, is_mfa_model
from qfmllr.model.gmm import Gmm
from qfmllr.model.transitions import Model, TransitionModel

_OPENINGS = ("<DiagGMM>", "<DiagGMMBegin>")
_BATCH_BYTES = 1 << 17
_USUAL_START = b"<DiagGMM> <GCONSTS> FV \4"


class _Mixtures:
    """The GMMs read so far. They move in batches into the rows that a Gmm keeps.

    Space for `expected` bytes is reserved, so that the rows are not copied as they grow.
    """

    def __init__(self, dim: int, expected: int = 0):
        self.dim = dim
        self.sizes: list[int] = []
        self._weights, self._scaled_means, self._precisions = bytearray(), bytearray(), bytearray()
        self._rows, self._used, self._expected = np.empty((0, 0), np.float32), 0, expected
        self._layouts: dict[bytes, tuple[struct.Struct, tuple[bytes, ...]]] = {}

    def _layout(self, count: bytes) -> tuple[struct.Struct, tuple[bytes, ...]]:
        size = 4 * int.from_bytes(count, "little")
        shape = b" FM \4" + count + struct.pack("<bi", 4, self.dim)
        marks = b"<WEIGHTS> FV \4" + count, b"<MEANS_INVVARS>" + shape, b"<INV_VARS>" + shape
        lengths = 28 + size, 18, size, 29, size * self.dim, 24, size * self.dim, 11
        layout = struct.Struct("<{}x{}s{}s{}s{}s{}s{}s{}s".format(*lengths))
        return layout, (*marks, b"</DiagGMM> ")

    def read_fast(self, decoder: Decoder) -> bool:
        """Fast path for a GMM in exactly Kaldi's binary layout; False if it has another."""
        source = decoder.source
        start = source.peek(28)
        count = start[24:]
        if start[:24] != _USUAL_START or count[2:] != b"\0\0" or self.dim > 4096:
            return False
        if count not in self._layouts:
            self._layouts[count] = self._layout(count)
        layout, marks = self._layouts[count]
        if not source.ahead(layout.size):
            return False
        fields = layout.unpack_from(source.data, source.at)
        if fields[::2] != marks:
            return False
        source.at += layout.size
        self._add(*fields[1::2])
        return True

    def _add(self, weights: bytes, scaled_means: bytes, precisions: bytes) -> None:
        self.sizes.append(len(weights) // 4)
        self._weights += weights
        self._scaled_means += scaled_means
        self._precisions += precisions
        if len(self._precisions) > _BATCH_BYTES:
            self._move_to_rows(is_last=False)

    def _move_to_rows(self, is_last: bool) -> None:
        dim, start, end = self.dim, self._used, len(self._weights) // 4
        if end > len(self._rows) or not start:
            room = end if is_last else max(2 * end, self._expected // (8 * dim))
            rows = aligned((room, round_up(2 * dim, 16)), np.float32)
            if start:
                rows[:start] = self._rows[:start]
            self._rows = rows
        rows, shape = self._rows[start:end], (end - start, dim)
        rows[:, :dim] = np.frombuffer(self._scaled_means, np.float32).reshape(shape)
        rows[:, dim : 2 * dim] = np.frombuffer(self._precisions, np.float32).reshape(shape)
        rows[:, 2 * dim :] = 0
        self._scaled_means, self._precisions, self._used = bytearray(), bytearray(), end

    def read_body(self, decoder: Decoder) -> None:
        """Read a GMM in any form, after its opening token. Like Kaldi, ignore stored constants."""
        if decoder.expect("<GCONSTS>", "<WEIGHTS>") == "<GCONSTS>":
            decoder.vector()
            decoder.expect("<WEIGHTS>")
        weights = decoder.vector()
        decoder.expect("<MEANS_INVVARS>")
        scaled_means = decoder.matrix()
        decoder.expect("<INV_VARS>")
        precisions = decoder.matrix()
        decoder.expect("</DiagGMM>", "<DiagGMMEnd>")
        self.dim = self.dim or precisions.shape[1]
        if not scaled_means.shape == precisions.shape == (len(weights), self.dim):
            raise FormatError(f"the parts of pdf {len(self.sizes)} differ in size")
        self._add(weights.tobytes(), scaled_means.tobytes(), precisions.tobytes())

    def gmm(self) -> Gmm:
        self._move_to_rows(is_last=True)
        weights, rows, dim = (
            np.frombuffer(self._weights, np.float32),
            self._rows[: self._used],
            self.dim,
        )
        offsets = offsets_of(np.array(self.sizes, np.int64))
        return Gmm(weights, rows[:, :dim], rows[:, dim : 2 * dim], offsets, rows)


NEURAL_MODEL = (
    "a neural model; a transform needs the diagonal GMM system that aligned its data, and "
    "'qfmllr extract-online-ivector' makes the i-vectors with which a neural model adapts"
)


def _unsupported(token: str) -> FormatError:
    if token.startswith("<FullGMM"):
        kind = "a full-covariance GMM; fgmm-global-to-gmm makes a diagonal one"
    elif token.lower().startswith(("<nnet", "<components>", "<numcomponents>")):
        kind = NEURAL_MODEL
    elif token.startswith("<SGMM"):
        kind = "a subspace GMM; adaptation needs a diagonal GMM system"
    else:
        kind = f"not a Kaldi GMM model: found {token[:40]!r}; check the order of the arguments"
    return FormatError(f"this is {kind}")


def _read_mixtures(decoder: Decoder) -> Gmm:
    if (token := decoder.token()) != "<DIMENSION>":
        raise _unsupported(token)
    expected = min(decoder.source.size or decoder.source.expected_size, 1 << 28)
    mixtures = _Mixtures(decoder.count("dimensions"), expected)
    decoder.expect("<NUMPDFS>")
    for _ in range(decoder.count("pdfs", 64)):
        if not (decoder.binary and mixtures.read_fast(decoder)):
            if (token := decoder.token()).startswith("<FullGMM"):
                raise _unsupported(token)
            if token not in _OPENINGS:
                raise FormatError(f"expected <DiagGMM>, found {token[:40]!r}")
            mixtures.read_body(decoder)
    return mixtures.gmm()


def _read_model(decoder: Decoder) -> Model:
    try:
        token = decoder.token()
        if token in _OPENINGS:
            single = _Mixtures(0)
            single.read_body(decoder)
            return Model(single.gmm())
        if token != "<TransitionModel>":
            raise _unsupported(token)
        transitions, gmm = read_transitions(decoder), _read_mixtures(decoder)
    except QfmllrError as error:
        raise FormatError(str(error)) from None
    if (needed := int(transitions.pdf_of.max()) + 1) > gmm.num_pdfs:
        raise FormatError(f"the transitions need {needed} pdfs, but there are {gmm.num_pdfs}")
    return Model(gmm, transitions)


def _write_model(out: Encoder, model: Model) -> None:
    gmm = model.gmm
    if model.transitions:
        write_transitions(out, model.transitions)
        out.token("<DIMENSION>")
        out.integer(gmm.dim)
        out.token("<NUMPDFS>")
        out.integer(gmm.num_pdfs)
    elif gmm.num_pdfs != 1:
        raise QfmllrError("a model with several pdfs needs a transition model to be written")
    parts: dict[str, Array] = {
        "<GCONSTS>": np.maximum(gmm.constants, -1e30),  # Kaldi cannot read -inf from text
        "<WEIGHTS>": gmm.weights,
        "<MEANS_INVVARS>": gmm.scaled_means,
        "<INV_VARS>": gmm.precisions,
    }
    for start, stop in zip(gmm.offsets[:-1], gmm.offsets[1:], strict=True):
        out.token("<DiagGMM>")
        out.newline()
        for token, values in parts.items():
            out.token(token)
            (out.vector if values.ndim == 1 else out.matrix)(values[start:stop])
        out.token("</DiagGMM>")
        out.newline()


MODEL = Codec("models", _read_model, _write_model)


def read_model(name: str) -> Model:
    """A final.mdl or a DiagGmm, binary or text, from a file or a pipe; or an MFA model's."""
    if is_mfa_model(str(name)):
        with MfaFiles(str(name)) as files:
            return files.read("final.mdl", MODEL)
    return read_object(str(name), MODEL)


def read_hmms(name: str) -> tuple[Gmm, TransitionModel]:
    """`read_model`, for a search, which needs the transitions."""
    gmm, transitions = read_model(name)
    if transitions is None:
        raise QfmllrError(f"'{name}' is a single GMM; the recogniser needs a final.mdl")
    return gmm, transitions


def refuse_zip_name(name: str) -> None:
    """A bare model file under such a name would pass for an MFA model, and fail there."""
    if name.lower().endswith(".zip"):
        raise QfmllrError(
            f"'{name}' names a zip, but this writes one model file, such as final.mdl; "
            "'qfmllr adapt --write-model=NEW.zip' writes a whole MFA model"
        )


def write_model(name: str, model: Model, binary: bool = True) -> None:
    write_object(str(name), MODEL, model, binary)
