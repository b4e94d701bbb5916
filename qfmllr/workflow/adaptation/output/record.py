"""What is kept of a speaker once its results are written. The journal holds these."""

from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple

from qfmllr.asr.words import WordTally
from qfmllr.io.corpora.textgrid import Interval
from qfmllr.model.report import DoubtfulUtterance, Place, SpeakerReport
from qfmllr.model.verdict import Stretch, WordScore


class Written(NamedTuple):
    """An utterance's entries in the tables of OUT."""

    offset: int  # in feats.ark
    num_frames: int
    log_det: str
    text: str | None


class UtteranceTiers(NamedTuple):
    """What an utterance adds to the TextGrid of its recording, in the recording's seconds."""

    recording: str
    end: float  # of its last frame
    words: list[Interval]
    phones: list[Interval]  # of the words, and of any noise beside them
    doubtful: list[Interval]


class SpeakerFiles(NamedTuple):
    """What writing a speaker did."""

    written: dict[str, Written]
    sizes: dict[str, int]  # of the growing files, after this speaker
    shared_tiers: list[UtteranceTiers]  # in recordings that have other speakers too


def _doubtful(listed: DoubtfulUtterance) -> DoubtfulUtterance:
    """With its own types in place of JSON's lists."""
    return listed._replace(
        place=Place(*listed.place),
        words=[WordScore(*word) for word in listed.words],
        stretches=[Stretch(*stretch) for stretch in listed.stretches],
    )


@dataclass
class SpeakerRecord:
    row: SpeakerReport
    failures: dict[str, str]  # by utterance
    failed_seconds: dict[str, float]  # of those that could be read
    audio_warnings: list[tuple[str, str]]  # with their keys
    search_warnings: list[str]
    flagged: dict[str, str]  # the causes, by utterance
    most_doubtful: list[DoubtfulUtterance]
    words: WordTally
    num_aligned_words: int  # these two are the sums of acceptance.count_words
    num_doubtful_words: int
    kaldi_offset: list[float]  # these two are SpeakerSpeech's
    commands: dict[str, str]
    files: SpeakerFiles
    scales: list[float]  # the acoustic scales of its decodings
    group: str  # of its voice, if the speaker is only a recording's name; else empty

    @classmethod
    def from_json(cls, values: dict[str, Any]) -> "SpeakerRecord":
        record = cls(**values)
        record.row = SpeakerReport(*record.row)
        record.most_doubtful = [_doubtful(DoubtfulUtterance(*e)) for e in record.most_doubtful]
        record.words = words = WordTally(**values["words"])
        words.unknown, words.tags = Counter(words.unknown), Counter(words.tags)
        written, sizes, shared = values["files"]
        tiers = [
            UtteranceTiers(recording, end, *([Interval(*each) for each in tier] for tier in tiers))
            for recording, end, *tiers in shared
        ]
        entries = {key: Written(*entry) for key, entry in written.items()}
        record.files = SpeakerFiles(entries, sizes, tiers)
        return record
