"""Recognising Kaldi's lattices, which people give in place of posteriors. We do not read them."""

import re

from qfmllr.errors import FormatError
from qfmllr.io.kaldi.tokens import Decoder

_FST_MAGIC = b"\xd6\xfd\xb2\x7e"
_LOOK_AHEAD = 512
# In text, a lattice starts on the line after its key. An arc is two states, one or two labels, and
# a weight with commas in it.
_TEXT_LATTICE = re.compile(
    rb"[ \t]*\r?\n(?:[\d \t]+\r?\n)*(?:\d+[ \t]+){2}(?:\S+[ \t]+){1,2}\S+,\S"
)


def refuse_lattice(decoder: Decoder) -> None:
    """Call it where an entry of posteriors or an alignment should start."""
    if decoder.binary:  # an FST, even a binary one, lacks Kaldi's binary marker
        return
    source = decoder.source
    first = source.peek(1)
    if first == _FST_MAGIC[:1] and source.peek(4) == _FST_MAGIC:
        if b"lattice" not in source.peek(48):  # the header names the type of the arcs
            raise FormatError("these are graphs, not posteriors or alignments")
    elif first not in b" \t\r\n" or not _TEXT_LATTICE.match(source.peek(_LOOK_AHEAD)):
        return
    raise FormatError(
        "these are lattices, not posteriors or alignments; convert them with Kaldi's "
        "lattice-to-post, as in 'ark:gunzip -c lat.1.gz | lattice-to-post --acoustic-scale=0.1 "
        "ark:- ark:- |'"
    )
