"""Feeding log-likelihoods to Kaldi's latgen-faster-mapped, which makes the lattices.

That program reuses its tokens' memory from one utterance to the next, which fragments it: after
some minutes of speech it runs at a third of its first speed. So where its outputs can be joined,
it is restarted every few utterances, and the log gets one set of totals. All data goes through
pipes, so no space is needed in TMPDIR.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import IO

from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.io.files import read_bytes
from qfmllr.io.kaldi.objects import MATRIX, to_bytes
from qfmllr.io.kaldi.specifiers import parse_wspecifier
from qfmllr.io.kaldi.tokens import Encoder
from qfmllr.io.kaldi.writers import TableWriter
from qfmllr.io.outputs import Output
from qfmllr.io.pipes import widen
from qfmllr.tables.job import Job

DECODER = "latgen-faster-mapped"

Likelihoods = tuple[str, Array]  # a key, and (T, pdfs)

_MIN_FRAMES = 2000  # for one process
_GRAPH_BYTES_PER_FRAME = 4000  # each process reads the graph, so a large one needs longer batches

_TIME = re.compile(rb"LOG .* Time taken (\S+)s: real-time factor")
_DONE = re.compile(rb"LOG .* Done (\d+) utterances, failed for (\d+)")
_LIKELIHOOD = re.compile(rb"LOG .* Overall log-likelihood per frame is (\S+) over (\d+) frames")
_WORD_IDS = re.compile(rb"(\S+) ((?:\d+ )*)\n")


def _words_by_id(table: str) -> dict[bytes, bytes]:
    fields = read_bytes(table).split()
    if len(fields) % 2 or not b"".join(fields[1::2]).isdigit():
        raise QfmllrError(f"'{table}' must have a word and its number on each line")
    return dict(zip(fields[1::2], fields[::2], strict=True))


class _Log:
    """Joins the logs of the decoder's processes, and adds up the totals that end each.

    It also turns word ids into words, so that a large words.txt is read once and not per process.
    """

    def __init__(self, word_table: str):
        self._word_table = word_table
        self._words = _words_by_id(word_table) if word_table else {}
        self.seconds = self.log_likelihood = 0.0
        self.done = self.failed = self.frames = 0

    def _spelled(self, key: bytes, ids: list[bytes]) -> bytes:
        if unknown := [number for number in ids if number not in self._words]:
            raise QfmllrError(f"'{self._word_table}' lacks the graph's word {int(unknown[0])}")
        return b" ".join([key, *(self._words[number] for number in ids), b"\n"])

    def relay(self, pipe: IO[bytes]) -> None:
        """Read one process's log to its end."""
        with pipe:
            for line in pipe:
                if found := _TIME.match(line):
                    self.seconds += float(found[1])
                elif found := _DONE.match(line):
                    self.done += int(found[1])
                    self.failed += int(found[2])
                elif found := _LIKELIHOOD.match(line):
                    if frames := int(found[2]):
                        self.log_likelihood += float(found[1]) * frames
                        self.frames += frames
                elif self._words and (found := _WORD_IDS.fullmatch(line)):
                    sys.stderr.buffer.write(self._spelled(found[1], found[2].split()))
                else:
                    sys.stderr.buffer.write(line)
                sys.stderr.buffer.flush()

    def totals(self) -> list[str]:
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


def _copy_lattices(pipe: IO[bytes], output: Output) -> None:
    with pipe:  # closing it after an error stops the decoder
        shutil.copyfileobj(pipe, output)
    output.flush()


def _send(job: Job, pipe: IO[bytes], utterances: Iterable[Likelihoods]) -> None:
    widen(pipe.fileno())
    with suppress(BrokenPipeError), pipe:  # the decoder's exit status will say why it stopped
        for key, likelihoods in utterances:
            job.done()
            encoder = Encoder(binary=True)
            MATRIX.write(encoder, likelihoods)
            pipe.writelines([to_bytes(key) + b" ", *encoder.parts])


def _decode_batch(
    job: Job, command: list[str], utterances: Iterable[Likelihoods], output: Output, log: _Log
) -> None:
    """Run one process of the decoder. Two threads drain its lattices and its log."""
    pipe = subprocess.PIPE
    decoder = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe)
    assert decoder.stdin and decoder.stdout and decoder.stderr
    with ThreadPoolExecutor(2) as pool:
        try:
            copying = pool.submit(_copy_lattices, decoder.stdout, output)
            relaying = pool.submit(log.relay, decoder.stderr)
            _send(job, decoder.stdin, utterances)
            status = decoder.wait()
        finally:
            decoder.kill()
            decoder.wait()
    copying.result()
    relaying.result()
    if status < 0:
        raise QfmllrError(f"{DECODER} was killed by signal {-status}")
    if status > 1:  # 1 means that no utterance got a lattice, which is fine in a single batch
        raise QfmllrError(f"{DECODER} exited with status {status}")
    if missing := job.num_done - log.done - log.failed:
        raise QfmllrError(f"{DECODER} ended without accounting for {missing} utterances")


def make_lattices(
    job: Job,
    options: Sequence[str],
    word_table: str,
    model: str,
    graph: str,
    utterances: Iterator[Likelihoods],
    outputs: Sequence[str],
) -> None:
    """`outputs` are the tables of lattices, words and alignments; the last two may be empty."""
    lattices, *others = outputs
    spec = parse_wspecifier(lattices)
    if not os.path.isfile(graph) or any(others) or spec.script is not None:  # use one process
        words = f"--word-symbol-table={word_table}"
        line = shlex.join([DECODER, *options, words, model, graph, "ark:-", *outputs])
        with TableWriter(f"ark,b:| {line}", MATRIX) as decoder:
            for key, likelihoods in utterances:
                decoder.write(key, likelihoods)
                job.done()
        return

    command = [DECODER, *options, model, graph, "ark:-"]
    command.append("ark,t:-" if spec.binary is False else "ark:-")
    if word_table:
        command.append("ark,t,f:/dev/stderr")  # the word ids, for the log
    output, log = job.output(spec.archive or "-"), _Log(word_table)
    frames = max(_MIN_FRAMES, os.path.getsize(graph) // _GRAPH_BYTES_PER_FRAME)
    for first in utterances:
        _decode_batch(job, command, _batch(first, utterances, frames), output, log)
    job.require_work()
    if not log.done:
        raise QfmllrError(f"{DECODER} made no lattice; {log.failed} utterances failed")
    job.totals(*log.totals())
