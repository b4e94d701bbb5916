"""What is read through ffmpeg: video on the player's clock, joined files, and rarer codecs."""

import os
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import soundfile
import tones
from conftest import shared
from test_adapt import assert_kaldi_data_directory, assert_words_and_times, ctm, table
from test_audio_files import RATE, chord, encoded, here, saved  # noqa: F401

from qfmllr import QfmllrError, adapt_corpus
from qfmllr.frontend.samples import Segment, read_audio, read_segments
from qfmllr.io.audio.formats import file_duration, header_duration
from qfmllr.io.audio.joints import joined_container
from qfmllr.io.audio.kinds import holds_audio
from qfmllr.io.audio.wav import wav_bytes
from qfmllr.io.corpora.textgrid import read_textgrid

pytestmark = pytest.mark.skipif(not shutil.which("ffmpeg"), reason="ffmpeg is not on PATH")

PICTURE = "-f lavfi -i testsrc=s=32x32:r=10:d=6"


def made(name, options, samples=None, rate=RATE):
    """The options name the samples as s.wav. By default those are 3 s of a chord."""
    samples = chord(rate, 3) if samples is None else samples
    saved("s.wav", wav_bytes(samples.reshape(len(samples), -1), rate))
    subprocess.run(["ffmpeg", "-y", "-v", "error", *shlex.split(options), name], check=True)
    return Path(name).read_bytes()


def assert_sounds(location, times, tolerance=0.1):
    """The sound must start and stop at these times, and give no warning."""
    audio = read_audio(location, RATE)
    windows = audio.samples[: len(audio.samples) // 160 * 160].reshape(-1, 160)
    changes = np.flatnonzero(np.diff(np.r_[0, windows.std(axis=1) > 1000, 0])) / 100
    assert list(changes) == pytest.approx(times, abs=tolerance)
    assert not [warning for warning in audio.warnings if "--channel" not in warning]
    assert file_duration(location) == pytest.approx(len(audio.samples) / RATE, abs=0.001)


@pytest.mark.parametrize("suffix", ["mp4", "mkv", "ts", "mpg", "flv", "ogv"])
def test_sound_that_starts_late_is_on_the_players_clock(suffix):
    rate = "-ar 44100" if suffix in ("flv", "mpg") else ""
    made(f"a.{suffix}", f"{PICTURE} -itsoffset 1.5 -i s.wav -r 25 {rate}")
    assert_sounds(f"a.{suffix}", [1.5, 4.5])


@pytest.mark.parametrize("suffix", ["webm", "ts"])
def test_a_gap_in_the_timestamps_is_silence(suffix):
    made(f"a.{suffix}", "-i s.wav -af \"asetpts='PTS+gte(T,1)*2/TB'\" -pes_payload_size 0")
    assert_sounds(f"a.{suffix}", [0, 1, 3, 5], 0.2)


def test_a_broadcast_may_start_anywhere_and_change_its_channels():
    options = f"{PICTURE} -i s.wav -c:v libx264 -g 20 -c:a aac -mpegts_start_pid 4000"
    data = made("a.ts", options, chord(seconds=6))
    assert holds_audio("a.ts")
    for start in 188 * 20, 188 * 20 + 77:
        audio = read_audio(saved("cut", data[start:]), RATE)
        assert holds_audio("cut") and not audio.warnings and len(audio.samples) > 4 * RATE
    parts = [made("a.ts", f"-i s.wav -c:a ac3 -ar 48000 -ac {channels}") for channels in (2, 1)]
    assert file_duration(saved("both", b"".join(parts))) == pytest.approx(6, abs=0.15)


@pytest.mark.parametrize(
    ("suffix", "first", "second"),
    [
        ("mp3", "", ""),
        ("mp3", "-id3v2_version 0 -q:a 5", "-id3v2_version 0"),
        ("mp3", "-write_id3v1 1 -metadata title=a", "-write_xing 0"),
        ("mp3", "-write_xing 0", ""),
        ("mp3", "-write_xing 0 -id3v2_version 0", "-write_xing 0 -id3v2_version 0 -ar 44100 -ac 2"),
        ("opus", "", ""),
        ("ogg", "", ""),
    ],
)
def test_joined_files_are_read_whole(suffix, first, second):
    """A player also plays the silence that an encoder puts around each part of an MP3."""
    clip = np.r_[0 * chord(), chord()]
    parts = [made(f"a.{suffix}", f"-i s.wav {options}", clip) for options in (first, second)]
    assert_sounds(saved("joined", b"".join(parts)), [1, 2, 3, 4], 0.25 if suffix == "mp3" else 0.05)


@pytest.mark.parametrize("kind", [("MP3", "MPEG_LAYER_III"), ("OGG", "VORBIS"), ("FLAC", "PCM_16")])
def test_without_ffmpeg_joined_files_are_refused_and_tagged_ones_are_read(kind, monkeypatch):
    monkeypatch.setenv("PATH", "")
    data = encoded(*kind, chord())
    remedy = "join them with sox" if kind[0] == "FLAC" else "put ffmpeg on PATH"
    with pytest.raises(QfmllrError, match=f"were joined; {remedy}"):
        read_audio(saved("joined", data + data), RATE)
    cover = b"APETAGEX" + np.random.default_rng(0).bytes(20000)
    for tag in (b"TAG" + bytes(125), cover) if kind[0] != "OGG" else ():
        assert_sounds(saved("tagged", data + tag), [0, 1])


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.aac", "-write_id3v2 1 -metadata title=" + "x" * 3000),
        ("a.wav", "-c:a g722"),
        ("a.caf", "-c:a alac"),
        ("a.mp2", ""),
    ],
    ids=["aac", "g722", "alac", "mp2"],
)
def test_rarer_codecs(name, options):
    saved("audio", made(name, f"-i s.wav {options}"))
    assert holds_audio("audio")
    assert_sounds("audio", [0, 3])


