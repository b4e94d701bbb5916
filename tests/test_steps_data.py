"""The steps on data that is partly bad, and on Kaldi's directories: nothing is lost in silence."""

import gzip
import os
import shutil
import subprocess
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
import soundfile
from conftest import ROOT
from synthetic import assert_same_tables, load, write_corpus

from qfmllr import read_table, write_table
from qfmllr.cli.main import run as run_program
from qfmllr.frontend.features import MfccOptions
from qfmllr.io.kaldi.datadir import DataDir

STEPS = ROOT / "egs/steps"


def step(name, *words, fails=False):
    """Runs a step, and gives what it showed on the terminal."""
    done = subprocess.run([STEPS / name, *map(str, words)], capture_output=True, text=True)
    assert done.returncode == fails and "Traceback" not in done.stderr, done.stderr
    return done.stderr


def program(*words):
    assert run_program(list(words)) == 0


def keys(path):
    return [line.split()[0] for line in Path(path).read_text().splitlines()]


def write(files):
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_audio(utt2spk, missing=()):
    """A data directory of a second of noise an utterance; the files of `missing` do not exist."""
    soundfile.write("a.wav", np.random.default_rng(0).normal(0, 0.1, 16000), 16000)
    places = {key: f"absent-{key}.wav" if key in missing else "a.wav" for key in utt2spk}
    tables = {"utt2spk": utt2spk, "wav.scp": places, "text": dict.fromkeys(utt2spk, "A B")}
    write({f"data/{n}": "".join(f"{k} {v}\n" for k, v in t.items()) for n, t in tables.items()})


def write_system(dim=5):
    """am/ is a model of one-phone words and its graph; data/ has three speakers' features."""
    corpus = write_corpus(dim, utterances=2, frames=120)
    words = "ABCDEFGHI"
    write({"lexicon": "".join(f"{word} {word.lower()}\n" for word in words)})
    write({"data/text": "".join(f"{key} {' '.join(words)}\n" for key in corpus.feats)})
    for name in "utt2spk", "feats.scp":
        shutil.copy(name, "data")
    program("make-lang", "lexicon", "am/graph")
    shutil.copy("final.mdl", "am")
    write({"am/cmvn_opts": "--norm-means=false\n", "am/delta_opts": "--delta-order=0\n"})
    shutil.copytree("am/graph", "am/lang")
    program("make-bigram", "am/lang", "data/text", "lm")
    program("make-graph", "am/lang", "am/final.mdl", "lm", "am/graph/HCLG.fst")
    return corpus


def test_a_lost_speaker_fails_adaptation_in_the_same_way_for_any_number_of_jobs():
    corpus = write_system()
    spoilt = {k: x * np.nan if k.startswith("bob") else x for k, x in corpus.feats.items()}
    write_table("ark,scp:spoilt.ark,data/feats.scp", spoilt)
    write({"data/spk2gender": "ann f\nbob m\ncy m\n"})
    last = step("adapt.sh", "--nj=3", "--passes=1", "am", "data", "three", fails=True).splitlines()
    assert "lost 2 of 6 utterances, with all of 1 speakers, such as 'bob'" in last[-1]
    assert "2 like 'bob-0': the features hold NaN" in last[-2]
    assert keys("three/skipped.tsv") == ["bob-0", "bob-1"]

    log = step("adapt.sh", "--nj=1", "--passes=1", "--allow-loss=true", "am", "data", "one")
    assert "lost 2 of 6" in log.splitlines()[-2]
    for out in "one", "three":
        for name in "feats.scp", "utt2spk", "text":
            assert keys(f"{out}/{name}") == ["ann-0", "ann-1", "cy-0", "cy-1"]
        assert keys(f"{out}/spk2utt") == keys(f"{out}/spk2gender") == ["ann", "cy"]
    assert_same_tables(*(dict(read_table(f"scp:{out}/feats.scp")) for out in ("one", "three")))
    assert Path("one/trans.ark").read_bytes() == Path("three/trans.ark").read_bytes()
    assert "--beam=8" in (ROOT / "conf/decode_adapt.conf").read_text()
    assert "decode_adapt.conf" in Path("one/pass1/log/decode.1.log").read_text()


@pytest.mark.parametrize(("lost", "fails"), [(1, False), (2, True)])
def test_up_to_a_tenth_may_be_lost(lost, fails):
    utt2spk = {f"s-{n}": "s" for n in range(10)}
    write_audio(utt2spk, missing=list(utt2spk)[:lost])
    log = step("make_mfcc.sh", "data", "out", fails=fails)
    assert f"lost {lost} of 10 utterances" in log and f"{lost} like 's-0': " in log
    for name in "feats.scp", "utt2spk", "wav.scp", "text":
        assert keys(f"out/{name}") == list(utt2spk)[lost:]


