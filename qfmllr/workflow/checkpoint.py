"""The checkpoint from which a killed train-ivector goes on."""

import contextlib
import os
import zlib

import numpy as np

from qfmllr import log
from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.io.files import read_object, write_object
from qfmllr.io.methods.eigenvoices import CHECKPOINT
from qfmllr.model.methods.eigenvoices import Eigenvoices


class Checkpoint:
    """A file that belongs to one run: whatever decides the result goes into its digest.

    With an empty name, nothing is kept.
    """

    def __init__(self, name: str):
        if os.path.exists(name) and not os.path.isfile(name):
            raise QfmllrError(f"'{name}' is not a plain file; give another --checkpoint")
        self.name, self._digest = name, 0

    def depends_on(self, *parts: Array | str) -> None:
        for part in parts:
            data = part.encode() if isinstance(part, str) else np.ravel(part).data
            self._digest = zlib.crc32(data, self._digest)

    def load(self) -> Eigenvoices | None:
        if not os.path.exists(self.name):
            return None
        try:
            run, extractor = read_object(self.name, CHECKPOINT)
        except QfmllrError as error:
            raise QfmllrError(f"{error}; remove it, or give another --checkpoint") from None
        if run == f"{self._digest:08x}":
            return extractor
        log.warning(f"'{self.name}' is from other data or options, so training starts again")
        return None

    def save(self, extractor: Eigenvoices) -> None:
        if self.name:
            write_object(self.name, CHECKPOINT, (f"{self._digest:08x}", extractor))

    def remove(self) -> None:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(self.name)
