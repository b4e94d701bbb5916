"""Models and tables of other kinds: each is read as its maker reads it, or named for what it is."""

import copy
import dataclasses
import pickle
import shutil
from pathlib import Path

import mfa_models
import numpy as np
import pytest
from conftest import shared
from drop_in import kaldis, needs_kaldi, succeed
from synthetic import load, random_gmm
from test_adapt import MODEL, samples_of, template, truth  # noqa: F401

from qfmllr import Adapter, QfmllrError
from qfmllr.cli import main
from qfmllr.io.kaldi.models import read_model, write_model
from qfmllr.workflow.system import open_system


@pytest.mark.usefixtures("truth")
def test_a_neural_model_is_named_with_what_we_can_do_for_it():
    Path("vosk/am").mkdir(parents=True)
    transitions = Path(MODEL, "final.mdl").read_bytes().partition(b"<DIMENSION>")[0]
    Path("vosk/am/final.mdl").write_bytes(transitions + b"<Nnet3> \ninput-node name=input dim=40\n")
    for model in "vosk", "vosk/am", shutil.make_archive("vosk", "zip", ".", "vosk"):
        with pytest.raises(QfmllrError, match=r"neural model.*qfmllr extract-online-ivector"):
            Adapter(model)


@pytest.mark.parametrize("mode", ["ark", "ark,t"])
def test_maps_are_sent_to_their_own_program(corpus, run, mode):
    main.run(["est-cdf", "ark:feats.ark", "cdf"])
    main.run(["est-cdf-map", "cdf", "ark:feats.ark", f"{mode}:maps"])
    error = run("apply-transform", "ark:maps", "ark:feats.ark", "ark:out", fails=True).error
    assert "use apply-cdf-map" in error


@pytest.mark.usefixtures("truth")
def test_mfa_has_no_tokenizer_for_english(capfd):
    mfa_models.write_model(Path("mfa"))
    mfa_models.edit_metadata("mfa", language="english")
    Path("tones.dict").write_text(mfa_models.DICTIONARY)
    Adapter("mfa", lexicon="tones.dict")
    assert "tokenizer" not in capfd.readouterr().err


@pytest.mark.usefixtures("truth")
def test_a_result_keeps_its_flag_in_every_copy():
    text = Path("audio/ann/0.txt").read_text()
    speech = Adapter(MODEL).adapt(samples_of("audio/ann/0.wav"), 8000, text)
    assert speech.score is not None and len(speech.word_scores) == len(text.split())
    speech = dataclasses.replace(speech, flag="doubtful")
    others = dataclasses.replace(speech, words=[]), copy.copy(speech), copy.deepcopy(speech)
    for other in (*others, pickle.loads(pickle.dumps(speech))):
        assert (other.flag, other.score) == ("doubtful", speech.score)
        assert other.word_scores == speech.word_scores


def test_a_missing_tree_comes_with_its_remedy(tmp_path):
    source = shared("kaldi-reference/mini-librispeech")
    for name in "final.mdl", "cmvn_opts", "phones.txt":
        (tmp_path / name).symlink_to(source / "exp/tri3b" / name)
    with pytest.raises(QfmllrError, match="needs its tree; copy the file 'tree' from"):
        open_system(str(tmp_path)).open_lexicon()


@needs_kaldi
@pytest.mark.usefixtures("truth")
def test_an_online_model_with_pitch_gets_kaldis_features():
    Path("online/conf").mkdir(parents=True)
    model = read_model(f"{MODEL}/final.mdl")
    gmm = random_gmm(np.random.default_rng(0), 33, np.diff(model.gmm.offsets))
    for name in "final.mdl", "final.oalimdl":
        write_model(f"online/{name}", model._replace(gmm=gmm))
    configs = {
        "mfcc": "--sample-frequency=8000 --num-ceps=8 --dither=0",
        "pitch": "--sample-frequency=8000 --max-f0=800",
        "pitch_process": "--pitch-scale=3 --pov-offset=0.5 --delta-pitch-noise-stddev=0 "
        "--normalization-left-context=40 --normalization-right-context=10",
        "online_cmvn": "",
    }
    for name, options in configs.items():
        Path(f"online/conf/{name}.conf").write_text(options.replace(" ", "\n") + "\n")
    Path("wav.scp").write_text("a audio/ann/0.wav\n")
    succeed(
        """set -eo pipefail; c=--config=online/conf
        compute-mfcc-feats $c/mfcc.conf scp:wav.scp ark:cepstra
        compute-kaldi-pitch-feats $c/pitch.conf scp:wav.scp ark:raw
        process-kaldi-pitch-feats $c/pitch_process.conf ark:raw ark:pitch
        paste-feats --length-tolerance=2 ark:cepstra ark:pitch ark:static
        compute-cmvn-stats ark:static online/global_cmvn.stats
        apply-cmvn-online --skip-dims=8:9:10 online/global_cmvn.stats ark:static ark:normalised
        add-deltas ark:normalised ark:want""",
        kaldis(),
    )
    system = open_system("online")
    Path("copy").mkdir()
    system.copy_parts(Path("copy"))
    for name in "final.mdl", "final.oalimdl":
        shutil.copy(f"online/{name}", "copy")
    for each in system, open_system("copy"):
        static = each.checked_front_end().cepstra(samples_of("audio/ann/0.wav"), 0)
        np.testing.assert_allclose(each.pipeline.apply(static, None), load("want")["a"], atol=0.02)

    Path("online/conf/online_decoding.conf").write_text("--feature-type=plp\n")
    with pytest.raises(QfmllrError, match="asks for plp features"):
        system.checked_front_end()
