"""The Mini LibriSpeech recipe in its quick form, on synthetic speech in the corpora's layouts."""

import re
import shutil
import subprocess
import sys
import tarfile

import numpy as np
import pytest
import scipy.io
import soundfile
from test_papers import EGS, Run, script, utterances

PARTS = {"train": (31, "train-clean-5"), "test": (12, "test-clean")}
RUN = "mini_librispeech/run.sh"


def sentences(data):
    """Each one's speaker, number, recording and words."""
    recordings = dict(
        line.split(maxsplit=1) for line in (data / "wav.scp").read_text().splitlines()
    )
    for line in (data / "text").read_text().splitlines():
        key, words = line.split(maxsplit=1)
        yield *key.split("-"), recordings[key], words


def write_librispeech(raw, corpus):
    """The last word of each speaker's second sentence is spelled so that CMUdict lacks it."""
    for name, (_, part) in PARTS.items():
        for speaker, number, recording, words in sentences(raw / name):
            chapter, key = corpus / part / speaker / "1", f"{speaker}-1-{number}"
            chapter.mkdir(parents=True, exist_ok=True)
            soundfile.write(chapter / f"{key}.flac", *soundfile.read(recording, dtype="int16"))
            with open(chapter / f"{speaker}-1.trans.txt", "a") as transcript:
                print(key, words + "QX" * (number == "01"), file=transcript)


def write_speechocean762(raw, corpus):
    """The first speaker of each half is a child."""
    shutil.copytree(raw / "wav", corpus / "WAVE")
    (corpus / "resource").mkdir()
    shutil.copy(raw / "lexicon.txt", corpus / "resource")
    for name in PARTS:
        shutil.copytree(raw / name, corpus / name)
        rows = [(speaker, f"{speaker}-{number}") for speaker, number, *_ in sentences(raw / name)]
        (corpus / name / "wav.scp").write_text("".join(f"{k} WAVE/{k}.wav\n" for _, k in rows))
        ages = (f"{s} {20 if n else 9}\n" for n, s in enumerate(sorted(dict(rows))))
        (corpus / name / "spk2age").write_text("".join(ages))


def write_responses(folder):
    """In Aachen's form. The hands-free phones have the stronger echoes."""
    rng, decay = np.random.default_rng(0), np.exp(-np.arange(9600) / 1500)
    folder.mkdir(parents=True)
    for room in "office", "kitchen":
        for kind, level in ("hhp", 0.005), ("hfrp", 0.05):
            response = np.r_[np.zeros(70), 1, level * decay * rng.standard_normal(len(decay))]
            fields = {"h_air": response, "air_info": {"fs": 48000}}
            scipy.io.savemat(folder / f"air_phone_{room}_{kind}_0.mat", fields)


@pytest.fixture(scope="module")
def corpora(tmp_path_factory):
    """With a folder of archives like OpenSLR's."""
    folder = tmp_path_factory.mktemp("corpora")
    make_corpus = [sys.executable, EGS / "demo/make_corpus.py", folder / "raw", "10", "3"]
    subprocess.run(make_corpus, check=True)
    write_librispeech(folder / "raw", folder / "LibriSpeech")
    write_speechocean762(folder / "raw", folder / "speechocean762")
    for number, part in PARTS.values():
        (folder / f"resources/{number}").mkdir(parents=True)
        with tarfile.open(folder / f"resources/{number}/{part}.tar.gz", "w:gz") as archive:
            archive.add(folder / "LibriSpeech" / part, f"LibriSpeech/{part}")
    write_responses(folder / "air/AIR_1_4")
    shutil.make_archive(folder / "resources/20/air_database_release_1_4", "zip", folder / "air")
    return folder


@pytest.fixture(scope="module")
def out(corpora):
    """The quick form, through a --cmd that lists its jobs."""
    out, runner = corpora / 'it\'s a "$HOME", *; &', corpora / "runner.sh"
    runner.write_text(f'#!/bin/sh\necho "$*" >>"$0.jobs"\nexec "{EGS}/steps/run_local.sh" "$@"\n')
    runner.chmod(0o755)
    sources = "--url", (corpora / "resources").as_uri(), "--learners", corpora / "speechocean762"
    script(RUN, "--quick", "true", "--nj", 1, "--cmd", runner, "--dir", out, *sources)
    return out


