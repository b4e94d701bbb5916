"""MFA's models by hub name: from a local cache in the hub's layout, and a server of our own."""

import os
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import mfa_models
import numpy as np
import pytest
import tones
from test_adapt import ctm

from qfmllr import Adapter, QfmllrError

NAME, COMMIT = "hf:SomeLab/tones_mfa", "1" * 40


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

    error = run("adapt", "--lexicon=uper", NAME, "audio", "out", fails=True).error
    assert "--lexicon is 'uper'" in error and "that has lower, upper" in error

    mfa_models.edit_metadata(snapshot / "acoustic", dictionaries={"default": "other"})
    assert "--lexicon: lower, upper" in run("adapt", NAME, "audio", "out", fails=True).error
    error = run("adapt", "hf:SomeLab/absent", "audio", "out", fails=True).error
    assert "no file or folder 'hf:SomeLab/absent', and the Hugging Face hub did not give" in error
    (snapshot / "acoustic").rename(snapshot / "weights")
    assert "is not an MFA model" in run("adapt", NAME, "audio", "out", fails=True).error


def test_a_path_comes_first_and_the_extra_is_named(snapshot, monkeypatch):
    monkeypatch.setitem(sys.modules, "huggingface_hub", None)  # so importing it fails
    with pytest.raises(QfmllrError, match="extra 'hub'"):
        Adapter(NAME)
    name = "MontrealCorpusTools/tones"
    os.mkdir("MontrealCorpusTools")
    with pytest.raises(QfmllrError, match="no such file or folder"):
        Adapter(name)
    snapshot.rename(name)
    samples = tones.speak(np.random.default_rng(0), ["TWO"])[0]
    assert Adapter(name, passes=0).adapt(samples, tones.RATE, "two").words[0][0] == "two"


@pytest.fixture
def requests(tmp_path, monkeypatch):
    """The paths that a hub on the loopback was asked for. It has no models."""
    pytest.importorskip("huggingface_hub")
    seen = []

    class Hub(BaseHTTPRequestHandler):
        def do_GET(self):
            seen.append(self.path)
            self.send_error(404)

        do_HEAD = do_POST = do_GET

    with HTTPServer(("127.0.0.1", 0), Hub) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        monkeypatch.chdir(tmp_path)
        for name in [name for name in os.environ if name.startswith(("HF_", "HUGGING"))]:
            monkeypatch.delenv(name)
        monkeypatch.setenv("HF_ENDPOINT", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("HF_HOME", str(tmp_path / "home"))
        monkeypatch.setenv("HF_HUB_DISABLE_TELEMETRY", "1")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield seen
        server.shutdown()


def test_only_hub_names_reach_the_hub(requests, run):
    tones.write_speakers(Path("audio"), {"ann": 1.0}, 1)
    for words in (
        ["adapt", "exp/tri4", "audio", "out"],
        ["adapt", "hf:exp/tri4/final.mdl", "audio", "out"],
        ["adapt", "SomeLab/tones@1", "audio", "out"],
        ["acc-population-stats", "exp/tri4", "audio", "stats"],
    ):
        error = run(*words, fails=True).error
        assert "no such file or folder" in error and "as hf:OWNER/NAME" in error
    code = "import qfmllr; qfmllr.Adapter('exp/tri4')"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "as hf:OWNER/NAME" in result.stderr
    assert requests == []
    for name in ("hf:SomeLab/absent", "MontrealCorpusTools/absent"):
        assert "hub did not give" in run("adapt", name, "audio", "out", fails=True).error
        assert any(name.removeprefix("hf:") in path for path in requests)


def test_dictionaries_by_speaker_are_refused_by_name(snapshot):
    Path("speakers.yaml").write_text("default: lower.dict\nann: upper.dict\n")
    with pytest.raises(QfmllrError, match="YAML of dictionaries by speaker"):
        Adapter(snapshot, lexicon="speakers.yaml")
