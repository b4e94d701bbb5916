"""The alignments of the utterances that share a transform: judged together, and then repaired."""

from bisect import bisect
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate

from qfmllr.asr.anchors import LONG_FRAMES
from qfmllr.asr.search import Path
from qfmllr.io.spool import Spool
from qfmllr.model.gmm import Gmm
from qfmllr.tables.workers import Workers
from qfmllr.workflow.adaptation.searches import Searches
from qfmllr.workflow.adaptation.utterances import Found, Searchable, path_store
from qfmllr.workflow.search.judge import Judge
from qfmllr.workflow.search.repairer import Repairer
from qfmllr.workflow.search.speaker_model import SpeakerModel

_MEASURED_FRAMES, _LEAST_MEASURED = 50_000, 8  # frames and utterances that set the limits


def _even_sample(lengths: Sequence[int]) -> list[int]:
    """The indices of the utterances that hold some evenly spaced frames; all, if they are few."""
    if (total := sum(lengths)) <= _MEASURED_FRAMES:
        return list(range(len(lengths)))
    count = max(len(lengths) * _MEASURED_FRAMES // total, _LEAST_MEASURED)
    ends = list(accumulate(lengths))
    return sorted({bisect(ends, (2 * n + 1) * total // (2 * count)) for n in range(count)})


class Review:
    """`doubted` has the latest alignment of each utterance that was flagged or failed, by index."""

    def __init__(
        self,
        searches: Searches,
        judge: Judge,
        model: SpeakerModel,
        speech: Callable[[int], Searchable],
        rough_path: Callable[[int], Path | None],
        lengths: Sequence[int],
        workers: Workers,
    ):
        """Makes the final search of each utterance."""
        self._searches, self._judge, self._speech, self._workers = searches, judge, speech, workers

        def search(index: int) -> Found | None:
            guide = rough_path(index) if searches.is_quick else None  # Kaldi's search has none
            return searches.final(model, speech(index), workers, guide=guide)

        sample = _even_sample(lengths)
        measured = dict(zip(sample, workers.map(search, sample), strict=True))
        self._limits = judge.limits(
            each.frames for each in measured.values() if each and each.frames
        )

        def judged(index: int) -> Found | None:
            found = self._with_verdict(measured.pop(index) if index in measured else search(index))
            if searches.is_quick and found and found.is_flagged and lengths[index] <= LONG_FRAMES:
                # The guide may have been what went wrong.
                return self._with_verdict(searches.final(model, speech(index), workers)) or found
            return found

        self._first: Spool[Found | None] = path_store()
        self.doubted: dict[int, Found | None] = {}
        num_doubted = 0
        for index, found in enumerate(workers.map(judged, range(len(lengths)))):
            self._first.append(found)
            if not found or found.is_flagged:
                self.doubted[index] = found
                doubtful = found.verdict.doubtful if found and found.verdict else ()
                num_doubted += sum(end - start for start, end, _ in doubtful) or lengths[index]
        self.doubted_share = num_doubted / max(sum(lengths), 1)

    def _with_verdict(self, found: Found | None) -> Found | None:
        if not (found and found.frames):
            return found
        verdict = self._judge.verdict(self._limits, found.frames, found.words)
        return Found(found.path, found.phones, found.words, verdict=verdict)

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
        remaining = repair.settled_by(first.path) if first else repair.transcript
        shorter = Searchable(utterance, remaining)
        found = self._searches.final(model, shorter, self._workers, repair.untranscribed)
        if not (found and found.frames):
            return first
        verdict = self._judge.verdict(self._limits, found.frames, found.words, repair)
        # The score says how badly the transcript fitted as it was.
        as_it_was = first.verdict.score if first and first.verdict else self._limits.lowest
        verdict = verdict._replace(score=min(verdict.score, as_it_was))
        return found._replace(frames=None, verdict=verdict)
