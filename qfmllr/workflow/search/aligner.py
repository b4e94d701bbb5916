"""Searches the graph of each utterance's transcript."""

from collections.abc import Iterable
from itertools import pairwise

from qfmllr.asr.intervals import Intervals, WordSpan
from qfmllr.asr.phone_graphs import listed_silence
from qfmllr.asr.search import Beam, Path, Scores
from qfmllr.asr.words import Word, WordTally
from qfmllr.errors import QfmllrError
from qfmllr.kernels.definitions import PAUSE
from qfmllr.model.gmm import Gmm
from qfmllr.tables.workers import Workers
from qfmllr.workflow.search.alignment import BestPaths, Transcript, words_to_align
from qfmllr.workflow.search.judge import Judge
from qfmllr.workflow.search.options import Limits, SearchOptions
from qfmllr.workflow.search.repairer import Repairer
from qfmllr.workflow.search.searcher import Searcher
from qfmllr.workflow.system import System


class Aligner(Searcher):
    decodes, silence_weight, usual_passes = False, 0.0, 1

    def __init__(self, system: System, options: SearchOptions):
        self.graphs, source, silence_phones = system.open_lexicon()
        pause = self.graphs.silence or listed_silence(source)
        super().__init__(system, self.graphs.phone_names, silence_phones, pause)
        self.description = f"aligned to the transcripts with '{source}'"
        self._transitions, self._may_repair = system.transitions, options.repair
        self._wide_beam_frames = system.wide_beam_seconds / system.framing.shift

        def best_paths(usual_beam: float, rough: bool = False) -> BestPaths:
            limits = Limits(system.alignment_scale, usual_beam, 2000).overridden_by(options)
            # Kaldi's scripts give up after four times the beam. A third try saves what it can.
            beams = [Beam(times * limits.beam, times * limits.max_active) for times in (1, 4, 40)]
            if rough:  # Kaldi's floor of 20 tokens costs more than a wider beam, for the same paths
                beams[0] = Beam(1.4 * limits.beam, limits.max_active, min_active=0)
            model = system.transitions, system.gmm.num_pdfs
            return BestPaths(self.graphs, *model, limits.acoustic_scale, beams, is_judged=True)

        self._usual, self._wide = best_paths(10.0), best_paths(40.0)
        self._rough = best_paths(10.0, rough=True)

    def words_of(self, text: str) -> list[Word]:
        return self.graphs.words(text)

    def judge(self, gmm: Gmm, frame_shift: float) -> Judge:
        return Judge(self._transitions, self.silence_phones, self.pause_phone, gmm, frame_shift)

    def repairer(self, judge: Judge) -> Repairer | None:
        if not self._may_repair:
            return None
        return Repairer(self._transitions, self.graphs, self.pause_phone, judge.background)

    def transcript(self, text: str | None, num_frames: int, seen: list[Word]) -> Transcript:
        if text is None:
            raise QfmllrError("it has no transcript")
        words = words_to_align(self.graphs.words, text, num_frames)
        seen += words
        return self._usual.transcript(words)

    def prepared(self, transcript: Transcript | None, scores: Scores) -> Transcript:
        assert transcript is not None
        return self._usual.with_cuts(transcript, scores)

    def path(
        self, transcript: Transcript | None, scores: Scores, rough: bool, workers: Workers
    ) -> Path | None:
        assert transcript is not None
        if len(scores.frames) > self._wide_beam_frames:
            return self._wide.path(transcript, scores, workers)
        return (self._rough if rough else self._usual).path(transcript, scores, workers)

    def words(self, transcript: Transcript | None, path: Path, phones: Intervals) -> list[WordSpan]:
        assert transcript is not None
        edges, found = [*path.word_frames.tolist(), len(path.alignment)], []
        for label, (start, end) in zip(path.words.tolist(), pairwise(edges), strict=True):
            if label == PAUSE:
                continue
            if (word := transcript.words[label - 1]).if_spoken:
                word = self.graphs.as_heard(word, phones, start, end)
            found.append(WordSpan(word.entry or word.typed, start, end, word.typed))
        return found

    def failure(self, transcript: Transcript | None, num_frames: int) -> str:
        assert transcript is not None
        return f"its {len(transcript.words)} words do not fit its {num_frames} frames"

    def warnings(self, tally: WordTally) -> Iterable[str]:
        return self.graphs.warnings(tally)
