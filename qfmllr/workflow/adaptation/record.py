"""What is kept of a speaker once its results are written. The journal holds these, for --resume."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from qfmllr.io.corpora.textgrid import Interval
from qfmllr.model.report import DoubtfulUtterance, SpeakerReport
from qfmllr.model.verdict import WordScore


class Written(NamedTuple):
    """An utterance's entries in the tables of OUT."""

    offset: int  # in feats.ark
    num_frames: int
    log_det: str
    spoken: str  # the words as they were aligned


class UtteranceTiers(NamedTuple):
    """What an utterance adds to the TextGrid of its recording, in the recording's seconds."""

    recording: str
    end: float  # of its last frame
    words: list[Interval]
    phones: list[Interval]  # of the words, and of any noise beside them
    doubtful: list[Interval]


@dataclass
class SpeakerRecord:
    row: SpeakerReport
    failures: dict[str, str]  # by utterance
    failed_seconds: dict[str, float]  # of those that came as far as the passes
    audio_warnings: list[tuple[str, str]]  # with their keys
    search_warnings: list[str]
    flagged: dict[str, str]  # the causes, by utterance
    most_doubtful: list[DoubtfulUtterance]
    num_words: int  # these two are the sums of acceptance.count_words
    num_doubtful_words: int
    kaldi_offset: list[float]  # see SpeakerFeatures.kaldi_offset
    written: dict[str, Written] = field(default_factory=dict)
    commands: dict[str, str] = field(default_factory=dict)  # for wav.scp, by recording
    file_sizes: dict[str, int] = field(default_factory=dict)  # after this speaker
    shared_tiers: list[UtteranceTiers] = field(default_factory=list)  # in others' recordings too

    @classmethod
    def from_json(cls, values: dict[str, Any]) -> "SpeakerRecord":
        """From what JSON makes of `vars(record)`."""
        record = cls(**values)
        record.row = SpeakerReport(*record.row)
        record.audio_warnings = [(key, text) for key, text in record.audio_warnings]
        record.written = {key: Written(*entry) for key, entry in record.written.items()}
        record.most_doubtful = [
            DoubtfulUtterance(*each)._replace(words=[WordScore(*word) for word in each[-1]])
            for each in record.most_doubtful
        ]
        record.shared_tiers = [
            UtteranceTiers(recording, end, *([Interval(*each) for each in tier] for tier in tiers))
            for recording, end, *tiers in record.shared_tiers
        ]
        return record
