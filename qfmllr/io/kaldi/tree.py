"""Kaldi's `tree` file, a ContextDependency, in binary or text.

After the context's width and central position come the nodes, each before its children:
`CE pdf`, `SE key [ values ] { yes no }`, `TE key size ( children )`, or `NULL` in a table.
"""

import struct
from collections.abc import Iterator
from typing import Any

import numpy as np

from qfmllr.arrays import Array
from qfmllr.errors import FormatError, QfmllrError
from qfmllr.io.files import read_bytes
from qfmllr.io.inputs import Input
from qfmllr.io.kaldi.tokens import shown
from qfmllr.kernels.definitions import LEAF, MAX_WIDTH, NOWHERE, PDF_CLASS, SPLIT, TABLE
from qfmllr.model.tree import Tree

MAX_DEPTH = 10_000  # real trees stay under 200
_MAX_QUESTION_BYTES = 1 << 26

# What the two encodings are read into: (LEAF, 0, pdf), (SPLIT, key, the values as bytes of int32),
# (TABLE, key, size), or (_WORD, 0, any other token).
_Item = tuple[int, int, Any]
_WORD = 3
_CLOSERS = {SPLIT: b"}", TABLE: b")"}
_ONE, _TWO = struct.Struct("<bi"), struct.Struct("<bibi")  # each integer follows its size
_UNSIGNED = -4  # the size that marks an unsigned integer


def _unexpected(wanted: str, found: bytes) -> FormatError:
    return FormatError(f"expected {wanted}, found {shown(found)}")


def _binary_items(data: bytes, at: int) -> Iterator[_Item]:
    """Nearly all items are leaves, splits and the ends of splits, so those are tried first."""
    one, two, end_of_split = _ONE.unpack_from, _TWO.unpack_from, (_WORD, 0, _CLOSERS[SPLIT])
    while tag := data[at : at + 4]:
        if tag == b"CE \4":
            yield LEAF, 0, one(data, at + 3)[1]
            at += 8
        elif tag == b"SE \4":
            _, key, size, count = two(data, at + 3)
            end = at + 13 + 4 * count
            if size != 4 or count < 0 or data[end : end + 2] != b"{ ":
                raise _bad_node(data, at, end + 2)
            yield SPLIT, key, data[at + 13 : end]
            at = end + 2
        elif tag[:2] == b"} ":
            yield end_of_split
            at += 2
        elif tag == b"TE \4":
            _, key, size, count = two(data, at + 3)
            if size not in (4, _UNSIGNED) or data[at + 13 : at + 15] != b"( ":
                raise _bad_node(data, at, at + 15)
            yield TABLE, key, count
            at += 15
        else:
            if (end := data.find(b" ", at, at + 32)) < 0:
                raise _bad_node(data, at, at + 32)
            yield _WORD, 0, data[at:end]
            at = end + 1


def _bad_node(data: bytes, start: int, end: int) -> FormatError:
    return Input.truncated() if end > len(data) else _unexpected("a node", data[start : start + 24])


def _integer(word: bytes) -> int:
    if not word.removeprefix(b"-").isdigit() or len(word) > 9:
        raise _unexpected("an integer", word)
    return int(word)


def _text_items(words: list[bytes]) -> Iterator[_Item]:
    def expect(wanted: bytes, at: int) -> None:
        if words[at] != wanted:
            raise _unexpected(shown(wanted), words[at])

    at = 0
    while at < len(words):
        token = words[at]
        if token == b"CE":
            yield LEAF, 0, _integer(words[at + 1])
            at += 2
        elif token == b"SE":
            expect(b"[", at + 2)
            end = at + 3
            while words[end] != b"]":
                end += 1
            expect(b"{", end + 1)
            values = [_integer(word) for word in words[at + 3 : end]]
            yield SPLIT, _integer(words[at + 1]), struct.pack(f"<{len(values)}i", *values)
            at = end + 2
        elif token == b"TE":
            expect(b"(", at + 3)
            yield TABLE, _integer(words[at + 1]), _integer(words[at + 2])
            at += 4
        else:
            yield _WORD, 0, token
            at += 1


