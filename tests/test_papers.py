"""The statistics behind the papers' verdicts. test_mini_librispeech.py runs their scripts."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

EGS = Path(__file__).resolve().parent.parent / "egs"
sys.path.append(str(EGS / "papers"))

from evidence import BadResults, Run, bootstrap  # noqa: E402
from sphinx_scales import sphinx_features  # noqa: E402


def script(name, *words, fails=False):
    done = subprocess.run([EGS / name, *map(str, words)], capture_output=True, text=True)
    assert bool(done.returncode) == fails and "Traceback" not in done.stderr, done.stderr
    return done.stderr


def utterances(data):
    return {line.split()[0] for line in (data / "utt2spk").read_text().splitlines()}


def test_sphinx_features_are_plain_differences_of_unliftered_cepstra():
    plain = np.random.default_rng(0).normal(size=(20, 13))
    kaldis = plain * (1 + 11 * np.sin(np.pi * np.arange(13) / 22))
    kaldis[:, 0] /= np.sqrt(2)
    t = 10
    deltas = [plain[at + 2] - plain[at - 2] for at in (t - 1, t, t + 1)]
    expected = np.concatenate([plain[t], deltas[1], deltas[2] - deltas[0]])
    np.testing.assert_allclose(sphinx_features(kaldis, 22)[t], expected)


def fake_run(folder, **systems):
    """Each speaker has one utterance of 100 words."""
    for name, errors in systems.items():
        (folder / name).mkdir(exist_ok=True)
        lines = (f"u{n} {count} 100 0 0 {count}\n" for n, count in enumerate(errors))
        (folder / name / "errors.txt").write_text("".join(lines))
    (folder / "utt2spk").write_text("".join(f"u{n} s{n}\n" for n in range(len(errors))))
    (folder / "systems.txt").write_text("\n".join(systems))
    (folder / "notes.tsv").write_text("")
    return Run(folder)


def test_the_interval_agrees_with_the_normal_one():
    extra = np.random.default_rng(0).normal(-2, 5, 200)
    gap, half = bootstrap(extra, np.full(200, 100)), 1.96 * extra.std() / np.sqrt(200)
    assert gap == pytest.approx((extra.mean(), extra.mean() - half, extra.mean() + half), abs=0.04)


@pytest.fixture
def systems(tmp_path):
    """`good` removes 17% of the errors."""
    base, swing = np.arange(40, 80, 5), np.array([1, -1] * 4)
    others = {"near": base - 10 + swing, "wild": base - 10 + 20 * swing, "behind": base - 9}
    return fake_run(tmp_path, baseline=base, good=base - 10, **others)


@pytest.mark.parametrize(
    "theirs, system, other, verdict",
    [
        ([17], "good", "baseline", "held"),
        ([5], "good", "baseline", "held"),
        ([30, 17], "good", "baseline", "held"),
        ([30], "good", "baseline", "weaker"),
        ([10], "near", "good", "not found"),
        ([10], "wild", "good", "open"),
        ([], "near", "good", "open"),
        ([10], "baseline", "good", "reversed"),
    ],
)
def test_a_gain_is_judged_beside_the_papers(systems, theirs, system, other, verdict):
    assert systems.beats("", theirs, system, other).verdict == verdict


def test_a_small_sure_loss_keeps_its_share_but_is_not_equal(systems):
    assert systems.keeps("", [88], "behind", "good").ours == "keeps 90.0 [90.0, 90.0]"
    assert systems.keeps("", [88], "behind", "good").verdict == "held"
    assert systems.keeps("", [95], "behind", "good").verdict == "weaker"
    assert systems.keeps("", [95], "wild", "good").verdict == "open"
    assert systems.matches("", [], "behind", "good").verdict == "reversed"
    assert systems.matches("", [], "near", "good").verdict == "held"
    assert systems.matches("", [], "wild", "good").verdict == "open"  # it holds zero, but is wide
    assert systems.matches("", [], "good", "behind", either_way=True).verdict == "not found"


def test_systems_must_cover_the_same_utterances(tmp_path):
    with pytest.raises(BadResults, match="does not cover"):
        fake_run(tmp_path, baseline=[1, 2], other=[1, 2, 3])
