"""Seeded property tests of every format: round trips, truncations and damage."""

import contextlib
import os

import numpy as np
import pytest
from synthetic import draw, random_gmm, random_model, random_posteriors

from qfmllr.adapt.clustering import build_tree
from qfmllr.adapt.fmllr import FmllrOptions
from qfmllr.adapt.mllr import Mllr, MllrOptions
from qfmllr.adapt.qfmllr import Qfmllr, QuickOptions
from qfmllr.adapt.speech import Batch
from qfmllr.errors import QfmllrError
from qfmllr.io.kaldi import objects
from qfmllr.io.kaldi.models import MODEL
from qfmllr.io.kaldi.packed import PACKED_MATRIX
from qfmllr.io.kaldi.posteriors import (
    GAUSS_POSTERIORS,
    PACKED_GAUSS_POSTERIORS,
    PACKED_POSTERIORS,
    POSTERIORS,
)
from qfmllr.io.kaldi.readers import TableReader
from qfmllr.io.kaldi.regtree import REGTREE
from qfmllr.io.kaldi.tokens import Encoder
from qfmllr.io.kaldi.transforms import transforms_codec
from qfmllr.io.kaldi.writers import TableWriter
from qfmllr.io.methods.stats import STATS
from qfmllr.model.methods.results import ModelTransforms
from qfmllr.model.posteriors import GaussPosteriors
from qfmllr.model.transitions import HmmState, Model, TransitionModel


def gauss_posteriors(rng, size):
    offsets, pdfs, _ = random_posteriors(rng, size, 50)
    sizes = rng.integers(1, 4, len(pdfs), np.int32)
    return GaussPosteriors(offsets, pdfs, sizes, rng.random(sizes.sum(), np.float32))


def tuple_model(rng, _):
    """A state whose self-loop has its own pdf, as in chain topologies."""
    topology = {3: (HmmState(0, 1, ((0, 0.5), (1, 0.5))), HmmState(-1, -1, ()))}
    return Model(random_gmm(rng, 2, (1, 2)), TransitionModel(topology, np.array([[3, 0, 0, 1]])))


def statistics(rng, size):
    gmm = random_gmm(rng, 2, (1, 2, 1))
    estimator = (
        Qfmllr(gmm, FmllrOptions(), QuickOptions(1))
        if size % 2
        else Mllr(gmm, MllrOptions("efficient-full"))
    )
    sums = estimator.accumulate([Batch(*draw(rng, gmm, 9))], estimator.start())
    return sums.after(rng.random((2, 3))) if size % 2 else sums


def class_transforms(rng, size):
    matrices = rng.random((2, 2, 3), np.float32)
    return ModelTransforms(
        matrices, np.array([1, 0, 1]), *(("diag", matrices[:, :, 1:]) if size % 2 else ())
    )


def matrix(rng, size, dtype=np.float32):
    return (rng.normal(size=(size, 3 if size else 0)) * 10.0 ** rng.integers(-9, 9)).astype(dtype)


