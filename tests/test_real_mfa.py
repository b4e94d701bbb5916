"""MFA itself aligns with a model that we wrote. It is slow, so it runs only with QFMLLR_MFA set."""

import csv
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from conftest import shared
from praatio.textgrid import openTextgrid

MFA = os.environ.get("QFMLLR_MFA") and os.path.abspath(os.environ["QFMLLR_MFA"])
pytestmark = pytest.mark.skipif(not MFA, reason="QFMLLR_MFA does not name the program mfa")


def mfa_align(dictionary, model, out):
    """MFA's log-likelihood per frame. Its TextGrids go into `out`."""
    variables = {
        "PATH": f"{os.path.dirname(MFA)}{os.pathsep}{os.environ['PATH']}",
        "MFA_ROOT_DIR": os.path.abspath(f"{out}-work"),
        "PYTHONPATH": "",
    }
    command = [MFA, "align", "corpus", dictionary, model, out, "--no_use_mp", "--num_jobs=1"]
    command += ["--beam", "200", "--retry_beam", "400"]  # the recording is long
    result = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    with open(f"{out}/alignment_analysis.csv") as file:
        (row,) = csv.DictReader(file)
    return float(row["overall_log_likelihood"])


def word_times(folder):
    (path,) = Path(folder).rglob("*.TextGrid")
    words = openTextgrid(str(path), includeEmptyIntervals=False).getTier("words").entries
    return np.array([(word.start, word.end) for word in words])


def test_mfa_aligns_with_our_adapted_model_and_it_fits_better(tmp_path, monkeypatch, run):
    model, dictionary = shared("mfa/trained/so762.zip"), shared("mfa/trained/so762.dict")
    monkeypatch.chdir(tmp_path)
    os.makedirs("corpus/ann")
    for suffix in ("flac", "lab"):
        shutil.copy(shared(f"mfa/acoustic_corpus.{suffix}"), "corpus/ann")
    lexicon = f"--lexicon={dictionary}"
    run("adapt", lexicon, "--write-model=adapted.zip", model, "corpus", "out")

    before = mfa_align(dictionary, model, "mfa-before")
    after = mfa_align(dictionary, "adapted.zip", "mfa-after")
    assert after > before + 1

    # MFA 3.3.9 makes one pass, so we do too.
    run("adapt", lexicon, "--passes=0", "--textgrid", "adapted.zip", "corpus", "ours")
    ours, theirs = word_times("ours"), word_times("mfa-after")
    assert ours.shape == theirs.shape == (59, 2)
    assert np.mean(np.abs(ours - theirs) < 0.025) > 0.9
