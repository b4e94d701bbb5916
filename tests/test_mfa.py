"""The Montreal Forced Aligner's models: their containers, metadata, features and phones."""

import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import mfa_models
import numpy as np
import pytest
import tones
from conftest import ROOT, shared
from mfa_models import edit_metadata, zipped
from test_adapt import assert_words_and_times, contents, ctm, samples_of

import qfmllr
from qfmllr import QfmllrError, adapt_corpus, read_table, write_table
from qfmllr.frontend.mfcc import KaldiMfcc, dither_seed
from qfmllr.frontend.samples import read_audio
from qfmllr.io.corpora.textgrid import read_textgrid
from qfmllr.io.mfa import files as mfa_files
from qfmllr.io.mfa.files import MfaFiles
from qfmllr.io.mfa.metadata import Metadata, number_phones, read_metadata
from qfmllr.workflow.system import open_system
from qfmllr.workflow.system.mfa_features import read_mfa_features

ENGLISH = {
    "acoustic_g2p_output_model.zip": "english_us_mfa_reduced.dict",
    "mono_model.zip": "test_basic.txt",
}


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    root = tmp_path_factory.mktemp("mfa")
    mfa_models.write_model(root / "model")
    mfa_models.write_model(root / "pitch", snip_edges=False, pitch=True)
    mfa_models.write_model(root / "deltas", lda=False)
    (root / "tones.dict").write_text(mfa_models.DICTIONARY)
    return root, tones.write_speakers(root / "audio", {"ann": 1.02}, utterances=2)


