"""An alignment whose phones and their frames are given. Only the states inside each are sought."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from qfmllr.arrays import Array
from qfmllr.asr.search import Beam, Scores, Search
from qfmllr.errors import QfmllrError
from qfmllr.model.graph import Graph
from qfmllr.model.transitions import TransitionModel

_NO_PRUNING = Beam(1e9)
_ACOUSTIC_SCALE = 0.1
_MOST_STATES = 64  # that a phone's shortest path may have


def phone_graphs(chain: Graph) -> Iterator[Graph]:
    """The HMM of each phone in its context, from `TranscriptGraphs.of_phones`.

    In that graph, the states of a phone are neighbours, and come after those of the phone before.
    """
    sources, enters = chain.sources(), chain.outputs > 0
    firsts = np.full(chain.outputs.max() + 1, chain.num_states)
    np.minimum.at(firsts, chain.outputs[enters] - 1, chain.targets[enters])
    may_end = np.isfinite(chain.finals)
    may_end[sources[enters]] = True
    before = 0  # the first state of the phone before
    for first, stop in pairwise(firsts.tolist()):
        own = np.arange(chain.offsets[before], chain.offsets[stop])
        own = own[(chain.targets[own] >= first) & (chain.targets[own] < stop)]
        arcs = chain.arcs[own]
        arcs[:, 3] -= first - 1
        finals = np.append(np.inf, np.where(may_end[first:stop], 0, np.inf)).astype(np.float32)
        yield Graph.from_sources(0, np.maximum(sources[own] - (first - 1), 0), arcs, finals)
        before = first


def pinned_alignment(
    chain: Graph, edges: Array, scores: Scores, transitions: TransitionModel
) -> Array:
    """(T,) transition-ids, in which phone i has the frames from edges[i] to edges[i + 1]."""
    spans = pairwise(edges.tolist())
    return np.concatenate(
        [
            _states(graph, scores.part(start, stop), transitions)
            for graph, (start, stop) in zip(phone_graphs(chain), spans, strict=True)
        ]
    )


def _states(graph: Graph, scores: Scores, transitions: TransitionModel) -> Array:
    """A phone that has fewer frames than states skips some states, but never its last."""
    search = Search(graph, transitions, scores.num_pdfs, _ACOUSTIC_SCALE)
    if path := search.complete_path(scores, [_NO_PRUNING]):
        return path.alignment
    count = len(scores.frames)
    for length in range(count + 1, _MOST_STATES):
        stretched = Scores(scores.gmm, scores.frames[np.arange(length) * count // length])
        if path := search.complete_path(stretched, [_NO_PRUNING]):
            return path.alignment[np.linspace(length - 1, 0, count).astype(int)[::-1]]
    raise QfmllrError(f"the model's topology has a phone that cannot last {count} frames")
