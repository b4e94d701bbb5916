"""Kaldi's cepstra and pitch: against kaldi-native-fbank, Kaldi's own programs, and the twins."""

import os
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import kaldi_native_fbank as knf
import numpy as np
import pytest

from qfmllr import QfmllrError, kernels, read_table
from qfmllr.frontend.mfcc import KaldiAudioOptions, KaldiMfcc, KaldiMfccOptions, read_mfcc_config
from qfmllr.frontend.pitch import PitchOptions, append_pitch, compute_pitch
from qfmllr.io.audio.wav import wav_bytes
from qfmllr.kernels import front_end
from qfmllr.kernels.twins import front_end as twin

PLAIN = KaldiMfccOptions(dither=0.0)
VARIANTS = [
    {},
    {"use_energy": False, "snip_edges": False, "high_freq": 7800.0},
    {"num_mel_bins": 40, "num_ceps": 40, "high_freq": -400.0, "window_type": "hanning"},
    {"sample_frequency": 8000.0, "window_type": "blackman", "blackman_coeff": 0.4},
    {"sample_frequency": 22050.0, "window_type": "sine", "raw_energy": False},
    {"sample_frequency": 44100.0, "snip_edges": False, "cepstral_lifter": 0.0},
    {"htk_compat": True, "use_energy": False, "remove_dc_offset": False},
    {"htk_compat": True, "energy_floor": 1e9, "window_type": "hamming"},
    {"frame_length": 16.0, "frame_shift": 30.0, "window_type": "rectangular"},
    {"frame_length": 20.0, "round_to_power_of_two": False, "preemphasis_coefficient": 0.0},
]


def voice(size, seed=0):
    """A gliding buzz in noise, with an offset."""
    phase = np.cumsum(np.linspace(110, 220, size)) / 16000
    noise = np.random.default_rng(seed).normal(200, 300, size)
    return (4000 * (phase % 1 - 0.5) + noise).astype(np.int16)


def oracle(options, samples):
    theirs = knf.MfccOptions()
    renamed = {
        "sample_frequency": "samp_freq",
        "frame_length": "frame_length_ms",
        "frame_shift": "frame_shift_ms",
        "preemphasis_coefficient": "preemph_coeff",
        "num_mel_bins": "num_bins",
    }
    for name in set(options.__dataclass_fields__) - {"vtln_warp", "subtract_mean"}:
        own = renamed.get(name, name)
        (group,) = [g for g in (theirs, theirs.frame_opts, theirs.mel_opts) if hasattr(g, own)]
        setattr(group, own, getattr(options, name))
    computer = knf.OnlineMfcc(theirs)
    computer.accept_waveform(options.sample_frequency, samples.astype("f"))
    computer.input_finished()
    return np.array([computer.get_frame(t) for t in range(computer.num_frames_ready)])


def kaldi(name, *words):
    root = Path(os.environ.get("KALDI_ROOT", "/nonexistent"))
    found = [path for path in (root / "bin" / name, root / "src/featbin" / name) if path.exists()]
    if not found:
        pytest.skip(f"KALDI_ROOT has no {name}")
    subprocess.run([found[0], *words], check=True, capture_output=True)


@pytest.fixture
def recordings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    samples = {"a": voice(16000), "b": voice(9000, seed=1)}
    for key, own in samples.items():
        Path(f"{key}.wav").write_bytes(wav_bytes(own[:, None], 16000))
    Path("wav.scp").write_text("a a.wav\nb cat b.wav |\n")
    return samples


@pytest.mark.parametrize("changes", VARIANTS)
def test_cepstra_are_kaldis(changes):
    options, samples = replace(PLAIN, **changes), voice(23456)
    feats = KaldiMfcc(options).compute(samples)
    assert feats.dtype == np.float32
    np.testing.assert_allclose(feats, oracle(options, samples), atol=3e-3, rtol=1e-4)


