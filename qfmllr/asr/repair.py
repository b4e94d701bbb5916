"""A search that lets the transcript be wrong: speech may have no text, and text may not be spoken.

Each boundary between words gets a filler state, which emits the background model or silence, and a
way past the words that follow. Both cost enough that words which fit at all keep their place.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qfmllr.arrays import Array
from qfmllr.asr.intervals import transcript_intervals
from qfmllr.asr.search import Beam, Path, Scores, Search
from qfmllr.asr.tuning import REPAIRING
from qfmllr.asr.unknown_words import filled_graph, pdfs_with_filler
from qfmllr.asr.words import Word
from qfmllr.kernels.definitions import PAUSE
from qfmllr.model.graph import Graph


class Gap(NamedTuple):
    """Between two words that were heard: what the transcript and the speech do not share."""

    unspoken: range  # indices of words
    untranscribed: range  # frames

    def shifted(self, words: int, frames: int) -> "Gap":
        unspoken, untranscribed = self
        return Gap(
            range(unspoken.start + words, unspoken.stop + words),
            range(untranscribed.start + frames, untranscribed.stop + frames),
        )


def _arcs(sources: Array, targets: Array, cost: float, transition_id: int = 0) -> Array:
    """(n, 5): the source, and then the columns of a Graph's arcs."""
    rows = np.zeros((len(sources), 5), np.int32)
    rows[:, 0], rows[:, 1], rows[:, 4] = sources, transition_id, targets
    rows[:, 3] = np.float32(cost).view(np.int32)
    return rows


def _with_fillers(graph: Graph, num_words: int, loops: dict[int, float]) -> Graph:
    """`loops` has the cost of each transition-id that a filler state may emit."""
    sources, boundaries = graph.sources(), np.arange(num_words + 1)
    fillers = graph.num_states + boundaries  # the one before each word, and one after the last
    skips = fillers + num_words + 1  # the word before this boundary has been passed over
    starts_word = (graph.outputs > 0) & (graph.outputs != PAUSE)
    ends = np.flatnonzero(graph.finals < np.inf)
    word_arcs = graph.arcs[starts_word]
    (leaving, _), (first_skip, all_skips) = REPAIRING.filler_costs, REPAIRING.skip_costs
    rows = np.concatenate(
        [
            np.column_stack([sources, graph.arcs]),
            _arcs(sources[starts_word], fillers[word_arcs[:, 1] - 1], leaving),
            _arcs(ends, fillers[-1:].repeat(len(ends)), leaving),
            np.column_stack([fillers[word_arcs[:, 1] - 1].astype(np.int32), word_arcs]),
            *(_arcs(fillers, fillers, cost, label) for label, cost in loops.items()),
            _arcs(fillers[:-1], skips[1:], first_skip),
            _arcs(skips[:-1], skips[1:], all_skips / max(num_words, 1)),
            _arcs(skips, fillers, 0.0),
        ]
    )
    finals = np.append(graph.finals, np.full(2 * len(fillers), np.inf, np.float32))
    finals[fillers[-1]] = 0
    return Graph.from_sources(graph.start, rows[:, 0], rows[:, 1:], finals)


def _gaps(path: Path, num_words: int, filler_id: int) -> list[Gap]:
    """A word or two that failed where about as much speech was heard are kept.

    They may be mispronounced, and their times are right either way.
    """
    words, starts, _ = transcript_intervals(path.words, path.word_frames, len(path.alignment))
    heard = [(-1, 0), *zip(words.tolist(), starts.tolist(), strict=True)]
    gaps, (most_misread, frames_each) = [], REPAIRING.misread
    for (word, start), (next_word, stop) in pairwise([*heard, (num_words, len(path.alignment))]):
        skipped = range(word + 1, next_word)
        filled = start + np.flatnonzero(path.alignment[start:stop] == filler_id)
        if len(filled) < REPAIRING.least_filler:
            gaps.append(Gap(skipped, range(0)))
        elif len(skipped) > most_misread or len(filled) > frames_each * len(skipped):
            gaps.append(Gap(skipped, range(filled[0], filled[-1] + 1)))
    return [gap for gap in gaps if any(gap)]


def find_gaps(
    graph: Graph,
    words: Sequence[Word],
    scores: Scores,
    pdf_of: Array,
    silence_ids: list[int],
    bonus: float,
) -> list[Gap]:
    """Search a transcript's graph with fillers. The last pdf of `scores` is the background.

    pdf_of: by transition-id, without the filler's.
    silence_ids: a transition-id for each pdf of silence.
    bonus: what a word must beat the background by, in log-likelihood per frame.
    """
    scale, (_, silent_cost) = REPAIRING.acoustic_scale, REPAIRING.filler_costs
    filler_id, num_pdfs, frame_cost = len(pdf_of), scores.num_pdfs, -scale * bonus
    loops = dict.fromkeys(silence_ids, silent_cost) | {filler_id: frame_cost}
    graph = _with_fillers(filled_graph(graph, words, filler_id, frame_cost), len(words), loops)
    search = Search(graph, pdfs_with_filler(pdf_of, num_pdfs - 1), num_pdfs, scale)
    path = search.best_path(scores, Beam(*REPAIRING.beam))
    return _gaps(path, len(words), filler_id) if path else []
