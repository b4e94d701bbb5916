"""Transcripts as other programs write them: subtitles, ELAN, CHAT, lists, tables and dialogues."""

import random
import shutil
from pathlib import Path

import numpy as np
import pytest
import tones
from conftest import shared
from test_adapt import assert_kaldi_data_directory, assert_words_and_times, table
from test_corpora import found, told, write_files
from test_textgrids import dialogue, tiers_of, write_grid

from qfmllr import QfmllrError, adapt_corpus
from qfmllr.io.corpora.corpus import read_corpus
from qfmllr.io.corpora.speakers import SpeakerOptions
from qfmllr.io.corpora.textgrid import read_textgrid


@pytest.fixture(autouse=True)
def recording(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tones.write_wav("in/a.wav", np.ones(20_000, np.int16), 1000)


def turns(name=None, text="", **options):
    """Each turn's speaker, start, end and text, when in/NAME holds the text."""
    if name:
        Path("in", name).write_text(text)
    corpus = read_corpus("in", speakers=SpeakerOptions(**options))
    segments = corpus.with_turns(corpus.conversations).segments.values()
    return [(s.speaker, round(s.start, 3), round(s.end, 3), s.text) for s in segments]


CASES = {  # and their speakers
    **dict.fromkeys(["video-late-audio", "video-gap", "joined-mp3", "joined-opus"], "a"),
    **dict.fromkeys(["ignored-srt", "fave-tiers"], "a"),
    **dict.fromkeys(["ignored-vtt", "ignored-eaf", "translation-tiers"], "Sam Tom"),
    **dict.fromkeys(["timed-txt", "elan-table"], "Sam Tom"),
    "ignored-chat": "CHI FAT",
    "speaker-labels": "Father William",
    "timit-layout": "MTOM0",
    "word-intervals": "Sam",
    "ignored-sphinx-list": "one two",
}


@pytest.mark.parametrize("name", CASES)
def test_the_shared_cases(name):
    if name.startswith(("video", "joined")) and not shutil.which("ffmpeg"):
        pytest.skip("ffmpeg is not on PATH")
    case, model = shared(f"cases/inputs/{name}"), "kaldi-reference/mini-librispeech/exp/tri3b"
    audio = case / ("in/t.tsv" if name == "elan-table" else "in")
    report = adapt_corpus(shared(model), audio, "out", textgrid=True)
    assert " ".join(table("out/spk2utt")) == CASES[name] and not (report.skipped or report.flagged)
    if name == "ignored-sphinx-list":
        assert table("out/text")["one"] == "HE TRIED TO THINK HOW IT COULD BE"
        return
    (grid,) = Path("out/textgrids").iterdir()
    words = [w for tier, own in read_textgrid(str(grid)) if tier.endswith("words") for w in own]
    right = [line.split() for line in (case / "right.tsv").read_text().splitlines()]
    assert [word.text.upper() for word in sorted(words)] == [row[0] for row in right]
    times = [[float(time) for time in row[1:]] for row in right]
    np.testing.assert_allclose([word[:2] for word in sorted(words)], times, atol=0.15)


def test_an4_is_read_from_its_top_or_from_a_speakers_folder():
    whole = read_corpus(str(shared("corpora/an4")))
    assert all(segment.text for segment in whole.segments.values())
    assert found(str(shared("corpora/an4/wav/an4_clstk/fash")))["fash-an251-fash-b"] == (
        "fash",
        "YES",
    )


SRT = "1\n00:00:01,000 --> 00:00:02,000\n{\\an8}<i>one</i>\n1984\n\n"
SRT += "2\n00:00:02,100 --> 00:00:03,000\n"
SRT += "- two &amp; three\n\n3\n00:00:09,000 --> 00:00:25,000 X1:1\n♪ four ♪\n"
TEAMS = """WEBVTT

NOTE made by a program

id/1-0
00:00:01.000 --> 00:00:04.000
<v Ann Lee>one
two</v>

NOTE a remark

id/2-0
00:00:02.000 --> 00:00:03.000 align:start
<v.loud Bob>three</v> <v Ann Lee>four

empty
00:00:08.000 --> 00:00:09.000

last
00:00:10.000 --> 00:00:11.000
<v Bob>five
"""
YOUTUBE = """WEBVTT
Kind: captions
Language: en

00:00:01.000 --> 00:00:02.000 align:start position:0%
\x20
one<00:00:01.200><c> two</c><00:00:01.500><c> three</c>

00:00:02.000 --> 00:00:02.010 align:start position:0%
one two three
\x20

00:00:02.010 --> 00:00:03.000 align:start position:0%
one two three
&gt;&gt; one<00:00:02.200><c> two</c>
"""
HIGHLIGHTED = "1\n00:00:01,000 --> 00:00:02,000\n<u>one</u> two\n\n"
HIGHLIGHTED += "2\n00:00:02,000 --> 00:00:03,000\none <u>two</u>\n"
WHISPERX = "1\n00:00:01,000 --> 00:00:02,000\n[SPEAKER_00]: one\n\n"
WHISPERX += "2\n00:00:05,000 --> 00:00:06,000\n[SPEAKER_01]: two\n"
CHAT = """@UTF8
@Begin
@Participants:\tCHI Adam Target_Child, MOT Mother
*CHI:\t<I want> [/] I want &-uh doggie@c [: dog] [*] (.) xxx &=laughs 0is +... \x15100_2000\x15
%mor:\tn|dog
*MOT:\t+< no:: ice+cream ‡ \x152000_3000\x15
\t↑there &*CHI:mhm . [+ bch] \x153000_4000\x15
@Comment:\tnothing
*CHI:\t0 [=! nods] .
*CHI:\twhy ?
*MOT:\tbecause .
*CHI:\toh . \x15%snd:"a"_9000_9500\x15
@End
"""


def eaf(*tiers, header=""):
    slots = "".join(f'<TIME_SLOT TIME_SLOT_ID="t{n}" TIME_VALUE="{n}000"/>' for n in range(9))
    body, count = "", 0
    for attributes, *annotations in tiers:
        body += f"<TIER {attributes}>"
        for *place, text in annotations:
            kind, link = "REF", f'ANNOTATION_REF="a{place[0]}"'
            if place[1:]:
                kind, link = "ALIGNABLE", 'TIME_SLOT_REF1="t{}" TIME_SLOT_REF2="t{}"'.format(*place)
            count += 1
            body += f'<ANNOTATION><{kind}_ANNOTATION ANNOTATION_ID="a{count}" {link}>'
            body += f"<ANNOTATION_VALUE>{text}</ANNOTATION_VALUE></{kind}_ANNOTATION></ANNOTATION>"
        body += "</TIER>"
    order = f'<TIME_ORDER>{slots}<TIME_SLOT TIME_SLOT_ID="tx"/></TIME_ORDER>'
    return f"<ANNOTATION_DOCUMENT><HEADER>{header}</HEADER>{order}{body}</ANNOTATION_DOCUMENT>"


FIELDWORK = eaf(
    ('TIER_ID="ref@A" PARTICIPANT="Ann"', (1, 2, "story.001")),
    ('TIER_ID="tx@A" PARTICIPANT="Ann" PARENT_REF="ref@A"', (1, "one two")),
    ('TIER_ID="ft@A" PARTICIPANT="Ann" PARENT_REF="ref@A"', (1, "un deux")),
    ('TIER_ID="mb@A" PARENT_REF="tx@A"', (2, "on"), (2, "e")),
    ('TIER_ID="Bob"', (3, "x", "three"), ("x", 4, "four")),
    ('TIER_ID="English" PARENT_REF="Bob"', (6, "trois")),
    header='<MEDIA_DESCRIPTOR MEDIA_URL="file:///x/a.wav" TIME_ORIGIN="500"/>',
)
TWO = [("Ann", 1, 2.5, "one two"), ("Bob", 3, 4, "three")]
UNTIMED = [("Ann", 0, -1, "one two"), ("Bob", 0, -1, "three"), ("Ann", 0, -1, "four")]
FORMS = {
    "srt": ("a.en.srt", SRT, [("a", 0.5, 3.5, "one 1984 two & three"), ("a", 8.5, -1, "four")]),
    "teams": (
        "a.vtt",
        TEAMS,
        [
            ("Ann_Lee", 0.5, 4.5, "one two"),
            ("Bob", 1.5, 3.5, "three"),
            ("Ann_Lee", 1.5, 3.5, "four"),
            ("Bob", 9.5, 11.5, "five"),
        ],
    ),
    "youtube": ("a.en-US.vtt", YOUTUBE, [("a", 0.5, 3.5, "one two three one two")]),
    "highlighted": ("a.wav.srt", HIGHLIGHTED, [("a", 0.5, 3.5, "one two")]),
    "whisperx": (
        "a.srt",
        WHISPERX,
        [("SPEAKER_00", 0.5, 2.5, "one"), ("SPEAKER_01", 4.5, 6.5, "two")],
    ),
    "whisper's table": ("a.tsv", "start\tend\ttext\n1000\t2500\tone\n", [("a", 1, 2.5, "one")]),
    "chat": (
        "a.cha",
        CHAT,
        [
            ("CHI", 0.1, 2, "I want I want uh doggie [xxx]"),
            ("MOT", 2, 4, "no ice cream there"),
            ("CHI", 4, 9, "why"),
            ("MOT", 4, 9, "because"),
            ("CHI", 9, 9.5, "oh"),
        ],
    ),
    "elan": ("a.eaf", FIELDWORK, [("Ann", 1.5, 2.5, "one two"), ("Bob", 3.5, 4.5, "three four")]),
    "fave": ("a.txt", "1\tAnn\t1\t2.5\tone two\n2\tBob\t3\t4\tthree\n2\tBob\t5\t6\t\n", TWO),
    "fave from a spreadsheet": ("a.txt", 'A;Ann;1,0;2,5;"one\ntwo"\nB;Bob;3;4;three\n', TWO),
    "fave's header": (
        "a.txt",
        "ID\tSpeaker\tOnset\tOffset\tText\nA\tAnn\t1\t2.5\tone two\nB\tBob\t3\t4\tthree\n",
        TWO,
    ),
    "elan's export": (
        "a.txt",
        '"#file:///x/a.wav -- offset: 0"\n\n'
        "Ann\t\t00:00:01.000\t1.0\t00:00:02.500\t2.5\t00:00:01.500\t1.5\tone two\n"
        "notes\t\t00:00:01.000\t1.0\t00:00:02.000\t2.0\t00:00:01.000\t1.0\tloud\n"
        "B\tBob\t00:00:03.000\t3.0\t00:00:04.000\t4.0\t00:00:01.000\t1.0\tthree\n",
        TWO,
    ),
    "elan's milliseconds": (
        "a.txt",
        "Ann\t1000\t2500\t1500\tone two\nBob\t3000\t4000\t1000\tthree",
        TWO,
    ),
    "audacity": ("a.txt", "1.000000\t2.500000\tone\n", [("a", 1, 2.5, "one")]),
    "labels": ("a.txt", "Ann: one\ntwo\n\nBob:three\nANN :\nfour\n", UNTIMED),
    "tabs": ("a.txt", "Ann\tone two\nBob\tthree\nAnn\tfour\n", UNTIMED),
    "timed words": (
        "a.txt",
        "1\t1.1\tone\n1.1\t2\ttwo\n2\t3.5\tsix",
        [("a", 1, 3.5, "one two six")],
    ),
    "untimed table": ("a.csv", "speaker,text\nAnn,one\nAnn,two\nBob,three\nAnn,four\n", UNTIMED),
    "timit": ("a.TXT", "0 46797 She had\n", [("a", 0, -1, "She had")]),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_its_turns(form):
    name, text, want = FORMS[form]
    assert turns(name, text) == want
    Path("in", name).write_text(text, "utf-16", newline="\r\n")
    assert turns() == want


@pytest.mark.parametrize("form", FORMS)
def test_a_damaged_file_gives_turns_or_an_error(form):
    name, text, _ = FORMS[form]
    rng = random.Random(0)
    for _ in range(25):
        start, end = sorted(rng.sample(range(len(text)), 2))
        damaged = text[:start] + rng.choice(["", "\n", "\t", "9", '"', text[:start]]) + text[end:]
        try:
            assert turns(name, damaged)
        except QfmllrError as error:
            assert name in str(error)


@pytest.mark.parametrize(
    "text",
    [
        "Warning: one two",
        "He said: one\nShe replied: two",
        "one\nNote: two\nthree",
        "1 2 3\n4 5 6",
        "1, 2, go",
        "one\ttwo\tthree\nfour\tfive\tsix",
        "one\nNote: two\nthree\nNote: four",
        "10:30 is late\nso it is",
    ],
)
def test_running_text_stays_as_it_is(text):
    assert turns("a.txt", text) == [("a", 0, -1, " ".join(text.split()))]


def test_options_overrule_labels():
    assert turns("a.txt", "Q: one\nA: two", speakers="one") == [("in", 0, -1, "one two")]
    assert turns(columns="speaker=") == [("a", 0, -1, "Q: one A: two")]


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.txt", "[00:00.000 --> 00:02.000] one\n[00:02.000 --> 00:03.000] two", "has times"),
        ("a.txt", "Ann  0:01\none\n\nBob  0:05\ntwo", "has times"),
        ("a.lab", "0 2200000 sil\n2200000 3000000 a", "has times"),
        ("a.srt", SRT.replace("02,100", "02"), "2 with two times"),
        ("a.srt", "one two", "0 lines with -->"),
        ("a.eaf", FIELDWORK[:-9], "not a whole ELAN file"),
        ("a.cha", "one two", "no utterance of CHAT"),
    ],
)
def test_what_cannot_be_read_is_named(name, text, cause):
    with pytest.raises(QfmllrError, match=f"{name}.*{cause}"):
        turns(name, text)


