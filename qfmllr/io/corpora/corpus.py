"""Speech as people keep it: a Kaldi data directory, a folder, a table, or one recording."""

import contextlib
import math
import os
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from qfmllr.errors import QfmllrError
from qfmllr.io.audio.formats import file_duration, file_location
from qfmllr.io.audio.kinds import holds_audio
from qfmllr.io.corpora.columns import parse_columns
from qfmllr.io.corpora.conversations import find_conversations, joined
from qfmllr.io.corpora.folders import read_folder, read_one_recording
from qfmllr.io.corpora.keys import make_keys
from qfmllr.io.corpora.listing import Listing, typed_as_key
from qfmllr.io.corpora.segment import Segment, by_speaker
from qfmllr.io.corpora.speakers import SpeakerOptions, choose_speakers, with_other_speakers
from qfmllr.io.corpora.stereo import choose_channels
from qfmllr.io.corpora.tables import TABLE_SUFFIXES, WORKBOOK_SUFFIXES, read_table
from qfmllr.io.corpora.textgrid import PointTier, Tier
from qfmllr.io.kaldi.datadir import BY_SPEAKER, DataDir
from qfmllr.io.text import decode_lines, other_encoding
from qfmllr.settings import option_name


@dataclass
class Corpus:
    """Any source of speech."""

    name: str
    segments: dict[str, Segment]  # every utterance by its key, in the order of the source
    locations: Mapping[str, str]  # by recording: what wav.scp has for it
    has_segments: bool  # if not, each utterance is the whole recording of the same key
    notes: Sequence[str]  # what was decided for the user
    warnings: Sequence[str]  # about input that is probably wrong
    # The files of a Kaldi data directory, such as feats.scp. Other layouts have none.
    stored: DataDir = field(default_factory=lambda: DataDir({}, {}, {}))
    speaker_names: Mapping[str, str] = field(default_factory=dict)  # as typed, by key
    # By recording: its path below AUDIO, or its absolute one.
    places: Mapping[str, Path] = field(default_factory=dict)
    kept_tiers: Mapping[str, Sequence[Tier | PointTier]] = field(default_factory=dict)  # the same
    # By key: the turns of each utterance that has several speakers. See conversations.py.
    conversations: Mapping[str, Sequence[Segment]] = field(default_factory=dict)
    unread: str = ""  # why a recording has no transcript, if a file may hold one
    unnamed_speakers: Collection[str] = ()  # these stand for a recording whose speaker is unknown
    _durations: dict[str, float | None] = field(default_factory=dict, init=False)

    @cached_property
    def spk2utt(self) -> dict[str, list[str]]:
        return by_speaker(self.segments.values())

    @cached_property
    def texts(self) -> dict[str, str]:
        """Those of the utterances that have a transcript."""
        return {key: each.text for key, each in self.segments.items() if each.text is not None}

    def with_turns(self, turns: Mapping[str, Sequence[Segment]]) -> "Corpus":
        """With each conversation's turns, which now have their times, in its place."""
        segments = (own for key, each in self.segments.items() for own in turns.get(key, [each]))
        return replace(self, segments=_checked(segments, self.locations), conversations={})

    def duration(self, recording: str) -> float | None:
        """From the audio's file; else, as for a command's output, from Kaldi's tables."""
        if recording not in self._durations:
            self._durations[recording] = self._read_duration(recording)
        return self._durations[recording]

    def _read_duration(self, recording: str) -> float | None:
        with contextlib.suppress(QfmllrError):
            if seconds := file_duration(self.locations.get(recording, "-")):
                return seconds
        for name in ("reco2dur",) if self.has_segments else ("reco2dur", "utt2dur"):
            with contextlib.suppress(KeyError, ValueError):
                if 0 < (seconds := float(self.stored.tables[name][recording])) < math.inf:
                    return seconds
        return None


def _checked(segments: Iterable[Segment], locations: Mapping[str, str]) -> dict[str, Segment]:
    return {segment.key: segment.checked(locations) for segment in segments}


def _no_words_warning(file: str) -> str:
    return f"the transcripts in '{file}' and any others are all empty, so nothing can be aligned"


