"""est-qfmllr and est-cdf-map are as careful by default as `qfmllr adapt` is."""

from pathlib import Path

import numpy as np
import pytest
from synthetic import BY_SPEAKER, assert_same_tables, load, write_corpus

from qfmllr import write_table
from qfmllr.cli import main


def run(*words):
    assert main.run(list(words)) == 0


def estimated(*words):
    """Every number of the transforms, also of those by class."""
    run("est-qfmllr", *words, "ark,t:out")
    numbers = (word for word in Path("out").read_text().split() if word[0] in "-0123456789")
    return np.array(list(map(float, numbers)))


@pytest.mark.parametrize(
    ("words", "count"),
    [
        (BY_SPEAKER[1:], 270),  # by utterance, of 300 frames
        (BY_SPEAKER, 180),  # 1,200 frames
        (["--from-stats", "final.mdl", "ark:stats"], 180),
        (["--regtree=tree", "--fmllr-min-count=1100", *BY_SPEAKER], 180),  # only the root
        (["--incremental", "--spk2utt=ark:two", *BY_SPEAKER[1:]], 270),
    ],
)
def test_the_prior_of_300_frames_fades_toward_3000(corpus, words, count):
    run("acc-stats", "--type=qfmllr", *BY_SPEAKER, "ark:stats")
    run("make-regtree", "--max-leaves=3", "final.mdl", "tree")
    write_table("ark:two", {s: keys[:2] for s, keys in corpus.groups.items()}, "tokens")
    default = estimated(*words)
    np.testing.assert_allclose(default, estimated(f"--prior-count={count}", *words), atol=1e-3)
    assert np.abs(default - estimated("--prior-count=0", *words)).max() > 0.01


def test_a_whole_speaker_gets_the_plain_estimate(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_corpus(speakers=["ann"], frames=800)
    np.testing.assert_array_equal(estimated(*BY_SPEAKER), estimated("--prior-count=0", *BY_SPEAKER))


def test_a_map_goes_half_of_the_papers_way(corpus):
    write_table("ark:far", {key: 2 * feats + 5 for key, feats in corpus.feats.items()})
    run("est-cdf", "ark:feats.ark", "cdf")
    for name, options in ("half", []), ("whole", ["--strength=1"]):
        run("est-cdf-map", "--spk2utt=ark:spk2utt", *options, "cdf", "ark:far", "ark:maps")
        run("apply-cdf-map", "--utt2spk=ark:utt2spk", "ark:maps", "ark:far", f"ark:{name}")
    far, whole = load("far"), load("whole")
    assert all(abs(far[key].mean() - whole[key].mean()) > 3 for key in far)
    assert_same_tables(load("half"), {key: (far[key] + whole[key]) / 2 for key in far}, 0.02)