@pytest.fixture
def truth(template, tmp_path, monkeypatch):
    """Three models, tones.dict and audio/ in the working directory; and the words' times."""
    shutil.copytree(template[0], tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return {key: [(w.lower(), *times) for w, *times in own] for key, own in template[1].items()}


def results(model, **options):
    options.setdefault("lexicon", "tones.dict")
    adapt_corpus(model, "audio", "out", **options)
    return [Path("out", name).read_bytes() for name in ("feats.ark", "ali.ark", "words.ctm")]


def features_of(folder, dim):
    with MfaFiles(folder) as files:
        return read_mfa_features(files, read_metadata(files), dim)


@pytest.mark.parametrize("model", ["model", "pitch", "deltas"])
def test_a_zip_aligns_recordings_and_is_not_unpacked(truth, model):
    name = zipped(model)
    before = contents(".")
    results(name)
    for key, times in truth.items():
        assert_words_and_times(ctm("out/words.ctm")[key], times)
    assert {p: data for p, data in contents(".").items() if not p.startswith("out")} == before


def test_the_features_are_cepstra_less_their_mean_then_pitch_then_lda(truth):
    results("pitch", passes=0)
    samples = [samples_of(f"audio/ann/{n}.wav") for n in range(2)]
    statics = [mfa_models.static_features(own, snip_edges=False, pitch=True) for own in samples]
    for (_, got), want in zip(
        read_table("scp:out/feats.scp"), mfa_models.spliced(statics), strict=True
    ):
        np.testing.assert_allclose(got, want @ qfmllr.load("pitch/lda.mat").T, atol=1e-3)


def test_every_container_gives_the_same_results(truth):
    want = results("model")
    assert results(zipped("model", "flat.am", top="")) == want
    with zipfile.ZipFile(zipped("model"), "a") as archive:
        archive.writestr("__MACOSX/some name/final.mdl", "a resource fork")
    assert results("model.zip") == want
    shutil.copytree("model", "unzipped/top")
    assert results("unzipped") == want

    shutil.copytree("model", "bundle/acoustic")
    Path("bundle/dictionary").mkdir()
    Path("bundle/dictionary/tones.dict").write_text(mfa_models.DICTIONARY, "utf-16", newline="\r\n")
    assert results("bundle", lexicon=None) == results(zipped("bundle"), lexicon=None) == want
    Path("bundle/dictionary/other.dict").write_text("one\ta\n")
    with pytest.raises(QfmllrError, match="2 dictionaries and prefers none"):
        results("bundle", lexicon=None)
    edit_metadata("bundle/acoustic", dictionaries={"default": "tones"})
    assert results("bundle", lexicon=None) == want
    with pytest.raises(QfmllrError, match="holds no dictionary"):
        results("model", lexicon=None)


def test_phones_come_from_the_mapping_else_the_table_else_the_list(truth):
    numbers = {name: number for number, name in enumerate(["<eps>", *mfa_models.PHONES])}
    assert open_system("model").phones == numbers
    swapped = numbers | {"a": 4, "b": 3, "#0": 8}
    Path("model/phones.txt").write_text("".join(f"{p} {n}\n" for p, n in swapped.items()))
    assert open_system(zipped("model")).phones == swapped
    edit_metadata("model", phone_mapping=numbers)
    assert open_system("model").phones == numbers


def test_the_count_of_phones_shows_positions_and_silences():
    meta = Metadata("meta.yaml", {"version": "1.0.0"})
    assert list(number_phones(meta, ["b", "a"], 23)) == [
        *["<eps>", "sil", "sil_B", "sil_E", "sil_I", "sil_S", "sp", "sp_B", "sp_E", "sp_I", "sp_S"],
        *["spn", "spn_B", "spn_E", "spn_I", "spn_S", "a_B", "a_E", "a_I", "a_S"],
        *["b_B", "b_E", "b_I", "b_S"],
    ]
    assert number_phones(meta, ["b", "a"], 18)["a_B"] == 11
    assert list(number_phones(meta, ["b", "a"], 4)) == ["<eps>", "sil", "spn", "a", "b"]
    assert number_phones(meta, ["b", "a"], 22) is None


def test_a_model_without_a_list_of_phones_takes_the_dictionarys(truth):
    want = results("model")
    edit_metadata("model", phones=[])
    assert results("model") == want
    Path("tones.dict").write_text("one\ta b\n")
    with pytest.raises(QfmllrError, match="does not name its phones"):
        results("model")


@pytest.mark.parametrize(
    ("version", "flags", "columns", "wanted", "warns"),
    [
        ("3.0.0", {}, 2, (True, True, False, False), False),
        ("2.0.0rc4.dev19+g1", {}, 3, (True, True, True, False), False),
        ("2.0.10", {"use_voicing": False}, 1, (False, True, False, False), False),
        ("3.0.0", {"normalize_pitch": False}, 2, (True, False, False, True), False),
        ("2.0.0", {}, 2, (False, True, True, False), True),
        ("3.0.0", {"use_pitch": False}, 3, (True, True, True, False), True),
        ("3.0.0", {}, 0, None, True),
    ],
)
def test_the_columns_of_pitch(tmp_path, capfd, version, flags, columns, wanted, warns):
    meta = {"version": version, "features": {"use_pitch": True} | flags}
    (tmp_path / "meta.json").write_text(json.dumps(meta))
    qfmllr.save(tmp_path / "lda.mat", np.ones((40, 7 * (13 + columns))))
    _, pitch, pipeline = features_of(str(tmp_path), 40)
    assert pipeline.num_pitch == columns
    assert (pitch and tuple(v for k, v in vars(pitch).items() if k.startswith("add_"))) == wanted
    assert ("columns of pitch" in capfd.readouterr().err) == warns


def test_the_front_end_follows_the_metadata_and_the_version(tmp_path):
    (tmp_path / "meta.yaml").write_text("features: mfcc+deltas\nversion: 1.0.0\n")
    old = features_of(str(tmp_path), 39).cepstra
    assert (old.top_freq, old.snip_edges, old.use_energy, old.dither) == (8000, False, False, 0)
    features = {"snip_edges": True, "use_energy": True, "energy_floor": 0, "dither": None}
    text = json.dumps({"version": "3.1.0", "features": features})
    (tmp_path / "meta.json").write_text(text, "utf-8-sig")
    new = features_of(str(tmp_path), 39).cepstra
    assert (new.top_freq, new.snip_edges, new.use_energy, new.energy_floor) == (
        7800,
        True,
        True,
        0,
    )


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("meta.json", "{", "is not JSON"),
        ("meta.json", "[]", "must hold a table"),
        ("meta.json", '{"features": {"dither": "much"}}', "dither is 'much'; it must be a number"),
        ("meta.json", '{"features": {"frame_shift": NaN}}', "frame_shift is nan"),
        ("meta.json", '{"features": {"type": "plp"}}', "type 'plp'"),
        ("meta.json", '{"architecture": "ivector"}', "not gmm-hmm"),
        ("meta.json", '{"features": {"num_coefficients": 8}, "phones": ["a"]}', "lists 1 phones"),
        ("meta.json", '{"version": "3.0.0"}', "13 cepstra .* cannot make the 8"),
        ("meta.yaml", "phones: !!python/object/apply:os.mkdir [made]", "not plain YAML"),
        ("meta.yaml", "a: &a [1]\nb: [*a, *a]", "alias"),
        ("final.mdl", "\0B<TransitionModel> ", "final.mdl.*truncated"),
        ("tree", "", "tree.*expected a Kaldi tree"),
        ("tree", None, "has no tree"),
        ("lda.mat", None, "is lda.mat missing"),
        ("final.mdl", None, "no final.mdl, so it is not an acoustic model"),
        ("final.mat", "", "a Kaldi model directory"),
    ],
)
def test_a_bad_member_is_named(truth, name, text, message):
    Path("model", name.replace("yaml", "json")).unlink(missing_ok=True)
    if text is not None:
        Path("model", name).write_text(text)
    with pytest.raises(QfmllrError, match=message) as caught:
        results(zipped("model"))
    assert "model.zip" in str(caught.value) and not {"out", "made"} & set(os.listdir())


