"""The last alignments of the utterances that share a transform: judged together, and repaired."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

from qfmllr.asr.doubt import ScoreLimits
from qfmllr.asr.search import Path
from qfmllr.asr.tuning import ANCHORS, JUDGING
from qfmllr.io.spool import SpooledDict
from qfmllr.workflow.adaptation.driver import Group
from qfmllr.workflow.adaptation.speaker import size_of_result
from qfmllr.workflow.search.aligner import Aligner
from qfmllr.workflow.search.alignment import Transcript
from qfmllr.workflow.search.judge import Judge
from qfmllr.workflow.search.repairer import Repairer
from qfmllr.workflow.search.speaker_model import SpeakerModel
from qfmllr.workflow.search.utterance import Found

Alignments = Mapping[str, Found | None]


def doubted_share(doubted: Alignments, lengths: Mapping[str, int], num_frames: int) -> float:
    """Of the frames. An utterance counts whole unless its verdict names the doubtful ones."""
    num_doubted = 0
    for key, found in doubted.items():
        stretches = found.verdict.doubtful if found and found.verdict else ()
        num_doubted += sum(end - start for start, end, _ in stretches) or lengths[key]
    return num_doubted / max(num_frames, 1)


class Review(NamedTuple):
    aligner: Aligner
    judge: Judge
    repairer: Repairer
    group: Group
    transcripts: Mapping[str, Transcript]

    def align(
        self, model: SpeakerModel, guides: Mapping[str, Path | None]
    ) -> tuple[ScoreLimits, Alignments, Alignments]:
        """The speaker's limits; every alignment; and those that are flagged or have failed."""
        speech, keys, workers = self.group

        def search(key: str, guide: Path | None) -> Found | None:
            transcript = self.transcripts[key]
            return self.aligner.align(
                model, speech[key], transcript, self.judge, workers, guide=guide
            )

        sample = self.group.sample(*JUDGING.measured).keys
        searched = workers.map(lambda key: search(key, guides.get(key)), sample)
        measured = dict(zip(sample, searched, strict=True))
        limits = self.judge.limits(
            each.frames for each in measured.values() if each and each.frames
        )

        def with_verdict(found: Found | None) -> Found | None:
            if not (found and found.frames):
                return None
            verdict = self.judge.verdict(limits, found.frames, found.words)
            return Found(found.path, found.phones, found.words, verdict=verdict)

        def judged(key: str) -> Found | None:
            found = with_verdict(
                measured.pop(key) if key in measured else search(key, guides.get(key))
            )
            is_short = speech.lengths[key] <= ANCHORS.long_frames
            if found and found.is_flagged and is_short and guides.get(key):
                return with_verdict(search(key, None)) or found  # the guide may have been wrong
            return found

        aligned, doubted = SpooledDict[Found | None]((), size_of_result), {}
        for key, found in zip(keys, workers.map(judged, keys), strict=True):
            aligned.add(key, found)
            if not found or found.is_flagged:
                doubted[key] = found
        return limits, aligned, doubted

    def repair(self, model: SpeakerModel, limits: ScoreLimits, doubted: Alignments) -> Alignments:
        """Search each doubted utterance again, with room for wrong or missing text."""
        if not (doubted and self.aligner.may_repair):
            return doubted
        results = self.group.workers.map(partial(self._repaired, model, limits), doubted.items())
        return dict(zip(doubted, results, strict=True))

    def _repaired(
        self, model: SpeakerModel, limits: ScoreLimits, item: tuple[str, Found | None]
    ) -> Found | None:
        """The first alignment stays if no better one is found."""
        key, first = item
        utterance, was = self.group.speech[key], first.verdict if first else None
        scores = model.scores(*utterance)
        repair = self.repairer.repair(self.transcripts[key], scores, limits, was)
        if repair is None:
            return first
        if repair.is_foreign(could_be_aligned=first is not None):
            return (
                first._replace(verdict=was.as_mismatch(len(scores.frames)))
                if first and was
                else None
            )
        remaining = repair.settled_by(first.path) if first else repair.transcript
        found = self.aligner.align(
            model, utterance, remaining, self.judge, self.group.workers, repair.untranscribed
        )
        if not (found and found.frames):
            return first
        verdict = self.judge.verdict(limits, found.frames, found.words, repair)
        # The score says how badly the transcript fitted as it was.
        score = min(verdict.score, was.score if was else limits.lowest)
        return found._replace(frames=None, verdict=verdict._replace(score=score))
