"""Kaldi's transition model: what each transition-id means."""

from typing import NamedTuple

import numpy as np

from qfmllr.arrays import Array, runs
from qfmllr.errors import QfmllrError
from qfmllr.model.gmm import Gmm
from qfmllr.model.posteriors import Posteriors


class HmmState(NamedTuple):
    """A state of a phone's HMM. The last state emits nothing: its classes are -1."""

    forward_class: int
    self_loop_class: int
    arcs: tuple[tuple[int, float], ...]  # (destination state, initial probability)


Topology = dict[int, tuple[HmmState, ...]]  # by phone


class TransitionModel:
    """Transition-ids count from 1 through the arcs of each tuple's HMM state, tuple by tuple.

    `tuples` is (N, 4): phone, HMM state, forward pdf, self-loop pdf. The other arrays are indexed
    by transition-id, and their entry 0 means nothing.
    """

    def __init__(self, topology: Topology, tuples: Array, log_probs: Array | None = None):
        self.topology = topology
        self.tuples = np.asarray(tuples, np.int32).reshape(-1, 4)
        keys = self.tuples[:, 0].astype(np.int64) << 32 | self.tuples[:, 1].astype(np.uint32)
        _, first, kind = np.unique(keys, return_index=True, return_inverse=True)
        arcs, counts = [(0, 1.0)], []
        for phone, state in self.tuples[first, :2].tolist():
            if not 0 <= state < len(topology.get(phone, ())):
                raise QfmllrError(f"the topology has no state {state} for phone {phone}")
            arcs += topology[phone][state].arcs
            counts.append(len(topology[phone][state].arcs))
        sizes = np.array(counts, np.int64)
        if log_probs is not None and len(log_probs) != sizes[kind].sum() + 1:
            raise QfmllrError(
                f"there are {sizes[kind].sum()} transitions but {len(log_probs) - 1} probabilities"
            )
        if len(arcs) == 1 or self.tuples[:, 2:].min() < 0:
            raise QfmllrError("the transition model is empty, or has a negative pdf")
        arc = np.append(0, runs((1 + np.cumsum(sizes) - sizes)[kind], sizes[kind]))
        self.tuple_of = np.append(0, np.repeat(np.arange(len(kind)), sizes[kind]))
        self.destination_of = np.array([to for to, _ in arcs])[arc]
        self.phone_of, self.state_of, forward, loop = self.tuples[self.tuple_of].T.copy()
        self.is_self_loop = self.destination_of == self.state_of
        self.pdf_of = np.where(self.is_self_loop, loop, forward)
        if log_probs is None:
            log_probs = np.log([probability for _, probability in arcs])[arc]
        self.log_probs = np.asarray(log_probs, np.float32)

    @property
    def num_ids(self) -> int:
        return len(self.pdf_of) - 1

    def pdfs_of_phones(self, phones: list[int]) -> Array:
        """The pdfs that the given phones use."""
        if unknown := sorted(set(phones) - set(self.topology)):
            raise QfmllrError(f"the model has no phone {unknown[0]}")
        used = self.tuples[np.isin(self.tuples[:, 0], phones), 2:]
        return np.unique(used, return_counts=True)[
            0
        ]  # without counts, it imports the slow numpy.ma

    def expected_frames(self) -> Array:
        """By transition-id: the mean length of the state that it leaves; 0 for a self-loop."""
        staying = np.bincount(self.tuple_of[1:], (np.exp(self.log_probs) * self.is_self_loop)[1:])
        lengths: Array = ~self.is_self_loop / np.maximum(1 - staying[self.tuple_of], 1e-3)
        return lengths

    def count_moves(self, post: Posteriors) -> tuple[int, int]:
        """Count moves into a phone's later states, and those among them from another phone.

        Only neighbouring frames with one transition-id each are looked at.
        """
        alone = np.diff(post.offsets) == 1
        entries = post.offsets[:-2][alone[:-1] & alone[1:]]
        before, after = post.ids[entries], post.ids[entries + 1]
        moved = self.tuple_of[before] != self.tuple_of[after]
        inside = self.state_of[after] > 0
        impossible = moved & inside & (self.phone_of[before] != self.phone_of[after])
        return int((moved & inside).sum()), int(impossible.sum())


class Model(NamedTuple):
    """A final.mdl; or a single GMM, which has no transitions."""

    gmm: Gmm
    transitions: TransitionModel | None = None
