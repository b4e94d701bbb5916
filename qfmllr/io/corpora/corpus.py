"""Speech as people keep it: a Kaldi data directory, a folder, a table, or one recording."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from qfmllr.errors import QfmllrError
from qfmllr.io.audio.formats import file_location
from qfmllr.io.audio.kinds import holds_audio
from qfmllr.io.corpora.columns import parse_columns
from qfmllr.io.corpora.folders import read_folder, read_one_recording
from qfmllr.io.corpora.keys import by_speaker, make_keys
from qfmllr.io.corpora.listing import Listing
from qfmllr.io.corpora.segments import make_segments
from qfmllr.io.corpora.speakers import SpeakerOptions, choose_speakers, with_other_speakers
from qfmllr.io.corpora.tables import TABLE_SUFFIXES, WORKBOOK_SUFFIXES, read_table
from qfmllr.io.kaldi.datadir import DataDir
from qfmllr.settings import option_name


class Corpus(NamedTuple):
    """Any source of speech, as a data directory in memory."""

    name: str
    data: DataDir
    faults: dict[str, str]  # the utterances that are already known to be unusable, and why
    speaker_names: Mapping[str, str] = {}  # as typed on the tiers of TextGrids, or in a table
    places: Mapping[str, Path] = {}  # by recording: its path below AUDIO, or its absolute one
    notes: Sequence[str] = ()  # what was decided for the user
    warnings: Sequence[str] = ()  # about input that is probably wrong


def _no_words_warning(file: str) -> str:
    return f"the transcripts in '{file}' and any others are all empty, so nothing can be aligned"


def _of_listing(name: str, listing: Listing, speakers: SpeakerOptions, by_side: bool) -> Corpus:
    recordings = listing.recordings
    for recording in recordings:
        if "\n" in str(recording.path) or "\r" in str(recording.path):
            recording.fault = "its path has a line break, which wav.scp cannot hold"
    if all(recording.fault for recording in recordings):
        raise QfmllrError(f"no recording in '{name}' can be used; the first: {recordings[0].fault}")
    choose_speakers(listing, speakers)
    keys, utterances = make_keys(listing)

    texts, faults, speaker_names = {}, {}, {}
    for key, speaker, index, turn in utterances:
        if (text := turn.text if turn else recordings[index].text) is not None:
            texts[key] = text
        if recordings[index].fault:
            faults[key] = recordings[index].fault
        if turn and turn.speaker:
            speaker_names[speaker] = turn.speaker
    files = [each.transcript_file for each in recordings if each.transcript_file and not each.fault]
    if files and not any(texts.values()):
        listing.warnings.append(_no_words_warning(files[0]))

    data, by_key = by_speaker(utterances), dict(zip(keys, recordings, strict=True))
    data.tables["wav.scp"] = {key: file_location(own.path) for key, own in by_key.items()}
    if texts:
        data.tables["text"] = texts
    if any(recording.turns for recording in recordings):
        data.tables["segments"] = make_segments(listing, keys, utterances, by_side)
    places = {key: recording.place for key, recording in by_key.items()}
    return Corpus(name, data, faults, speaker_names, places, listing.notes, listing.warnings)


def _of_data_directory(path: str, speakers: SpeakerOptions) -> Corpus:
    data, notes, warnings = DataDir.read(path), [], []
    if speakers.overrides_layout:
        data = with_other_speakers(data, path, speakers)
        notes.append(speakers.description(len(data.spk2utt)))
    if "text" in data.tables and not any(data.tables["text"].values()):
        warnings.append(_no_words_warning(f"{path}/text"))
    return Corpus(path, data, {}, notes=notes, warnings=warnings)


def _is_table(path: str) -> bool:
    suffixes = (*TABLE_SUFFIXES, *WORKBOOK_SUFFIXES, ".txt")  # spreadsheets save TSV as .txt
    return path.lower().endswith(suffixes) and not holds_audio(path)


def read_corpus(path: str, by_side: bool = True, speakers: SpeakerOptions | None = None) -> Corpus:
    """With `by_side`, the tiers of a TextGrid choose the channels of a stereo recording."""
    speakers = speakers or SpeakerOptions()
    if not os.path.exists(path):
        raise QfmllrError(f"cannot read '{path}': there is no such file or folder")
    columns = parse_columns(speakers.columns)
    no_table = f"{option_name('columns')} would not be used, as no table is read for '{path}'"
    if any(os.path.lexists(f"{path}/{name}") for name in ("wav.scp", "feats.scp")):
        if columns:
            raise QfmllrError(no_table)
        return _of_data_directory(path, speakers)
    if os.path.isdir(path):
        listing = read_folder(path, columns)
    else:
        listing = (read_table if _is_table(path) else read_one_recording)(path, columns)
    if columns and not listing.has_table:
        raise QfmllrError(no_table)
    return _of_listing(path, listing, speakers, by_side)
