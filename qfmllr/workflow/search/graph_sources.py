"""Where `align` gets the graph of a transcript from: a lexicon, or a decoding graph."""

import os
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from qfmllr.arrays import Array
from qfmllr.asr.search import Path
from qfmllr.asr.transcripts import TranscriptGraphs
from qfmllr.asr.words import Word, WordMatcher, WordTally
from qfmllr.errors import QfmllrError
from qfmllr.io.kaldi.lang import read_lang, read_symbols
from qfmllr.io.kaldi.tree import read_tree
from qfmllr.io.language.word_lines import WordLines, read_utf8
from qfmllr.model.gmm import Scorer
from qfmllr.model.graph import Graph
from qfmllr.model.lexicon import RESERVED, UNKNOWN_WORDS
from qfmllr.model.transitions import TransitionModel
from qfmllr.workflow.search.alignment import GraphSource
from qfmllr.workflow.system.decoding_graph import read_decoding_graph


class Vocabulary:
    """The words.txt of a directory, as what a transcript's words must be found in."""

    def __init__(self, path: str):
        self._table = f"{path}/words.txt"
        symbols = read_symbols(self._table)
        self.numbers = {word: number for word, number in symbols.items() if word not in RESERVED}
        self._stand_in = next((word for word in UNKNOWN_WORDS if word in self.numbers), None)
        matcher = WordMatcher(WordLines(read_utf8(self._table)), self.numbers.__contains__)
        self.words = matcher.written_words

    def entries(self, words: Sequence[Word]) -> list[str]:
        entries = []
        for word in words:
            if (entry := word.entry or self._stand_in) is None:
                raise QfmllrError(f"'{self._table}' lacks the word '{word.typed}'")
            entries.append(entry)
        return entries

    def warnings(self, tally: WordTally) -> Iterable[str]:
        return tally.warnings(self._stand_in)


class WithinDecodingGraph(Vocabulary):
    """A transcript's paths through an HCLG.fst, for a model that comes with no lexicon."""

    def __init__(self, path: str, transitions: TransitionModel):
        import kaldifst

        read_decoding_graph(path, transitions)  # for its checks, as OpenFst trusts a file
        super().__init__(path)
        self._path, self._fst = path, kaldifst.StdFst.read(os.fsencode(f"{path}/HCLG.fst"))

    def fst(self, words: Sequence[Word]) -> Any:
        from qfmllr.asr.openfst import constrain

        paths = constrain(self._fst, [self.numbers[entry] for entry in self.entries(words)])
        if not paths.num_states:
            raise QfmllrError(f"the graph in '{self._path}' cannot produce these words")
        return paths

    def graph(self, words: Sequence[Word]) -> Graph:
        from qfmllr.asr.openfst import as_graph

        return as_graph(self.fst(words))


class FirstPronunciations(Vocabulary):
    """A transcript's one path through make-lang's lexicon, for a flat start."""

    def __init__(self, path: str, transitions: TransitionModel):
        from qfmllr.asr.openfst import FlatStart

        self._flat_start = FlatStart(transitions, read_lang(path, transitions))
        super().__init__(path)

    def fst(self, words: Sequence[Word]) -> Any:
        return self._flat_start.fst(self.entries(words))


def open_graph_source(path: str, model: str, transitions: TransitionModel) -> GraphSource:
    """From a language or graph directory. A tree and phones.txt are sought beside the model."""
    if os.path.exists(f"{path}/HCLG.fst"):
        return WithinDecodingGraph(path, transitions)
    tree, phones = (os.path.join(os.path.dirname(model), name) for name in ("tree", "phones.txt"))
    is_kaldis = os.path.exists(f"{path}/L.fst")
    return TranscriptGraphs.from_lang(
        transitions,
        read_tree(tree) if is_kaldis and os.path.exists(tree) else None,
        path,
        read_symbols(phones) if is_kaldis and os.path.exists(phones) else None,
    )


class EqualPaths:
    """Shares the frames evenly among the states, for a flat start."""

    def __init__(self, path: str, transitions: TransitionModel):
        self.source: WithinDecodingGraph | FirstPronunciations
        if os.path.exists(f"{path}/HCLG.fst"):
            self.source = WithinDecodingGraph(path, transitions)
        else:
            self.source = FirstPronunciations(path, transitions)
        self._pdf_of = transitions.pdf_of

    def path(self, words: Sequence[Word], scorer: Scorer, feats: Array) -> Path | None:
        from qfmllr.asr.openfst import equal_alignment

        alignment = equal_alignment(self.source.fst(words), len(feats))
        if alignment is None:
            return None
        scores = scorer.log_likelihoods(feats)[np.arange(len(feats)), self._pdf_of[alignment]]
        no_words = np.empty(0, np.int32)
        return Path(alignment, no_words, no_words, True, 0.0, float(scores.sum(dtype=np.float64)))