def test_which_tiers_are_speech():
    def of(grid, **options):
        write_grid("in/a.TextGrid", grid)
        return turns(**options)

    words, said = [(1, 2, "one"), (2, 3, "two"), (3, 5, "sp"), (5, 6, "three")], [(1, 6, "one two")]
    assert of({"Notes": words, "words": words, "phones": words, "text": said}) == [("a", *said[0])]
    assert of({"phone": words, "word": words}) == [("a", 0, -1, "one two three")]
    want = [("ann", 1, 3, "one two"), ("ann", 5, 6, "three"), ("bob", 1, 2, "one")]
    assert of({"ann - words": words, "ann - phones": words, "word@bob": words[:1]}) == want
    assert of({"ann": words}) == want[:2]
    unknown = {"Wörter": words, "Tom": said, "French": [(1, 6, "un deux")], "Sam": [(2, 3, "mhm")]}
    assert of(unknown) == [("Tom", *said[0]), ("Sam", 2, 3, "mhm")]
    assert "'French' seems to describe 'Tom'" in told("in")[1]
    Path("in/a.txt").write_text("this comes first, unless tiers are chosen")
    assert of(unknown, tiers="French") == [("French", 1, 6, "un deux")]
    assert of({"Tom": said, "gloss@Tom": said}, tiers="Tom|Sam") == [("Tom", *said[0])]
    with pytest.raises(QfmllrError, match="no tier of speech; tiers can choose among 'Wörter'"):
        of(unknown, tiers="Ann")
    Path("in/a.TextGrid").unlink()
    with pytest.raises(QfmllrError, match="tiers would not be used"):
        turns(tiers="Tom")


