"""Tables of recordings: other tools' manifests, and spreadsheets as people save them."""

import json
import os
import unicodedata
from pathlib import Path

import numpy as np
import pytest
import tones
from test_adapt import assert_kaldi_data_directory, assert_words_and_times, ctm, pairs
from test_corpora import found, told, write_files
from test_textgrids import dialogue

from qfmllr import QfmllrError, adapt_corpus
from qfmllr.io.corpora.corpus import read_corpus
from qfmllr.io.corpora.kaldi_tables import as_data_dir
from qfmllr.io.corpora.speakers import SpeakerOptions

WANT = {"ann-a": ("ann", "One, two"), "bob-b": ("bob", "three")}
ROWS = [("x/a.wav", "One, two", "ann"), ("x/b.wav", "three", "bob")]
OBJECTS = [{"audio_filepath": p, "duration": 1.5, "text": t, "speaker": s} for p, t, s in ROWS]
TABLES = {
    "csv": 'path,text,speaker\nx/a.wav,"One, two",ann\nx/b.wav,three,bob\n',
    "quoted": '"File Name", "Speaker ID", "Transcript"\n'
    '"x/a.wav", ann, "One,\ntwo"\nx/b.wav,bob,three',
    "spreadsheet": "sep=;\nRecordings, spring;;\n;;\nFile;Text;Speaker;\n\n"
    "x\\a.wav;One, two; ann ;\n;;;\n.\\x\\b.wav;three;bob\n;;\n",
    "tabs": 'speaker\twav\tsentence\nann\tx/a.wav\t"One, two"\nbob\tx/b\tthree\n',
    "joined": "path|spk|text\nx/a.wav|ann|One, two\npath|spk|text\nx/b.wav|bob|three\n",
    "two names": "file,audio,speaker,speaker_id,text,normalized_text\n"
    'x/a.wav,x/a.wav,ann,1,"One, two",no\nx/b.wav,x/b.wav,bob,2,three,no\n',
    "nemo": "\n\n".join(map(json.dumps, OBJECTS)),
    "json": json.dumps(OBJECTS, indent=2),
    "datasets": "\n".join(
        json.dumps({"audio": {"path": p}, "text": t, "spk": s}) for p, t, s in ROWS
    ),
}


@pytest.fixture(autouse=True)
def recordings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_files("in/x/a.wav", "in/x/b.wav")


def saved(text, **how):
    Path("in/list.csv").write_text(text, **how)
    return "in/list.csv"


@pytest.mark.parametrize("kind", TABLES)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_every_form_gives_the_same_corpus(kind, encoding):
    name = saved(TABLES[kind], encoding=encoding, newline="\n" if encoding == "utf-8" else "\r\n")
    assert found(name) == WANT
    corpus = read_corpus(name)
    assert corpus.locations["bob-b"] == os.path.abspath("in/x/b.wav")
    assert not (faults(corpus) or corpus.warnings or corpus.has_segments)


def test_common_voice_has_clips_beside_it_and_quotes_that_are_not_escaped():
    sentences = ['"One, he said', "two", 'and "three"', 'four"']
    lines = [f"c{n % 2}\t{n}.mp3\tid\t{text}\t2\t" for n, text in enumerate(sentences)]
    header = "client_id\tpath\tsentence_id\tsentence\tup_votes\tsegment"
    write_files(*(f"in/clips/{n}.mp3" for n in range(4)))
    want = {f"c{n % 2}-{n}": (f"c{n % 2}", text) for n, text in enumerate(sentences)}
    assert found(saved("\n".join([header, *lines]))) == want
    lines[1] = lines[1].rstrip()  # as an editor trims a line
    assert found(saved("\n".join([header, *lines]))) == want


@pytest.mark.parametrize("time", ["1250.5", "1,250.5", "1.250,5", "1\u00a0250,50", "20:50,5"])
def test_a_time_may_be_written_in_any_locale(time):
    segments = times(saved(f"path;start;end\nx/a.wav;7;{time}"))
    assert segments == {"a-0001": "a 7.000000 1250.500000"}


def test_paths_may_be_absolute_or_from_here_or_in_another_unicode_form():
    write_files("far/a.wav", "near/c.wav", unicodedata.normalize("NFD", "in/zoë.wav"))
    corpus = read_corpus(saved(f"path\n{Path.cwd()}/far/a.wav\nnear/c.wav\nzoë.wav\nx/a.wav\n"))
    assert len(corpus.spk2utt) == 4 and not faults(corpus)


