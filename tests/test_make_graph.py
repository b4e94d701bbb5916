"""Language models and decoding graphs: their mathematics, their files, and bad input."""

import contextlib
import gzip
import os
import subprocess
from itertools import pairwise, product
from math import log
from pathlib import Path

import mfa_models
import numpy as np
import pytest
import small_systems as small
import tones
from conftest import shared
from drop_in import KALDI_ROOT, needs_kaldi
from test_transcripts import SYSTEMS, best_path, opened, random_scores

from qfmllr.asr.decoding.grammar import grammar_graph
from qfmllr.asr.decoding.kneser_ney import kneser_ney
from qfmllr.asr.intervals import PhoneSplitter
from qfmllr.errors import QfmllrError
from qfmllr.io.kaldi.fst import read_fst
from qfmllr.io.language.arpa import format_arpa, parse_arpa
from qfmllr.workflow.system import SystemOptions, open_system
from qfmllr.workflow.system.decoding_graph import graph_of_directory
from qfmllr.workflow.system.graph_building import build_graph, graph_of_language_model
from qfmllr.workflow.system.language_model import LanguageModel, read_language_model
from qfmllr.workflow.system.system import OpenLexicon

SENTENCES = [s.split() for s in ("a abc", "a abc gap a", "gap ? a abc", "a", "a abc gap abc")]
WORDS = ["a", "abc", "gap"]
CLEAN = ["ONE TWO THREE", "FOUR FIVE", "TWO TWO ONE"]
ARPA = format_arpa(kneser_ney(map(str.split, CLEAN), tones.WORDS, 3))


def log10_of(ngrams, history, word):
    if (*history, word) in ngrams:
        return ngrams[(*history, word)].probability
    backoff = ngrams[history].backoff if history in ngrams else 0
    return backoff + log10_of(ngrams, history[1:], word)


@pytest.mark.parametrize("order", [2, 3, 4])
def test_probabilities_sum_to_one_after_every_history(order):
    ngrams = parse_arpa(format_arpa(kneser_ney(SENTENCES, [*WORDS, "unseen"], order)), "lm")
    assert max(map(len, ngrams)) == order and not any("?" in words for words in ngrams)
    for history in product(["<s>", *WORDS], repeat=order - 1):
        row = [log10_of(ngrams, history, word) for word in [*WORDS, "unseen", "</s>"]]
        assert sum(10**value for value in row) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_the_grammar_has_the_probabilities_of_a_pruned_model(order):
    whole = kneser_ney(SENTENCES, WORDS, 4)
    ngrams = {n: w for n, w in whole.items() if len(n) <= order and n[:-1] != ("gap", "a")}
    ngrams = {n: w for n, w in ngrams.items() if len(n) == 1 or n[:-1] in ngrams}
    numbers = {"a": 1, "abc": 2, "gap": 3, "#0": 4}
    graph = grammar_graph(ngrams, numbers)
    arcs = {
        (source, label): (target, cost)
        for source, label, target, cost in zip(
            graph.sources(), graph.inputs, graph.targets, graph.costs, strict=True
        )
    } | {(state, None): (0, cost) for state, cost in enumerate(graph.finals) if cost < np.inf}
    for sentence in product(WORDS, repeat=4):
        state, total, expected, said = graph.start, 0, 0, ("<s>", *sentence, "</s>")
        for at, word in enumerate(said[1:], 1):
            expected -= log(10) * log10_of(ngrams, said[max(at + 1 - order, 0) : at], word)
            while (state, numbers.get(word)) not in arcs:
                state, total = arcs[state, 4][0], total + arcs[state, 4][1]
            state, cost = arcs[state, numbers.get(word)]
            total += cost
        assert total == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("case", range(len(SYSTEMS)))
