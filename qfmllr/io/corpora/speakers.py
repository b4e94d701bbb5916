"""Who counts as a speaker: as the layout says, or as the user asks."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from qfmllr.errors import QfmllrError
from qfmllr.io.corpora.columns import parse_columns
from qfmllr.io.corpora.listing import ListedRecording, Listing, as_key
from qfmllr.io.corpora.segment import Segment
from qfmllr.settings import Settings, option_name, setting

_NO_PERSONS = (
    "audio",
    "clips",
    "data",
    "dev",
    "flac",
    "recordings",
    "test",
    "train",
    "wav",
    "wavs",
)


def _compiled(pattern: str, name: str) -> re.Pattern[str]:
    try:
        return re.compile(pattern)
    except (re.error, TypeError) as error:
        raise QfmllrError(
            f"{option_name(name)} is {pattern!r}, which is not a regular expression: {error}"
        ) from None


@dataclass(frozen=True)
class SpeakerOptions(Settings):
    speakers: str = setting(
        "auto",
        "Who counts as a speaker: as the layout says (recordings without one are grouped by "
        "voice), each folder that holds recordings, each "
        "recording, or one for all.",
        choices=("auto", "folder", "recording", "one"),
    )
    speaker_pattern: str = setting(
        "",
        "A regular expression. Its first group, found in a recording's path below AUDIO, is the "
        "speaker.",
        metavar="REGEX",
    )
    columns: str = setting(
        "",
        "A table's columns by role, as in text=Wortlaut,speaker=Kind. An empty name leaves the "
        "role out.",
        metavar="ROLE=NAME,...",
    )
    tiers: str = setting(
        "",
        "A regular expression for the names of the tiers that are speech, in TextGrids and ELAN's "
        "files.",
        metavar="REGEX",
    )
    encoding: str = setting(
        "",
        "For transcripts, tables and lexicons that are not UTF-8 and have no byte-order mark, "
        "such as cp1252 or gbk.",
        metavar="NAME",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        parse_columns(self.columns)
        _compiled(self.tiers, "tiers")
        if self.speaker_pattern == "":
            return
        name = option_name("speaker_pattern")
        if self.speakers != "auto":
            raise QfmllrError(f"{option_name('speakers')} and {name} both name speakers; give one")
        if not _compiled(self.speaker_pattern, "speaker_pattern").groups:
            raise QfmllrError(f"{name} needs a group in round brackets, as in '([^/_]+)_'")

    @property
    def overrides_layout(self) -> bool:
        return self.speakers != "auto" or bool(self.speaker_pattern)

    def description(self, num_speakers: int) -> str:
        given = "speaker_pattern" if self.speaker_pattern else "speakers"
        return f"By {option_name(given)}, the number of speakers is {num_speakers}."

    def by_pattern(self, name: str) -> str:
        match = re.search(self.speaker_pattern, name)
        if not (match and match[1]):
            raise QfmllrError(
                f"{option_name('speaker_pattern')} '{self.speaker_pattern}' finds no speaker in "
                f"'{name}'"
            )
        return as_key(match[1])


def _distinct_names(paths: list[Path]) -> list[str]:
    """Each path's last part, with as many of its folders as tell it from the other paths."""
    names = {path: path.name for path in paths}
    for depth in range(2, max((len(path.parts) for path in paths), default=0) + 1):
        uses = Counter(names.values())
        for path in [path for path, name in names.items() if uses[name] > 1]:
            names[path] = "-".join(path.relative_to(path.anchor).parts[-depth:])
    return [as_key(names[path]) or "speaker" for path in paths]


def _own_names(recordings: list[ListedRecording]) -> list[str]:
    return _distinct_names([each.path.parent / each.path.stem for each in recordings])


def _asked_names(listing: Listing, options: SpeakerOptions) -> list[str]:
    recordings = listing.recordings
    if options.speaker_pattern:
        return [options.by_pattern(recording.place.as_posix()) for recording in recordings]
    if options.speakers == "folder":
        return _distinct_names([recording.path.parent for recording in recordings])
    if options.speakers == "one":
        return _distinct_names([listing.top]) * len(recordings)
    return _own_names(recordings)


