"""The files of a language or graph directory: lexicon, symbol tables, ARPA models and FSTs."""

import contextlib
import os
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path

import kaldifst

from qfmllr import log
from qfmllr.asr.graph import Fst
from qfmllr.asr.lexicon import BACKOFF, SILENCE, Lexicon
from qfmllr.errors import QfmllrError
from qfmllr.io.datadir import make_directory, write_lines
from qfmllr.io.files import read_lines
from qfmllr.io.objects import to_bytes, to_text
from qfmllr.io.outputs import Output
from qfmllr.model.transitions import TransitionModel


def _fields(path: str) -> Iterator[tuple[int, list[str]]]:
    """Each line's number and words. As in tables, only ASCII white space separates."""
    for number, line in enumerate(read_lines(path), 1):
        if line:
            yield number, [to_text(field) for field in to_bytes(line).split()]


def read_lexicon(path: str) -> Lexicon:
    entries = []
    for number, (word, *phones) in _fields(path):
        if not phones or "<eps>" in phones or re.fullmatch(r"[01]\.\d+", phones[0]):
            raise QfmllrError(f"'{path}', line {number}: '{word}' must be followed by just phones")
        entries.append((word, phones))
    lexicon = Lexicon.of(entries)
    if not lexicon.entries:
        raise QfmllrError(f"'{path}' has no words")
    return lexicon


def write_lang(path: str, lexicon: Lexicon) -> None:
    make_directory(f"{path}/phones")
    for name, symbols in (("phones", lexicon.phones), ("words", lexicon.words)):
        write_lines(f"{path}/{name}.txt", (f"{symbol} {n}" for symbol, n in symbols.items()))
    write_lines(f"{path}/phones/silence.csl", [str(lexicon.phones[SILENCE])])
    write_lines(f"{path}/lexicon.txt", (" ".join([w, *phones]) for w, phones in lexicon.entries))


def read_symbols(path: str) -> dict[str, int]:
    symbols = {}
    for number, fields in _fields(path):
        if len(fields) != 2 or not re.fullmatch(r"[0-9]{1,9}", fields[1]):
            raise QfmllrError(f"'{path}', line {number}: expected a symbol and its number")
        symbols[fields[0]] = int(fields[1])
    return symbols


def read_lang(path: str, transitions: TransitionModel | None = None) -> Lexicon:
    """A directory that `write_lang` made, checked against the model that is to use it."""
    lexicon = read_lexicon(f"{path}/lexicon.txt")
    for name, symbols in (("phones", lexicon.phones), ("words", lexicon.words)):
        if read_symbols(f"{path}/{name}.txt") != symbols:
            raise QfmllrError(
                f"'{path}/{name}.txt' does not match lexicon.txt; run make-lang again"
            )
    if transitions:
        states = {(phone, state) for phone, state, *_ in transitions.tuples.tolist()}
        if len(states) < len(transitions.tuples):
            raise QfmllrError(
                f"the model has triphones, so it needs its own HCLG.fst, not '{path}'"
            )
        if sorted(transitions.topology) != list(range(1, len(lexicon.phones))):
            raise QfmllrError(
                f"'{path}' has {len(lexicon.phones) - 1} phones, "
                f"but the model has {len(transitions.topology)}"
            )
    return lexicon


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Hide what OpenFst prints, so that a failure makes one ERROR line, ours."""
    saved = os.dup(2)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)


def read_graph(path: str, transitions: TransitionModel) -> Fst:
    """An HCLG.fst. The decoder trusts its labels, so a sample of them is checked on the model."""
    if not os.path.isfile(path):
        raise QfmllrError(f"cannot read '{path}': there is no such file")
    with _quietly(), contextlib.suppress(MemoryError, ValueError):
        graph = None
        graph = kaldifst.StdFst.read(os.fsencode(path))
    if graph is None or graph.start < 0:
        raise QfmllrError(f"'{path}' is empty, truncated, or not an FST of standard arcs")
    for state in range(0, graph.num_states, 1 + graph.num_states // 2000):
        for arc in kaldifst.ArcIterator(graph, state):
            label = arc.ilabel
            if label > transitions.num_ids or (
                label and arc.nextstate == state and not transitions.is_self_loop[label]
            ):
                raise QfmllrError(f"'{path}' was made for another model: see its label {label}")
    return graph


def write_graph(path: str, graph: Fst) -> None:
    with tempfile.TemporaryDirectory() as scratch, Output(path) as output:
        if not kaldifst.StdConstFst(graph).write(f"{scratch}/fst"):
            raise QfmllrError(f"cannot write '{path}': '{scratch}' has no room for a draft")
        output.write(Path(scratch, "fst").read_bytes())


def read_arpa(path: str, words: dict[str, int]) -> Fst:
    """G from an ARPA file. kaldilm aborts on bad input, so it gets a process of its own."""
    import shlex
    import subprocess
    import sys

    lines = read_lines(f"gunzip -c < {shlex.quote(path)} |" if path.endswith(".gz") else path)
    if "\\data\\" not in lines or "\\end\\" not in lines:
        raise QfmllrError(f"'{path}' is not a whole ARPA file: \\data\\ or \\end\\ is missing")
    with tempfile.TemporaryDirectory() as scratch:
        write_lines(f"{scratch}/arpa", lines)
        write_lines(f"{scratch}/words", (f"{word} {n}" for word, n in words.items()))
        options = [f"--disambig-symbol={BACKOFF}", "--read-symbol-table=words"]
        done = subprocess.run(
            [sys.executable, "-m", "kaldilm", *options, "--max-arpa-warnings=-1", "arpa", "G"],
            cwd=scratch,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
        )
        messages = to_text(done.stderr).strip().splitlines() or ["no reason given"]
        if done.returncode:
            cause = next((line[4:] for line in messages if line.startswith("[E]")), messages[-1])
            raise QfmllrError(f"'{path}' is not a usable ARPA file: {cause}")
        if dropped := [line[4:] for line in messages if "skipped" in line]:
            log.warning(f"'{path}': {len(dropped)} n-grams are left out; the first: {dropped[0]}")
        grammar = kaldifst.StdVectorFst.read(f"{scratch}/G")
    arcs = (arc for s in range(grammar.num_states) for arc in kaldifst.ArcIterator(grammar, s))
    if not any(arc.olabel for arc in arcs):
        raise QfmllrError(f"'{path}' has no word of the lexicon; do they differ in case?")
    return grammar