def paper(out, name, *options, folder="papers", fails=False):
    paths = (out / path for path in ("exp/deltas", "data/train", "data/test", folder))
    return script(f"papers/{name}.sh", *options, *paths, fails=fails)


def test_the_page_has_every_claim_system_and_plot(out):
    page = (out / "papers/RESULTS.md").read_text()
    table, rest = page.split("\n\n", 2)[1:]
    verdict = re.compile(r"\] \| open \|$", re.M)  # three speakers are too few for another
    assert len(verdict.findall(table)) == 22 and len(verdict.findall(rest)) >= 4 + 3
    assert "our monophones" in rest and "open bigram" in rest and "changed after a result" in rest
    headings = {re.sub("[:']", "", text).lower() for text in re.findall(r"^## (.*)", page, re.M)}
    assert {link.replace("-", " ") for link in re.findall(r"\]\(#(.*?)\)", page)} <= {
        heading.replace("-", " ") for heading in headings
    }
    for line in (out / "papers/results.tsv").read_text().splitlines()[1:]:
        _, system, errors, _, wer = line.split("\t")
        assert f"| {wer} | {errors} |" in page or system.startswith("from1-"), system
    plots = re.findall(r"!\[.*\]\((.*)\)", page)
    assert len(plots) == 3
    assert all((out / "papers" / plot).read_bytes()[1:4] == b"PNG" for plot in plots)
    assert out.parent.name not in page


def test_the_systems_are_programs_that_ran_through_the_runner(corpora, out):
    programs = set(re.findall(r"qfmllr ([a-z-]+)", (corpora / "runner.sh.jobs").read_text()))
    assert programs >= {"est-qfmllr", "est-mllr", "train-ivector", "est-cdf-map", "decode"}


def test_adaptation_removes_errors(out):
    for name, systems in {
        "qfmllr": ["rank1-iter1", "exact-iter1", "default"],
        "gales": [
            *("incremental-constrained-block", "incremental-unconstrained-block"),
            *("constrained-2", "unconstrained-2", "variance-efficient-full", "sat1-constrained-2"),
        ],
        "ivector": ["fmllr-speaker"],  # the i-vector gains nothing on this tiny corpus
        "wpc-natives": ["from5-mllr", "from5-wpcauto-own"],
    }.items():
        run = Run(out / "papers" / name)
        for system in systems:
            assert run.count(system) < run.count("baseline"), (name, system)


def test_more_exact_updates_reach_higher_likelihoods(out):
    run = Run(out / "papers/qfmllr")
    order = ("baseline", "rank1-safe", "rank1-iter1", "exact-iter1", "exact-iter6")
    assert np.diff([run.likelihood(system) for system in order]).min() > 0

    def share(*systems):
        start, quick, exact = map(run.likelihood, systems)
        return (quick - start) / (exact - start)

    narrow = share("spread0.5-baseline", "spread0.5-quick", "spread0.5-exact")
    assert share("baseline", "rank1-iter1", "exact-iter1") < narrow < 1


def test_the_handset_model_fits_the_telephone(out):
    """A 16 kHz model that was not retrained recognises almost nothing of 8 kHz cepstra."""
    run = Run(out / "papers/cdf")
    assert run.wer("clean-baseline") < 35
    assert run.count("clean-baseline") < run.count("hands-free-baseline")
    assert run.count("clean-baseline") < run.count("noise-baseline")


def test_the_scored_sentences_are_held_out(out):
    """They are none of those that gave a supervised transform or a reference."""
    own = {}
    for line in (out / "data/test/utt2spk").read_text().splitlines():
        own.setdefault(line.split()[1], []).append(line.split()[0])
    for name, which in {"cdf": slice(0, None, 3), "wpc-natives": slice(5, None)}.items():
        expected = {key for keys in own.values() for key in sorted(keys)[which]}
        assert utterances(out / "papers" / name) == expected


