"""Recognising speech with no language model: any of some words may follow any other."""

from collections.abc import Iterable, Sequence

import numpy as np

from qfmllr.asr.anchors import with_jumps
from qfmllr.asr.intervals import Intervals, WordSpan
from qfmllr.asr.search import UNLIMITED, Beam, Path, Scores, Search
from qfmllr.asr.words import Word, WordTally
from qfmllr.kernels.definitions import PAUSE
from qfmllr.tables.workers import Workers
from qfmllr.workflow.search.alignment import Transcript
from qfmllr.workflow.search.options import Limits
from qfmllr.workflow.search.searcher import Searcher
from qfmllr.workflow.system import System

_BEAM, _ROUGH_BEAM = Beam(13.0, max_active=300), Beam(10.4, max_active=75)


class WordLoop(Searcher):
    """It needs only a lexicon, so it can compare two models that have no decoding graph."""

    decodes, silence_weight, usual_passes = True, 0.01, 1
    description = "decoded with no language model"

    def __init__(self, system: System, aligner: Searcher, entries: Sequence[str]):
        """`entries` are words as the aligner's lexicon spells them."""
        super().__init__(system, aligner.phone_names, aligner.silence_phones, aligner.pause_phone)
        transcript = aligner.transcript(" ".join(entries), UNLIMITED, seen=[])
        assert transcript
        self._entries = [str(word.entry) for word in transcript.words]
        graph = transcript.graph._replace(arcs=transcript.graph.arcs.copy())
        graph.costs[(graph.outputs > 0) & (graph.outputs != PAUSE)] += np.log(len(entries))
        model = system.transitions, system.gmm.num_pdfs
        self._search = Search(with_jumps(graph, 0.0), *model, Limits().acoustic_scale)

    def transcript(self, text: str | None, num_frames: int, seen: list[Word]) -> None:
        return None

    def path(
        self, transcript: Transcript | None, scores: Scores, rough: bool, workers: Workers
    ) -> Path | None:
        return self._search.best_path(scores, _ROUGH_BEAM if rough else _BEAM)

    def hypothesis(self, path: Path) -> list[str]:
        return [self._entries[label - 1] for label in path.words.tolist() if label != PAUSE]

    def words(self, transcript: Transcript | None, path: Path, phones: Intervals) -> list[WordSpan]:
        return []

    def failure(self, transcript: Transcript | None, num_frames: int) -> str:
        return f"no path through the loop of words fits its {num_frames} frames"

    def warnings(self, tally: WordTally) -> Iterable[str]:
        return ()
