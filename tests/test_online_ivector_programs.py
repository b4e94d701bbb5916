"""The programs for Kaldi's online i-vectors, alone and beside Kaldi's."""

import hashlib
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import online_speech
import pytest
import tones
from conftest import shared
from drop_in import KALDI_ROOT, kaldis, needs_kaldi, ours, succeed
from online_speech import (
    DIM,
    SIZES,
    assert_same_ivectors,
    read_ivectors,
    speaker_of,
    utterances,
    write_data,
)

import qfmllr
from qfmllr.adapt.online_ivector import estimator
from qfmllr.adapt.online_ivector.options import TrainingOptions
from qfmllr.io.files import read_object, write_object
from qfmllr.io.kaldi.objects import MATRIX
from qfmllr.io.kaldi.online_ivector.objects import IVECTOR_MODEL, IVECTOR_MODEL_STATS
from qfmllr.tables.job import Job
from qfmllr.workflow.online_ivector.corpus_training import StartOptions, train_on_corpus
from qfmllr.workflow.online_ivector.speech import DataOptions

EXTRACT, TRAIN = "extract-online-ivector", "train-online-ivector"
SPEECH = utterances(3, 5, seed=1)
SPEECH |= {f"s03-{n}": SPEECH["s00-0"][:length] for n, length in enumerate([1, 2, 10, 11, 12])}


@pytest.fixture(autouse=True)
def place(tmp_path, monkeypatch):
    """Works in a folder with `extractor` and `data`."""
    monkeypatch.chdir(tmp_path)
    online_speech.extractor().save("extractor")
    write_data("data", SPEECH)


def files_of(folder):
    return {
        str(p.relative_to(folder)): p.read_bytes() for p in Path(folder).rglob("*") if p.is_file()
    }


def table(name, kind="matrix"):
    return dict(qfmllr.read_table(f"ark:{name}", kind))


def test_the_stand_ins_give_kaldis_stored_results():
    log = succeed(f"{sys.executable} {shared('kaldi-reference/online-ivectors/check')} >&2", ours())
    assert "10 of 10 agree" in log


