"""The last stages of Kaldi's feature pipes, done in this process as one matrix product.

Kaldi's scripts read `apply-cmvn ... | splice-feats | transform-feats | transform-feats |`. Passing
the frames from one of those to the next takes longer than most of our programs' own work. So the
head of the pipe is run unchanged, and the stages after it are applied as its entries are read.
The shell runs the whole of any pipe that we do not recognise exactly.
"""

import os
import re
from typing import Any, NamedTuple, TypeVar

import numpy as np

from qfmllr import log
from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.frontend.features import delta_matrix
from qfmllr.io.kaldi.objects import MATRIX, to_text
from qfmllr.io.kaldi.packed import PACKED_MATRIX, PackedMatrix
from qfmllr.io.kaldi.readers import TableLookup, TableReader
from qfmllr.io.kaldi.tokens import Codec
from qfmllr.model.methods.transforms import PreparedTransform, compose
from qfmllr.tables.job import Job
from qfmllr.tables.transforms import TransformTable

T = TypeVar("T")

_MATRICES: tuple[Codec[Any], ...] = (MATRIX, PACKED_MATRIX)
_WORD = r"[\w.,:/=+@%-]+"  # nothing that the shell would expand or unquote
_FILE = r"[\w./+@%][\w./+@%-]*"
_TABLE = rf"(?:ark|scp)[a-z,]*:{_FILE}"
_PLAIN_PIPE = re.compile(rf"(ark(?:,(?:s|cs|o))*:) *((?:{_WORD} *\| *|{_WORD} +)+)(?<=\|) *", re.A)
_TRANSFORM = re.compile(
    rf"transform-feats (?:--utt2spk=({_TABLE}) )?({_TABLE}|{_FILE}) ark:- ark:-"
)
_SPLICE = re.compile(r"splice-feats(?: --(?:left|right)-context=\d\d?)* ark:- ark:-")
_SPLICE_OF_TABLE = re.compile(rf"(splice-feats(?: --\S+)*) ({_TABLE}) ark:-")
_SUBSAMPLE = re.compile(r"subsample-feats --n=([1-9]\d?) ark:- ark:-")
_DELTAS = re.compile(r"add-deltas(?: --delta-order=[0-4]| --delta-window=[1-9])* ark:- ark:-")


class Context(NamedTuple):
    """What splice-feats or add-deltas takes from the frames around each one."""

    left: int = 0
    right: int = 0
    deltas: tuple[int, int] | None = None  # their order and window

    def matrix(self, dim: int) -> Array:
        """The map from a spliced frame to the stage's output."""
        if self.deltas:
            return delta_matrix(dim, *self.deltas)
        return np.eye((self.left + 1 + self.right) * dim)


class Pipe(NamedTuple):
    head: str  # the rspecifier of what is left to the shell
    context: Context
    transforms: list[tuple[str, str]]  # each one's TRANS, and its --utt2spk or nothing
    stride: int  # the --n of a last subsample-feats


def _is_standard_program(name: str) -> bool:
    """Whether a name runs a compiled program or our launcher, and not someone's own script."""
    for folder in os.get_exec_path():
        path = os.path.join(folder, name)
        if os.path.isfile(path) and os.access(path, os.X_OK):
            try:
                with open(path, "rb") as file:
                    start = file.read(32)
            except OSError:
                return False
            return start.startswith((b"\x7fELF", b"\xcf\xfa\xed\xfe", b"#!/bin/sh\n# qfmllr"))
    return False


def _context(stage: str) -> Context | None:
    options = {name: int(value) for name, value in re.findall(r"--([\w-]+)=(\d+)", stage)}
    if _SPLICE.fullmatch(stage) and _is_standard_program("splice-feats"):
        return Context(options.get("left-context", 4), options.get("right-context", 4))
    if _DELTAS.fullmatch(stage) and _is_standard_program("add-deltas"):
        order, window = options.get("delta-order", 2), options.get("delta-window", 2)
        return Context(order * window, order * window, (order, window))
    return None


def split_pipe(rspecifier: str) -> Pipe | None:
    """A feature pipe's head and the stages that we can do; None if there are no such stages."""
    if not (plain := _PLAIN_PIPE.fullmatch(rspecifier.rstrip())):
        return None
    stages = [" ".join(stage.split()) for stage in plain[2].split("|")[:-1]]
    if (head := _SPLICE_OF_TABLE.fullmatch(stages[0])) and _is_standard_program("copy-feats"):
        stages[:1] = f"copy-feats {head[2]} ark:-", f"{head[1]} ark:- ark:-"
    stride = 1
    if (last := _SUBSAMPLE.fullmatch(stages[-1])) and _is_standard_program("subsample-feats"):
        stride, stages = int(last[1]), stages[:-1]
    transforms: list[tuple[str, str]] = []
    while len(stages) > 1 and (stage := _TRANSFORM.fullmatch(stages[-1])):
        if "/dev/" in stages[-1] or not _is_standard_program("transform-feats"):
            return None
        transforms.insert(0, (stage[2], stage[1] or ""))
        stages.pop()
    if context := _context(stages[-1]) if len(stages) > 1 else None:
        stages.pop()
    if not context and not transforms:
        return None
    return Pipe(f"{plain[1]}{' | '.join(stages)} |", context or Context(), transforms, stride)


