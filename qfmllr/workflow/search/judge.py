"""Judging alignments against a background made from the model, and finding how to repair them."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qfmllr.adapt.clustering import build_tree
from qfmllr.arrays import Array
from qfmllr.asr import doubt
from qfmllr.asr.anchors import Cut
from qfmllr.asr.doubt import FrameScores, ScoreLimits, stretches
from qfmllr.asr.intervals import WordSpan, transcript_intervals
from qfmllr.asr.repair import Findings, find_differences
from qfmllr.asr.search import Path, Scores
from qfmllr.asr.transcripts import TranscriptGraphs
from qfmllr.model.gmm import Gmm
from qfmllr.model.merging import merged_by_group, with_another_pdf
from qfmllr.model.transitions import TransitionModel
from qfmllr.model.verdict import (
    NO_TEXT,
    NOT_SPOKEN,
    POOR_FIT,
    Stretch,
    Verdict,
    WordScore,
)
from qfmllr.workflow.search.alignment import Transcript
from qfmllr.workflow.search.speaker_model import silence_ids

_BACKGROUND_GAUSSIANS = 32  # 128 found no more errors
_GAUSSIANS_CLUSTERED = 1500  # an even sample of the model's
_MOSTLY_WRONG = 0.6  # of the speech; beyond this share, the whole transcript is doubtful
_MOST_NAMED = 3  # stretches in a flag
_LEAST_RUN = 4  # of words; a shorter run may fit any speech by chance
_FILLER_BONUS = 0.5  # of the speaker's typical score


def background_of(gmm: Gmm) -> Gmm:
    """A small GMM of all speech: the model's Gaussians, clustered and merged."""
    own = np.arange(0, gmm.num_gaussians, -(-gmm.num_gaussians // _GAUSSIANS_CLUSTERED))
    weights = gmm.weights[own] + np.float32(1e-6)
    sample = Gmm(weights, gmm.scaled_means[own], gmm.precisions[own], np.array([0, len(own)]))
    # A background that is nearly the model itself would leave right text no lead.
    size = max(1, min(_BACKGROUND_GAUSSIANS, gmm.num_gaussians // 8))
    return merged_by_group(sample, build_tree(sample, size, np.ones(1), np.zeros(0)).base_of)


class Repair(NamedTuple):
    """What to align in the place of a transcript that does not fit its speech."""

    original: Transcript
    findings: Findings
    transcript: Transcript  # of the words that are spoken
    untranscribed: Array  # (T,) bool

    def is_foreign(self, could_be_aligned: bool) -> bool:
        """Whether so little fits that the text must be that of other speech."""
        num_words, (unspoken, untranscribed) = len(self.original.words), self.findings
        longest_run = max(b - a - 1 for a, b in pairwise([-1, *unspoken, num_words]))
        if longest_run >= _LEAST_RUN or 2 * len(unspoken) < max(num_words, 1):
            return False
        return bool(untranscribed) or not longest_run or not could_be_aligned


class Judge:
    """Threads may share it."""

    def __init__(
        self,
        transitions: TransitionModel,
        graphs: TranscriptGraphs,
        silence_phones: list[int],
        gmm: Gmm,
        shift: float,
        may_repair: bool,
    ):
        """`gmm` is the model of the final search, before any speaker's adaptation."""
        self.may_repair = may_repair
        self._graphs, self._pdf_of, self._shift = graphs, transitions.pdf_of, shift
        self._background = background_of(gmm)
        self._silence_ids = silence_ids(transitions, silence_phones)
        self._kind_of = np.full(len(self._pdf_of), doubt.SPEECH, np.int8)
        self._kind_of[np.isin(transitions.phone_of, silence_phones)] = doubt.NOT_JUDGED
        self._kind_of[transitions.phone_of == min(silence_phones)] = doubt.PAUSE
        self._latest_with_filler: tuple[Gmm, Gmm] | None = None

    def frame_scores(self, transcript: Transcript, path: Path, scores: Scores) -> FrameScores:
        on_path = scores.along(self._pdf_of[path.alignment])
        on_path -= scores._replace(gmm=self._background).along(np.zeros(len(on_path), np.int32))
        kinds = self._kind_of[path.alignment]
        if scores.pauses:
            kinds[scores.pauses.frames] = doubt.NOT_JUDGED
        if any(word.entry is None for word in transcript.words):
            spans = transcript_intervals(path.words, path.word_frames, len(kinds))
            for index, start, end in zip(*spans, strict=True):
                if transcript.words[index].entry is None:
                    kinds[start:end] = doubt.NOT_JUDGED
        return FrameScores(on_path, kinds)

    def limits(self, utterances: Iterable[FrameScores]) -> ScoreLimits:
        return ScoreLimits.of_speaker(utterances, self._background.dim, self._shift)

    def verdict(
        self,
        limits: ScoreLimits,
        frames: FrameScores,
        words: Sequence[WordSpan],
        repair: Repair | None = None,
    ) -> Verdict:
        """Of an alignment; with `repair`, of the alignment of its transcript."""
        score, doubtful = limits.doubt(frames)
        rows = _word_scores(frames, words)
        if doubtful is None and repair is None:
            return Verdict(score, "", rows)
        if doubtful is not None and repair is None and _is_mostly(doubtful, frames):
            return Verdict(score, "", rows).as_mismatch(len(doubtful))
        found = [] if doubtful is None else _doubtful_stretches(frames, doubtful, repair)
        rows = [_flagged(row, found, limits) for row in rows]
        if repair:
            found += [Stretch(*span, NO_TEXT) for span in repair.findings.untranscribed]
            rows = _with_unspoken(rows, repair)
        for start, end, cause in sorted(found):
            if cause == NO_TEXT:
                at = next((i for i, row in enumerate(rows) if (row.start or 0) > start), len(rows))
                mean = float(frames.scores[start:end].mean())
                rows.insert(at, WordScore("", start, end, mean, NO_TEXT))
        num_unspoken = len(repair.findings.unspoken) if repair else 0
        return Verdict(score, self._flag(sorted(found), num_unspoken), rows, sorted(found))

    def _flag(self, doubtful: list[Stretch], num_unspoken: int) -> str:
        causes = [
            f"{cause} from {start * self._shift:.1f} to {end * self._shift:.1f} s"
            for start, end, cause in doubtful[:_MOST_NAMED]
        ]
        if len(doubtful) > _MOST_NAMED:
            causes.append(f"{len(doubtful) - _MOST_NAMED} more doubtful stretches")
        if num_unspoken:
            words = "1 word is" if num_unspoken == 1 else f"{num_unspoken} words are"
            causes.append(f"{words} {NOT_SPOKEN}")
        return "; ".join(causes)

    def with_filler(self, gmm: Gmm) -> Gmm:
        """The model that `repair` searches with."""
        if not (latest := self._latest_with_filler) or latest[0] is not gmm:
            latest = self._latest_with_filler = gmm, with_another_pdf(gmm, self._background)
        return latest[1]

    def repair(
        self,
        transcript: Transcript,
        scores: Scores,
        limits: ScoreLimits,
        doubtful: Sequence[Stretch],
    ) -> Repair | None:
        """Search the doubtful pieces, under a model from `with_filler`. None if all words fit."""
        num_frames, words = len(scores.frames), transcript.words
        cuts = transcript.cuts or [Cut(0, 0), Cut(num_frames, len(words))]
        findings, inner_cuts = Findings([], []), set[Cut]()
        for run in _doubtful_runs(cuts, doubtful):
            start, stop = run[0], run[-1]
            inner_cuts.update(run[1:-1])
            unspoken, untranscribed = find_differences(
                self._graphs.graph(words[start.word : stop.word]),
                stop.word - start.word,
                scores.part(start.frame, stop.frame),
                self._pdf_of,
                self._silence_ids,
                _FILLER_BONUS * limits.typical,
            )
            findings.unspoken.extend(start.word + index for index in unspoken)
            findings.untranscribed.extend(
                (start.frame + a, start.frame + b) for a, b in untranscribed
            )

        # A model that hardly tells right text from wrong would trade good words for fillers.
        if not any(findings) or (all(findings) and not limits.is_sharp):
            return None
        is_spoken, untranscribed_frames = np.ones(len(words), bool), np.zeros(num_frames, bool)
        is_spoken[findings.unspoken] = False
        for first, last in findings.untranscribed:
            untranscribed_frames[first:last] = True
        spoken = [word for word, kept in zip(words, is_spoken, strict=True) if kept]
        spoken_before = np.append(0, np.cumsum(is_spoken)).tolist()
        kept_cuts = [
            Cut(cut.frame, spoken_before[cut.word])
            for cut in transcript.cuts
            if cut not in inner_cuts
        ]
        shorter = Transcript(spoken, self._graphs.graph(spoken), kept_cuts)
        return Repair(transcript, findings, shorter, untranscribed_frames)


def _doubtful_runs(cuts: Sequence[Cut], doubtful: Sequence[Stretch]) -> list[Sequence[Cut]]:
    """The cuts of each run of pieces that hold doubtful frames."""
    pieces = [
        any(each.start < stop.frame and start.frame < each.end for each in doubtful)
        for start, stop in pairwise(cuts)
    ]
    return [cuts[first : last + 1] for first, last in stretches(np.array(pieces))]


def _word_scores(frames: FrameScores, words: Sequence[WordSpan]) -> list[WordScore]:
    if not words:
        return []
    names, starts, ends, _ = zip(*words, strict=True)
    sums = np.append(0, np.cumsum(frames.scores, dtype=np.float64))
    first, last = np.array(starts), np.array(ends)
    means = ((sums[last] - sums[first]) / np.maximum(last - first, 1)).tolist()
    for index in np.flatnonzero(frames.kinds[first] != doubt.SPEECH):
        means[index] = None
    return list(map(WordScore, names, starts, ends, means))


def _is_mostly(doubtful: Array, frames: FrameScores) -> bool:
    is_speech = frames.kinds == doubt.SPEECH
    return bool((doubtful & is_speech).sum() > _MOSTLY_WRONG * is_speech.sum())


def _doubtful_stretches(
    frames: FrameScores, doubtful: Array, repair: Repair | None
) -> list[Stretch]:
    is_speech = frames.kinds == doubt.SPEECH
    if repair:
        doubtful = doubtful & ~repair.untranscribed
    return [
        Stretch(start, end, POOR_FIT if is_speech[start:end].any() else NO_TEXT)
        for start, end in stretches(doubtful)
    ]


def _flagged(row: WordScore, doubtful: list[Stretch], limits: ScoreLimits) -> WordScore:
    """A word is suspect if it touches a doubtful stretch, and scores poorly itself."""
    assert row.start is not None and row.end is not None
    is_poor = row.score is not None and row.score < limits.sentence
    if is_poor and any(each.start < row.end and row.start < each.end for each in doubtful):
        return row._replace(flag=POOR_FIT)
    return row


def _with_unspoken(spoken: list[WordScore], repair: Repair) -> list[WordScore]:
    rows = list(spoken)
    for index in repair.findings.unspoken:
        word = repair.original.words[index]
        rows.insert(index, WordScore(word.entry or word.typed, None, None, None, NOT_SPOKEN))
    return rows
