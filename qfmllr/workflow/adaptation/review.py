"""The alignments of the utterances that share a transform: judged together, and then repaired."""

from collections.abc import Callable
from functools import partial

from qfmllr.io.spool import Spool
from qfmllr.model.gmm import Gmm
from qfmllr.tables.workers import Workers
from qfmllr.workflow.adaptation.searches import Searches
from qfmllr.workflow.adaptation.utterances import Found, Searchable, path_store
from qfmllr.workflow.search.judge import Judge
from qfmllr.workflow.search.repairer import Repairer
from qfmllr.workflow.search.speaker_model import SpeakerModel


class Review:
    """`doubted` has the latest alignment of each utterance that was flagged or failed, by index."""

    def __init__(
        self,
        searches: Searches,
        judge: Judge,
        speech: Callable[[int], Searchable],
        found: Spool[Found | None],
        workers: Workers,
    ):
        self._searches, self._judge, self._speech, self._workers = searches, judge, speech, workers
        self._limits = judge.limits(each.frames for each in found if each and each.frames)
        self._first: Spool[Found | None] = path_store()
        self.doubted: dict[int, Found | None] = {}
        num_frames = num_doubted = 0
        for index, each in enumerate(found):
            if each and each.frames:
                verdict = judge.verdict(self._limits, each.frames, each.words)
                each = each._replace(frames=None, verdict=verdict)
            self._first.append(each)
            length = len(each.path.alignment) if each else len(speech(index).utterance.feats)
            num_frames += length
            if not each or (each.verdict and each.verdict.flag):
                self.doubted[index] = each
                stretches = each.verdict.doubtful if each and each.verdict else None
                num_doubted += sum(s.end - s.start for s in stretches) if stretches else length
        self.doubted_share = num_doubted / max(num_frames, 1)

    def judged(self, index: int) -> Found | None:
        return self.doubted[index] if index in self.doubted else self._first[index]

    def as_transcribed(self, index: int) -> Found | None:
        """The alignment to the whole transcript, before any repair."""
        return self._first[index]

    def repair(self, model: SpeakerModel) -> None:
        """Search each doubted utterance again, from its own transcript."""
        if repairer := self._searches.repairer:
            repaired = partial(
                self._repaired, repairer, model, repairer.with_filler(model.model.gmm)
            )
            results = self._workers.map(repaired, self.doubted)
            self.doubted = dict(zip(self.doubted, results, strict=True))

    def _repaired(
        self, repairer: Repairer, model: SpeakerModel, with_filler: Gmm, index: int
    ) -> Found | None:
        """The first alignment stays if no better one is found."""
        first, (utterance, transcript) = self._first[index], self._speech(index)
        assert transcript
        scores = model.scores(utterance.feats, utterance.no_sound)
        scores = scores._replace(gmm=with_filler)
        repair = repairer.repair(transcript, scores, self._limits, first.verdict if first else None)
        if repair is None:
            return first
        if repair.is_foreign(could_be_aligned=first is not None):
            if first and first.verdict:
                return first._replace(verdict=first.verdict.as_mismatch(len(utterance.feats)))
            return None
        shorter = Searchable(utterance, repair.transcript)
        found = self._searches.final(model, shorter, self._workers, repair.untranscribed)
        if not (found and found.frames):
            return first
        verdict = self._judge.verdict(self._limits, found.frames, found.words, repair)
        # The score says how badly the transcript fitted as it was.
        as_it_was = first.verdict.score if first and first.verdict else self._limits.lowest
        verdict = verdict._replace(score=min(verdict.score, as_it_was))
        return found._replace(frames=None, verdict=verdict)
