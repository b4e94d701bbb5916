"""The one aligner: from a transcript's words and frames of any length to the best path."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Protocol

from qfmllr.asr import anchors
from qfmllr.asr.search import Beam, Path, Scores, Search
from qfmllr.asr.transcripts import TranscriptGraphs
from qfmllr.asr.words import Word, WordTally
from qfmllr.model.graph import Graph
from qfmllr.model.transitions import TransitionModel


class GraphSource(Protocol):
    """What TranscriptGraphs does. An error from `graph` concerns one transcript."""

    def words(self, transcript: str) -> list[Word]: ...

    def graph(self, words: Sequence[Word]) -> Graph: ...

    def warnings(self, tally: WordTally) -> Iterable[str]: ...


class Transcript(NamedTuple):
    words: list[Word]
    graph: Graph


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

    def path(self, transcript: Transcript, scores: Scores) -> Path | None:
        search, words = self._search_of(transcript.graph), transcript.words
        # Anchors need a lexicon: a decoding graph may not produce a part of a transcript.
        if len(scores.frames) <= anchors.WINDOW or not isinstance(self.source, TranscriptGraphs):
            return search.complete_path(scores, self._beams)
        in_pieces = anchors.LongAlignment(
            scores, len(words), lambda part: self.source.graph(words[part]), self._search_of
        )
        # A whole search may lose its way for a while, and repeated text may mislead the anchors.
        found = [in_pieces.path(self._beams), search.complete_path(scores, self._beams[:1])]
        best = min(filter(None, found), key=self._cost, default=None)
        return best or search.complete_path(scores, self._beams[1:2])

    def _cost(self, path: Path) -> float:
        return path.graph_cost - self._acoustic_scale * path.log_likelihood

    def _search_of(self, graph: Graph) -> Search:
        return Search(graph, self._transitions, self._num_pdfs, self._acoustic_scale)
