"""compute-mfcc on ordinary and on wrong audio, through the command line."""

import shlex

import numpy as np
import pytest
import python_speech_features
import soundfile

from qfmllr.frontend import features
from qfmllr.io.kaldi.objects import MATRIX
from qfmllr.io.kaldi.readers import TableReader

RATE = 16000


@pytest.fixture
def samples():
    """A second of sound that 8 bits hold exactly, so that every encoding has the same samples."""
    rng = np.random.default_rng(0)
    wave = 60 * np.sin(np.linspace(0, 50, RATE) ** 2) + rng.normal(0, 10, RATE)
    return np.round(wave) / 128


@pytest.fixture
def mfcc(run, tmp_path):
    def mfcc(entries, *options, fails=False):
        (tmp_path / "wav.scp").write_text("".join(f"{k} {v}\n" for k, v in entries.items()))
        out = f"ark:{tmp_path}/feats.ark"
        result = run("compute-mfcc", *options, f"scp:{tmp_path}/wav.scp", out, fails=fails)
        if not fails:
            with TableReader(out, MATRIX) as table:
                result.feats = dict(table)
        return result

    return mfcc


def test_every_encoding_gives_the_same_features(mfcc, samples, tmp_path):
    kinds = {
        "16.wav": ("WAV", "PCM_16"),
        "8.wav": ("WAV", "PCM_U8"),
        "24.WAV": ("WAV", "PCM_24"),
        "32.wav": ("WAVEX", "PCM_32"),
        "float.Wav": ("WAV", "FLOAT"),
        "double.wav": ("WAV", "DOUBLE"),
        "8.flac": ("FLAC", "PCM_S8"),
        "16.FLAC": ("FLAC", "PCM_16"),
        "24.flac": ("FLAC", "PCM_24"),
        "16.SPH": ("NIST", "PCM_16"),
        "24.sph": ("NIST", "PCM_24"),
        "sphere-as-in-timit.WAV": ("NIST", "PCM_16"),
        "no-extension": ("FLAC", "PCM_16"),
    }
    entries = {name: tmp_path / f"a b {name}" for name in kinds}
    for name, (container, subtype) in kinds.items():
        data = samples if subtype in ("FLOAT", "DOUBLE") else (samples * 32768).astype(np.int16)
        soundfile.write(entries[name], data, RATE, subtype, format=container)
    entries["pipe"] = f"cat {shlex.quote(str(entries['16.FLAC']))} |"
    streamed = bytearray(entries["16.wav"].read_bytes())  # as sox writes to a pipe: length unknown
    streamed[4:8] = streamed[40:44] = (0x7FFFF000).to_bytes(4, "little")
    (tmp_path / "streamed").write_bytes(streamed)
    entries["streamed"] = f"cat {tmp_path}/streamed |"

    feats = mfcc(entries, "--strict").feats
    assert list(feats) == list(entries)
    assert feats["16.wav"].shape == (99, 13)
    for name, matrix in feats.items():
        np.testing.assert_array_equal(matrix, feats["16.wav"], err_msg=name)


def test_wrong_audio_is_named_and_skipped(mfcc, samples, tmp_path):
    def write(name, data=samples, rate=RATE, subtype=None):
        soundfile.write(tmp_path / name, data, rate, subtype)
        return tmp_path / name

    def raw(name, data):
        (tmp_path / name).write_bytes(data)
        return tmp_path / name

    shorten = b"NIST_1A\n   1024\nsample_coding -s26 pcm,embedded-shorten-v2.00\nend_head\n"
    cases = {
        "short": (write("short.wav", samples[:100]), "too few"),
        "nan": (write("nan.wav", samples * np.nan, subtype="FLOAT"), "NaN"),
        "cut-flac": (raw("cut.flac", write("whole.flac").read_bytes()[:200]), "not readable"),
        "cut-header": (raw("cut.wav", write("whole.wav").read_bytes()[:30]), "cut short"),
        "m4a": (raw("memo.m4a", b"\0\0\0\x1cftypM4A " * 9), "ffmpeg"),
        "text": (raw("text.wav", b"hello" * 99), "not readable"),
        "empty": (raw("empty.wav", b""), "empty"),
        "shorten": (raw("s.sph", shorten.ljust(2000)), "ffmpeg"),
        "absent": (tmp_path / "absent.wav", "No such file"),
        "pipe": (f"cat {write('good.wav')}; exit 3 |", "status 3"),
    }
    entries = {key: place for key, (place, _) in cases.items()}
    result = mfcc({**entries, "silent": write("zero.wav", 0 * samples)})
    assert list(result.feats) == ["silent"]
    assert np.isfinite(result.feats["silent"]).all()
    for key, (_, cause) in cases.items():
        (line,) = [line for line in result.log.splitlines() if f"key '{key}'" in line]
        assert line.startswith("WARNING") and cause in line
    assert f"{len(cases)} had errors" in result.log

    assert "too few" in mfcc(entries, "--strict", fails=True).error


