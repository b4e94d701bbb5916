"""Lets a word that the lexicon lacks take the speech that is there.

Such a word has the phones of a stand-in, such as spn. A model may never have been trained on
those, and then any neighbour fits the word's speech better. So the search scores the word's frames
with the filler: a model of all speech, which is one more pdf after the model's own. The path still
has the stand-in's transition-ids, so it is an alignment like any other.

Under a weak model that is not enough. The neighbours' first and last phones have the stand-in as
their context, which the model never saw, and so they fit badly and move. Where the word's spelling
suggests phones, the search may take those instead, and its path is then moved to the stand-in.

In a graph, an input that emits the filler is its transition-id plus the size of `pdf_of`.
"""

from collections.abc import Sequence

import numpy as np

from qfmllr.arrays import Array, offsets_of, runs
from qfmllr.asr.doubt import stretches
from qfmllr.asr.search import Beam, Path, Scores, Search
from qfmllr.asr.tuning import UNKNOWN
from qfmllr.asr.words import Word
from qfmllr.kernels.definitions import PAUSE
from qfmllr.model.graph import Graph
from qfmllr.model.transitions import TransitionModel

_OTHER_STATE = -100.0  # the score of a frame that leaves its state; far more than any arc costs


def spoken_length(typed: str) -> int:
    """About as many letters as the word would have in English. UTF-8 gives a syllable sign 3."""
    digits = sum(map(str.isdigit, typed))
    return max(len(typed.encode(errors="replace")) + (UNKNOWN.letters_per_digit - 1) * digits, 1)


def pdfs_with_filler(pdf_of: Array, filler_pdf: int) -> Array:
    """The pdf of each input of a graph in which some arcs emit the filler."""
    return np.append(pdf_of, np.full_like(pdf_of, filler_pdf))


def _is_unknown(labels: Array, words: Sequence[Word]) -> Array:
    return np.isin(labels, [index + 1 for index, word in enumerate(words) if word.is_unknown])


def filled_graph(graph: Graph, words: Sequence[Word], num_inputs: int, frame_cost: float) -> Graph:
    """A transcript's graph in which unknown words emit the filler, at a cost for each frame."""
    if not any(word.is_unknown for word in words):
        return graph
    is_filled = _is_unknown(graph.outputs, words)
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
    usual = _usual_frames(words)[np.where(graph.outputs > len(words), 0, graph.outputs)]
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


def unknown_frames(path: Path, words: Sequence[Word]) -> Array:
    """(T,) bool."""
    lengths = np.diff(path.word_frames, append=len(path.alignment))
    return _is_unknown(path.words, words).repeat(lengths)


def unfilled_path(path: Path, words: Sequence[Word], model: TransitionModel) -> Path:
    """A path through a filled graph, with the model's own transition-ids.

    The filler cannot tell where one unknown word ends and the next begins. So those that follow
    each other without a pause share their frames in proportion to their lengths.
    """
    is_filled = path.alignment[path.word_frames] >= len(model.pdf_of)
    lengths = np.zeros(len(path.words), int)
    lengths[is_filled] = [spoken_length(words[label - 1].typed) for label in path.words[is_filled]]
    return _shared(path, lengths, model)


def path_with_stand_ins(
    guessed: Path, graph: Graph, words: Sequence[Word], model: TransitionModel
) -> Path | None:
    """The path through a transcript's own graph that is nearest to one with guessed phones.

    Each frame of a known word or a pause keeps its phone and HMM state; only its pdf may change.
    The frames keep their scores too. The path's log-likelihood means nothing.
    """
    labels = np.where(guessed.words == PAUSE, PAUSE, (guessed.words - 1) % len(words) + 1)
    guessed = guessed._replace(words=labels)
    # A search in which the "pdf" of an input is its phone and state. That of the filler is -1.
    state_of = model.phone_of * (1 + model.state_of.max()) + model.state_of
    wanted = np.where(unknown_frames(guessed, words), -1, state_of[guessed.alignment])
    states, column_at = np.unique(wanted, return_inverse=True)
    column_of = np.full(2 + state_of.max(), len(states), np.int32)
    column_of[states] = np.arange(len(states))
    scores = np.full((len(wanted), len(states) + 1), _OTHER_STATE, np.float32)
    scores[np.arange(len(wanted)), column_at] = 0
    filled = filled_graph(graph, words, len(state_of), 0.0)
    search = Search(filled, column_of[pdfs_with_filler(state_of, -1)], len(states) + 1, 1.0)
    beams = [Beam(-frames * _OTHER_STATE, min_active=0) for frames in (3.5, 30)]
    if not (path := search.complete_path(Scores(None, scores), beams)):
        return None
    frames = np.diff(guessed.word_frames, append=len(wanted))
    lengths = np.zeros(len(path.words), int)
    lengths[_is_unknown(path.words, words)] = frames[_is_unknown(guessed.words, words)]
    return _shared(path, lengths, model)._replace(frame_scores=guessed.frame_scores)


def _shared(path: Path, lengths: Array, model: TransitionModel) -> Path:
    """Each run of labels whose `lengths` are above 0 shares its frames in that proportion."""
    alignment = path.alignment % len(model.pdf_of)
    edges = np.append(path.word_frames, np.int32(len(alignment)))
    loop_of = np.zeros(len(model.tuples), np.int32)
    loops = 1 + np.flatnonzero(model.is_self_loop[1:])
    loop_of[model.tuple_of[loops]] = loops
    for first, stop in stretches(lengths > 0):
        if stop - first > 1:
            _share(alignment, edges[first : stop + 1], lengths[first:stop], model, loop_of)
    return path._replace(alignment=alignment, word_frames=edges[:-1])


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
