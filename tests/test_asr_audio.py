"""compute-mfcc on ordinary and on wrong audio, through the command line."""

import shlex

import numpy as np
import pytest
import soundfile

from qfmllr.io.objects import MATRIX
from qfmllr.io.readers import TableReader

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

    def half(path):
        return raw(path.name, path.read_bytes()[: path.stat().st_size // 2])

    shorten = b"NIST_1A\n   1024\nsample_coding -s26 pcm,embedded-shorten-v2.00\nend_head\n"
    cases = {
        "short": (write("short.wav", samples[:100]), "too few"),
        "nan": (write("nan.wav", samples * np.nan, subtype="FLOAT"), "NaN"),
        "cut-flac": (half(write("cut.flac")), "not readable"),
        "text": (raw("text.wav", b"hello" * 99), "not readable"),
        "empty": (raw("empty.wav", b""), "empty"),
        "shorten": (raw("s.sph", shorten.ljust(2000)), "sph2pipe"),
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
