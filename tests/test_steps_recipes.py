"""The demo and the steps, from audio to word error rate."""

import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import soundfile

from qfmllr.io.kaldi.models import read_model
from qfmllr.workflow.fmllr_prior import read_prior

EGS = Path(__file__).resolve().parent.parent / "egs"


def script(name, *words, fails=False):
    jobs = [] if "prepare" in name else ["--nj", "1"]  # starting programs is most of the time here
    done = subprocess.run([EGS / name, *jobs, *map(str, words)], capture_output=True, text=True)
    assert done.returncode == fails and "Traceback" not in done.stderr, done.stderr
    return done


def column_sums(path):
    return np.loadtxt(path, usecols=(1, 2), comments=None).sum(0)


def wer(directory):
    errors, words = column_sums(directory / "errors.txt")
    return 100 * errors / words


def loglike(directory):
    frames, total = column_sums(directory / "loglikes.txt")
    return total / frames


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """A small run of the demo, in a directory whose name a shell would like to interpret."""
    directory = tmp_path_factory.mktemp("demo") / 'it\'s a "$HOME" (`JOB`), *; & 语'
    done = script("demo/run.sh", "--dir", directory, "--train-voices", 10, "--test-voices", 4)
    (directory / "printed").write_text(done.stdout)
    return directory


def test_adaptation_lowers_the_demos_error_rate(demo):
    header, *rows = (line.split("\t") for line in (demo / "results.tsv").read_text().splitlines())
    assert header == ["paper", "system", "errors", "words", "wer"]
    rates = {row[1]: float(row[4]) for row in rows}
    assert list(rates) == ["baseline", "fmllr", "qfmllr"]
    model, printed = demo / "exp/deltas", (demo / "printed").read_text()
    assert "synthetic" in printed
    for name, rate in rates.items():
        assert rate == pytest.approx(wer(model / name), abs=0.006)
        assert f"{loglike(model / name):.2f}" in printed
    assert str(demo / "adapted/report.html") in printed
    speakers = [line.split("\t") for line in (demo / "adapted/report.tsv").read_text().splitlines()]
    before, after = (sum(int(row[column]) for row in speakers[1:]) for column in (7, 8))
    assert before == int(rows[0][2]) and after < 0.9 * before  # our own cepstra and decode.conf
    for name in ("fmllr", "qfmllr"):
        assert rates[name] < 0.9 * rates["baseline"]
        assert loglike(model / name) > loglike(model / "baseline") + 1


def test_lda_sat_and_one_step_adaptation_from_audio(demo):
    train, test, exp = demo / "data/train", demo / "data/test", demo / "exp"
    lda, sat = exp / "lda", exp / "sat"
    script("steps/train_lda_mllt.sh", "--gaussians", 200, "--passes", 1, train, exp / "deltas", lda)
    script("steps/train_sat.sh", "--rounds", 1, "--estimator", "est-qfmllr", train, lda, sat)
    final, align_gmm = (read_model(sat / name).gmm for name in ("final.mdl", "final.alimdl"))
    assert final.dim == 40 and (final.offsets == align_gmm.offsets).all()
    read_prior(f"{sat}/fmllr.prior", final)  # raises unless it is this model's

    # On the training speakers, SAT fits better than the model that it started from.
    transform = f"--transform=ark:{sat}/trans.ark"
    script("steps/align.sh", lda, train, lda / "ali", transform)
    script("steps/align.sh", sat, train, sat / "ali", transform)
    assert loglike(sat / "ali") > loglike(lda / "ali") + 0.3

    audio = demo / "audio only"
    audio.mkdir()
    for name in ("wav.scp", "utt2spk"):
        shutil.copy(demo / "raw/test" / name, audio)
    script("steps/adapt.sh", sat, audio, sat / "adapted")
    assert sorted(path.name for path in audio.iterdir()) == ["utt2spk", "wav.scp"]
    script("steps/decode.sh", sat, sat / "adapted", sat / "a")
    transform = f"--transform=ark:{sat}/adapted/trans.ark"
    script("steps/decode.sh", "--nj", 3, sat, test, sat / "b", transform)
    assert (sat / "a/hyp.txt").read_text() == (sat / "b/hyp.txt").read_text()
    assert wer(sat / "b") < wer(exp / "deltas/baseline")