def test_a_damaged_zip_never_passes_for_a_sound_one(truth):
    data, rng = Path(zipped("model")).read_bytes(), np.random.default_rng(0)
    want, refused = open_system("model.zip"), 0
    for at in rng.integers(4, len(data), 60):
        Path("bad.zip").write_bytes(data[:at] + bytes([data[at] ^ 16]) + data[at + 1 :])
        try:
            np.testing.assert_array_equal(open_system("bad.zip").gmm.rows, want.gmm.rows)
        except QfmllrError:
            refused += 1
    assert refused > 30
    Path("bad.zip").write_bytes(data[:-100])
    with pytest.raises(QfmllrError, match="damaged or incomplete"):
        open_system("bad.zip")
    Path("bad.zip").write_text("version https://git-lfs.github.com/spec/v1\n")
    with pytest.raises(QfmllrError, match="git lfs pull"):
        open_system("bad.zip")


@pytest.mark.parametrize("limit", ["MAX_ZIP_BYTES", "MAX_MEMBERS", "MAX_MEMBER_BYTES"])
def test_the_limits_on_a_zip(truth, monkeypatch, limit):
    monkeypatch.setattr(mfa_files, limit, 3)
    with pytest.raises(QfmllrError, match="limit"):
        open_system(zipped("model"))


def test_unknown_words_foreign_phones_and_tokenizers_are_told(truth, capfd):
    edit_metadata("model", language="japanese")
    Path("tones.dict").write_text(mfa_models.DICTIONARY + "six\tz z\n")
    Path("audio/ann/0.txt").write_text(" ".join(word for word, *_ in truth["ann-0"][:-1]) + " Six")
    report = adapt_corpus(zipped("model"), "audio", "out", lexicon="tones.dict")
    assert report.unknown_words == {"Six": 1} and " spn\n" in Path("out/phones.ctm").read_text()
    log = capfd.readouterr().err
    assert "1 have phones that the model lacks" in log
    assert "needs a tokenizer" in log and "text with spaces" in log


