"""The kernel that indexes a text's lines by their first words."""

from qfmllr.kernels.choice import extension
from qfmllr.kernels.twins import lines as twins

native = extension("lines")

index_lines = native.index_lines if native else twins.index_lines
