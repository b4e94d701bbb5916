"""Aligns a long recording in pieces, cut where its transcript is surely recognised.

A beam search through a long transcript falls behind at the first hard passage, and never catches
up. So the speech is first recognised in short windows, free to jump among the nearby words. A run
of words that comes out in the transcript's order is an anchor.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qfmllr.arrays import Array
from qfmllr.asr.intervals import Intervals, transcript_intervals
from qfmllr.asr.search import Beam, Path, Scores, Search
from qfmllr.kernels.definitions import PAUSE
from qfmllr.model.graph import Graph

LONG_FRAMES = 6000  # longer speech is aligned in pieces
# The frames that are recognised at a time, and how many words they may jump among beyond twice
# those expected. The short window is faster. The long one is for when that finds no anchor.
_WINDOWS = (1200, 15), (3000, 60)
_MOST_WORDS = 2000  # that a window may jump among
_LAST_FRAMES = 1500  # need no cut
_JUMP_COST = 8.0
_BEAM = Beam(10.0, max_active=200)
_MARGIN = 3  # words of an anchor on each side of a cut
_LEAST_PAUSE = 10  # frames; half of it must have room for a silence


class Cut(NamedTuple):
    """A place at which this many words have been spoken."""

    frame: int
    word: int


def with_jumps(graph: Graph, cost: float) -> Graph:
    """A transcript's graph in which any word may follow any other, and a path may end anywhere."""
    starts_word = (graph.outputs > 0) & (graph.outputs != PAUSE)
    hub, sources = graph.num_states, graph.sources()
    is_between = graph.finals < np.inf
    is_between[sources[starts_word]] = True
    between_words = np.flatnonzero(is_between)
    jumps = np.zeros((len(between_words), 4), np.int32)
    jumps[:, 2], jumps[:, 3] = np.float32(cost).view(np.int32), hub
    entries = graph.arcs[starts_word]
    entries = entries[np.lexsort((graph.costs[starts_word], entries[:, 3]))]
    entries = entries[np.diff(entries[:, 3], prepend=-1) > 0]  # the cheapest into each state
    arcs = np.concatenate([graph.arcs, jumps, entries])
    sources = np.concatenate([sources, between_words, np.full(len(entries), hub)])
    order = np.argsort(sources, kind="stable")
    offsets = np.searchsorted(sources[order], np.arange(hub + 2)).astype(np.int32)
    return Graph(graph.start, offsets, arcs[order], np.zeros(hub + 1, np.float32))


def _anchors(words: Array) -> list[range]:
    """Runs of consecutive words, by their places: those that keep their order and hold the most."""
    edges = [0, *(np.flatnonzero(np.diff(words) != 1) + 1).tolist(), len(words)]
    chains: list[list[range]] = [[]]
    for start, stop in pairwise(edges):
        if stop - start >= 2 * _MARGIN:
            # A jump back often repeats a word or two, which lie within the margins.
            fitting = [c for c in chains if not c or words[c[-1][-1]] < words[start] + _MARGIN]
            chains.append([*max(fitting, key=_num_words), range(start, stop)])
    return max(chains, key=_num_words)


def _num_words(chain: list[range]) -> int:
    return sum(map(len, chain))


def _cuts_in(heard: Intervals) -> Iterator[Cut]:
    """In the middle of each pause well inside an anchor; or, if it has none, in its own middle."""
    words, starts, ends = heard
    for anchor in _anchors(words):
        inside = range(anchor.start + _MARGIN, anchor.stop - _MARGIN + 1)
        pauses = [at for at in inside if starts[at] - ends[at - 1] >= _LEAST_PAUSE]
        for at in pauses or [inside[len(inside) // 2]]:
            yield Cut(int(ends[at - 1] + starts[at]) // 2, int(words[at]))


def joined(pieces: Sequence[tuple[Cut, Path]]) -> Path:
    """The pieces' paths end to end, with their labels and frames counted from the very start."""
    labels = [np.where(path.words == PAUSE, 0, start.word) + path.words for start, path in pieces]
    scores = [path.frame_scores for _, path in pieces if path.frame_scores is not None]
    return Path(
        np.concatenate([path.alignment for _, path in pieces]),
        np.concatenate(labels),
        np.concatenate([path.word_frames + start.frame for start, path in pieces]),
        True,
        sum(path.graph_cost for _, path in pieces),
        sum(path.log_likelihood for _, path in pieces),
        np.concatenate(scores) if len(scores) == len(pieces) else None,
    )


def piece_of(path: Path, start: Cut, stop: Cut) -> Path | None:
    """The inverse of `joined`, but without costs. None if the path does not go through the cuts."""
    first, last = np.searchsorted(path.word_frames, [start.frame, stop.frame])
    labels, frames = path.words[first:last], path.word_frames[first:last] - start.frame
    ends_there = stop.frame in (len(path.alignment), *path.word_frames[last : last + 1])
    has_its_words = labels[labels != PAUSE].tolist() == list(range(start.word + 1, stop.word + 1))
    if not (len(frames) and frames[0] == 0 and ends_there and has_its_words):
        return None
    labels = labels - np.where(labels == PAUSE, 0, start.word)
    return Path(path.alignment[start.frame : stop.frame], labels, frames, True, 0.0, 0.0)


def find_cuts(
    scores: Scores,
    num_words: int,
    graph_of: Callable[[slice], Graph],
    search_of: Callable[[Graph], Search],
) -> list[Cut]:
    """From the start to the end. `graph_of` makes the graph of a slice of the words.

    Each window begins at the last cut, if the window before it had any.
    """
    cuts, start, end = [Cut(0, 0)], 0, Cut(len(scores.frames), num_words)

    def cuts_between(start: int, stop: int, spare_words: int) -> list[Cut]:
        last = cuts[-1]
        expected = (end.word - last.word) * (stop - last.frame) / (end.frame - last.frame)
        count = min(spare_words + int(2 * expected), _MOST_WORDS)
        graph = with_jumps(graph_of(slice(last.word, last.word + count)), _JUMP_COST)
        if not (path := search_of(graph).best_path(scores.part(start, stop), _BEAM)):
            return []
        heard = transcript_intervals(path.words, path.word_frames, stop - start)
        return [Cut(start + frame, last.word + word) for frame, word in _cuts_in(heard)]

    while end.frame - start > _LAST_FRAMES:
        for length, spare_words in _WINDOWS:
            stop = min(start + length, end.frame)
            if found := cuts_between(start, stop, spare_words):
                break
        cuts += found
        start = found[-1].frame if found else stop
    return [*cuts, end]
