"""Text that is wholly wrong or far too long, and langs whose pause is not their first phone."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
import tones
from conftest import shared
from test_adapt import MODEL, samples_of, template, truth  # noqa: F401

from qfmllr import Adapter, QfmllrError, adapt_corpus
from qfmllr.asr import anchors
from qfmllr.asr.search import Scores
from qfmllr.asr.transcripts import TranscriptGraphs
from qfmllr.io.files import write_object
from qfmllr.io.kaldi.fst import FST, read_fst
from qfmllr.io.kaldi.models import read_hmms, write_model
from qfmllr.model.gmm import Gmm
from qfmllr.model.graph import Graph
from qfmllr.model.transitions import Model

pytestmark = [pytest.mark.usefixtures("truth"), pytest.mark.filterwarnings("ignore::UserWarning")]
RECIPE = "kaldi-reference/mini-librispeech"


def read_speech():
    samples, rate = soundfile.read(shared("mfa/acoustic_corpus.flac"))
    return samples, rate, shared("mfa/acoustic_corpus.lab").read_text().split()


def swap_silences(recipe):
    """SPN becomes phone 1 and SIL phone 2, in the lang and by their Gaussians in the models."""
    lang, model = recipe / "data/lang", recipe / "exp/tri3b"
    for table in lang / "phones.txt", model / "phones.txt":
        table.write_text(table.read_text().replace("SIL 1\nSPN 2", "SPN 1\nSIL 2"))
    (lang / "phones/optional_silence.int").write_text("2\n")
    lexicon = read_fst(f"{lang}/L.fst")
    phones = lexicon.inputs
    phones[:] = np.where(np.isin(phones, (1, 2)), 3 - phones, phones)
    write_object(f"{lang}/L.fst", FST, lexicon)
    for name in "final.mdl", "final.alimdl":
        gmm, transitions = read_hmms(f"{model}/{name}")
        first, second = (np.unique(transitions.pdfs_of_phones([phone])) for phone in (1, 2))
        order = np.arange(gmm.num_pdfs)
        order[first], order[second] = second, first
        own = np.concatenate([np.arange(*gmm.offsets[pdf : pdf + 2]) for pdf in order])
        offsets = np.append(0, np.cumsum(gmm.sizes[order]))
        gmm = Gmm(gmm.weights[own], gmm.scaled_means[own], gmm.precisions[own], offsets)
        write_model(f"{model}/{name}", Model(gmm, transitions))


def test_the_pause_is_the_optional_silence_whatever_its_number():
    recipe = Path("swapped")
    ignored = shutil.ignore_patterns("graph*", "sets")
    shutil.copytree(shared(RECIPE), recipe, ignore=ignored, copy_function=shutil.copyfile)
    swap_silences(recipe)
    samples, rate, words = read_speech()
    for _ in "listed", "found in L.fst":
        speech = Adapter(recipe / "exp/tri3b").adapt(samples, rate, " ".join(words[:-20]))
        assert "speech without text" in speech.flag and speech.phones[-1][0] == "SIL"
        (recipe / "data/lang/phones").chmod(0o755)
        (recipe / "data/lang/phones/optional_silence.int").unlink(missing_ok=True)


def test_the_search_for_anchors_grows_no_faster_than_the_speech():
    class NothingHeard:
        def best_path(self, scores, beam):
            return None

    def words_searched(seconds):
        sizes, is_known = [], np.ones(3 * seconds, bool)

        def graph_of(part):
            sizes.append(len(is_known[part]))
            return Graph.from_arcs([(0, 1, 1, 1, 0.0)], {1: 0.0})

        scores = Scores(None, np.zeros((100 * seconds, 1)))
        assert (
            len(anchors.CutFinder(scores, is_known, graph_of, lambda _: NothingHeard()).cuts()) == 2
        )
        return sum(sizes)

    assert words_searched(30_000) < 12 * words_searched(3000)


def test_right_text_is_found_after_minutes_of_wrong_text():
    samples, rate, words = read_speech()
    adapter = Adapter(shared(RECIPE) / "exp/tri3b", passes=0)
    wrong = np.random.default_rng(0).choice(
        ["elephant", "window", "strong", "purple", "cheese"], 400
    )
    text = " ".join([*wrong, *words])
    got = adapter.adapt(np.concatenate([samples[::-1]] * 6 + [samples]), rate, text)
    want = adapter.adapt(samples, rate, " ".join(words)).words
    assert got.flag and sum(bool(word.flag) for word in got.word_scores) > 0.9 * len(wrong)
    times = np.array([span[1:] for span in got.words[-len(want) :]]) - 6 * len(samples) / rate
    assert np.mean(np.abs(times - [span[1:] for span in want]) < 0.1) > 0.9


def test_far_too_much_text_is_refused_before_it_is_looked_up(run, monkeypatch):
    words = TranscriptGraphs.words

    def only_short(self, text):
        assert len(text) < 100
        return words(self, text)

    adapt_corpus(MODEL, "audio", "good")
    monkeypatch.setattr(TranscriptGraphs, "words", only_short)
    text, cause = "one two " * 100_000, "200000 words do not fit"
    with pytest.raises(QfmllrError, match=cause):
        Adapter(MODEL).adapt(samples_of("audio/ann/0.wav"), tones.RATE, text)
    Path("audio/ann/0.txt").write_text(text)
    assert cause in run("adapt", "--allow-loss", MODEL, "audio", "out").log
    Path("text").write_text(Path("out/text").read_text() + f"ann-0 {text}\n")
    arguments = f"{MODEL}/final.mdl", "data/lang", "scp:good/feats.scp", "text", "ark:ali"
    assert cause in run("align", *arguments).log
