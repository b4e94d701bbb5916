"""A Kneser-Ney bigram, written as an ARPA file."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import pairwise
from math import log10

BEGIN, END = "<s>", "</s>"


def kneser_ney_arpa(sentences: Iterable[Sequence[str]], vocabulary: Iterable[str]) -> str:
    """The interpolated bigram p(w | h) = max(c(h, w) - D, 0) / c(h) + backoff(h) p(w).

    p(w) counts the histories that w follows, plus a half so that every word can be recognised.
    Pairs with a word outside the vocabulary are left out.
    """
    words = sorted({*vocabulary, END})
    known = {*words, BEGIN}
    pairs = Counter(
        pair
        for sentence in sentences
        for pair in pairwise([BEGIN, *sentence, END])
        if known.issuperset(pair) and pair[1] != BEGIN and pair[0] != END
    )
    spectrum = Counter(pairs.values())
    discount = (spectrum[1] + 1) / (spectrum[1] + 2 * spectrum[2] + 2)

    histories = Counter(word for _, word in pairs)
    unigram = {word: (histories[word] + 0.5) / (len(pairs) + 0.5 * len(words)) for word in words}
    followers: dict[str, list[int]] = defaultdict(list)
    for (history, _), count in pairs.items():
        followers[history].append(count)
    total = {history: sum(counts) for history, counts in followers.items()}
    backoff = {history: discount * len(followers[history]) / total[history] for history in total}

    lines = ["\\data\\", f"ngram 1={len(words) + 1}", f"ngram 2={len(pairs)}", "", "\\1-grams:"]
    for word in [BEGIN, *words]:
        line = f"{log10(unigram[word]) if word != BEGIN else -99:.6f}\t{word}"
        lines.append(line + (f"\t{log10(backoff[word]):.6f}" if word in backoff else ""))
    lines += ["", "\\2-grams:"]
    for (history, word), count in sorted(pairs.items()):
        probability = (count - discount) / total[history] + backoff[history] * unigram[word]
        lines.append(f"{log10(probability):.6f}\t{history} {word}")
    return "\n".join([*lines, "", "\\end\\", ""])