def test_features_made_in_place_leave_the_users_tables_and_name_the_unlisted():
    write_audio({"a": "s", "b": "s", "c": "s", "d": "s"}, missing=["a"])
    write({"data/utt2spk": "a s\nb s\nc s\ne s\n"})
    log = step("make_mfcc.sh", "data", "data", fails=True)
    assert "lost 3 of 5" in log
    assert "'d': it is in wav.scp, but not in utt2spk" in log
    assert "'e': it is in utt2spk, but not in wav.scp" in log
    assert keys("data/wav.scp") == keys("data/text") == list("abcd")


def test_nothing_left_is_an_error_whatever_is_allowed():
    write_audio({"a": "s", "b": "t"}, missing="ab")
    log = step("make_mfcc.sh", "--allow-loss=true", "data", "out", fails=True)
    assert "absent-a.wav" in log and "nothing was done" in log
    assert not Path("out/feats.scp").exists()


def test_an_adapted_directory_has_the_jacobian_in_its_likelihoods():
    write_system()
    scale = {"ann": 0.5, "bob": 0.8, "cy": 1.5}
    write_table("ark:t.ark", {speaker: size * np.eye(5, 6) for speaker, size in scale.items()})
    apply = ("apply-transform", "--utt2spk=ark:utt2spk", "ark:t.ark")
    program(*apply, "scp:feats.scp", "ark,scp:once.ark,once.scp")
    program("subset-data", "--feats=once.scp", "--transforms=ark:t.ark", "data", "adapted")

    def loglikes(name, data, *options):
        step(name, "--nj=1", "am", data, "out", *options)
        return np.loadtxt("out/loglikes.txt", usecols=2)

    expected = loglikes("decode.sh", "data", "--transform=ark:t.ark")
    np.testing.assert_allclose(loglikes("decode.sh", "adapted"), expected, atol=0.1)
    assert keys("out/speaker_errors.txt") == list(scale)

    # Transforms add up, and a directory with only trans.ark to go by gives the same.
    program("subset-data", "--feats=once.scp", "--transforms=ark:t.ark", "adapted", "twice")
    twice = np.loadtxt("twice/utt2logdet", usecols=1)
    np.testing.assert_allclose(twice, 2 * 5 * np.log(np.repeat(list(scale.values()), 2)), 1e-6)
    os.remove("adapted/utt2logdet")
    shutil.copy("t.ark", "adapted/trans.ark")
    expected = loglikes("align.sh", "data", "--transform=ark:t.ark")
    np.testing.assert_allclose(loglikes("align.sh", "adapted"), expected, atol=0.1)


def test_kaldis_alignment_directories():
    alignments, folder = list(write_system().alignments.items()), Path("it's $HOME")
    folder.mkdir()
    for job, part in enumerate(
        [alignments[3:], alignments[:3], alignments], 1
    ):  # the last is stale
        write_table("ark:part.ark", dict(part), "int-vector")
        (folder / f"ali.{job}.gz").write_bytes(gzip.compress(Path("part.ark").read_bytes()))
    (folder / "num_jobs").write_text("2\n")
    step("estimate.sh", "--nj=1", "am", "data", ".", "ours")
    step("estimate.sh", "am", "data", folder, "theirs")
    assert_same_tables(load("theirs/trans.ark"), load("ours/trans.ark"))

    (folder / "num_jobs").write_text("1\n")
    log = step("estimate.sh", "--nj=1", "am", "data", folder, "half", fails=True)
    assert "with all of 1 speakers, such as 'ann'" in log
    write({"am/tree": "one", folder / "tree": "another", "lattices/lat.1.gz": ""})
    assert "different trees" in step("estimate.sh", "am", "data", folder, "x", fails=True)
    assert "lattice-to-post" in step("estimate.sh", "am", "data", "lattices", "x", fails=True)


def test_a_shard_with_nothing_usable_does_not_stop_map_reduce():
    alignments = write_system().alignments
    write_table("ark:ali.ark", {k: v for k, v in alignments.items() if k < "c"}, "int-vector")
    options = ["--ivector-dim=1", "--num-iters=1", "--map-reduce=true", "--reducers=1", "--nj=3"]
    log = step("train_ivector.sh", *options, "--allow-loss=true", "am", "data", ".", "out")
    assert "such as 'cy'" in log and Path("out/final.ie").exists()