def test_model_feats_takes_a_zip(truth, run):
    results(zipped("pitch"), passes=0)
    statics = {
        key: mfa_models.static_features(samples_of(f"audio/ann/{key[-1]}.wav"), False, True)
        for key in truth
    }
    write_table("ark:static.ark", statics)
    run("model-feats", "--utt2spk=ark:out/utt2spk", "model.zip", "ark:static.ark", "ark:feats.ark")
    for key, feats in read_table("scp:out/feats.scp"):
        np.testing.assert_allclose(dict(read_table("ark:feats.ark"))[key], feats, atol=1e-4)
    write_table("ark:static.ark", {key: feats[:, :8] for key, feats in statics.items()})
    error = run("model-feats", "model.zip", "ark:static.ark", "ark:feats.ark", fails=True).error
    assert "--snip-edges=false" in error and "pitch-feats" in error


def test_the_library_takes_a_zip(truth):
    model = qfmllr.read_model(Path(zipped("model")))
    np.testing.assert_array_equal(model.gmm.rows, qfmllr.read_model("model/final.mdl").gmm.rows)
    assert qfmllr.make_regtree("model.zip", 2).base_of.shape == model.gmm.weights.shape
    adapter, text = (
        qfmllr.Adapter("model.zip", lexicon="tones.dict"),
        Path("audio/ann/0.txt").read_text(),
    )
    speech = adapter.adapt(samples_of("audio/ann/0.wav"), tones.RATE, text)
    assert_words_and_times(speech.words, truth["ann-0"])
    assert speech.loglike_after > speech.loglike_before


def test_a_kaldi_recipe_with_pitch_starts_from_audio(truth):
    shutil.copytree("pitch", "exp/tri")
    Path("exp/tri/lda.mat").rename("exp/tri/final.mat")
    Path("exp/tri/splice_opts").write_text("--left-context=3 --right-context=3\n")
    Path("conf").mkdir()
    common = "--sample-frequency=8000\n--snip-edges=false\n"
    cepstra = "--num-ceps=8\n--dither=0\n--use-energy=false\n--high-freq=3800\n"
    Path("conf/mfcc.conf").write_text(common + cepstra)
    with pytest.raises(QfmllrError, match=r"make_mfcc_pitch\.sh"):
        open_system("exp/tri").checked_front_end()
    Path("conf/pitch.conf").write_text("--max-f0=800\n")
    with pytest.raises(QfmllrError, match="differ in sample rate"):
        open_system("exp/tri").checked_front_end()
    Path("conf/pitch.conf").write_text(common + "--max-f0=800\n")
    system, samples = open_system("exp/tri"), samples_of("audio/ann/0.wav")
    got = system.checked_front_end().cepstra(samples, dither_seed("key"))
    np.testing.assert_allclose(got, mfa_models.static_features(samples, False, True), atol=1e-4)
    assert system.pipeline.num_pitch == 0  # Kaldi's scripts remove the mean of every column


def test_the_real_navajo_model_loads_with_its_metadata_or_without(tmp_path):
    system = open_system(str(shared("mfa/dine_bizaad_navajo.zip")))
    assert (system.gmm.dim, len(system.phones)) == (39, 1 + 15 + 4 * 78)
    shutil.unpack_archive(system.path, tmp_path)
    (tmp_path / "model/meta.yaml").unlink()
    lexicon = tmp_path / "navajo.dict"
    lexicon.write_text("".join(f"w{n} {phone}\n" for n, phone in enumerate(system.metadata.phones)))
    samples = tones.speak(np.random.default_rng(0), ["ONE", "TWO"])[0]
    adapters = [qfmllr.Adapter(path, lexicon=lexicon) for path in (system.path, tmp_path / "model")]
    first, second = (adapter.adapt(samples, tones.RATE, "w35 w43") for adapter in adapters)
    assert [name for name, *_ in first.phones if name != "sil"] == ["a_S", "c_S"]
    assert first.phones == second.phones


