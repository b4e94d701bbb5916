"""`adapt --resume`: a stopped run goes on to the same bytes, unless something has changed."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import tones
from conftest import ROOT
from test_adapt import MODEL, contents, samples_of, template, truth, write_data  # noqa: F401

from qfmllr import QfmllrError, adapt_corpus
from qfmllr.io.results.journal import read_journal
from qfmllr.workflow.adaptation.new_model.population import Population
from qfmllr.workflow.adaptation.output.progress import Progress
from qfmllr.workflow.adaptation.output.record import SpeakerRecord

pytestmark = pytest.mark.usefixtures("truth")


def drafts():
    return list(Path().glob(".qfmllr-draft-*"))


def whole_run(audio="audio", **options):
    """The files of a run that is not stopped. They name their folder, so it must be `out` too."""
    adapt_corpus(MODEL, audio, "out", **options)
    files = contents("out")
    shutil.rmtree("out")
    return files


def stopped_run(speaker, audio="audio", **options):
    """Ctrl-C comes when this speaker's results are written, but are not yet in the journal."""
    add = Progress.add

    def add_or_stop(self, records):
        if records[0].row.speaker == speaker:
            raise KeyboardInterrupt
        add(self, records)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Progress, "add", add_or_stop)
        adapt_corpus(MODEL, audio, "out", **options)
    assert not Path("out").exists()


def assert_resumes(wanted, capfd, num_finished, audio="audio", **options):
    capfd.readouterr()
    adapt_corpus(MODEL, audio, "out", resume=True, **options)
    assert f"after the {num_finished} speaker" in capfd.readouterr().err
    assert contents("out") == wanted and not drafts()


def spoil_anns_speech():
    """So that the journal must carry a loss, a flag, an unknown word and a warning about audio."""
    Path("audio/ann/0.wav").write_bytes(b"not audio")
    Path("audio/ann/1.txt").write_text(Path("audio/ann/1.txt").read_text() + " two four two four")
    Path("audio/ann/2.txt").write_text(Path("audio/ann/2.txt").read_text() + " zw\u00f6lf")
    tones.write_wav("audio/ann/3.wav", np.column_stack([samples_of("audio/ann/3.wav")] * 2))


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_killed_process_is_resumed(run, number):
    audio = {key: f"audio/{key[:-2]}/{key[-1]}.wav" for key in ("ann-0", "ann-1", "bob-0", "cy-0")}
    text = {key: Path(path).with_suffix(".txt").read_text().strip() for key, path in audio.items()}
    audio["ann-0"] = "echo >>ann_reads; cat audio/ann/0.wav |"
    audio["cy-0"] = "while [ -e hold ]; do touch waiting; sleep 0.05; done; cat audio/cy/0.wav |"
    write_data("slow", wav_scp=audio, text=text, utt2spk={key: key[:-2] for key in audio})
    wanted = whole_run("slow")

    Path("hold").touch()
    command = [sys.executable, "-m", "qfmllr", "adapt", "--num-threads=1", MODEL, "slow", "out"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        while not Path("waiting").exists() and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(number)
        Path("hold").unlink()
    assert process.returncode == -number and not Path("out").exists()

    Path("ann_reads").unlink()
    log = run("adapt", "--resume", "--num-threads=2", MODEL, "slow", "out").log
    assert "after the 2 speakers" in log and not Path("ann_reads").exists()
    assert contents("out") == wanted and not drafts()


@pytest.mark.parametrize(
    "options",
    [
        {"npy": True, "textgrid": True},
        {"textgrid_names": "input", "per_utterance": True},
        {"method": "fmllr,mllr"},
        {"graph": f"{MODEL}/graph"},
    ],
    ids=lambda options: "-".join(options),
)
def test_every_file_is_the_same_after_two_stops(capfd, options):
    spoil_anns_speech()
    wanted = whole_run(allow_loss=True, **options)
    assert b"ann-0" in wanted["out/skipped.tsv"]
    stopped_run("bob", **options)
    stopped_run("cy", resume=True, **options)
    assert_resumes(wanted, capfd, 2, allow_loss=True, **options)


def test_a_journal_that_ends_within_a_record_loses_only_that_speaker(capfd):
    wanted = whole_run(npy=True, textgrid=True)
    stopped_run("cy", npy=True, textgrid=True)
    journal = drafts()[0] / "journal"
    os.truncate(journal, journal.stat().st_size - 40)
    assert_resumes(wanted, capfd, 1, npy=True, textgrid=True)


def write_talks():
    """The data directory `talks`, in which ann and bob share a recording."""
    ann, bob = samples_of("audio/ann/0.wav"), samples_of("audio/bob/0.wav")
    tones.write_wav("talk.wav", np.concatenate([ann, bob]))
    turn = len(ann) / tones.RATE
    segments = {"ann": f"talk 0 {turn}", "bob": f"talk {turn} -1", "cy": "alone 0 -1"}
    write_data(
        "talks",
        wav_scp={"alone": "audio/cy/0.wav", "talk": "talk.wav"},
        segments=segments,
        text={key: Path(f"audio/{key}/0.txt").read_text().strip() for key in segments},
        utt2spk={key: key for key in segments},
    )


@pytest.mark.parametrize(("speaker", "num_finished"), [("bob", 1), ("cy", 2)])
def test_a_run_goes_on_between_speakers_who_share_a_textgrid(capfd, speaker, num_finished):
    write_talks()
    wanted = whole_run("talks", textgrid=True)
    stopped_run(speaker, "talks", textgrid=True)
    assert_resumes(wanted, capfd, num_finished, "talks", textgrid=True)


def test_a_run_that_stopped_while_adapting_the_model_gives_the_same_model(capfd, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    wanted, wanted_model = whole_run(write_model="new"), contents("new")
    shutil.rmtree("new")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Population, "write", stop)
        adapt_corpus(MODEL, "audio", "out", write_model="new")
    assert not Path("new").exists()
    assert_resumes(wanted, capfd, 3, write_model="new")
    assert contents("new") == wanted_model


@pytest.mark.parametrize(
    ("path", "cause"),
    [
        ("audio/ann/0.txt", "transcripts"),
        ("audio/ann/0.wav", "recordings"),
        (f"{MODEL}/final.mdl", "model"),
        (f"{MODEL}/delta_opts", "model"),
        ("conf/mfcc.conf", "model"),
        ("data/lang/words.txt", "model"),
    ],
)
def test_a_changed_input_is_refused_and_the_stopped_run_is_kept(capfd, path, cause):
    wanted = whole_run()
    stopped_run("cy")
    shutil.copy2(path, "original")
    with open(path, "ab") as file:
        file.write(b"one" if cause == "transcripts" else b"\n")
    with pytest.raises(QfmllrError, match=f"{cause}.* changed"):
        adapt_corpus(MODEL, "audio", "out", resume=True)
    shutil.copy2("original", path)
    assert_resumes(wanted, capfd, 2)


def test_another_way_to_write_a_path_is_no_change(capfd):
    stopped_run("cy", lang="data/lang")
    adapt_corpus(f"./{MODEL}/", "audio/", "out/", resume=True, lang=Path("data/lang").absolute())
    assert "after the 2 speakers" in capfd.readouterr().err


def test_changed_options_and_a_changed_list_of_recordings_are_refused():
    stopped_run("cy")
    for options in ({"method": "fmllr"}, {"beam": 99.0}, {"npy": True}, {"repair": False}):
        with pytest.raises(QfmllrError, match="options changed"):
            adapt_corpus(MODEL, "audio", "out", resume=True, **options)
    shutil.copytree("audio/ann", "audio/al")
    with pytest.raises(QfmllrError, match="list of utterances"):
        adapt_corpus(MODEL, "audio", "out", resume=True)
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("name", "cause"), [("new/feats.ark", "lost data"), ("journal", "damaged")]
)
def test_a_damaged_draft_is_refused_and_a_new_run_clears_it(name, cause):
    wanted = whole_run()
    stopped_run("cy")
    (drafts()[0] / name).write_bytes(b"lost\n")
    with pytest.raises(QfmllrError, match=cause):
        adapt_corpus(MODEL, "audio", "out", resume=True)
    adapt_corpus(MODEL, "audio", "out")
    assert contents("out") == wanted and not drafts()