def test_tables_of_elan_and_of_turns_without_times():
    header = (
        "Begin Time - hh:mm:ss.ms\tBegin Time - msec\tEnd Time - ss.msec\tTier\tAnnotation\tFile\n"
    )
    rows = (
        "00:00:01.000\t1000\t2.5\tAnn\tone two\ta.eaf\n00:00:01.000\t1000\t2.5\tgloss\tx\ta.eaf\n"
    )
    Path("in/t.tsv").write_text(header + rows)
    assert [s[2:4] + s[6:8] for s in read_corpus("in/t.tsv").segments.values()] == [
        (1, 2.5, "Ann", "one two")
    ]
    Path("in/t.csv").write_text("path,speaker,text\na.wav,Ann,yes\na.wav,Bob,no\na.wav,Ann,yes\n")
    (conversation,) = read_corpus("in/t.csv").conversations.values()
    assert [turn.key for turn in conversation] == ["Ann-a-0001", "Bob-a-0001", "Ann-a-0002"]
    Path("in/t.csv").write_text("path,sentence\na.wav,\n")
    assert found("in/t.csv") == {"a": ("a", None)}


def test_sphinxs_lists_and_timits_tree():
    lists = {"s/etc/x.fileids": "ann/1\nbob/1\nbob/2\n"}
    lists["s/etc/x.transcription"] = "<s> A(2) <sil> ++UM++ </s> (1)\n<s> B </s> (1)\nC (2)\n"
    write_files("s/wav/ann/1.wav", "s/wav/bob/1.wav", **lists)
    for audio in "s", "s/wav":
        assert found(audio) == {"ann-1": ("ann", "A [UM]"), "bob-1": ("bob", "B")}
    assert found("s/wav/bob") == {"bob-1": ("bob", "B")} and "'bob/2' in" in told("s")[1]
    texts = {f"t/TEST/DR1/FAKS0/SA1.{suffix}": "0 63488 She had" for suffix in ("TXT", "PHN")}
    write_files("t/TEST/DR1/FAKS0/SA1.WAV.wav", **texts)
    assert list(found("t").values()) == [("FAKS0", "She had")] and "SA1.PHN" in told("t")[0]


