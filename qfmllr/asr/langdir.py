"""An HCLG.fst as kaldifst's object."""

import contextlib
import os
from collections.abc import Iterator

import kaldifst

from qfmllr.asr.graph import Fst
from qfmllr.errors import QfmllrError
from qfmllr.model.transitions import TransitionModel


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Hide what OpenFst prints, so that a failure makes one ERROR line, ours."""
    saved = os.dup(2)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)


def read_graph(path: str, transitions: TransitionModel) -> Fst:
    """An HCLG.fst. The decoder trusts its labels, so a sample of them is checked on the model."""
    if not os.path.isfile(path):
        raise QfmllrError(f"cannot read '{path}': there is no such file")
    with _quietly(), contextlib.suppress(MemoryError, ValueError):
        graph = None
        graph = kaldifst.StdFst.read(os.fsencode(path))
    if graph is None or graph.start < 0:
        raise QfmllrError(f"'{path}' is empty, truncated, or not an FST of standard arcs")
    for state in range(0, graph.num_states, 1 + graph.num_states // 2000):
        for arc in kaldifst.ArcIterator(graph, state):
            label = arc.ilabel
            if label > transitions.num_ids or (
                label and arc.nextstate == state and not transitions.is_self_loop[label]
            ):
                raise QfmllrError(f"'{path}' was made for another model: see its label {label}")
    return graph
