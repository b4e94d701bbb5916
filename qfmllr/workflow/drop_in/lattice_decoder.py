"""Feeding log-likelihoods to Kaldi's latgen-faster-mapped, which makes the lattices.

That program reuses its tokens' memory from one utterance to the next, in an ever more scattered
order, and within minutes of speech it runs at a third of its first speed. So where its outputs can
be joined, a new process takes over every few utterances, and the log gets one set of totals.
"""

import os
import re
import shlex
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.io.kaldi.objects import MATRIX
from qfmllr.io.kaldi.specifiers import parse_wspecifier
from qfmllr.io.kaldi.writers import TableWriter
from qfmllr.tables.job import Job

DECODER = "latgen-faster-mapped"

Likelihoods = tuple[str, Array]  # a key, and (T, pdfs)

_LEAST_FRAMES = 2000  # for one process
_GRAPH_BYTES_PER_FRAME = 4000  # each process reads the graph, so a large one must serve longer

_TIME = re.compile(rb"LOG .* Time taken (\S+)s: real-time factor")
_DONE = re.compile(rb"LOG .* Done (\d+) utterances, failed for (\d+)")
_LIKELIHOOD = re.compile(rb"LOG .* Overall log-likelihood per frame is (\S+) over (\d+) frames")


@dataclass
class _Totals:
    """The sums of the lines that end each process's log."""

    seconds: float = 0.0
    done: int = 0
    failed: int = 0
    log_likelihood: float = 0.0
    frames: int = 0

    def relay(self, lines: Iterable[bytes]) -> None:
        """Add up a process's totals, and pass on the rest of its log."""
        for line in lines:
            if found := _TIME.match(line):
                self.seconds += float(found[1])
            elif found := _DONE.match(line):
                self.done += int(found[1])
                self.failed += int(found[2])
            elif found := _LIKELIHOOD.match(line):
                if frames := int(found[2]):
                    self.log_likelihood += float(found[1]) * frames
                    self.frames += frames
            else:
                sys.stderr.buffer.write(line)
        sys.stderr.buffer.flush()

    def lines(self) -> list[str]:
        frames = max(self.frames, 1)
        return [
            f"Time taken {self.seconds:g}s: real-time factor assuming 100 frames/sec is "
            f"{100 * self.seconds / frames:g}",
            f"Done {self.done} utterances, failed for {self.failed}",
            f"Overall log-likelihood per frame is {self.log_likelihood / frames:g} "
            f"over {self.frames} frames.",
        ]


def _batch(first: Likelihoods, rest: Iterator[Likelihoods], frames: int) -> Iterator[Likelihoods]:
    """`first`, and as many of the rest as bring the frames to that number."""
    yield first
    frames -= len(first[1])
    while frames > 0 and (utterance := next(rest, None)):
        yield utterance
        frames -= len(utterance[1])


def _feed(job: Job, command: str, utterances: Iterable[Likelihoods]) -> None:
    with TableWriter(f"ark,b:| {command}", MATRIX) as decoder:
        for key, likelihoods in utterances:
            decoder.write(key, likelihoods)
            job.done()


def _decode_in_batches(
    job: Job, command: list[str], frames: int, utterances: Iterator[Likelihoods], lattices: str
) -> None:
    """`lattices` is an archive, to which each process's own is added."""
    spec, totals = parse_wspecifier(lattices), _Totals()
    output = job.output(spec.archive or "-")
    with tempfile.TemporaryDirectory(prefix="qfmllr-") as folder:
        part, messages = Path(folder, "lattices"), Path(folder, "log")
        words = [*command, f"ark,t:{part}" if spec.binary is False else f"ark:{part}"]
        # Status 1 means that no utterance got a lattice, which is no fault in a single batch.
        line = f"{shlex.join(words)} 2>{shlex.quote(str(messages))} || exit $(($? == 1 ? 0 : $?))"
        for first in utterances:
            part.write_bytes(b"")
            messages.write_bytes(b"")
            try:
                _feed(job, line, _batch(first, utterances, frames))
            finally:
                totals.relay(messages.read_bytes().splitlines(keepends=True))
            if missing := job.num_done - totals.done - totals.failed:
                raise QfmllrError(f"{DECODER} ended without accounting for {missing} utterances")
            with part.open("rb") as file:
                shutil.copyfileobj(file, output)
            output.flush()
    job.require_work()
    if not totals.done:
        raise QfmllrError(f"{DECODER} made no lattice; {totals.failed} utterances failed")
    job.totals(*totals.lines())


def make_lattices(
    job: Job,
    options: Sequence[str],
    model: str,
    graph: str,
    utterances: Iterator[Likelihoods],
    outputs: Sequence[str],
) -> None:
    """`outputs` are the tables of lattices, words and alignments; the last two may be empty."""
    command = [DECODER, *options, model, graph, "ark:-"]
    lattices, *others = outputs
    if os.path.isfile(graph) and not any(others) and parse_wspecifier(lattices).script is None:
        frames = max(_LEAST_FRAMES, os.path.getsize(graph) // _GRAPH_BYTES_PER_FRAME)
        _decode_in_batches(job, command, frames, utterances, lattices)
    else:
        _feed(job, shlex.join([*command, *outputs]), utterances)
