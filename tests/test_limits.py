"""Input at the edge of what the programs take: each case gets its documented outcome."""

import fcntl
import os
import struct
from pathlib import Path

import numpy as np
import pytest
from synthetic import BY_SPEAKER, assert_same_tables, load

from qfmllr import QfmllrError, write_table
from qfmllr.cli import main
from qfmllr.io import inputs, pipes, spool

FST_HEADER = b"\xd6\xfd\xb2\x7e\6\0\0\0vector"


@pytest.fixture
def log_of(corpus, capsys):
    """Runs a program in this process, checks its status, and gives its log."""

    def log_of(*words, status=0, alias=""):
        assert main.run(list(words), alias) == status
        return capsys.readouterr().err

    return log_of


@pytest.mark.parametrize(
    "words",
    [
        ["est-fmllr"],
        ["est-qfmllr", "--prior-count=0"],
        ["est-mllr"],
        ["est-fmllr", "--incremental"],
        ["est-fmllr", "--num-em-iters=2"],
    ],
)
def test_the_totals_count_the_speakers_that_kept_their_start(corpus, log_of, words):
    assert "0 of 3 speakers kept their starting transform." in log_of(*words, *BY_SPEAKER, "ark:a")
    # Incrementally, bob's second utterance brings enough frames, but too late to be of use.
    bob = corpus.groups["bob"][: 2 if "--incremental" in words else 1]
    write_table("ark:spk2utt", {**corpus.groups, "bob": bob}, "tokens")
    assert "1 of 3 speakers kept their starting transform." in log_of(*words, *BY_SPEAKER, "ark:a")


@pytest.mark.parametrize("post_type", ["transition", "ali", "gauss"])
@pytest.mark.parametrize(
    "lattice",
    [
        b"ann-0 " + FST_HEADER + b"\x10\0\0\0compactlattice44" + bytes(99),
        b"ann-0 " + FST_HEADER + b"\x08\0\0\0lattice4" + bytes(99),
        b"ann-0 \n0\t1\t7\t4.5,-30.25,2_1_1\n1\t0,0,\n\n",
        b"ann-0 \n0\t1\t0\t0\n1\t2\t3\t7\t4.5,-30.25\n2\n\n",
    ],
)
def test_lattices_are_named(log_of, lattice, post_type):
    Path("post.ark").write_bytes(lattice)
    log = log_of("est-fmllr", f"--post-type={post_type}", *BY_SPEAKER, "ark:out", status=1)
    assert "key 'ann-0': these are lattices" in log and "lattice-to-post" in log


@pytest.mark.parametrize("gaussians", [False, True])
def test_double_precision_posteriors_give_the_same_transforms(corpus, log_of, gaussians):
    def integer(value):
        return struct.pack("<bi", 4, value)

    for name, form, tag in ("single", "f", b"FV "), ("double", "d", b"DV "):
        size, parts = struct.calcsize(form), []
        weight = bytes([size]) + struct.pack(form, 0.5)
        if gaussians:
            weight = tag + integer(3) + struct.pack(f"<3{form}", 0.5, 0.25, 0.25)
        for key, ids in corpus.alignments.items():
            parts += [key.encode(), b" \0B", integer(len(ids)), integer(0)]
            labels = corpus.model.transitions.pdf_of[ids] if gaussians else ids
            parts += [integer(1) + integer(label) + weight for label in labels[1:]]
        Path("post.ark").write_bytes(b"".join(parts))
        flag = "--post-type=" + ("gauss" if gaussians else "transition")
        assert "0 of 3 speakers kept" in log_of("est-fmllr", flag, *BY_SPEAKER, f"ark:{name}")
    assert_same_tables(load("double"), load("single"))


def test_negative_weights_are_refused_except_under_kaldis_names(corpus, log_of):
    weights = {key: np.ones(300) for key in corpus.feats}
    weights["cy-3"][5] = -0.5
    write_table("ark:weights", weights, "vector")
    refusal = "key 'cy-3': the weights hold a negative number"
    words = "--weights=ark:weights", *BY_SPEAKER, "ark:out"
    assert refusal in log_of("est-fmllr", *words)
    assert refusal in log_of("est-cdf", words[0], "ark:feats.ark", "cdf")
    assert "Done 12 files" in log_of("est-fmllr", *words, alias="gmm-est-fmllr")


@pytest.mark.filterwarnings("error")  # pytest warns of an exception in __del__
def test_a_full_tmpdir_gets_one_message(log_of, monkeypatch):
    monkeypatch.setattr(spool, "MEMORY_BYTES", 0)
    monkeypatch.setattr("qfmllr.adapt.speech.BATCH_FRAMES", 50)  # the first batch stays in memory
    monkeypatch.setattr(spool, "_temporary_file", lambda: open("/dev/full", "r+b"))  # noqa: SIM115
    log = log_of("est-qfmllr", *BY_SPEAKER, "ark:out", status=1)
    assert "cannot write a temporary file: No space" in log and "TMPDIR" in log


def test_a_key_may_reach_its_limit_but_not_pass_it(corpus):
    write_table("ark:longest", {"k" * 4096: np.eye(2)})
    assert list(load("longest")) == ["k" * 4096]
    Path("over").write_bytes(b"k" + Path("longest").read_bytes())
    for call in lambda: load("over"), lambda: write_table("ark:x", {"k" * 4097: np.eye(2)}):
        with pytest.raises(QfmllrError, match="over the limit of 4096 bytes") as error:
            call()
        assert len(str(error.value)) < 200


def test_an_endless_text_matrix_stops_at_the_limit(log_of, monkeypatch):
    monkeypatch.setattr(inputs, "MAX_UNSIZED_BYTES", 1 << 20)
    log = log_of("compute-lik", "final.mdl", "ark:echo 'a ['; yes 1 2 3 |", "ark:out", status=1)
    assert "key 'a': an object runs on past the limit" in log


def test_widened_pipes_leave_half_of_the_quota():
    quota = 64 << 20
    assert [pipes.pipe_size(quota, cores) >> 10 for cores in (2, 32, 64, 256)] == [256, 128, 64, 64]
    reader, writer = os.pipe()
    pipes.widen(writer)
    assert 1 << 16 <= fcntl.fcntl(reader, fcntl.F_GETPIPE_SZ) <= 1 << 18
    os.close(reader)
    os.close(writer)


def test_a_spool_survives_reads_and_writes_that_do_only_some_of_the_bytes(monkeypatch):
    def short(call):
        return lambda descriptor, parts, at: call(descriptor, [parts[0][:5000]], at)

    monkeypatch.setattr(spool, "MEMORY_BYTES", 0)
    monkeypatch.setattr(os, "pwritev", short(os.pwritev))
    monkeypatch.setattr(os, "preadv", short(os.preadv))
    frames = np.random.default_rng(0).normal(size=(900, 13)).astype("f")
    items = [("first",), ("all", frames, frames.T, frames[::2], frames[:0]), [frames] * 2]
    items.append([frames + n for n in range(70)])  # more large arrays than go in one call
    store = spool.Spool()
    for item in items:
        store.append(item)
    np.testing.assert_equal(list(store), items)
    assert store[1][1].flags.writeable