def test_roles_and_numbers_are_other_speakers_in_each_recording():
    chat = "*CHI:\tone . \x150_900\x15\n"
    dialog = "Speaker 1: one\nAnn: two\n"
    texts = {"in/a.cha": chat, "in/b.cha": chat, "in/c.txt": dialog, "in/d.txt": dialog}
    write_files("in/b.wav", "in/c.wav", "in/d.wav", **texts)
    assert {turn[0] for turn in turns()} == {"a_CHI", "b_CHI", "c_Speaker_1", "d_Speaker_1", "Ann"}


def test_a_file_that_may_be_the_only_transcript_is_no_reason_to_decode():
    tones.write_recipe(Path.cwd())
    tones.write_wav("in/a.wav", tones.speak(np.random.default_rng(0), ["ONE", "TWO"])[0])
    Path("in/a.npy").write_bytes(b"\x93NUMPY\1\0")
    assert "a.npy" in " ".join(adapt_corpus("exp/mono", "in", "out").settings)
    for name, data in ("a.docx", b"PK\3\4\0"), ("a.json", b"{}"), ("a.csv", b"f0,f1\n1,2\n"):
        Path("in", name).write_bytes(data)
        with pytest.raises(QfmllrError, match=f"{name}' may be the transcript"):
            adapt_corpus("exp/mono", "in", "out")
        assert name in told("in")[1]
        Path("in", name).rename(name)
    Path("a.docx").rename("in/a.docx")
    adapt_corpus("exp/mono", "in", "out", graph="exp/mono/graph")
    assert table("out/hyp.txt") == {"a": "ONE TWO"}
    Path("in/a.txt").write_text("ONE TWO")
    assert "a.docx" in told("in")[0] and not told("in")[1]


