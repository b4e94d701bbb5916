"""A text whose lines each start with a word, indexed without parsing them.

A transcript needs a few lines of a lexicon or symbol table that may have 200,000. Going through
them all in Python would take longer than aligning it, so numpy hashes the lines' first words.
"""

import re
from bisect import bisect_left

import numpy as np

from qfmllr.arrays import Array, runs
from qfmllr.io.objects import to_bytes, to_text

_VARIANT = re.compile(r"(.+)\([0-9]{1,3}\)")
_INDENT = re.compile(rb"\n[ \t\v\f]+")
_LOWER_CASE = 0x2020202020202020  # sets the bit in which ASCII's two cases differ
_NOT_ASCII = 0x8080808080808080
_MASKS = [(1 << 8 * size) - 1 for size in range(9)]
_MIX_HEAD, _MIX_TAIL = 0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F
_LINE_BITS = (1 << 32) - 1
_HASH_BITS = _LINE_BITS << 32


def without_variant(word: str) -> str:
    """REPEAT for REPEAT(2), as CMUdict and Sphinx write a second pronunciation."""
    variant = word.endswith(")") and _VARIANT.fullmatch(word)
    return variant[1] if variant else word


def _hash(word: bytes) -> int:
    """Of the first eight bytes, and the last eight of a longer word, whatever their case."""
    head = (int.from_bytes(word[:8], "little") | _LOWER_CASE) & _MASKS[min(len(word), 8)]
    tail = int.from_bytes(word[-8:], "little") | _LOWER_CASE if len(word) > 8 else 0
    mixed = (head * _MIX_HEAD + tail * _MIX_TAIL + len(word)) & _MASKS[8]
    return (mixed ^ mixed >> 32) * _MIX_HEAD & _HASH_BITS


class WordLines:
    """Lines count from 0. With `variants`, a line that starts with WORD(2) belongs to WORD."""

    def __init__(self, text: str, variants: bool = False):
        self._data = b"".join([b"\n", to_bytes(text), b"\n", b"x" * 8])
        starts, ends = self._first_words()
        if (self._bytes[starts[starts == ends]] != ord("\n")).any():
            self._data = _INDENT.sub(b"\n", self._data)
            starts, ends = self._first_words()
        if variants:
            ends = self._before_variants(starts, ends)
        self._starts, self._ends = starts.data, ends.data  # these index faster than arrays do

        eights = np.ndarray(len(self._data) - 7, "<u8", self._data, strides=1)
        sizes = ends - starts
        masks = np.array(_MASKS, np.uint64)[np.minimum(sizes, 8)]
        head = (eights[starts] | np.uint64(_LOWER_CASE)) & masks
        tail = (eights[np.maximum(ends - 8, 0)] | np.uint64(_LOWER_CASE)) * (sizes > 8)
        self._maybe_foreign = ((head | tail) & np.uint64(_NOT_ASCII)).astype(bool) | (sizes > 16)
        keys = head * np.uint64(_MIX_HEAD) + tail * np.uint64(_MIX_TAIL) + sizes.view(np.uint64)
        keys = (keys ^ keys >> np.uint64(32)) * np.uint64(_MIX_HEAD) & np.uint64(_HASH_BITS)
        keys |= np.arange(len(keys), dtype=np.uint64)
        keys.sort()
        self._keys = keys.data  # a hash in the high half, and its line in the low half

    @property
    def _bytes(self) -> Array:
        return np.frombuffer(self._data, np.uint8)

    def _first_words(self) -> tuple[Array, Array]:
        """Where each line starts, and where the first space after that is."""
        spaces = np.flatnonzero(self._bytes <= ord(" "))
        kinds = self._bytes[spaces]
        if (controls := (kinds < ord("\t")) | ((kinds > ord("\r")) & (kinds != ord(" ")))).any():
            spaces, kinds = spaces[~controls], kinds[~controls]
        breaks = np.flatnonzero(kinds == ord("\n"))[:-1]
        return spaces[breaks] + 1, spaces[breaks + 1]

    def _before_variants(self, starts: Array, ends: Array) -> Array:
        data, shorter = self._bytes, ends.copy()
        lines = np.flatnonzero(data[ends - 1] == ord(")"))
        for digits in (1, 2, 3):
            lines = lines[ends[lines] - starts[lines] > digits + 2]
            digit = data[ends[lines] - 1 - digits]
            lines = lines[(digit >= ord("0")) & (digit <= ord("9"))]
            opened = lines[data[ends[lines] - 2 - digits] == ord("(")]
            shorter[opened] -= digits + 2
        return shorter

    def __len__(self) -> int:
        return len(self._starts)

    def fields(self, line: int) -> list[str]:
        """Only ASCII white space separates them."""
        start = self._starts[line]
        fields = self._data[start : self._data.index(b"\n", start)].split()
        return to_text(b" ".join(fields)).split(" ") if fields else []

    def sample(self, count: int) -> range:
        """About that many lines, evenly spread; all of them if there are fewer."""
        return range(0, len(self), max(len(self) // count, 1))

    def find(self, word: str) -> dict[str, list[int]]:
        """The lines of each word that is this one but for the case of ASCII letters."""
        wanted = to_bytes(word).lower()
        key, found = _hash(wanted), dict[str, list[int]]()
        at = bisect_left(self._keys, key)
        while at < len(self._keys) and self._keys[at] & _HASH_BITS == key:
            line = self._keys[at] & _LINE_BITS
            first = self._data[self._starts[line] : self._ends[line]]
            if first and first.lower() == wanted:
                found.setdefault(to_text(first), []).append(line)
            at += 1
        return found

    def foreign_words(self) -> str:
        """The first words that are not ASCII, and some long ones that are, one to a line."""
        starts, ends = (np.asarray(at)[self._maybe_foreign] for at in (self._starts, self._ends))
        return to_text(self._bytes[runs(starts - 1, ends - starts + 1)].tobytes())
