"""Statistics as table entries. Each kind has its own opening token and version."""

from typing import NamedTuple

import numpy as np

from qfmllr.arrays import Array
from qfmllr.errors import FormatError
from qfmllr.io.tokens import Decoder, Encoder

Fields = dict[str, Array]


class Layout(NamedTuple):
    """A token stream of named float64 matrices, which is all that statistics need."""

    token: str
    version: int
    names: tuple[str, ...]

    def read(self, source: Decoder) -> Fields:
        source.expect(self.token)
        source.version(self.version)
        fields = {}
        for name in self.names:
            source.expect(f"<{name}>")
            fields[name] = source.matrix(np.float64)
        source.expect(self.token.replace("<", "</"))
        return fields

    def write(self, out: Encoder, fields: Fields) -> None:
        out.token(self.token)
        out.version(self.version)
        for name in self.names:
            out.token(f"<{name}>")
            out.matrix(fields[name], np.float64)
        out.token(self.token.replace("<", "</"))
        out.newline()


FMLLR = Layout(
    "<FmllrStats>", 1, ("Start", "Counts", "Points", "Gradients", "Scatters", "Basis", "Precisions")
)
MLLR = Layout("<MllrStats>", 1, ("Sizes", "Gaussians", "Sums", "Scatters"))


def shaped(fields: Fields, name: str, *shape: int) -> Array:
    """A field in the shape that the others imply."""
    if min(shape) < 0 or fields[name].size != int(np.prod(shape, dtype=object)):
        raise FormatError(f"the <{name}> of the statistics has the wrong size")
    return fields[name].reshape(shape)
