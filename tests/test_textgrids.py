"""TextGrids as transcripts and as results. praatio writes the first kind and reads the second."""

import os
import shutil
from pathlib import Path

import mfa_models
import numpy as np
import pytest
import tones
from praatio import textgrid
from test_adapt import assert_kaldi_data_directory, assert_words_and_times, table, write_data

from qfmllr import QfmllrError, adapt_corpus
from qfmllr.io.corpora.corpus import read_corpus
from qfmllr.io.corpora.textgrid import Tier, read_all_tiers, read_textgrid, textgrid_bytes


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    root = tmp_path_factory.mktemp("textgrids")
    tones.write_recipe(root)
    mfa_models.write_model(root / "snipped")
    mfa_models.write_model(root / "unsnipped", snip_edges=False)
    (root / "tones.dict").write_text(mfa_models.DICTIONARY)
    return root


@pytest.fixture(autouse=True)
def models(template, tmp_path, monkeypatch):
    shutil.copytree(template, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def write_grid(path, tiers, form="long_textgrid"):
    grid = textgrid.Textgrid()
    for name, intervals in tiers.items():
        grid.addTier(textgrid.IntervalTier(name, intervals, 0, 100))
    grid.addTier(textgrid.PointTier("clicks", [(0.5, "one")], 0, 100))
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    grid.save(str(path), form, includeBlankSpaces=True)


def tiers_of(key):
    """Each tier's (label, start, end); and the length. The tiers must have no gaps."""
    grid = textgrid.openTextgrid(f"out/textgrids/{key}.TextGrid", True, "error")
    for tier in filter(lambda tier: tier.name != "clicks", grid.tiers):
        starts, ends, _ = zip(*tier.entries, strict=True)
        assert (0, *ends) == (*starts, grid.maxTimestamp)
    labelled = {t.name: [(e.label, *e[:-1]) for e in t.entries if e.label] for t in grid.tiers}
    return labelled, grid.maxTimestamp


def dialogue(speakers, rate=tones.RATE):
    """Samples; each speaker's turns; and each speaker's words, with their times."""
    rng, parts, turns, words = np.random.default_rng(2), [], {}, {}
    for speaker in speakers:
        parts.append(np.zeros(rate // 3, np.int16))
        start = sum(map(len, parts)) / rate
        samples, _, times = tones.speak(rng, said := tones.sentence(rng), rate=rate)
        parts.append(samples)
        turns.setdefault(speaker, []).append((start, start + len(samples) / rate, " ".join(said)))
        words.setdefault(speaker, []).extend((w, start + a, start + b) for w, a, b in times)
    return np.concatenate(parts), turns, words


@pytest.mark.parametrize("form", ["long_textgrid", "short_textgrid"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_reading_gives_what_was_written(form, encoding):
    tiers = {"Zoë 2": [(0.00001, 1.5, 'a "b" = 3 !\nitem [2]'), (2, 3, '"IntervalTier"')], "b": []}
    write_grid("a.TextGrid", tiers, form)
    Path("a.TextGrid").write_text(Path("a.TextGrid").read_text(), encoding, newline="\r\n")
    assert dict(read_textgrid("a.TextGrid")) == tiers


@pytest.mark.parametrize("form", ["long_textgrid", "short_textgrid"])
def test_a_truncated_file_is_an_error(form):
    write_grid("a.TextGrid", {"ann": [(0, 1, "one"), (2, 3, "two")]}, form)
    text = Path("a.TextGrid").read_text().rstrip()
    for length in range(0, len(text), 3):
        Path("a.TextGrid").write_text(text[:length])
        with pytest.raises(QfmllrError, match=r"a\.TextGrid"):
            read_textgrid("a.TextGrid")


@pytest.mark.parametrize("declared", [1, 9])
def test_a_wrong_count_of_intervals_is_read_with_a_warning(declared):
    tiers = {"ann": [(0, 1, "one"), (2, 3, "two")], "bob": [(0, 1, "two"), (2, 3, "one")]}
    Path("a").write_bytes(textgrid_bytes([Tier(*tier) for tier in tiers.items()], 3))
    Path("a").write_text(Path("a").read_text().replace("size = 3", f"size = {declared}"))
    found, _, miscount = read_all_tiers("a")
    assert dict(found) == tiers and f"declares {declared} intervals but has 3" in miscount


@pytest.mark.parametrize("model", ["exp/mono", "snipped"])
def test_a_resampled_dialogue_keeps_its_speakers_and_times(model):
    samples, turns, words = dialogue(["Zoe B", "ann", "Zoe B"], rate=44100)
    tones.write_wav("audio/talk.wav", samples, 44100)
    write_grid("audio/talk.TextGrid", turns)
    plain, _, times = tones.speak(np.random.default_rng(0), ["ONE", "TWO"])
    tones.write_wav("audio/ann/x.wav", plain)
    Path("audio/ann/x.lab").write_text("ONE TWO")
    write_grid("audio/ann/x.TextGrid", turns)
    lexicon = "tones.dict" if model == "snipped" else None
    adapt_corpus(model, "audio", "out", lexicon=lexicon, textgrid=True)

    assert_kaldi_data_directory("out")
    assert table("out/spk2utt") == {
        "Zoe_B": "Zoe_B-talk-0001 Zoe_B-talk-0002",
        "ann": "ann-talk-0001 ann-x",
    }
    tiers, length = tiers_of("talk")
    assert list(tiers) == [
        "Zoe B - words",
        "Zoe B - phones",
        "ann - words",
        "ann - phones",
        "clicks",
    ]
    assert length == pytest.approx(len(samples) / 44100, abs=1e-6)
    for speaker, spoken in words.items():
        assert_words_and_times(tiers[f"{speaker} - words"], spoken)
        phones = " ".join(name for name, *_ in tiers[f"{speaker} - phones"])
        assert phones == " ".join(tones.WORDS[word] for word, *_ in spoken)
    assert_words_and_times(tiers_of("ann-x")[0]["words"], times)


@pytest.mark.parametrize("model", ["snipped", "unsnipped"])
def test_boundaries_are_neither_early_nor_late(model):
    truth = tones.write_speakers(Path("audio"), {"ann": 1.0}, utterances=6)
    adapt_corpus(model, "audio", "out", lexicon="tones.dict", textgrid=True)
    got = [word[1:] for key in truth for word in tiers_of(key)[0]["words"]]
    want = [word[1:] for times in truth.values() for word in times]
    assert abs(np.mean(np.subtract(got, want))) < 0.004  # snipping moves frames by 0.0075


def test_words_are_as_typed_and_phones_have_no_positions(run):
    samples, _, times = tones.speak(np.random.default_rng(0), ["ONE", "TWO", "FIVE", "FOUR"])
    tones.write_wav("clip.wav", samples)
    Path("clip.txt").write_text('"One-TWO," said: Four.')
    names = ["<eps>", "sil", "spn", "a_B", "a_E", "c", "d", "e"]
    mfa_models.edit_metadata("snipped", phone_mapping={name: n for n, name in enumerate(names)})
    Path("tones.dict").write_text("one a_B a_E\ntwo c d e\nfour c a_E d\n")
    run("adapt", "--textgrid", "--lexicon=tones.dict", "snipped", "clip.wav", "out")
    tiers, _ = tiers_of("clip")
    assert [name for name, *_ in tiers["words"]] == ["One-TWO", "said", "Four"]
    assert_words_and_times(tiers["words"][:1], [("One-TWO", times[0][1], times[1][2])])
    assert " ".join(name for name, *_ in tiers["phones"]) == "a a sil c d e spn c a d"


def test_each_half_of_the_tiers_has_a_channel_of_a_stereo_recording():
    samples, turns, words = dialogue(["ann", "bob"])
    first = np.arange(len(samples)) < turns["bob"][0][0] * tones.RATE
    tones.write_wav("talk.wav", np.stack([samples * first, samples * ~first], axis=1))
    write_grid("talk.TextGrid", turns)
    adapt_corpus("exp/mono", "talk.wav", "out", textgrid=True)
    for speaker in turns:
        assert_words_and_times(tiers_of("talk")[0][f"{speaker} - words"], words[speaker])
    segments = read_corpus("talk.wav", by_side=False).segments.values()
    assert [segment.channel for segment in segments] == [-1, -1]


@pytest.mark.parametrize("location", ["it's.wav", "cat it?s.wav |"])
def test_channels_and_open_ends_are_written_as_kaldis_scripts_need_them(location):
    samples, _, _ = tones.speak(np.random.default_rng(0), ["ONE", "TWO"])
    other = np.resize(tones.speak(np.random.default_rng(1), ["FOUR"])[0], len(samples))
    tones.write_wav("it's.wav", np.stack([samples, other], axis=1))
    segments = {"ann-1": "r 0 -1 A", "bob-1": "r 0.01 -1 1"}
    utt2spk, text = {key: key[:3] for key in segments}, {"ann-1": "ONE TWO", "bob-1": "FOUR"}
    write_data("test", wav_scp={"r": location}, segments=segments, utt2spk=utt2spk, text=text)
    adapt_corpus("exp/mono", "test", "out", passes=0)
    assert_kaldi_data_directory("out")
    for key, recording in ("ann-1", "r-channel0"), ("bob-1", "r-channel1"):
        name, _, end = table("out/segments")[key].split()
        assert (name, float(end)) == (recording, pytest.approx(len(samples) / tones.RATE, abs=0.01))
    if shutil.which("sox"):
        adapt_corpus("exp/mono", "out", "again", passes=0)
        assert Path("again/feats.ark").read_bytes() == Path("out/feats.ark").read_bytes()


def test_spellings_of_a_tiers_name_are_one_speaker():
    for file, name in enumerate(["Ann", "ANN", "Ann", "ann:"]):
        tones.write_wav(f"audio/{file}.wav", np.ones(80, np.int16))
        write_grid(f"audio/{file}.TextGrid", {name: [(0, 1, "one")]})
    assert list(read_corpus("audio").spk2utt) == ["Ann"]


@pytest.mark.parametrize("channels", [(0, 0), (1, 1), (1, 0)])
def test_a_tier_whose_own_channel_is_silent_takes_the_other(channels):
    samples, turns, words = dialogue(["ann", "bob", "ann"])
    stereo = np.zeros((len(samples), 2), np.int16)
    for speaker, channel in zip(turns, channels, strict=True):
        for start, end, _ in turns[speaker]:
            own = slice(round(start * tones.RATE), round(end * tones.RATE))
            stereo[own, channel] = samples[own]
    tones.write_wav("talk.wav", stereo)
    write_grid("talk.TextGrid", turns)
    report = adapt_corpus("exp/mono", "talk.wav", "out", textgrid=True)
    assert any("silent on their own channel" in line for line in report.warnings)
    for speaker, channel in zip(turns, channels, strict=True):
        assert_words_and_times(tiers_of("talk")[0][f"{speaker} - words"], words[speaker])
        assert table("out/segments")[f"{speaker}-talk-0001"].startswith(f"talk-channel{channel} ")


def test_names_may_mirror_the_recordings():
    samples, _, times = tones.speak(np.random.default_rng(0), ["ONE", "TWO"])
    names = ["ann/day 1/a.b.wav", "ann/c.wav", "ann/c.flac", "bob/c.wav", "loose.wav"]
    for name in names:
        tones.write_wav(f"audio/{name}", samples)
        Path("audio", name).with_suffix(".txt").write_text("ONE TWO")

    def written(audio):
        adapt_corpus("exp/mono", audio, "out", textgrid_names="input")
        files = Path("out/textgrids").rglob("*.TextGrid")
        return {str(path.relative_to("out/textgrids")).removesuffix(".TextGrid") for path in files}

    assert written("audio") == {"ann/day 1/a.b", "ann/c.wav", "ann/c.flac", "bob/c", "loose"}
    assert_words_and_times(tiers_of("ann/day 1/a.b")[0]["words"], times)
    Path("lists").mkdir()
    Path("lists/a.csv").write_text(f"path\n../audio/bob/c.wav\n/{Path.cwd()}/audio/loose.wav\n")
    assert written("lists/a.csv") == {"bob/c", "loose"}
    wav = {"a": "audio/ann/c.wav", "b": "audio/bob/c.wav", "c": "cat audio/loose.wav |"}
    write_data("test", wav_scp=wav, utt2spk={key: key for key in wav})
    assert written("test") == {"ann/c", "bob/c", "c"}


def test_a_bad_interval_or_file_loses_only_itself():
    samples, turns, words = dialogue(["ann"])
    for name in ("good", "bad"):
        tones.write_wav(f"audio/ann/{name}.wav", samples)
    write_grid("audio/ann/good.TextGrid", {"utterances": [*turns["ann"], (50, 51, "one")]})
    Path("audio/ann/bad.TextGrid").write_bytes(b"ooBinaryFile\x08TextGrid\0")
    report = adapt_corpus("exp/mono", "audio", "out", textgrid=True, allow_loss=True)
    assert "is binary" in report.skipped.pop("ann-bad")
    assert "not a segment" in report.skipped.pop("ann-good-0002") and not report.skipped
    assert os.listdir("out/textgrids") == ["ann-good.TextGrid"]
    assert_words_and_times(tiers_of("ann-good")[0]["words"], words["ann"])
    with pytest.raises(QfmllrError, match="is binary"):
        adapt_corpus("exp/mono", "audio/ann/bad.wav", "out")


@pytest.mark.parametrize("decode", [False, True])
def test_a_data_directory_with_overlaps_a_pipe_and_a_key_like_a_path(decode):
    samples, turns, words = dialogue(["ann"])
    tones.write_wav("a.wav", samples)
    ((start, end, text),), keys = turns["ann"], ["ann-1", "ann-2"]
    write_data(
        "test",
        wav_scp={"../up": "cat a.wav |"},
        segments=dict.fromkeys(keys, f"../up {start} {end}"),
        utt2spk=dict.fromkeys(keys, "ann"),
        **({} if decode else {"text": dict.fromkeys(keys, text)}),
    )
    adapt_corpus("exp/mono", "test", "out", textgrid=True)
    tiers, length = tiers_of("%2E.%2Fup")
    assert list(tiers) == ["words", "phones", "words (2)", "phones (2)"]
    assert length == pytest.approx(end, abs=1e-6)
    assert_words_and_times(tiers["words"], words["ann"])
    assert_words_and_times(tiers["words (2)"], words["ann"])