@pytest.mark.parametrize(
    "text",
    [
        "path,start,end\nx/a.wav,61.25,90\nx/a.wav,0.5,2\n",
        "path;Start (s);End (s)\nx/a.wav;0,500;2\nx/a.wav;61,250;90\n",
        'path,start_time,end_time\nx/a.wav,"0,5",2\nx/a.wav,"61,250",90\n',
        "path,start_ms,end_ms\nx/a.wav,500,2000\nx/a.wav,61250,90000\n",
        "path,onset,offset\nx/a.wav,0:00.5,2 s\nx/a.wav,00:01:01.250,1:30\n",
        '{"path": "x/a.wav", "offset": 5e-1, "duration": 1.5}\n'
        '{"path": "x/a.wav", "offset": 61.25, "duration": 28.75}',
    ],
)
def test_times_become_segments(text):
    segments = times(saved(text))
    assert segments == {"a-0001": "a 0.500000 2.000000", "a-0002": "a 61.250000 90.000000"}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x/a.wav,one\n", "no header names a column of paths"),
        ("", "it is empty"),
        ("path,text\n", "no rows"),
        ("path,text\nx/a.wav,one, two\n", "line 2 has 3 cells, but the header has 2"),
        ('path,text\nx/a.wav,"one\nx/b.wav,two\n', "line 2 opens a quote"),
        ("path,text,sentence\nx/a.wav,one,two\n", "'text' and 'sentence' could both be the text"),
        ("path,speaker\nx/a.wav,ann\nx/b.wav,\n", "line 3 has nothing in the column 'speaker'"),
        ("path,text\nx/a.wav,one\n,two\n", "line 3 has nothing in the column 'path'"),
        ("path,text\nx/a.wav,one\nx\\a.wav,two\n", "lines 2 and 3 differ about the same audio"),
        ("path,start\nx/a.wav,1\n", "no column end or duration"),
        ("path,start,end\nx/a.wav,0,soon\n", "line 2, column 'end': 'soon' is not a time"),
        ('path,start,end\nx/a.wav,0,"1,250"\n', "'1,250' is ambiguous"),
        ("path;start;end\nx/a.wav;0,5;1.250\n", "'1.250' is ambiguous"),
        ("path,start,end\nx/a.wav,,2\n", "line 2, column 'start': '' is not a time"),
        ("x/a.wav|7|one two\n", "add a header"),
        ('{"path": "x/a.wav"}\n{"path": }', "line 2 is not JSON"),
        ('{"path": "x/a.wav"}\n7', "line 2 must be an object"),
        ("path\n\\\\server\\a.wav\n", "line 2: .* is on a Windows drive"),
        ("path\nC:\\audio\\a.wav\n", "line 2: .* is on a Windows drive"),
    ],
)
def test_what_is_ambiguous_or_broken_names_its_cause(text, cause):
    with pytest.raises(QfmllrError, match=rf"'in/list\.csv'.*{cause}"):
        read_corpus(saved(text))


def test_repeated_rows_and_transcripts_under_an_unknown_name_get_warnings():
    _, warnings = told(saved("path,Wortlaut\nx/a.wav,eins zwei\nx/a.wav,eins zwei\n"))
    assert "repeat an earlier one, such as line 3" in warnings and "if 'Wortlaut' holds" in warnings
    write_files(**{"list.xlsx": "PK"})
    with pytest.raises(QfmllrError, match="save the table as CSV"):
        read_corpus("list.xlsx")


def times(name, **options):
    corpus = read_corpus(name, speakers=SpeakerOptions(**options))
    return as_data_dir(corpus, dict.fromkeys(corpus.segments, 0), {}).tables.get("segments")


def faults(corpus):
    return [segment.fault for segment in corpus.segments.values() if segment.fault]


def two_seconds():
    for name in "ab":
        tones.write_wav(f"in/x/{name}.wav", np.ones(2 * tones.RATE, np.int16))


@pytest.mark.parametrize(
    ("row", "want"),
    [
        ({"duration": 1.25}, "a 0.000000 1.250000"),
        ({"duration": 1.25, "offset": None}, "a 0.000000 1.250000"),
        ({"duration": 0, "offset": 0.5}, "a 0.500000 2.000000"),
        ({"duration": 0}, None),
        ({"duration": 1.99}, None),
    ],
)
def test_nemos_duration_counts_from_zero(row, want):
    two_seconds()
    name = saved(json.dumps({"audio_filepath": "x/a.wav", **row}))
    assert times(name) == (want and {"a-0001": want})
    assert times(saved("path,duration\nx/a.wav,1\n")) is None


def test_texts_in_files_and_paths_from_home_or_under_hugging_faces_names(monkeypatch):
    monkeypatch.setenv("HOME", os.path.abspath("in/x"))
    write_files(**{"in/x/a.words": "One,\ntwo\n"})
    rows = [{"audio_filepath": f"~/{n}.wav", "text_filepath": f"~/{n}.words"} for n in "ab"]
    name = saved("\n".join(map(json.dumps, rows)))
    assert found(name)["a"] == ("a", "One, two")
    assert "line 2: there is no file '~/b.words'" in read_corpus(name).segments["b"].fault
    assert found(saved("speech_file_name,text\nx/a.wav,one\n")) == {"a": ("a", "one")}


