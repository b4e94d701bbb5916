"""A language model in a lexicon's spelling, from an ARPA file or from sentences."""

import gzip
import os
import re
import zlib
from collections.abc import Sequence
from typing import NamedTuple

from qfmllr import log
from qfmllr.asr.decoding.grammar import respelled
from qfmllr.asr.decoding.kneser_ney import kneser_ney
from qfmllr.asr.words import Word, WordMatcher, WordTally
from qfmllr.errors import QfmllrError
from qfmllr.io.files import read_text
from qfmllr.io.language.arpa import looks_like_arpa, parse_arpa
from qfmllr.io.text import decode_text, split_fields
from qfmllr.model.lexicon import UNKNOWN_WORDS
from qfmllr.model.ngrams import BEGIN, END, Ngrams
from qfmllr.workflow.sentences import is_word, spelling

# For sentences. Chosen on development speakers, as egs/adapt/README.md says.
ORDER, DISCOUNT = 3, 0.5
_ARPA_NAME = re.compile(r"\.arpa(\.gz)?$", re.IGNORECASE)

Source = str | os.PathLike[str] | Sequence[str]  # a file, or the sentences themselves


class LanguageModel(NamedTuple):
    ngrams: Ngrams
    tally: WordTally  # of the sentences' words, or of an ARPA file's 1-grams
    name: str  # for messages

    @property
    def vocabulary(self) -> list[str]:
        return sorted({word for words in self.ngrams for word in words} - {BEGIN, END})

    def warnings(self) -> list[str]:
        unknown = self.tally.describe_unknown("and cannot be recognised")
        return [f"{self.name}: {unknown}"] if unknown else []


def _read(path: str) -> str:
    if not path.lower().endswith(".gz"):
        return read_text(path)
    try:
        with gzip.open(path) as file:
            return decode_text(file.read(), path)
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise QfmllrError(f"cannot read '{path}' as a gzip file: {cause}") from None


def _of_arpa(ngrams: Ngrams, matcher: WordMatcher, name: str) -> LanguageModel:
    """The likeliest words are counted first, so that they are the ones that a warning names."""
    unigrams = sorted((n for n in ngrams if len(n) == 1), key=ngrams.__getitem__, reverse=True)
    tally, entries = WordTally(), {}
    for (typed,) in unigrams:
        found = matcher.written_words(typed)
        if len(found) == 1 and found[0].entry:
            entries[typed] = found[0].entry
            tally.add(found)
        elif typed not in (BEGIN, END, *UNKNOWN_WORDS):
            tally.add([Word(typed, None, False)])
    return LanguageModel(respelled(ngrams, entries), tally, name)


def _without_keys(lines: list[str], matcher: WordMatcher, name: str) -> list[str]:
    """Lines start with keys if their first fields all differ, and most are not words."""
    rows = [fields for line in lines if (fields := split_fields(line))]
    firsts = {fields[0] for fields in rows}
    if len(firsts) < len(rows) or 2 * sum(is_word(key, matcher) for key in firsts) >= len(rows):
        return lines
    if not any(fields[1:] for fields in rows):
        return lines
    log.info(f"The lines of {name} start with keys, such as '{rows[0][0][:40]}'.")
    return [" ".join(fields[1:]) for fields in rows]


def _of_sentences(lines: Sequence[str], matcher: WordMatcher, name: str) -> LanguageModel:
    sentences = list(filter(None, map(matcher.written_words, lines)))
    tally = WordTally()
    for sentence in sentences:
        tally.add(sentence)
    vocabulary = {word.entry for sentence in sentences for word in sentence if word.entry}
    ngrams = kneser_ney(map(spelling, sentences), vocabulary, ORDER, DISCOUNT)
    return LanguageModel(ngrams, tally, name)


def read_language_model(source: Source, matcher: WordMatcher) -> LanguageModel:
    """A file may be gzipped. Its contents show whether it is ARPA, or has a sentence per line."""
    if isinstance(source, str | os.PathLike):
        path = os.fspath(source)
        text, name = _read(path), f"'{path}'"
        if looks_like_arpa(text) or _ARPA_NAME.search(path):
            model = _of_arpa(parse_arpa(text, path), matcher, name)
        else:
            model = _of_sentences(_without_keys(text.split("\n"), matcher, name), matcher, name)
    else:
        model = _of_sentences(source, matcher, "the list of sentences")
    if not model.tally.total:
        raise QfmllrError(f"{model.name} has no words, so it is no language model")
    if set(model.vocabulary) <= set(UNKNOWN_WORDS):
        examples = ", ".join(f"'{word[:40]}'" for word, _ in model.tally.unknown.most_common(5))
        raise QfmllrError(
            f"{model.name} has no word of the lexicon" + (examples and f"; it has {examples}")
        )
    return model
