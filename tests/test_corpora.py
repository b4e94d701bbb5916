"""Folders as people keep them: the usual layouts, who the speakers are, and what is left over."""

import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
import tones
from conftest import shared
from test_adapt import assert_kaldi_data_directory, assert_words_and_times, ctm, table, write_data

from qfmllr import QfmllrError, adapt_corpus
from qfmllr.io.corpora.corpus import read_corpus
from qfmllr.io.corpora.speakers import SpeakerOptions

SAT = "kaldi-reference/speechocean762/exp/sat"


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_files(*recordings, **texts):
    """Short recordings, and text files by their paths."""
    for name in recordings:
        tones.write_wav(name, np.ones(80, np.int16))
    for name, text in texts.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)


def found(audio, **options):
    """By key: the speaker and the text."""
    segments = read_corpus(audio, speakers=SpeakerOptions(**options)).segments
    return {key: (segment.speaker, segment.text) for key, segment in sorted(segments.items())}


def told(audio):
    corpus = read_corpus(audio)
    return " ".join(corpus.notes), " ".join(corpus.warnings)


@pytest.mark.parametrize("below", ["", "/dev", "/dev/19", "/dev/19/7", "/dev/19/7/19-7-0000.flac"])
def test_librispeech_from_its_top_or_below(below):
    texts = {"ls/dev/19/7/19-7.trans.txt": "19-7-0000 ONE TWO\n19-7-0009 LOST\n"}
    texts |= {"ls/dev/20/8/20-8.trans.txt": "20-8-0000 TWO\n", "ls/SPEAKERS.TXT": "19 | F"}
    write_files("ls/dev/19/7/19-7-0000.flac", "ls/dev/20/8/20-8-0000.flac", **texts)
    want = {"19-7-0000": ("19", "ONE TWO")}
    if "19" not in below:
        want["20-8-0000"] = ("20", "TWO")
    assert found(f"ls{below}") == want
    notes, warnings = told(f"ls{below}")
    assert "LibriSpeech" in notes and "pattern" not in notes
    if not below.endswith(".flac"):
        assert "1 transcripts have no recording, such as '19-7-0009'" in warnings


@pytest.mark.parametrize("audio", ["", "lj", "lj/wavs", "lj/metadata.csv"])
def test_ljspeech_has_one_speaker_and_its_normalized_text(audio):
    lines = 'LJ001-0001|"In 1455, he|"In fourteen fifty-five, he\nLJ002-0001|said so"|said so"\n'
    write_files("lj/wavs/LJ001-0001.wav", "lj/wavs/LJ002-0001.wav", **{"lj/metadata.csv": lines})
    want = {"LJ001-0001": ("LJ", '"In fourteen fifty-five, he'), "LJ002-0001": ("LJ", 'said so"')}
    assert found(audio or ".") == want
    notes, warnings = told(audio or ".")
    assert "LJSpeech" in notes and "pattern" not in notes and not warnings


@pytest.mark.parametrize(("folder", "mic"), [("wav48", ""), ("wav48_silence_trimmed", "_mic2")])
def test_vctk_has_its_text_beside_the_audio(folder, mic):
    names = [f"{name}_001{mic}" for name in ("p225", "p226", "p315")]
    texts = {f"vctk/txt/{name}/{name}_001.txt": f"{name}.\n" for name in ("p225", "p226")}
    texts |= {"vctk/txt/p225/p225_002.txt": "lost", "vctk/speaker-info.txt": "ID AGE"}
    write_files(*(f"vctk/{folder}/{name[:4]}/{name}.wav" for name in names), **texts)
    want = {name: (name[:4], f"{name[:4]}.") for name in names[:2]}
    for audio in ".", "vctk", f"vctk/{folder}":
        assert found(audio) == want
        notes, warnings = told(audio)
        assert (
            "p315 is left out" in notes
            and warnings.startswith("1 transcripts")
            and "p225_002" in warnings
        )
    assert found(f"vctk/{folder}/p226") == {names[1]: want[names[1]]}
    assert found(f"vctk/{folder}/p315") == {names[2]: ("p315", None)}
    shutil.rmtree("vctk/txt/p226")  # this is a loss, and is counted
    assert found("vctk")[names[1]] == ("p226", None)


