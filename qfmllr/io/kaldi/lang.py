"""The files of a language directory: Kaldi's data/lang, or what make-lang writes."""

import contextlib
import os
import re
from collections.abc import Iterator

from qfmllr.errors import QfmllrError
from qfmllr.io.files import read_bytes, read_lines
from qfmllr.io.kaldi.datadir import make_directory, write_lines
from qfmllr.io.kaldi.objects import to_bytes, to_text
from qfmllr.io.language.lexicon import LexiconFile
from qfmllr.io.text import SPACES, decode_text
from qfmllr.model.lexicon import RESERVED, Lexicon, LexiconOptions, Pronunciation
from qfmllr.model.transitions import TransitionModel

_WEIGHTED = (
    "lexiconp_silprob.txt"  # lexicon.txt with four numbers per line, if any entry has numbers
)
_DISAMBIGUATION = re.compile(r"#[0-9]+|#nonterm.*")
_ID = re.compile(r"[0-9]{1,9}")


def _fields(path: str, data: bytes) -> Iterator[tuple[int, list[str]]]:
    """Each line's number and words. Only ASCII white space separates."""
    for number, line in enumerate(decode_text(data, path).split("\n"), 1):
        if line := line.strip(SPACES):
            yield number, [to_text(field) for field in to_bytes(line).split()]


def symbol_number(fields: list[str], path: str, line_number: int) -> int:
    """The number on a line of a symbol table."""
    if len(fields) != 2 or not _ID.fullmatch(fields[1]):
        raise QfmllrError(f"'{path}', line {line_number}: expected a symbol and its number")
    return int(fields[1])


def parse_symbols(data: bytes, name: str) -> dict[str, int]:
    """A table such as words.txt or phones.txt, from a file's bytes; `name` is for messages."""
    return {fields[0]: symbol_number(fields, name, line) for line, fields in _fields(name, data)}


def read_symbols(path: str) -> dict[str, int]:
    return parse_symbols(read_bytes(path), path)


def read_numbers(path: str) -> list[int]:
    """A list of ids, as in oov.int or phones/silence.csl."""
    fields = " ".join(read_lines(path)).replace(":", " ").split()
    if not all(map(_ID.fullmatch, fields)):
        raise QfmllrError(f"'{path}' must hold only the numbers of phones or words")
    return [int(field) for field in fields]


def read_word_boundaries(path: str) -> dict[int, str]:
    """phones/word_boundary.int: each phone's position in a word."""
    places = {}
    for number, fields in _fields(path, read_bytes(path)):
        kinds = "nonword", "begin", "internal", "end", "singleton"
        if len(fields) != 2 or not _ID.fullmatch(fields[0]) or fields[1] not in kinds:
            raise QfmllrError(f"'{path}', line {number}: expected a phone's number and its place")
        places[int(fields[0])] = fields[1]
    return places


def _weighted_line(entry: Pronunciation) -> str:
    pause = entry.pause_probability or LexiconOptions.silence_probability
    numbers = entry.probability, pause, entry.after_silence, entry.after_speech
    return " ".join([entry.word, *map(repr, numbers), *entry.phones])


def write_lang(path: str, lexicon: Lexicon) -> None:
    make_directory(f"{path}/phones")
    for name, symbols in (("phones", lexicon.phones), ("words", lexicon.words)):
        write_lines(f"{path}/{name}.txt", (f"{symbol} {n}" for symbol, n in symbols.items()))
    write_lines(f"{path}/phones/silence.csl", [":".join(map(str, lexicon.silences))])
    write_lines(f"{path}/lexicon.txt", (" ".join([e.word, *e.phones]) for e in lexicon.entries))
    if all(entry.is_plain for entry in lexicon.entries):
        with contextlib.suppress(FileNotFoundError):
            os.unlink(f"{path}/{_WEIGHTED}")
    else:
        write_lines(f"{path}/{_WEIGHTED}", map(_weighted_line, lexicon.entries))


def open_own_lexicon(path: str) -> LexiconFile:
    """The lexicon in a directory that `write_lang` made."""
    if os.path.exists(f"{path}/{_WEIGHTED}"):
        return LexiconFile(f"{path}/{_WEIGHTED}", columns=4)
    return LexiconFile(f"{path}/lexicon.txt", columns=0)


def read_lang(path: str, transitions: TransitionModel | None = None) -> Lexicon:
    """All of a directory that `write_lang` made, checked against the model that is to use it."""
    file = open_own_lexicon(path)
    lexicon = Lexicon.of(file)
    for name, symbols in (("phones", lexicon.phones), ("words", lexicon.words)):
        if read_symbols(f"{path}/{name}.txt") != symbols:
            raise QfmllrError(
                f"'{path}/{name}.txt' does not match {os.path.basename(file.path)}; "
                "run make-lang again"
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


def read_vocabulary(path: str) -> list[str]:
    """The words of either kind of directory, without <eps>, <s>, #0 and the like."""
    if not os.path.exists(f"{path}/L.fst"):
        return read_lang(path).vocabulary
    words = read_symbols(f"{path}/words.txt")
    return [word for word in words if word not in RESERVED and not _DISAMBIGUATION.fullmatch(word)]
