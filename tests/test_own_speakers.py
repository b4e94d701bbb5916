"""A language model of one's own, speech with and without transcripts, and remembered speakers."""

# ruff: noqa: F811
import shutil
from pathlib import Path

import numpy as np
import pytest
import tones
from conftest import ROOT
from synthetic import load
from test_adapt import (  # noqa: F401
    MODEL,
    assert_kaldi_data_directory,
    assert_words_and_times,
    ctm,
    rows,
    samples_of,
    table,
    template,
    truth,
)

import qfmllr
from qfmllr import Adapter, QfmllrError, adapt_corpus
from qfmllr.adapt.fmllr import Fmllr, FmllrOptions
from qfmllr.adapt.map.confidence import frame_weights, typical_score
from qfmllr.adapt.speech import Batch
from qfmllr.model.posteriors import one_per_frame
from qfmllr.model.verdict import WordScore

pytestmark = pytest.mark.usefixtures("truth")


def spoken(times):
    return [word for word, *_ in times]


def sentences():
    return [path.read_text().strip() for path in sorted(Path("audio").rglob("*.txt"))]


def clips(count, warp=1.1, seed=7):
    rng = np.random.default_rng(seed)
    return [tones.speak(rng, tones.sentence(rng, 3), warp)[::2] for _ in range(count)]


def test_typed_sentences_decode_and_unknown_words_are_named(truth, run):
    shutil.rmtree(f"{MODEL}/graph")
    Path("lm.txt").write_text("\n".join([*sentences(), "One, zebra!"]))
    log = run("adapt", "--lm=lm.txt", MODEL, "audio", "out").log
    assert "'zebra' (1)" in log and "Errors in 60 words" in log
    for key, times in truth.items():
        assert_words_and_times(ctm("out/words.ctm")[key], times)
    assert [row["key"] for row in rows("out/scales.tsv")] == ["ann", "bob", "cy"]
    adapt_corpus(MODEL, "audio", "fixed", lm="lm.txt", acoustic_scale=0.05)
    assert {row["acoustic_scale"] for row in rows("fixed/scales.tsv")} == {"0.05"}
    scored = rows("out/words.tsv")
    assert [row["word"] for row in scored] == [w for own in truth.values() for w in spoken(own)]
    assert all(float(row["score"]) > 0 for row in scored)


@pytest.mark.parametrize(("text", "cause"), [("\n", "no words"), ("zebra", "no word of the")])
def test_a_useless_language_model_is_refused_before_any_audio_is_read(text, cause):
    Path("lm.txt").write_text(text)
    Path("data/own").mkdir()
    Path("data/own/wav.scp").write_text("a touch was_read |\n")
    Path("data/own/utt2spk").write_text("a a\n")
    with pytest.raises(QfmllrError, match=cause):
        adapt_corpus(MODEL, "data/own", "out", lm="lm.txt", mfcc_config="conf/mfcc.conf")
    assert not Path("was_read").exists()


def test_speech_with_text_is_aligned_and_the_rest_decoded(truth):
    adapt_corpus(MODEL, "audio", "aligned")
    untranscribed = ["ann-1", "ann-2", *(f"cy-{n}" for n in range(4))]
    for key in untranscribed:
        Path(f"audio/{key.replace('-', '/')}.txt").unlink()
    report = adapt_corpus(MODEL, "audio", "out", graph=f"{MODEL}/graph", write_model="new")
    assert not report.skipped and Path("new/final.mdl").exists()
    assert list(table("out/hyp.txt")) == untranscribed and list(load("out/feats.ark")) == list(
        truth
    )
    assert {row["key"] for row in rows("out/utterances.tsv")} == truth.keys() - untranscribed
    assert table("out/text") == {key: " ".join(spoken(own)) for key, own in truth.items()}
    assert_kaldi_data_directory("out")
    # Ann's one transform is from both kinds of speech.
    own, wanted = (load(f"{folder}/feats.ark") for folder in ("out", "aligned"))
    np.testing.assert_array_equal(own["bob-0"], wanted["bob-0"])
    gains = [rows(f"{folder}/report.tsv")[0]["loglike_after"] for folder in ("out", "aligned")]
    assert float(gains[0]) == pytest.approx(float(gains[1]), abs=0.7)


def test_a_recognised_word_counts_by_its_score():
    scores = [4.0, 1.0, -1.0, 8.0, None]
    words = [WordScore("w", n + 1, n + 2, score) for n, score in enumerate(scores)]
    assert frame_weights(words, 6, typical_score(words)).tolist() == [1, 1, 0.5, 0, 1, 0]