def test_the_best_path_is_the_best_of_all_transcripts(case, tmp_path):
    system = small.random_system(*SYSTEMS[case])
    graphs = opened(system, tmp_path, numbers=(4, 1, 0)[case % 3])
    ngrams = kneser_ney(SENTENCES, WORDS, 2)
    lm = LanguageModel(ngrams, read_language_model(WORDS, graphs.matcher).tally, "lm")
    made = build_graph(system.model, OpenLexicon(graphs, "lexicon", [1]), lm)

    def cost_of(words, scores):
        with contextlib.suppress(AttributeError):  # there is no path, as the frames are too few
            pairs = pairwise(["<s>", *words, "</s>"])
            grammar = -log(10) * sum(log10_of(ngrams, (h,), word) for h, word in pairs)
            return grammar + best_path(graphs.graph(graphs.words(" ".join(words))), scores)[1]
        return np.inf

    for seed in range(3):
        scores = 3 * random_scores(system.model, 14, seed)
        path, cost = best_path(made.graph, scores)
        heard = [made.words[number] for number in path.words]
        assert cost == pytest.approx(cost_of(heard, scores), abs=0.02)
        rivals = (words for length in range(3) for words in product(WORDS, repeat=length))
        assert all(cost < cost_of(words, scores) + 0.02 for words in rivals)
        spans = made.finder(PhoneSplitter(system.model)(path.alignment), path.words)
        assert spans.labels.tolist() == path.words.tolist()


@pytest.fixture(scope="module")
def system(tmp_path_factory):
    tones.write_recipe(root := tmp_path_factory.mktemp("tones"))
    return open_system(f"{root}/exp/mono")


def same(one, other):
    return all(map(np.array_equal, one.graph, other.graph)) and one.words == other.words


@pytest.mark.parametrize(
    "data",
    [
        'One, two... three!\r\n\r\n"Four-five"\r\ntwo two one.'.encode("utf-8-sig"),
        "\n".join(CLEAN).encode("utf-16"),
        "".join(f"u{n} {line}\n" for n, line in enumerate(CLEAN)).encode(),
        "".join(f"{n}. {line}\n" for n, line in enumerate(CLEAN)).encode(),
    ],
)
def test_sentences_as_people_type_them(system, data, tmp_path):
    (tmp_path / "lm").write_bytes(data)
    made = graph_of_language_model(system, tmp_path / "lm")
    assert same(made, graph_of_language_model(system, CLEAN)) and not made.warnings


def test_arpa_files_in_other_forms(system, tmp_path):
    def of(text, name="lm"):
        data = gzip.compress(text.encode()) if name.endswith(".gz") else text.encode()
        (tmp_path / name).write_bytes(data)
        return graph_of_language_model(system, tmp_path / name)

    clean = of(ARPA)
    assert same(clean, of(ARPA.lower().replace("\n", "\r\n"), "my lm.gz"))
    assert same(clean, of("A comment\n" + ARPA.upper().replace("\t", " ")))
    both_cases = of(ARPA.replace("\\2-grams:", "-5 one\n-1 SIX\n\\2-grams:"))
    assert same(clean, both_cases) and both_cases.tally.unknown == {"SIX": 1}


