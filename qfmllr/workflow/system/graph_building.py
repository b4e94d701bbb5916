"""From a lexicon and a language model to a decoding graph, in memory or as a graph directory."""

import os
from pathlib import Path
from typing import NamedTuple

from qfmllr.asr.decoding.grammar import grammar_graph
from qfmllr.asr.decoding.lexicon import lexicon_graph
from qfmllr.asr.intervals import ALIGN_LEXICON, WORD_BOUNDARIES, WordFinder
from qfmllr.asr.phone_graphs import LexiconGraphs
from qfmllr.errors import QfmllrError
from qfmllr.io.files import write_object
from qfmllr.io.kaldi.datadir import make_directory, write_lines
from qfmllr.io.kaldi.fst import FST, read_fst
from qfmllr.io.kaldi.lang import read_symbols
from qfmllr.model.graph import Graph
from qfmllr.model.lexicon import BACKOFF, RESERVED
from qfmllr.model.transitions import TransitionModel
from qfmllr.settings import option_name
from qfmllr.workflow.system.decoding_graph import DecodingGraph
from qfmllr.workflow.system.language_model import LanguageModel, Source, read_language_model
from qfmllr.workflow.system.system import OpenLexicon, System


class _NumberedLexicon(NamedTuple):
    graph: Graph  # L, with disambiguation symbols
    numbers: dict[str, int]  # of words
    finder: WordFinder


def _of_kaldi_lang(path: str) -> _NumberedLexicon:
    """Its L_disambig.fst is the only place that has both probabilities and disambiguation."""
    numbers, name = read_symbols(f"{path}/words.txt"), f"{path}/L_disambig.fst"
    graph = read_fst(name) if os.path.exists(name) else None
    if graph is None or numbers.get(BACKOFF, -1) not in graph.outputs:
        raise QfmllrError(
            f"'{path}' has no L_disambig.fst with the word {BACKOFF}, as prepare_lang.sh makes it; "
            f"give its lexicon as {option_name('lexicon')}"
        )
    return _NumberedLexicon(graph, numbers, WordFinder(path))


def _of_entries(
    source: LexiconGraphs, path: str, vocabulary: list[str], num_phones: int
) -> _NumberedLexicon:
    """`path` is a lexicon file, or make-lang's directory, whose numbers of words are kept."""
    if os.path.isdir(path):
        numbers = read_symbols(f"{path}/words.txt")
    else:
        numbers = {word: n for n, word in enumerate([RESERVED[0], *vocabulary, *RESERVED[1:]])}
    if lacking := [word for word in (BACKOFF, *vocabulary) if word not in numbers]:
        raise QfmllrError(f"'{path}/words.txt' lacks the word '{lacking[0]}'; run make-lang again")
    entries = {numbers[word]: source.pronunciations(word) for word in vocabulary}
    backoff = num_phones + 1, numbers[BACKOFF]
    graph = lexicon_graph(entries, source.options, source.silence, backoff)
    spoken = {0: [[source.silence]]} | {n: list(map(list, own)) for n, own in entries.items()}
    return _NumberedLexicon(
        graph, numbers, WordFinder(path, pronunciations=lambda n: spoken.get(n, []))
    )


def build_graph(model: TransitionModel, lexicon: OpenLexicon, lm: LanguageModel) -> DecodingGraph:
    from qfmllr.asr.decoding.hclg import decoding_graph

    graphs = lexicon.graphs
    if isinstance(graphs.source, LexiconGraphs):
        own = _of_entries(graphs.source, lexicon.source, lm.vocabulary, max(model.topology))
    else:
        own = _of_kaldi_lang(lexicon.source)
    grammar = grammar_graph(lm.ngrams, own.numbers)
    return DecodingGraph(
        decoding_graph(model, graphs.tree, graphs.hmms, own.graph, grammar),
        {number: word for word, number in own.numbers.items()},
        graphs.phone_names,
        lexicon.silence_phones,
        graphs.silence,
        own.finder,
        [*graphs.source.warnings(), *lm.warnings()],
        lm.tally,
    )


def graph_of_language_model(
    system: System, lm: Source, lexicon: OpenLexicon | None = None
) -> DecodingGraph:
    """`lm` is a file, of sentences or ARPA, or a list of sentences.

    `lexicon` is the system's, for a caller that has opened it already.
    """
    lexicon = lexicon or system.open_lexicon()
    return build_graph(system.transitions, lexicon, read_language_model(lm, lexicon.graphs.matcher))


def check_graph_directory(path: str) -> None:
    """A graph's words.txt and phones.txt must not replace those of a lexicon or a model."""
    for name in ("L.fst", "lexicon.txt", "final.mdl"):
        if os.path.exists(f"{path}/{name}"):
            raise QfmllrError(f"'{path}' has a {name}; give the graph a directory of its own")


def write_graph_directory(path: str, made: DecodingGraph, num_pdfs: int) -> None:
    """As Kaldi's mkgraph.sh leaves it. HCLG.fst comes last, so a part is never taken for whole."""
    make_directory(f"{path}/phones")
    for name in ("HCLG.fst", WORD_BOUNDARIES, ALIGN_LEXICON):
        Path(path, name).unlink(missing_ok=True)
    for name, symbols in (("words", made.words), ("phones", {0: RESERVED[0]} | made.phone_names)):
        write_lines(f"{path}/{name}.txt", (f"{symbols[n]} {n}" for n in sorted(symbols)))
    write_lines(f"{path}/num_pdfs", [str(num_pdfs)])
    write_lines(f"{path}/phones/silence.csl", [":".join(map(str, made.silence_phones))])
    write_lines(f"{path}/phones/optional_silence.int", map(str, {made.optional_silence} - {0}))
    if made.finder:
        name, lines = made.finder.table(made.words)
        write_lines(f"{path}/{name}", lines)
    write_object(f"{path}/HCLG.fst", FST, made.graph)
