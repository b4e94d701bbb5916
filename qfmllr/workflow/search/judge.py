"""Judging alignments against a background made from the model itself."""

from collections.abc import Iterable, Sequence

import numpy as np

from qfmllr.arrays import Array
from qfmllr.asr import doubt
from qfmllr.asr.doubt import FrameScores, ScoreLimits, mask_of, stretches
from qfmllr.asr.intervals import WordSpan, transcript_intervals
from qfmllr.asr.search import Path, Scores
from qfmllr.asr.tuning import JUDGING, UNKNOWN
from qfmllr.asr.unknown_words import spoken_length
from qfmllr.kernels.paths import look_up
from qfmllr.model.gmm import Gmm
from qfmllr.model.transitions import TransitionModel
from qfmllr.model.verdict import (
    GUESSED_TIMES,
    NO_TEXT,
    NOT_SPOKEN,
    POOR_FIT,
    UNKNOWN_WORD,
    Stretch,
    Verdict,
    WordScore,
)
from qfmllr.workflow.search.alignment import Transcript
from qfmllr.workflow.search.filler import background_of
from qfmllr.workflow.search.repairer import Repair

_MOST_NAMED = 3  # stretches in a flag


class Judge:
    """Threads may share it."""

    def __init__(
        self,
        transitions: TransitionModel,
        silence_phones: list[int],
        pause_phone: int,
        gmm: Gmm,
        frame_shift: float,
    ):
        """`gmm` is the model of the final search, before any speaker's adaptation."""
        self._pdf_of, self._shift = transitions.pdf_of, frame_shift
        self.background = background_of(gmm)
        self._kind_of = np.full(len(self._pdf_of), doubt.SPEECH, np.int32)
        self._kind_of[np.isin(transitions.phone_of, silence_phones)] = doubt.NOT_JUDGED
        self._kind_of[transitions.phone_of == pause_phone] = doubt.PAUSE

    def frame_scores(
        self, transcript: Transcript | None, path: Path, scores: Scores
    ) -> FrameScores:
        on_path = path.frame_scores
        if on_path is None:
            on_path = scores.along(look_up(self._pdf_of, path.alignment))
        on_path = on_path - self.background.log_likelihoods(scores.frames)[:, 0]
        kinds = look_up(self._kind_of, path.alignment)
        if scores.pauses:
            kinds[scores.pauses.frames] = doubt.NOT_JUDGED
        unknown = []
        if transcript and any(word.entry is None for word in transcript.words):
            spans = transcript_intervals(path.words, path.word_frames, len(kinds))
            for index, start, end in zip(*spans, strict=True):
                if transcript.words[index].entry is None:
                    kinds[start:end] = doubt.NOT_JUDGED
            unknown = [index for index, word in enumerate(transcript.words) if word.is_unknown]
        return FrameScores(on_path, kinds, unknown)

    def decoded_words(
        self, path: Path, scores: Scores, words: Sequence[WordSpan]
    ) -> list[WordScore]:
        return _word_scores(
            self.frame_scores(None, path, scores), [w for w in words if w.end > w.start]
        )

    def limits(self, utterances: Iterable[FrameScores]) -> ScoreLimits:
        return ScoreLimits.of_speaker(utterances, self.background.dim, self._shift)

    def verdict(
        self,
        limits: ScoreLimits,
        frames: FrameScores,
        words: Sequence[WordSpan],
        repair: Repair | None = None,
    ) -> Verdict:
        """Of an alignment; with `repair`, of the alignment of its transcript."""
        score, doubtful = limits.doubt(frames)
        rows = _with_misread(_word_scores(frames, words), limits)
        guessed = self._guessed_times(frames, words)
        if doubtful is None and repair is None and not guessed:
            return Verdict(score, "", rows)
        is_speech, no_frames = frames.kinds == doubt.SPEECH, np.zeros(len(frames.kinds), bool)
        doubtful = no_frames if doubtful is None else doubtful
        is_mostly_doubtful = (doubtful & is_speech).sum() > JUDGING.mostly_wrong * is_speech.sum()
        # In a short clip, one wrong word can put every frame in doubt.
        is_poor = [row.score < limits.sentence for row in rows if row.score is not None]
        if not repair and is_mostly_doubtful and 2 * sum(is_poor) > len(is_poor):
            return Verdict(score, "", rows).as_mismatch(len(doubtful))
        no_text = repair.untranscribed if repair else no_frames
        is_guessed = mask_of(guessed, len(doubtful)) & ~no_text
        found = [
            Stretch(start, end, POOR_FIT if is_speech[start:end].any() else NO_TEXT)
            for start, end in stretches(doubtful & ~is_guessed & ~no_text)
            if (frames.kinds[start:end] != doubt.NOT_JUDGED).any()
        ]
        is_doubtful = mask_of(found, len(doubtful))
        rows = [_flagged(row, is_doubtful, limits) for row in rows]
        for mask, cause in (is_guessed, GUESSED_TIMES), (no_text, NO_TEXT):
            found += [Stretch(*span, cause) for span in stretches(mask)]
        unspoken = {at: repair.original.words[at] for at in repair.unspoken} if repair else {}
        for index, word in unspoken.items():
            rows.insert(index, WordScore(word.entry or word.typed, None, None, None, NOT_SPOKEN))
        at = 0
        for start, end, cause in sorted(found):
            if cause == NO_TEXT:
                while at < len(rows) and (rows[at].start or 0) <= start:
                    at += 1
                mean = float(frames.scores[start:end].mean())
                rows.insert(at, WordScore("", start, end, mean, NO_TEXT))
        return Verdict(score, self._flag(sorted(found), len(unspoken)), rows, sorted(found))

    def _guessed_times(self, frames: FrameScores, words: Sequence[WordSpan]) -> list[Stretch]:
        """Runs of unknown words that are too many to be placed, or take more speech than theirs."""
        if not frames.unknown_words:
            return []
        is_unknown, found = np.zeros(len(words), bool), []
        is_unknown[list(frames.unknown_words)] = True
        per_run, per_letter = UNKNOWN.most_seconds
        for first, stop in stretches(is_unknown):
            run = words[first:stop]
            seconds = self._shift * sum(word.end - word.start for word in run)
            letters = sum(spoken_length(word.typed) for word in run)
            is_too_long = seconds > per_run + per_letter * letters
            if is_too_long or len(run) >= UNKNOWN.long_run or len(run) == len(words) > 1:
                found.append(Stretch(run[0].start, run[-1].end, GUESSED_TIMES))
        return found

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


