"""OUT/textgrids: each recording's words and phones, at their times in the original audio."""

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from qfmllr.asr.intervals import WordSpan
from qfmllr.asr.text import APOSTROPHES, HYPHENS
from qfmllr.errors import QfmllrError
from qfmllr.frontend.front_end import Framing
from qfmllr.io.corpora.corpus import Corpus
from qfmllr.io.corpora.mirror import mirrored_names
from qfmllr.io.corpora.segment import Segment
from qfmllr.io.corpora.textgrid import Interval, Tier, kept_beside, textgrid_bytes
from qfmllr.io.results.folders import file_name
from qfmllr.workflow.adaptation.output.record import SpeakerRecord, UtteranceTiers
from qfmllr.workflow.adaptation.speaker import Outcome, SpeakerResult
from qfmllr.workflow.search.phones import Phones

_POSITIONS = ("_B", "_E", "_I", "_S")
_OPENING_BRACKETS = ("[", "{", "<", "(")
_SUFFIX = ".TextGrid"
_DIGITS = 6  # of a time in seconds


def _span(utterance: UtteranceTiers) -> tuple[float, float]:
    """From the start of its first interval to the end of its last."""
    tiers = list(filter(None, (utterance.words, utterance.phones, utterance.doubtful)))
    start = min((tier[0].start for tier in tiers), default=math.inf)
    return start, max((tier[-1].end for tier in tiers), default=0.0)


def _without_positions(names: Mapping[int, str]) -> dict[str, str]:
    """For each phone that has a word position, its name without one."""
    known = set(names.values())
    stems = {name[:-2] for name in known if name.endswith("_B") and f"{name[:-2]}_E" in known}
    return {stem + position: stem for stem in stems for position in _POSITIONS}


def _find_typed(typed: str, transcript: str, position: int) -> tuple[int, int] | None:
    """The start and end of a word's next use. In a tag, an underscore may stand for spaces."""
    if typed.startswith(_OPENING_BRACKETS) and "_" in typed:
        pattern = re.compile(r"(?:_|\s+)".join(map(re.escape, typed.split("_"))))
        match = pattern.search(transcript, position)
        return match.span() if match else None
    start = transcript.find(typed, position)
    return (start, start + len(typed)) if start >= 0 else None


def _as_typed(words: list[WordSpan], transcript: str) -> list[WordSpan]:
    """Join again what was split for the lexicon's sake, such as dog's and well-known."""
    joined: list[WordSpan] = []
    position = 0  # in the transcript, after the last word that was found
    may_join = False  # whether the last word was found, and is no tag
    for word in words:
        if (span := _find_typed(word.typed, transcript, position)) is None:
            joined.append(word)
            may_join = False
            continue
        between, typed = transcript[position : span[0]], transcript[span[0] : span[1]]
        is_tag = typed.startswith(_OPENING_BRACKETS)
        if may_join and not is_tag and between in ("", *APOSTROPHES, *HYPHENS):
            first = joined.pop()
            joined.append(first._replace(end=word.end, typed=first.typed + between + typed))
        else:
            joined.append(word._replace(typed=typed))
        position, may_join = span[1], not is_tag
    return joined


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

    def __init__(
        self, folder: Path, corpus: Corpus, phones: Phones, framing: Framing, mirror: bool
    ):
        """With `mirror`, files have their recordings' folders and names, and else their keys."""
        folder.mkdir(exist_ok=True)
        self._folder, self._corpus = folder, corpus
        self._phones, self._framing = phones, framing
        self._plain_names = _without_positions(phones.names)
        self._silences = set(phones.silence)
        self._waiting: dict[str, dict[str, list[UtteranceTiers]]] = {}  # by recording and speaker
        self._speakers: dict[str, dict[str, bool]] = {}  # by recording: whether each has come
        for segment in corpus.segments.values():
            self._speakers.setdefault(segment.recording, {})[segment.speaker] = False
        self._names = mirrored_names(corpus, list(self._speakers), _SUFFIX) if mirror else {}

    def _boundaries(self, segment: Segment, num_frames: int) -> list[float]:
        """(T + 1) times. Frames meet midway between their centres, and reach both ends."""
        shift, offset = self._framing
        times = [segment.start + offset + frame * shift for frame in range(num_frames + 1)]
        times[0] = segment.start
        end = min(
            segment.end if segment.end > 0 else math.inf,
            self._corpus.duration(segment.recording) or math.inf,
        )
        if times[-2] + 10**-_DIGITS < end < times[-1] + offset + 3 * shift:
            times[-1] = end
        return times

    def _tiers(self, outcome: Outcome) -> UtteranceTiers:
        """Silence between words is left blank, as in MFA's TextGrids."""
        segment = self._corpus.segments[outcome.key]
        times = self._boundaries(segment, outcome.num_frames)

        def interval(label: str, start: int, end: int) -> Interval:
            return Interval(round(times[start], _DIGITS), round(times[end], _DIGITS), label)

        utterance = outcome.found
        words = [word for word in utterance.words if word.end > word.start]
        if utterance.verdict:  # it was aligned to its text
            words = _as_typed(words, segment.text or "")
        in_word = bytearray(len(times))
        for word in words:
            in_word[word.start : word.end] = b"\1" * (word.end - word.start)
        named = list(zip(*self._phones.named(utterance.phones), strict=True))
        phones = [
            interval(self._plain_names.get(name, name), start, end)
            for number, (name, start, end) in zip(utterance.phones.labels, named, strict=True)
            if in_word[start] or number not in self._silences
        ]
        doubtful = utterance.verdict.doubtful if utterance.verdict else ()
        return UtteranceTiers(
            segment.recording,
            times[-1],
            [interval(word.typed, word.start, word.end) for word in words],
            phones,
            [interval(cause, start, end) for start, end, cause in doubtful],
        )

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
        utterances = list(map(self._tiers, speaker.outcomes))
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
        duration = round(max(self._corpus.duration(key) or 0.0, *ends), _DIGITS)
        all_tiers = kept_beside(tiers + doubts, self._corpus.kept_tiers.get(key, ()), duration)
        path = self._path(key)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with open(path, "xb") as file:
                file.write(textgrid_bytes(all_tiers, duration))
        except OSError as error:
            raise QfmllrError(f"cannot write '{key}' in textgrids/: {error.strerror}") from None