def test_segments_and_channels(mfcc, samples, tmp_path):
    soundfile.write(tmp_path / "two.wav", np.c_[0 * samples, samples], RATE, "FLOAT")
    soundfile.write(tmp_path / "end.wav", samples[RATE // 2 :], RATE, "FLOAT")
    (tmp_path / "segments").write_text("a r 0.5 1\nb r 0.5 -1\nlate r 3 4\nlost q 0 1\nodd r x\n")
    expected = mfcc({"end": tmp_path / "end.wav"}).feats["end"]
    result = mfcc({"r": tmp_path / "two.wav"}, "--channel=1", f"--segments={tmp_path}/segments")
    assert list(result.feats) == ["a", "b"]
    assert all((matrix == expected).all() for matrix in result.feats.values())
    assert result.log.count("WARNING") == 3


def test_the_fifth_field_and_any_order_read_each_recording_once(mfcc, samples, tmp_path):
    soundfile.write(tmp_path / "two.wav", np.c_[samples[::-1], samples], RATE)
    soundfile.write(tmp_path / "end.wav", samples[RATE // 2 :], RATE)
    expected = mfcc({"end": tmp_path / "end.wav"}).feats["end"]
    entries = {r: f"echo {r} >>{tmp_path}/reads; cat {tmp_path}/two.wav |" for r in "pqr"}
    lines = [f"{r}{channel} {r} 0.5 1.0 {channel}" for channel in "10B2" for r in "pqr"]
    (tmp_path / "segments").write_text("\n".join(lines))
    result = mfcc(entries, f"--segments={tmp_path}/segments", "--num-threads=2")
    assert list(result.feats) == [line.split()[0] for line in lines[:9]]
    for key, matrix in result.feats.items():
        assert (matrix == expected).all() == (key[1] != "0")
    assert result.log.count("WARNING") == result.log.count("has no channel 2") == 3
    assert sorted((tmp_path / "reads").read_text().split()) == ["p", "q", "r"]


def test_stereo_is_a_warning_and_other_rates_are_resampled(mfcc, samples, tmp_path):
    soundfile.write(tmp_path / "two.wav", np.c_[samples, 0 * samples], RATE)
    soundfile.write(tmp_path / "one.wav", samples, RATE)
    soundfile.write(tmp_path / "cd.wav", np.resize(samples, 44100), 44100)
    soundfile.write(tmp_path / "phone.wav", samples[:8000], 8000)
    entries = {name: tmp_path / f"{name}.wav" for name in ("two", "one", "cd", "phone")}
    result = mfcc(entries)
    assert [len(matrix) for matrix in result.feats.values()] == [99] * 4
    assert (result.feats["two"] == result.feats["one"]).all()
    stereo, narrow = [line for line in result.log.splitlines() if line.startswith("WARNING")]
    assert "key 'two'" in stereo and "channel 0 is used" in stereo
    assert "key 'phone'" in narrow and "nothing above 4000 Hz" in narrow
    assert "is stereo" in mfcc(entries, "--strict", fails=True).error


@pytest.mark.parametrize("size", [400, 7 * 160 + 240, 7 * 160 + 241, 5000])
@pytest.mark.parametrize("shift", [10.0, 12.53, 40.0])
def test_our_cepstra_do_not_depend_on_their_blocks(samples, monkeypatch, size, shift):
    monkeypatch.setattr(features, "_FRAMES_A_BLOCK", 7)
    wave = (samples[:size] * 32768).astype(np.float32)
    noise = np.random.default_rng(0).standard_normal(size, dtype=np.float32)
    whole = python_speech_features.mfcc(
        wave - wave.mean() + noise,
        winstep=shift / 1000,
        nfilt=23,
        lowfreq=20,
        appendEnergy=False,
        winfunc=np.hamming,
    )
    found = features.mfcc(wave.astype(np.int16), features.MfccOptions(frame_shift=shift))
    np.testing.assert_allclose(found, whole, atol=1e-5)
