"""The files of make-graph, through kaldifst: ARPA language models in, and HCLG.fst out."""

import shlex
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import kaldifst

from qfmllr import log
from qfmllr.errors import QfmllrError
from qfmllr.io.files import read_lines
from qfmllr.io.kaldi.datadir import write_lines
from qfmllr.io.kaldi.objects import to_text
from qfmllr.io.outputs import Output
from qfmllr.model.lexicon import BACKOFF

Fst = Any  # kaldifst has no type information


def write_graph(path: str, graph: Fst) -> None:
    with tempfile.TemporaryDirectory() as scratch, Output(path) as output:
        if not kaldifst.StdConstFst(graph).write(f"{scratch}/fst"):
            raise QfmllrError(
                f"cannot write '{path}': '{scratch}' has no room for a temporary file"
            )
        output.write(Path(scratch, "fst").read_bytes())


def read_arpa(path: str, words: dict[str, int]) -> Fst:
    """G from an ARPA file. kaldilm aborts on bad input, so it gets a process of its own."""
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
