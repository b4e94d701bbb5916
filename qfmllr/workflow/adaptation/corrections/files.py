"""The folder of corrected TextGrids: which utterance each word and phone in it belongs to."""

import math
import os
import re
import unicodedata
from bisect import bisect
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate, pairwise
from pathlib import Path
from typing import NamedTuple

from qfmllr.errors import QfmllrError
from qfmllr.io.corpora.corpus import Corpus
from qfmllr.io.corpora.mirror import mirrored_names
from qfmllr.io.corpora.segment import Segment, by_recording
from qfmllr.io.corpora.textgrid import Interval, Tier, read_textgrid
from qfmllr.io.corpora.tiers import PAUSE_MARKS
from qfmllr.io.results.folders import file_name
from qfmllr.model.lexicon import phone_key
from qfmllr.workflow.adaptation.corrections.matching import middle
from qfmllr.workflow.search.phones import Phones

_SUFFIX = ".TextGrid"
_TIER = re.compile(r"(?:(.*) - )?(word|phone)s?( \([0-9]+\))?", re.IGNORECASE)
_ROUNDING = 1e-6  # seconds
_MOST_NAMED = 10


class Marked(NamedTuple):
    """An utterance as a person left it, in the recording's seconds. Either list may be empty."""

    file: str  # below the folder
    words: list[Interval]
    phones: list[Interval]  # with the model's names, without word positions


def files_in(folder: str) -> list[Path]:
    """Below the folder, without hidden files."""
    if not os.path.isdir(folder):
        raise QfmllrError(f"'{folder}' is not a folder; it must hold the corrected TextGrids")
    found = (path.relative_to(folder) for path in Path(folder).rglob("*") if not path.is_dir())
    return sorted(path for path in found if not any(part[0] == "." for part in path.parts))


def is_textgrid(path: Path) -> bool:
    return path.suffix.lower() == _SUFFIX.lower()


def _stem(path: Path) -> str:
    return unicodedata.normalize("NFC", str(path.with_suffix("")))


def _some(items: Sequence[str], separator: str) -> str:
    more = [f"and {len(items) - _MOST_NAMED} more"] * (len(items) > _MOST_NAMED)
    return separator.join([*items[:_MOST_NAMED], *more])


def _match_files(folder: str, corpus: Corpus, recordings: list[str]) -> tuple[dict[str, Path], str]:
    """Each recording's file, under either kind of name; and a warning about the other files."""
    names = {key: Path(file_name(key, _SUFFIX)) for key in recordings}
    mirrored = mirrored_names(corpus, recordings, _SUFFIX)
    recording_of = {_stem(name): key for own in (mirrored, names) for key, name in own.items()}
    files, others = dict[str, Path](), []
    for path in files_in(folder):
        if (key := recording_of.get(_stem(path))) is None:
            others.append(f"'{path}'")
        elif is_textgrid(path) and files.setdefault(key, path) != path:
            raise QfmllrError(f"in '{folder}', both '{files[key]}' and '{path}' correct '{key}'")
    examples = dict.fromkeys(f"'{own[key]}'" for key in recordings[:1] for own in (names, mirrored))
    advice = f"name each as in OUT/textgrids, such as {' or '.join(examples)}"
    unmatched = f"these match no recording, and are not used: {_some(others, ', ')}; "
    if not files:
        raise QfmllrError(
            f"'{folder}' has no TextGrid of a recording in '{corpus.name}'; "
            f"{unmatched if others else ''}{advice}"
        )
    return files, f"in '{folder}', {unmatched}{advice}" if others else ""


def _faults(tier: Tier) -> Iterator[str]:
    for start, end, text in tier.intervals:
        if end <= start:
            yield f"at {start:.3f} s: '{text}' in the tier '{tier.name}' has no length"
    for first, second in pairwise(tier.intervals):
        if second.start < first.end - _ROUNDING:
            yield (
                f"at {second.start:.3f} s: '{first.text}' and '{second.text}' overlap in the tier "
                f"'{tier.name}'"
            )


class _Turns:
    """One speaker's utterances in a recording. They may overlap."""

    def __init__(self, segments: list[Segment], duration: float):
        ended = (each._replace(end=duration) if each.end < 0 else each for each in segments)
        self._segments = sorted(ended, key=lambda each: each.start)
        self._starts = [each.start for each in self._segments]
        self._reach = list(accumulate((each.end for each in self._segments), max))

    def touching(self, interval: Interval) -> list[Segment]:
        near = slice(bisect(self._reach, interval.start), bisect(self._starts, interval.end))
        return [each for each in self._segments[near] if each.end > interval.start]


