"""Kaldi's keys for listed recordings and their turns."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain, pairwise
from pathlib import Path

from qfmllr.errors import QfmllrError
from qfmllr.io.corpora.listing import ListedRecording, Listing, as_key, typed_as_key
from qfmllr.io.corpora.segment import Segment, by_speaker
from qfmllr.io.kaldi.objects import to_bytes


def has_kaldi_order(spk2utt: Mapping[str, Sequence[str]]) -> bool:
    """Whether utterances sort in the order of their speakers, as Kaldi's scripts demand."""
    keys = map(to_bytes, chain.from_iterable(spk2utt.values()))
    return all(first <= second for first, second in pairwise(keys))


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


def _segments(recordings: list[ListedRecording], keys: list[str]) -> list[Segment]:
    """A turn's key is SPEAKER-RECORDING-NUMBER, and a whole recording's is its own."""
    segments = []
    for own, key in zip(recordings, keys, strict=True):
        if not own.turns:
            segments.append(Segment(key, key, speaker=own.speaker, text=own.text, fault=own.fault))
        counts = Counter[str]()
        for turn in own.turns:
            speaker = typed_as_key(turn.speaker) or own.speaker
            counts[speaker] += 1
            is_own = speaker == own.speaker and f"{key}-".startswith(f"{speaker}-")
            name = f"{key if is_own else f'{speaker}-{key}'}-{counts[speaker]:04d}"
            segments.append(
                turn._replace(key=name, recording=key, speaker=speaker, fault=own.fault)
            )
    return segments


def _require_distinct(keys: Iterable[str], paths: Iterable[Path]) -> None:
    seen: dict[str, Path] = {}
    for key, path in zip(keys, paths, strict=True):
        if key in seen:
            raise QfmllrError(f"'{seen[key]}' and '{path}' are both '{key}'; rename one")
        seen[key] = path


def make_keys(listing: Listing) -> tuple[dict[str, ListedRecording], list[Segment]]:
    """The recordings by key, and the utterances. Every recording must have its speaker."""
    recordings = listing.recordings
    keys = _recording_keys(recordings, always_prefix=False)
    segments = _segments(recordings, keys)
    if not has_kaldi_order(by_speaker(segments)):  # s1_a and s10_a sort unlike s1 and s10
        prefixed = _recording_keys(recordings, always_prefix=True)
        if has_kaldi_order(by_speaker(renamed := _segments(recordings, prefixed))):
            listing.notes.append("Every key starts with SPEAKER-, so that keys sort by speaker.")
            keys, segments = prefixed, renamed
    _require_distinct(keys, (recording.path for recording in recordings))
    by_key = dict(zip(keys, recordings, strict=True))
    _require_distinct((s.key for s in segments), (by_key[s.recording].path for s in segments))
    return by_key, segments
