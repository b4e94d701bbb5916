"""Typed text, and its words in a lexicon."""

import unicodedata

import pytest

from qfmllr.asr.text import normalize


@pytest.mark.parametrize(
    ("typed", "words"),
    [
        ("Déjà vu, in Zürich.", "déjà vu in zürich"),
        (unicodedata.normalize("NFD", "<s> DÉJÀ vu</s>"), "déjà vu"),
        ("\ufeffIt\u2019s\u00a0well\u2011known\u2014isn't it?", "it's well known isn't it"),
        ("'Tis \u201cthe\u201d dogs' - ... bowl", "tis the dogs bowl"),
        ("<UNK>, [NOISE] (yes) 3.5% R&D", "<unk> [noise] yes 3.5% r&d"),
        ("STRASSE Straße \ufb01n İz hy\u00adphen", "strasse strasse fin iz hyphen"),
        ("नमस्ते, दुनिया। 你好\uff0c世界。", "नमस्ते दुनिया 你好 世界"),
        (" ?! ", ""),
    ],
)
def test_normalize(typed, words):
    assert normalize(typed) == words.split()
    assert normalize(words) == words.split()
