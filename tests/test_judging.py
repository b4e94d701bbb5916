"""Doubtful alignments are flagged, shown and repaired. These tests check outcomes, not scores."""

# ruff: noqa: F811
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
import tones
from conftest import shared
from praatio.textgrid import openTextgrid
from synthetic import load
from test_adapt import (  # noqa: F401
    MODEL,
    assert_words_and_times,
    ctm,
    rows,
    samples_of,
    table,
    template,
    truth,
)

from qfmllr import Adapter, QfmllrError, adapt_corpus
from qfmllr.asr.doubt import SPEECH, FrameScores
from qfmllr.asr.intervals import WordSpan
from qfmllr.io.kaldi.models import read_hmms
from qfmllr.workflow.search.judge import Judge

pytestmark = pytest.mark.usefixtures("truth")
UNSPOKEN = ["TWO", "FOUR"] * 12  # too many to be squeezed into an utterance


def sat_model():
    return shared("kaldi-reference/speechocean762/exp/sat")


def case(name):
    return shared(f"cases/recordings/{name}")


def adapt_case(name, out="out", **options):
    return adapt_corpus(sat_model(), case(name) / "in", out, **options)


def right_times(name):
    lines = (case(name) / "right.tsv").read_text().splitlines()
    return [(word, float(start), float(end)) for word, start, end in map(str.split, lines)]


def assert_in_place(got, want):
    assert [span[0] for span in got] == [span[0] for span in want]
    np.testing.assert_allclose([s[1:] for s in got], [s[1:] for s in want], atol=0.2)


def add_text(key, words):
    path = Path("audio", *key.split("-")).with_suffix(".txt")
    path.write_text(f"{path.read_text()} {' '.join(words)}")


def test_the_case_of_swapped_transcripts(run):
    log = run("adapt", sat_model(), case("wrong-transcript") / "in", "out", fails=True).log
    assert [row["key"] for row in rows("out/utterances.tsv") if row["flag"]] == ["ann-a", "ann-b"]
    assert "most transcripts do not fit" in log
    assert all(part in log for part in ("2 of 3", "'ann-a'", "'ann-b'"))


@pytest.mark.parametrize(
    ("name", "flag"),
    [
        ("zero-padding", ""),
        ("untranscribed-intro", "without text"),
        ("unspoken-text", "not spoken"),
    ],
)
def test_the_cases_with_known_times(name, flag):
    report = adapt_case(name)
    assert_in_place(ctm("out/words.ctm")["a"], right_times(name))
    assert flag in report.flagged["a"] if flag else not report.flagged


def test_the_case_of_a_transcript_that_is_too_long():
    assert "not spoken" in adapt_case("does-not-fit").flagged["a"]
    given, words = (case("does-not-fit") / "in/a.txt").read_text().split(), rows("out/words.tsv")
    assert [row["word"] for row in words if not row["start"]] == given[:41]
    assert [span[0] for span in ctm("out/words.ctm")["a"]] == given[41:]


def test_the_case_of_a_recording_without_sound():
    with pytest.raises(QfmllrError, match="no sound"):
        adapt_case("all-zeros")
    assert not Path("out").exists()


def test_without_repair_the_words_stay_wrong_but_are_flagged(run):
    run("adapt", "--repair=false", "--allow-loss", sat_model(), case("unspoken-text") / "in", "out")
    given = (case("unspoken-text") / "in/a.txt").read_text().split()
    assert [span[0] for span in ctm("out/words.ctm")["a"]] == given
    assert rows("out/utterances.tsv")[0]["flag"]


def test_an_adapter_gives_scores_and_flags():
    adapter, folder = Adapter(sat_model()), case("untranscribed-intro") / "in"
    (samples, rate), text = soundfile.read(folder / "a.wav"), (folder / "a.txt").read_text()
    doubtful, sound = (adapter.adapt(own, rate, text) for own in (samples, samples[13 * rate :]))
    assert "without text" in doubtful.flag and not sound.flag and doubtful.score < sound.score
    intro, *words = doubtful.word_scores
    assert (intro.word, bool(intro.flag)) == ("", True) and intro.end - intro.start > 10
    assert [word[:3] for word in words] == doubtful.words
    assert_in_place(doubtful.words, right_times("untranscribed-intro"))


def verdict_of(*word_scores):
    """Of words of 0.2 s, by a speaker whose typical score is 5."""
    gmm, transitions = read_hmms(f"{MODEL}/final.mdl")
    judge = Judge(transitions, [1], 1, gmm, 0.01)
    usual = np.linspace(-1, 11, 1001, dtype=np.float32)
    limits = judge.limits([FrameScores(usual, np.full(len(usual), SPEECH, np.int32))])
    scores = np.float32(word_scores).repeat(20)
    words = [WordSpan("w", start, start + 20, "w") for start in range(0, len(scores), 20)]
    frames = FrameScores(scores, np.full(len(scores), SPEECH, np.int32))
    return judge.verdict(limits, frames, words)


def test_a_misread_word_is_marked_without_its_neighbour_or_its_utterance():
    verdict = verdict_of(6, 0.2, -1, 6, 1, 6, 0.3)
    assert [at for at, row in enumerate(verdict.words) if row.flag] == [2, 6]
    assert not verdict.flag and not verdict.doubtful


def test_one_wrong_word_does_not_condemn_the_others_in_a_short_clip():
    verdict = verdict_of(4, -12, 4, 4)
    assert [bool(row.flag) for row in verdict.words] == [False, True, False, False]
    assert "poor fit" in verdict.flag and "does not match" in verdict_of(-3, -12, 4, 0).flag


