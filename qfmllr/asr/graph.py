"""Graphs from transition-ids to words: H (HMMs), L (lexicon) and G (grammar), by kaldifst."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from math import inf, log
from typing import Any

import kaldifst

from qfmllr.asr.hmm_tables import SELF_LOOP_SCALE
from qfmllr.model.lexicon import BACKOFF, SILENCE, Lexicon, LexiconOptions
from qfmllr.model.transitions import TransitionModel

Fst = Any  # kaldifst has no type information


def _compile(arcs: Iterable[tuple[int, int, int, int, float]], finals: Iterable[int] = (0,)) -> Fst:
    """From (source, target, input, output, cost); the first arc leaves the start state."""
    lines = [" ".join(map(str, arc)) for arc in arcs]
    return kaldifst.compile("\n".join([*lines, *map(str, finals), ""]))


def hmm_fst(model: TransitionModel, markers: Iterable[int] = ()) -> Fst:
    """H, from transition-ids to phones, without context. `markers` pass through it.

    As in Kaldi's graphs, an HMM state's self-loops come after the transition that leaves it. So
    graph state t means "transition t was the last to leave a state", and state 0 is between phones.
    """
    ids = range(1, model.num_ids + 1)
    phone, source, target = model.phone_of, model.state_of, model.destination_of
    cost = (-SELF_LOOP_SCALE * model.log_probs).tolist()
    loops = {(phone[t], source[t]): t for t in ids if model.is_self_loop[t]}
    forward = [t for t in ids if not model.is_self_loop[t]]
    arcs = [(0, 0, model.num_ids + marker, marker, 0.0) for marker in markers]
    entering = defaultdict(list)
    for t in forward:
        entering[phone[t], target[t]].append(t)
    for t in forward:
        if source[t] == 0:
            arcs.append((0, t, t, phone[t], cost[t]))
        arcs += [(earlier, t, t, 0, cost[t]) for earlier in entering[phone[t], source[t]]]
        if loop := loops.get((phone[t], source[t])):
            arcs.append((t, t, loop, 0, cost[loop]))
        if target[t] == len(model.topology[phone[t]]) - 1:
            arcs.append((t, 0, 0, 0, 0.0))
    fst = _compile(sorted(arcs))
    kaldifst.arcsort(fst, sort_type="olabel")
    return fst


def lexicon_fst(lexicon: Lexicon, marked: bool = False) -> tuple[Fst, range]:
    """L, from phones to words, with optional silence around each word; and the markers it uses.

    If `marked`, L o G can be determinised: extra phones mark the language model's back-off, and
    the end of each pronunciation that equals or starts another.
    """
    start, between, pause, half = 0, 1, 2, log(2)
    silence, first_marker = lexicon.phones[SILENCE], len(lexicon.phones)
    spellings = [tuple(lexicon.phones[p] for p in entry.phones) for entry in lexicon.entries]
    prefixes = {phones[:n] for phones in spellings for n in range(len(phones))}
    repeats, used = Counter([*spellings, (silence,)]), Counter[tuple[int, ...]]()

    def mark(phones: tuple[int, ...]) -> tuple[int, ...]:
        if not marked or (repeats[phones] == 1 and phones not in prefixes):
            return phones
        used[phones] += 1
        return (*phones, first_marker + used[phones])

    # Words start from a state of their own after silence only if it changes some word's cost.
    corrected = any(entry.after_silence != entry.after_speech for entry in lexicon.entries)
    after_pause = pause + 1 if corrected else between
    hubs = sorted({between, after_pause})
    arcs = [(start, between, 0, 0, half), (start, pause, 0, 0, half)]
    states = max(pause, after_pause) + 1

    def add_path(
        sources: dict[int, float], phones: tuple[int, ...], word: int, ends: dict[int, float]
    ) -> None:
        """From any of some states to any of some others, each with its cost."""
        nonlocal states
        for phone in phones[:-1]:
            arcs.extend((source, states, phone, word, cost) for source, cost in sources.items())
            sources, word, states = {states: 0.0}, 0, states + 1
        for source, cost in sources.items():
            arcs.extend((source, end, phones[-1], word, cost + ends[end]) for end in ends)

    add_path({pause: 0.0}, mark((silence,)), 0, {after_pause: 0.0})
    options = LexiconOptions()
    for entry, phones in zip(lexicon.entries, spellings, strict=True):
        after_speech, after_silence, going_on, pausing = options.costs(entry)
        sources = {between: after_speech, after_pause: after_silence}
        add_path(
            sources, mark(phones), lexicon.words[entry.word], {between: going_on, pause: pausing}
        )
    if marked:
        arcs += [(hub, hub, first_marker, lexicon.words[BACKOFF], 0.0) for hub in hubs]
    fst = _compile((arc for arc in arcs if arc[4] < inf), hubs)
    kaldifst.arcsort(fst, sort_type="olabel")
    return fst, range(first_marker, first_marker + marked + max(used.values(), default=0))


def decoding_graph(model: TransitionModel, lexicon: Lexicon, grammar: Fst) -> Fst:
    """H o min(det(L o G)). Determinising in the log semiring brings word costs forward."""
    words, markers = lexicon_fst(lexicon, marked=True)
    lg = kaldifst.compose(words, grammar)
    kaldifst.determinize_star(lg, use_log=True)
    kaldifst.minimize_encoded(lg)
    hlg = kaldifst.compose(hmm_fst(model, markers), lg)
    # With the markers still in place, this merges phone ends but leaves the back-off arcs alone.
    kaldifst.rmepsilon(hlg)
    kaldifst.minimize_encoded(hlg)
    keep = [(0, 0, t, t, 0.0) for t in range(1, model.num_ids + 1)]
    erase = [(0, 0, 0, model.num_ids + marker, 0.0) for marker in markers]
    return kaldifst.compose(_compile(keep + erase), hlg)
