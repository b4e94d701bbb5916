"""The whole job, `qfmllr adapt`, on a language of tones and on a real Kaldi system."""

import csv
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
from synthetic import load, random_transform

import qfmllr
from qfmllr import QfmllrError, adapt_corpus, read_table, write_table
from qfmllr.asr import anchors, search
from qfmllr.frontend.mfcc import KaldiMfcc, dither_seed, read_mfcc_config
from qfmllr.frontend.pipeline import Pipeline
from qfmllr.io import spool
from qfmllr.kernels.definitions import PAUSE
from qfmllr.workflow.adaptation import aligning, methods
from qfmllr.workflow.adaptation.options import Shortcuts

MODEL = "exp/mono"


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    root = tmp_path_factory.mktemp("recipe")
    tones.write_recipe(root)
    return root, tones.write_speakers(root / "audio", {"ann": 1.08, "bob": 0.93, "cy": 1.0})


@pytest.fixture
def truth(template, tmp_path, monkeypatch):
    """A recipe in the working directory, with recordings in audio/; and their words' times."""
    shutil.copytree(template[0], tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return template[1]


def rows(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def pairs(path):
    with open(path, newline="") as file:
        return dict(csv.reader(file, delimiter="\t"))


def table(path):
    return dict(line.partition(" ")[::2] for line in Path(path).read_text().splitlines())


def ctm(path):
    spans = {}
    for key, _, start, duration, name in map(str.split, Path(path).read_text().splitlines()):
        spans.setdefault(key, []).append((name, float(start), float(start) + float(duration)))
    return spans


def contents(folder):
    return {str(p): p.read_bytes() for p in sorted(Path(folder).rglob("*")) if p.is_file()}


def samples_of(path):
    return np.frombuffer(Path(path).read_bytes()[44:], np.int16)


def write_data(folder, **tables):
    Path(folder).mkdir()
    for name, entries in tables.items():
        lines = "".join(f"{key} {value}\n" for key, value in entries.items())
        Path(folder, name.replace("_scp", ".scp")).write_text(lines)


def assert_words_and_times(got, want):
    assert [span[0] for span in got] == [span[0] for span in want]
    np.testing.assert_allclose([s[1:] for s in got], [s[1:] for s in want], atol=0.045)


def assert_kaldi_data_directory(folder):
    """What Kaldi's validate_data_dir.sh checks; and that script itself, where it is at hand."""
    speakers = table(f"{folder}/utt2spk")
    assert list(speakers) == sorted(speakers) == sorted(speakers, key=lambda u: (speakers[u], u))
    for name in ("feats.scp", "text", "utt2num_frames"):
        assert list(table(f"{folder}/{name}")) == list(speakers)
    listed = [(u, s) for s, own in table(f"{folder}/spk2utt").items() for u in own.split()]
    assert listed == list(speakers.items())
    recipe = Path(os.environ.get("KALDI_ROOT", "/nowhere"), "egs/wsj/s5")
    if recipe.exists():
        command = ["utils/validate_data_dir.sh", os.path.abspath(folder)]
        subprocess.run(command, cwd=recipe, check=True)


def test_a_folder_of_recordings_is_aligned_and_adapted(truth, run):
    log = run("adapt", "--npy", MODEL, "audio", "out").log
    assert "conf/mfcc.conf" in log and "data/lang" in log and "WARNING" not in log
    assert_kaldi_data_directory("out")
    words, phones = ctm("out/words.ctm"), ctm("out/phones.ctm")
    feats, alignments = dict(read_table("scp:out/feats.scp")), load("out/ali.ark", "int-vector")
    for key, times in truth.items():
        assert_words_and_times(words[key], times)
        spoken = " ".join(name for name, *_ in phones[key] if name != "SIL")
        assert spoken == " ".join(tones.WORDS[word] for word, *_ in times)
        assert len(alignments[key]) == len(feats[key]) == round(100 * phones[key][-1][2])
        np.testing.assert_array_equal(np.load(f"out/npy/{key}.npy"), feats[key])

    front_end = KaldiMfcc(read_mfcc_config("conf/mfcc.conf")[0])
    keys, model = [f"ann-{n}" for n in range(4)], qfmllr.read_model(f"{MODEL}/final.mdl")
    cepstra = [
        front_end.compute(samples_of(f"audio/ann/{k[-1]}.wav"), dither_seed(k)) for k in keys
    ]
    plain = np.concatenate(Pipeline.read(MODEL).apply_to_speaker(cepstra))
    transform, ann = load("out/trans.ark")["ann"], rows("out/report.tsv")[0]
    adapted = np.concatenate([feats[key] for key in keys])
    np.testing.assert_allclose(adapted, qfmllr.apply_transform(transform, plain), atol=1e-3)
    ids = np.concatenate([alignments[key] for key in keys])
    with_jacobian = qfmllr.log_likelihood(model, plain, ids, transform) / len(ids)
    assert float(ann["loglike_after"]) == pytest.approx(with_jacobian, abs=0.01)
    assert with_jacobian > float(ann["loglike_before"]) + 1
    assert float(ann["seconds"]) == len(ids) / 100


def test_the_bytes_depend_on_neither_threads_nor_spilling_to_disk(truth, monkeypatch):
    adapt_corpus(MODEL, "audio", "out")
    first = contents("out")
    monkeypatch.setattr(spool, "MEMORY_BYTES", 20_000)
    adapt_corpus(Path(MODEL), Path("audio"), Path("out"), num_threads=3)
    assert contents("out") == first
    assert not list(Path().glob(".qfmllr*"))


def test_speech_without_transcripts_is_decoded_and_references_are_scored(truth):
    Path("audio/cy/0.txt").write_text(" ".join(word for word, *_ in truth["cy-0"][1:]))
    report = adapt_corpus(MODEL, "audio", "scored", graph=f"{MODEL}/graph")
    assert [(row.words, row.errors_after) for row in report.speakers] == [(20, 0), (20, 0), (19, 1)]
    unadapted = adapt_corpus(MODEL, "audio", "plain", graph=f"{MODEL}/graph", passes=0)
    assert report.total.errors_before == unadapted.total.errors_after
    assert report.total.loglike_before == pytest.approx(unadapted.total.loglike_after, abs=0.005)
    for path in Path("audio").rglob("*.txt"):
        path.unlink()
    assert adapt_corpus(MODEL, "audio", "out").total.words is None
    assert contents("out")["out/trans.ark"] == contents("scored")["scored/trans.ark"]
    for key, words in ctm("out/words.ctm").items():
        assert_words_and_times(words, truth[key])
        assert table("out/hyp.txt")[key].split() == [word for word, *_ in truth[key]]


def test_a_graph_that_misplaces_words_and_empty_transcripts_get_warnings(truth):
    Path("audio/cy/0.txt").write_text("\n")
    assert "'cy-0', count as silence" in adapt_corpus(MODEL, "audio", "out").warnings[0]
    Path(MODEL, "graph/phones/word_boundary.int").write_text("1 nonword\n")
    report = adapt_corpus(MODEL, "audio", "out", graph=f"{MODEL}/graph")
    assert "word_boundary.int" in report.warnings[0] and not report.skipped
    assert [span[0] for span in ctm("out/words.ctm")["ann-0"]] == [t[0] for t in truth["ann-0"]]


def test_one_recording_of_another_rate_with_a_lexicon(truth, capfd):
    samples, _, times = tones.speak(np.random.default_rng(2), ["TWO", "ONE", "FIVE"], rate=22000)
    tones.write_wav("a clip.wav", np.column_stack([samples, 0 * samples]), 22000)
    Path("a clip.lab").write_text("“Two, one… five!” zebra", encoding="utf-16")
    report = adapt_corpus(MODEL, "a clip.wav", "out", lexicon="lexicon.txt")
    assert_words_and_times(ctm("out/words.ctm")["a_clip"][:3], times)
    assert report.unknown_words == {"zebra": 1} and report.speakers[0].adapted
    assert pairs("out/unknown_words.tsv") == {"zebra": "1"}
    log = capfd.readouterr().err
    assert "is stereo" in log and "'zebra' (1)" in log


def test_a_long_recording_is_aligned_past_a_passage_that_defeats_the_beam(truth, monkeypatch):
    rng = np.random.default_rng(4)
    samples, _, times = tones.speak(rng, words := tones.sentence(rng, 260))
    start, stop = (round(times[index][1] * tones.RATE) for index in (30, 33))
    samples[start:stop] = rng.normal(0, 300, stop - start)  # three words are not heard

    def aligned(**limits):
        adapter = qfmllr.Adapter(MODEL, passes=0, repair=False, **limits)
        return adapter.adapt(samples, tones.RATE, " ".join(words)).words

    in_pieces = aligned()
    assert_words_and_times(in_pieces[:25] + in_pieces[45:], times[:25] + times[45:])
    monkeypatch.setattr(anchors, "LONG_FRAMES", 10**6)
    exhaustive = aligned(beam=1e6, max_active=10**6)
    assert_words_and_times(in_pieces, exhaustive)
    with pytest.raises(AssertionError):
        assert_words_and_times(aligned(), exhaustive)


def test_each_utterance_may_have_its_own_transform(truth):
    adapt_corpus(MODEL, "audio", "out", per_utterance=True)
    transforms = load("out/trans.ark")
    assert list(transforms) == list(truth)
    assert np.abs(transforms["ann-0"] - transforms["ann-1"]).max() > 0.01


def test_a_recording_is_read_once_whoever_speaks_in_it(truth):
    keys = sorted(truth, key=lambda key: key[::-1])  # the speakers take turns
    parts = [samples_of(f"audio/{key.replace('-', '/')}.wav") for key in keys]
    tones.write_wav("talk.wav", np.concatenate(parts))
    edges = np.cumsum([0, *map(len, parts)]) / tones.RATE
    write_data(
        "talk",
        wav_scp={"talk": "echo read >>count; cat talk.wav |"},
        segments={key: f"talk {edges[n]} {edges[n + 1]}" for n, key in enumerate(keys)},
        utt2spk={key: key[:-2] for key in keys},
        text={key: " ".join(word for word, *_ in truth[key]) for key in keys},
        reco2file_and_channel={"talk": "talk A"},
    )
    adapt_corpus(MODEL, "talk", "joined", num_threads=2)
    adapt_corpus(MODEL, "audio", "apart")
    assert Path("count").read_text() == "read\n"
    assert Path("joined/feats.ark").read_bytes() == Path("apart/feats.ark").read_bytes()
    assert table("joined/reco2file_and_channel") == {"talk": "talk A"}
    assert_kaldi_data_directory("joined")


def test_stored_features_serve_if_they_are_the_models(truth, run, capfd):
    adapt_corpus(MODEL, "audio", "first")
    write_data("data/test", **{name: table(f"first/{name}") for name in ("utt2spk", "text")})
    feats = "ark,scp:raw.ark,data/test/feats.scp"
    run("compute-mfcc-feats", "--config=conf/mfcc.conf", "scp:first/wav.scp", feats)
    adapt_corpus(MODEL, "data/test", "second")
    assert Path("second/feats.ark").read_bytes() == Path("first/feats.ark").read_bytes()

    write_table(feats, {key: np.tile(value, 2) for key, value in load("raw.ark").items()})
    with pytest.raises(QfmllrError, match=r"feats.scp' has 16 numbers per frame"):
        adapt_corpus(MODEL, "data/test", "second")
    adapt_corpus(MODEL, "first", "third")
    assert "adapted already; so the audio is used" in capfd.readouterr().err
    assert Path("third/feats.ark").read_bytes() == Path("first/feats.ark").read_bytes()
    write_table(feats, {key: 40 * value[:, :8] for key, value in load("raw.ark").items()})
    with pytest.raises(QfmllrError, match="DO NOT FIT THE MODEL"):
        adapt_corpus(MODEL, "data/test", "second")
    with pytest.raises(QfmllrError, match="DO NOT FIT THE MODEL"):
        adapt_corpus(MODEL, "data/test", "second", graph=f"{MODEL}/graph")
    assert Path("second/feats.ark").read_bytes() == Path("first/feats.ark").read_bytes()


def test_bad_recordings_are_listed_and_the_rest_go_on(truth, run):
    Path("audio/ann/0.wav").write_bytes(b"not audio")
    log = run("adapt", MODEL, "audio", "out").log
    assert "lost 1 of 12 utterances" in log.splitlines()[-2] and "0.wav" in log.splitlines()[-1]
    earlier = contents("out")

    tones.write_wav("audio/bob/0.wav", samples_of("audio/bob/0.wav")[:100])
    tones.write_wav("audio/bob/1.wav", samples_of("audio/bob/1.wav")[:1000])
    Path("audio/bob/2.txt").unlink()
    Path("audio/bob/3.lab").write_text("something else")
    error = run("adapt", MODEL, "audio", "out", fails=True).error
    assert "all the speech of 'bob'" in error and "--allow-loss" in error
    assert contents("out") == earlier
    causes = pairs("out.incomplete/skipped.tsv")
    wanted = ["0.wav", "too few for one frame", "do not fit", "no transcript", "differ"]
    assert list(causes) == ["ann-0", "bob-0", "bob-1", "bob-2", "bob-3"]
    assert all(part in cause for part, cause in zip(wanted, causes.values(), strict=True))
    assert_kaldi_data_directory("out.incomplete")
    assert len(dict(read_table("scp:out.incomplete/feats.scp"))) == 7

    report = adapt_corpus(MODEL, "audio", "out", allow_loss=True)
    assert report.skipped == causes and "every utterance was skipped" in report.speakers[1].note


def test_a_tenth_of_the_audio_is_counted_in_seconds(truth):
    tones.write_wav("audio/ann/long.wav", np.tile(samples_of("audio/ann/0.wav"), 3))
    with pytest.raises(QfmllrError, match=r"lost 1 of 13 utterances, about [12]\d.\d% of"):
        adapt_corpus(MODEL, "audio", "out")
    assert pairs("out/skipped.tsv") == {"ann-long": "it has no transcript"}


def test_the_report_says_why_a_speaker_stayed_unadapted(truth):
    for path in Path("audio/cy").glob("[123].*"):
        path.unlink()
    adapt_corpus(MODEL, "audio", "out", method="fmllr", prior_count=0)
    ann, _, cy = rows("out/report.tsv")
    assert (ann["adapted"], cy["adapted"]) == ("yes", "no") and "minimum of 500" in cy["note"]
    np.testing.assert_array_equal(load("out/trans.ark")["cy"], np.eye(16, 17))


def test_the_models_training_transforms_give_a_prior_unless_another_is_asked_for(truth, capfd):
    def adapted(**options):
        adapt_corpus(MODEL, "audio/ann", "out", **options)
        return next(iter(load("out/trans.ark").values())), capfd.readouterr().err

    by_count, log = adapted()
    assert "a prior of 300 frames" in log
    rng, dim = np.random.default_rng(0), len(by_count)
    voices = [(f"s{n}", random_transform(rng, dim, 0.003)) for n in range(6)]
    write_table(f"ark:{MODEL}/trans.1", voices[:3])
    unchanged, log = adapted()
    assert "No prior is learned" in log and "there are 3" in log and "a prior of 300" in log
    assert np.array_equal(unchanged, by_count)

    write_table(f"ark:{MODEL}/trans.2", voices[3:])
    before = sorted(os.listdir(MODEL))
    learned, log = adapted()
    assert "a prior learned from 6 of the 6 transforms" in log and "WARNING" not in log
    assert np.abs(learned - by_count).max() > 0.01 and sorted(os.listdir(MODEL)) == before
    assert "a prior of 300 frames, in" in adapted(prior_count=300)[1]

    prior = qfmllr.train_fmllr_prior(f"{MODEL}/final.mdl", voices)
    qfmllr.save(stored := f"{MODEL}/fmllr.prior", prior)
    from_file, log = adapted()
    assert f"the prior in '{stored}'" in log
    np.testing.assert_allclose(from_file, learned, atol=1e-3)
    Path(stored).write_bytes(Path(stored).read_bytes()[:500])
    assert "stored prior is not used" in adapted()[1]
    with pytest.raises(QfmllrError, match=r"fmllr\.prior"):
        adapted(prior=stored)
    with pytest.raises(QfmllrError, match="two priors"):
        qfmllr.Adapter(MODEL, prior=stored, prior_count=0)


def test_keys_stay_text(truth):
    keys = ['"q', "../../up", "<script>x</script>", "=1+1"]
    wav = {key: f"audio/ann/{n}.wav" for n, key in enumerate(keys)}
    write_data("odd", wav_scp=wav | {"@lost": "<b>.wav"}, utt2spk={key: key for key in keys})
    adapt_corpus(MODEL, "odd", "out", npy=True, allow_loss=True)
    assert [row["speaker"] for row in rows("out/report.tsv")] == [*keys[:3], "'=1+1"]
    assert list(pairs("out/skipped.tsv")) == ["'@lost"]
    page = Path("out/report.html").read_text()
    assert "<script" not in page and "&lt;script&gt;" in page and page.count("<circle") == 4
    assert "http" not in page and len(os.listdir("out/npy")) == 4


def test_keys_from_file_names(truth):
    for name in ("s1/s1_a", "s1/x/b", "s1/y/b", "s1/.hidden", "loose", "s2/c d"):
        tones.write_wav(f"named/{name}.wav", samples_of("audio/cy/0.wav"))
    Path("named/s1/x/loop").symlink_to("..")
    adapt_corpus(MODEL, "named", "out")
    assert list(table("out/utt2spk")) == ["loose", "s1-x-b", "s1-y-b", "s1_a", "s2-c_d"]
    tones.write_wav("named/s10/s10_a.wav", samples_of("audio/cy/0.wav"))
    adapt_corpus(MODEL, "named", "out")
    assert list(table("out/utt2spk").values()) == ["loose", "s1", "s1", "s1", "s10", "s2"]


@pytest.mark.parametrize(
    ("file", "text", "options", "cause"),
    [
        ("conf/mfcc.conf", None, {}, "no mfcc.conf"),
        ("conf/mfcc.conf", "--num-ceps=13", {}, "gives 13 numbers per frame"),
        ("data/lang/phones.txt", "<eps> 0\nSIL 1\n", {}, "1 phones, but the model has 6"),
        ("lexicon.txt", "ONE W AH N\n", {"lexicon": "lexicon.txt"}, "lexicon.txt"),
        (f"{MODEL}/graph/num_pdfs", "99", {"graph": f"{MODEL}/graph"}, "another model"),
        (f"{MODEL}/graph/words.txt", "<eps> 0\n", {"graph": f"{MODEL}/graph"}, "lacks word"),
        ("unused", "", {"graph": "a", "lm": "b"}, "give only one"),
        ("unused", "", {"method": "map"}, "method is 'map'"),
    ],
)
def test_what_does_not_belong_to_the_model_is_refused(truth, file, text, options, cause):
    Path(file).unlink() if text is None else Path(file).write_text(text)
    before = sorted(os.listdir())
    with pytest.raises(QfmllrError, match=cause):
        adapt_corpus(MODEL, "audio", "out", **options)
    assert sorted(os.listdir()) == before


def test_only_our_own_folder_is_replaced(truth):
    for out, cause in (("audio", "did not make it"), ("lm", "is a file"), (".", "in use")):
        with pytest.raises(QfmllrError, match=cause):
            adapt_corpus(MODEL, "audio", out)
    Path("out").mkdir()
    adapt_corpus(MODEL, "audio", "out", npy=True)
    with pytest.raises(QfmllrError, match="holds the input"):
        adapt_corpus(MODEL, "out", "out")
    Path("out/npy/notes").write_text("mine")
    with pytest.raises(QfmllrError, match="also holds 'npy/notes'"):
        adapt_corpus(MODEL, "audio", "out")


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_an_earlier_result_survives_a_signal(truth, number):
    adapt_corpus(MODEL, "audio", "out")
    earlier = contents("out")
    write_data("slow", wav_scp={"a": "touch started; sleep 5 |"}, utt2spk={"a": "a"})
    command = [sys.executable, "-m", "qfmllr", "adapt", MODEL, "slow", "out"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        while not Path("started").exists() and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(number)
    assert process.returncode == -number and contents("out") == earlier
    if number == signal.SIGKILL:
        adapt_corpus(MODEL, "audio", "out")
    assert not list(Path().glob(".qfmllr*"))


def test_an_adapter_takes_arrays(truth):
    adapter, keys = qfmllr.Adapter(Path(MODEL)), [f"ann-{n}" for n in range(4)]
    recordings = [samples_of(f"audio/ann/{n}.wav") for n in range(4)]
    texts = [Path(f"audio/ann/{n}.txt").read_text() for n in range(4)]
    aligned = adapter.adapt_speaker(recordings, 8000, texts)
    decoded = adapter.adapt_speaker([samples / 32768 for samples in recordings], 8000)
    for key, *results in zip(keys, aligned, decoded, strict=True):
        for speech in results:
            assert_words_and_times(speech.words, truth[key])
            assert speech.loglike_after > speech.loglike_before
            assert speech.features.shape == (len(speech.alignment), 16)

    samples, _, times = tones.speak(np.random.default_rng(3), ["FOUR", "ONE"], rate=44100)
    with pytest.warns(UserWarning, match="'uh'"):
        assert_words_and_times(adapter.adapt(samples, 44100, "four one, uh").words[:2], times)
    for arguments, cause in [
        ((samples.astype(float), 44100), "divided by 32768"),
        ((np.column_stack([samples, samples]), 44100), "one channel"),
        ((samples, 44.1), "sample_rate"),
        ((samples[:9], 8000), "too few"),
        ((samples, 44100, ["FOUR"]), "must be a str"),
        ((samples, 44100, "one " * 99), "do not fit"),
    ]:
        with pytest.raises(QfmllrError, match=cause):
            adapter.adapt(*arguments)


def test_a_kaldi_sat_system_from_audio(reference, an4_corpus, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("sat").mkdir()
    renamed = {"sat.mdl": "final.mdl", "sat.alimdl": "final.alimdl", "lda.mat": "final.mat"}
    for name in (*renamed, "tree", "phones.txt", "words.txt", "HCLG.fst"):
        Path("sat", renamed.get(name, name)).symlink_to(reference / "an4" / name)
    Path("sat/splice_opts").write_text("--left-context=4 --right-context=4\n")
    Path("sat/mfcc.conf").write_text("--use-energy=false\n")
    tables = {name: table(reference / "an4" / name) for name in ("utt2spk", "text")}
    folder = an4_corpus / "wav/an4test_clstk"
    wav = {
        key: f"{folder}/{s}/{key.split('-')[1]}-{s}-b.wav" for key, s in tables["utt2spk"].items()
    }
    write_data("test", wav_scp=wav, **tables)

    total = adapt_corpus("sat", "test", "decoded", graph="sat").total
    assert total.words == 773 and total.errors_after < 0.7 * total.errors_before < 45
    adapt_corpus("sat", "test", "aligned", lexicon=an4_corpus / "etc/an4.dic")
    phone_of = qfmllr.read_model("sat/final.mdl").transitions.phone_of
    ours, kaldis = (
        load("aligned/ali.ark", "int-vector"),
        load(reference / "an4/ali.ark", "int-vector"),
    )
    same = np.concatenate([phone_of[ours[key]] == phone_of[kaldis[key]] for key in kaldis])
    assert same.mean() > 0.9  # Kaldi's are of the unadapted first pass, with its word errors


@pytest.mark.usefixtures("truth")
@pytest.mark.parametrize("limit", ["enough_frames", "halved_frames"])
def test_a_speaker_with_very_much_speech_gets_nearly_the_transform_of_all_of_it(monkeypatch, limit):
    tones.write_speakers(Path("one"), {"dee": 1.05}, utterances=40)
    whole = adapt_corpus(MODEL, "one", "whole").total
    monkeypatch.setattr(methods, "SHORTCUTS", Shortcuts(**{limit: 3000}))
    monkeypatch.setattr(aligning, "SHORTCUTS", Shortcuts(coarse_frames=3000))
    sampled = adapt_corpus(MODEL, "one", "sampled").total
    assert Path("whole/trans.ark").read_bytes() != Path("sampled/trans.ark").read_bytes()
    gain = whole.loglike_after - whole.loglike_before
    assert sampled.loglike_after > whole.loglike_after - 0.1 * gain


@pytest.mark.usefixtures("truth")
def test_the_sample_of_a_large_speaker_counts_only_speech_with_transcripts(monkeypatch):
    tones.write_speakers(Path("one"), {"dee": 1.05}, utterances=40)
    for path in sorted(Path("one/dee").glob("*.txt"))[::2]:
        path.unlink()
    monkeypatch.setattr(methods, "SHORTCUTS", Shortcuts(enough_frames=2000))
    half = adapt_corpus(MODEL, "one", "half", allow_loss=True).total
    monkeypatch.setattr(methods, "SHORTCUTS", Shortcuts(enough_frames=10**6))
    whole = adapt_corpus(MODEL, "one", "whole", allow_loss=True).total
    assert half.utterances == 20 and half.loglike_after != whole.loglike_after
    gain = whole.loglike_after - whole.loglike_before
    assert half.loglike_after > whole.loglike_after - 0.1 * gain


def test_a_path_comes_apart_into_the_pieces_that_it_was_joined_from():
    def piece(labels, frames, length):
        return search.Path(np.arange(length), np.array(labels), np.array(frames), True, 0.0, 0.0)

    pieces = [piece([PAUSE, 1, 2], [0, 3, 5], 9), piece([1, PAUSE], [0, 4], 6)]
    cuts = [anchors.Cut(0, 0), anchors.Cut(9, 2), anchors.Cut(15, 3)]
    whole = anchors.joined(list(zip(cuts, pieces, strict=False)))
    for index, expected in enumerate(pieces):
        got = anchors.piece_of(whole, *cuts[index : index + 2])
        assert [part.tolist() for part in got[:3]] == [part.tolist() for part in expected[:3]]
    assert anchors.piece_of(whole, cuts[0], anchors.Cut(8, 2)) is None
    assert anchors.piece_of(whole, cuts[0], anchors.Cut(9, 1)) is None