def test_a_run_into_another_folder_neither_takes_nor_removes_a_stopped_run(capfd):
    wanted = whole_run()
    stopped_run("cy")
    adapt_corpus(MODEL, "audio", "other", resume=True)
    assert "No stopped run" in capfd.readouterr().err
    assert_resumes(wanted, capfd, 2)


def test_a_run_that_an_earlier_version_left_is_refused_by_its_version_and_kept():
    stopped_run("cy")
    shutil.copy(ROOT / "tests/data/journal.v1", drafts()[0] / "journal")
    with pytest.raises(QfmllrError, match="the version of qfmllr changed"):
        adapt_corpus(MODEL, "audio", "out", resume=True)
    assert len(read_journal(drafts()[0] / "journal")[1]) == 2


def test_the_stored_journal_opens_and_a_later_one_is_refused():
    sample = ROOT / "tests/data/journal.v2"
    heading, entries = read_journal(sample)
    ann, bob = (SpeakerRecord.from_json(values) for (values,) in entries)
    assert "the options" in heading["fingerprint"]
    assert (ann.row.speaker, ann.row.utterances, bob.row.utterances) == ("ann", 3, 4)
    assert list(ann.failures) == ["ann-0"] and ann.audio_warnings[0][0] == "ann-3"
    assert ann.most_doubtful[0].key == "ann-1" and ann.most_doubtful[0].words[-1].start is None
    assert bob.files.written["bob-0"].offset == ann.files.sizes["feats.ark"] + len("bob-0 ")

    Path("later").write_text(sample.read_text().replace("<Version> 2", "<Version> 3"))
    with pytest.raises(QfmllrError, match="version"):
        read_journal(Path("later"))
