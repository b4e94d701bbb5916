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
from qfmllr.asr.spelling import Spelling
from qfmllr.asr.transcripts import TranscriptGraphs
from qfmllr.io.kaldi.models import read_hmms
from qfmllr.model.posteriors import Posteriors
from qfmllr.workflow.system import SystemOptions, open_system

pytestmark = [pytest.mark.usefixtures("truth"), pytest.mark.filterwarnings("ignore::UserWarning")]


def spoken(words, seed=0):
    samples, _, times = tones.speak(np.random.default_rng(seed), words.split())
    return samples, times


def assert_times(got, want, atol=0.1):
    np.testing.assert_allclose([s[1:3] for s in got], [s[1:3] for s in want], atol=atol)


def assert_is_a_path(alignment, graphs, transitions, text):
    ids = np.arange(len(transitions.pdf_of), dtype=np.int32)
    only_its_own = np.where(alignment[:, None] == ids, 0, -1e4).astype(np.float32)
    search = Search(graphs.graph(graphs.words(text)), ids, len(ids), 1.0)
    path = search.best_path(Scores(None, only_its_own), Beam(1e3))
    assert path.complete and (path.alignment == alignment).all()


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
    assert_is_a_path(speech.alignment, graphs, transitions, text)


def test_their_frames_teach_neither_a_transform_nor_a_model(monkeypatch):
    weighted, weights = Posteriors.from_alignment, []

    def recorded(alignment, own=None):
        weights.append(np.ones(len(alignment)) if own is None else own)
        return weighted(alignment, own)

    monkeypatch.setattr(Posteriors, "from_alignment", recorded)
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


def test_letters_stand_for_what_they_do_in_the_lexicons_words():
    words = {"bat": "BAT", "tab": "TAB", "ax": "AKS", "tax": "TAKS", "bate": "BAT", "kas": "KAS"}
    words |= {"ebat": "BAT", "keb": "KB", "sea": "SA", "at": "AT"}  # e is silent
    spelling = Spelling([(word, list(phones.encode())) for word, phones in words.items()])
    graph = spelling.phone_graph("Baxe")
    state, phones = 0, []
    while graph.finals[state] == np.inf:
        own = slice(*graph.offsets[state : state + 2])
        phone, _, _, state = graph.arcs[own][np.argmin(graph.costs[own])]
        phones += [chr(phone)] if phone else []
    assert "".join(phones) == "BAKS"
    for word in ("b4t", "", "bat" * 11, "bttt"):
        assert spelling.phone_graph(word) is None


@pytest.mark.parametrize("removed", [["climbed"], ["one", "step"], ["we", "ladder"]])
def test_a_path_with_guessed_phones_becomes_one_with_the_stand_in(removed):
    """Under triphones, so the neighbours' pdfs must change with their context."""
    model, whole = shared("mfa/trained/so762.zip"), shared("mfa/trained/so762.dict")
    lines = Path(whole).read_text().splitlines(keepends=True)
    Path("few.dict").write_text("".join(line for line in lines if line.split()[0] not in removed))
    samples, rate = soundfile.read(shared("cases/recordings/paren-annotation/in/a.wav"))
    text = "we have climbed one step up the ladder"
    got, want = (Adapter(model, lexicon=x).adapt(samples, rate, text) for x in ("few.dict", whole))
    assert_times(got.words, want.words, atol=0.15)
    assert [word.word for word in got.word_scores if word.flag == "unknown word"] == removed
    assert [phone[0] for phone in got.phones].count("spn") == len(removed)

    system = open_system(str(model), SystemOptions(lexicon="few.dict"))
    assert_is_a_path(got.alignment, system.open_lexicon().graphs, system.transitions, text)
