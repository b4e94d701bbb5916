"""A graph directory: HCLG.fst and words.txt, checked against the model that is to search them."""

import os
from collections.abc import Mapping

import numpy as np

from qfmllr.errors import QfmllrError
from qfmllr.io.kaldi.fst import read_fst
from qfmllr.io.kaldi.lang import read_numbers, read_symbols
from qfmllr.model.graph import Graph
from qfmllr.model.transitions import TransitionModel

_CHECKED_STATES = 20_000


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
