"""One search of one utterance under a speaker's model: a rough one, or the final one."""

from qfmllr import kernels
from qfmllr.arrays import Array
from qfmllr.asr.intervals import PhoneSplitter
from qfmllr.asr.search import Path
from qfmllr.kernels.paths import look_up
from qfmllr.model.posteriors import one_per_frame
from qfmllr.tables.workers import Workers
from qfmllr.workflow.adaptation.utterances import Found, Searchable, either
from qfmllr.workflow.search.filler import with_filler
from qfmllr.workflow.search.judge import Judge
from qfmllr.workflow.search.searcher import Searcher
from qfmllr.workflow.search.speaker_model import SpeakerModel
from qfmllr.workflow.system import System

# With fewer frames than this, a transform learns the errors of a coarse alignment.
_COARSE_FRAMES = 15_000


class Searches:
    """Threads may share it. Unless `is_quick`, every search has the whole model, as in Kaldi."""

    def __init__(self, system: System, searcher: Searcher, judge: Judge | None, is_quick: bool):
        self._searcher, self.is_quick = searcher, is_quick
        self._pdf_of = system.transitions.pdf_of
        self._split_phones = PhoneSplitter(system.transitions)
        self.judge, self.repairer = judge, searcher.repairer(judge) if judge else None

    def prepared(self, model: SpeakerModel, searchable: Searchable) -> Searchable:
        utterance, transcript = searchable
        scores = model.scores(utterance.feats, utterance.no_sound, coarse=self.is_quick)
        return Searchable(utterance, self._searcher.prepared(transcript, scores))

    def rough(
        self, model: SpeakerModel, searchable: Searchable, owner_frames: int, workers: Workers
    ) -> Path | None:
        """A path that is good enough for an estimate from `owner_frames` frames in all."""
        (utterance, transcript), decodes = searchable, self._searcher.decodes
        coarse = self.is_quick and (decodes or owner_frames >= _COARSE_FRAMES)
        scores = model.scores(utterance.feats, utterance.no_sound, coarse)
        path = self._searcher.path(transcript, scores, coarse or decodes, workers)
        if path and (coarse or scores.pauses):
            return self.rescored(model, utterance.feats, path)
        return path._replace(frame_scores=None) if path else None

    def rescored(self, model: SpeakerModel, feats: Array, path: Path) -> Path:
        """The same path, with its log-likelihood under `model`."""
        scores, pdfs = model.scores(feats), one_per_frame(self._pdfs(model, path))
        if path.filled is not None:
            scores = with_filler(scores)
        assert scores.gmm
        total = kernels.log_likelihood(scores.gmm.arrays, scores.frames, pdfs)
        return path._replace(log_likelihood=total + len(feats) * model.log_det, frame_scores=None)

    def _pdfs(self, model: SpeakerModel, path: Path) -> Array:
        """(T,) those that scored a path. The filler's comes after the model's own."""
        pdfs = look_up(self._pdf_of, path.alignment)
        if path.filled is not None:
            pdfs[path.filled] = model.model.gmm.num_pdfs
        return pdfs

    def final(
        self,
        model: SpeakerModel,
        searchable: Searchable,
        workers: Workers,
        untranscribed: Array | None = None,
        guide: Path | None = None,
    ) -> Found | None:
        """The frames of the (T,) mask `untranscribed` become a pause, as digital silence does.

        With an earlier alignment as a `guide`, the search is faster.
        """
        utterance, transcript = searchable
        silenced = either(utterance.no_sound, untranscribed)
        scores = model.scores(utterance.feats, silenced)
        if guide:
            scores = scores._replace(guide=self._pdfs(model, guide))
        path = self._searcher.path(transcript, scores, False, workers)
        if path is None:
            return None
        if silenced is not None:
            path = self.rescored(model, utterance.feats, path)
        phones = self._split_phones(path.alignment)
        words, frames = self._searcher.words(transcript, path, phones), None
        if self.judge and transcript:
            frames = self.judge.frame_scores(transcript, path, scores)
        return Found(path._replace(frame_scores=None), phones, words, frames)
