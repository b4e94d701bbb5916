"""From a doubtful alignment to what should be aligned in its place."""

from bisect import bisect
from collections.abc import Sequence
from itertools import chain, compress, pairwise
from typing import NamedTuple

import numpy as np

from qfmllr.arrays import Array
from qfmllr.asr.anchors import Cut, is_large, piece_of
from qfmllr.asr.doubt import ScoreLimits, mask_of, stretches
from qfmllr.asr.repair import Gap, find_gaps
from qfmllr.asr.search import Path, Scores
from qfmllr.asr.transcripts import TranscriptGraphs
from qfmllr.asr.tuning import JUDGING, REPAIRING
from qfmllr.idle_threads import shared_map
from qfmllr.model.transitions import TransitionModel
from qfmllr.model.verdict import GUESSED_TIMES, Verdict, WordScore
from qfmllr.workflow.search.alignment import Transcript
from qfmllr.workflow.search.filler import with_filler
from qfmllr.workflow.search.speaker_model import silence_ids


class Repair(NamedTuple):
    original: Transcript
    unspoken: list[int]  # indices of its words
    transcript: Transcript  # of the other words
    untranscribed: Array  # (T,) bool

    def settled_by(self, earlier: Path) -> Transcript:
        """`transcript`, in which the pieces that the repair left alone keep their earlier path."""
        settled, old_cuts = {}, {cut.frame: cut for cut in self.original.cuts}
        for start, stop in pairwise(self.transcript.cuts):
            old_start, old_stop = old_cuts[start.frame], old_cuts[stop.frame]
            lost_words = old_stop.word - old_start.word != stop.word - start.word
            if lost_words or self.untranscribed[start.frame : stop.frame].any():
                continue
            if piece := piece_of(earlier, old_start, old_stop):
                settled[start, stop] = piece
        return self.transcript._replace(settled=settled)

    def is_foreign(self, could_be_aligned: bool) -> bool:
        """Whether so little fits that the text must be that of other speech."""
        num_words = len(self.original.words)
        share = len(self.unspoken) / max(num_words, 1)
        if share > REPAIRING.most_unspoken and self.untranscribed.mean() > 0.5:
            return True  # in much wrong text, even a long run fits by chance
        longest_run = max(b - a - 1 for a, b in pairwise([-1, *self.unspoken, num_words]))
        if longest_run >= REPAIRING.least_run or share < 0.5:
            return False
        return bool(self.untranscribed.any()) or not longest_run or not could_be_aligned


def _runs(cuts: Sequence[Cut], chosen: Array) -> list[Sequence[Cut]]:
    """The cuts of each run of chosen pieces. A large run is taken in parts."""
    runs = []
    for first, last in stretches(chosen):
        for at in range(first + 1, last):
            if is_large(cuts[first], cuts[at + 1]):
                runs.append(cuts[first : at + 1])
                first = at
        runs.append(cuts[first : last + 1])
    return runs


def _cuts_around_doubt(whole: list[Cut], verdict: Verdict | None) -> list[Cut]:
    """For short speech with a moment of doubt: a few sound words before it and after it."""
    most_frames, context = REPAIRING.moment
    if verdict is None or verdict.doubtful[-1].end - verdict.doubtful[0].start > most_frames:
        return whole
    starts = [row.start or 0 for row in verdict.words if row.word]
    first = bisect(starts, verdict.doubtful[0].start) - 1 - context
    stop = bisect(starts, verdict.doubtful[-1].end) + context
    inner = [Cut(starts[word], word) for word in (first, stop) if 0 < word < len(starts)]
    return [whole[0], *inner, whole[-1]]


def _was_doubted(gap: Gap, words: Sequence[WordScore], is_doubtful: Array) -> bool:
    """Whether a gap's frames, or those that its words had, touch a doubtful stretch."""
    spans = [(gap.untranscribed.start, gap.untranscribed.stop)] if gap.untranscribed else []
    spans += [(words[index].start or 0, words[index].end or 0) for index in gap.unspoken]
    return any(is_doubtful[start:end].any() for start, end in spans)


