"""The five papers' scripts on a small demo corpus, and the report that judges their results."""

import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

EGS = Path(__file__).resolve().parent.parent / "egs"
sys.path.append(str(EGS / "papers"))

from evidence import BadResults, Run, bootstrap  # noqa: E402
from sphinx_scales import sphinx_features  # noqa: E402

SMALL = {  # the slowest first
    "gales": ["--rounds", 1],
    "cdf": [],
    "qfmllr": ["--ranks", 1, "--iterations", 1, "--score-every", 2],
    "wpc": ["--components", 15, "--own-k", 200],
    "ivector": ["--ivector-dim", 4],
}


def script(name, *words, fails=False):
    done = subprocess.run([EGS / name, *map(str, words)], capture_output=True, text=True)
    assert bool(done.returncode) == fails and "Traceback" not in done.stderr, done.stderr
    return done.stderr


def paper(demo, name, *options, out="papers", fails=False):
    paths = (demo / path for path in ("exp/deltas", "data/train", "data/test", out))
    small = ("--nj", 1, "--speakers", 3, *SMALL[name])
    return script(f"papers/{name}.sh", *small, *options, *paths, fails=fails)


def utterances(data):
    return {line.split()[0] for line in (data / "utt2spk").read_text().splitlines()}


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """The demo's corpus and model, after all five scripts and the report."""
    folder = tmp_path_factory.mktemp("papers") / 'it\'s a "$HOME", *; &'
    script("demo/run.sh", "--dir", folder, "--train-voices", 10, "--test-voices", 4)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda name: paper(folder, name, "--report", "false"), SMALL))
    script("papers/report.py", folder / "papers")
    return folder


def test_adaptation_removes_errors(demo):
    for name, systems in {
        "qfmllr": ["rank1-iter1", "exact-iter1", "default"],
        "gales": [
            *("incremental-constrained-block", "incremental-unconstrained-block"),
            *("constrained-2", "unconstrained-2", "variance-efficient-full"),
            *("sat1-constrained-2", "sat1-unconstrained-2"),
        ],
        "ivector": ["ivector-4", "fmllr-speaker"],
        "wpc": ["mllr", "wpc200-own"],
    }.items():
        run = Run(demo / "papers" / name)
        assert len(run.words) == 3
        for system in systems:
            assert run.count(system) < run.count("baseline"), (name, system)
    run = Run(demo / "papers/cdf")
    assert run.count("harsh-baseline") > run.count("clean-baseline")
    assert run.count("harsh-mllr") < run.count("harsh-baseline")
    spread = [run.measured(f"harsh-{row}", "delta_spread") for row in ("baseline", "statics")]
    assert spread[0] == pytest.approx(spread[1], rel=1e-4)
    run = Run(demo / "papers/gales")
    assert run.count("channel-baseline") < run.count("channel-clean-model")


def test_more_exact_updates_reach_higher_likelihoods(demo):
    run = Run(demo / "papers/qfmllr")
    order = ("baseline", "rank1-safe", "rank1-iter1", "exact-iter1")
    assert np.diff([run.measured(system, "loglike") for system in order]).min() > 0.1


def test_adaptive_training_with_mllr_raises_the_likelihood(demo):
    out = demo / "sat_mllr"
    paths = demo / "data/train", demo / "exp/deltas", out
    script("steps/train_sat_mllr.sh", "--nj", 1, "--rounds", 1, *paths)
    logs = (out / f"log/train.{n}.log" for n in (1, 2))
    first, second = (float(re.search(r"per frame was (\S+)", log.read_text())[1]) for log in logs)
    assert second > first + 0.1


def test_the_scored_sentences_are_held_out(demo):
    """They are none of those that gave a supervised transform or a reference."""
    own = {}
    for line in (demo / "data/test/utt2spk").read_text().splitlines():
        own.setdefault(line.split()[1], []).append(line.split()[0])
    kept = {"cdf": slice(0, None, 3), "wpc": slice(5, None), "qfmllr": slice(0, None, 2)}
    for name, which in kept.items():
        scored = utterances(demo / "papers" / name)
        speakers = [keys for keys in own.values() if scored.intersection(keys)]
        assert scored == {key for keys in speakers for key in sorted(keys)[which]}


def test_the_experiments_agree_with_the_programs(demo):
    """The experiments' own decoding and scoring count the errors that decode.sh does."""
    theirs = (demo / "exp/deltas/baseline/errors.txt").read_text().splitlines()
    ours = (demo / "papers/gales/baseline/errors.txt").read_text().splitlines()
    assert set(ours) <= {" ".join(line.split()[:3]) for line in theirs}


def test_the_report_shows_every_system_and_plot(demo):
    out = demo / "papers"
    text = (out / "RESULTS.md").read_text()
    rows = [line.split("\t") for line in (out / "results.tsv").read_text().splitlines()[1:]]
    assert {row[0] for row in rows} == set(SMALL)
    for name, system, errors, _, wer in rows:
        assert f"| {wer} | {errors} |" in text or system == "first-pass", (name, system)
    plots = re.findall(r"!\[.*\]\((.*)\)", text)
    assert len(plots) == 7 and all((out / plot).read_bytes()[1:4] == b"PNG" for plot in plots)
    assert text.splitlines()[2] == "| Paper | Claim | Their gain | Our gain | Verdict |"
    assert set(re.findall(r"\] \| ([a-z]+) \|$", text, re.M)) == {
        "open"
    }  # three speakers are too few
    assert "only one in 2" in text
    assert demo.parent.name not in text


def test_a_resumed_script_keeps_its_finished_systems(demo):
    out = demo / "papers"
    before, early = (out / "results.tsv").read_text(), out / "wpc/mllr/errors.txt"
    written = early.stat().st_mtime_ns
    (out / "wpc/wpc200-own/errors.txt").unlink()
    assert "other options" in paper(demo, "wpc", "--stage", 1, "--sentences", 4, fails=True)
    paper(demo, "wpc", "--stage", 1)
    assert (out / "results.tsv").read_text() == before and early.stat().st_mtime_ns == written


def test_bad_options_are_refused(demo):
    assert "takes numbers" in paper(demo, "qfmllr", "--ranks", "1,x", out="none", fails=True)
    assert "in both" in paper(demo, "cdf", "--brief-channels", "mild", out="both", fails=True)
    assert "--papers takes" in script(
        "an4/run.sh", "--papers", "x", "--dir", demo / "none", fails=True
    )
    assert "no paper's script" in script("papers/report.py", demo / "none", fails=True)
    assert not (demo / "none").exists()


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


def test_verdicts_follow_the_intervals(tmp_path):
    base, swing = np.arange(40, 80, 5), np.array([1, -1] * 4)
    run = fake_run(
        tmp_path,
        baseline=base,
        good=base - 10,
        near=base - 10 + swing,
        wild=base - 10 + 20 * swing,
        behind=base - 9,
    )
    pairs = ("good", "baseline"), ("baseline", "good"), ("near", "good")
    assert [run.beats("", "", *pair).verdict for pair in pairs] == ["held", "failed", "open"]
    assert run.beats("", "", "good", "baseline").ours.value == pytest.approx(1000 / base.mean())
    assert run.matches("", "", "near", "good").verdict == "held"
    assert run.matches("", "", "wild", "good").verdict == "open"  # it holds zero, but is wide
    assert run.matches("", "", "behind", "good").verdict == "failed"  # a small loss, but a sure one


def test_systems_must_cover_the_same_utterances(tmp_path):
    with pytest.raises(BadResults, match="does not cover"):
        fake_run(tmp_path, baseline=[1, 2], other=[1, 2, 3])