def _expect(items: Iterator[_Item], *wanted: bytes) -> bytes:
    kind, _, token = next(items)
    if kind != _WORD or token not in wanted:
        found = shown(token) if kind == _WORD else "another node"
        raise FormatError(f"expected {' or '.join(map(shown, wanted))}, found {found}")
    return bytes(token)


def _question_table(questions: list[bytes]) -> Array:
    values = np.frombuffer(b"".join(questions), "<i4")
    size = int(values.max(initial=0)) + 1
    if values.min(initial=0) < 0 or size * len(questions) > _MAX_QUESTION_BYTES:
        raise FormatError("a question of the tree names an impossible phone")
    table = np.zeros((len(questions), size), np.uint8)
    table[np.repeat(np.arange(len(questions)), [len(q) // 4 for q in questions]), values] = 1
    return table


def _read_nodes(items: Iterator[_Item], width: int, central: int, most_children: int) -> Tree:
    nodes: list[int] = []  # four numbers each
    children = [NOWHERE]  # the first slot is for the root
    questions: dict[bytes, int] = {}
    place, end, closer = 0, 1, b""  # the unread children of the innermost open node
    outer: list[tuple[int, int, bytes]] = []
    for kind, key, value in items:
        if place == end:
            if kind != _WORD or value != closer:
                raise FormatError(f"a node of the tree does not end with {shown(closer)}")
            place, end, closer = outer.pop()
        elif kind == _WORD:
            if value != b"NULL" or closer != _CLOSERS[TABLE]:
                raise _unexpected("a node of the tree", value)
            place += 1
        elif kind == LEAF:
            children[place] = len(nodes) // 4
            nodes += (LEAF, 0, value, 0)
            place += 1
        else:
            size = 2 if kind == SPLIT else value
            if not 0 <= size <= most_children - len(children):
                raise FormatError("the tree claims more nodes than the file holds")
            if len(outer) == MAX_DEPTH:
                raise FormatError(f"the tree is over {MAX_DEPTH} levels deep")
            children[place] = len(nodes) // 4
            last = questions.setdefault(value, len(questions)) if kind == SPLIT else size
            nodes += (kind, key, len(children), last)
            outer.append((place + 1, end, closer))
            place, end, closer = len(children), len(children) + size, _CLOSERS[kind]
            children += [NOWHERE] * size
        if not outer:
            rows, table = np.array(nodes, np.int32).reshape(-1, 4), _question_table([*questions])
            return Tree(width, central, rows, np.array(children, np.int32), table)
    raise Input.truncated()


def _parse(data: bytes) -> Tree:
    binary_start = b"\0BContextDependency "
    if data.startswith(binary_start):
        _, width, _, central = _TWO.unpack_from(data, len(binary_start))
        items = _binary_items(data, len(binary_start) + _TWO.size)
    elif (words := data.split())[:1] == [b"ContextDependency"]:
        width, central, items = _integer(words[1]), _integer(words[2]), _text_items(words[3:])
    else:
        raise _unexpected("a Kaldi tree, which starts with ContextDependency", data[:24])
    if not 0 <= central < width <= MAX_WIDTH:
        raise FormatError(f"the tree has a context of width {width} with its centre at {central}")
    if _expect(items, b"ToPdf", b"ToLength") == b"ToLength":  # an old file's unused first tree
        _read_nodes(items, width, central, len(data))
        _expect(items, b"ToPdf")
    tree = _read_nodes(items, width, central, len(data))
    _expect(items, b"EndContextDependency")
    keys = tree.nodes[:, 1]
    if keys.min() < PDF_CLASS or keys.max() >= width:
        raise FormatError(f"the tree asks about a phone outside its context of width {width}")
    if tree.nodes[:, 2].min() < 0:
        raise FormatError("the tree has a negative pdf")
    return tree


def parse_tree(data: bytes, name: str) -> Tree:
    """A tree from a file's bytes; `name` is for messages."""
    try:
        return _parse(data)
    except (IndexError, StopIteration, struct.error):
        raise QfmllrError(f"'{name}': {Input.truncated()}") from None
    except FormatError as error:
        raise QfmllrError(f"'{name}': {error}") from None


def read_tree(name: str) -> Tree:
    """A tree from a file or a pipe."""
    return parse_tree(read_bytes(name), name)