@pytest.mark.parametrize("model", ENGLISH)
def test_the_real_english_models_align_their_recording(tmp_path, model):
    folder = shared("mfa")
    recording, lexicon = folder / "acoustic_corpus.flac", folder / ENGLISH[model]
    report = adapt_corpus(
        folder / model, recording, tmp_path / "out", lexicon=lexicon, textgrid=True
    )
    assert report.total.loglike_after > report.total.loglike_before
    words, *_ = read_textgrid(f"{tmp_path}/out/textgrids/acoustic_corpus.TextGrid")
    assert [w.text for w in words.intervals] == recording.with_suffix(".lab").read_text().split()


def phone_per_frame(path):
    """By key and frame."""
    return {
        (key, frame): name
        for key, spans in ctm(path).items()
        for name, start, end in spans
        for frame in range(round(100 * start), round(100 * end))
    }


@pytest.mark.skipif("SPEECHOCEAN762" not in os.environ, reason="SPEECHOCEAN762 names no corpus")
@pytest.mark.parametrize(
    ("reference", "options", "least"),
    [
        ("one-pass", {"passes": 0, "beam": 200, "repair": False}, 0.995),  # MFA repairs nothing
        ("one-pass", {"passes": 0, "beam": 200}, 0.995),
        ("two-pass", {"method": "fmllr", "prior_count": 0}, 0.985),
    ],
)
def test_frames_have_the_phones_that_mfa_itself_gave(tmp_path, reference, options, least):
    folder, corpus = shared("mfa/trained"), Path(os.environ["SPEECHOCEAN762"])
    wanted = phone_per_frame(folder / f"{reference}.ctm")
    paths, texts = (
        dict(line.split(None, 1) for line in (corpus / "test" / name).read_text().splitlines())
        for name in ("wav.scp", "text")
    )
    names = sorted({tuple(key.split("-")) for key, _ in wanted})
    rows = [f"{corpus / paths[name]}\ts{speaker}\t{texts[name]}" for speaker, name in names]
    (listing := tmp_path / "test.tsv").write_text("\n".join(["path\tspeaker\ttext", *rows]))
    out, lexicon = tmp_path / "out", folder / "so762.dict"
    adapt_corpus(folder / "so762.zip", listing, out, lexicon=lexicon, **options)
    found = phone_per_frame(out / "phones.ctm")
    same = [found.get((f"s{key}", frame)) == name for (key, frame), name in wanted.items()]
    print(f"{np.mean(same):.2%} of {len(same)} frames")
    assert np.mean(same) >= least


@pytest.mark.skipif("KALPY" not in os.environ, reason="KALPY names no clone of kalpy")
def test_the_english_models_cepstra_are_those_in_kalpys_test_data(tmp_path):
    """They may differ by as much as another seed for the dither, and compression, change them."""

    def rms(difference):
        return np.sqrt(np.mean(difference**2))

    data = Path(os.environ["KALPY"], "tests/data")
    options = features_of(str(data / "acoustic_models/sat"), 40).cepstra
    samples = read_audio(str(data / "wav/acoustic_corpus.wav"), 16000).samples
    ours, again = (KaldiMfcc(options).compute(samples, seed) for seed in (0, 1))
    dither = rms(ours - again)
    for plain, compressed, feats in (
        ("mfccs", "feats.1", ours),
        ("final_features", "final_features.1", ours - ours.mean(0)),
    ):
        write_table(tmp_path / "ark", {"key": feats}, "compressed-matrix")
        compression = rms(feats - dict(read_table(tmp_path / "ark"))["key"])
        for name, allowed in (plain, dither), (compressed, dither + compression):
            ((_, theirs),) = read_table(data / f"kaldi/{name}.ark")
            print(f"{name}.ark differs by {rms(feats - theirs):.3f}; {allowed:.3f} is allowed")
            assert rms(feats - theirs) < allowed


@pytest.mark.skipif("KALDI_ROOT" not in os.environ, reason="KALDI_ROOT is not set")
@pytest.mark.parametrize("model", ENGLISH)
def test_frames_have_the_phones_that_kaldis_programs_give(model):
    files = [shared(f"mfa/{name}") for name in (model, ENGLISH[model], "acoustic_corpus.flac")]
    subprocess.run([sys.executable, ROOT / "egs/mfa/compare.py", *files], check=True)
