"""Viterbi beam search.

A token is a state with the least cost of reaching it. Each frame passes the tokens along the
emitting arcs, drops those beyond a cutoff, and follows epsilon arcs within the same cutoff.

A beam is wide because the right path may lag behind the best token for a while. An earlier path
through the same graph can be a guide: it shows that lag, so a narrow beam beyond it is enough.

In a decoding graph, most arcs cost so much that no acoustic score could bring their tokens back
within the cutoff. Given the most that a frame may gain on the best token, they are not scored.
"""

from typing import NamedTuple

import numpy as np

from qfmllr.arrays import Array, Triple, offsets_of, runs
from qfmllr.kernels.twins.frames import log_likelihoods

# Acoustic scale, beam, least and most tokens to keep, the most that one frame may gain; and whether
# the C kernel may go by windows of frames. That prunes less, as c/by_windows.h explains.
Pruning = tuple[float, float, int, int, float, bool]
Found = tuple[bytes, bool, float, float]  # int32 (word, frame)s, complete, graph and acoustic costs

_HALVINGS = 8  # of the interval in which a cutoff is sought
_WIDEST = 8  # the most by which min_active multiplies the beam
_LARGEST = float(np.finfo(np.float32).max)
_BLOCK = 256  # frames that the twin scores at a time


class _Arcs(NamedTuple):
    """Some of a graph's arcs: state s owns indices[offsets[s] : offsets[s + 1]]."""

    offsets: Array
    indices: Array

    def leaving(self, states: Array) -> tuple[Array, Array]:
        """The arcs that leave the states, and for each the place of its source among them."""
        sizes = self.offsets[states + 1] - self.offsets[states]
        arcs = self.indices[runs(self.offsets[states], sizes)]
        return arcs, np.repeat(np.arange(len(states)), sizes)


class Network(NamedTuple):
    """A graph laid out for the search. Its arrays are by arc, except for `finals`."""

    start: int
    emitting: _Arcs
    epsilons: _Arcs
    inputs: Array
    outputs: Array
    pdfs: Array
    costs: Array
    targets: Array
    finals: Array


class _Tokens(NamedTuple):
    states: Array
    costs: Array
    arcs: Array  # by which each arrived
    sources: Array  # the states that those left

    def where(self, chosen: Array) -> "_Tokens":
        return _Tokens(*(column[chosen] for column in self))

    def recombined(self, ties: Array) -> "_Tokens":
        """The best for each state, in order of state. Of equal costs, the least of `ties` wins."""
        order = np.lexsort((ties, self.costs, self.states))
        return self.where(order[np.diff(self.states[order], prepend=-1) > 0])


def network(graph: tuple[int, Array, Array, Array], pdf_of: Array, num_pdfs: int) -> Network:
    """From a Graph, whose inputs `pdf_of` maps to pdfs."""
    start, offsets, arcs, finals = graph
    inputs, outputs, costs, targets = arcs.T
    if inputs.max(initial=0) >= len(pdf_of) or pdf_of[inputs].max(initial=0) >= num_pdfs:
        raise ValueError("an arc is out of range")
    emitting, epsilons = (
        _Arcs(offsets_of(chosen)[offsets], np.flatnonzero(chosen))
        for chosen in (inputs > 0, inputs == 0)
    )
    pdfs, costs = pdf_of[inputs], costs.view(np.float32)
    return Network(start, emitting, epsilons, inputs, outputs, pdfs, costs, targets, finals)


def _advanced(net: Network, tokens: _Tokens, kind: _Arcs) -> _Tokens:
    arcs, places = kind.leaving(tokens.states)
    costs = tokens.costs[places] + net.costs[arcs]
    return _Tokens(net.targets[arcs], costs, arcs, tokens.states[places])


def _cutoff(costs: Array, beam: float, min_active: int, max_active: int) -> float:
    """The beam's edge, moved by bisection if it would keep too many tokens or too few."""
    best = float(costs.min())
    low, high = best, min(best + beam, _LARGEST)
    within = np.count_nonzero(costs <= high)
    too_many = within > max_active
    if not too_many and within >= min_active:
        return high
    if not too_many:
        low, high = high, min(best + _WIDEST * beam, _LARGEST)
        if len(costs) <= min_active:
            return high
    most = max_active if too_many else min_active - 1
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        if np.count_nonzero(costs <= middle) > most:
            high = middle
        else:
            low = middle
    return low if too_many else high


def _closure(net: Network, tokens: _Tokens, limit: float) -> _Tokens:
    """The tokens within the limit, with all that epsilon arcs reach from them within it."""
    tokens = fresh = tokens.where(tokens.costs <= limit)
    rounds = 0
    while len(fresh.states):
        if (rounds := rounds + 1) > len(tokens.states) + 1:
            raise ArithmeticError("a cycle of epsilon arcs has a negative cost")
        reached = _advanced(net, fresh, net.epsilons)
        reached = reached.where(reached.costs <= limit)
        both = _Tokens(*map(np.concatenate, zip(tokens, reached, strict=True)))
        before = np.full(len(both.states), np.inf, np.float32)
        old, tokens = tokens, both.recombined(np.arange(len(both.states)))
        before[np.searchsorted(tokens.states, old.states)] = old.costs
        fresh = tokens.where(tokens.costs < before[: len(tokens.states)])
    return tokens


