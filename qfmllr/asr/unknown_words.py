"""Lets a word that the lexicon lacks take the speech that is there.

Such a word has the phones of a stand-in, such as spn. A model may never have been trained on
those, and then any neighbour fits the word's speech better. So the search scores the word's frames
with the filler: a model of all speech, which is one more pdf after the model's own. The path still
has the stand-in's transition-ids, so it is an alignment like any other.

In a graph, an input that emits the filler is its transition-id plus the size of `pdf_of`.
"""

from collections.abc import Sequence

import numpy as np

from qfmllr.arrays import Array, offsets_of, runs
from qfmllr.asr.doubt import stretches
from qfmllr.asr.search import Path
from qfmllr.asr.tuning import UNKNOWN
from qfmllr.asr.words import Word
from qfmllr.kernels.definitions import PAUSE
from qfmllr.model.graph import Graph
from qfmllr.model.transitions import TransitionModel


def spoken_length(typed: str) -> int:
    """About as many letters as the word would have in English. UTF-8 gives a syllable sign 3."""
    digits = sum(map(str.isdigit, typed))
    return max(len(typed.encode(errors="replace")) + (UNKNOWN.letters_per_digit - 1) * digits, 1)


def pdfs_with_filler(pdf_of: Array, filler_pdf: int) -> Array:
    """The pdf of each input of a graph in which some arcs emit the filler."""
    return np.append(pdf_of, np.full_like(pdf_of, filler_pdf))


def filled_graph(graph: Graph, words: Sequence[Word], num_inputs: int, frame_cost: float) -> Graph:
    """A transcript's graph in which unknown words emit the filler, at a cost for each frame."""
    labels = [index + 1 for index, word in enumerate(words) if word.is_unknown]
    if not labels:
        return graph
    is_filled = np.isin(graph.outputs, labels)
    reached, new = np.zeros(graph.num_states, bool), np.flatnonzero(is_filled)
    while len(new):  # a word's arcs are those up to the next label
        states = np.unique(graph.targets[new])
        states = states[~reached[states]]
        reached[states] = True
        new = runs(graph.offsets[states], graph.offsets[states + 1] - graph.offsets[states])
        new = new[graph.outputs[new] == 0]
        is_filled[new] = True
    graph = graph._replace(arcs=graph.arcs.copy())
    graph.inputs[is_filled] += num_inputs
    graph.costs[is_filled] += frame_cost
    return graph


def _usual_frames(words: Sequence[Word]) -> Array:
    """By label; 0 for a known word, and inside a run of unknown ones, which `_share` divides."""
    frames, (per_word, per_letter, most) = np.zeros(1 + len(words), int), UNKNOWN.usual_frames
    for first, stop in stretches(np.array([word.is_unknown for word in words], bool)):
        for at in first, stop - 1:
            frames[at + 1] = per_word + per_letter * spoken_length(words[at].typed)
    return np.minimum(frames, most)


def graph_for_unknown_words(
    graph: Graph, words: Sequence[Word], num_inputs: int, acoustic_scale: float
) -> Graph:
    """A filled graph in which each unknown word costs least at its usual length.

    The self-loop of a word's first state gets a chain of free copies, one for each frame of that
    length. To leave the chain early has a cost, and so has each frame beyond it.
    """
    short_cost, long_cost = (acoustic_scale * cost for cost in UNKNOWN.frame_costs)
    graph = filled_graph(graph, words, num_inputs, long_cost)
    sources, loop_of = graph.sources(), np.full(graph.num_states, -1)
    loops = np.flatnonzero(sources == graph.targets)
    loop_of[sources[loops]] = loops
    usual = _usual_frames(words)[np.where(graph.outputs == PAUSE, 0, graph.outputs)]
    entries = np.flatnonzero((usual > 0) & (loop_of[graph.targets] >= 0))
    states, firsts, chain_of = np.unique(graph.targets[entries], True, True)
    sizes = usual[entries[firsts]]
    starts = graph.num_states + offsets_of(sizes)
    links = np.arange(starts[0], starts[-1], dtype=np.int32)
    missing = starts[1:].repeat(sizes) - links - 1  # frames, on leaving the chain at each link

    into, onward = graph.arcs[entries], graph.arcs[loop_of[states].repeat(sizes)]
    onward[:, 2].view(np.float32)[:] -= long_cost
    exits = onward.copy()
    exits[:, 2].view(np.float32)[:] += short_cost * missing
    into[:, 3], onward[:, 3] = starts[chain_of], links + 1
    graph.costs[:] += short_cost * usual
    return Graph.from_sources(
        graph.start,
        np.concatenate([sources, sources[entries], links, links[missing > 0]]),
        np.concatenate([graph.arcs, into, exits, onward[missing > 0]]),
        np.append(graph.finals, np.full(len(links), np.inf, np.float32)),
    )


def unfilled_path(path: Path, words: Sequence[Word], model: TransitionModel) -> Path:
    """A path through a filled graph, with the model's own transition-ids.

    The filler cannot tell where one unknown word ends and the next begins. So those that follow
    each other without a pause share their frames in proportion to their lengths.
    """
    alignment = path.alignment % len(model.pdf_of)
    edges = np.append(path.word_frames, np.int32(len(alignment)))
    own = [None if label == PAUSE else words[label - 1] for label in path.words.tolist()]
    is_unknown = np.array([bool(word and word.is_unknown) for word in own], bool)
    filled = is_unknown.repeat(np.diff(edges))
    loop_of = np.zeros(len(model.tuples), np.int32)
    loops = 1 + np.flatnonzero(model.is_self_loop[1:])
    loop_of[model.tuple_of[loops]] = loops
    for first, stop in stretches(is_unknown):
        if stop - first > 1:
            lengths = np.array([spoken_length(word.typed) for word in own[first:stop] if word])
            _share(alignment, edges[first : stop + 1], lengths, model, loop_of)
    return path._replace(alignment=alignment, word_frames=edges[:-1], filled=filled)


def _share(
    alignment: Array, edges: Array, lengths: Array, model: TransitionModel, loop_of: Array
) -> None:
    """In place: move self-loops among the words between `edges`, to follow their first frames."""
    start, stop = edges[0], edges[-1]
    ids = alignment[start:stop]
    moves = np.flatnonzero(~model.is_self_loop[ids])
    firsts = np.searchsorted(moves, edges[:-1] - start)  # each word's first move
    loops = loop_of[model.tuple_of[ids[moves[firsts]]]]
    if not loops.all():
        return
    loops_before = (len(ids) - len(moves)) * np.append(0, np.cumsum(lengths)) // lengths.sum()
    counts = np.diff(loops_before)
    ids[:] = np.insert(ids[moves], (firsts + 1).repeat(counts), loops.repeat(counts))
    edges[:-1] = start + firsts + loops_before[:-1]