def test_extraction_leaves_what_kaldis_script_leaves(run):
    write_data("pitch", {key: np.hstack([x, x[:, :3]]) for key, x in SPEECH.items()})
    Path("out/train_max2").mkdir(parents=True)  # as Kaldi's recipes keep there
    run(EXTRACT, "--utts-per-spk-max=2", "--ivector-period=7", "extractor", "pitch", "out")
    library = qfmllr.OnlineIvectorExtractor("extractor", ivector_period=7)
    want = {k: library.extract(x, (speaker_of(k), int(k[-1]) // 2)) for k, x in SPEECH.items()}
    assert_same_ivectors(read_ivectors("out"), want, 1e-4)
    assert Path("out/ivector_period").read_text() == "7\n" and Path("out/train_max2").is_dir()
    identity = hashlib.md5(Path("extractor/final.ie").read_bytes()).hexdigest()
    assert Path("out/final.ie.id").read_text() == identity + "\n"

    Path("out").rename("old")
    run(EXTRACT, "--utts-per-spk-max=1", "--ivector-period=7", "extractor", "data", "out")
    with pytest.raises(qfmllr.QfmllrError, match="cannot read"):  # and not the new run's vectors
        read_ivectors("old")


def test_training_from_audio_and_a_vosk_models_folder(run):
    tones.write_speakers(Path("recordings"), {"ann": 1.0, "bob": 1.1}, utterances=6)
    Path("hires.conf").write_text("--sample-frequency=8000\n--num-mel-bins=20\n--num-ceps=20\n")
    assert "--mfcc-config must" in run(TRAIN, "recordings", "own", fails=True).error
    sizes = ["--num-gaussians=2", "--ivector-dim=3", "--num-iters=2"]
    run(TRAIN, "--mfcc-config=hires.conf", *sizes, "recordings", "own")
    shutil.copytree(
        "own", "vosk/ivector", ignore=shutil.ignore_patterns("*.id", "splice*", "mfcc*")
    )
    Path("vosk/ivector/splice.conf").write_text("--left-context=3\n--right-context=3\n")
    Path("vosk/conf").mkdir()
    Path("vosk/conf/mfcc.conf").write_text(
        Path("hires.conf").read_text() + "--allow-downsample=true"
    )
    run(EXTRACT, "vosk", "recordings", "out")

    script = "".join(f"{p.parent.name}-{p.stem} {p}\n" for p in sorted(Path().glob("rec*/*/*.wav")))
    Path("wav.scp").write_text(script)
    run("compute-mfcc-feats", "--config=hires.conf", "scp:wav.scp", "ark:mfcc.ark")
    library = qfmllr.OnlineIvectorExtractor("own")
    want = {key: library.extract(x, speaker_of(key)) for key, x in table("mfcc.ark").items()}
    assert_same_ivectors(read_ivectors("out"), want, 1e-4)

    (write_data("narrow", table("mfcc.ark")) / "conf").mkdir()
    Path("narrow/conf/mfcc.conf").write_text(Path("hires.conf").read_text() + "--high-freq=3800")
    assert "--high-freq is 3800.0" in run(EXTRACT, "vosk", "narrow", "out", fails=True).error


def cut(name):
    Path(name).write_bytes(Path(name).read_bytes()[:-900])


def other_ubm():
    ubm = qfmllr.read_model("extractor/final.dubm").gmm
    other = qfmllr.Gmm.from_moments(ubm.weights[::-1], ubm.means[::-1], ubm.variances[::-1])
    qfmllr.save("extractor/final.dubm", other)


def changed_features(change):
    return lambda: write_data("data", {key: change(key, x) for key, x in SPEECH.items()})


def sids():
    Path("extractor/final.mat").rename("extractor/final.ubm")


def write(name, text):
    return lambda: Path(name).write_text(text)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (changed_features(lambda _, x: x[:, 1:]), "key 's00-0': the features have dimension 5"),
        (changed_features(lambda _, x: x / 5), "standard deviations differ"),
        (changed_features(lambda _, x: x - x.mean(axis=0)), "means have been removed"),
        (lambda: cut("data/feats.ark"), "ends in the middle of an object"),
        (lambda: cut("extractor/final.ie"), "final.ie': "),
        (lambda: os.remove("extractor/global_cmvn.stats"), "has no global_cmvn.stats"),
        (write("extractor/splice_opts", ""), "25 columns, which do not fit 6 cepstra"),
        (other_ubm, "trained with another UBM"),
        (sids, "sid/"),
        (write("extractor/final.ie", "<IvectorExtractor> <w> [ 1 2 ]"), "sid/"),
        (write("extractor/final.ie", "<Eigenvoices> <Version> 1"), "run train-online-ivector"),
    ],
)
def test_bad_input_gets_one_error_and_nothing_is_lost(run, damage, message):
    Path("out").mkdir()
    for name in ("ivector_online.ark", "ivector_online.scp", "final.ie.id"):
        Path("out", name).write_text("earlier")
    before = files_of("out")
    damage()
    assert message in run(EXTRACT, "extractor", "data", "out", fails=True).error
    assert files_of("out") == before


def test_training_resumes_keeps_the_old_extractor_and_ignores_the_threads(run, monkeypatch):
    write_data("train")
    run(TRAIN, *SIZES, "--num-iters=4", "--num-threads=3", "train", "whole")
    assert files_of("whole") == files_of("extractor")  # which the library trained, on one thread

    def update(*arguments, calls=iter(range(2)), real=estimator.update):  # noqa: B008
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(estimator, "update", update)
    options = TrainingOptions(num_iters=4, **online_speech.OPTIONS)
    with pytest.raises(KeyboardInterrupt), Job() as job:
        train_on_corpus(job, "train", "extractor", options, StartOptions(), DataOptions())
    log = run(TRAIN, *SIZES, "--num-iters=4", "train", "extractor").log
    assert "Resuming" in log and "Iteration 2" not in log and "Iteration 3" in log
    (backup,) = Path("extractor").glob("backup.*")
    assert files_of(backup.rename("old")) == files_of("extractor") == files_of("whole")


def test_training_starts_from_a_given_transform_or_ubm(run):
    write_data("train")
    run(TRAIN, "--ubm-dir=extractor", "--ivector-dim=5", "--num-iters=4", "train", "same")
    assert files_of("same") == files_of("extractor")

    Path("lda").mkdir()
    Path("lda/splice_opts").write_text("--left-context=1 --right-context=0\n")
    write_object("lda/final.mat", MATRIX, linear := np.eye(7, 2 * DIM) / 8)
    Path("cmvn.conf").write_text("--cmn-window=300\n--speaker-frames=200\n")
    options = ["--transform-dir=lda", "--online-cmvn-config=cmvn.conf", "--online-cmvn-iextractor"]
    run(TRAIN, *options, *SIZES, "--num-iters=1", "train", "new")
    np.testing.assert_array_equal(read_object("new/final.mat", MATRIX), linear)
    assert "--cmn-window=300" in Path("new/online_cmvn.conf").read_text()
    assert Path("new/online_cmvn_iextractor").exists()


UBM_FEATS = (
    "apply-cmvn-online --spk2utt=ark:data/spk2utt extractor/global_cmvn.stats scp:data/feats.scp "
    "ark:- | splice-feats $(cat extractor/splice_opts) ark:- ark:- | "
    "transform-feats extractor/final.mat ark:- ark:ubm.ark; "
    "splice-feats $(cat extractor/splice_opts) scp:data/feats.scp ark:- | "
    "transform-feats extractor/final.mat ark:- ark:plain.ark; "
    "gmm-global-get-post --n=5 --min-post=0.025 extractor/final.dubm ark:ubm.ark ark:post.ark"
)


@needs_kaldi
class TestBesideKaldi:
    @pytest.mark.parametrize(
        ("cmvn", "options"),
        [
            ("", "--ivector-period=1 --max-count=20"),
            ("--norm-vars=true\n--skip-dims=0:3", "--online-cmvn-iextractor=true --repeat=true"),
            (
                "--cmn-window=90\n--speaker-frames=50\n--global-frames=7",
                "--max-remembered-frames=30 --ivector-period=23 --num-gselect=50 --min-post=0",
            ),
            ("--norm-means=false", "--greedy-ivector-extractor=true --posterior-scale=1"),
            ("", "--frame-weights-rspecifier=ark:weights.ark --length-tolerance=1"),
        ],
    )
    def test_online_extraction_from_text_files(self, cmvn, options):
        rng = np.random.default_rng(0)
        weights = {key: rng.choice([0, 0.02, 0.5, 1], len(x) - 1) for key, x in SPEECH.items()}
        qfmllr.write_table("ark:weights.ark", weights, "vector")
        Path("cmvn.conf").write_text(cmvn + "\n")
        Path("splice.conf").write_text("--left-context=2\n--right-context=1\n")
        command = (
            f"ivector-extract-online2 {options} --cmvn-config=cmvn.conf "
            "--splice-config=splice.conf "
            "--global-cmvn-stats=extractor/global_cmvn.stats --lda-matrix=text.mat "
            "--diag-ubm=text.dubm --ivector-extractor=text.ie ark:data/spk2utt scp:data/feats.scp"
        )
        succeed(
            "set -e; ivector-extractor-copy --binary=false extractor/final.ie text.ie; "
            "gmm-global-copy --binary=false extractor/final.dubm text.dubm; "
            f"copy-matrix --binary=false extractor/final.mat text.mat; {command} ark:want",
            kaldis(),
        )
        succeed(f"{command} ark:got", ours())
        assert_same_ivectors(table("got"), table("want"))

    @pytest.mark.parametrize(
        ("accumulating", "updating"),
        [
            ("", "--binary=false --gaussian-min-count=600 --variance-floor-factor=0.9"),
            ("--binary=false --update-variances=false", ""),
        ],
    )
    def test_an_iteration(self, accumulating, updating):
        succeed(UBM_FEATS, kaldis())
        for name, programs, other in (("want", kaldis(), "want"), ("got", ours(), "want")):
            succeed(
                f"ivector-extractor-acc-stats {accumulating} extractor/final.ie ark:plain.ark "
                f"ark:post.ark {name}.acc && "
                f"ivector-extractor-est {updating} extractor/final.ie {other}.acc {name}.ie",
                programs,
            )
        succeed("ivector-extractor-est got.ie got.acc /dev/null", kaldis())
        for suffix, codec in ((".acc", IVECTOR_MODEL_STATS), (".ie", IVECTOR_MODEL)):
            got, want = (vars(read_object(name + suffix, codec)) for name in ("got", "want"))
            if codec is IVECTOR_MODEL:  # an eigenvector may have either sign
                products = got["projections"] * want["projections"]
                got["projections"][:, :, 1:] *= np.sign(products.sum(axis=(0, 1)))[1:]
            for name, values in want.items():
                tolerance = 1e-4 * np.abs(values).max(initial=0)
                np.testing.assert_allclose(got[name], values, atol=tolerance, err_msg=name)

    def test_one_vector_for_an_utterance_or_a_speaker(self, run):
        options = ["--spk2utt=ark:data/spk2utt", "--max-count=100"]
        speech = "extractor/final.ie ark:plain.ark ark:post.ark"
        succeed(
            f"{UBM_FEATS}; ivector-extract {speech} ark:utterances; "
            f"ivector-extract --acoustic-weight=0.1 {' '.join(options)} {speech} ark:speakers",
            kaldis(),
        )
        run("extract-ivector", *options, "extractor", "scp:data/feats.scp", "ark:got")
        assert_same_ivectors(table("got", "vector"), table("speakers", "vector"))
        run("extract-ivector", "extractor/final.dubm", *speech.split(), "ark:got")
        assert_same_ivectors(table("got", "vector"), table("utterances", "vector"))

    def test_the_ubms_start_is_as_good(self):
        write_data("data")
        command = "gmm-global-init-from-feats --num-gauss=12 --num-gauss-init=6 --num-iters=20"
        succeed(f"{UBM_FEATS}; {command} --num-threads=1 ark:ubm.ark want", kaldis())
        succeed(f"{command} ark:ubm.ark got", ours())
        feats = np.concatenate(list(table("ubm.ark").values()))
        got, want = (qfmllr.read_model(name).gmm for name in ("got", "want"))
        assert got.num_gaussians == 12
        assert got.log_likelihoods(feats).mean() > want.log_likelihoods(feats).mean() - 0.3

    def test_the_ubms_statistics_from_a_fused_pipe(self):
        feats = (
            "'ark,s,cs:splice-feats --left-context=2 --right-context=1 scp:data/feats.scp ark:- | "
            "transform-feats extractor/final.mat ark:- ark:- | subsample-feats --n=3 ark:- ark:- |'"
        )
        succeed(f"gmm-gselect --n=4 extractor/final.dubm {feats} ark,t:best", kaldis())
        lines = [line.split(None, 1) for line in Path("best").read_text().splitlines()]
        with open("sorted", "w") as file:  # since Kaldi misreads some selections that are not
            for key, frames in lines:
                lists = (" ".join(sorted(ids.split())) for ids in frames.split(";")[:-1])
                print(key, *(f"{ids} ;" for ids in lists), file=file)
        Path("data/utt2num_frames").write_text("many 1000000\n")  # or Kaldi's program would run
        for name, folders in (("want", [kaldis()]), ("got", [ours(), kaldis()])):
            log = succeed(
                f"gmm-global-acc-stats --gselect=ark:sorted extractor/final.dubm {feats} acc && "
                f"gmm-global-est extractor/final.dubm acc {name}",
                *folders,
            )
        assert "LOG (gmm-global-acc-stats) Done 20" in log and "LOG (subsample-feats" not in log
        got, want = (qfmllr.read_model(name).gmm for name in ("got", "want"))
        for part in ("weights", "means", "variances"):
            np.testing.assert_allclose(getattr(got, part), getattr(want, part), atol=1e-4)

    def test_a_network_takes_our_ivectors(self, run):
        Path("nnet.config").write_text(
            f"input-node name=input dim={DIM}\ninput-node name=ivector dim=5\n"
            f"component name=a type=AffineComponent input-dim={DIM + 5} output-dim=4\n"
            "component-node name=a component=a input=Append(input, ReplaceIndex(ivector, t, 0))\n"
            "output-node name=output input=a\n"
        )
        run(EXTRACT, "extractor", "data", "out")
        compute = "nnet3-compute --use-gpu=no --online-ivector-period=$(cat out/ivector_period)"
        succeed(
            "set -e; nnet3-init nnet.config final.raw; "
            "ivector-extract-online2 --config=out/conf/ivector_extractor.conf ark:data/spk2utt "
            "scp:data/feats.scp ark:kaldi.ark; "
            f"{compute} --online-ivectors=ark:kaldi.ark final.raw scp:data/feats.scp ark:want; "
            f"{compute} --online-ivectors=scp:out/ivector_online.scp final.raw scp:data/feats.scp "
            "ark:got",
            kaldis(),
        )
        assert list(table("got")) == list(SPEECH)
        for got, want in zip(table("got").values(), table("want").values(), strict=True):
            np.testing.assert_allclose(got, want, atol=2e-3)

    def test_kaldis_script_extracts_the_same(self, run):
        if not (scripts := Path(KALDI_ROOT, "egs/wsj/s5").absolute()).exists():
            pytest.skip("KALDI_ROOT has no steps/")
        for name in ("steps", "utils"):
            Path(name).symlink_to(scripts / name)
        voiced = {key: np.arange(len(x)) % 7 > 1 for key, x in SPEECH.items()}
        qfmllr.write_table("ark,scp:vad.ark,data/vad.scp", voiced, "vector")
        run(EXTRACT, "--use-vad", "--max-count=30", "extractor", "data", "got")
        succeed(
            "set -e; steps/online/nnet2/extract_ivectors_online.sh --nj 2 --use-vad true "
            "--max-count 30 --compress false data extractor want; "
            "steps/nnet2/check_ivectors_compatible.sh got want",
            kaldis(),
            Path("utils").absolute(),
            LC_ALL="C",
        )
        assert_same_ivectors(read_ivectors("got"), read_ivectors("want"))
