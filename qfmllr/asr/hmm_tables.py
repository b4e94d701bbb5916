"""A transition model as the tables from which graphs are built."""

import numpy as np

from qfmllr.arrays import Array, offsets_of
from qfmllr.errors import QfmllrError
from qfmllr.kernels.definitions import Hmms
from qfmllr.model.transitions import HmmState, TransitionModel

TRANSITION_SCALE = 1.0
SELF_LOOP_SCALE = 0.1  # Kaldi's: durations count about as much as the scaled acoustics do
_MOST_MOVES = 1000


def transition_costs(model: TransitionModel, scale: float, self_loop_scale: float) -> Array:
    """The cost of each transition-id, scaled as by Kaldi's aligners.

    The choice between staying in a state and leaving it has the self-loop scale. The choice of
    where to go on leaving has the other.
    """
    log_probs, loops = model.log_probs.astype(np.float64), model.is_self_loop.copy()
    loops[0] = False
    staying = np.zeros(len(model.tuples))
    staying[model.tuple_of[loops]] = np.exp(log_probs[loops])
    leaving = np.log(np.maximum(1 - staying, 1e-10))[model.tuple_of]
    moving = self_loop_scale * leaving + scale * (log_probs - leaving)
    costs: Array = -np.where(loops, self_loop_scale * log_probs, moving).astype(np.float32)
    return costs


def _next_states(states: tuple[HmmState, ...], state: int) -> list[int]:
    """The state, and those that it leads to through states that emit nothing."""
    found = [state]
    for at in found:
        if not 0 <= at < len(states):
            raise QfmllrError(f"the model's topology has a transition to the missing state {at}")
        if states[at].forward_class < 0:
            found += [to for to, _ in states[at].arcs if to not in found]
    return found


def _moves(states: tuple[HmmState, ...]) -> tuple[list[tuple[int, ...]], list[list[bool]]]:
    """One topology's part of `Hmms.moves` and `Hmms.follows`."""
    moves, destinations = list[tuple[int, ...]](), [0]
    for state, (forward_class, loop_class, arcs) in enumerate(states):
        if forward_class >= 0 > loop_class:
            raise QfmllrError("the model's topology has a state with no pdf for its self-loop")
        targets = [to for to, _ in arcs]
        loop = targets.index(state) if state in targets else -1
        for index, to in enumerate(targets):
            if to != state and forward_class >= 0:
                moves.append((state, forward_class, loop_class, index, loop))
                destinations.append(to)
    if not 0 < len(moves) <= _MOST_MOVES:
        raise QfmllrError(f"the model's topology has a phone with {len(moves)} transitions")
    sources = [len(states) - 1, *(move[0] for move in moves)]
    reached = [_next_states(states, to) for to in destinations]
    return moves, [[source in own for source in sources] for own in reached]


def hmm_tables(model: TransitionModel, scale: float, self_loop_scale: float) -> Hmms:
    topologies = list(dict.fromkeys(model.topology.values()))
    topology_of = np.full(max(model.topology) + 1, -1, np.int32)
    topology_of[list(model.topology)] = [topologies.index(own) for own in model.topology.values()]
    parts = [_moves(states) for states in topologies]
    most = max(len(own) for own, _ in parts)
    moves = np.full((len(parts), most, 5), -1, np.int32)
    follows = np.zeros((len(parts), most + 1, most + 1), np.uint8)
    for topology, (own, order) in enumerate(parts):
        moves[topology, : len(own)] = own
        follows[topology, : len(order), : len(order)] = order

    first_ids = 1 + offsets_of(np.bincount(model.tuple_of[1:], minlength=len(model.tuples)))[:-1]
    forward_pdfs = model.tuples[:, 2]
    tuples = np.column_stack([model.tuples[:, [0, 1, 3]], first_ids])
    return Hmms(
        topology_of,
        moves,
        follows,
        offsets_of(np.bincount(forward_pdfs)),
        np.ascontiguousarray(tuples[np.argsort(forward_pdfs, kind="stable")]),
        transition_costs(model, scale, self_loop_scale),
    )