@pytest.mark.parametrize("text", ["The first, recording, was lost", "A, file, text, end", "File."])
def test_no_line_of_ljspeech_is_a_header(text):
    lines = f"LJ001-0001|a, recording, b|a, recording, b\nLJ001-0002|{text}|{text}\n"
    write_files("lj/wavs/LJ001-0001.wav", "lj/wavs/LJ001-0002.wav", **{"lj/metadata.csv": lines})
    assert found("lj") == {"LJ001-0001": ("LJ", "a, recording, b"), "LJ001-0002": ("LJ", text)}


def test_a_metadata_table_serves_the_recordings_that_have_no_transcript_of_their_own():
    rows = "file_name,transcription\nann/a.wav,one\nann/b.wav,two\nann/gone.wav,three\n"
    texts = {"hf/metadata.csv": rows, "hf/ann/b.txt": "own"}
    write_files("hf/ann/a.wav", "hf/ann/b.wav", "hf/ann/c.wav", **texts)
    assert found("hf") == {"ann-a": ("ann", "one"), "ann-b": ("ann", "own"), "ann-c": ("ann", None)}
    assert "1 transcripts have no recording, such as 'ann/gone.wav'" in told("hf")[1]
    Path("hf/metadata.csv").write_text("name,age\nann,30\n")
    assert found("hf")["ann-a"] == ("ann", None) and "A table is not used" in told("hf")[0]


def test_a_folder_with_only_a_table_points_to_it():
    write_files("cv/clips/a.mp3", **{"cv/validated.tsv": "path\tsentence\na.mp3\tOne.\n"})
    write_files(**{"cv/validated_sentences.tsv": "sentence\n", "cv/other.tsv": "path\tsentence\n"})
    for audio in "cv", "cv/clips":
        assert "validated.tsv', give that table" in told(audio)[0]
    rows = "client_id\taudio_file\tduration_ms\tprompt\ttranscription\nc\ta.mp3\t2\tWhy?\tSo.\n"
    write_files("ss/audios/a.mp3", **{"ss/ss-corpus-en.tsv": rows, "ss/ss-reported.tsv": "id\n"})
    assert "ss-corpus-en.tsv', give that table" in told("ss/audios")[0]
    assert found("ss/ss-corpus-en.tsv") == {"c-a": ("c", "So.")}


def test_recordings_are_known_by_content_and_nothing_is_passed_over_in_silence():
    texts = {"in/s/lost.lab": "one", "in/s/broken.mp4": "", "in/README.txt": "", "in/s/a.phn": "0"}
    write_files("in/s/a.wav", "in/s/a.mov", "in/s/take.1", **texts)
    for container in "W64", "RF64", "NIST":
        soundfile.write(
            f"in/s/{container}.{container.lower()}", np.ones(80), 8000, format=container
        )
    os.mkfifo("in/s/pipe")
    assert list(found("in")) == ["s-NIST", "s-RF64", "s-W64", "s-a", "s-broken", "s-take"]
    notes, warnings = told("in")
    assert "a.mov" in notes and warnings.startswith("1 transcripts") and "lost.lab" in warnings