def test_another_sample_rate_is_reported(demo, tmp_path):
    soundfile.write(tmp_path / "a.wav", np.random.default_rng(0).normal(0, 0.1, 8000), 8000)
    (tmp_path / "wav.scp").write_text(f"a {tmp_path}/a.wav\n")
    (tmp_path / "utt2spk").write_text("a s\n")
    model = demo / "exp/deltas"
    message = script("steps/adapt.sh", model, tmp_path, tmp_path / "out").stderr
    assert "sample rate of 8000 Hz" in message and "mfcc.1.log" in message

    (tmp_path / "8k.conf").write_text("--sample-frequency=8000\n")
    script("steps/make_mfcc.sh", "--mfcc-config", tmp_path / "8k.conf", tmp_path, tmp_path)
    message = script("steps/decode.sh", model, tmp_path, tmp_path / "out", fails=True).stderr
    assert "sample rate" in message


def test_kaldi_reads_our_model_and_alignments(demo, tmp_path):
    source = Path(os.environ.get("KALDI_ROOT", "/nowhere"), "src")
    if not (source / "bin/ali-to-phones").exists():
        pytest.skip("KALDI_ROOT is not set")
    model = demo / "exp/deltas"
    for name in ("final.mdl", "ali.ark"):
        shutil.copy(model / name, tmp_path)
    command = [source / "bin/ali-to-phones", "final.mdl", "ark:ali.ark", "ark,t:-"]
    line = subprocess.check_output(command, cwd=tmp_path, text=True).splitlines()[0]
    names = (model / "lang/phones.txt").read_text().split()[::2]
    entries = map(str.split, (model / "lang/lexicon.txt").read_text().splitlines())
    lexicon = {word: phones for word, *phones in entries}
    words = (demo / "data/train/text").read_text().splitlines()[0].split()[1:]
    spoken = [names[int(phone)] for phone in line.split()[1:] if phone != "1"]
    assert spoken == [phone for word in words for phone in lexicon[word]]


def test_one_step_adaptation_of_kaldis_system(reference, run, tmp_path):
    kaldi, data, model = reference / "an4", tmp_path / "data", ("--model", "sat.mdl")
    data.mkdir()
    for name in ("utt2spk", "text"):
        shutil.copy(kaldi / name, data)
    run("model-feats", kaldi, f"ark:{kaldi}/feats.ark", f"ark,scp:{data}/f.ark,{data}/feats.scp")
    script("steps/adapt.sh", *model, kaldi, data, tmp_path / "adapted")
    script("steps/decode.sh", *model, kaldi, tmp_path / "adapted", tmp_path / "decode")
    assert wer(tmp_path / "decode") <= 4.0 < wer(tmp_path / "adapted/pass1")

    # Aligning within HCLG.fst to the recognised words finds the recogniser's own paths again.
    text = ("--text", tmp_path / "decode/hyp.txt")
    script("steps/align.sh", *model, *text, kaldi, tmp_path / "adapted", tmp_path / "ali")
    assert loglike(tmp_path / "ali") == pytest.approx(loglike(tmp_path / "decode"), abs=0.05)


def test_corpus_preparation(tmp_path):
    an4, ocean = tmp_path / "an 4", tmp_path / "speech ocean"
    files = {
        an4 / "etc/an4.dic": "A  AH\nA(2)  EY\n",
        an4 / "wav/x/fash/an1-fash-b.SPH": "",
        ocean / "resource/lexicon.txt": "B2\tB IY1\n",
    }
    for name in ("train", "test"):
        files[an4 / f"etc/an4_{name}.fileids"] = "x/fash/an1-fash-b\r\n"
        files[an4 / f"etc/an4_{name}.transcription"] = "<s> A A </s> (an1-fash-b)\r\n"
        files |= {ocean / name / table: "01\tWAVE/1.WAV\n" for table in ("wav.scp", "text")}
        files[ocean / name / "utt2spk"] = "01 0\n"
    for path, text in files.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)

    def prepared(recipe, corpus, *names):
        script(f"{recipe}/prepare.sh", corpus, tmp_path / recipe)
        return [" ".join((tmp_path / recipe / name).read_text().split()) for name in names]

    assert prepared("an4", an4, "test/wav.scp", "test/utt2spk", "train/text", "lexicon.txt") == [
        f"fash-an1-b {an4}/wav/x/fash/an1-fash-b.SPH",
        "fash-an1-b fash",
        "fash-an1-b A A",
        "A AH A EY",
    ]
    expected = [f"01 {ocean}/WAVE/1.WAV", "B2 B IY"]
    assert prepared("speechocean762", ocean, "test/wav.scp", "lexicon.txt") == expected
