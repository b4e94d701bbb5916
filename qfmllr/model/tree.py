"""Kaldi's phonetic decision tree: which pdf a state of a phone has among its neighbours."""

from typing import NamedTuple

import numpy as np

from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.kernels.definitions import LEAF, NOWHERE, PDF_CLASS, TABLE
from qfmllr.model.transitions import TransitionModel


class Tree(NamedTuple):
    """Node 0 is the root, and a node comes before its children. A row of `nodes` is one of

        LEAF,  0,   pdf,   0
        SPLIT, key, first, question    to children[first] if questions[question, value], else next
        TABLE, key, first, size        to children[first + value]

    A key is PDF_CLASS or a place in the window of phones, and the value is what stands there.
    Phone 0 stands beyond the ends of an utterance.
    """

    width: int  # phones in a window: 3 for triphones
    central: int  # the place in the window of the phone itself
    nodes: Array  # (N, 4) int32
    children: Array  # (C,) int32 nodes, or NOWHERE
    questions: Array  # (Q, V) uint8; a value of V or more is in no question

    @classmethod
    def without_context(cls, transitions: TransitionModel) -> "Tree":
        """The tree of a model in which a phone's states always have the same pdfs."""
        pdfs: dict[int, dict[int, int]] = {}
        for phone, state, *pair in transitions.tuples.tolist():
            for pdf_class, pdf in zip(transitions.topology[phone][state][:2], pair, strict=True):
                if pdfs.setdefault(phone, {}).setdefault(pdf_class, pdf) != pdf:
                    raise QfmllrError(
                        "the model has triphones or other contexts, so it needs its tree"
                    )
        children = [NOWHERE] * (max(pdfs) + 1)
        nodes = [(TABLE, 0, 0, len(children))]
        for phone, by_class in pdfs.items():
            children[phone] = len(nodes)
            nodes.append((TABLE, PDF_CLASS, len(children), max(by_class) + 1))
            for pdf_class in range(max(by_class) + 1):
                children.append(len(nodes) if pdf_class in by_class else NOWHERE)
                nodes.append((LEAF, 0, by_class.get(pdf_class, 0), 0))
        no_questions = np.zeros((0, 1), np.uint8)
        return cls(1, 0, np.array(nodes, np.int32), np.array(children, np.int32), no_questions)

    @property
    def num_pdfs(self) -> int:
        return int(self.nodes[self.nodes[:, 0] == LEAF, 2].max(initial=-1)) + 1