def test_decoded_speech_has_word_scores_but_no_flags():
    speech = Adapter(MODEL).adapt(samples_of("audio/cy/0.wav"), tones.RATE)
    assert (speech.score, speech.flag) == (None, "")
    assert [row[:3] for row in speech.word_scores] == speech.words
    assert all(row.score > 0 and not row.flag for row in speech.word_scores)
    adapt_corpus(MODEL, "audio", "out", graph=f"{MODEL}/graph")
    assert not Path("out/utterances.tsv").exists()


def test_the_tables_have_each_utterance_and_word(truth):
    add_text("bob-1", UNSPOKEN)
    report = adapt_corpus(MODEL, "audio", "out")
    utterances, words = rows("out/utterances.tsv"), rows("out/words.tsv")
    assert list(utterances[0]) == ["key", "speaker", "seconds", "score", "flag"]
    assert list(words[0]) == ["key", "word", "start", "end", "score", "flag"]
    assert {row["key"]: row["speaker"] for row in utterances} == table("out/utt2spk")
    assert {row["key"]: row["flag"] for row in utterances if row["flag"]} == report.flagged
    assert np.isfinite([float(row["score"]) for row in utterances]).all()
    assert list(report.flagged) == ["bob-1"]
    for row in utterances:
        assert round(100 * float(row["seconds"])) == int(table("out/utt2num_frames")[row["key"]])
        own = [word for word in words if word["key"] == row["key"] and word["start"]]
        times = [(w["word"], float(w["start"]), float(w["end"])) for w in own if w["word"]]
        assert_words_and_times(times, truth[row["key"]])
    unspoken = [(w["word"], w["end"], w["score"]) for w in words if w["flag"] == "not spoken"]
    assert unspoken == [(word, "", "") for word in UNSPOKEN]


def test_unknown_words_are_marked_and_tags_are_not():
    add_text("bob-1", ["1984", "[noise]"])
    assert not adapt_corpus(MODEL, "audio", "out").flagged
    marked = [(row["word"], row["flag"]) for row in rows("out/words.tsv") if row["flag"]]
    assert marked == [("1984", "unknown word")]


def test_repair_changes_nothing_in_a_sound_corpus():
    assert not adapt_corpus(MODEL, "audio", "out").flagged
    adapt_corpus(MODEL, "audio", "plain", repair=False)
    for name in ("ali.ark", "trans.ark", "words.tsv"):
        assert Path("out", name).read_bytes() == Path("plain", name).read_bytes()


def test_digital_silence_moves_neither_the_words_nor_the_transform(truth):
    adapt_corpus(MODEL, "audio", "plain")
    tones.write_wav("audio/ann/0.wav", np.pad(samples_of("audio/ann/0.wav"), 5 * tones.RATE))
    assert not adapt_corpus(MODEL, "audio", "out").flagged
    later = [(word, start + 5, end + 5) for word, start, end in truth["ann-0"]]
    assert_words_and_times(ctm("out/words.ctm")["ann-0"], later)
    got, want = (load(f"{name}/feats.ark")["ann-1"] for name in ("out", "plain"))
    assert np.abs(got - want).mean() < 0.05 * want.std()


def test_flags_fail_a_run_only_beyond_the_given_share(run):
    add_text("bob-1", UNSPOKEN)
    assert "1 of 12" in run("adapt", "--max-flagged=0.1", MODEL, "audio", "out").log
    shutil.rmtree("out")
    error = run("adapt", "--max-flagged=0.05", MODEL, "audio", "out", fails=True).error
    assert "1 of 12" in error and "--max-flagged" in error
    assert len(rows("out/utterances.tsv")) == 12
    with pytest.raises(QfmllrError, match="max_flagged is 5"):
        adapt_corpus(MODEL, "audio", "out", max_flagged=5)


def test_only_textgrids_with_doubts_have_the_tier(truth):
    add_text("bob-1", UNSPOKEN)
    Path("audio/cy/2.txt").write_text(truth["cy-2"][-1][0])
    report = adapt_corpus(MODEL, "audio", "out", textgrid=True)
    assert list(report.flagged) == ["bob-1", "cy-2"]
    for key in truth:
        grid = openTextgrid(f"out/textgrids/{key}.TextGrid", includeEmptyIntervals=False)
        assert grid.tierNames == ("words", "phones") + ("doubtful",) * (key in report.flagged)


def test_the_report_keeps_keys_and_words_as_text():
    add_text("bob-1", ["<script>", "a<b&c", *UNSPOKEN])
    for suffix in ("wav", "txt"):
        Path(f"audio/bob/1.{suffix}").rename(f"audio/bob/<img>.{suffix}")
    assert list(adapt_corpus(MODEL, "audio", "out").flagged) == ["bob-<img>"]
    page = Path("out/report.html").read_text()
    assert not any(raw in page.lower() for raw in ("<img>", "<script>", "a<b"))
    doubts = page[page.index('<div class="doubtful">') :]
    assert "bob-&lt;img&gt;" in doubts and "a&lt;b&amp;c" in doubts.lower()


def test_there_is_a_warning_if_adaptation_raised_the_errors():
    """The references are what the model hears without adaptation, so any change is an error."""
    tones.write_speakers(Path("odd"), {"dee": 1.2}, utterances=8)
    graph = f"{MODEL}/graph"
    assert not adapt_corpus(MODEL, "audio", "out", graph=graph).warnings
    adapt_corpus(MODEL, "odd", "out", graph=graph, passes=0)
    for key, words in table("out/hyp.txt").items():
        Path(f"odd/dee/{key[-1]}.txt").write_text(words)
    report = adapt_corpus(MODEL, "odd", "out", graph=graph)
    assert report.total.errors_after > report.total.errors_before == 0
    assert any("RAISED THE WORD ERRORS" in line for line in report.warnings)
