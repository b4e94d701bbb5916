"""G: a back-off language model as a graph of words."""

from collections.abc import Mapping
from math import log

from qfmllr.model.graph import Graph
from qfmllr.model.lexicon import BACKOFF
from qfmllr.model.ngrams import BEGIN, END, Ngrams

_COST = -log(10)  # of a logarithm to base 10


def respelled(ngrams: Ngrams, spelling: Mapping[str, str]) -> Ngrams:
    """The n-grams whose words all have a spelling. Of those that become equal, the likeliest."""
    spelling = {**spelling, BEGIN: BEGIN, END: END}
    kept: Ngrams = {}
    for words, weights in ngrams.items():
        if all(word in spelling for word in words):
            new = tuple(spelling[word] for word in words)
            kept[new] = max(weights, kept.get(new, weights))
    return kept


def grammar_graph(ngrams: Ngrams, numbers: Mapping[str, int]) -> Graph:
    """A state is a history that some n-gram continues. A back-off arc has the input BACKOFF."""
    order = max(map(len, ngrams))
    histories = dict.fromkeys([(BEGIN,), (), *(words[:-1] for words in ngrams)])
    states = {history: state for state, history in enumerate(histories)}

    def backoff(history: tuple[str, ...]) -> float:
        return ngrams[history].backoff if len(history) < order and history in ngrams else 0.0

    def arc(
        source: int, labels: tuple[int, int], weight: float, history: tuple[str, ...]
    ) -> tuple[int, int, int, int, float]:
        """To the longest end of `history` that is a state."""
        while history not in states:
            weight, history = weight + backoff(history), history[1:]
        return source, states[history], *labels, _COST * weight

    arcs, finals = [], {}
    for words, (probability, _) in ngrams.items():
        source, word = states[words[:-1]], words[-1]
        if word == END:
            finals[source] = _COST * probability
        elif word != BEGIN:
            arcs.append(arc(source, (numbers[word], numbers[word]), probability, words))
    for history, state in states.items():
        if history:
            arcs.append(arc(state, (numbers[BACKOFF], 0), backoff(history), history[1:]))
    return Graph.from_arcs(arcs, finals)