def test_unknown_words_are_counted_and_named(system):
    (warning,) = graph_of_language_model(system, ["one six two", "six seven"]).warnings
    assert "3 of 5 words" in warning and "'six' (2), 'seven' (1)" in warning


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("lm", "", "has no words"),
        ("lm", " \n...\n", "has no words"),
        ("lm", "six seven\nsix <unk>", "no word of the lexicon; it has 'six'"),
        ("lm", "\0\1\2", "line 1"),
        ("lm.arpa", "ONE TWO", "not a whole ARPA"),
        ("lm", ARPA[:-20], "not a whole ARPA"),
        ("lm", ARPA[10:], "not a whole ARPA"),
        ("lm", ARPA.replace("-99.000000", "nan"), "line 8 is 'nan"),
        ("lm", ARPA.replace("-99.000000", "2"), "a log probability up to 0"),
        ("lm", ARPA.replace("</s>", "END"), "lack </s>"),
        ("lm.gz", ARPA, "as a gzip file"),
    ],
    ids=range(11),
)
def test_a_bad_language_model_gets_one_error(system, name, text, cause, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(QfmllrError, match=cause) as raised:
        graph_of_language_model(system, tmp_path / name)
    assert name in str(raised.value)


def test_damaged_arpa_files_give_errors_or_graphs(system, tmp_path):
    rng, lexicon, made = np.random.default_rng(0), system.open_lexicon(), 0
    patches = [
        "",
        "\n",
        "<s>",
        "</s>",
        "#0",
        "<eps>",
        "<unk>",
        "one",
        "SIX",
        "\\2-grams:",
        "\udcff",
    ]
    patches += ["nan", "-inf", "inf", "-1e300", "99", "-99", "0", "1e-320"]
    for _ in range(cases := int(os.environ.get("QFMLLR_FUZZ_CASES", 200))):
        lines = [line.split() for line in ARPA.split("\n")]
        for at in rng.integers(len(lines), size=2):
            field = rng.integers(len(lines[at]) or 1)
            lines[at][field : field + 1] = [patches[rng.integers(len(patches))]]
        text = "\n".join(map(" ".join, lines))
        (tmp_path / "lm").write_bytes(text.encode(errors="surrogateescape"))
        with contextlib.suppress(QfmllrError):  # any other exception fails the test
            graph = graph_of_language_model(system, tmp_path / "lm", lexicon).graph
            made += np.isfinite(graph.costs).all()
    assert 0 < made < cases


@pytest.mark.parametrize("kind", ["lang", "lexicon", "mfa"])
def test_adapt_finds_words_and_times_with_the_directory(system, kind, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model, given = system.path, {"lang": [], "lexicon": ["--lexicon=dict"]}.get(kind)
    Path("dict").write_text("".join(f"{w} {p}\n" for w, p in tones.WORDS.items()))
    if kind == "mfa":
        model, given = mfa_models.zipped(mfa_models.write_model(Path("mfa"))), ["--lexicon=dict"]
        Path("dict").write_text(mfa_models.DICTIONARY)
    truth = tones.write_speakers(Path("audio"), {"ann": 1.0}, utterances=2)
    Path("lm").write_text("One two.\nThree, four, five, six!\n")
    assert "'six' (1)" in run("make-graph", *given, model, "lm", "graph").log
    run("adapt", "--graph=graph", model, "audio", "out")
    rows = [line.split() for line in Path("out/words.ctm").read_text().splitlines()]
    expected = [word for words in truth.values() for word in words]
    assert [row[4].upper() for row in rows] == [word for word, _, _ in expected]
    times = [(float(row[2]), float(row[2]) + float(row[3])) for row in rows]
    np.testing.assert_allclose(times, [word[1:] for word in expected], atol=0.06)


def test_a_lang_or_a_model_is_not_overwritten(system, run):
    for folder in (system.path, f"{system.path}/../../data/lang"):
        assert "of its own" in run("make-graph", system.path, "lm", folder, fails=True).error


def test_a_kaldi_lang_needs_its_disambiguated_lexicon(tmp_path):
    system = small.random_system(3, 1, "kaldi")
    graphs = opened(system, tmp_path, "lang")
    lm = read_language_model(WORDS, graphs.matcher)
    with pytest.raises(QfmllrError, match=r"no L_disambig\.fst"):
        build_graph(system.model, OpenLexicon(graphs, f"{tmp_path}/lang", [1]), lm)


@needs_kaldi
def test_kaldi_finds_the_same_path_in_a_graph_of_word_position_phones(run, tmp_path, monkeypatch):
    from qfmllr import write_table
    from qfmllr.asr.search import Beam, Scores, Search

    monkeypatch.chdir(tmp_path)
    model = shared("kaldi-reference/speechocean762/exp/sat")
    Path("lm").write_text("Mike likes the white one.\nIts name is white.\n")
    run("make-graph", model, "lm", "graph")
    system = open_system(str(model), SystemOptions())
    made, pdfs = graph_of_directory(system, "graph"), system.gmm.num_pdfs
    assert Path("graph/phones/word_boundary.int").exists() and not made.warnings
    scores = 9 * np.random.default_rng(0).standard_normal((150, pdfs), np.float32)
    write_table("ark:scores", {"key": scores})
    search = Search(read_fst("graph/HCLG.fst"), system.transitions, pdfs, 1.0)
    path = search.best_path(Scores(None, scores), Beam(1e4))
    decoder = f"{KALDI_ROOT}/src/bin/latgen-faster-mapped", "--acoustic-scale=1", "--beam=1e4"
    files = f"{model}/final.mdl", "graph/HCLG.fst", "ark:scores", "ark:/dev/null", "ark,t:-"
    heard = subprocess.run([*decoder, *files], capture_output=True, check=True).stdout.split()[1:]
    assert list(map(int, heard)) == path.words.tolist() and heard
    spans = made.finder(PhoneSplitter(system.transitions)(path.alignment), path.words)
    assert len(spans.labels) == len(heard)