@pytest.mark.parametrize(
    ("options", "speakers"),
    [
        ({}, "ann ann bob x_1"),
        ({"speakers": "folder"}, "ann-day ann-day bob-day in"),
        ({"speakers": "recording"}, "ann-day-x_1 y_1 bob-day-x_1 in-x_1"),
        ({"speakers": "one"}, "in in in in"),
        ({"speaker_pattern": "([^/]+)_"}, "x y x x"),
    ],
)
def test_who_counts_as_a_speaker(options, speakers):
    names = ["ann/day/x_1.wav", "ann/day/y_1.wav", "bob/day/x_1.wav", "x_1.wav"]
    write_files(*(f"in/{name}" for name in names))
    corpus = read_corpus("in", speakers=SpeakerOptions(**options))
    by_place = {str(corpus.places[key]): own.speaker for key, own in corpus.segments.items()}
    assert [by_place[name] for name in names] == speakers.split()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"speaker_pattern": "(z)"}, "finds no speaker in 'ann/a.wav'"),
        ({"speaker_pattern": "ann"}, "needs a group"),
        ({"speaker_pattern": "(ann"}, "not a regular expression"),
        ({"speaker_pattern": "(a)", "speakers": "one"}, "give one"),
        ({"speakers": "file"}, "one of auto, folder"),
    ],
)
def test_speaker_options_that_cannot_work(options, cause):
    write_files("in/ann/a.wav")
    with pytest.raises(QfmllrError, match=cause):
        found("in", **options)


def test_the_options_also_regroup_a_data_directory():
    keys = ["a_1", "a_2", "b_1"]
    segments = {key: f"r{key[-1]} 0 1" for key in keys}
    tables = {"utt2spk": {key: key for key in keys}, "cmvn_scp": dict.fromkeys(keys, "x")}
    write_data("test", wav_scp={"r1": "x", "r2": "y"}, segments=segments, **tables)
    for options, speakers in [
        ({"speakers": "one"}, "test test test"),
        ({"speakers": "recording"}, "r1 r2 r1"),
        ({"speaker_pattern": "(.)_"}, "a a b"),
    ]:
        corpus = read_corpus("test", speakers=SpeakerOptions(**options))
        assert [corpus.segments[key].speaker for key in keys] == speakers.split()
        assert "cmvn.scp" not in corpus.stored.tables
    with pytest.raises(QfmllrError, match="no folders of speakers"):
        found("test", speakers="folder")


def test_each_utterance_keeps_its_warp_under_other_speakers():
    tones.write_recipe(Path.cwd())
    truth = tones.write_speakers(Path("audio"), {"ann": 1.05, "bob": 0.95}, utterances=1)
    write_data(
        "test",
        wav_scp={key: f"audio/{key.replace('-', '/')}.wav" for key in truth},
        text={key: " ".join(word for word, *_ in words) for key, words in truth.items()},
        utt2spk={key: key[:3] for key in truth},
        spk2warp={"ann": "0.9", "bob": "1.1"},
    )
    adapt_corpus("exp/mono", "test", "own", passes=0)
    adapt_corpus("exp/mono", "test", "new", passes=0, speaker_pattern="(.)")
    assert Path("new/feats.ark").read_bytes() == Path("own/feats.ark").read_bytes()
    assert table("new/utt2warp") == {"ann-0": "0.9", "bob-0": "1.1"}
    assert_kaldi_data_directory("new")


def test_speakers_that_may_be_joined_get_a_notice():
    write_files("one/wavs/a.wav", "one/wavs/b.wav")
    write_files("nested/test/ann/a.wav", "nested/test/bob/a.wav", "sound/ann/a.wav")
    for name in "ab":
        tones.write_wav(f"long/{name}.wav", np.zeros(61 * 1000, np.int16), 1000)
    assert "in 'wavs' count as one speaker" in told("one")[0]
    assert "pattern" not in told("long")[0] + told("sound")[0]
    advised = told("nested")[0].split("speaker_pattern='")[1].split("'")[0]
    assert list(found("nested", speaker_pattern=advised)) == ["ann-a", "bob-a"]


