"""HTK's feature files, as Kaldi's compute-mfcc-feats writes them."""

import struct

from qfmllr.arrays import Array
from qfmllr.errors import FormatError
from qfmllr.io.kaldi.tokens import Codec, Decoder, Encoder

_HEADER = struct.Struct(">iihH")  # frames, their period in 100 ns, bytes per frame, and the kind
_MFCC, _WITH_ENERGY, _WITH_C0 = 0o6, 0o100, 0o20000


def htk_cepstra(frame_shift_ms: float, use_energy: bool) -> Codec[Array]:
    """A codec that only writes."""
    kind = _MFCC | (_WITH_ENERGY if use_energy else _WITH_C0)

    def read(_: Decoder) -> Array:
        raise FormatError("HTK features cannot be read; convert them with Kaldi's copy-feats")

    def write(out: Encoder, feats: Array) -> None:
        header = _HEADER.pack(len(feats), round(frame_shift_ms * 1e4), 4 * feats.shape[1], kind)
        out.parts[:] = [header, feats.astype(">f4").tobytes()]  # without Kaldi's binary marker

    return Codec("HTK features", read, write)