EXACT = {
    "matrix": (objects.MATRIX, matrix),
    "double-matrix": (objects.DOUBLE_MATRIX, lambda rng, n: matrix(rng, n, np.float64)),
    "vector": (objects.VECTOR, lambda rng, n: rng.random(n, np.float32)),
    "double-vector": (objects.DOUBLE_VECTOR, lambda rng, n: rng.random(n)),
    "number": (objects.NUMBER, lambda rng, n: n / 4),
    "int-vector": (objects.INT_VECTOR, lambda rng, n: rng.integers(-9, 2**31, n, np.int32)),
    "int-lists": (
        objects.INT_LISTS,
        lambda rng, n: [np.arange(k, dtype=np.int32) for k in range(n)],
    ),
    "token": (objects.TOKEN, lambda rng, n: f"语{n}"),
    "tokens": (objects.TOKENS, lambda rng, n: [f"é·{k}" for k in range(n)]),
    "posteriors": (POSTERIORS, lambda rng, n: random_posteriors(rng, n, 9999)),
    "gauss-posteriors": (GAUSS_POSTERIORS, gauss_posteriors),
    "ubm": (MODEL, lambda rng, n: Model(random_gmm(rng, 2, (n + 1,)))),
    "triples": (MODEL, lambda rng, n: random_model(rng, 1, phones=1, size=1)),
    "tuples": (MODEL, tuple_model),
    "regtree": (
        REGTREE,
        lambda rng, n: build_tree(random_gmm(rng, 2, (2, 3)), n + 1, np.ones(2), np.zeros(0)),
    ),
    "transforms": (transforms_codec(ModelTransforms), class_transforms),
    "statistics": (STATS, statistics),
}
LOSSY = {name: (getattr(objects, name), matrix) for name in ("CM", "CM2", "CM3")}
LINES = {
    "number",
    "int-vector",
    "int-lists",
    "token",
    "tokens",
    "posteriors",
}  # end where the line does


def flat(value):
    """Everything that an object holds, for comparing."""
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, tuple | list):
        return [flat(part) for part in value]
    return flat(list(vars(value).values())) if hasattr(value, "__dict__") else value


def encoded(codec, value):
    codec.write(encoder := Encoder(binary=True), value)
    return b"".join(encoder.parts)


def archive(path, name, mode, sizes):
    (codec, make), rng = {**EXACT, **LOSSY}[name], np.random.default_rng(0)
    entries = [(f"ключ-{index}", make(rng, size)) for index, size in enumerate(sizes)]
    with TableWriter(f"ark,scp,{mode}:{path},{path}.scp", codec) as writer:
        for entry in entries:
            writer.write(*entry)
    return codec, entries


def rewrite(path, data):
    path.unlink()  # some file systems flush a file that is overwritten
    path.write_bytes(data)


def read(specifier, codec):
    with TableReader(specifier, codec) as table:
        return list(table)


@pytest.mark.parametrize("mode", ["b", "t"])
@pytest.mark.parametrize("name", EXACT)
def test_round_trip(tmp_path, name, mode):
    codec, entries = archive(tmp_path / "a", name, mode, [3, 0, 1, 0, 8, 0])
    for specifier in (f"ark:{tmp_path}/a", f"scp:{tmp_path}/a.scp", f"ark,bg:cat {tmp_path}/a |"):
        back = read(specifier, codec)
        assert [(key, encoded(codec, value)) for key, value in back] == [
            (key, encoded(codec, value)) for key, value in entries
        ]
        if codec is not MODEL and name != "transforms":
            assert flat(back) == flat(entries)


@pytest.mark.parametrize("mode", ["b", "t"])
@pytest.mark.parametrize("name", ["matrix", "posteriors", "int-vector"])
def test_objects_longer_than_the_read_buffer(tmp_path, name, mode):
    codec, entries = archive(tmp_path / "a", name, mode, [70000, 2])
    for specifier in (f"ark:{tmp_path}/a", f"ark:cat {tmp_path}/a |"):
        assert [encoded(codec, v) for _, v in read(specifier, codec)] == [
            encoded(codec, v) for _, v in entries
        ]


@pytest.mark.parametrize(("name", "step"), [("CM", 1 / 63), ("CM2", 1 / 65535), ("CM3", 1 / 255)])
def test_compression_errs_by_under_a_step(tmp_path, name, step):
    codec, entries = archive(tmp_path / "a", name, "b", [50, 0, 1, 3])
    for (_, got), (_, want) in zip(read(f"ark:{tmp_path}/a", codec), entries, strict=True):
        assert got.shape == want.shape
        assert not want.size or np.abs(got - want).max() <= step * np.ptp(want)