def test_without_a_lexicon_some_transcripts_are_references():
    Path("audio/ann/1.txt").unlink()
    shutil.rmtree("data/lang")
    assert adapt_corpus(MODEL, "audio", "out", graph=f"{MODEL}/graph").total.words == 55
    assert_kaldi_data_directory("out")


def test_one_adapter_aligns_and_decodes(truth):
    adapter = Adapter(MODEL, lexicon="lexicon.txt", lm=sentences())
    recordings = [samples_of(f"audio/ann/{n}.wav") for n in range(2)]
    aligned, decoded = adapter.adapt_speaker(recordings, tones.RATE, [sentences()[0], None])
    assert aligned.score is not None and decoded.score is None
    np.testing.assert_array_equal(aligned.transform, decoded.transform)
    assert_words_and_times(decoded.words, truth["ann-1"])
    assert [each.word for each in decoded.word_scores] == spoken(truth["ann-1"])


def test_shifted_statistics_are_those_of_shifted_frames():
    gmm, rng = qfmllr.read_model(f"{MODEL}/final.mdl").gmm, np.random.default_rng(0)
    feats, offset = rng.normal(size=(200, gmm.dim)).astype(np.float32), rng.normal(size=gmm.dim)
    post = one_per_frame(rng.integers(gmm.num_gaussians, size=200, dtype=np.int32))
    fmllr = Fmllr(gmm, FmllrOptions())
    plain, moved = (
        fmllr.accumulate([Batch(x, post, by_gaussian=True)], fmllr.start())[0]
        for x in (feats, (feats + offset).astype(np.float32))
    )
    shifted = plain.shifted(offset).moved(moved.point)
    for name in ("gradient", "scatters"):
        wanted = getattr(moved, name)
        np.testing.assert_allclose(getattr(shifted, name), wanted, atol=1e-4 * np.abs(wanted).max())


@pytest.mark.parametrize("with_text", [True, False])
def test_a_remembered_speaker_nears_the_transform_of_all_the_clips(with_text):
    adapter, heard = Adapter(MODEL), clips(14)
    texts = [" ".join(spoken(times)) if with_text else None for _, times in heard]
    speaker, sizes = adapter.new_speaker(), set()
    for (samples, times), text in zip(heard, texts, strict=True):
        last = speaker.adapt(samples, tones.RATE, text)
        assert [word for word, *_ in last.words] == spoken(times)
        qfmllr.save("ann", speaker)
        sizes.add(Path("ann").stat().st_size)
    together = adapter.adapt_speaker([samples for samples, _ in heard], tones.RATE, texts)[-1]
    alone = adapter.adapt(heard[-1][0], tones.RATE, texts[-1])
    speech = slice(20, 40)  # silence has no weight in a transform, so it may go anywhere
    near, far = (np.abs(each.features - together.features)[speech].mean() for each in (last, alone))
    assert near < 0.6 * far and len(sizes) == 1
    assert last.loglike_before == pytest.approx(together.loglike_before, abs=0.5)
    if not with_text:
        near, far = (abs(each.acoustic_scale - together.acoustic_scale) for each in (last, alone))
        seconds = sum(len(samples) for samples, _ in heard) / tones.RATE
        assert near < far and sum(speaker.memory.scale_sums[1:3]) == pytest.approx(seconds, 0.03)


@pytest.mark.parametrize("binary", [True, False])
def test_a_saved_speaker_goes_on_as_before_but_not_under_another_model(binary):
    adapter, ((first, _), (second, _)) = Adapter(MODEL), clips(2)
    speaker = adapter.new_speaker()
    speaker.adapt(first, tones.RATE)
    with pytest.raises(QfmllrError, match="no sound"):
        speaker.adapt(0 * first, tones.RATE)
    qfmllr.save("ann", speaker, binary=binary)
    wanted = speaker.adapt(second, tones.RATE).transform
    for memory in ("ann", qfmllr.load("ann")):
        got = Adapter(MODEL).new_speaker(memory).adapt(second, tones.RATE).transform
        np.testing.assert_allclose(got, wanted, atol=1e-4)
    adapt_corpus(MODEL, "audio", "out", write_model="new")
    with pytest.raises(QfmllrError, match="another model"):
        Adapter("new").new_speaker("ann")


def test_the_first_version_of_a_saved_speaker_opens():
    memory = qfmllr.load(ROOT / "tests/data/speaker-memory-v1.txt")
    assert (memory.model, memory.cmvn.tolist(), memory.fmllr.count) == (7, [[6, 3], [14, 0]], 3)
    assert memory.scale_sums.tolist() == [58, 2, 1, 1.5]
