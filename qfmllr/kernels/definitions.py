"""The constants and types that the C kernels, their twins and their callers all agree on."""

from typing import NamedTuple
from zlib import crc32

import numpy as np

from qfmllr.arrays import Array

# ---- Transcript graphs ----

PAUSE = 2**31 - 1  # the output label of optional silence
LEAF, SPLIT, TABLE = 0, 1, 2  # the kinds of node in a tree; see model/tree.py
PDF_CLASS, NOWHERE = -1, -1
MAX_WIDTH = 15
SORTED_FROM = 16  # a state of L.fst with this many arcs must have them sorted by output
MAX_EPSILON_STEPS = 100_000
EPSILON_CYCLE = -1  # a failure; a positive one is a phone that has no HMM in some context


class Hmms(NamedTuple):
    """A transition model, arranged for building graphs.

    A move is a transition that leaves its HMM state. Its row is that state, the state's forward and
    self-loop pdf classes, the move's index among the state's transitions, and the self-loop's
    index or -1. Rows of -1 pad a topology's moves. In `follows`, move m has the index m + 1, and
    index 0 is the outside: row 0 says which moves may begin a phone, column 0 which may end it.
    """

    topology_of: Array  # (phones,) int32; -1 for a number that is no phone
    moves: Array  # (topologies, M, 5) int32
    follows: Array  # (topologies, M + 1, M + 1) uint8: whether the column may come after the row
    pdf_offsets: Array  # (pdfs + 1,) int32: the rows of `tuples` that have each forward pdf
    tuples: Array  # (N, 4) int32: phone, HMM state, self-loop pdf, first transition-id
    costs: Array  # (transition-ids + 1,) float32


# ---- The front end ----

EPSILON = float(np.finfo(np.float32).eps)  # the floor of every energy


class MfccPlan(NamedTuple):
    """All that turns samples into cepstra. The arrays are float32."""

    first_sample: int  # where frame 0 starts; beyond its ends the signal is mirrored
    shift: int
    dither: float
    remove_dc: bool
    preemphasis: float
    window: Array  # (frame length,)
    mel_banks: Array  # (bands, FFT size / 2)
    dct: Array  # (cepstra, bands), liftered
    energy_column: int  # the cepstrum that the log energy replaces, or -1
    raw_energy: bool  # measure it before pre-emphasis and the window
    energy_floor: float


# ---- The learned prior ----


class Colouring(NamedTuple):
    """White coordinates u stand for the step left @ mix_pairs(u, own, other) @ right."""

    left: Array  # (d, d)
    right: Array  # (d + 1, d + 1)
    own: Array  # (d, d)
    other: Array  # (d, d), symmetric


class Spectrum(NamedTuple):
    """A symmetric matrix whose eigenvalue is `rest`, except along a few directions."""

    directions: Array  # (rank, d (d + 1)) float32, orthonormal
    values: Array  # (rank,)
    rest: float


def mix_pairs(change: Array, own: Array, other: Array) -> Array:
    """In [B c], or a stack of them, B_ij becomes own_ij B_ij + other_ij B_ji."""
    linear, mixed = change[..., :-1], change.copy()
    mixed[..., :-1] = own * linear + other * linear.swapaxes(-1, -2)
    return mixed


# ---- FST files ----

STATE_BYTES, ARC_BYTES = 12, 16
INCOMPLETE, CORRUPT = -1, -2

# ---- The index of a text's lines ----

START, END, NEXT, FOREIGN = range(4)


def slot_of(word: bytes, num_slots: int) -> int:
    return crc32(word.lower()) % num_slots
