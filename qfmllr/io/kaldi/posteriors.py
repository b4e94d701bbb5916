"""Posteriors and Gaussian posteriors, decoded straight into flat arrays."""

import re
from typing import Any, NamedTuple

import numpy as np

from qfmllr import kernels
from qfmllr.arrays import Array, offsets_of
from qfmllr.errors import FormatError
from qfmllr.io.kaldi.lattices import refuse_lattice
from qfmllr.io.kaldi.tokens import Codec, Decoder, Encoder, as_integers, parse_numbers, shown
from qfmllr.model.posteriors import GaussPosteriors, Posteriors

_WRONG_KIND = "check --post-type and the order of the arguments"
_FRAME_HEAD = np.dtype([("mark", "u1"), ("count", "<i4")])
_ENTRY_HEAD = np.dtype([("mark", "u1"), ("pdf", "<i4"), ("vector", "S4"), ("size", "<i4")])
_NO_BRACKETS = bytes.maketrans(b"[]", b"  ")
# Kaldi built with double precision: any empty frames, a count, an id, and then an 8-byte weight.
_DOUBLE_WEIGHT = re.compile(rb"(?:\x04\0\0\0\0)*\x04....\x04....(?:\x08|DV )", re.S)


class PackedPosteriors(NamedTuple):
    """Binary posteriors, checked but not yet decoded: see packed.py."""

    data: Array  # bytes
    num_frames: int
    counts: tuple[int, int]  # of entries and of weights
    by_gaussian: bool

    def unpacked(self) -> Posteriors | GaussPosteriors:
        return join_packed([self])


def join_packed(parts: list[PackedPosteriors]) -> Any:
    by_gaussian = parts[0].by_gaussian
    return (GaussPosteriors if by_gaussian else Posteriors)(
        *kernels.join_posteriors(parts, by_gaussian)
    )


def _read_by_entry(decoder: Decoder, num_frames: int, vectors: bool) -> Any:
    """What follows the count of frames, an entry at a time: for the forms that no kernel reads."""
    counts, ids = [], []
    weights: list[Any] = []
    for _ in range(num_frames):
        counts.append(decoder.count("entries"))
        for _ in range(counts[-1]):
            ids.append(decoder.integer())
            weights.append(decoder.vector() if vectors else decoder.number())
    offsets, labels = offsets_of(np.array(counts, int)), np.array(ids, np.int32)
    if not vectors:
        with np.errstate(over="ignore"):
            return Posteriors(offsets, labels, np.array(weights).astype(np.float32))
    sizes = np.array([len(vector) for vector in weights], np.int32)
    joined = np.concatenate([np.zeros(0, np.float32), *weights])
    return GaussPosteriors(offsets, labels, sizes, joined)


def _read_binary(decoder: Decoder, vectors: bool) -> Any:
    """PackedPosteriors; or, if they have double precision, the decoded posteriors."""
    source = decoder.source
    if not source.data.startswith(b"\4", source.at) and source.peek(1) not in (b"\4", b""):
        found = "a matrix" if source.peek(2)[1:] == b"M" else shown(source.peek(8))
        raise FormatError(f"expected posteriors, found {found}; check the order of the arguments")
    frames = decoder.count("frames")
    while True:
        try:
            extent = kernels.measure_posteriors(source.data, source.at, frames, vectors)
        except ValueError:
            double = _DOUBLE_WEIGHT.match(source.data, source.at)
            if double and double[0].endswith(b"DV ") == vectors:
                return _read_by_entry(decoder, frames, vectors)
            kind = "Gaussian posteriors" if vectors else "posteriors"
            raise FormatError(f"the data is corrupt, or is not {kind}; {_WRONG_KIND}") from None
        if extent:
            num_bytes, counts = extent
            return PackedPosteriors(source.view(num_bytes), frames, counts, vectors)
        if not source.grow():
            raise source.truncated()


def _unpacked(post: Any) -> Any:
    return post.unpacked() if isinstance(post, PackedPosteriors) else post