def _of_listing(name: str, listing: Listing, speakers: SpeakerOptions, by_side: bool) -> Corpus:
    recordings = listing.recordings
    for recording in recordings:
        if "\n" in str(recording.path) or "\r" in str(recording.path):
            recording.fault = "its path has a line break, which wav.scp cannot hold"
    if all(recording.fault for recording in recordings):
        raise QfmllrError(f"no recording in '{name}' can be used; the first: {recordings[0].fault}")
    choose_channels(listing, by_side)
    choose_speakers(listing, speakers)
    by_key, segments = make_keys(listing)
    files = [each.transcript_file for each in recordings if each.transcript_file and not each.fault]
    if files and not any(segment.text for segment in segments):
        listing.warnings.append(_no_words_warning(files[0]))
    locations = {key: file_location(recording.path) for key, recording in by_key.items()}
    turns = [turn for recording in recordings for turn in recording.turns]
    groups = find_conversations(segments)
    return Corpus(
        name,
        _checked((joined(own) if own[1:] else own[0] for own in groups.values()), locations),
        locations,
        bool(turns),
        listing.notes,
        listing.warnings,
        speaker_names={typed_as_key(turn.speaker): turn.speaker for turn in turns},
        places={key: recording.place for key, recording in by_key.items()},
        kept_tiers={key: recording.kept_tiers for key, recording in by_key.items()},
        conversations={
            key: own for key, own in groups.items() if len({turn.speaker for turn in own}) > 1
        },
        unread=listing.unread,
        unnamed_speakers=listing.unnamed,
    )


def _stored_segments(data: DataDir, path: str) -> Iterator[Segment]:
    """Warps are from spk2warp or else utt2warp, as in Kaldi's make_mfcc.sh."""
    tables, utt2spk = data.tables, data.utt2spk
    listed, texts = tables.get(data.audio_table, {}), tables.get("text", {})
    texts = dict(zip(texts, decode_lines(list(texts.values()), f"{path}/text"), strict=True))
    warps = next((name for name in ("spk2warp", "utt2warp") if name in tables), None)
    for key in dict.fromkeys([*filter(utt2spk.__contains__, listed), *utt2spk]):
        if key not in listed:
            segment = Segment(key, key, fault=f"it is in utt2spk, but not in {data.audio_table}")
        else:
            segment = Segment.parse(key, listed[key]) if "segments" in tables else Segment(key, key)
        if warps:
            owner = utt2spk[key] if warps == "spk2warp" else key
            try:
                segment = segment._replace(warp=float(tables[warps][owner]))
            except (KeyError, ValueError):
                fault = f"'{path}/{warps}', key '{owner}': expected a VTLN warp, or 1 for none"
                segment = segment._replace(fault=fault)
        yield segment._replace(speaker=utt2spk[key], text=texts.get(key))


def _of_data_directory(path: str, speakers: SpeakerOptions) -> Corpus:
    data, notes, warnings = DataDir.read(path), [], []
    segments = list(_stored_segments(data, path))
    if speakers.overrides_layout:
        segments = with_other_speakers(segments, path, speakers)
        notes.append(speakers.description(len({segment.speaker for segment in segments})))
        data.tables = {name: own for name, own in data.tables.items() if name not in BY_SPEAKER}
    if "text" in data.tables and not any(segment.text for segment in segments):
        warnings.append(_no_words_warning(f"{path}/text"))
    locations, has_segments = data.tables.get("wav.scp", {}), "segments" in data.tables
    return Corpus(
        path, _checked(segments, locations), locations, has_segments, notes, warnings, data
    )


def _is_table(path: str) -> bool:
    suffixes = (*TABLE_SUFFIXES, *WORKBOOK_SUFFIXES, ".txt")  # spreadsheets save TSV as .txt
    return path.lower().endswith(suffixes) and not holds_audio(path)


def _require_used(listing: Listing, path: str) -> None:
    """An empty name of a column also serves plain transcripts, so it needs no table."""
    if any(listing.columns.values()) and not listing.has_table:
        unused = f"{option_name('columns')} would not be used, as no table is read"
    elif listing.tier_pattern and not listing.has_tiers:
        unused = f"{option_name('tiers')} would not be used, as no tiers are read"
    else:
        return
    raise QfmllrError(f"{unused} for '{path}'")


def read_corpus(path: str, by_side: bool = True, speakers: SpeakerOptions | None = None) -> Corpus:
    """With `by_side`, the tiers of a TextGrid choose the channels of a stereo recording."""
    speakers = speakers or SpeakerOptions()
    if not os.path.exists(path):
        raise QfmllrError(f"cannot read '{path}': there is no such file or folder")
    columns = parse_columns(speakers.columns)
    with other_encoding(speakers.encoding):
        if any(os.path.lexists(f"{path}/{name}") for name in ("wav.scp", "feats.scp")):
            _require_used(Listing(Path(path), columns, speakers.tiers), path)
            return _of_data_directory(path, speakers)
        read_file = read_table if os.path.isfile(path) and _is_table(path) else read_one_recording
        listing = (read_folder if os.path.isdir(path) else read_file)(path, columns, speakers.tiers)
    corpus = _of_listing(path, listing, speakers, by_side)
    _require_used(listing, path)
    return corpus