class _Reader:
    def __init__(self, corpus: Corpus, phones: Phones):
        self._corpus, self.marked = corpus, dict[str, Marked]()
        self._plain_of = {
            phone_key(name): plain
            for number, plain in phones.plain_names.items()
            for name in (plain, phones.names[number])
        }

    def add(self, file: str, tiers: list[Tier], segments: list[Segment]) -> Iterator[str]:
        """Take a recording's tiers, and yield their faults."""
        lanes: dict[tuple[str, str], dict[str, Tier]] = {}
        typed = {s.speaker: self._corpus.speaker_names.get(s.speaker, s.speaker) for s in segments}
        for tier in self._without_kept(tiers, segments[0].recording, list(typed.values())):
            if match := _TIER.fullmatch(tier.name.strip()):
                speaker, kind, number = match.groups("")
                if lanes.setdefault((speaker, number), {}).setdefault(kind.lower(), tier) != tier:
                    yield f"it has two tiers named '{tier.name}'"
                yield from _faults(tier)
        if not lanes:
            yield "it has no tier 'words' or 'phones', nor 'SPEAKER - words' or 'SPEAKER - phones'"
        is_alone = len(typed) == len({speaker for speaker, _ in lanes}) == 1
        duration = self._corpus.duration(segments[0].recording) or math.inf
        for (speaker, _), lane in lanes.items():
            own = [s for s in segments if is_alone or speaker in (s.speaker, typed[s.speaker])]
            if own:
                yield from self._add_lane(file, lane, _Turns(own, duration))
            else:
                name, known = next(iter(lane.values())).name, _some([*typed.values()], ", ")
                yield f"it has a tier '{name}', but the speakers of its recording are: {known}"

    def _without_kept(self, tiers: list[Tier], recording: str, speakers: list[str]) -> list[Tier]:
        """Our TextGrids also have the transcript's other tiers, whose names may be like ours."""
        prefixes = [f"{name} - " for name in speakers] if speakers[1:] else [""]
        ours = {prefix + kind for prefix in prefixes for kind in ("words", "phones")}
        if ours.isdisjoint(tier.name for tier in tiers):
            return tiers
        kept = {tier.name for tier in self._corpus.kept_tiers.get(recording, ())} - ours
        return [tier for tier in tiers if tier.name not in kept]

    def _add_lane(self, file: str, lane: Mapping[str, Tier], turns: _Turns) -> Iterator[str]:
        words: list[Interval] = []  # of this lane, with the keys of their utterances for text
        for kind in sorted(lane, reverse=True):  # words come first
            for start, end, label in lane[kind].intervals:
                text = " ".join(label.split())
                name = self._plain_of.get(phone_key(text)) if kind == "phone" else None
                if name is None and text.lower() in PAUSE_MARKS:
                    continue
                interval = Interval(start, end, name or text)
                if kind == "phone" and name is None:
                    yield f"at {start:.3f} s: the model has no phone '{text}'{self._hint(text)}"
                elif not (segments := turns.touching(interval)):
                    yield f"at {start:.3f} s: '{text}' is outside every utterance of its speaker"
                elif kind == "word":
                    key = self._best(interval, segments, "")
                    self.marked.setdefault(key, Marked(file, [], [])).words.append(interval)
                    words.append(interval._replace(text=key))
                else:
                    at = bisect(words, (middle(interval),))
                    is_in_word = at > 0 and middle(interval) < words[at - 1].end
                    key = self._best(interval, segments, words[at - 1].text if is_in_word else "")
                    self.marked.setdefault(key, Marked(file, [], [])).phones.append(interval)

    def _best(self, interval: Interval, segments: list[Segment], key_of_word: str) -> str:
        """Of utterances that overlap: one that has room for it, has its text, and holds it best."""

        def merit(segment: Segment) -> tuple[bool, bool, bool, float]:
            taken = self.marked[segment.key].words if segment.key in self.marked else []
            margin = min(interval.start - segment.start, segment.end - interval.end)
            has_room = not taken or taken[-1].end <= interval.start + _ROUNDING
            return margin > -_ROUNDING, has_room, interval.text in (segment.text or ""), margin

        return key_of_word or max(segments, key=merit).key

    def _hint(self, text: str) -> str:
        """Phones that differ only in case or stress."""
        bare = text.casefold().rstrip("012")
        alike = {name for name in self._plain_of.values() if name.casefold().rstrip("012") == bare}
        return f", but it has {', '.join(sorted(alike))}" if alike else ""


def read_corrections(
    folder: str, corpus: Corpus, phones: Phones
) -> tuple[dict[str, Marked], list[str]]:
    """By utterance; and warnings. All faults come in one error, to be mended in one go."""
    recordings = by_recording(corpus.segments.values())
    files, unmatched = _match_files(folder, corpus, list(recordings))
    reader, faults = _Reader(corpus, phones), []
    for key, file in files.items():
        path = os.path.join(folder, file)
        own = reader.add(str(file), read_textgrid(path), recordings[key])
        faults += [f"'{path}': {fault}" for fault in own]
    if faults:
        raise QfmllrError(_some(faults, "; "))
    for marked in reader.marked.values():
        marked.words.sort()
        marked.phones.sort()
    warnings, used = [unmatched] if unmatched else [], {m.file for m in reader.marked.values()}
    if blank := [f"'{file}'" for file in files.values() if str(file) not in used]:
        warnings.append(f"in '{folder}', these have no word or phone: {_some(blank, ', ')}")
    return reader.marked, warnings