def test_a_resumed_script_keeps_its_finished_systems(out):
    folder, options = out / "papers/wpc-natives", ("--condition", "natives", "--sentences", 5)
    kept, lost = folder / "from5-mllr/errors.txt", folder / "from5-pc15-own/errors.txt"
    written, errors = kept.stat().st_mtime_ns, lost.read_text()
    lost.unlink()
    again = "--stage", 1, "--report", "false", "--graph", out / "exp/deltas/graph", *options
    assert "other options" in paper(out, "wpc", *again, "--wpc-k", 1, fails=True)
    paper(out, "wpc", *again)
    assert lost.read_text() == errors and kept.stat().st_mtime_ns == written


def test_bad_options_are_refused_and_other_files_are_safe(out):
    assert "takes a list" in paper(out, "qfmllr", "--ranks", "1,x", folder="none", fails=True)
    error = paper(out, "cdf", "--channels", "hands-free", folder="none", fails=True)
    assert "needs --responses" in error
    assert "--papers takes" in script(
        "an4/run.sh", "--papers", "x", "--dir", out / "none", fails=True
    )
    assert "no paper's script" in script("papers/report.py", out / "none", fails=True)
    assert not (out / "none").exists()
    (mine := out / "mine/gales/data").mkdir(parents=True)
    assert "holds other files" in paper(out, "gales", folder="mine", fails=True) and mine.exists()


def test_adaptive_training_with_mllr_raises_the_likelihood(out):
    paths = out / "data/train", out / "exp/deltas", out / "sat_mllr"
    script("steps/train_sat_mllr.sh", "--nj", 1, "--rounds", 1, *paths)
    logs = (out / f"sat_mllr/log/train.{n}.log" for n in (1, 2))
    first, second = (float(re.search(r"per frame was (\S+)", log.read_text())[1]) for log in logs)
    assert second > first + 0.1


def test_only_training_keeps_sentences_with_unknown_words(out):
    assert "train00-1-01" in utterances(out / "data/train")
    assert {key[-2:] for key in utterances(out / "data/test")} == {
        f"{number:02}" for number in range(14) if number != 1
    }


def test_learners_are_adults_and_are_not_scored_on_the_sentences_that_chose_them(out):
    chose, scored = utterances(out / "data/best_learners/first"), utterances(out / "papers/wpc")
    assert {key.split("-")[0] for key in scored} == {"test01", "test02"}
    assert len(chose) == 10 and not chose & scored


def test_a_given_model_is_used_as_it_is(corpora, out, tmp_path):
    given = "--corpus", corpora / "LibriSpeech", "--model", out / "exp/deltas"
    few = "--nj", 1, "--papers", "qfmllr", "--quick", "true"
    script(RUN, *given, *few, "--dir", tmp_path)
    count = Run(tmp_path / "papers/qfmllr").count("first-pass")
    assert count == Run(out / "papers/gales").count("baseline")
    assert not (tmp_path / "exp/deltas").exists()


def test_development_speakers_are_held_out_of_training(corpora, tmp_path):
    options = "--dev", "true", "--seconds", 1
    script("mini_librispeech/prepare.py", *options, corpora / "LibriSpeech", tmp_path)
    assert utterances(tmp_path / "test") == {"train02-1-00", "train07-1-00"}
    assert not {key[:7] for key in utterances(tmp_path / "train")} & {"train02", "train07"}


def test_a_bad_corpus_gets_one_clear_error(corpora, tmp_path):
    def error(*options):
        return script(RUN, "--quick", "true", "--dir", tmp_path / "out", *options, fails=True)

    assert "cannot download train-clean-5" in error("--url", (tmp_path / "nowhere").as_uri())
    archive = (corpora / "resources/31/train-clean-5.tar.gz").read_bytes()
    (tmp_path / "31").mkdir()
    (tmp_path / "31/train-clean-5.tar.gz").write_bytes(archive[: len(archive) // 2])
    assert "not a whole archive" in error("--url", tmp_path.as_uri())
    assert "train-clean-5' has no SPEAKER" in error("--corpus", tmp_path)
    shutil.copytree(corpora / "LibriSpeech", tmp_path / "copy")
    (tmp_path / "copy/test-clean/test01/1/test01-1-03.flac").unlink()
    assert "key 'test01-1-03'" in error("--corpus", tmp_path / "copy")