def _read_posteriors(decoder: Decoder) -> Posteriors:
    if decoder.binary:
        return _unpacked(_read_binary(decoder, vectors=False))
    refuse_lattice(decoder)
    line = decoder.line()
    text, bare = np.frombuffer(line, np.uint8), line.translate(_NO_BRACKETS)
    inked = (np.frombuffer(bare, np.uint8) > 32).astype(np.int8)
    words = np.flatnonzero(np.diff(inked, prepend=0) == 1)
    opens, closes = np.flatnonzero(text == ord("[")), np.flatnonzero(text == ord("]"))
    if len(opens) != len(closes) or (opens > closes).any() or (opens[1:] < closes[:-1]).any():
        raise FormatError(
            "the brackets do not pair up: the line is truncated, or is not posteriors"
        )
    counts = np.searchsorted(words, closes) - np.searchsorted(words, opens)
    if counts.sum() != len(words) or (counts % 2).any():
        raise FormatError(f"expected [ id weight ... ] for each frame; {_WRONG_KIND}")
    values = parse_numbers(bare, len(words))
    with np.errstate(over="ignore"):
        weights = values[1::2].astype(np.float32)
    return Posteriors(offsets_of(counts // 2), as_integers(values[::2]), weights)


def _write_posteriors(out: Encoder, post: Posteriors) -> None:
    weights = np.asarray(post.weights, np.float32)
    if out.binary:  # every field is a size byte and four bytes, so all are written as int32
        fields = np.empty(1 + post.num_frames + 2 * len(post.ids), np.int32)
        fields[0] = post.num_frames
        fields[1 + np.arange(post.num_frames) + 2 * post.offsets[:-1]] = np.diff(post.offsets)
        places = 2 + post.frames() + 2 * np.arange(len(post.ids))
        fields[places], fields[places + 1] = post.ids, weights.view(np.int32)
        out.integers(fields)
        return
    pairs = [b"%d %.9g " % pair for pair in zip(post.ids.tolist(), weights.tolist(), strict=True)]
    for start, stop in zip(post.offsets[:-1], post.offsets[1:], strict=True):
        out.raw(b"".join([b"[ ", *pairs[start:stop], b"] "]))
    out.newline()


def _read_gauss_posteriors(decoder: Decoder) -> GaussPosteriors:
    if decoder.binary:
        return _unpacked(_read_binary(decoder, vectors=True))
    refuse_lattice(decoder)
    if decoder.next_is(b"["):
        raise FormatError(f"expected Gaussian posteriors, found '['; {_WRONG_KIND}")
    return _read_by_entry(decoder, decoder.count("frames"), vectors=True)


def _gauss_bytes(post: GaussPosteriors) -> Array:
    """The frames in binary: each one's count, and for each entry a pdf, a size and the weights."""
    counts, weights_before = np.diff(post.offsets), offsets_of(post.sizes).astype(np.intp)
    frames, entries = np.arange(post.num_frames), np.arange(len(post.pdfs))
    frame_heads = np.empty(len(frames), _FRAME_HEAD)
    frame_heads["mark"], frame_heads["count"] = 4, counts
    entry_heads = np.empty(len(entries), _ENTRY_HEAD)
    entry_heads["mark"], entry_heads["pdf"] = 4, post.pdfs
    entry_heads["vector"], entry_heads["size"] = b"FV \4", post.sizes
    firsts = post.offsets[:-1]
    frame_starts = 5 * frames + 13 * firsts.astype(np.intp) + 4 * weights_before[firsts]
    entry_starts = 5 * (frames + 1).repeat(counts) + 13 * entries + 4 * weights_before[:-1]

    size = frame_heads.nbytes + entry_heads.nbytes + 4 * len(post.weights)
    data, is_weight = np.empty(size, np.uint8), np.ones(size, bool)
    for heads, starts in ((frame_heads, frame_starts), (entry_heads, entry_starts)):
        _at_every_byte(data, heads.itemsize)[starts] = heads.view(f"V{heads.itemsize}")
        _at_every_byte(is_weight, heads.itemsize)[starts] = bytes(heads.itemsize)
    data[is_weight] = np.ascontiguousarray(post.weights, np.float32).view(np.uint8)
    return data


def _at_every_byte(data: Array, size: int) -> Array:
    """Overlapping items of `size` bytes, of which item i starts at byte i."""
    return np.ndarray(max(len(data) - size + 1, 0), f"V{size}", data, strides=(1,))


def _write_gauss_posteriors(out: Encoder, post: GaussPosteriors) -> None:
    if out.binary:
        out.integer(post.num_frames)
        out.raw(_gauss_bytes(post))
        return
    ends = offsets_of(post.sizes)
    out.integer(post.num_frames)
    for start, stop in zip(post.offsets[:-1], post.offsets[1:], strict=True):
        out.integer(stop - start)
        for entry in range(start, stop):
            out.integer(post.pdfs[entry])
            out.vector(post.weights[ends[entry] : ends[entry + 1]])
    out.newline()


POSTERIORS = Codec("posteriors", _read_posteriors, _write_posteriors)
GAUSS_POSTERIORS = Codec("Gaussian posteriors", _read_gauss_posteriors, _write_gauss_posteriors)


def _packed(codec: Codec[Any], vectors: bool) -> Codec[Any]:
    """A codec that reads binary entries as PackedPosteriors."""

    def read(decoder: Decoder) -> Any:
        return _read_binary(decoder, vectors) if decoder.binary else codec.read(decoder)

    def detach(post: Any) -> Any:
        return post._replace(data=post.data.copy()) if isinstance(post, PackedPosteriors) else post

    return Codec(codec.name, read, codec.write, detach)


PACKED_POSTERIORS = _packed(POSTERIORS, vectors=False)
PACKED_GAUSS_POSTERIORS = _packed(GAUSS_POSTERIORS, vectors=True)
