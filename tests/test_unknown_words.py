"""Words that the lexicon lacks take their own speech, and teach nothing."""

from pathlib import Path

import numpy as np
import pytest
import soundfile
import tones
from conftest import shared
from synthetic import load
from test_adapt import MODEL, template, truth  # noqa: F401

from qfmllr import Adapter, adapt_corpus
from qfmllr.asr.search import Beam, Scores, Search
from qfmllr.asr.transcripts import TranscriptGraphs
from qfmllr.io.kaldi.models import read_hmms
from qfmllr.workflow.adaptation.methods import AlignedFrames

pytestmark = [pytest.mark.usefixtures("truth"), pytest.mark.filterwarnings("ignore::UserWarning")]


def spoken(words, seed=0):
    samples, _, times = tones.speak(np.random.default_rng(seed), words.split())
    return samples, times


def assert_times(got, want, atol=0.1):
    np.testing.assert_allclose([s[1:3] for s in got], [s[1:3] for s in want], atol=atol)


@pytest.mark.parametrize("unknown", ["climbed", "step", "7"])
def test_under_an_mfa_model_whose_spn_fits_no_speech(unknown):
    adapter = Adapter(shared("mfa/trained/so762.zip"), lexicon=shared("mfa/trained/so762.dict"))
    samples, rate = soundfile.read(shared("cases/recordings/paren-annotation/in/a.wav"))
    text = "we have climbed one step up the ladder"
    changed = (
        text.replace("one", "7") if unknown == "7" else text.replace(unknown, "z" * len(unknown))
    )
    got, want = (adapter.adapt(samples, rate, own) for own in (changed, text))
    assert_times(got.words, want.words, atol=0.15)
    assert [word.flag for word in got.word_scores].count("unknown word") == 1 and not got.flag


def test_the_alignment_is_a_path_through_the_transcripts_own_graph():
    samples, times = spoken("ONE TWO FOUR FIVE THREE ONE", seed=3)
    text = "one zzz zzzzzz zzz three one"
    speech = Adapter(MODEL).adapt(samples, tones.RATE, text)
    assert_times(speech.words[:1] + speech.words[4:], times[:1] + times[4:])
    assert min(end - start for _, start, end in speech.words) > 0.15

    _, transitions = read_hmms(f"{MODEL}/final.mdl")
    graphs = TranscriptGraphs.from_lang(transitions, None, "data/lang")
    ids = np.arange(len(transitions.pdf_of), dtype=np.int32)
    only_its_own = np.where(speech.alignment[:, None] == ids, 0, -1e4).astype(np.float32)
    search = Search(graphs.graph(graphs.words(text)), ids, len(ids), 1.0)
    path = search.best_path(Scores(None, only_its_own), Beam(1e3))
    assert path.complete and (path.alignment == speech.alignment).all()


def test_their_frames_teach_neither_a_transform_nor_a_model(monkeypatch):
    batch, weights = AlignedFrames.batch, []

    def recorded(self):
        weights.append(np.ones(len(self.feats)) if self.ignored is None else 1 - self.ignored)
        return batch(self)

    monkeypatch.setattr(AlignedFrames, "batch", recorded)
    samples, times = spoken("ONE TWO FOUR FIVE THREE")
    tones.write_wav("clip.wav", samples)
    Path("clip.txt").write_text("one two zzzz five three")
    adapt_corpus(MODEL, "clip.wav", "out", write_model="new")
    second, unknown = (round(50 * (start + end)) for _, start, end in times[1:3])
    assert len(weights) > 2 and all(own[second] and not own[unknown] for own in weights)


def test_the_align_program_gives_them_their_speech_too(run):
    samples, _ = spoken("ONE TWO FOUR FIVE")
    tones.write_wav("clip.wav", samples)
    Path("clip.txt").write_text("one zzz four five")
    adapt_corpus(MODEL, "clip.wav", "out", passes=0)
    run("align", f"{MODEL}/final.mdl", "data/lang", "scp:out/feats.scp", "out/text", "ark:ali")
    assert (load("ali", "int-vector")["clip"] == load("out/ali.ark", "int-vector")["clip"]).all()


@pytest.mark.parametrize(
    ("speech", "text"),
    [
        ("ONE TWO FOUR " * 70, "zzz " * 210),
        ("ONE TWO FOUR " * 30, "zzz " * 90),
        ("ONE TWO FOUR " * 4 + "FIVE THREE", "zz five three"),
    ],
    ids=["long", "short", "one word for much speech"],
)
def test_times_that_are_only_guessed_are_flagged(speech, text):
    assert Adapter(MODEL).adapt(spoken(speech)[0], tones.RATE, text).flag