def test_training_says_what_it_could_not_align():
    write_system()
    write({"data/text": "ann-0 A B\nann-1 C D\nbob-0 E F\nbob-1 G H I\n"})
    options = ["--nj=1", "--passes=1", "--gaussians=30"]
    last = step("train_mono.sh", *options, "data", "lexicon", "out", fails=True).splitlines()
    assert "lost 2 of 6" in last[-1] and "2 like 'cy-0'" in last[-2] and "transcript" in last[-2]


def check_front_end(model_conf, data_conf):
    write({"am/mfcc.conf": model_conf, "data/mfcc.conf": data_conf})
    line = f'. "{STEPS}/common.sh"; check_front_end am data'
    return subprocess.run(["bash", "-c", line], capture_output=True, text=True).stderr


def test_front_ends_are_compared_by_what_they_compute():
    defaults = "".join(f"--{each.name}={each.default}\n" for each in fields(MfccOptions))
    assert not check_front_end("--sample-frequency=16000\n", "--channel=0")
    assert not check_front_end(defaults, "\ufeff--num-ceps=20\r\n--num_ceps = 13 # after all\r\n")
    for each in fields(MfccOptions):
        assert "differ" in check_front_end("", f"--{each.name}={each.default + 1}\n")


def test_a_kaldi_model_gets_kaldis_cepstra_from_its_recipes_config():
    write_system(dim=4)
    shutil.rmtree("data")
    write_audio({"a-1": "a", "a-2": "a"})
    write({"data/wav.scp": "r a.wav\n", "data/segments": "a-1 r 0 0.5\na-2 r 0.5 1\n"})
    os.renames("am", "recipe/exp/tri")
    write({"recipe/exp/tri/tree": "", "recipe/exp/tri/cmvn_opts": ""})
    adapt = ("adapt.sh", "--passes=1", "recipe/exp/tri", "data", "out")
    assert "give --mfcc-config" in step(*adapt, fails=True)

    write({"recipe/conf/mfcc.conf": "--use-energy=false\n--num-ceps=4\n--dither=0\n"})
    assert "recipe/conf/mfcc.conf" in step(*adapt)
    program("compute-mfcc-feats", "--config=recipe/conf/mfcc.conf", "scp:data/wav.scp", "ark:whole")
    whole, parts = load("whole")["r"], dict(read_table("scp:out/mfcc/feats.scp"))
    assert_same_tables(parts, {"a-1": whole[:48], "a-2": whole[50:]}, tolerance=1e-3)
    assert keys("out/feats.scp") == ["a-1", "a-2"]


def test_scoring_files_follow_their_recordings():
    stm = ";; header\nsw1 A ann 0 1 yes\nsw1 B bob 0 1 no\nsw2 A ann 0 1 so\n"
    write(
        {
            "data/utt2spk": "ann-1 ann\nann-2 ann\nbob-1 bob\n",
            "data/segments": "ann-1 1a 0 1\nann-2 2a 0 1\nbob-1 1b 0 1\n",
            "data/wav.scp": "1a x\n1b y\n2a z\n",
            "data/reco2file_and_channel": "1a sw1 A\n1b sw1 B\n2a sw2 A\n",
            "data/stm": stm,
            "data/glm": ";; rules\n",
        }
    )
    data = DataDir.read("data")
    data.write("all")
    data.only(["ann-1", "ann-2"]).write("ann")
    assert Path("all/stm").read_text() == stm
    assert Path("ann/stm").read_text() == stm.replace("sw1 B bob 0 1 no\n", "")
    assert keys("ann/reco2file_and_channel") == ["1a", "2a"] and Path("ann/glm").exists()


def test_cdf_matching_leaves_matched_speech_unharmed():
    """Speakers differ only in their means, so each map must be a shift, and stretch nothing."""
    rng = np.random.default_rng(0)
    means = {f"s{n}": 30 + rng.normal(size=3) for n in range(8)}
    feats = {f"{s}-1": (mean + rng.normal(size=(4000, 3))).astype("f") for s, mean in means.items()}
    write({"data/utt2spk": "".join(f"{s}-1 {s}\n" for s in means)})
    write_table("ark,scp:feats.ark,data/feats.scp", feats)
    step("make_cdf.sh", "data", "cdf")
    step("adapt_cdf.sh", "--nj=1", "cdf", "data", "out", "--strength=1")
    everyone = np.concatenate(list(feats.values())).mean(0, dtype=float)
    for key, matched in read_table("scp:out/feats.scp"):
        np.testing.assert_allclose(matched.std(0), feats[key].std(0), rtol=0.04)
        np.testing.assert_allclose(matched.mean(0), everyone, atol=0.02)
        change = matched - matched.mean(0) - (feats[key] - feats[key].mean(0))
        assert np.sqrt(np.mean(change**2)) < 0.06
