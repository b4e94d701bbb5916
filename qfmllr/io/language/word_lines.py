"""A text whose lines each start with a word, indexed without parsing them.

A transcript needs a few lines of a lexicon or symbol table that may have 200,000. The index is in C
because a dict of that many lines takes 0.12 s to build, against 0.01 s. That would add a third to
the time of adapting one clip.
"""

import numpy as np

from qfmllr.arrays import runs
from qfmllr.io.files import read_bytes
from qfmllr.io.kaldi.objects import to_bytes, to_text
from qfmllr.io.text import decode_text
from qfmllr.kernels import lines as kernel
from qfmllr.kernels.definitions import END, FOREIGN, NEXT, START, slot_of


def read_utf8(name: str, data: bytes | None = None) -> bytes:
    """What `read_text` gives, as bytes. `data` is the file's, if it has been read already."""
    data = read_bytes(name) if data is None else data
    is_plain = data.isascii() and b"\0" not in data and b"\r" not in data
    return data if is_plain else to_bytes(decode_text(data, name))


class WordLines:
    """Lines count from 0. With `variants`, a line that starts with WORD(2) belongs to WORD."""

    def __init__(self, text: bytes | str, variants: bool = False):
        data = to_bytes(text) if isinstance(text, str) else text
        self._data, count = data, data.count(b"\n") + 1
        self._lines = np.empty((count, 4), np.int32)
        heads = np.empty(1 << count.bit_length(), np.int32)
        kernel.index_lines(data, variants, self._lines, heads)
        self._rows, self._heads = self._lines.data, heads.data  # these index faster than arrays

    def __len__(self) -> int:
        return len(self._lines)

    def _word(self, line: int) -> bytes:
        return self._data[self._rows[line, START] : self._rows[line, END]]

    def word(self, line: int) -> str:
        return to_text(self._word(line))

    def fields(self, line: int) -> list[str]:
        """All of them, as written. Only ASCII white space separates."""
        start = self._rows[line, START]
        end = self._data.find(b"\n", start)
        fields = self._data[start : end if end >= 0 else None].split()
        return to_text(b" ".join(fields)).split(" ") if fields else []

    def sample(self, count: int) -> list[int]:
        """About that many lines that are not empty, evenly spread; all if there are fewer."""
        filled = np.flatnonzero(self._lines[:, END] > self._lines[:, START])
        return list(filled[:: max(len(filled) // count, 1)].tolist())

    def find(self, word: str) -> dict[str, list[int]]:
        """The lines of each word that is this one but for the case of ASCII letters."""
        wanted = to_bytes(word).lower()
        found: dict[str, list[int]] = {}
        line = self._heads[slot_of(wanted, len(self._heads))] if wanted else -1
        while line >= 0:
            if (first := self._word(line)).lower() == wanted:
                found.setdefault(to_text(first), []).append(line)
            line = self._rows[line, NEXT]
        return found

    def foreign_words(self) -> str:
        """The first words that are not ASCII, each followed by a line end."""
        starts, ends = self._lines[self._lines[:, FOREIGN] > 0][:, [START, END]].T
        sizes = ends - starts + 1
        joined = np.frombuffer(self._data, np.uint8).take(runs(starts, sizes), mode="clip")
        joined[np.cumsum(sizes) - 1] = ord("\n")
        return to_text(joined.tobytes())