def test_clips_are_not_cut_again_by_the_times_of_their_meeting():
    two_seconds()
    header = "file_name,begin_time,end_time,text\n"
    write_files(**{"in/metadata.csv": header + "x/a.wav,0.3,2.3,one\nx/b.wav,71.5,73.5,two\n"})
    assert times("in") is None and found("in") == {"x-a": ("x", "one"), "x-b": ("x", "two")}
    padded = saved(header + "x/a.wav,5,6.5,one\nx/b.wav,71.5,73,two\n")
    with pytest.raises(QfmllrError, match="give columns=start=,end= to take them whole"):
        times(padded)
    assert times(padded, columns="start=,end=") is None
    assert times(padded, columns="start=begin_time")["b-0001"] == "b 71.500000 73.000000"
    assert len(times(saved(header + "x/a.wav,0.3,1.5,one\nx/b.wav,1,2,two\n"))) == 2


@pytest.mark.parametrize("ids", [("ann_001", "bob_001"), ("1", "2"), ("a", "b")])
def test_ids_are_not_taken_for_transcripts(ids):
    name = saved("speaker,utterance,path\nann,{},x/a.wav\nbob,{},x/b.wav\n".format(*ids))
    with pytest.raises(QfmllrError, match=r"'utterance' seems to hold ids.*columns=text="):
        found(name)
    assert found(name, columns="text=") == {"ann-a": ("ann", None), "bob-b": ("bob", None)}
    assert found(name, columns="text=utterance")["ann-a"] == ("ann", ids[0])
    assert found(saved("path,utterance\nx/a.wav,Yes.\n")) == {"a": ("a", "Yes.")}


def test_columns_may_be_named():
    header = "Datei;Kind;Wortlaut, roh;text;Von (ms);Bis (ms)\n"
    name = saved(header + "x/a.wav;ann;eins;no;500;2000\n")
    columns = "path=Datei,text=Wortlaut, roh,speaker=kind,start=Von (ms),end=Bis (ms)"
    assert found(name, columns=columns) == {"ann-a-0001": ("ann", "eins")}
    assert times(name, columns=columns) == {"ann-a-0001": "ann-a 0.500000 2.000000"}
    for audio, wrong, cause in [
        (name, "path=Datei,text=Satz", "takes the text from 'Satz', but the columns are 'Datei'"),
        (name, "words=text", "it takes ROLE=NAME"),
        (name, "path=", "cannot be left out"),
        ("in/x", "text=Satz", "would not be used"),
    ]:
        with pytest.raises(QfmllrError, match=cause):
            found(audio, columns=wrong)


def test_spellings_of_a_name_are_one_speaker():
    names = ["ANN", "Ann", "Ann.", "Ann", "Anna", "1.10", "11.0"]
    name = saved(
        "path,speaker,start,end\n" + "".join(f"x/a.wav,{s},{n},9\n" for n, s in enumerate(names))
    )
    speakers = read_corpus(name).spk2utt
    assert {key: len(own) for key, own in speakers.items()} == {
        "Ann": 4,
        "Anna": 1,
        "1.10": 1,
        "11.0": 1,
    }
    assert "such as 'ANN' for 'Ann'" in told(name)[0]


def test_a_table_of_turns_is_aligned_and_no_cell_is_run():
    tones.write_recipe(Path.cwd())
    samples, turns, words = dialogue(["ann", "bob"])
    tones.write_wav("in/talk.wav", samples)
    short, _, times = tones.speak(np.random.default_rng(0), ["ONE", "TWO"])
    tones.write_wav("in/touch also |", short)
    rows = [f"talk.wav,{who},{start},{end},{text}" for who, ((start, end, text),) in turns.items()]
    rows += ["touch ran |,ann,,,one", "touch also |,bob,,,one two"]
    name = saved("\n".join(["path,speaker,start,end,said", *rows]))
    adapt_corpus("exp/mono", name, "out", allow_loss=True, columns={"text": "said"})

    assert not [*Path().rglob("ran"), *Path().rglob("also")]
    assert "line 4: there is no file 'touch ran |'" in pairs("out/skipped.tsv")["ann-touch_ran_|"]
    assert_kaldi_data_directory("out")
    spans = ctm("out/words.ctm")
    assert_words_and_times(spans["bob-touch_also_|"], times)
    for speaker, ((start, _, _),) in turns.items():
        shifted = [(word, a + start, b + start) for word, a, b in spans[f"{speaker}-talk-0001"]]
        assert_words_and_times(shifted, words[speaker])
