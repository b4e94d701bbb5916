"""Decodes a long recording in pieces that overlap, so that threads can share it.

Each piece is searched from the graph's start, which is wrong for all but the first. But a search
soon forgets how it began. Where two neighbours' paths are in the same state at the same frame, one
continues the other, so the whole is a path through the graph. Neighbours that never meet, as in a
long pause or under a strict grammar, are searched again as one piece.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from qfmllr.arrays import Array
from qfmllr.asr.search import Beam, Path, Scores, Search

PIECE_FRAMES, OVERLAP_FRAMES = 6000, 300
_MOST_ROUNDS = 3  # then the recording is searched whole


class _Piece(NamedTuple):
    start: int
    path: Path
    states: Array  # (T,) the state that each frame leads to


def _meeting(left: _Piece | None, right: _Piece | None) -> int | None:
    """The first frame to take from `right`: as near the middle of the overlap as can be."""
    if not (left and right):
        return None
    shared = left.states[right.start - left.start :]
    frames = np.flatnonzero(shared == right.states[: len(shared)])
    if not len(frames):
        return None
    return right.start + 1 + int(frames[np.argmin(abs(frames - len(shared) // 2))])


def _joined(pieces: list[_Piece], edges: list[int], log_det: float) -> Path:
    """Piece i gives the frames from edges[i] to edges[i + 1], and their share of its graph cost."""
    ids, scores, words, frames, graph_cost = [], [], [], [], 0.0
    for (start, path, _), (first, stop) in zip(pieces, pairwise(edges), strict=True):
        assert path.frame_scores is not None
        own, word_frames = slice(first - start, stop - start), path.word_frames + start
        is_own = (word_frames >= first) & ((word_frames < stop) | (stop == edges[-1]))
        ids.append(path.alignment[own])
        scores.append(path.frame_scores[own])
        words.append(path.words[is_own])
        frames.append(word_frames[is_own])
        graph_cost += path.graph_cost * (stop - first) / len(path.alignment)
    alignment, on_path, labels, label_frames = map(np.concatenate, (ids, scores, words, frames))
    total = float(on_path.sum(dtype=np.float64)) + len(alignment) * log_det
    return Path(
        alignment, labels, label_frames, pieces[-1].path.complete, graph_cost, total, on_path
    )


def stitched_path(
    search: Search, scores: Scores, beam: Beam, map_function: Callable[..., Iterator[Any]] = map
) -> Path | None:
    """As `search.best_path`. `map_function` may spread the pieces over threads."""
    num_frames = len(scores.frames)

    def piece(frames: tuple[int, int]) -> _Piece | None:
        own = scores.part(frames[0], frames[1] + OVERLAP_FRAMES)
        states = np.empty(len(own.frames), np.int32)
        path = search.best_path(own, beam, states)
        return _Piece(frames[0], path, states) if path else None

    count = 2 * (num_frames // (2 * PIECE_FRAMES) + (num_frames > PIECE_FRAMES))  # even, to share
    cuts = [num_frames * number // count for number in range(1, count)]
    searched: dict[tuple[int, int], _Piece | None] = {}
    for _ in range(_MOST_ROUNDS):
        if not cuts:
            break
        spans = list(pairwise([0, *cuts, num_frames]))
        new = [span for span in spans if span not in searched]
        searched.update(zip(new, map_function(piece, new), strict=True))
        pieces = [searched[span] for span in spans]
        meetings = [_meeting(*pair) for pair in pairwise(pieces)]
        if all(meetings):
            edges = [0, *filter(None, meetings), num_frames]
            return _joined(list(filter(None, pieces)), edges, scores.log_det)
        cuts = [cut for cut, meeting in zip(cuts, meetings, strict=True) if meeting]
    return search.best_path(scores, beam)
