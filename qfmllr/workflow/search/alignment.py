"""The one aligner: from a transcript's words and frames of any length to the best path."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np

from qfmllr.asr import anchors
from qfmllr.asr.anchors import Cut
from qfmllr.asr.search import Beam, Path, Scores, Search
from qfmllr.asr.transcripts import TranscriptGraphs
from qfmllr.asr.tuning import ANCHORS
from qfmllr.asr.unknown_words import (
    graph_for_unknown_words,
    path_with_stand_ins,
    pdfs_with_filler,
    unfilled_path,
    unknown_frames,
)
from qfmllr.asr.words import Word, WordTally, has_unknown
from qfmllr.errors import QfmllrError
from qfmllr.idle_threads import shared_map
from qfmllr.model.graph import Graph
from qfmllr.model.transitions import TransitionModel
from qfmllr.tables.workers import ONE_THREAD, Workers
from qfmllr.workflow.search.filler import with_filler
from qfmllr.workflow.search.guesser import guessing_graph

_NO_PRUNING = Beam(1e9, max_active=100_000)
_LEAST_FRAMES_PER_WORD, _SPARE_WORDS = 4, 1000  # more text than this is not searched at all


class GraphSource(Protocol):
    """What TranscriptGraphs does. An error from `graph` concerns one transcript."""

    def words(self, transcript: str) -> list[Word]: ...

    def graph(self, words: Sequence[Word]) -> Graph: ...

    def warnings(self, tally: WordTally) -> Iterable[str]: ...


class Transcript(NamedTuple):
    words: list[Word]
    graph: Graph | None  # long speech is searched in pieces, and seldom needs that of all its words
    cuts: Sequence[Cut] = ()  # of long speech, from its start to its end; see `with_cuts`
    settled: Mapping[tuple[Cut, Cut], Path] | None = None  # pieces that need no search
    forced: frozenset[Cut] = frozenset()  # those of the cuts that lie far from any anchor


def words_to_align(look_up: Callable[[str], list[Word]], text: str, num_frames: int) -> list[Word]:
    """The words of a typed transcript. Far more than can be spoken in the frames are an error."""
    most = _SPARE_WORDS + num_frames // _LEAST_FRAMES_PER_WORD
    if (count := len(text.split())) <= most:  # counting is much faster than looking up
        words = look_up(text)
        if (count := len(words)) <= most:
            return words
    raise QfmllrError(
        f"its {count} words do not fit its {num_frames} frames; "
        "the transcript must be that of a much longer recording"
    )


class BestPaths:
    """Aligns by Viterbi search, under each of the beams in turn until one reaches the end."""

    def __init__(
        self,
        source: GraphSource,
        transitions: TransitionModel,
        num_pdfs: int,
        acoustic_scale: float,
        beams: Sequence[Beam],
        is_judged: bool = False,
    ):
        """Only if the paths will be judged is long text that fits nowhere spread evenly."""
        self._is_judged = is_judged
        self.source, self._beams, self._acoustic_scale = source, beams, acoustic_scale
        self._transitions = transitions
        self._pdf_of = pdfs_with_filler(transitions.pdf_of, num_pdfs)
        # Anchors and fillers need a lexicon. A decoding graph may not produce a part of a
        # transcript, and does not show where its words begin.
        self._has_lexicon = isinstance(source, TranscriptGraphs)

    def transcript(self, words: list[Word], num_frames: int = 0) -> Transcript:
        if num_frames > anchors.LONG_FRAMES and isinstance(self.source, TranscriptGraphs):
            self.source.require_known(words)
            return Transcript(words, None)
        return Transcript(words, self.source.graph(words))

    def with_cuts(self, transcript: Transcript, scores: Scores) -> Transcript:
        """Long speech is cut at anchors, once for all passes. Other speech has no cuts."""
        if len(scores.frames) <= anchors.LONG_FRAMES or not self._has_lexicon:
            return transcript
        words = transcript.words
        if self._needs_filler(words):
            scores = with_filler(scores)
        is_known = np.array([not word.is_unknown for word in words], bool)
        found = anchors.CutFinder(
            scores,
            is_known,
            lambda part: self._filled(self.source.graph(words[part]), words[part]),
            lambda graph: self._search_of(graph, scores),
        ).cuts(shared_map.get())
        cuts, forced = found[:1], list[Cut]()
        for start, stop in pairwise(found):
            if 2 * is_known[start.word : stop.word].sum() < stop.word - start.word:
                cuts += anchors.even_cuts(start, stop)
            elif anchors.is_large(start, stop):
                path = self._piece_path(words, scores, (start, stop))
                own = anchors.forced_cuts(start, stop, path) if path or self._is_judged else []
                forced += own
                cuts += own
            cuts.append(stop)
        return transcript._replace(cuts=cuts, forced=frozenset(forced))

    def path(
        self, transcript: Transcript, scores: Scores, workers: Workers = ONE_THREAD
    ) -> Path | None:
        if not transcript.cuts:
            transcript = self.with_cuts(transcript, scores)
        words = transcript.words
        if needs_filler := self._needs_filler(words):
            scores = with_filler(scores)
        path = self._in_pieces(transcript, scores, workers) if len(transcript.cuts) > 2 else None
        if path is None:
            beams = [*self._beams, _NO_PRUNING] if needs_filler else self._beams
            beams = self._bounded_beams() if transcript.cuts else beams
            path = self._whole_path(transcript, scores, beams)
        return path._replace(filled=unknown_frames(path, words)) if path and needs_filler else path

    def _whole_path(
        self, transcript: Transcript, scores: Scores, beams: Sequence[Beam]
    ) -> Path | None:
        """Of speech that is searched in one piece."""
        words, graph = transcript.words, transcript.graph or self.source.graph(transcript.words)
        if not self._needs_filler(words):
            return self._search_of(graph, scores).complete_path(scores, beams)
        return self._guessed_path(graph, words, scores) or self._filled_path(
            graph, words, scores, beams
        )

    def _filled_path(
        self, graph: Graph, words: list[Word], scores: Scores, beams: Sequence[Beam]
    ) -> Path | None:
        path = self._search_of(self._filled(graph, words), scores).complete_path(scores, beams)
        return path and unfilled_path(path, words, self._transitions)

    def _guessed_path(self, graph: Graph, words: list[Word], scores: Scores) -> Path | None:
        """Guesses make a graph large, so they are not for long speech or the widest beams."""
        assert isinstance(self.source, TranscriptGraphs)
        is_short = len(scores.frames) <= anchors.LONG_FRAMES
        if not (is_short and (guessing := guessing_graph(self.source, words))):
            return None
        if not (path := self._filled_path(guessing, words, scores, self._bounded_beams())):
            return None
        if not (path := path_with_stand_ins(path, graph, words, self._transitions)):
            return None
        pdfs = self._pdf_of[path.alignment]
        pdfs[unknown_frames(path, words)] = scores.num_pdfs - 1
        total = float(scores.along(pdfs).sum(dtype=np.float64)) + len(pdfs) * scores.log_det
        return path._replace(log_likelihood=total)

    def _in_pieces(self, transcript: Transcript, scores: Scores, workers: Workers) -> Path | None:
        """None if some words fit neither their piece nor a wider one."""
        align, cuts = partial(self._piece_path, transcript.words, scores), list(transcript.cuts)
        paths = dict[tuple[Cut, Cut], Path | None](transcript.settled or {})
        for _ in range(1 + ANCHORS.most_merges):
            new = [piece for piece in pairwise(cuts) if piece not in paths]
            paths.update(zip(new, workers.map(align, new), strict=True))
            found = [(piece[0], path) for piece in pairwise(cuts) if (path := paths[piece])]
            if len(found) == len(cuts) - 1:
                return anchors.joined(found)
            wrong = {cut for piece in pairwise(cuts) if not paths[piece] for cut in piece}
            cuts = [cuts[0], *(cut for cut in cuts[1:-1] if cut not in wrong), cuts[-1]]
        return None

    def _piece_path(self, words: list[Word], scores: Scores, piece: tuple[Cut, Cut]) -> Path | None:
        start, stop = piece
        beams = self._bounded_beams() if anchors.is_large(start, stop) else self._beams
        if stop.frame - start.frame <= anchors.LONG_FRAMES:
            beams = [*beams, _NO_PRUNING]  # a piece with too much text must not fail the recording
        transcript = self.transcript(words[start.word : stop.word])
        return self._whole_path(transcript, scores.part(start.frame, stop.frame), beams)

    def _bounded_beams(self) -> list[Beam]:
        """Those whose cost per frame does not grow with the text."""
        most = ANCHORS.most_active
        return [beam._replace(max_active=min(beam.max_active, most)) for beam in self._beams[:2]]

    def _needs_filler(self, words: Sequence[Word]) -> bool:
        return self._has_lexicon and has_unknown(words)

    def _filled(self, graph: Graph, words: Sequence[Word]) -> Graph:
        if not self._needs_filler(words):
            return graph
        num_inputs = len(self._transitions.pdf_of)
        return graph_for_unknown_words(graph, words, num_inputs, self._acoustic_scale)

    def _search_of(self, graph: Graph, scores: Scores) -> Search:
        return Search(graph, self._pdf_of, scores.num_pdfs, self._acoustic_scale, self._has_lexicon)