def _trace_back(net: Network, history: list[_Tokens], state: int) -> list[int]:
    """The arcs of the path that ends in a state; history[t] holds the tokens before frame t."""
    arcs: list[int] = []
    t = len(history) - 1
    while True:
        place = np.searchsorted(history[t].states, state)
        arc, state = history[t].arcs[place], history[t].sources[place]
        if arc < 0:
            return arcs[::-1]
        arcs.append(arc)
        t -= int(net.inputs[arc] > 0)


def best_path(
    net: Network,
    model: Triple | None,
    rounded: Triple | None,
    x: Array,
    pruning: Pruning,
    out: tuple[Array, Array, Array | None],
    fixed: tuple[Array, Array] | None,
    guide: tuple[Array | None, float],
) -> Found | None:
    """Search (T, d) features under a model or, without one, (T, pdfs) log-likelihoods.

    `out` gets the path's (T,) transition-ids, (T,) log-likelihoods and, if asked, the (T,) states
    that its frames lead to. The path ends in a final state if any token does.
    A word's frame is the first that the path emits from the word's arc on. None if no token lasts.
    `rounded` is None, or the model in 16 bits, which the C kernel may use in its place.
    `fixed` is a (T,) int32 mask of frames, and the (pdfs,) log-likelihoods that those have.
    `guide` is the (T,) pdfs of an earlier path or None, and the beam beyond that path.
    """
    acoustic_scale, beam, min_active, max_active, most_gain, _ = pruning
    guide_pdfs, guided_beam = guide
    none = np.array([-1])
    start = _Tokens(np.array([net.start]), np.zeros(1, np.float32), none, none)
    history, removed, edge = [_closure(net, start, _LARGEST)], 0.0, np.inf
    for t in range(len(x)):
        if t % _BLOCK == 0:
            block = x[t : t + _BLOCK]
            scores = log_likelihoods(model, block) if model else block
        tokens = _advanced(net, history[-1], net.emitting)
        is_near = tokens.costs <= np.float64(edge + acoustic_scale * most_gain)
        if t < len(x) - 1 and is_near.any():
            tokens = tokens.where(is_near)
        own = fixed[1] if fixed and fixed[0][t] else scores[t % _BLOCK]
        acoustic = np.float32(acoustic_scale) * own[net.pdfs[tokens.arcs]]
        tokens = tokens._replace(costs=tokens.costs - acoustic)
        best = tokens.costs.min(initial=np.inf)
        if not np.isfinite(best):
            return None
        limits = beam, min_active, max_active
        if guide_pdfs is not None:
            lag = tokens.costs[net.pdfs[tokens.arcs] == guide_pdfs[t]].min(initial=np.inf) - best
            if lag < _WIDEST * beam:
                limits = float(lag + guided_beam), 0, max_active
        tokens = tokens.recombined(tokens.arcs)
        limit = _LARGEST if t == len(x) - 1 else _cutoff(tokens.costs, *limits)
        tokens, edge = _closure(net, tokens, limit), limit - float(best)
        history.append(tokens._replace(costs=tokens.costs - best))
        removed += float(best)

    tokens = history[-1]
    endings = net.finals[tokens.states].astype(np.float64)
    complete = bool(np.isfinite(endings).any())
    if not complete:
        endings[:] = 0
    last = np.argmin(tokens.costs + endings)
    arcs = np.array(_trace_back(net, history, tokens.states[last]), np.intp)
    inputs, outputs = net.inputs[arcs], net.outputs[arcs]
    alignment, on_path, states = out
    if states is not None:
        states[:] = net.targets[arcs[inputs > 0]]
    alignment[:], pdfs = inputs[inputs > 0], net.pdfs[arcs[inputs > 0]]
    if model:
        score_path(model, x, pdfs, on_path)
    else:
        on_path[:] = x[np.arange(len(x)), pdfs]
    if fixed:
        np.copyto(on_path, fixed[1][pdfs], where=fixed[0] != 0)
    words = np.column_stack([outputs, offsets_of(inputs > 0)[:-1]])[outputs > 0]
    graph_cost = float(net.costs[arcs].sum(dtype=np.float64))
    acoustic_cost = removed + float(tokens.costs[last]) - graph_cost
    return words.tobytes(), complete, graph_cost + float(endings[last]), acoustic_cost


def score_path(model: Triple, x: Array, pdfs: Array, out: Array) -> None:
    """out[t] is the log-likelihood of the frame x[t] under the pdf pdfs[t]."""
    rows, constants, offsets = model
    for at in range(0, len(x), _BLOCK):
        frames, own = x[at : at + _BLOCK], pdfs[at : at + _BLOCK]
        sizes = offsets[own + 1] - offsets[own]
        gaussians, terms = runs(offsets[own], sizes), np.hstack([frames, -0.5 * frames * frames])
        scores = np.einsum("ij,ij->i", rows[gaussians, : terms.shape[1]], terms.repeat(sizes, 0))
        starts = offsets_of(sizes)[:-1]
        out[at : at + _BLOCK] = np.logaddexp.reduceat(scores + constants[gaussians], starts)
