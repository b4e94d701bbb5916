"""Kaldi's keys for listed recordings and their turns."""

from collections import Counter
from collections.abc import Iterable
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from qfmllr.errors import QfmllrError
from qfmllr.io.corpora.listing import ListedRecording, Listing, as_key, typed_as_key
from qfmllr.io.corpora.turns import Turn
from qfmllr.io.kaldi.datadir import DataDir
from qfmllr.io.kaldi.objects import to_bytes


class KeyedUtterance(NamedTuple):
    key: str
    speaker: str
    recording: int  # its index
    turn: Turn | None  # None for the whole recording


def has_kaldi_order(data: DataDir) -> bool:
    """Whether utterances sort in the order of their speakers, as Kaldi's scripts demand."""
    return all(first <= second for first, second in pairwise(map(to_bytes, data.utterances)))


def by_speaker(utterances: list[KeyedUtterance]) -> DataDir:
    data = DataDir({}, {}, {})
    for each in sorted(utterances, key=lambda u: (to_bytes(u.speaker), to_bytes(u.key))):
        data.spk2utt.setdefault(each.speaker, []).append(each.key)
    return data


def _key(recording: ListedRecording, detail: int, always_prefix: bool) -> str:
    """With a `detail` of 1 the name includes the folders, and with 2 the suffix too."""
    place, speaker = recording.place, recording.speaker
    name = as_key(place.name if detail == 2 else place.stem)
    if detail:
        folders = [as_key(part) for part in place.parent.parts if part != place.anchor]
        if speaker in folders:
            folders.remove(speaker)
        name = "-".join([*folders, name])
    return name if name.startswith(speaker) and not always_prefix else f"{speaker}-{name}"


def _recording_keys(recordings: list[ListedRecording], always_prefix: bool) -> list[str]:
    """SPEAKER-NAME, or NAME if it starts with the speaker. Namesakes get more detail."""
    keys = [_key(recording, 0, always_prefix) for recording in recordings]
    for detail in (1, 2):
        uses = Counter(keys)
        pairs = zip(keys, recordings, strict=True)
        keys = [old if uses[old] == 1 else _key(own, detail, always_prefix) for old, own in pairs]
    return keys


def _utterances(recordings: list[ListedRecording], keys: list[str]) -> list[KeyedUtterance]:
    """A turn's key is SPEAKER-RECORDING-NUMBER, and a whole recording's is its own."""
    utterances = []
    for index, (recording, key) in enumerate(zip(recordings, keys, strict=True)):
        if not recording.turns:
            utterances.append(KeyedUtterance(key, recording.speaker, index, None))
        counts = Counter[str]()
        for turn in recording.turns:
            speaker = typed_as_key(turn.speaker) or recording.speaker
            counts[speaker] += 1
            is_own = speaker == recording.speaker and f"{key}-".startswith(f"{speaker}-")
            name = f"{key if is_own else f'{speaker}-{key}'}-{counts[speaker]:04d}"
            utterances.append(KeyedUtterance(name, speaker, index, turn))
    return utterances


def _require_distinct(keys: Iterable[str], paths: Iterable[Path]) -> None:
    seen: dict[str, Path] = {}
    for key, path in zip(keys, paths, strict=True):
        if key in seen:
            raise QfmllrError(f"'{seen[key]}' and '{path}' are both '{key}'; rename one")
        seen[key] = path


def make_keys(listing: Listing) -> tuple[list[str], list[KeyedUtterance]]:
    """The keys of the recordings, and the utterances. Every recording must have its speaker."""
    recordings = listing.recordings
    keys = _recording_keys(recordings, always_prefix=False)
    utterances = _utterances(recordings, keys)
    if not has_kaldi_order(by_speaker(utterances)):  # s1_a and s10_a sort unlike s1 and s10
        prefixed = _recording_keys(recordings, always_prefix=True)
        if has_kaldi_order(by_speaker(renamed := _utterances(recordings, prefixed))):
            listing.notes.append("Every key starts with SPEAKER-, so that keys sort by speaker.")
            keys, utterances = prefixed, renamed
    paths = [recording.path for recording in recordings]
    _require_distinct(keys, paths)
    _require_distinct((u.key for u in utterances), (paths[u.recording] for u in utterances))
    return keys, utterances
