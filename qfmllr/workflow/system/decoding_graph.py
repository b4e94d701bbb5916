"""A decoding graph with what names its paths; and a graph directory, checked against its model."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from qfmllr.asr.intervals import WordFinder
from qfmllr.asr.phone_graphs import listed_silence
from qfmllr.asr.words import WordTally
from qfmllr.errors import QfmllrError
from qfmllr.io.kaldi import recipe
from qfmllr.io.kaldi.fst import read_fst
from qfmllr.io.kaldi.lang import read_numbers, read_symbols
from qfmllr.model.graph import Graph
from qfmllr.model.transitions import TransitionModel
from qfmllr.workflow.system.system import System

_CHECKED_STATES = 20_000
ROUGH_TIMES = "such words last from their label to the next, which is only rough"


@dataclass(frozen=True)
class DecodingGraph:
    """All that a recogniser needs beside the acoustic model."""

    graph: Graph
    words: dict[int, str]
    phone_names: dict[int, str]  # empty if nothing names them
    silence_phones: list[int]
    optional_silence: int  # the phone between words; 0 if it is not known
    finder: WordFinder | None  # None if words cannot be given times; then `warnings` says why
    warnings: list[str]  # for the log, such as the line that names unknown words
    tally: WordTally = field(default_factory=WordTally)  # of a language model's words


def _foreign_label(graph: Graph, model: TransitionModel) -> int | None:
    """A label that this model's HMMs could not have where it stands, among the first states."""
    if (largest := int(graph.inputs.max(initial=0))) > model.num_ids:
        return largest
    sizes = np.diff(graph.offsets[: _CHECKED_STATES + 1])
    sources = np.repeat(np.arange(len(sizes)), sizes)
    labels, targets = graph.inputs[: len(sources)], graph.targets[: len(sources)]
    loops = (labels > 0) & (targets == sources)
    moves = (labels > 0) & ~model.is_self_loop[labels]
    # A move out of an HMM's later state must follow a move within the same phone.
    entered_in = np.zeros(len(sizes), np.int32)
    inside = moves & (targets < len(sizes))
    entered_in[targets[inside]] = model.phone_of[labels[inside]]
    before = entered_in[sources]
    jumps = moves & (model.state_of[labels] > 0) & (before > 0) & (before != model.phone_of[labels])
    # A phone of one state, looping in the grammar, makes a loop of a move too.
    wrong = jumps | (loops & moves & (model.destination_of[labels] + model.state_of[labels] > 1))
    return int(labels[wrong][0]) if wrong.any() else None


def read_decoding_graph(
    path: str, model: TransitionModel, model_phones: Mapping[str, int] | None = None
) -> tuple[Graph, dict[int, str]]:
    """The graph in a directory, and its words by number. `model_phones` is a phones.txt."""
    graph = read_fst(fst := f"{path}/HCLG.fst")
    if graph.start < 0:
        raise QfmllrError(f"'{fst}' is empty")
    num_pdfs = int(model.tuples[:, 2:].max()) + 1
    if os.path.exists(f"{path}/num_pdfs") and read_numbers(f"{path}/num_pdfs") != [num_pdfs]:
        raise QfmllrError(f"'{fst}' was made for another model: its num_pdfs is not {num_pdfs}")
    if (label := _foreign_label(graph, model)) is not None:
        raise QfmllrError(f"'{fst}' was made for another model: see its label {label}")
    if model_phones and os.path.exists(f"{path}/phones.txt"):
        own = read_symbols(f"{path}/phones.txt")
        for phone, number in model_phones.items():
            if number in model.topology and own.get(phone) != number:
                raise QfmllrError(
                    f"'{fst}' was made for another model: its phone {number} is not '{phone}'"
                )

    words = {number: word for word, number in read_symbols(f"{path}/words.txt").items()}
    used = graph.outputs[graph.outputs > 0]
    if len(missing := used[~np.isin(used, np.fromiter(words, int))]):
        raise QfmllrError(f"'{path}/words.txt' lacks word {missing[0]} of HCLG.fst")
    return graph, words


def _with_same_words(places: list[str]) -> list[str]:
    """The first directory, and those others that number their words as it does."""
    import filecmp

    tables = {place: f"{place}/words.txt" for place in places}
    return [
        place
        for place, table in tables.items()
        if os.path.exists(table) and filecmp.cmp(table, tables[places[0]], shallow=False)
    ]


def graph_of_directory(system: System, path: str) -> DecodingGraph:
    """What the directory does not say about phones and words is sought in the model's lang."""
    graph, words = read_decoding_graph(path, system.transitions, system.phones)
    places = [path, *filter(None, [recipe.find_lang(system.path)])]
    table = next(filter(os.path.exists, (f"{place}/phones.txt" for place in places)), None)
    phones = system.phones or (read_symbols(table) if table else {})
    names = {number: phone for phone, number in phones.items()}
    try:
        finder, warnings = WordFinder(*_with_same_words(places)), []
    except QfmllrError as error:
        finder, warnings = None, [f"{error}; {ROUGH_TIMES}"]
    silences = system.silence_phones(path, names)
    return DecodingGraph(graph, words, names, silences, listed_silence(*places), finder, warnings)
