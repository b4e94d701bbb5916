"""Audio as people have it: other rates and formats, streamed headers, cut files, archives."""

import os
import shutil
import struct
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import soundfile
from conftest import shared

from qfmllr import QfmllrError
from qfmllr.frontend.mfcc import KaldiMfccOptions
from qfmllr.frontend.samples import read_audio, read_segments
from qfmllr.io.audio import formats
from qfmllr.io.audio.flac import decode_flac
from qfmllr.io.audio.formats import WAVE, file_duration, file_location, header_duration
from qfmllr.io.audio.kinds import holds_audio
from qfmllr.io.audio.sound import Wave
from qfmllr.io.audio.wav import wav_bytes
from qfmllr.io.corpora.segment import Segment, by_recording
from qfmllr.io.kaldi.readers import TableReader
from qfmllr.io.kaldi.writers import TableWriter

RATE = 16000


def chord(rate=RATE, seconds=1):
    times = np.arange(seconds * rate) / rate
    return (5000 * sum(np.sin(2 * np.pi * f * times) for f in (220, 1310, 3170))).astype(np.int16)


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(name, data):
    Path(name).write_bytes(data)
    return name


def encoded(container, subtype, samples, rate=RATE):
    data = samples / 32768 if subtype == "FLOAT" else samples
    soundfile.write("encoded", data, rate, subtype, format=container)
    return Path("encoded").read_bytes()


def both_ways(data, channel=-1):
    """A file and a pipe must give the same samples and warnings."""
    name = saved("audio", data)
    file, pipe = (read_audio(place, RATE, channel) for place in (name, f"cat {name} |"))
    np.testing.assert_array_equal(file.samples, pipe.samples)
    assert file.warnings == [text.replace("cat audio |", "audio") for text in pipe.warnings]
    return file


@pytest.mark.parametrize("rate", [22050, 44100, 48000])
def test_resampling_keeps_the_signal(rate):
    audio = both_ways(wav_bytes(np.c_[0 * chord(rate), chord(rate)], rate), channel=1)
    assert (len(audio.samples), audio.source_rate, audio.warnings) == (RATE, rate, [])
    assert np.abs(audio.samples - chord())[200:-200].max() < 10


@pytest.mark.parametrize(
    "container, subtype", [("MP3", "MPEG_LAYER_III"), ("OGG", "OPUS"), ("OGG", "VORBIS")]
)
def test_lossy_formats(container, subtype):
    audio = both_ways(encoded(container, subtype, chord(48000), 48000))
    assert (len(audio.samples), audio.warnings) == (RATE, [])
    assert np.corrcoef(audio.samples, chord())[0, 1] > 0.95