def _word_scores(frames: FrameScores, words: Sequence[WordSpan]) -> list[WordScore]:
    sums = np.empty(len(frames.scores) + 1)
    sums[0] = 0
    np.add.accumulate(frames.scores, dtype=np.float64, out=sums[1:])
    before, kinds, rows = sums.data, frames.kinds.data, []  # these index faster than arrays
    for word, start, end, _ in words:
        mean = (before[end] - before[start]) / (end - start or 1)
        rows.append(WordScore(word, start, end, mean if kinds[start] == doubt.SPEECH else None))
    for index in frames.unknown_words:
        rows[index] = rows[index]._replace(flag=UNKNOWN_WORD)
    return rows


def _with_misread(rows: list[WordScore], limits: ScoreLimits) -> list[WordScore]:
    """Marks each word that hardly beats the background, unless a neighbour scores lower still.

    A wrong word takes frames from its neighbours, or leaves them its own, so they score poorly too.
    The mark puts no frames in doubt: it is too often a false alarm to be worth a repair.
    """
    limit = JUDGING.misread_share * limits.typical
    scores = [np.inf, *(np.inf if row.score is None else row.score for row in rows), np.inf]
    return [
        row._replace(flag=POOR_FIT) if own < limit and own <= min(before, after) else row
        for row, before, own, after in zip(rows, scores, scores[1:], scores[2:], strict=False)
    ]


def _flagged(row: WordScore, is_doubtful: Array, limits: ScoreLimits) -> WordScore:
    """A word is suspect if it touches a doubtful stretch, and scores poorly itself."""
    assert row.start is not None and row.end is not None
    is_poor = row.score is not None and row.score < limits.sentence
    if is_poor and is_doubtful[row.start : row.end].any():
        return row._replace(flag=POOR_FIT)
    return row
