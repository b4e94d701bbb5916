"""When a run that has results must still fail: too much is lost, or the transcripts are wrong."""

from dataclasses import dataclass

from qfmllr.errors import QfmllrError
from qfmllr.model.verdict import NO_TEXT, NOT_SPOKEN, Verdict
from qfmllr.settings import Settings, option_name, setting

_MOST_LOST = 0.1  # the share of its speech that a job may lose and still succeed
_ROUNDING = 1 + 1e-9
_SECONDS_PER_WORD = 0.3


def loses_too_much(share_lost: float, num_lost_speakers: int) -> bool:
    return num_lost_speakers > 0 or share_lost > _MOST_LOST * _ROUNDING


def count_words(verdict: Verdict, frame_shift: float) -> tuple[int, int]:
    """An alignment's words, and how many of those are doubtful or unknown. Tags are no words.

    Surplus text that repair took out does not count. But where repair also left speech without
    text, the text was wrong for that speech, and as many words count as would fill it.
    """
    aligned = [
        row
        for row in verdict.words
        if row.word and row.flag != NOT_SPOKEN and (row.flag or row.score is not None)
    ]
    num_unspoken = sum(row.flag == NOT_SPOKEN for row in verdict.words)
    without_text = sum(end - start for start, end, cause in verdict.doubtful if cause == NO_TEXT)
    num_replaced = min(num_unspoken, round(without_text * frame_shift / _SECONDS_PER_WORD))
    return len(aligned) + num_replaced, sum(bool(row.flag) for row in aligned) + num_replaced


def wrong_transcripts(num_words: int, num_doubtful: int) -> str:
    """The cause of a failure, from the sums of `count_words`; empty if there is none."""
    if 2 * num_doubtful <= num_words:
        return ""
    return (
        f"most transcripts do not fit their speech: {num_doubtful} of {num_words} words are "
        "doubtful or unknown. Check that the transcripts are not shifted by one file, and that "
        "the lexicon, the language and the front end (mfcc.conf) are the model's"
    )


@dataclass(frozen=True)
class Acceptance(Settings):
    heading = "When the job fails"

    allow_loss: bool = setting(
        False,
        "Succeed even if a speaker or a tenth of the audio is lost, or most words are doubtful.",
    )
    max_flagged: float = setting(
        1.0, "Fail if more than this share of the utterances, from 0 to 1, is flagged.", low=0
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.max_flagged > 1:
            name = option_name("max_flagged")
            raise QfmllrError(f"{name} is {self.max_flagged:g}; it is a share, such as 0.05 for 5%")

    def failure(self, loss: str, num_flagged: int, num_utterances: int) -> str:
        """Why the job fails; empty if it does not. `loss` says what was lost or wrong, if much."""
        if loss and not self.allow_loss:
            return f"{loss}; {option_name('allow_loss')} accepts that"
        if num_flagged <= self.max_flagged * num_utterances * _ROUNDING:
            return ""
        return (
            f"{num_flagged} of {num_utterances} utterances are flagged, which is more than "
            f"{option_name('max_flagged')}={self.max_flagged:g}"
        )
