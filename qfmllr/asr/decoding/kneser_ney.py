"""An interpolated Kneser-Ney language model of any order."""

from collections import Counter
from collections.abc import Iterable, Sequence
from math import log10

from qfmllr.model.ngrams import BEGIN, END, NEVER, Ngrams, Weights

Counts = Counter[tuple[str, ...]]


def _counts(sentences: Iterable[Sequence[str]], known: set[str], order: int) -> list[Counts]:
    """Item n has the n-grams. Below the top order, each counts the words that it follows.

    An n-gram that follows no word, as at the start of a sentence, counts its occurrences.
    """
    counts = [Counts() for _ in range(order + 1)]
    for sentence in sentences:
        recent: tuple[str, ...] = (BEGIN,)
        for word in (*sentence, END):
            recent = (*recent, word)[-order:] if word in known else ()
            if len(recent) > 1:
                counts[len(recent)][recent] += 1
    for n in range(order, 1, -1):
        counts[n - 1].update(words[1:] for words in counts[n])
    return counts


def _usual_discount(counts: Counts) -> float:
    spectrum = Counter(counts.values())
    return (spectrum[1] + 1) / (spectrum[1] + 2 * spectrum[2] + 2)


def kneser_ney(
    sentences: Iterable[Sequence[str]],
    vocabulary: Iterable[str],
    order: int,
    discount: float | None = None,
) -> Ngrams:
    """p(w | h) = max(c(h, w) - D, 0) / c(h) + backoff(h) p(w | h without its first word).

    Each word's own count has a half added, so that every word can be recognised. N-grams with a
    word outside the vocabulary are left out. Without a `discount` D, the counts decide it.
    """
    known = {*vocabulary, END}
    counts = _counts(sentences, known, order)
    total = counts[1].total() + 0.5 * len(known)
    probability: dict[tuple[str, ...], float] = {
        (word,): (counts[1][word,] + 0.5) / total for word in sorted(known)
    }
    backoff: dict[tuple[str, ...], float] = {}
    for own in counts[2:]:
        taken = discount or _usual_discount(own)
        totals, followers = Counts(), Counter(words[:-1] for words in own)
        for words, count in own.items():
            totals[words[:-1]] += count
        backoff |= {history: taken * followers[history] / totals[history] for history in totals}
        for words, count in own.items():
            shared = backoff[words[:-1]] * probability[words[1:]]
            probability[words] = (count - taken) / totals[words[:-1]] + shared
    logs = {(BEGIN,): NEVER} | {words: log10(p) for words, p in probability.items()}
    return {words: Weights(own, log10(backoff.get(words, 1))) for words, own in logs.items()}