@pytest.mark.parametrize("mode", ["b", "t"])
@pytest.mark.parametrize("name", [*EXACT, *LOSSY])
def test_every_truncation_is_an_error_or_a_valid_prefix(tmp_path, name, mode):
    path = tmp_path / "a"
    codec, _ = archive(path, name, mode, [1, 2])
    data, errors = path.read_bytes(), 0
    whole = [(key, encoded(codec, value)) for key, value in read(f"ark:{path}", codec)]
    by_line = name.startswith("token") or (mode == "t" and name in LINES)
    for end in range(0, len(data), 1 + len(data) // 300):
        rewrite(path, data[:end])
        try:
            got = [(key, encoded(codec, value)) for key, value in read(f"ark:{path}", codec)]
        except QfmllrError as error:
            assert str(path) in str(error)
            errors += 1
            continue
        if by_line:  # a last line without its newline is valid, so a cut one cannot be told
            got = got[:-1]
        assert got == whole[: len(got)], end
    assert errors or by_line


@pytest.mark.parametrize("mode", ["b", "t"])
@pytest.mark.parametrize("name", [*EXACT, *LOSSY])
def test_damage_gives_our_error_or_an_object(tmp_path, name, mode):
    path, rng = tmp_path / "a", np.random.default_rng(1)
    codec, _ = archive(path, name, mode, [1, 2])
    data = path.read_bytes()
    patches = [b"\xff", b"\x7f", b"\0", b" ", b"-", b"9999999999", b"]", b"\n", b"nan", b""]
    for _ in range(int(os.environ.get("QFMLLR_FUZZ_CASES", 100))):
        damaged = bytearray(data)
        for at in rng.integers(len(data), size=rng.integers(1, 4)):
            damaged[at : at + 1] = patches[rng.integers(10)] if rng.random() < 0.7 else rng.bytes(1)
        rewrite(path, damaged)
        with contextlib.suppress(QfmllrError):  # any other exception fails the test
            assert all(key for key, _ in read(f"ark:{path}", codec))


@pytest.mark.parametrize(
    ("name", "packed"),
    [
        ("matrix", PACKED_MATRIX),
        ("double-matrix", PACKED_MATRIX),
        ("CM", PACKED_MATRIX),
        ("posteriors", PACKED_POSTERIORS),
        ("gauss-posteriors", PACKED_GAUSS_POSTERIORS),
    ],
)
def test_packed_entries_hold_the_same_even_if_damaged(tmp_path, name, packed):
    path, rng = tmp_path / "a", np.random.default_rng(2)
    codec, _ = archive(path, name, "b", [1, 9, 0, 4])
    codec, data = objects.MATRIX if packed is PACKED_MATRIX else codec, path.read_bytes()

    def outcome(codec):
        try:
            entries = read(f"ark:{path}", codec)
        except QfmllrError as error:
            return str(error)
        values = [v.unpacked() if hasattr(v, "unpacked") else v for _, v in entries]
        arrays = [array for v in values for array in (v if isinstance(v, tuple) else [v])]
        return [key for key, _ in entries], [(a.shape, a.dtype, a.tobytes()) for a in arrays]

    for case in range(int(os.environ.get("QFMLLR_FUZZ_CASES", 100))):
        at = rng.integers(len(data))
        if case:
            rewrite(path, data[:at] + (rng.bytes(1) + data[at + 1 :]) * (case % 4 > 0))
        assert outcome(packed) == outcome(codec)


def test_lists_of_one_length_come_as_a_matrix(tmp_path):
    even = np.arange(12, dtype=np.int32).reshape(4, 3)
    entries = {"even": even, "uneven": [even[0], even[1, :1], even.ravel()], "short": [even[0], []]}
    with TableWriter(f"ark:{tmp_path}/a", objects.INT_LISTS) as writer:
        for entry in entries.items():
            writer.write(*entry)
    got = dict(read(f"ark:{tmp_path}/a", objects.INT_LISTS))
    assert flat(list(got.values())) == flat(list(entries.values()))
    assert got["even"].shape == (4, 3)