def test_transcripts_with_no_words_get_a_warning():
    write_files("in/a.wav", **{"in/a.txt": "\n"})
    write_data("none", wav_scp={"a": "in/a.wav"}, utt2spk={"a": "a"}, text={})
    write_data("keys", wav_scp={"a": "in/a.wav"}, utt2spk={"a": "a"}, text={"a": ""})
    for audio, file in ("in", "a.txt"), ("none", "none/text"), ("keys", "keys/text"):
        assert f"{file}' and any others are all empty" in told(audio)[1]


def test_a_flat_folder_with_a_pattern_gives_what_subfolders_give(run):
    tones.write_recipe(Path.cwd())
    truth = tones.write_speakers(Path("audio"), {"ann": 1.05, "bob": 0.95}, utterances=2)
    Path("flat").mkdir()
    for path in Path("audio").glob("*/*"):
        shutil.copy(path, f"flat/{path.parent.name}-{path.name}")
    adapt_corpus("exp/mono", "audio", "apart")
    for _ in range(2):  # the second run finds the first one's TextGrids inside AUDIO
        run(
            "adapt",
            "--strict",
            "--textgrid",
            "--speaker-pattern=(.*)-",
            "exp/mono",
            "flat",
            "flat/out",
        )
    assert Path("flat/out/feats.ark").read_bytes() == Path("apart/feats.ark").read_bytes()
    assert_kaldi_data_directory("flat/out")
    assert_words_and_times(ctm("flat/out/words.ctm")["bob-1"], truth["bob-1"])

    Path("flat/ann-0.wav").unlink()
    assert run("adapt", "exp/mono", "flat", "out").log.count("ann-0.txt") == 1
    assert "ann-0.txt" in run("adapt", "--strict", "exp/mono", "flat", "out", fails=True).error


def run_case(run, name, *options, **how):
    return run("adapt", *options, shared(SAT), shared(f"cases/recordings/{name}/in"), "out", **how)


@pytest.mark.parametrize(
    ("name", "message"),
    [("right-channel", "channel 1 is used"), ("stereo-tiers", "'bob' in .* channel 0 is used")],
)
def test_the_cases_of_a_silent_channel(run, name, message):
    assert re.search(f"WARNING.*{message}", run_case(run, name).log)
    lines = shared(f"cases/recordings/{name}/right.tsv").read_text().splitlines()
    want = [(word, float(start), float(end)) for word, start, end in map(str.split, lines)]
    assert_words_and_times([span for own in ctm("out/words.ctm").values() for span in own], want)


def test_the_case_of_an_mp4_without_ffmpeg(run):
    log = run_case(run, "mp4-ignored", "--allow-loss", env=os.environ | {"PATH": ""}).log
    assert "lost 1 of 2" in log and "put ffmpeg on PATH" in Path("out/skipped.tsv").read_text()


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="ffmpeg is not on PATH")
def test_the_case_of_an_mp4_with_ffmpeg(run):
    run_case(run, "mp4-ignored")
    said = shared("cases/recordings/mp4-ignored/in/ann/b.txt").read_text().split()
    assert [word for word, *_ in ctm("out/words.ctm")["ann-b"]] == said


def test_the_case_of_librispeech(run):
    assert "LibriSpeech" in run_case(run, "librispeech-layout").log
    assert table("out/spk2utt") == {"1": "1-2-0000 1-2-0001"}
    assert table("out/text")["1-2-0000"] == "IT WAS GOOD FOR ME"
    assert not Path("out/hyp.txt").exists()


def test_the_case_of_nested_speakers(run):
    assert "--speaker-pattern" in run_case(run, "nested-speakers").log


def test_the_case_of_an_empty_transcript(run):
    log = run_case(run, "empty-transcript").log
    assert re.search(r"WARNING.*a\.txt' and any others are all empty", log)


def test_the_case_of_a_wrong_interval_count(run):
    assert re.search("WARNING.*declares 1 intervals but has 2", run_case(run, "textgrid-size").log)
    assert [len(words) for words in ctm("out/words.ctm").values()] == [5, 8]