class Repairer:
    """Threads may share it."""

    def __init__(self, transitions: TransitionModel, graphs: TranscriptGraphs, pause_phone: int):
        self._pdf_of, self._graphs = transitions.pdf_of, graphs
        self._silence_ids = silence_ids(transitions, pause_phone)

    def repair(
        self, transcript: Transcript, scores: Scores, limits: ScoreLimits, verdict: Verdict | None
    ) -> Repair | None:
        """Search the doubtful pieces again; all of them, if there was no alignment to judge.

        None if that finds nothing to change.
        """
        if verdict:  # no search finds better times for unknown words
            doubtful = [each for each in verdict.doubtful if each.cause != GUESSED_TIMES]
            if not doubtful:
                return None
            verdict = verdict._replace(doubtful=doubtful)
        num_frames, words, scores = len(scores.frames), transcript.words, with_filler(scores)
        cuts = transcript.cuts or _cuts_around_doubt(
            [Cut(0, 0), Cut(num_frames, len(words))], verdict
        )

        def gaps_between(start: Cut, stop: Cut, bonus: float) -> list[Gap]:
            found = find_gaps(
                self._graphs.graph(words[start.word : stop.word]),
                words[start.word : stop.word],
                scores.part(start.frame, stop.frame),
                self._pdf_of,
                self._silence_ids,
                bonus,
            )
            return [gap.shifted(start.word, start.frame) for gap in found]

        def gaps_in(run: Sequence[Cut]) -> list[Gap]:
            first_bonus, second_bonus = (share * limits.typical for share in REPAIRING.bonuses)
            found = []
            for gap in gaps_between(run[0], run[-1], first_bonus):
                text, frames = gap
                if (
                    limits.is_sharp
                    and frames
                    and 0 < len(text) < REPAIRING.most_traded * len(words)
                ):
                    # Right words in an unusual voice barely beat the filler, so they try again.
                    first, last = Cut(frames.start, text.start), Cut(frames.stop, text.stop)
                    found += gaps_between(first, last, second_bonus)
                else:
                    found.append(gap)
            return found

        gaps = list[Gap]()
        is_doubtful = mask_of(verdict.doubtful if verdict else [(0, num_frames)], num_frames)
        counts = np.array([is_doubtful[a.frame : b.frame].sum() for a, b in pairwise(cuts)])
        # Text that had no anchor anywhere near, and fits badly too, is not worth another search.
        is_wrong = np.array([transcript.forced.issuperset(piece) for piece in pairwise(cuts)])
        is_wrong &= counts > JUDGING.mostly_wrong * np.diff([cut.frame for cut in cuts])
        for start, stop in ((cuts[first], cuts[last]) for first, last in stretches(is_wrong)):
            gaps.append(Gap(range(start.word, stop.word), range(start.frame, stop.frame)))
        is_searched = (counts > 0) & ~is_wrong
        runs = _runs(cuts, is_searched) if verdict else [*compress(pairwise(cuts), is_searched)]
        inner_cuts = {cut for run in runs for cut in run[1:-1]}
        longest_first = sorted(runs, key=lambda run: run[0].frame - run[-1].frame)  # to share well
        gaps += chain.from_iterable(shared_map.get()(gaps_in, longest_first))
        if not limits.is_sharp and any(gap.unspoken and gap.untranscribed for gap in gaps):
            return None  # a weak model trades words that are right for fillers
        if verdict:  # elsewhere the first alignment stands
            scored = [row for row in verdict.words if row.word]
            gaps = [gap for gap in gaps if _was_doubted(gap, scored, is_doubtful)]
        if not gaps:
            return None

        is_spoken, untranscribed = np.ones(len(words), bool), np.zeros(num_frames, bool)
        for gap in gaps:
            is_spoken[gap.unspoken.start : gap.unspoken.stop] = False
            untranscribed[gap.untranscribed.start : gap.untranscribed.stop] = True
        spoken = [word for word, kept in zip(words, is_spoken, strict=True) if kept]
        spoken_before = np.append(0, np.cumsum(is_spoken)).tolist()
        kept_cuts = [
            Cut(cut.frame, spoken_before[cut.word])
            for cut in transcript.cuts
            if cut not in inner_cuts
        ]
        shorter = Transcript(spoken, None, kept_cuts)
        return Repair(transcript, np.flatnonzero(~is_spoken).tolist(), shorter, untranscribed)
