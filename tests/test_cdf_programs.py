"""CDF matching and the simulated speakerphone through the command line and the steps."""

import os
import subprocess
from pathlib import Path

import numpy as np
import pytest

from qfmllr.frontend.speakerphone import SpeakerphoneOptions, room_response, simulate
from qfmllr.io.kaldi.objects import MATRIX, VECTOR
from qfmllr.io.kaldi.posteriors import POSTERIORS
from qfmllr.io.kaldi.readers import TableReader
from qfmllr.io.kaldi.writers import TableWriter
from qfmllr.model.posteriors import Posteriors

EGS = Path(__file__).parent.parent / "egs"
SPEAKERS = {"anna": 1.0, "李": -3.0}  # with the mean of their clean speech
BY_SPEAKER = "--spk2utt=ark:spk2utt"
WHOLE_MAP = "est-cdf-map", "--strength=1"


def write(name, entries, codec=MATRIX):
    with TableWriter(name, codec) as table:
        for key, value in entries.items():
            table.write(key, value)


def read(name):
    with TableReader(name, MATRIX) as table:
        return dict(table)


def worst(found, wanted):
    assert found.keys() == wanted.keys()
    return max(np.abs(found[key] - wanted[key]).mean() for key in wanted)


def step(name, *words):
    result = subprocess.run([EGS / name, *map(str, words)], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.fixture
def clean(tmp_path, monkeypatch):
    """In the working directory: a reference, and a distorted form of other speech, returned."""
    folder = tmp_path / "a b$c"
    folder.mkdir()
    monkeypatch.chdir(folder)
    rng = np.random.default_rng(0)
    reference, clean = (
        {f"{s}-{n}": rng.normal(mean, 1, (1500, 2)) for s, mean in SPEAKERS.items() for n in (1, 2)}
        for _ in range(2)
    )
    write("ark,scp:ref.ark,ref.scp", reference)
    write("ark,scp:data.ark,data.scp", {key: np.exp(x / 3) for key, x in clean.items()})
    Path("spk2utt").write_text("".join(f"{s} {s}-1 {s}-2\r\n" for s in SPEAKERS), "utf-8-sig")
    Path("utt2spk").write_text("".join(f"{key} {key[:-2]}\n" for key in clean), "utf-8")
    return clean


def test_one_reference_from_a_pipe_or_from_jobs(run, clean):
    run("est-cdf", "ark:-", "whole", input=Path("ref.ark").read_bytes())
    run("est-cdf", "scp:head -1 ref.scp |", "cdf.1")
    run("est-cdf", "--binary=false", "scp:tail -3 ref.scp |", "cdf.2")
    run("sum-stats", "cdf.2", "cdf.1", "sum")
    assert Path("sum").read_bytes() == Path("whole").read_bytes()

    run(*WHOLE_MAP, "sum", "ark:data.ark", "ark,t:maps")
    run("apply-cdf-map", "ark:maps", "ark:data.ark", "ark:data.ark")
    levels = np.linspace(0.05, 0.95, 7)
    wanted = np.quantile(np.concatenate(list(read("ark:ref.ark").values())), levels, axis=0)
    for mapped in read("ark:data.ark").values():
        np.testing.assert_allclose(np.quantile(mapped, levels, axis=0), wanted, atol=0.1)


def test_references_by_speaker(run, clean):
    run("est-cdf", BY_SPEAKER, "ark:ref.ark", "ark:cdf")
    outputs = []
    for threads in "--num-threads=1", "--num-threads=3":
        maps = run(*WHOLE_MAP, threads, BY_SPEAKER, "ark:cdf", "scp:data.scp", "ark:-").stdout
        words = threads, "--utt2spk=ark:utt2spk", "ark:-", "ark:data.ark", "ark:out"
        run("apply-cdf-map", *words, input=maps)
        outputs.append(maps + Path("out").read_bytes())
    assert outputs[0] == outputs[1] and worst(read("ark:out"), clean) < 0.08

    words = "--utt2spk=ark:utt2spk", "--num-steps=30", "ark:cdf", "ark:data.ark", "ark:maps"
    run(*WHOLE_MAP, *words)
    run("apply-cdf-map", "--lookup=nearest", "ark:maps", "ark:data.ark", "ark:out")
    assert worst(read("ark:out"), clean) < 0.12
    assert all(len(np.unique(x[:, 0])) == 30 for x in read("ark:out").values())


def test_weights_and_classes(run, clean):
    labels = np.arange(1500) % 3  # class 2 is silence, far from everything
    data = {key: x + np.array([5, -5, 900])[labels, None] for key, x in clean.items()}
    write("ark:data.ark", data)
    write("ark:weights", dict.fromkeys(clean, labels < 2), VECTOR)
    write("ark,t:post", dict.fromkeys(clean, Posteriors.from_alignment(labels)), POSTERIORS)
    options = BY_SPEAKER, "--weights=ark:weights", "--post=ark:post"
    run("est-cdf", *options, "ark:ref.ark", "ark:cdf")
    assert "WARNING" not in run(*WHOLE_MAP, *options, "ark:cdf", "ark:data.ark", "ark:maps").log
    words = "--utt2spk=ark:utt2spk", "ark:maps", "ark:data.ark", "ark:out"
    run("apply-cdf-map", "--post=ark:post", *words)
    spoken = [{k: x[labels < 2] for k, x in both.items()} for both in (read("ark:out"), clean)]
    assert worst(*spoken) < 0.15
    assert "--post is missing" in run("apply-cdf-map", "--strict", *words, fails=True).error


def test_weak_speakers_get_a_warning_and_the_identity(run, clean):
    data = {"silent": np.zeros((900, 2)), "unweighted": clean["anna-1"], "empty": np.zeros((0, 0))}
    data |= {"nan": np.full((9, 2), np.nan), "short": np.ones((9, 2)), "negative": np.ones((9, 2))}
    weights = {"silent": np.ones(900), "unweighted": np.zeros(1500), "short": np.ones(3)}
    write("ark:data.ark", data)
    write("ark:weights", {**weights, "negative": -np.ones(9)}, VECTOR)
    Path("spk2utt").write_text("".join(f"{key} {key}\n" for key in [*data, "absent"]))
    run("est-cdf", "ark:ref.ark", "cdf")
    words = BY_SPEAKER, "--weights=ark:weights", "cdf", "ark:data.ark", "ark:maps"
    log = run("est-cdf-map", *words).log
    assert log.count("falls back toward the identity") == 7
    assert "5 had errors" in log and "subsampled" in log
    assert "'empty'" in run("est-cdf-map", "--strict", *words, fails=True).error
    probes = dict.fromkeys(data, clean["anna-2"])
    write("ark:probes", probes)
    run("apply-cdf-map", "ark:maps", "ark:probes", "ark:out")
    assert worst(read("ark:out"), probes) < 1e-6


def test_wrong_input_is_one_error_and_loses_nothing(run, clean):
    run("est-cdf", "ark:ref.ark", "cdf")
    run("est-cdf-map", "cdf", "ark:data.ark", "ark:maps")
    write("ark:wide", {"anna-1": np.ones((9, 6))})
    Path("huge").write_text("<CdfStats> <Version> 1 <Dim> 2000000000 <NumBins> 2000000000 ")
    Path("out").write_text("earlier")
    by_speaker = "--utt2spk=ark:utt2spk"
    for cause, *words in [
        ("dimension 6", "est-cdf-map", "cdf", "ark:wide", "ark:out"),
        ("dimension 6", "apply-cdf-map", "ark:maps", "ark:wide", "ark:out"),
        ("over the limit", "est-cdf-map", "huge", "ark:data.ark", "ark:out"),
        ("found the histograms", "apply-cdf-map", "cdf", "ark:data.ark", "ark:out"),
        ("order of the arguments", "est-cdf-map", "ark:data.ark", "ark:ref.ark", "ark:out"),
        ("by utterance", "apply-cdf-map", by_speaker, "ark:maps", "ark:data.ark", "ark:out"),
        ("write 'ark:out'", "est-cdf", BY_SPEAKER, "ark:ref.ark", "out"),
        ("exit 3", "est-cdf", "ark:cat ref.ark; exit 3 |", "out"),
        ("nothing was done", "est-cdf", "ark:/dev/null", "out"),
        ("only 0 to 1", "plot-cdf", "--dim=2", "cdf", "cdf", "out"),
    ]:  # fmt: skip
        assert cause in run(*words, fails=True).error
        assert Path("out").read_text() == "earlier"


def test_the_plot_shows_the_chosen_speaker_and_repeats(run, clean):
    run("est-cdf", "ark:ref.ark", "cdf")
    run("est-cdf", BY_SPEAKER, "ark:data.ark", "ark:data.cdf")
    for key, image in ("anna", "1.svg"), ("anna", "2.svg"), ("李", "3.svg"):
        run("plot-cdf", f"--key={key}", "--data-label=_$\\x$", "cdf", "ark:data.cdf", image)
    first, again, other = (Path(f"{n}.svg").read_text() for n in (1, 2, 3))
    assert first == again != other and "_$\\x$, mapped" in first


def test_the_steps_adapt_on_other_sentences(clean):
    write("ark,scp:adapt.ark,adapt.scp", {k: np.exp(x / 3) for k, x in read("ark:ref.ark").items()})
    for name in "ref", "adapt", "data":
        os.mkdir(name)
        os.link(f"{name}.scp", f"{name}/feats.scp")
        os.link("utt2spk", f"{name}/utt2spk")
    Path("data/cmvn.scp").write_text("anna stale\n")
    step("steps/make_cdf.sh", "--per-speaker", "true", "ref", "cdf")
    step("steps/adapt_cdf.sh", "--adapt-data", "adapt", "cdf", "data", "out", "--strength=1")
    assert worst(read("scp:out/feats.scp"), clean) < 0.005
    assert not Path("out/cmvn.scp").exists()


def test_each_part_of_the_speakerphone_does_what_its_option_says():
    def through(samples, **options):
        off = {"rt60": 0, "snr": np.inf, "compression": 1, "low_freq": 0, "high_freq": 0}
        return simulate(samples, "room", "key", SpeakerphoneOptions(**off | options))

    def db(a, b):
        return 10 * np.log10(np.sum(a * a) / np.sum(b * b))

    response = room_response("room", SpeakerphoneOptions(rt60=0.4, direct_ratio=3))
    assert db(response[:1], response[1:]) == pytest.approx(3)
    assert db(response[800:2400], response[4000:5600]) == pytest.approx(30, abs=1.5)
    tones = 1000 * np.sin(np.outer([100, 1000, 6000], np.arange(16000)) * 2 * np.pi / 16000)
    np.testing.assert_allclose(through(tones[1]), tones[1], atol=1e-6)
    assert db(tones[1], through(tones[1], snr=20) - tones[1]) == pytest.approx(20, abs=0.5)
    spectrum = np.abs(np.fft.rfft(through(tones.sum(axis=0), low_freq=300, high_freq=3400)))
    assert spectrum[[100, 6000]].max() < spectrum[1000] / 30
    squeezed = through(np.r_[tones[1], tones[1] / 4], compression=2)
    assert db(squeezed[8000:16000], squeezed[24000:]) == pytest.approx(6, abs=0.1)


def test_a_measured_response_filters_the_sound_without_delaying_it(run, tmp_path, monkeypatch):
    import scipy.io
    import soundfile

    monkeypatch.chdir(tmp_path)
    clean = np.random.default_rng(0).normal(0, 0.1, 8000)
    soundfile.write("in.wav", clean, 16000)
    Path("in.scp").write_text("".join(f"{key} in.wav\n" for key in "abcdefgh"))
    response = np.zeros(3000)
    response[[300, 600]] = 0.8, 0.4  # an echo after 100 samples of 16 kHz
    scipy.io.savemat("air.mat", {"h_air": response, "air_info": {"fs": 48000}})
    soundfile.write("room.wav", response[::3], 16000)
    soundfile.write("none.wav", np.eye(1, 100)[0] / 2, 16000)
    Path("rooms.scp").write_text("1 air.mat\n2 none.wav\n")

    def simulated(*options, **how):
        off = "--snr=inf", "--compression=1", "--low-freq=0", "--high-freq=0"
        return run("simulate-speakerphone", *off, *options, "scp:in.scp", "x", "scp:x.scp", **how)

    def likeness(key, other):
        return np.corrcoef(soundfile.read(f"x/{key}.wav")[0], other)[0, 1]

    echoed = clean + 0.5 * np.r_[np.zeros(100), clean[:-100]]
    for name in "air.mat", "room.wav":
        simulated(f"--response={name}")
        assert likeness("a", echoed) > 0.96 and likeness("a", clean) < 0.92
    simulated("--response=scp:rooms.scp")
    assert {likeness(key, clean) > 0.99 for key in "abcdefgh"} == {True, False}
    simulated("--rt60=0", "--snr=10", "--snr-spread=10")
    assert np.ptp([likeness(key, clean) for key in "abcdefgh"]) > 0.05
    simulated("--speed=1.25")
    assert soundfile.info("x/a.wav").frames == pytest.approx(6400, abs=3)

    soundfile.write("silent.wav", np.zeros(100), 16000)
    scipy.io.savemat("other.mat", {"x": response})
    Path("cut.mat").write_bytes(Path("air.mat").read_bytes()[:999])
    for name in "silent.wav", "other.mat", "cut.mat", "absent.mat", "absent.wav", "in.scp":
        assert f"'{name}'" in simulated(f"--response={name}", fails=True).error


def test_the_speakerphone_is_seeded_by_key_and_keeps_to_its_folder(run, tmp_path, monkeypatch):
    import soundfile

    monkeypatch.chdir(tmp_path)
    soundfile.write("in.wav", np.random.default_rng(0).normal(0, 0.1, 4000), 16000)
    Path("both.scp").write_text("a in.wav\nlost none.wav\n../b in.wav\n")
    Path("one.scp").write_text("../b in.wav\n")
    assert "1 had errors" in run("simulate-speakerphone", "scp:both.scp", "x", "scp:x.scp").log
    run("simulate-speakerphone", "scp:one.scp", "y", "scp:y.scp")
    run("simulate-speakerphone", "--seed=1", "scp:one.scp", "z", "scp:z.scp")
    same, again, other = (Path(folder, "..%2Fb.wav").read_bytes() for folder in "xyz")
    assert same == again != other and soundfile.info("x/a.wav").frames == 4000
    assert Path("y.scp").read_text() == f"../b {tmp_path}/y/..%2Fb.wav\n"


def test_matching_lowers_the_error_rate_on_an4_with_a_simulated_speakerphone(
    run, an4_corpus, tmp_path, monkeypatch
):
    """A small system, for speed."""
    monkeypatch.chdir(tmp_path)
    step("an4/prepare.sh", an4_corpus, "raw")
    run("subset-data", "--num-speakers=20", "raw/train", "train")
    run("subset-data", "--num-speakers=6", "raw/test", "test")
    step("steps/make_mfcc.sh", "train", "train")
    step(
        "steps/train_mono.sh",
        "--nj=1",
        "--passes=5",
        "--gaussians=400",
        "train",
        "raw/lexicon.txt",
        "am",
    )
    step("steps/make_graph.sh", "--text", "raw/train/text", "am")
    step("steps/simulate_speakerphone.sh", "--nj=1", "test", "phone")
    step("steps/make_cdf.sh", "train", "cdf")
    step("steps/adapt_cdf.sh", "--nj=1", "cdf", "phone", "matched")
    errors = {}
    for name in "phone", "matched":
        step("steps/decode.sh", "--nj=1", "am", name, f"am/{name}", "--beam=10")
        errors[name] = np.loadtxt(f"am/{name}/errors.txt", usecols=1).sum()
    assert errors["matched"] < errors["phone"], errors