def _names_no_speaker(recording: ListedRecording) -> bool:
    """Whether some of its speech has no speaker from a tier or a row."""
    return not recording.turns or not all(turn.speaker for turn in recording.turns)


def _doubts(listing: Listing) -> Iterator[str]:
    """Where the layout may have joined several speakers."""
    speakers, pattern = option_name("speakers"), option_name("speaker_pattern")
    by_speaker: dict[str, list[ListedRecording]] = {}
    for recording in filter(_names_no_speaker, listing.by_subfolder):
        by_speaker.setdefault(recording.speaker, []).append(recording)
    for speaker, own in by_speaker.items():
        inner = sorted({each.place.parts[1] for each in own if len(each.place.parts) > 2})
        if len(inner) > 1:
            yield (
                f"The speaker '{speaker}' has {len(inner)} subfolders, such as '{inner[0]}' and "
                f"'{inner[1]}'. If those are different speakers, give {pattern}='^[^/]+/([^/]+)/', "
                f"or {speakers}=folder for the folders that directly hold the recordings."
            )
            return
        if len(own) > 1 and speaker.lower() in _NO_PERSONS:
            yield (
                f"The {len(own)} recordings in '{speaker}' count as one speaker. If they are by "
                f"several, give a {pattern} such as '([^/_]+)_' for ann_1.wav."
            )
            return


def _separate_local_names(listing: Listing) -> None:
    """A name such as SPEAKER_00 gets its recording's before it, if other recordings have it too."""
    recordings = [recording for recording in listing.recordings if recording.local_names]
    uses = Counter(name for recording in recordings for name in recording.local_names)
    for recording, prefix in zip(recordings, _own_names(recordings), strict=True):
        names = {name: f"{prefix}_{name}" for name in recording.local_names if uses[name] > 1}
        recording.turns = [
            t._replace(speaker=names.get(t.speaker, t.speaker)) for t in recording.turns
        ]
    if shared := [name for name, count in uses.items() if count > 1]:
        listing.notes.append(f"'{min(shared)}' counts as another speaker in each recording.")


def choose_speakers(listing: Listing, options: SpeakerOptions) -> None:
    """Give every recording a speaker. An option also replaces the speakers of tiers and rows."""
    if options.overrides_layout:
        names = _asked_names(listing, options)
        for recording, name in zip(listing.recordings, names, strict=True):
            recording.speaker = name
            recording.turns = [turn._replace(speaker="") for turn in recording.turns]
        listing.notes.append(options.description(len(set(names))))
        return
    _separate_local_names(listing)
    usual = listing.usual_spellings(t.speaker for each in listing.recordings for t in each.turns)
    for recording in listing.recordings:
        recording.turns = [turn._replace(speaker=usual[turn.speaker]) for turn in recording.turns]
    alone = [recording for recording in listing.recordings if not recording.speaker]
    for recording, name in zip(alone, _own_names(alone), strict=True):
        recording.speaker = name
    listing.unnamed = {recording.speaker for recording in filter(_names_no_speaker, alone)}
    listing.notes += _doubts(listing)


def with_other_speakers(
    segments: list[Segment], name: str, options: SpeakerOptions
) -> list[Segment]:
    """The utterances of a Kaldi data directory, with the speakers that the options ask for.

    It has no paths below it, so a pattern is matched with each utterance's key.
    """
    if options.speakers == "folder":
        raise QfmllrError(
            f"'{name}' is a Kaldi data directory, which has no folders of speakers; "
            f"{option_name('speaker_pattern')} can take them from its keys"
        )
    if options.speaker_pattern:
        return [each._replace(speaker=options.by_pattern(each.key)) for each in segments]
    if options.speakers == "recording":
        return [each._replace(speaker=each.recording) for each in segments]
    (one,) = _distinct_names([Path(name).resolve()])
    return [each._replace(speaker=one) for each in segments]
