"""Typed text, and its words in a lexicon."""

import unicodedata

import pytest

from qfmllr.asr.text import normalize
from qfmllr.asr.words import Word, WordMatcher, WordTally
from qfmllr.io.language.word_lines import WordLines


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


VOCABULARY = "NINE us US U.S. a a. it's dog 's l' homme well known x-ray 'em <unk> [noise] <s> #0"
VOCABULARY += " De\u0301ja\u0300 Привет o\u2019clock 10\u00a0000"


def matched(typed):
    words = VOCABULARY.split(" ")
    return WordMatcher(WordLines("\n".join(words).encode()), words.__contains__).words(typed)


@pytest.mark.parametrize(
    ("typed", "expected"),
    [
        ("<s> Nine,\u00a0nine. </s>", "Nine=NINE nine=NINE"),
        ('US us Us "u.s.", a. a!', "US=US us=us Us=us u.s.=U.S. a.=a. a=a"),
        ("It\u2019s \u2018dog\u2019s\u2019 'em", "It\u2019s=it's dog=dog \u2019s='s 'em='em"),
        ("L'homme l'ami", "L'=l' homme=homme l'=l' ami=None"),
        ("X\u2011ray well-known\u2014dog", "X\u2011ray=x-ray well=well known=known dog=dog"),
        ("well-fed ill-fed -- 'cat'", "well=well fed=None ill-fed=None cat=None"),
        (
            "<UNK> [Noise]. [a-dog] [dog barks]",
            "<UNK>=<unk> [Noise]=[noise] [a-dog]=None [dog_barks]=None",
        ),
        (
            "a+dog a=a well~known~ + (a dog) dog(s)",
            "a=a dog=dog a=a a=a well=well known=known a=a dog=dog dog=dog s=None",
        ),
        ("déjà ПРИВЕТ o'clock", "déjà=De\u0301ja\u0300 ПРИВЕТ=Привет o'clock=o\u2019clock"),
        ("10\u00a0000 #0 a,a", "10\u00a0000=10\u00a0000 #0=None a=a a=a"),
    ],
)
def test_typed_words_find_their_entries(typed, expected):
    assert " ".join(f"{word.typed}={word.entry}" for word in matched(typed)) == expected


@pytest.mark.parametrize("tag", ["[dog]", "{dog}", "<dog>", "[a dog!]", "<a dog!>", "(cat)"])
def test_a_word_in_brackets_is_a_tag(tag):
    for typed in tag, f"\u201c{tag},", f"well,{tag}...known":
        (word,) = [word for word in matched(typed) if word.typed not in ("well", "known")]
        assert word == Word(tag.replace(" ", "_"), None, False, is_tag=True)


def test_a_known_word_in_round_brackets_may_be_spoken():
    first, second = matched("(Dog), (u.s.).")
    assert (first.typed, first.entry, first.if_spoken.entry) == ("(Dog)", None, "dog")
    assert (second.typed, second.is_tag, second.if_spoken.entry) == ("(u.s.)", True, "U.S.")
    tally = WordTally()
    tally.add([first, second, *matched("[cat] dog")])
    assert not tally.unknown and "3 of 4 words are in brackets" in next(tally.notes())


def test_the_tally_names_the_commonest_and_the_cause():
    tally = WordTally()
    tally.add(matched("NINE dog"))
    assert [*tally.notes(), *tally.warnings("<unk>")] == []
    tally.add(matched("dog, Nine 42 cat cat."))
    ((note,), (warning,)) = tally.notes(), tally.warnings("<unk>")
    assert "2 of 7 words" in note and "case and punctuation" in note and "'Nine' for 'NINE'" in note
    assert "3 of 7 words (2 distinct)" in warning and "'cat' (2), '42' (1)" in warning
    assert "write numbers out" in warning
