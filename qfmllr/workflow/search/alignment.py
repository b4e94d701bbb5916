"""The one aligner: from a transcript's words and frames of any length to the best path."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple, Protocol

from qfmllr.asr import anchors
from qfmllr.asr.anchors import Cut
from qfmllr.asr.search import Beam, Path, Scores, Search
from qfmllr.asr.transcripts import TranscriptGraphs
from qfmllr.asr.words import Word, WordTally
from qfmllr.model.graph import Graph
from qfmllr.model.transitions import TransitionModel
from qfmllr.tables.workers import ONE_THREAD, Workers

_MOST_MERGES = 4  # of a piece that fails with its neighbours
_NO_PRUNING = Beam(1e9, max_active=100_000)


class GraphSource(Protocol):
    """What TranscriptGraphs does. An error from `graph` concerns one transcript."""

    def words(self, transcript: str) -> list[Word]: ...

    def graph(self, words: Sequence[Word]) -> Graph: ...

    def warnings(self, tally: WordTally) -> Iterable[str]: ...


class Transcript(NamedTuple):
    words: list[Word]
    graph: Graph
    cuts: Sequence[Cut] = ()  # of long speech, from its start to its end; see `with_cuts`
    settled: Mapping[tuple[Cut, Cut], Path] | None = None  # pieces that need no search


class BestPaths:
    """Aligns by Viterbi search, under each of the beams in turn until one reaches the end."""

    def __init__(
        self,
        source: GraphSource,
        transitions: TransitionModel,
        num_pdfs: int,
        acoustic_scale: float,
        beams: Sequence[Beam],
    ):
        self.source, self._beams, self._acoustic_scale = source, beams, acoustic_scale
        self._transitions, self._num_pdfs = transitions, num_pdfs

    def transcript(self, words: list[Word]) -> Transcript:
        return Transcript(words, self.source.graph(words))

    def with_cuts(self, transcript: Transcript, scores: Scores) -> Transcript:
        """Long speech is cut at anchors, once for all passes. Other speech has no cuts."""
        # Anchors need a lexicon: a decoding graph may not produce a part of a transcript.
        if len(scores.frames) <= anchors.LONG_FRAMES or not isinstance(
            self.source, TranscriptGraphs
        ):
            return transcript
        words = transcript.words
        cuts = anchors.find_cuts(
            scores, len(words), lambda part: self.source.graph(words[part]), self._search_of
        )
        return transcript._replace(cuts=cuts)

    def path(
        self, transcript: Transcript, scores: Scores, workers: Workers = ONE_THREAD
    ) -> Path | None:
        if not transcript.cuts:
            transcript = self.with_cuts(transcript, scores)
        if len(transcript.cuts) > 2 and (path := self._in_pieces(transcript, scores, workers)):
            return path
        beams = self._beams[:2] if transcript.cuts else self._beams  # a third would take minutes
        return self._search_of(transcript.graph).complete_path(scores, beams)

    def _in_pieces(self, transcript: Transcript, scores: Scores, workers: Workers) -> Path | None:
        """None if some words fit neither their piece nor a wider one."""

        def align(piece: tuple[Cut, Cut]) -> Path | None:
            start, stop = piece
            search = self._search_of(self.source.graph(transcript.words[start.word : stop.word]))
            # One piece with too much text must not fail the whole recording.
            is_short = stop.frame - start.frame <= anchors.LONG_FRAMES
            beams = [*self._beams, _NO_PRUNING] if is_short else self._beams
            return search.complete_path(scores.part(start.frame, stop.frame), beams)

        cuts, paths = (
            list(transcript.cuts),
            dict[tuple[Cut, Cut], Path | None](transcript.settled or {}),
        )
        for _ in range(1 + _MOST_MERGES):
            new = [piece for piece in pairwise(cuts) if piece not in paths]
            paths.update(zip(new, workers.map(align, new), strict=True))
            found = [(piece[0], path) for piece in pairwise(cuts) if (path := paths[piece])]
            if len(found) == len(cuts) - 1:
                return anchors.joined(found)
            wrong = {cut for piece in pairwise(cuts) if not paths[piece] for cut in piece}
            cuts = [cuts[0], *(cut for cut in cuts[1:-1] if cut not in wrong), cuts[-1]]
        return None

    def _search_of(self, graph: Graph) -> Search:
        return Search(graph, self._transitions, self._num_pdfs, self._acoustic_scale)
