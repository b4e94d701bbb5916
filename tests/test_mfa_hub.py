"""MFA's models by hub name, from a local cache in huggingface_hub's layout. Nothing is fetched."""

import os
import sys
from pathlib import Path

import mfa_models
import numpy as np
import pytest
import tones
from test_adapt import ctm

from qfmllr import Adapter, QfmllrError

NAME, COMMIT = "SomeLab/tones_mfa", "1" * 40


@pytest.fixture
def snapshot(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    monkeypatch.setenv("HF_HUB_CACHE", str(tmp_path / "cache"))
    repository = tmp_path / "cache/models--SomeLab--tones_mfa"
    (repository / "refs").mkdir(parents=True)
    for revision in "main", "3.3.0":
        (repository / "refs" / revision).write_text(COMMIT)
    folder = repository / "snapshots" / COMMIT
    mfa_models.write_model(folder / "acoustic")
    mfa_models.edit_metadata(folder / "acoustic", dictionaries={"default": "lower"})
    (folder / "dictionary").mkdir()
    (folder / "dictionary/lower.dict").write_text(mfa_models.DICTIONARY)
    upper = "".join(f"{word}\t{phones}\n" for word, phones in tones.WORDS.items())
    (folder / "dictionary/upper.dict").write_text(upper)
    return folder


def test_a_hub_name_brings_the_model_and_its_dictionaries(snapshot, run):
    pytest.importorskip("huggingface_hub")
    said = [word for word, *_ in tones.write_speakers(Path("audio"), {"ann": 1.0}, 1)["ann-0"]]
    assert str(snapshot) in run("adapt", NAME, "audio", "out").log
    assert [word for word, *_ in ctm("out/words.ctm")["ann-0"]] == [w.lower() for w in said]
    run("adapt", "--lexicon=upper", f"{NAME}@3.3.0", "audio", "out")
    assert [word for word, *_ in ctm("out/words.ctm")["ann-0"]] == said

    mfa_models.edit_metadata(snapshot / "acoustic", dictionaries={"default": "other"})
    assert "--lexicon: lower, upper" in run("adapt", NAME, "audio", "out", fails=True).error
    error = run("adapt", "SomeLab/absent", "audio", "out", fails=True).error
    assert "no file or folder 'SomeLab/absent', and the Hugging Face hub did not give" in error
    (snapshot / "acoustic").rename(snapshot / "weights")
    assert "is not an MFA model" in run("adapt", NAME, "audio", "out", fails=True).error


def test_a_path_comes_first_and_the_extra_is_named(snapshot, monkeypatch):
    monkeypatch.setitem(sys.modules, "huggingface_hub", None)  # so importing it fails
    with pytest.raises(QfmllrError, match="extra 'hub'"):
        Adapter(NAME)
    os.mkdir("SomeLab")
    with pytest.raises(QfmllrError, match="no such file or folder"):
        Adapter(NAME)
    snapshot.rename(NAME)
    samples = tones.speak(np.random.default_rng(0), ["TWO"])[0]
    assert Adapter(NAME, passes=0).adapt(samples, tones.RATE, "two").words[0][0] == "two"


def test_dictionaries_by_speaker_are_refused_by_name(snapshot):
    Path("speakers.yaml").write_text("default: lower.dict\nann: upper.dict\n")
    with pytest.raises(QfmllrError, match="YAML of dictionaries by speaker"):
        Adapter(snapshot, lexicon="speakers.yaml")
