"""A hash table of the first words of a text's lines."""

import re

from qfmllr.arrays import Array
from qfmllr.kernels.definitions import slot_of

_FIRST_WORD = re.compile(rb"^[^\S\n]*(\S*)", re.MULTILINE)
_VARIANT = re.compile(rb"(.+)\([0-9]{1,3}\)")


def index_lines(text: bytes, variants: bool, lines: Array, heads: Array) -> None:
    """Fill (N, 4) `lines` for a text with N - 1 line ends, and `heads` with each slot's first line.

    A row is where the line's first word starts and ends, the next line in the same slot or -1, and
    whether the word is not ASCII. With `variants`, a word ends before a suffix like (2).
    """
    heads[:] = -1
    for number, match in reversed(list(enumerate(_FIRST_WORD.finditer(text)))):
        variant = variants and _VARIANT.fullmatch(match[1])
        word, start = variant[1] if variant else match[1], match.start(1)
        slot = slot_of(word, len(heads))
        lines[number] = start, start + len(word), heads[slot], not word.isascii()
        heads[slot] = number
