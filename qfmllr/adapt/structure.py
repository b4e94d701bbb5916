"""Which entries of a transform [A b] are free."""

from typing import NamedTuple

import numpy as np

from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.settings import integers, option_name

UPDATE_TYPES = ("full", "block", "diag", "offset", "none")
BLOCKS_HELP = "For the block type: sizes such as 13:13:13, or a number of equal blocks."


class Block(NamedTuple):
    """Some rows of [A b], and the columns that they use: their own, and the bias."""

    rows: slice
    columns: Array | slice

    def of_matrix(self, matrix: Array) -> Array:
        return np.ascontiguousarray(matrix[self.rows, self.columns])

    def of_stack(self, stack: Array) -> Array:
        """From a (d, d + 1, d + 1) stack with a matrix for each row."""
        return stack[self.rows, self.columns][:, :, self.columns]


def _block_lengths(sizes: str, dim: int) -> list[int]:
    """From a list of sizes, or from one number: that many equal blocks."""
    lengths = integers(sizes, option_name("blocks"))
    if len(lengths) == 1 and 0 < lengths[0] < dim:
        lengths = [dim // lengths[0]] * lengths[0]
    if sum(lengths) != dim or min(lengths) < 1:
        raise QfmllrError(
            f"{option_name('blocks')}={sizes} does not divide the model's {dim} dimensions"
        )
    return lengths


def blocks_of(update_type: str, sizes: str, dim: int) -> list[Block]:
    """The diagonal blocks of A. The types offset and none leave A alone, and so have no blocks."""
    if update_type == "full":
        return [Block(slice(0, dim), slice(0, dim + 1))]
    if update_type in ("offset", "none"):
        return []
    lengths = [1] * dim if update_type == "diag" else _block_lengths(sizes, dim)
    ends = np.cumsum(lengths).tolist()
    return [
        Block(slice(end - length, end), np.r_[end - length : end, dim])
        for end, length in zip(ends, lengths, strict=True)
    ]


def free_entries(update_type: str, blocks: list[Block], dim: int) -> Array:
    """A (d, d + 1) mask of the entries of [A b] that an update may change."""
    mask = np.zeros((dim, dim + 1), bool)
    mask[:, dim] = update_type != "none"
    for block in blocks:
        mask[block.rows, block.columns] = True
    return mask
