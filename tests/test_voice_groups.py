"""In a flat folder, the recordings of one voice share a mean and a transform."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import tones
from synthetic import load
from test_adapt import MODEL, assert_kaldi_data_directory, rows, samples_of, table, template, truth  # noqa: F401
from test_parts import make_parts, taken
from test_resume import assert_resumes, stopped_run, whole_run

import qfmllr
from qfmllr import adapt_corpus
from qfmllr.adapt import grouping
from qfmllr.frontend.mfcc import KaldiMfcc, dither_seed, read_mfcc_config
from qfmllr.frontend.pipeline import Pipeline

pytestmark = pytest.mark.usefixtures("truth")


@pytest.fixture
def flat(truth):  # noqa: F811
    """The speakers take turns, and one recording cannot be read."""
    Path("flat").mkdir()
    for path in Path("audio").glob("*/*"):
        shutil.copy(path, f"flat/{path.stem}{path.parent.name}{path.suffix}")
    Path("flat/9.wav").write_bytes(b"RIFF not audio")
    Path("flat/9.txt").write_text("one")


@pytest.fixture
def true_groups(monkeypatch):
    monkeypatch.setattr(grouping, "group_recordings", lambda prints: np.arange(len(prints)) % 3)


@pytest.mark.usefixtures("flat", "true_groups")
def test_a_group_is_adapted_as_one_speaker_and_keys_stay():
    adapt_corpus(MODEL, "flat", "out", allow_loss=True)
    adapt_corpus(MODEL, "flat", "named", allow_loss=True, speaker_pattern=r"(9|[a-z]+)\.wav")
    adapt_corpus(MODEL, "flat", "alone", allow_loss=True, speakers="recording")
    assert table("out/utt2spk") == table("alone/utt2spk") and not Path("alone/groups.tsv").exists()
    assert all(row["group"] == "0" + row["key"][1:] for row in rows("out/groups.tsv"))
    assert_kaldi_data_directory("out")
    feats, transforms = load("out/feats.ark"), load("out/trans.ark")
    assert list(feats) == list(transforms) == list(table("out/utt2spk"))
    assert list(feats) == [row["key"] for row in rows("out/utterances.tsv")]
    front_end, named = KaldiMfcc(read_mfcc_config("conf/mfcc.conf")[0]), load("named/feats.ark")
    for key, adapted in qfmllr.read_table("scp:out/feats.scp"):
        assert np.abs(adapted - named[f"{key[1:]}-{key}"])[20:40].mean() < 0.2  # other dither
        # Each transform is one for its own speaker's mean, as Kaldi's programs would apply it.
        cepstra = front_end.compute(samples_of(f"flat/{key}.wav"), dither_seed(key))
        (plain,) = Pipeline.read(MODEL).apply_to_speaker([cepstra])
        np.testing.assert_allclose(
            qfmllr.apply_transform(transforms[key], plain), adapted, atol=2e-3
        )


@pytest.mark.usefixtures("flat", "true_groups")
def test_a_run_goes_on_after_a_group(capfd):
    options = {"allow_loss": True, "textgrid": True, "npy": True}
    wanted = whole_run("flat", **options)
    stopped_run("0cy", "flat", **options)
    assert_resumes(wanted, capfd, 8, "flat", **options)


def test_found_groups_are_the_same_in_parts(run):
    rng = np.random.default_rng(0)
    for number in range(12):
        words = list(rng.permutation([*tones.WORDS] * 2))
        tones.write_wav(f"flat/{number:02}.wav", tones.speak(rng, words, (0.9, 1.1)[number % 2])[0])
        Path(f"flat/{number:02}.txt").write_text(" ".join(words))
    assert "groups.tsv" in run("adapt", MODEL, "flat", "out").log
    found = rows("out/groups.tsv")
    assert all(int(row["key"]) % 2 == int(row["group"]) % 2 for row in found)
    assert len({row["group"] for row in found}) < 7
    wanted = taken("out")
    run("merge-results", *make_parts(run, 2, MODEL, "flat"), "out")
    assert taken("out") == wanted
