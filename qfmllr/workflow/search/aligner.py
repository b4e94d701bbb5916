"""Aligns one utterance to its transcript, under a speaker's model."""

from itertools import pairwise

from qfmllr.arrays import Array
from qfmllr.asr.intervals import Intervals, WordSpan
from qfmllr.asr.phone_graphs import listed_silence
from qfmllr.asr.search import Beam, Path, Scores
from qfmllr.kernels.definitions import PAUSE
from qfmllr.tables.workers import Workers
from qfmllr.workflow.search.alignment import BestPaths, Transcript
from qfmllr.workflow.search.judge import Judge
from qfmllr.workflow.search.options import Limits, SearchOptions
from qfmllr.workflow.search.phones import Phones
from qfmllr.workflow.search.speaker_model import SpeakerModel
from qfmllr.workflow.search.utterance import Found, Utterance, either
from qfmllr.workflow.system import System


class Aligner:
    """Threads may share it."""

    def __init__(self, system: System, options: SearchOptions):
        self.graphs, source, silence = system.open_lexicon()
        pause = self.graphs.silence or listed_silence(source)
        self.phones = Phones(system, self.graphs.phone_names, silence, pause)
        self.description = f"aligned to the transcripts with '{source}'"
        self.may_repair = options.repair
        self._wide_beam_frames = system.wide_beam_seconds / system.framing.shift

        def best_paths(usual_beam: float, coarse: bool = False) -> BestPaths:
            limits = Limits(system.alignment_scale, usual_beam, 2000).overridden_by(options)
            # Kaldi's scripts give up after four times the beam. A third try saves what it can.
            beams = [Beam(times * limits.beam, times * limits.max_active) for times in (1, 4, 40)]
            if coarse:  # Kaldi's floor of 20 tokens costs more than a wider beam does
                beams[0] = Beam(1.4 * limits.beam, limits.max_active, min_active=0)
            model = system.transitions, system.gmm.num_pdfs
            return BestPaths(self.graphs, *model, limits.acoustic_scale, beams, is_judged=True)

        self.usual, self._wide = best_paths(10.0), best_paths(40.0)
        self._coarse = best_paths(10.0, coarse=True)

    def _best_paths(self, scores: Scores, coarse: bool = False) -> BestPaths:
        if len(scores.frames) > self._wide_beam_frames:
            return self._wide
        return self._coarse if coarse else self.usual

    def rough_path(
        self,
        model: SpeakerModel,
        utterance: Utterance,
        transcript: Transcript,
        coarse: bool,
        workers: Workers,
    ) -> Path | None:
        """One that is good enough to estimate a transform from."""
        scores = model.scores(utterance.feats, utterance.no_sound, coarse)
        path = self._best_paths(scores, coarse).path(transcript, scores, workers)
        if path and (coarse or scores.pauses):
            return model.rescored(utterance.feats, path)
        return path._replace(frame_scores=None) if path else None

    def align(
        self,
        model: SpeakerModel,
        utterance: Utterance,
        transcript: Transcript,
        judge: Judge,
        workers: Workers,
        untranscribed: Array | None = None,
        guide: Path | None = None,
    ) -> Found | None:
        """The frames of the (T,) mask `untranscribed` become a pause, as digital silence does.

        With an earlier alignment as a `guide`, the search is faster.
        """
        scores = model.scores(utterance.feats, either(utterance.no_sound, untranscribed))
        if guide:
            scores = scores._replace(guide=model.pdfs(guide))
        path = self._best_paths(scores).path(transcript, scores, workers)
        if path is None:
            return None
        if scores.pauses:
            path = model.rescored(utterance.feats, path)
        phones = self.phones.of_alignment(path.alignment)
        words = self._words(transcript, path, phones)
        frames = judge.frame_scores(transcript, path, scores)
        return Found(path._replace(frame_scores=None), phones, words, frames)

    def _words(self, transcript: Transcript, path: Path, phones: Intervals) -> list[WordSpan]:
        edges, found = [*path.word_frames.tolist(), len(path.alignment)], []
        for label, (start, end) in zip(path.words.tolist(), pairwise(edges), strict=True):
            if label == PAUSE:
                continue
            if (word := transcript.words[label - 1]).if_spoken:
                word = self.graphs.as_heard(word, phones, start, end)
            found.append(WordSpan(word.entry or word.typed, start, end, word.typed))
        return found