@pytest.mark.parametrize("suffix", ["mp4", "mkv"])
def test_the_default_track_is_read(suffix):
    tracks = "-f lavfi -i anullsrc=cl=5.1:d=3 -i s.wav -map 0 -map 1 -c:a aac"
    made(f"a.{suffix}", f"{tracks} -disposition:a:0 0 -disposition:a:1 default")
    assert_sounds(f"a.{suffix}", [0, 3])


def surround():
    """Music in front, and the speech from 1 s to 2 s in the centre."""
    music, speech = chord(48000, 3), np.r_[0 * chord(48000), chord(48000), 0 * chord(48000)]
    return np.c_[music, music, speech, 0 * music, music // 2, music // 2]


@pytest.mark.parametrize("suffix", ["mp4", "wav", "flac", "ogg", "opus"])
def test_surround_sound_has_its_speech_in_the_centre(suffix):
    made(f"a.{suffix}", "-i s.wav", surround(), 48000)
    assert_sounds(f"a.{suffix}", [1, 2])


@pytest.mark.parametrize("suffix", ["mp4", "mkv", "avi", "flv", "wav", "flac", "mp3"])
def test_a_recording_that_is_cut_short_does_not_stand_for_the_whole(suffix):
    noise = np.random.default_rng(0).normal(0, 3000, 6 * 44100)
    picture = PICTURE if suffix in ("mp4", "mkv", "avi", "flv") else ""
    data = made(f"a.{suffix}", f"{picture} -i s.wav -movflags faststart", noise, 44100)
    segments = [Segment("all", "a"), Segment("start", "a", 0, 0.5)]
    recording = read_segments(saved("cut", data[: len(data) // 3]), segments, RATE, whole=True)
    assert list(recording.samples) == ["start"] and "is truncated" in recording.failures["all"]
    if suffix != "avi":
        assert header_duration("cut") == pytest.approx(6, abs=0.2)


def test_joined_parts_of_different_kinds_are_never_dropped_in_silence():
    opus, vorbis = (made(name, "-i s.wav") for name in ("a.opus", "a.ogg"))
    assert_sounds(saved("three", 3 * opus), [0, 9])
    streams = [made("a.ts", f"-i s.wav -mpegts_start_pid {pid}") for pid in (256, 300)]
    assert file_duration(saved("joined", b"".join(streams))) == pytest.approx(6, abs=0.2)
    for parts in opus + vorbis, vorbis + opus:
        with pytest.raises(QfmllrError, match="changes its audio format midway"):
            file_duration(saved("joined", parts))


@pytest.mark.parametrize("suffix", ["mp4", "ts"])
def test_the_command_for_kaldi_gives_the_same_samples(suffix):
    name = f"./it's $(a) video.{suffix}"
    made(name, f"{PICTURE} -itsoffset 1.5 -i s.wav -c:a ac3", surround(), 48000)
    recording = read_segments(name, [Segment("a", "a")], RATE)
    ours, piped = recording.samples["a"], read_audio(recording.command, RATE)
    assert abs(len(ours) - len(piped.samples)) <= 1 and not piped.warnings
    assert np.abs(ours[: 4 * RATE] - piped.samples[: 4 * RATE]).mean() < 10
    assert not read_segments(recording.command, [Segment("a", "a")], RATE).command


def test_a_video_gives_a_valid_data_directory_and_a_cut_one_is_lost():
    tones.write_recipe(Path.cwd())
    samples, _, words = tones.speak(np.random.default_rng(0), ["ONE", "TWO", "ONE", "TWO"])
    data = made("a.mkv", "-i s.wav -c:a pcm_s16le", samples, tones.RATE)
    saved("b.mkv", data[: len(data) // 3])
    rows = "".join(f"{name}.mkv,ann,0,,one two one two\n" for name in "ab")
    Path("list.csv").write_text("path,speaker,start,duration,text\n" + rows)
    with pytest.raises(QfmllrError, match=r"lost 1 of 2 utterances, about 50\.\d%"):
        adapt_corpus("exp/mono", "list.csv", "out")
    recording, _, end = table("out/segments")["ann-a-0001"].split()
    assert float(end) == pytest.approx(len(samples) / tones.RATE, abs=0.001)
    assert_words_and_times(ctm("out/words.ctm")["ann-a-0001"], words)
    assert_kaldi_data_directory("out")
    command = table("out/wav.scp")[recording]
    assert command.startswith("ffmpeg ")
    np.testing.assert_array_equal(read_audio(command, tones.RATE).samples, samples)


@pytest.mark.parametrize("name", ["video-late-audio", "video-gap", "joined-mp3", "joined-opus"])
def test_the_reported_cases(name):
    case, model = shared(f"cases/inputs/{name}"), "kaldi-reference/mini-librispeech/exp/tri3b"
    adapt_corpus(shared(model), case / "in", "out", textgrid=True)
    right = np.loadtxt(case / "right.tsv", usecols=(1, 2))
    words = read_textgrid("out/textgrids/a.TextGrid")[0].intervals
    np.testing.assert_allclose([word[:2] for word in words], right, atol=0.15)


def test_a_playlist_is_never_followed():
    made("other.ts", "-i s.wav")
    path = os.path.abspath("other.ts").encode()
    playlist = b"#EXTM3U\n#EXT-X-TARGETDURATION:3\n#EXTINF:3,\n%s\n#EXT-X-ENDLIST\n" % path
    for text in playlist, b"ffconcat version 1.0\nfile other.ts\n":
        for start in b"", b"ID3\3\0\0\0\0\0\0":
            with pytest.raises(QfmllrError, match="is not readable"):
                read_audio(saved("a.mp4", start + text), RATE)


def test_damaged_joined_mp3_gives_an_error_or_an_answer():
    rng, data = np.random.default_rng(0), 2 * encoded("MP3", "MPEG_LAYER_III", chord())
    answers = set()
    for _ in range(200):
        damaged = np.frombuffer(data, np.uint8)[: rng.integers(1, len(data))].copy()
        damaged[rng.integers(0, len(damaged), 40)] = rng.choice([0, 0xF3, 0xFF], 40)
        with open(saved("audio", damaged.tobytes()), "rb") as file:
            answers.add(joined_container(file.fileno()))
    assert answers == {"mp3", None}


def test_floats_beyond_full_scale_are_not_clipped():
    soundfile.write("loud.wav", chord(48000) / 1000, 48000, "FLOAT")
    assert np.corrcoef(read_audio("loud.wav", RATE).samples, chord())[0, 1] > 0.999