def test_an_mp3_of_varying_bit_rate_with_no_length_is_read_to_its_end():
    loud = np.random.default_rng(0).normal(0, 8000, RATE // 2).astype(np.int16)
    samples = np.r_[loud, np.zeros(5 * RATE, np.int16)]
    soundfile.write("tagged.mp3", samples, RATE, bitrate_mode="VARIABLE", compression_level=0.1)
    data = Path("tagged.mp3").read_bytes()
    untagged = data[data.index(data[:2], data.index(b"LAME") + 36) :]
    assert b"Xing" in data and b"Xing" not in untagged
    cover = b"ID3\3\0\0\0\4\0\0" + bytes(4 << 14)
    for stream in untagged, cover + untagged:
        assert len(both_ways(stream).samples) >= len(samples)


@pytest.mark.parametrize("size", [0, 0x7FFFF000, 0x7FFFFFFF, 0xFFFFFFFF])
@pytest.mark.parametrize("subtype", ["PCM_16", "PCM_24", "FLOAT"])
def test_streamed_wav_is_read_to_its_end(size, subtype):
    data = bytearray(encoded("WAV", subtype, chord()))
    for at in 4, data.index(b"data") + 4:
        struct.pack_into("<I", data, at, size)
    audio = both_ways(data)
    assert (audio.samples == chord()).all() and not audio.warnings
    assert header_duration("audio") == 1


def test_streamed_flac():
    data = bytearray(encoded("FLAC", "PCM_16", chord()))
    data[22:42] = bytes(20)  # the count of samples, and their checksum
    audio = both_ways(data)
    assert (audio.samples == chord()).all() and not audio.warnings
    assert header_duration("audio") is None and file_duration("audio") == 1


@pytest.mark.parametrize("channels", [1, 2])
def test_the_fast_flac_decoder_gives_libsndfiles_samples_and_errors(channels, monkeypatch):
    rng = np.random.default_rng(0)
    samples = chord(seconds=3)[:, None] + rng.integers(-999, 999, (3 * RATE, channels), np.int16)
    data = encoded("FLAC", "PCM_16", samples)
    np.testing.assert_array_equal(decode_flac(data).samples, samples)

    def outcome(damaged):
        try:
            audio = read_audio(saved("audio", damaged), RATE, channel=0)
        except QfmllrError as error:
            return str(error)
        return audio.samples.tobytes(), audio.warnings

    first_frame = data.index(b"\xff\xf8", 42)
    files = [data + data, data + b"TAG" + bytes(125)]
    files.append(data[:first_frame] + b"junk" + data[first_frame:])
    for at in rng.integers(first_frame, len(data), 20):
        files += [data[:at], data[:at] + data[at + 99 :], data[:at] + b"junk" + data[at:]]
        files.append(data[:at] + bytes([data[at] ^ 4]) + data[at + 1 :])
    found = [outcome(damaged) for damaged in files]
    monkeypatch.setattr(formats, "decode_flac", lambda _: None)
    assert found == [outcome(damaged) for damaged in files]


@pytest.mark.parametrize("container", ["WAV", "W64", "RF64", "NIST", "AIFF", "AU", "CAF", "MP3"])
def test_audio_is_known_by_its_content(container):
    soundfile.write("take.1", chord(), RATE, format=container)
    assert holds_audio("take.1") and len(read_audio("take.1", RATE).samples) == RATE


def test_text_and_photographs_are_not_audio():
    for data in b"", "Go free, wide and far".encode("utf-16"), b"The wide", b"\0\0\0\x18ftypheic":
        assert not holds_audio(saved("file", data))


def converted(name, *options):
    if not shutil.which("ffmpeg"):
        pytest.skip("ffmpeg is not on PATH")
    saved("source.wav", wav_bytes(np.c_[0 * chord(48000, 3), chord(48000, 3)], 48000))
    subprocess.run(["ffmpeg", "-v", "error", *options, "-i", "source.wav", name], check=True)
    return Path(name).read_bytes()


@pytest.mark.parametrize("suffix", ["mp4", "mov", "mka", "avi", "wma", "aac", "ts", "wv"])
def test_other_containers_go_through_ffmpeg(suffix):
    audio = both_ways(converted(f"a.{suffix}"), channel=1)
    assert holds_audio("audio") and not audio.warnings
    assert file_duration("audio") == pytest.approx(3, abs=0.1)
    assert len(audio.samples) == pytest.approx(3 * RATE, abs=0.1 * RATE)
    spectrum = np.abs(np.fft.rfft(audio.samples[RATE : 2 * RATE]))
    assert sorted(np.argsort(spectrum)[-3:]) == [220, 1310, 3170]


def test_what_ffmpeg_cannot_read_is_reported():
    data = converted("a.mka")
    cut = both_ways(data[: len(data) * 3 // 4], channel=1)
    assert "truncated or corrupt" in cut.warnings[0] and RATE < len(cut.samples) < 2.6 * RATE
    with pytest.raises(QfmllrError, match=r"'cut' is not readable audio \(ffmpeg: \w"):
        read_audio(saved("cut", converted("a.mp4")[:5000]), RATE)
    video = ["-f", "lavfi", "-i", "color=s=16x16:d=0.1", "-c:v", "mpeg4", "mute.mp4"]
    subprocess.run(["ffmpeg", "-v", "error", *video], check=True)
    with pytest.raises(QfmllrError, match="has no audio track"):
        read_audio("mute.mp4", RATE)


def test_without_ffmpeg_the_error_asks_for_it(monkeypatch):
    monkeypatch.setenv("PATH", "")
    with pytest.raises(QfmllrError, match="is MP4, M4A or MOV; put ffmpeg on PATH"):
        read_audio(saved("a.wav", b"\0\0\0\x18ftypmp42" + bytes(99)), RATE)


@pytest.mark.parametrize(
    ("first", "chosen"), [("zeros", 2), ("offset", 2), ("hiss", 2), ("hum", 2), ("quieter", 0)]
)
def test_a_silent_first_channel_gives_way_to_the_one_with_speech(first, chosen):
    speech = chord(seconds=2) * (np.arange(2 * RATE) // 4000 % 2)
    firsts = {
        "zeros": 0 * speech,
        "offset": 0 * speech + 900,
        "hiss": np.random.default_rng(0).normal(0, 200, len(speech)),
        "hum": 500 * np.sin(2 * np.pi * 50 * np.arange(len(speech)) / RATE),
        "quieter": speech / 10,
    }
    samples = np.c_[firsts[first], 0 * speech, speech].astype(np.int16)
    audio = both_ways(wav_bytes(samples, RATE))
    np.testing.assert_array_equal(audio.samples, samples[:, chosen])
    assert f"channel {chosen} is used" in audio.warnings[0]
    segments = [Segment("open", "a", 0, 1), Segment("asked", "a", 0, 1, channel=0)]
    found = read_segments("audio", segments, RATE).samples
    np.testing.assert_array_equal(found["open"], samples[:RATE, chosen])
    np.testing.assert_array_equal(found["asked"], samples[:RATE, 0])


@pytest.mark.parametrize(
    "container, subtype",
    [
        *[("WAV", subtype) for subtype in ("PCM_16", "PCM_24", "ULAW", "IMA_ADPCM")],
        *[(container, "PCM_16") for container in ("NIST", "FLAC", "AIFF", "RF64")],
        ("MP3", "MPEG_LAYER_III"),
        ("OGG", "OPUS"),
    ],
)
def test_a_cut_file_gives_what_it_has_and_a_warning(container, subtype):
    data = encoded(container, subtype, np.c_[chord(seconds=5), chord(seconds=5)])
    whole, cut = both_ways(data, 1), both_ways(data[: len(data) * 3 // 4 + 1], 1)
    (warning,) = cut.warnings
    assert "'audio' is truncated" in warning and not whole.warnings
    assert 2.5 * RATE < len(cut.samples) < 4 * RATE
    assert (cut.samples[: 2 * RATE] == whole.samples[: 2 * RATE]).all()


def test_notes_around_the_samples_are_passed_over_but_more_audio_is_reported():
    data = wav_bytes(chord()[:, None], RATE)
    notes = b"LIST" + struct.pack("<I", 70001) + b"x" * 70001 + b"\0"
    audio = both_ways(data[:36] + notes + data[36:] + notes)
    assert (audio.samples == chord()).all() and not audio.warnings
    assert "several files were joined" in both_ways(data + data).warnings[0]
    stale = data[:40] + struct.pack("<I", 8000) + data[44:]  # as a recorder that died leaves it
    assert "goes on after the 0.25 s" in both_ways(stale).warnings[0]


@pytest.mark.parametrize("name", ["-", "touch ran |", "take:12", "take:0", " a b ", "a[1:2]"])
def test_a_plain_path_is_never_anything_else(name):
    for subtype in "PCM_16", "PCM_24":
        location = file_location(saved(name, encoded("WAV", subtype, chord())))
        assert (read_audio(location, RATE).samples == chord()).all()
        assert header_duration(location) == 1
    assert not os.path.exists("ran")


def test_an_archive_entry_is_read_alone():
    waves = {"a": chord()[:999], "empty": chord()[:0], "b": chord(), "long": chord(seconds=100)}
    with TableWriter("ark,scp:wav.ark,wav.scp", WAVE) as writer:
        for key, samples in waves.items():
            writer.write(key, Wave(samples[:, None], RATE))
    with TableReader("ark:wav.ark", WAVE) as table:
        assert all(np.array_equal(wave.samples[:, 0], waves[key]) for key, wave in table)
    locations = dict(map(str.split, Path("wav.scp").read_text().splitlines()))
    tracemalloc.start()
    found = {key: read_audio(locations[key], RATE) for key in ("b", "empty", "a")}
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < os.path.getsize("wav.ark") / 10
    for key, audio in found.items():
        assert np.array_equal(audio.samples, waves[key]) and not audio.warnings

    os.truncate("wav.ark", 5000)
    with (
        pytest.raises(QfmllrError, match=r"key 'b'.*truncated"),
        TableReader("ark:wav.ark", WAVE) as table,
    ):
        list(table)


@pytest.mark.parametrize("location", ["long.wav", "cat long.wav |"])
def test_long_audio_is_read_in_blocks(location):
    minutes = np.tile(chord(48000), 120)
    saved("long.wav", wav_bytes(np.c_[minutes, minutes], 48000))
    tracemalloc.start()
    samples = read_audio(location, RATE, 0).samples
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.abs(samples - np.tile(chord(), 120))[200:-200].max() < 10
    assert peak < samples.nbytes + 8e6 < os.path.getsize("long.wav")


def test_plain_wav_needs_no_audio_library():
    saved("a.wav", wav_bytes(chord()[:, None], RATE))
    code = (
        "import sys; from qfmllr.frontend.samples import read_audio; read_audio('a.wav', 16000); "
        "print(*{'soundfile', 'soxr', 'tempfile'} & set(sys.modules) - set(before))"
    )
    setup = "import sys, numpy; before = list(sys.modules); "
    assert subprocess.check_output([sys.executable, "-c", setup + code]).strip() == b""


def test_each_segment_has_samples_or_a_cause():
    saved("a.wav", wav_bytes(chord()[:, None], RATE))
    times = {"all": (0, -1), "over": (0.5, 1.4), "far": (0.5, 1.6), "late": (1.1, 1.2)}
    times |= {"backwards": (0.5, 0.2), "nan": (float("nan"), 1), "early": (-1, 1)}
    segments = [Segment(key, "a", *own) for key, own in times.items()]
    assert by_recording([segments[0], Segment("x", "b"), *segments[1:]])["a"] == segments
    recording = read_segments("a.wav", segments, RATE)
    assert {key: len(own) for key, own in recording.samples.items()} == {"all": 16000, "over": 8000}
    assert list(recording.failures) == list(times)[2:]
    assert list(read_segments("lost.wav", segments, RATE).failures) == list(times)
    for line in "a 0", "a 0 1 left", "a 0 1 -2", "a 0 1 0 0", "a 0,5 1":
        assert "expected a recording" in Segment.parse("u", line).checked(["a"]).fault
    assert [each.key for each in segments if each.checked(["a"]).fault] == list(times)[4:]


def test_damaged_audio_gives_an_error_or_samples_and_leaks_no_file():
    rng, short = np.random.default_rng(0), chord()[:2000]
    kinds = ("WAV", "PCM_16"), ("WAVEX", "PCM_24"), ("FLAC", "PCM_16"), ("NIST", "PCM_16")
    files, open_before, errors = [encoded(*kind, short) for kind in kinds], os.listdir("/dev/fd"), 0
    for data in map(bytearray, files * 100):
        for at in rng.integers(0, 70, 2):
            data[at] = rng.choice([0, 1, 127, 255])
        try:
            assert np.isfinite(read_audio(saved("audio", data), RATE).samples).all()
        except QfmllrError as error:
            assert str(error).startswith("'audio' ")
            errors += 1
    assert 0 < errors < 400 and len(os.listdir("/dev/fd")) <= len(open_before)


@pytest.mark.parametrize(
    "name, frames, warns",
    [
        ("stereo.wav", 98, True),
        ("cd-rate.wav", 98, False),
        ("streamed.wav", 98, False),
        ("streamed.flac", 98, False),
        ("cut.wav", 61, True),
    ],
)
def test_the_reported_cases(name, frames, warns):
    audio = both_ways(shared(f"cases/{name}").read_bytes())
    assert KaldiMfccOptions().num_frames(len(audio.samples)) == frames
    assert len(audio.warnings) == warns
    mono = read_audio(str(shared("cases/mono.wav")), RATE).samples
    assert np.corrcoef(audio.samples, mono[: len(audio.samples)])[0, 1] > 0.999
