"""ARPA files: back-off language models of any order, as text."""

import re
import sys
from collections import Counter

from qfmllr import log
from qfmllr.errors import QfmllrError
from qfmllr.io.text import SPACES
from qfmllr.model.ngrams import END, NEVER, Ngrams, Weights

_MARK = re.compile(r"^[ \t]*(\\data\\|\\\d+-grams:|ngram +\d+ *= *\d+)[ \t]*$", re.M | re.I)
_COUNT = re.compile(r"ngram\s+(\d{1,3})\s*=\s*(\d{1,12})", re.I)
_SECTION = re.compile(r"\\(\d{1,3})-grams:", re.I)
_FIELD = re.compile(r"\S+", re.ASCII)
_ROUNDING = 1e-3  # by which a logarithm of 1 may be above 0


def looks_like_arpa(text: str) -> bool:
    """Also true of a damaged one, which must not be read as sentences."""
    return bool(_MARK.search(text))


def _word(field: str) -> str:
    """A file that was put in upper case has <S> and </S>."""
    return field.lower() if field in ("<S>", "</S>") else sys.intern(field)


def _entry(line: str, order: int) -> tuple[tuple[str, ...], Weights]:
    first, *rest = _FIELD.findall(line)
    if len(rest) not in (order, order + 1):
        raise ValueError
    probability, backoff = float(first), float(rest[order]) if rest[order:] else 0.0
    if not (probability <= _ROUNDING and backoff <= -NEVER):  # NaN fails too
        raise ValueError
    return tuple(map(_word, rest[:order])), Weights(max(probability, NEVER), max(backoff, NEVER))


def parse_arpa(text: str, name: str) -> Ngrams:
    """`name` is for messages. Comments may come before \\data\\ and after \\end\\."""
    lines = [line.strip(SPACES) for line in text.split("\n")]
    marks = {line.lower(): at for at, line in enumerate(lines) if line.startswith("\\")}
    if not marks.get("\\data\\", len(lines)) < marks.get("\\end\\", 0):
        raise QfmllrError(f"'{name}' is not a whole ARPA file: \\data\\ or \\end\\ is missing")
    ngrams: Ngrams = {}
    declared, order = Counter[int](), 0
    for at in range(marks["\\data\\"] + 1, marks["\\end\\"]):
        if not (line := lines[at]):
            continue
        try:
            if section := _SECTION.fullmatch(line):
                order = int(section[1])
            elif order:
                words, weights = _entry(line, order)
                ngrams[words] = weights
            elif count := _COUNT.fullmatch(line):
                declared[int(count[1])] = int(count[2])
            else:
                raise ValueError
        except ValueError:
            entry = f"a log probability up to 0, a {order}-gram, and perhaps a back-off weight"
            expected = entry if order else "'ngram N=COUNT' or '\\1-grams:'"
            raise QfmllrError(
                f"'{name}' is not a usable ARPA file: line {at + 1} is '{line[:60]}'; "
                f"expected {expected}"
            ) from None
    if (END,) not in ngrams:
        raise QfmllrError(f"'{name}' is not a usable ARPA file: its 1-grams lack {END}")
    if (found := Counter(map(len, ngrams))) != declared:
        order = min(n for n in found | declared if found[n] != declared[n])
        log.warning(f"'{name}' has {found[order]} {order}-grams, but declares {declared[order]}")
    if orphans := [words for words in ngrams if words[1:] and words[:-1] not in ngrams]:
        log.warning(
            f"'{name}': {len(orphans)} n-grams are left out, since their first words are not "
            f"listed as an n-gram; the first is '{' '.join(orphans[0])[:60]}'"
        )
    return ngrams


def format_arpa(ngrams: Ngrams) -> str:
    counts = sorted(Counter(map(len, ngrams)).items())
    lines = ["\\data\\", *(f"ngram {order}={count}" for order, count in counts)]
    for order, _ in counts:
        lines += ["", f"\\{order}-grams:"]
        for words in sorted(words for words in ngrams if len(words) == order):
            probability, backoff = ngrams[words]
            last = f"\t{backoff:.6f}" if backoff else ""
            lines.append(f"{probability:.6f}\t{' '.join(words)}{last}")
    return "\n".join([*lines, "", "\\end\\", ""])