@pytest.mark.parametrize("size", [0, 1, 79, 80, 150, 399, 400, 559, 560])
@pytest.mark.parametrize("snip_edges", [True, False])
def test_the_shortest_audio(size, snip_edges):
    options = replace(PLAIN, snip_edges=snip_edges)
    feats = KaldiMfcc(options).compute(voice(size))
    assert feats.shape[1] == 13
    np.testing.assert_allclose(feats, oracle(options, voice(size)).reshape(-1, 13), atol=5e-3)


@pytest.fixture(params=["avx512", "avx2", "plain"])
def compiled(request):
    if not (front_end.native and front_end.native.select(request.param)):
        pytest.skip(f"the {request.param} kernels do not run here")
    yield front_end
    front_end.native.select(kernels.level)


@pytest.mark.parametrize("changes", VARIANTS)
def test_compiled_cepstra_equal_their_twin_dither_included(compiled, changes):
    options = replace(PLAIN, dither=2.0, **changes)
    cepstra = KaldiMfcc(options)._cepstra
    samples = np.r_[voice(7001), np.zeros(6000, np.int16)]
    frames = options.num_frames(len(samples))
    expected = twin.cepstra(cepstra.plan, samples, frames, 2**32 - 5)
    for own in samples, samples.astype("f"):
        np.testing.assert_allclose(cepstra(own, frames, 2**32 - 5), expected, atol=2e-3)


@pytest.mark.parametrize("frames, dim, left, right, out", [(1, 13, 3, 3, 40), (300, 3, 0, 2, 5),
                                                           (97, 40, 4, 1, 50)])  # fmt: skip
