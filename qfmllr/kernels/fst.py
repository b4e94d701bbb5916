"""The kernels that read the states of an OpenFst vector FST from bytes."""

from qfmllr.kernels.choice import extension
from qfmllr.kernels.twins import fst as twins

native = extension("fst")

measure = native.measure if native else twins.measure
unpack = native.unpack if native else twins.unpack
