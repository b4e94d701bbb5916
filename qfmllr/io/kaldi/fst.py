"""OpenFst's binary files, of the types vector and const with standard arcs, alone or in tables."""

import struct

import numpy as np

from qfmllr.arrays import Array, offsets_of
from qfmllr.errors import FormatError, QfmllrError
from qfmllr.io.inputs import Input, check_size
from qfmllr.io.kaldi.tokens import Codec, Decoder, Encoder, shown
from qfmllr.kernels import fst as kernel
from qfmllr.kernels.definitions import ARC_BYTES, CORRUPT, INCOMPLETE, STATE_BYTES
from qfmllr.model.graph import Graph

_MAGIC = struct.pack("<i", 2125659606)
_VECTOR = b"\6\0\0\0vector"
_HEADER = struct.Struct("<iiQqqq")  # version, flags, properties, start, states, arcs
_INPUT_SYMBOLS, _OUTPUT_SYMBOLS, _ALIGNED = 1, 2, 4  # the flags
_EXPANDED_AND_MUTABLE = 3  # the properties of every vector FST


def _string(source: Input) -> bytes:
    (length,) = struct.unpack("<i", source.take(4))
    if not 0 <= length < 1 << 16:
        raise FormatError("the FST has a corrupt header")
    return source.take(length)


def _skip_symbols(source: Input) -> None:
    source.take(4)
    _string(source)
    _, count = struct.unpack("<qq", source.take(16))
    for _ in range(count):
        _string(source)
        source.take(8)


def _vector_states(source: Input, num_states: int) -> tuple[Array, Array, Array]:
    """The states' total size is not stored, so read more until they are all in memory."""
    source.ahead(num_states * STATE_BYTES)
    while True:
        held = np.frombuffer(source.data, np.uint8, offset=source.at)
        size = kernel.measure(held, num_states)
        if size == CORRUPT:
            raise FormatError("a state of the FST has an impossible number of arcs")
        if size != INCOMPLETE:
            break
        check_size(len(held), (len(held),), "bytes of arcs")
        source.ahead(4 * len(held) + 1)
        if len(source.data) - source.at == len(held):
            raise source.truncated()
    num_arcs = (size - num_states * STATE_BYTES) // ARC_BYTES
    offsets, arcs = np.empty(num_states + 1, np.int32), np.empty((num_arcs, 4), np.int32)
    finals = np.empty(num_states, np.float32)
    kernel.unpack(source.view(size), offsets, arcs, finals)
    return offsets, arcs, finals


def _const_states(
    source: Input, num_states: int, num_arcs: int, aligned: bool
) -> tuple[Array, Array, Array]:
    """A state is its final cost, its first arc, its count of arcs, and two counts of epsilons."""
    source.take(-source.tell() % 16 if aligned else 0)
    states = source.array(np.int32, (num_states, 5))
    source.take(-source.tell() % 16 if aligned else 0)
    arcs = source.array(np.int32, (num_arcs, 4))
    sizes = states[:, 2]
    offsets = offsets_of(sizes)
    if (sizes < 0).any() or sizes.sum() != num_arcs or (offsets[:-1] != states[:, 1]).any():
        raise FormatError("the FST's states do not agree with its arcs")
    return offsets, arcs, states[:, 0].copy().view(np.float32)


def _check(graph: Graph) -> None:
    if not -1 <= graph.start < graph.num_states:
        raise FormatError(f"the FST has no state {graph.start} to start from")
    if graph.targets.view(np.uint32).max(initial=0) >= max(graph.num_states, 1):
        raise FormatError("an arc of the FST leads to no state")
    if min(graph.inputs.min(initial=0), graph.outputs.min(initial=0)) < 0:
        raise FormatError("an arc of the FST has a negative label")
    if not (graph.costs.min(initial=0) > -np.inf and graph.finals.min(initial=0) > -np.inf):
        raise FormatError("a cost in the FST is NaN or minus infinity")


def _read(decoder: Decoder) -> Graph:
    source = decoder.source
    if (magic := source.take(4)) != _MAGIC:
        raise FormatError(f"expected a binary FST, found {shown(magic + source.peek(12))}")
    kind, arc_kind = _string(source), _string(source)
    if kind not in (b"vector", b"const") or arc_kind != b"standard":
        raise FormatError(
            f"the FST is of type {shown(kind)} with {shown(arc_kind)} arcs; "
            "only vector and const FSTs with standard arcs are read"
        )
    version, flags, _, start, num_states, num_arcs = _HEADER.unpack(source.take(_HEADER.size))
    check_size(num_states * STATE_BYTES, (num_states,), "states")
    for symbols in (_INPUT_SYMBOLS, _OUTPUT_SYMBOLS):
        if flags & symbols:
            _skip_symbols(source)
    if kind == b"vector":
        graph = Graph(start, *_vector_states(source, num_states))
    else:
        aligned = version == 1 or bool(flags & _ALIGNED)
        graph = Graph(start, *_const_states(source, num_states, num_arcs, aligned))
    _check(graph)
    return graph


def _write(out: Encoder, graph: Graph) -> None:
    """As a vector FST, which has no text form here and no binary marker before it."""
    out.parts.clear()
    out.raw(_MAGIC + _VECTOR + b"\x08\0\0\0standard")
    out.raw(_HEADER.pack(2, 0, _EXPANDED_AND_MUTABLE, graph.start, graph.num_states, 0))
    sizes = np.diff(graph.offsets)
    states = np.column_stack([graph.finals.view(np.int32), sizes, np.zeros_like(sizes)])
    places = np.repeat(4 * graph.offsets[:-1].astype(np.intp), 3)
    out.raw(np.insert(graph.arcs.ravel(), places, states.ravel()))


FST: Codec[Graph] = Codec("an FST", _read, _write)


def read_fst(name: str) -> Graph:
    """One FST, from a file or a pipe."""
    try:
        with Input(name) as source:
            decoder = Decoder(source)
            if source.size is not None and source.peek(14) == _MAGIC + _VECTOR:
                source.more(source.size)  # in one piece, which saves copying a large file
            return _read(decoder)
    except FormatError as error:
        raise QfmllrError(f"'{name}': {error}") from None
