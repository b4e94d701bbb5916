"""Makes the words and the phones of a corrected utterance agree.

In Praat, moving a boundary on one tier leaves it where it was on the other. Of two such times, the
one that is further from the automatic boundary is the correction, and the other tier follows it.
"""

from bisect import bisect
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from qfmllr.errors import QfmllrError
from qfmllr.io.corpora.textgrid import Interval
from qfmllr.workflow.adaptation.corrections.matching import holder, matches
from qfmllr.workflow.adaptation.output.tiers import Tiers

_SAME = 0.005  # seconds by which two tiers may differ, and both be kept as they are
_ROUNDING = 1e-6

Pronounce = Callable[[Interval], list[Interval]]  # a word's phones, by a search within its times


def _already_agree(words: Sequence[Interval], phones: Sequence[Interval]) -> bool:
    def is_near(times: list[float], time: float) -> bool:
        return bisect(times, time - _SAME) < bisect(times, time + _SAME)

    starts, ends = [each.start for each in phones], [each.end for each in phones]
    return all(is_near(starts, word.start) and is_near(ends, word.end) for word in words)


def _owners(given: Tiers, automatic: Tiers, same_words: dict[int, int]) -> list[int | None]:
    """Each phone's word. If the tiers disagree, it is the word that the phone was in before."""
    owners = [holder(given.words, phone) for phone in given.phones]
    if not _already_agree(*given):
        word_of: dict[int | None, int] = {theirs: ours for ours, theirs in same_words.items()}
        for ours, theirs in matches(given.phones, automatic.phones, renamed=True).items():
            was_in = holder(automatic.words, automatic.phones[theirs])
            owners[ours] = word_of.get(was_in, owners[ours])
    latest = 0
    for index, owner in enumerate(owners):
        if owner is not None:
            owners[index] = latest = max(owner, latest)
    return owners


def _chosen(of_word: float, of_phone: float, automatic: float) -> float:
    phone_was_moved = abs(of_phone - automatic) > abs(of_word - automatic)
    return of_phone if phone_was_moved and abs(of_word - of_phone) > _SAME else of_word


def _within(word: Interval, phones: list[Interval], pronounce: Pronounce) -> list[Interval]:
    """The phones, from the word's start to its end. Inner boundaries stay, if there is room."""
    if not phones:
        return pronounce(word)
    moved = list(phones)
    if abs(phones[0].start - word.start) > _SAME:
        moved[0] = moved[0]._replace(start=word.start)
    if abs(phones[-1].end - word.end) > _SAME:
        moved[-1] = moved[-1]._replace(end=word.end)
    if moved == phones or all(each.end - each.start > _SAME for each in (moved[0], moved[-1])):
        return moved
    searched = pronounce(word)
    if [each.text for each in searched] == [each.text for each in phones]:
        return searched
    old = [phone[:2] for phone in phones]
    new = np.interp(old, (phones[0].start, phones[-1].end), word[:2]).round(6).tolist()
    return [Interval(start, end, own.text) for (start, end), own in zip(new, phones, strict=True)]


def in_agreement(given: Tiers, automatic: Tiers, pronounce: Pronounce) -> Tiers:
    """Every word gets phones. A phone outside the words stays, as a noise does."""
    given = given._replace(words=given.words or automatic.words)
    same_words = matches(given.words, automatic.words)
    phones_of: dict[int | None, list[Interval]] = {}
    for phone, owner in zip(given.phones, _owners(given, automatic, same_words), strict=True):
        phones_of.setdefault(owner, []).append(phone)

    words, phones = list[Interval](), list[Interval]()
    for index, (start, end, text) in enumerate(given.words):
        own = phones_of.get(index, [])
        if own and index in same_words:
            was = automatic.words[same_words[index]]
            start, end = _chosen(start, own[0].start, was.start), _chosen(end, own[-1].end, was.end)
        if (start := max(start, words[-1].end) if words else start) >= end:
            raise QfmllrError(f"at {end:.3f} s: the word '{text}' and its phones are far apart")
        words.append(Interval(start, end, text))
        phones += _within(words[-1], own, pronounce)
    phones += [phone for phone in phones_of.get(None, []) if holder(words, phone) is None]
    phones.sort()
    for index, (phone, later) in enumerate(pairwise(list(phones))):
        if later.start < phone.start + _ROUNDING:
            raise QfmllrError(f"at {later.start:.3f} s: '{phone.text}' and '{later.text}' overlap")
        phones[index] = phone._replace(end=min(phone.end, later.start))
    return Tiers(words, phones)
