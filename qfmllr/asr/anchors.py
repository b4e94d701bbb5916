"""Aligns a long recording in pieces, cut where its transcript is surely recognised.

A beam search through a long transcript falls behind at the first hard passage, and never catches
up. So the speech is first recognised in short windows, free to jump among the nearby words. A run
of words that comes out in the transcript's order is an anchor.

Wrong text has no anchors. The longer none is found, the further apart the windows lie, and a long
stretch without any is cut by force. So the time stays in proportion to the speech.

So that threads can share the work, each section of a very long recording guesses where it starts
in the text. Its cuts count only if those of the section before lead into them.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from qfmllr.arrays import Array
from qfmllr.asr.intervals import Intervals, transcript_intervals
from qfmllr.asr.search import Beam, Path, Scores, Search
from qfmllr.asr.tuning import ANCHORS
from qfmllr.kernels.definitions import PAUSE
from qfmllr.model.graph import Graph

LONG_FRAMES = ANCHORS.long_frames


class Cut(NamedTuple):
    """A place at which this many words have been spoken."""

    frame: int
    word: int


def is_large(start: Cut, stop: Cut) -> bool:
    """Whether a search between two cuts may cost far more than searches of its parts."""
    return stop.frame - start.frame > LONG_FRAMES and stop.word - start.word > ANCHORS.most_words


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
    return Graph.from_sources(graph.start, sources, arcs, np.zeros(hub + 1, np.float32))


def _anchors(words: Array, least: int) -> list[range]:
    """Runs of consecutive words, by their places: those that keep their order and hold the most."""
    edges = [0, *(np.flatnonzero(np.diff(words) != 1) + 1).tolist(), len(words)]
    chains: list[list[range]] = [[]]
    for start, stop in pairwise(edges):
        if stop - start >= least:
            # A jump back often repeats a word or two, which lie within the margins.
            limit = words[start] + ANCHORS.margin
            fitting = [chain for chain in chains if not chain or words[chain[-1][-1]] < limit]
            chains.append([*max(fitting, key=_num_words), range(start, stop)])
    return max(chains, key=_num_words)


def _num_words(chain: list[range]) -> int:
    return sum(map(len, chain))


def _cuts_in(heard: Intervals, is_known: Array) -> Iterator[Cut]:
    """In the middle of each pause well inside an anchor; or, if it has none, in its own middle.

    An unknown word fits any speech, so it neither counts in an anchor nor breaks one.
    """
    words, starts, ends = (column[is_known[heard.labels]] for column in heard)
    # Among many words, a short run may be there by chance.
    least = (3 if len(is_known) > ANCHORS.most_words else 2) * ANCHORS.margin
    for anchor in _anchors(np.cumsum(is_known)[words], least):
        places = range(anchor.start + ANCHORS.margin, anchor.stop - ANCHORS.margin + 1)
        inside = [at for at in places if words[at] == words[at - 1] + 1]
        pauses = [at for at in inside if starts[at] - ends[at - 1] >= ANCHORS.least_pause]
        for at in pauses or inside[len(inside) // 2 :][:1]:
            yield Cut(int(ends[at - 1] + starts[at]) // 2, int(words[at]))


def even_cuts(start: Cut, stop: Cut) -> list[Cut]:
    """Inside a piece, as if all words took the same time. Few words need no wide beam."""
    num_frames, num_words = stop.frame - start.frame, stop.word - start.word
    firsts = range(ANCHORS.even_words, num_words - ANCHORS.even_words, ANCHORS.even_words)
    if num_frames < num_words:
        return []
    return [Cut(start.frame + num_frames * at // num_words, start.word + at) for at in firsts]


def forced_cuts(start: Cut, stop: Cut, path: Path | None) -> list[Cut]:
    """Inside a large piece: in the longest pauses of its path, or evenly if it has no path."""
    if path is None:
        return even_cuts(start, stop)
    size = ANCHORS.most_words // 4
    num_frames, firsts = stop.frame - start.frame, range(size, stop.word - start.word - size, size)
    _, starts, ends = transcript_intervals(path.words, path.word_frames, num_frames)
    pauses = starts - np.append(0, ends[:-1])
    places = (at + int(np.argmax(pauses[at : at + size // 2])) for at in firsts)
    return [Cut(start.frame + int(starts[at] - pauses[at] // 2), start.word + at) for at in places]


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


def _continued(cuts: list[Cut], guessed: list[Cut]) -> list[Cut]:
    """With the later of the guessed cuts, if the last cut lies between two that are near."""
    last, (longest, _) = cuts[-1], ANCHORS.windows[-1]
    for before, after in pairwise(guessed):
        is_between = before.frame <= last.frame <= after.frame
        is_between &= before.word <= last.word <= after.word
        if is_between and after.frame - before.frame <= longest:
            return cuts + [
                cut for cut in guessed if cut.frame > last.frame and cut.word > last.word
            ]
    return cuts


@dataclass(frozen=True)
class CutFinder:
    scores: Scores
    is_known: Array  # (W,) whether the lexicon has each word
    graph_of: Callable[[slice], Graph]  # of a slice of the words
    search_of: Callable[[Graph], Search]

    @property
    def end(self) -> Cut:
        return Cut(len(self.scores.frames), len(self.is_known))

    def cuts(self, map_function: Callable[..., Iterator[Any]] = map) -> list[Cut]:
        """From the start to the end. `map_function` may spread the sections over threads."""
        num_frames, count = self.end.frame, 1
        while num_frames >= count**2 * ANCHORS.section_frames:  # the guesses stay a small share
            count *= 2
        sections = list(pairwise(num_frames * number // count for number in range(count + 1)))
        cuts, *others = map_function(self._of_section, sections)
        for guessed in filter(None, others):
            cuts += self._cuts_after(cuts[-1], until=guessed[0].frame)
            if cuts[-1].frame < guessed[0].frame:  # no anchor was found, up to the very end
                return [*cuts, self.end]
            cuts = _continued(cuts, guessed)
        return [*cuts, *self._cuts_after(cuts[-1], until=num_frames), self.end]

    def _of_section(self, frames: tuple[int, int]) -> list[Cut]:
        """It runs on into the next section. Empty if the guess finds no anchor."""
        start, stop = frames
        length, _ = ANCHORS.windows[-1]
        cuts = [Cut(0, 0)]
        if start:
            middle, spread = self.end.word * start // self.end.frame, ANCHORS.guessed_words
            words = slice(max(middle - spread, 0), middle + spread)
            cuts = self._cuts_between(start, start + length // 2, words)
        return cuts and cuts + self._cuts_after(cuts[-1], stop + length // 2, stop + length)

    def _num_words_in(self, last: Cut, num_frames: int, spare_words: int) -> int:
        end = self.end
        return spare_words + int(2 * (end.word - last.word) * num_frames / (end.frame - last.frame))

    def _cuts_between(self, start: int, stop: int, words: slice) -> list[Cut]:
        if self.is_known[words].sum() < 2 * ANCHORS.margin:
            return []
        search = self.search_of(with_jumps(self.graph_of(words), ANCHORS.jump_cost))
        if not (path := search.best_path(self.scores.part(start, stop), Beam(*ANCHORS.beam))):
            return []
        heard = transcript_intervals(path.words, path.word_frames, stop - start)
        found = _cuts_in(heard, self.is_known[words])
        return [Cut(start + frame, words.start + word) for frame, word in found]

    def _cuts_before(self, first: Cut, last: Cut, start: int) -> list[Cut]:
        """Backward from an anchor, as far as there are more, in frames that were passed over."""
        found, (length, spare_words) = [first], ANCHORS.windows[-1]
        while (first := found[0]).frame > start:
            least = max(first.word - self._num_words_in(last, length, spare_words), last.word)
            window = max(first.frame - length, last.frame), first.frame
            if not (earlier := self._cuts_between(*window, slice(least, first.word))):
                break
            found = earlier + found
        return found[:-1]

    def _cuts_after(self, last: Cut, until: int, give_up: float = np.inf) -> list[Cut]:
        """Up to the first window with a cut at the frame `until` or later.

        Each window begins at the last cut, if the window before it had any.
        """
        cuts, end = list[Cut](), self.end
        start = searched = last.frame
        while last.frame < until and start < min(end.frame - ANCHORS.last_frames, give_up):
            for length, spare_words in ANCHORS.windows:
                stop = min(start + length, end.frame)
                num_words = self._num_words_in(last, stop - last.frame, spare_words)
                words = slice(last.word, last.word + num_words)
                if found := self._cuts_between(start, stop, words):
                    break
            if found:
                if start > searched:
                    cuts += self._cuts_before(found[0], last, searched)
                cuts += found
                last = found[-1]
                start = searched = last.frame
            else:
                further = start + int(ANCHORS.skipped_share * (stop - last.frame))
                start, searched = max(stop, min(further, end.frame - length)), stop
        return cuts
