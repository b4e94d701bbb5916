"""Words in brackets, from the transcript to the CTM and the TextGrid."""

from pathlib import Path

import mfa_models
import numpy as np
import pytest
import tones
from conftest import shared
from test_adapt import assert_words_and_times, ctm

from qfmllr import adapt_corpus
from qfmllr.io.corpora.textgrid import read_textgrid

SAT = "kaldi-reference/speechocean762/exp/sat"


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def aligned(model, audio, **options):
    """The one utterance's words in the CTM, their labels in the TextGrid, and their phones."""
    report = adapt_corpus(model, audio, "out", textgrid=True, **options)
    assert not report.unknown_words
    (words,), (phones,) = ctm("out/words.ctm").values(), ctm("out/phones.ctm").values()
    (grid,) = Path("out/textgrids").iterdir()
    labels = [interval.text for interval in read_textgrid(str(grid))[0].intervals]
    inside = [[p for p, at, _ in phones if start <= at < end - 0.005] for _, start, end in words]
    return words, labels, inside


@pytest.mark.parametrize("has_unknown_word", [True, False])
def test_the_audio_decides_about_round_brackets_only(has_unknown_word):
    tones.write_recipe(Path.cwd())
    if not has_unknown_word:
        Path("lexicon.txt").write_text(Path("lexicon.txt").read_text().replace("<UNK> SIL", ""))
    samples, _, times = tones.speak(np.random.default_rng(0), ["ONE", "TWO", "FIVE"])
    tones.write_wav("clip.wav", samples)
    Path("clip.txt").write_text("(four) [a door_bell]one, (Two) five (three). {one}")
    words, labels, _ = aligned("exp/mono", "clip.wav", lexicon="lexicon.txt", passes=0)
    assert labels == ["(four)", "[a door_bell]", "one", "Two", "five", "(three)", "{one}"]
    assert_words_and_times(words[2:5], times)
    assert [name for name, *_ in words[:2]] == ["(four)", "[a_door_bell]"]


def test_a_tag_in_round_brackets_may_be_the_whole_transcript():
    mfa_models.write_model(Path("model"))
    Path("tones.dict").write_text(mfa_models.DICTIONARY)
    Path("clip.txt").write_text("(two)")
    for spoken, label in ([], "(two)"), (["TWO"], "two"):
        tones.write_wav("clip.wav", tones.speak(np.random.default_rng(0), spoken)[0])
        assert aligned("model", "clip.wav", lexicon="tones.dict", passes=0)[1] == [label]


def test_the_case_of_tags():
    folder = shared("cases/recordings/tags/in")
    model, lexicon = shared("mfa/trained/so762.zip"), shared("mfa/trained/so762.dict")
    _, labels, phones = aligned(model, folder, lexicon=lexicon)
    assert labels == (folder / "s/a.lab").read_text().split()
    assert phones[0] == phones[-1] == ["spn"] and phones[-2] in (["spn"], ["sil"])


def test_the_case_of_an_annotation_in_round_brackets():
    folder = shared("cases/recordings/paren-annotation/in")
    _, labels, phones = aligned(shared(SAT), folder)
    assert labels == (folder / "a.txt").read_text().split()
    assert phones[labels.index("(pause)")] in (["SIL"], ["SPN_S"])

    Path("a.wav").symlink_to(folder / "a.wav")
    Path("a.txt").write_text("(We) have climbed one (step) up the (ladder).")
    words, _, _ = aligned(shared(SAT), "a.wav")
    assert " ".join(name for name, *_ in words) == "WE HAVE CLIMBED ONE STEP UP THE LADDER"