@pytest.mark.parametrize("form", ["txt", "vtt"])
def test_turns_are_found_in_the_speech(form):
    tones.write_recipe(Path.cwd())
    samples, spans, words = dialogue(["ann", "bob", "ann"])
    tones.write_wav("in/a.wav", samples)
    said = sorted((*span, who) for who, own in spans.items() for span in own)
    text = "".join(f"{who}: {text}\n" for *_, text, who in said)
    if form == "vtt":  # every cue is late, by more than the pause before its first word
        cue = "\n00:{:06.3f} --> 00:{:06.3f}\n<v {}>{}\n"
        text = "WEBVTT\n" + "".join(cue.format(a + 0.45, b + 0.45, w, t) for a, b, t, w in said)
    Path(f"in/a.{form}").write_text(text)
    report = adapt_corpus("exp/mono", "in", "out", textgrid=True)
    assert [(row.speaker, row.utterances) for row in report.speakers] == [("ann", 2), ("bob", 1)]
    assert_kaldi_data_directory("out")
    for speaker, spoken in words.items():
        assert_words_and_times(tiers_of("a")[0][f"{speaker} - words"], spoken)


def test_a_turn_that_is_not_spoken_loses_only_itself():
    tones.write_recipe(Path.cwd())
    samples, spans, words = dialogue(["ann", "bob"])
    tones.write_wav("in/a.wav", samples)
    text = "".join(f"{who}: {text}\n" for who, ((_, _, text),) in spans.items())
    Path("in/a.txt").write_text(text + "cy: " + "ONE TWO THREE " * 3)
    report = adapt_corpus("exp/mono", "in", "out", textgrid=True, allow_loss=True)
    assert list(report.skipped) == ["cy-a-0001"]
    assert_words_and_times(tiers_of("a")[0]["ann - words"], words["ann"])


def test_tiers_that_were_not_aligned_are_kept():
    tones.write_recipe(Path.cwd())
    samples, spans, _ = dialogue(["ann"])
    tones.write_wav("in/a.wav", samples)
    notes = [(0.5, 1, 'a "b"'), (1, 99, "long")]
    write_grid("in/a.TextGrid", {"ann": spans["ann"], "notes": notes, "phones": notes[:1]})
    adapt_corpus("exp/mono", "in", "out", textgrid=True)
    tiers, length = tiers_of("a")
    assert list(tiers) == ["words", "phones", "notes", "phones (input)", "clicks"]
    assert tiers["notes"] == [('a "b"', 0.5, 1), ("long", 1, length)]
    assert tiers["clicks"] == [("one", 0.5)]
