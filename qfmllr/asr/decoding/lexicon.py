"""L: from phones to words, with optional silence around each word.

It has disambiguation symbols, so that L o G can be determinised: inputs that are not phones. They
mark the grammar's back-off, and the end of each pronunciation that equals or starts another.
"""

from collections import Counter
from collections.abc import Mapping
from math import inf

from qfmllr.model.graph import Graph
from qfmllr.model.lexicon import LexiconOptions, Pronunciation, cost_of

Phones = tuple[int, ...]
_START, _AFTER_SPEECH, _PAUSE, _AFTER_SILENCE = range(4)


def lexicon_graph(
    entries: Mapping[int, Mapping[Phones, Pronunciation]],
    options: LexiconOptions,
    silence: int,
    backoff: tuple[int, int],
) -> Graph:
    """`entries` has the pronunciations of each word's number.

    `backoff` is the first disambiguation symbol, which is above all phones, and the word BACKOFF.
    """
    spellings = [phones for own in entries.values() for phones in own]
    prefixes = {phones[:n] for phones in spellings for n in range(len(phones))}
    repeats, used = Counter([*spellings, (silence,)]), Counter[Phones]()

    # Words start from a state of their own after silence only if that changes some cost.
    endings = options.final_non_silence_correction, options.final_silence_correction
    corrected = endings[0] != endings[1] or any(
        entry.after_silence != entry.after_speech
        for own in entries.values()
        for entry in own.values()
    )
    after_pause = _AFTER_SILENCE if corrected else _AFTER_SPEECH
    finals = {_AFTER_SPEECH: cost_of(endings[0]), after_pause: cost_of(endings[1])}
    pause = options.initial_silence_probability
    arcs = [
        (_START, _AFTER_SPEECH, 0, 0, cost_of(1 - pause)),
        (_START, _PAUSE, 0, 0, cost_of(pause)),
    ]
    arcs += [(state, state, *backoff, 0.0) for state in finals]
    states = _AFTER_SILENCE + 1

    def add_path(
        sources: dict[int, float], phones: Phones, word: int, ends: dict[int, float]
    ) -> None:
        """From any of some states to any of some others, each with its cost."""
        nonlocal states
        if repeats[phones] > 1 or phones in prefixes:
            used[phones] += 1
            phones = (*phones, backoff[0] + used[phones])
        for phone in phones[:-1]:
            arcs.extend((source, states, phone, word, cost) for source, cost in sources.items())
            sources, word, states = {states: 0.0}, 0, states + 1
        for source, cost in sources.items():
            arcs.extend((source, end, phones[-1], word, cost + ends[end]) for end in ends)

    add_path({_PAUSE: 0.0}, (silence,), 0, {after_pause: 0.0})
    for word, own in entries.items():
        for phones, entry in own.items():
            after_speech, after_silence, going_on, pausing = options.costs(entry)
            sources = {_AFTER_SPEECH: after_speech, after_pause: after_silence}
            add_path(sources, phones, word, {_AFTER_SPEECH: going_on, _PAUSE: pausing})
    return Graph.from_arcs((arc for arc in arcs if arc[4] < inf), finals)
