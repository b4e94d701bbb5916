"""The parts of egs/adapt that choose the speech, plant errors and count what was repaired."""

import importlib.util
import random
import sys
from pathlib import Path

import numpy as np
import pytest
import tones
from conftest import ROOT
from test_adapt import samples_of, table

TEXTS = {
    "a": "THE KITCHEN WAS WARM ALL DAY",
    "b": "A MORNING WALK IS GOOD",
    "c": "NO",
}


def script(name):
    spec = importlib.util.spec_from_file_location(name, ROOT / f"egs/adapt/{name}.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.fixture
def planting(monkeypatch):
    monkeypatch.setitem(sys.modules, "common", script("common"))  # other recipes use that name too
    return script("wrong_transcripts")


@pytest.mark.parametrize(
    ("kind", "wrong"),
    [
        ("swapped", TEXTS["b"]),
        ("one wrong word", "THE MORNING WAS WARM ALL DAY"),
        ("start cut", "WAS WARM ALL DAY"),
        ("end cut", "THE KITCHEN WAS WARM"),
    ],
)
def test_each_kind_of_error_is_planted_where_it_can_be(planting, kind, wrong):
    assert planting.spoiled(kind, "a", TEXTS, random.Random(0)) == wrong
    assert planting.spoiled(kind, "c", TEXTS, random.Random(0)) is None


def test_a_joined_recording_knows_where_its_real_words_are(planting, tmp_path):
    tones.write_wav(tmp_path / "clip.wav", np.ones(tones.RATE, np.int16))
    tables = {"wav.scp": dict.fromkeys(TEXTS, tmp_path / "clip.wav"), "text": TEXTS}
    pieces = [("speech", "a"), ("text", "b"), ("zeros", "a"), ("real", "c")]
    truth = planting.write_joined(tmp_path / "all.wav", pieces, tables, {"c": [("NO", 0.25, 0.5)]})
    assert truth == [("NO", 2.25, 2.5)]
    assert samples_of(tmp_path / "all.wav").tolist() == np.repeat([1, 0, 1], tones.RATE).tolist()
    assert (tmp_path / "all.txt").read_text().splitlines() == [TEXTS["b"], "NO"]
    assert planting.count_in_place(truth, [("NO", 2.1, 2.6)]) == 1
    assert planting.count_in_place(truth, [("NO", 2.25, 2.8), ("YES", 2.25, 2.5)]) == 0


def test_only_sentences_of_known_words_make_a_data_directory(tmp_path):
    prepare = script("prepare")
    for speaker in ("19", "103"):
        (folder := tmp_path / "corpus" / speaker / "7").mkdir(parents=True)
        lines = f"{speaker}-7-0 YES NO\n{speaker}-7-1 YES MAYBE\n"
        (folder / f"{speaker}-7.trans.txt").write_text(lines)
    prepare.write_data(tmp_path, prepare.read_librispeech(tmp_path / "corpus", {"YES", "NO"}))
    assert list(table(tmp_path / "spk2utt").items()) == [("0019", "0019-7-0"), ("0103", "0103-7-0")]
    assert Path(table(tmp_path / "wav.scp")["0019-7-0"]) == tmp_path / "corpus/19/7/19-7-0.flac"
