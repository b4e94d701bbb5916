"""`adapt --alignment-dir`: Kaldi's own scripts go on from it."""

import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import soundfile
import tones
from conftest import shared
from drop_in import KALDI_ROOT, kaldis, succeed
from synthetic import load
from test_adapt import MODEL, table, template, truth, write_data  # noqa: F401

from qfmllr import QfmllrError, adapt_corpus, read_table
from qfmllr.io.kaldi.job_split import split_as_kaldi

SCRIPTS = Path(KALDI_ROOT or "/nowhere", "egs/wsj/s5").absolute()
needs_scripts = pytest.mark.skipif(not SCRIPTS.exists(), reason="KALDI_ROOT has no steps/")


@pytest.mark.parametrize(
    ("sizes", "num_jobs", "bounds"),
    [
        ([1, 1, 1, 1, 1], 2, [0, 3, 5]),
        ([9, 1, 1, 1, 1, 1], 3, [0, 1, 4, 6]),
        ([1, 1, 1, 50], 4, [0, 1, 2, 3, 4]),
        ([2, 3], 1, [0, 2]),
    ],
)
def test_jobs_get_nearly_equal_numbers_of_utterances(sizes, num_jobs, bounds):
    assert [0, *(job.stop for job in split_as_kaldi(sizes, num_jobs))] == bounds


@needs_scripts
def test_the_split_is_that_of_kaldis_script(tmp_path):
    rng, utt2spk = np.random.default_rng(0), tmp_path / "utt2spk"
    for _ in range(40):
        sizes = rng.integers(1, rng.choice([3, 40]), rng.integers(1, 30)).tolist()
        outputs = [tmp_path / str(job) for job in range(rng.integers(1, len(sizes) + 1))]
        utt2spk.write_text("".join(f"{s}-{u} {s}\n" for s, n in enumerate(sizes) for u in range(n)))
        command = [SCRIPTS / "utils/split_scp.pl", f"--utt2spk={utt2spk}", utt2spk, *outputs]
        subprocess.run(command, check=True)
        wanted = [set(map(int, table(output).values())) for output in outputs]
        assert list(map(set, split_as_kaldi(sizes, len(outputs)))) == wanted


@pytest.mark.usefixtures("truth")
def test_what_kaldi_cannot_take_is_refused_before_the_work():
    for options, cause in [
        ({"alignment_dir": "ali"}, "with a tree"),
        ({"alignment_dir": "out/ali"}, "put it elsewhere"),
        ({"alignment_dir": MODEL}, "did not make it"),
        ({"nj": 4}, "num_threads sets"),
    ]:
        with pytest.raises(QfmllrError, match=cause):
            adapt_corpus(MODEL, "audio", "out", **options)
    assert not Path("ali").exists() and not list(Path().glob(".qfmllr*"))


@pytest.fixture
def recipe(an4_corpus, tmp_path, monkeypatch):
    """Four speakers of AN4 in a Kaldi recipe. One has digital silence, and one a lost utterance."""
    monkeypatch.chdir(tmp_path)
    source, an4 = shared("kaldi-reference/mini-librispeech"), shared("kaldi-reference/an4")
    Path("exp").mkdir()
    Path("exp/tri3b").symlink_to(source / "exp/tri3b")
    shutil.copytree(source / "conf", "conf")
    shutil.copytree(source / "data/lang", "data/lang", copy_function=shutil.copyfile)
    speakers, wav = table(an4 / "utt2spk"), {}
    for speaker, count in zip(sorted(set(speakers.values())), (8, 2, 3, 3), strict=False):
        for key in [key for key in speakers if speakers[key] == speaker][:count]:
            wav[key] = (
                f"{an4_corpus}/wav/an4test_clstk/{speaker}/{key.split('-')[1]}-{speaker}-b.wav"
            )
    first, *_, last = wav
    samples, rate = soundfile.read(wav[first], dtype="int16")
    tones.write_wav("padded.wav", np.append(samples, np.zeros(3 * rate, np.int16)), rate)
    wav[first] = "padded.wav"
    texts = {key: text for key, text in table(an4 / "text").items() if key in wav and key != last}
    write_data("data/train", wav_scp=wav, text=texts, utt2spk={key: speakers[key] for key in wav})
    return last


def test_each_job_has_its_speakers_alignments_and_transforms(recipe, run):
    command = "adapt", "--allow-loss", "--alignment-dir=ali", "exp/tri3b", "data/train", "out"
    assert "the 4 speakers" in run(*command, "--nj=5", fails=True).error
    run(*command, "--nj=2")
    assert Path("ali/num_jobs").read_text() == "2\n"
    assert {"final.mdl", "final.alimdl", "final.mat", "tree", "phones.txt"} < set(os.listdir("ali"))
    jobs = [dict(read_table(f"ark:gunzip -c ali/ali.{n}.gz |", "int-vector")) for n in (1, 2)]
    assert list(map(len, jobs)) == [8, 7] and [len(load(f"ali/trans.{n}")) for n in (1, 2)] == [
        1,
        3,
    ]
    for key, alignment in load("out/ali.ark", "int-vector").items():
        np.testing.assert_array_equal((jobs[0] | jobs[1])[key], alignment)


@needs_scripts
def test_kaldis_scripts_train_from_it(recipe):
    for name in ("steps", "utils"):
        Path(name).symlink_to(SCRIPTS / name)
    Path("path.sh").write_text("export PATH=$PWD/utils:$PATH LC_ALL=C\n")
    with open("data/train/text", "a") as text:
        text.write(f"{recipe} {'ONE ' * 999}\n")
    succeed(
        """set -e; . ./path.sh
        utils/utt2spk_to_spk2utt.pl data/train/utt2spk >data/train/spk2utt
        steps/make_mfcc.sh --nj 1 data/train
        steps/compute_cmvn_stats.sh data/train
        qfmllr adapt --allow-loss --alignment-dir=ali --nj=2 exp/tri3b data/train out
        steps/train_sat.sh --num-iters 2 --max-iter-inc 1 150 200 data/train data/lang ali exp/sat
        cp -r data/lang data/chain
        steps/nnet3/chain/gen_topo.py $(cat data/lang/phones/{nonsilence,silence}.csl) \\
          >data/chain/topo
        steps/nnet3/chain/build_tree.sh --frame-subsampling-factor 3 \\
          --context-opts "--context-width=2 --central-position=1" \\
          150 data/train data/chain ali exp/tree
        part=data/train/split2/1
        apply-cmvn --utt2spk=ark:$part/utt2spk scp:$part/cmvn.scp scp:$part/feats.scp ark:- |
          splice-feats $(cat ali/splice_opts) ark:- ark:- |
          transform-feats ali/final.mat ark:- ark:- |
          transform-feats --utt2spk=ark:$part/utt2spk ark:ali/trans.1 ark:- ark:kaldis.ark""",
        kaldis(),
    )
    for folder in ("exp/sat", "exp/tree"):
        assert len(list(read_table(f"ark:gunzip -c {folder}/ali.?.gz |", "int-vector"))) == 15
    ours = load("out/feats.ark")
    for key, feats in load(
        "kaldis.ark"
    ).items():  # though only Kaldi's mean has the digital silence
        np.testing.assert_allclose(feats[:50], ours[key][:50], atol=1e-3)