def test_compiled_splicing_equals_its_twin(compiled, frames, dim, left, right, out):
    rng = np.random.default_rng(0)
    feats, (mean, scale) = rng.normal(size=(frames, dim)).astype("f"), rng.random((2, dim), "f")
    weights = rng.normal(size=(dim * (left + 1 + right) + 1, -(-out // 16) * 16)).astype("f")
    arguments = feats, mean, scale, left, weights, out
    found, expected = compiled.splice_transform(*arguments), twin.splice_transform(*arguments)
    np.testing.assert_allclose(found, expected, atol=1e-4)
    found, expected = np.ones((2, 2, dim + 1))
    compiled.add_moments(feats, found)
    twin.add_moments(feats, expected)
    np.testing.assert_allclose(found, expected)


def test_dither_is_white_and_of_kaldis_strength():
    noise = twin.dither_noise(7, np.arange(2000), 400)
    assert abs(noise.mean()) < 0.005 and abs(noise.std() - 1) < 0.005
    for neighbours in noise[1:] * noise[:-1], noise[:, 1:] * noise[:, :-1]:
        assert abs(neighbours.mean()) < 0.005
    options, silence = KaldiMfccOptions(), np.zeros(320000, np.int16)
    ours, theirs = KaldiMfcc(options).compute(silence), oracle(options, silence)
    assert (np.abs(ours.mean(0) - theirs.mean(0)) < 0.2 * theirs.std(0)).all()
    np.testing.assert_allclose(ours.std(0), theirs.std(0), rtol=0.15)


def test_dither_depends_on_the_seed_alone():
    computer, samples = KaldiMfcc(KaldiMfccOptions()), np.zeros(32000, np.int16)
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda seed: computer.compute(samples, seed), [0, 1] * 8))
    assert all((feats == results[at % 2]).all() for at, feats in enumerate(results))
    assert not np.isin(results[0][:, 1], results[1][:, 1]).any()
    np.testing.assert_allclose(computer.compute(samples[:8000]), results[0][:48], atol=1e-4)


@pytest.mark.parametrize("round_up", [True, False])
def test_memory_does_not_grow_with_the_audio(round_up):
    computer = KaldiMfcc(KaldiMfccOptions(round_to_power_of_two=round_up))
    samples = np.tile(voice(16000), 120)
    tracemalloc.start()
    computer.compute(samples)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 7e6  # the frames alone would take 19 MB


@pytest.mark.parametrize(
    "changes, cause",
    [
        ({"high_freq": 9000.0}, "--high-freq"),
        ({"num_ceps": 24}, "--num-ceps"),
        ({"num_mel_bins": 200}, "--num-mel-bins"),
        ({"frame_length": 0.025}, "milliseconds"),
        ({"frame_length": 1e30}, "milliseconds"),
        ({"sample_frequency": 22050.0, "round_to_power_of_two": False}, "551 samples"),
        ({"vtln_warp": 0.9, "low_freq": 200.0}, "--vtln-low"),
        ({"vtln_warp": 0.0}, "a warp of 0"),
    ],
)
def test_impossible_options_are_named(changes, cause):
    with pytest.raises(QfmllrError, match=cause):
        KaldiMfcc(KaldiMfccOptions(**changes))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_config_as_people_save_it(tmp_path, encoding):
    text = (
        "# für Telefon\r\n--use_energy=False   # only non-default option\r\n\r\n"
        "--sample-frequency=16000\r\n--sample-frequency = 8000.0\r\n--allow-downsample\r\n"
        "--channel=1\r\n--subtract-mean=t\r\n--min-duration=0.5\r\n--verbose=2"
    )
    (tmp_path / "mfcc.conf").write_bytes(text.encode(encoding))
    assert read_mfcc_config(f"{tmp_path}/mfcc.conf") == (
        KaldiMfccOptions(use_energy=False, sample_frequency=8000.0, subtract_mean=True),
        KaldiAudioOptions(channel=1, allow_downsample=True, min_duration=0.5),
    )


@pytest.mark.parametrize(
    "line, cause",
    [
        ("--lpc-order=12", "--lpc-order is unknown"),
        ("--vtln-map=ark:warps", "--vtln-map is unknown, or cannot be applied"),
        ("--num-ceps=many", "whole number"),
        ("--use-energy=maybe", "true or false"),
        ("num_ceps=13", "line 1"),
        ("--num-ceps=30", "cannot exceed"),
    ],
)
def test_a_wrong_config_is_named(tmp_path, line, cause):
    (tmp_path / "mfcc.conf").write_text(line)
    with pytest.raises(QfmllrError, match=f"mfcc.conf.*{cause}"):
        read_mfcc_config(f"{tmp_path}/mfcc.conf")


def test_the_program_agrees_with_what_kaldi_wrote(reference):
    command = [sys.executable, reference / "check", reference / "front-end"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout


def test_the_programs_tables(recordings, run):
    Path("utt2spk").write_text("a s\nb t\n")
    Path("warps").write_text("s 1.1\n")
    Path("wav.ark").write_bytes(
        b"".join(b"%c %b" % (k, Path(f"{k:c}.wav").read_bytes()) for k in b"ab")
    )
    tables = "--vtln-map=ark:warps", "--utt2spk=ark:utt2spk", "--write-utt2dur=ark,t:utt2dur"
    log = run(
        "compute-mfcc-feats", "--dither=0", "--subtract-mean", *tables, "ark:wav.ark", "ark:out"
    ).log
    expected = KaldiMfcc(replace(PLAIN, vtln_warp=1.1)).compute(recordings["a"])
    np.testing.assert_allclose(
        dict(read_table("ark:out"))["a"], expected - expected.mean(0), atol=1e-3
    )
    assert "no entry for the speaker of 'b'" in log
    assert Path("utt2dur").read_text() == "a 1\n"

    # The dither follows the key, not the order, the source or the threads.
    Path("backwards.scp").write_text("b b.wav\na wav.ark:2\n")
    run("compute-mfcc-feats", "scp:wav.scp", "ark:one")
    run("compute-mfcc-feats", "--num-threads=2", "scp:backwards.scp", "ark:two")
    one, two = dict(read_table("ark:one")), dict(read_table("ark:two"))
    assert list(two) == ["b", "a"] and all((one[key] == two[key]).all() for key in one)


def test_the_program_skips_and_stops_where_kaldi_does(recordings, run):
    Path("cd.wav").write_bytes(wav_bytes(voice(44100)[:, None], 44100))
    Path("phone.wav").write_bytes(wav_bytes(voice(8000)[:, None], 8000))
    Path("wav.scp").write_text("a a.wav\nb b.wav\ncd cd.wav\nlost lost.wav\nphone phone.wav\n")
    error = run("compute-mfcc-feats", "scp:wav.scp", "ark:out", fails=True).error
    assert "key 'lost'" in error and not Path("out").exists()
    log = run("compute-mfcc-feats", "--min-duration=0.7", "scp,p:wav.scp", "ark:out").log
    assert list(dict(read_table("ark:out"))) == ["a"]
    for cause in "--allow-downsample", "--allow-upsample", "--min-duration", "No such file":
        assert cause in log.partition("\n")[2]
    run("compute-mfcc-feats", "--allow-downsample", "--allow-upsample", "scp,p:wav.scp", "ark:out")
    assert [len(feats) for feats in dict(read_table("ark:out")).values()] == [98, 54, 98, 98]


def test_htk_output_and_archives_are_kaldis(recordings, run):
    Path("segments").write_text("x a 0.1 0.6\ny b 0 -1\n")
    kaldi("extract-segments", "scp:wav.scp", "segments", "ark:wav.ark")
    words = "--dither=0", "--output-format=htk", "--vtln-warp=1.15", "ark:wav.ark"
    kaldi("compute-mfcc-feats", "--write-utt2dur=ark,t:their-seconds", *words, "ark:theirs")
    run("compute-mfcc-feats", "--write-utt2dur=ark,t:our-seconds", *words, "ark:ours")
    ours, theirs = Path("ours").read_bytes(), Path("theirs").read_bytes()
    assert len(ours) == len(theirs) and ours[:14] == theirs[:14]
    first = [np.frombuffer(data, ">f4", 48 * 13, 14) for data in (ours, theirs)]
    np.testing.assert_allclose(*first, atol=2e-3)
    assert Path("our-seconds").read_text().split() == Path("their-seconds").read_text().split()


def test_pitch_follows_a_glide():
    options = PitchOptions(add_raw_log_pitch=True, add_delta_pitch=False)
    samples = voice(32000)
    pitch = compute_pitch(samples, PLAIN, options)
    assert pitch.shape == (198, options.dim) == (198, 3)
    np.testing.assert_allclose(np.exp(pitch[:, 2]), np.linspace(110, 220, 198), rtol=0.02)
    cepstra = KaldiMfcc(PLAIN).compute(samples)
    assert append_pitch(cepstra, pitch[:-1]).shape == (197, 16)
    with pytest.raises(QfmllrError, match="198 frames of cepstra but 100"):
        append_pitch(cepstra, pitch[:100])
    for size in 0, 399, 400, 500:
        assert compute_pitch(samples[:size], PLAIN, options).shape[1] == 3


@pytest.mark.parametrize("snip_edges", [True, False])
def test_pitch_is_kaldis(recordings, snip_edges):
    flags = (
        f"--snip-edges={str(snip_edges).lower()}",
        "--max-f0=500",
        "--delta-pitch-noise-stddev=0",
    )
    kaldi("compute-and-process-kaldi-pitch-feats", *flags, "scp:wav.scp", "ark:pitch")
    options = PitchOptions(max_f0=500.0, delta_pitch_noise_stddev=0.0)
    for key, expected in dict(read_table("ark:pitch")).items():
        found = compute_pitch(recordings[key], replace(PLAIN, snip_edges=snip_edges), options)
        np.testing.assert_allclose(found, expected, atol=0.02)
