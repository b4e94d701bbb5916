"""A back-off language model, as an ARPA file lists it."""

from typing import NamedTuple

BEGIN, END = "<s>", "</s>"
NEVER = -99.0  # what ARPA files write for the logarithm of 0


class Weights(NamedTuple):
    """Logarithms to base 10."""

    probability: float  # of the n-gram's last word, after its other words
    backoff: float = 0.0  # for a word that is not listed after the n-gram


Ngrams = dict[tuple[str, ...], Weights]  # of all orders
