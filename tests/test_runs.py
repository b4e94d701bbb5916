"""A speaker's utterances are decoded a run at a time, and that must not show."""

import threading
from pathlib import Path

import numpy as np
import pytest
from synthetic import BY_SPEAKER, assert_same_tables, load, write_corpus

from qfmllr import Posteriors, write_table
from qfmllr.cli import main
from qfmllr.io.kaldi.packed import PACKED_MATRIX
from qfmllr.io.kaldi.readers import TableLookup
from qfmllr.tables.job import Job


@pytest.fixture
def corpus(tmp_path, monkeypatch):
    """Each speaker takes two runs, and the archive is longer than the reader's buffer."""
    monkeypatch.chdir(tmp_path)
    return write_corpus(dim=20, utterances=12, frames=900)


def estimate(*words, status=0):
    assert main.run(["est-qfmllr", *words, "ark:out"]) == status
    return None if status else load("out")


def test_the_form_of_the_tables_changes_no_bit(corpus):
    wanted = estimate(*BY_SPEAKER)
    write_table("ark:backward.ark", reversed(corpus.feats.items()))
    write_table("ark:double.ark", corpus.feats, "double-matrix")
    write_table("ark,t:text.ark", corpus.posteriors, "posteriors")
    Path("ranges.scp").write_text(Path("feats.scp").read_text().replace("\n", "[0:899]\n"))
    for tables in [
        ("scp:feats.scp", "ark:cat post.ark |"),
        ("ark,o:cat feats.ark |", "ark:post.ark"),
        ("ark:cat backward.ark |", "ark:post.ark"),
        ("ark:backward.ark", "ark:text.ark"),
        ("ark:double.ark", "ark:post.ark"),
        ("scp:ranges.scp", "ark:ali.ark", "--post-type=ali"),
    ]:
        assert_same_tables(estimate(*BY_SPEAKER[:2], *tables), wanted)
    write_table("ark:last", {"cy": corpus.groups["cy"]}, "tokens")
    assert_same_tables(estimate("--spk2utt=ark:last", *BY_SPEAKER[1:]), {"cy": wanted["cy"]})


@pytest.mark.parametrize("fault", ["nan", "nan-post", "short", "no-post", "no-feats", "weights"])
def test_a_bad_utterance_within_a_run_is_skipped_alone(corpus, capsys, fault):
    feats, posts = corpus.feats, corpus.posteriors
    weights = {key: np.linspace(0.5, 1, 900, dtype=np.float32) for key in feats}
    if fault.startswith("no-"):
        del (posts if fault == "no-post" else feats)["cy-3"]
    elif fault == "short":  # the run's total length is still right
        posts["cy-3"] = posts["cy-3"].cut(0, 899)
        posts["cy-4"] = Posteriors.concatenate([posts["cy-4"], posts["cy-4"].cut(0, 1)])
    else:
        spoiled = {
            "nan": feats["cy-3"],
            "nan-post": posts["cy-3"].weights,
            "weights": weights["cy-3"],
        }
        spoiled[fault][77] = np.nan
    write_table("ark:feats.ark", feats)
    write_table("ark:post.ark", posts, "posteriors")
    write_table("ark:weights", weights, "vector")
    got, bad = (
        estimate("--weights=ark:weights", *BY_SPEAKER),
        ["cy-3"] + ["cy-4"] * (fault == "short"),
    )
    warnings = [line for line in capsys.readouterr().err.splitlines() if line.startswith("WARNING")]
    assert len(warnings) == len(bad)
    assert all(f"key '{key}'" in line for key, line in zip(bad, warnings, strict=True))
    good = {s: [key for key in keys if key not in bad] for s, keys in corpus.groups.items()}
    write_table("ark:spk2utt", good, "tokens")
    assert_same_tables(got, estimate("--weights=ark:weights", *BY_SPEAKER), 1e-4)


def test_an_error_within_a_run_names_its_utterance(corpus, capsys):
    corpus.posteriors["bob-5"].ids[9] = 10**6
    write_table("ark:post.ark", corpus.posteriors, "posteriors")
    estimate(*BY_SPEAKER, status=1)
    assert "key 'bob-5': it has transition-id 1000000" in capsys.readouterr().err


def test_entries_far_apart_do_not_hold_the_buffers(corpus):
    with TableLookup("ark:feats.ark", PACKED_MATRIX) as table:
        for key in ("ann-9", "bob-9", "cy-9"):
            assert table.get(key).data.flags.owndata
            np.testing.assert_array_equal(table.get(key).unpacked(), corpus.feats[key])


@pytest.mark.parametrize("failing", ["reader", "function"])
def test_threads_give_results_and_errors_in_order_and_then_end(failing):
    def items():
        yield from range(20 if failing == "reader" else 10**9)
        raise KeyError(20)

    def function(item):
        if item >= 20:
            raise KeyError(item)
        return -item

    got, before = [], set(threading.enumerate())
    with pytest.raises(KeyError, match="20"), Job(num_threads=3) as job:
        for result in job.map(function, items()):
            got.append(result)
    assert got == [-item for item in range(20)]
    for thread in set(threading.enumerate()) - before:
        thread.join(60)
        assert not thread.is_alive()
