"""The kernels that build a transcript's graph."""

from typing import Any

import numpy as np

from qfmllr.arrays import Array, Triple
from qfmllr.kernels.choice import extension
from qfmllr.kernels.definitions import Hmms
from qfmllr.kernels.twins import transcript as twins

native = extension("transcript")


def _as_graph(offsets: bytearray, arcs: bytearray, finals: bytearray) -> Triple:
    return (
        np.frombuffer(offsets, np.int32),
        np.ndarray((len(arcs) // 16, 4), np.int32, arcs),
        np.frombuffer(finals, np.float32),
    )


def _compose(lexicon: Triple, start: int, words: Array, silence: int) -> Triple:
    return _as_graph(*native.compose(lexicon, start, words, silence))


def _expand(phones: Triple, tree: Any, hmms: Hmms) -> Triple | int:
    made = native.expand(phones, tree, hmms)
    return made if isinstance(made, int) else _as_graph(*made)


compose = _compose if native else twins.compose
expand = _expand if native else twins.expand