class Stages:
    """Applies a pipe's stages to one utterance after another, and logs as their programs do."""

    def __init__(self, pipe: Pipe):
        self._context, self._stride = pipe.context, pipe.stride
        self._job = Job(lenient=True)  # the stages' tables and skips are not the program's own
        self._transforms = [
            TransformTable(self._job, *names, pipe.head) for names in pipe.transforms
        ]
        self._matrices: list[Array] = []
        self._dim = 0
        self._prepare(1, [])

    def _prepare(self, dim: int, matrices: list[Array]) -> None:
        product = np.pad(self._context.matrix(dim), ((0, 0), (0, 1)))
        for matrix in matrices:
            product = compose(matrix, product)
        left, right, _ = self._context
        self._product = PreparedTransform(product, dim, left, right)
        self._dim, self._matrices = dim, matrices

    def apply(self, key: str, feats: Array) -> Array | None:
        """None if a stage drops the utterance."""
        left, right, deltas = self._context
        if not feats.size and deltas:
            log.warning(f"Empty feature matrix for key {key}")
            return None
        if not feats.size:
            raise QfmllrError(f"key '{key}': the utterance has no frames to splice or transform")
        frames, dim = feats.shape
        width, matrices = dim * (deltas[0] + 1 if deltas else left + 1 + right), []
        for stage in self._transforms:
            if (matrix := stage.matrix_for(key, frames, width)) is None:
                return None
            width = len(matrix)
            matrices.append(matrix)
        if dim != self._dim or list(map(id, matrices)) != list(map(id, self._matrices)):
            self._prepare(dim, matrices)
        return np.ascontiguousarray(self._product(feats)[:: self._stride])

    def finish(self) -> None:
        """Close the stages' tables. train_sat.sh reads the log determinants from these lines."""
        self._job.close_inputs()
        for stage in self._transforms:
            for line in stage.totals():
                log.info(line, "transform-feats")


class _StageError(QfmllrError):
    """An error at which the stage's Kaldi program would have exited."""


class _Fused:
    """A mixin for a table's class, which passes each entry through the stages as it is read."""

    def __init__(self, rspecifier: str, pipe: Pipe, packed: bool):
        self._stages, self._packed = Stages(pipe), packed
        super().__init__(pipe.head, MATRIX)  # type: ignore[call-arg]
        self.name, self._finished = rspecifier, False

    def _next(self) -> tuple[bytes, Any] | None:
        while entry := super()._next():  # type: ignore[misc]
            key, feats = entry
            try:
                feats = self._stages.apply(to_text(key), feats)
            except QfmllrError as error:
                raise _StageError(str(error)) from None
            if feats is not None:
                return key, PackedMatrix.of(feats) if self._packed else feats
        return None

    def close(self) -> None:
        super().close()  # type: ignore[misc]
        if not self._finished:
            self._finished = True
            self._stages.finish()


class _FusedReader(_Fused, TableReader[Any]):
    pass


class _FusedLookup(_Fused, TableLookup[Any]):
    _stage_failed = False

    def _next(self) -> tuple[bytes, Any] | None:
        """As in Kaldi, a table that is looked up by key just ends where its pipe fails."""
        try:
            return None if self._stage_failed else super()._next()
        except _StageError as error:
            log.warning(f"{error}; '{self.name}' ends here")
            self._stage_failed = True
            return None


class FusingJob(Job):
    """A job that does the last stages of its feature pipes itself."""

    def read(self, rspecifier: str, codec: Codec[T]) -> TableReader[T]:
        if codec in _MATRICES and (pipe := split_pipe(rspecifier)):
            return self.adopt(_FusedReader(rspecifier, pipe, codec is PACKED_MATRIX))
        return super().read(rspecifier, codec)

    def lookup(self, rspecifier: str, codec: Codec[T]) -> TableLookup[T]:
        if codec in _MATRICES and (pipe := split_pipe(rspecifier)):
            return self.adopt(_FusedLookup(rspecifier, pipe, codec is PACKED_MATRIX))
        return super().lookup(rspecifier, codec)
