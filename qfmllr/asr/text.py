"""Typed text as words: what case, punctuation and Unicode's forms do not change."""

import re
import unicodedata

SENTENCE_MARKS = frozenset({"<s>", "</s>"})
APOSTROPHE, HYPHEN = "'", "-"
APOSTROPHES = "'`\u2018\u2019\u02bc\u00b4\uff07"
HYPHENS = "-\u2010\u2011\ufe63\uff0d"

# Soft hyphens, byte-order marks, joiners and marks of direction are not seen by whoever types them.
_UNSEEN = "\u00ad\ufeff\u200c\u200d\u200e\u200f\u2060\u202a\u202b\u202c\u202d\u202e"
_PLAIN = (
    dict.fromkeys(APOSTROPHES[1:], APOSTROPHE)
    | dict.fromkeys(HYPHENS[1:], HYPHEN)
    | dict.fromkeys(_UNSEEN, "")
)
_HYPHENS = re.compile(f"[{HYPHENS}]+")
_SPACE = re.compile(r"[\s\u200b]+")
_SENTENCE_MARK = re.compile(r"</?s>", re.IGNORECASE)
_DISAMBIGUATION_SYMBOL = re.compile(r"#+0\b")
_TAG = re.compile(r"(<[^<>]+>|\[[^\[\]]+\]|\{[^{}]+\})")  # <unk>, [noise], {laugh}
_SPOKEN_SIGNS = "%&@#"  # Unicode counts these as punctuation, but they are read aloud


def fold(word: str) -> str:
    """One form for all spellings that differ only in case, Unicode form or typography."""
    if word.isascii():
        return word.lower().replace("`", APOSTROPHE)
    for typographic, plain in _PLAIN.items():
        word = word.replace(typographic, plain)
    folded = unicodedata.normalize("NFKC", word).casefold()
    return unicodedata.normalize("NFKC", folded.replace("i\u0307", "i"))  # Turkish dotted capital


def tokens(text: str) -> list[str]:
    """What stands between spaces of any kind, as typed, without sentence marks."""
    return [token for token in _SPACE.split(_SENTENCE_MARK.sub(" ", text)) if token]


def as_kaldi_text(text: str) -> str:
    """A line for a data directory's `text`. Kaldi's scripts refuse what is taken out here."""
    if not text.isprintable():
        text = "".join(
            c for c in text if c.isspace() or unicodedata.category(c) not in ("Cc", "Cn")
        )
    return " ".join(tokens(_DISAMBIGUATION_SYMBOL.sub("0", text)))


def _separates(token: str, at: int) -> bool:
    """Whether a character is punctuation that ends a word. In 3.5 and 1,000 it is not."""
    character = token[at]
    if character in APOSTROPHES + HYPHENS + _SPOKEN_SIGNS:
        return False
    if character in ".,:" and token[at - 1 : at].isdigit() and token[at + 1 : at + 2].isdigit():
        return False
    return unicodedata.category(character).startswith("P")


def is_tag(token: str) -> bool:
    return bool(_TAG.fullmatch(token))


def split_at_tags(token: str) -> list[str]:
    """A token's tags, and the text around them."""
    return [part for part in _TAG.split(token) if part]


def unwrapped(token: str) -> list[str]:
    """A token, and what is left as the punctuation around it comes off: (U.S.), U.S.) U.S. U.S"""
    inside = [at for at, c in enumerate(token) if not unicodedata.category(c).startswith("P")]
    if not inside:
        return [token]
    starts = dict.fromkeys([0, max(inside[0] - 1, 0), inside[0]])
    ends = dict.fromkeys([len(token), min(inside[-1] + 2, len(token)), inside[-1] + 1])
    return [token[start:end] for start in starts for end in ends]


def split_at_hyphens(piece: str) -> list[str]:
    return [part for part in _HYPHENS.split(piece) if part]


def split_at_punctuation(token: str) -> list[str]:
    """A token's pieces, as typed. Apostrophes and hyphens stay, and so does a tag like [noise]."""
    if token.isalnum():
        return [token]
    pieces = []
    for part in split_at_tags(token):
        if is_tag(part):
            pieces.append(part)
        else:
            spaced = "".join(" " if _separates(part, at) else c for at, c in enumerate(part))
            pieces += spaced.split()
    return [piece for piece in pieces if fold(piece).strip(APOSTROPHE + HYPHEN)]


def normalize(text: str) -> list[str]:
    """The words of a text, with case, punctuation, sentence marks and Unicode forms folded.

    Hyphens separate words. An apostrophe stays inside a word, and tags such as <unk> stay whole.
    """
    words = []
    for token in tokens(text):
        for piece in map(fold, split_at_punctuation(token)):
            if is_tag(piece):
                words.append(piece)
            else:
                words += [part.strip(APOSTROPHE) for part in piece.replace(HYPHEN, " ").split()]
    return [word for word in words if word]
