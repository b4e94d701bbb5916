"""A language model's text: a sentence per line, with keys or without, in a lexicon's spelling."""

from collections import Counter

from qfmllr import log
from qfmllr.asr.text import fold
from qfmllr.asr.words import Word, WordMatcher
from qfmllr.errors import QfmllrError
from qfmllr.io.files import read_lines
from qfmllr.io.text import split_fields


def is_word(field: str, matcher: WordMatcher) -> bool:
    """Whether a line's first field has only words of the lexicon, and so is probably no key."""
    return all(word.entry for word in matcher.words(field))


def _has_keys(path: str, firsts: list[str], matcher: WordMatcher) -> bool:
    """Lines have keys unless most start with a word of the lexicon. Any doubt is a warning."""
    words = [first for first in firsts if is_word(first, matcher)]
    keyed = 2 * len(words) <= len(firsts)
    if words:
        reading = "keys all the same" if keyed else "words: the text is taken to have no keys"
        log.warning(
            f"'{path}': {len(words)} of {len(firsts)} lines start with a word of the lexicon, such "
            f"as '{words[0]}'; first fields count as {reading}; --keys=true or false decides it"
        )
    return keyed


def read_sentences(path: str, matcher: WordMatcher, keys: bool | None = None) -> list[list[Word]]:
    """Each line's words. `keys` says whether lines start with one; None judges by the lexicon."""
    lines = [split_fields(line) for line in read_lines(path) if line]
    firsts = [fields[0] for fields in lines]
    if keys is None:
        keys = _has_keys(path, firsts, matcher)
    if keys and (repeated := [key for key, count in Counter(firsts).items() if count > 1]):
        raise QfmllrError(
            f"'{path}' has the duplicate key '{repeated[0]}'; if it has no keys, give --keys=false"
        )
    return [matcher.written_words(" ".join(fields[1:] if keys else fields)) for fields in lines]


def spelling(sentence: list[Word]) -> tuple[str, ...]:
    """The lexicon's words; one that it lacks is folded, so that equal sentences come out equal."""
    return tuple(word.entry or fold(word.typed) for word in sentence)
