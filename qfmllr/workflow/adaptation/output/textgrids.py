"""OUT/textgrids: each recording's words and phones, at their times in the original audio."""

import math
from collections.abc import Sequence
from pathlib import Path

from qfmllr.errors import QfmllrError
from qfmllr.io.corpora.mirror import mirrored_names
from qfmllr.io.corpora.textgrid import Tier, kept_beside, textgrid_bytes
from qfmllr.io.results.folders import file_name
from qfmllr.workflow.adaptation.output.record import SpeakerRecord, UtteranceTiers
from qfmllr.workflow.adaptation.output.tiers import DIGITS, TierMaker
from qfmllr.workflow.adaptation.speaker import SpeakerResult

_SUFFIX = ".TextGrid"


def _span(utterance: UtteranceTiers) -> tuple[float, float]:
    """From the start of its first interval to the end of its last."""
    tiers = list(filter(None, (utterance.words, utterance.phones, utterance.doubtful)))
    start = min((tier[0].start for tier in tiers), default=math.inf)
    return start, max((tier[-1].end for tier in tiers), default=0.0)


def _lanes(utterances: list[UtteranceTiers]) -> list[UtteranceTiers]:
    """A speaker's utterances end to end. A tier cannot overlap itself, so some may need another."""
    lanes = [UtteranceTiers("", 0.0, [], [], [])]
    for utterance in sorted(utterances, key=lambda each: _span(each)[0]):
        start, _ = _span(utterance)
        lane = next((lane for lane in lanes if _span(lane)[1] <= start), None)
        if lane is None:
            lanes.append(lane := UtteranceTiers("", 0.0, [], [], []))
        lane.words.extend(utterance.words)
        lane.phones.extend(utterance.phones)
        lane.doubtful.extend(utterance.doubtful)
    return lanes


class TextGrids:
    """Takes speakers one after another, and writes a recording once its last speaker has come."""

    def __init__(self, folder: Path, maker: TierMaker, mirror: bool):
        """With `mirror`, files have their recordings' folders and names, and else their keys."""
        folder.mkdir(exist_ok=True)
        self._folder, self._maker = folder, maker
        self._corpus = corpus = maker.corpus
        self._waiting: dict[str, dict[str, list[UtteranceTiers]]] = {}  # by recording and speaker
        self._speakers: dict[str, dict[str, bool]] = {}  # by recording: whether each has come
        for segment in corpus.segments.values():
            self._speakers.setdefault(segment.recording, {})[segment.speaker] = False
        self._names = mirrored_names(corpus, list(self._speakers), _SUFFIX) if mirror else {}

    def _path(self, recording: str) -> Path:
        return self._folder / (self._names.get(recording) or file_name(recording, _SUFFIX))

    def go_on_after(self, finished: Sequence[SpeakerRecord]) -> None:
        """Take up the work of an earlier run. Files that several speakers share are made again."""
        done = {record.row.speaker for record in finished}
        for recording, speakers in self._speakers.items():
            if len(speakers) > 1 or not done.issuperset(speakers):
                self._path(recording).unlink(missing_ok=True)
        for record in finished:
            self._add_tiers(record.row.speaker, record.files.shared_tiers)

    def add(self, speaker: SpeakerResult) -> list[UtteranceTiers]:
        """The result has the speaker's tiers in the recordings that have other speakers too."""
        utterances = [self._maker.tiers(speaker.speech, each) for each in speaker.outcomes]
        self._add_tiers(speaker.key, utterances)
        return [each for each in utterances if len(self._speakers[each.recording]) > 1]

    def _add_tiers(self, speaker: str, utterances: list[UtteranceTiers]) -> None:
        for each in utterances:
            self._waiting.setdefault(each.recording, {}).setdefault(speaker, []).append(each)
        own = (self._corpus.segments[key].recording for key in self._corpus.spk2utt[speaker])
        for key in dict.fromkeys(own):
            self._speakers[key][speaker] = True
            if key in self._waiting and all(self._speakers[key].values()):
                self._write(key, self._waiting.pop(key))

    def _write(self, key: str, by_speaker: dict[str, list[UtteranceTiers]]) -> None:
        tiers, doubts, speakers = [], [], self._speakers[key]
        for speaker in speakers:
            name = self._corpus.speaker_names.get(speaker, speaker)
            prefix = f"{name} - " if len(speakers) > 1 else ""
            for number, lane in enumerate(_lanes(by_speaker.get(speaker, [])), 1):
                suffix = f" ({number})" if number > 1 else ""
                tiers.append(Tier(f"{prefix}words{suffix}", lane.words))
                tiers.append(Tier(f"{prefix}phones{suffix}", lane.phones))
                if lane.doubtful:
                    doubts.append(Tier(f"{prefix}doubtful{suffix}", lane.doubtful))
        ends = (utterance.end for own in by_speaker.values() for utterance in own)
        duration = max(round(self._corpus.duration(key) or 0.0, DIGITS), *ends)
        all_tiers = kept_beside(tiers + doubts, self._corpus.kept_tiers.get(key, ()), duration)
        path = self._path(key)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with open(path, "xb") as file:
                file.write(textgrid_bytes(all_tiers, duration))
        except OSError as error:
            raise QfmllrError(f"cannot write '{key}' in textgrids/: {error.strerror}") from None
