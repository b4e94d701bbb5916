"""Speech as people keep it: a Kaldi data directory, a folder of recordings, or one recording."""

import contextlib
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from qfmllr import log
from qfmllr.errors import QfmllrError
from qfmllr.io.audio.formats import file_location, open_sound
from qfmllr.io.corpora.turns import Turn, read_turns
from qfmllr.io.files import read_text
from qfmllr.io.kaldi.datadir import DataDir
from qfmllr.io.kaldi.objects import to_bytes
from qfmllr.settings import option_name

AUDIO_SUFFIXES = (
    *(".wav", ".flac", ".mp3", ".ogg", ".oga", ".opus", ".sph", ".aif", ".aiff", ".au", ".caf"),
    *(".m4a", ".aac", ".wma", ".webm", ".amr"),  # unreadable, but they must be listed as lost
)
_TRANSCRIPT_SUFFIXES = (".lab", ".txt", ".textgrid")
_NOT_IN_KEYS = re.compile(r"[\s\x00-\x1f\x7f-\x9f]+")


class Corpus(NamedTuple):
    """Any source of speech, as a data directory in memory."""

    name: str
    data: DataDir
    faults: dict[str, str]  # the utterances that are already known to be unusable, and why
    speaker_names: Mapping[str, str] = {}  # as typed on the tiers of TextGrids


class _Recording(NamedTuple):
    path: Path
    speaker: str
    folders: tuple[str, ...]  # between the speaker's folder and the file
    transcripts: list[Path]


class _Speech(NamedTuple):
    """What is said in a recording: one speaker's text, or a TextGrid's turns."""

    text: str | None = None
    turns: tuple[Turn, ...] = ()
    fault: str = ""


class _Utterance(NamedTuple):
    key: str
    speaker: str
    recording: int  # its index
    turn: Turn | None  # None for the whole recording


def has_kaldi_order(data: DataDir) -> bool:
    """Whether utterances sort in the order of their speakers, as Kaldi's scripts demand."""
    return all(first <= second for first, second in pairwise(map(to_bytes, data.utterances)))


def _as_key(name: str) -> str:
    return _NOT_IN_KEYS.sub("_", name)


def _transcripts_in(folder: Path, names: list[str]) -> dict[str, list[Path]]:
    """By the name of their recording."""
    found: dict[str, list[Path]] = {}
    for name in sorted(names):
        stem, suffix = os.path.splitext(name)
        if suffix.lower() in _TRANSCRIPT_SUFFIXES:
            found.setdefault(stem, []).append(folder / name)
    return found


def _unreadable(error: OSError) -> None:
    raise QfmllrError(f"cannot read '{error.filename}': {error.strerror}")


def _recordings_under(top: Path) -> Iterator[_Recording]:
    """Follows links, but not in circles. Leaves out hidden files, and what macOS adds to zips."""
    for place, subfolders, names in os.walk(top, onerror=_unreadable, followlinks=True):
        folder = Path(place)
        above = {path.resolve() for path in (folder, *folder.parents)} if subfolders else set()
        subfolders[:] = [
            name
            for name in sorted(subfolders)
            if not name.startswith((".", "__MACOSX")) and (folder / name).resolve() not in above
        ]
        transcripts, parts = _transcripts_in(folder, names), folder.relative_to(top).parts
        for name in sorted(names):
            stem, suffix = os.path.splitext(name)
            if suffix.lower() in AUDIO_SUFFIXES and not name.startswith("."):
                speaker = _as_key(parts[0] if parts else stem)
                yield _Recording(folder / name, speaker, parts[1:], transcripts.get(stem, []))


def _keys(recordings: list[_Recording], always_prefix: bool) -> list[str]:
    """SPEAKER-NAME, or NAME if it starts with the speaker. Folders and suffixes part namesakes."""

    def key(recording: _Recording, detail: int) -> str:
        path, speaker = recording.path, recording.speaker
        names = [[path.stem], [*recording.folders, path.stem], [*recording.folders, path.name]]
        name = _as_key("-".join(names[detail]))
        return name if name.startswith(speaker) and not always_prefix else f"{speaker}-{name}"

    keys = [key(recording, 0) for recording in recordings]
    for detail in (1, 2):
        uses = Counter(keys)
        pairs = zip(keys, recordings, strict=True)
        keys = [old if uses[old] == 1 else key(recording, detail) for old, recording in pairs]
    return keys


def _transcript(paths: list[Path]) -> str:
    texts = {" ".join(read_text(str(path)).split()) for path in paths}
    if len(texts) > 1:
        raise QfmllrError(f"'{paths[0]}' and '{paths[1]}' differ; keep one transcript")
    return texts.pop()


def _is_textgrid(path: Path) -> bool:
    return path.suffix.lower() == ".textgrid"


def _speech_in(recording: _Recording) -> _Speech:
    """As in MFA, a plain transcript comes before a TextGrid."""
    plain = [path for path in recording.transcripts if not _is_textgrid(path)]
    try:
        if "\n" in str(recording.path) or "\r" in str(recording.path):
            raise QfmllrError("its path has a line break, which wav.scp cannot hold")
        if plain:
            return _Speech(text=_transcript(plain))
        if recording.transcripts:
            return _Speech(turns=tuple(read_turns(str(recording.transcripts[0]))))
    except QfmllrError as error:
        return _Speech(fault=str(error))
    return _Speech()


def _utterances(
    recordings: list[_Recording], keys: list[str], speech: list[_Speech]
) -> list[_Utterance]:
    """A turn's key is SPEAKER-RECORDING-NUMBER, and a whole recording's is its own."""
    utterances = []
    for index, (recording, key) in enumerate(zip(recordings, keys, strict=True)):
        if not speech[index].turns:
            utterances.append(_Utterance(key, recording.speaker, index, None))
        counts = Counter[str]()
        for turn in speech[index].turns:
            speaker = _as_key(unicodedata.normalize("NFC", turn.speaker)) or recording.speaker
            counts[speaker] += 1
            is_own = speaker == recording.speaker and f"{key}-".startswith(f"{speaker}-")
            name = f"{key if is_own else f'{speaker}-{key}'}-{counts[speaker]:04d}"
            utterances.append(_Utterance(name, speaker, index, turn))
    return utterances


def _require_distinct(keys: Iterable[str], paths: Iterable[Path]) -> None:
    seen: dict[str, Path] = {}
    for key, path in zip(keys, paths, strict=True):
        if key in seen:
            raise QfmllrError(f"'{seen[key]}' and '{path}' are both '{key}'; rename one")
        seen[key] = path


def _by_speaker(utterances: list[_Utterance]) -> DataDir:
    data = DataDir({}, {}, {})
    for each in sorted(utterances, key=lambda u: (to_bytes(u.speaker), to_bytes(u.key))):
        data.spk2utt.setdefault(each.speaker, []).append(each.key)
    return data


def _shape(path: Path) -> tuple[float, int]:
    """A recording's seconds, or -1, and its channels. Whoever reads it will report any fault."""
    with contextlib.suppress(QfmllrError), open_sound(file_location(path), to_read=False) as sound:
        return sound.frames / sound.rate if sound.frames else -1.0, sound.channels
    return -1.0, 1


def _segments(
    recordings: list[_Recording], keys: list[str], utterances: list[_Utterance], by_side: bool
) -> dict[str, str]:
    """The lines of Kaldi's table. As in MFA, a stereo recording's tiers are shared out."""
    shapes = [_shape(recording.path) for recording in recordings]
    segments, by_channel = {}, set()
    for key, _, index, turn in utterances:
        duration, channels = shapes[index]
        start, end = (turn.start, turn.end) if turn else (0.0, -1.0)
        segments[key] = f"{keys[index]} {start:.6f} {duration if end == -1 else end:.6f}"
        if turn and turn.side >= 0 and channels == 2 and by_side:
            segments[key] += f" {turn.side}"
            by_channel.add(index)
    if by_channel:
        log.info(
            f"In {len(by_channel)} stereo recordings, the first half of the tiers is heard on "
            f"channel 0 and the rest on channel 1; {option_name('channel')} takes one for all."
        )
    return segments


def _of_recordings(name: str, recordings: list[_Recording], by_side: bool) -> Corpus:
    speech = [_speech_in(recording) for recording in recordings]
    if all(own.fault for own in speech):
        raise QfmllrError(f"no recording in '{name}' can be used; the first: {speech[0].fault}")
    keys = _keys(recordings, always_prefix=False)
    utterances = _utterances(recordings, keys, speech)
    if not has_kaldi_order(_by_speaker(utterances)):  # s1_a and s10_a sort unlike s1 and s10
        prefixed = _keys(recordings, always_prefix=True)
        if has_kaldi_order(_by_speaker(renamed := _utterances(recordings, prefixed, speech))):
            log.info("Every key starts with SPEAKER-, so that keys sort as their speakers do.")
            keys, utterances = prefixed, renamed
    paths = [recording.path for recording in recordings]
    _require_distinct(keys, paths)
    _require_distinct((u.key for u in utterances), (paths[u.recording] for u in utterances))

    texts, faults, speaker_names = {}, {}, {}
    for key, speaker, index, turn in utterances:
        if (text := turn.text if turn else speech[index].text) is not None:
            texts[key] = text
        if speech[index].fault:
            faults[key] = speech[index].fault
        if turn and turn.speaker:
            speaker_names[speaker] = turn.speaker
    data = _by_speaker(utterances)
    data.tables["wav.scp"] = dict(zip(keys, map(file_location, paths), strict=True))
    if texts:
        data.tables["text"] = texts
    if any(own.turns for own in speech):
        data.tables["segments"] = _segments(recordings, keys, utterances, by_side)
    return Corpus(name, data, faults, speaker_names)


def _note_layout(name: str, top: Path, recordings: list[_Recording]) -> None:
    """Say what was decided for the user."""
    loose = unused = 0
    for recording in recordings:
        kinds = {_is_textgrid(path) for path in recording.transcripts}
        loose += recording.path.parent == top and kinds != {True}
        unused += len(kinds) == 2
    if loose > 1:
        log.info(
            f"The {loose} recordings at the top of '{name}' count as a speaker each; "
            "those of one speaker adapt better from a subfolder of their own."
        )
    if unused:
        log.info(f"{unused} TextGrids are not read, as a .lab or .txt beside each comes first.")


def _recordings_at(path: str) -> list[_Recording]:
    top = Path(os.path.abspath(path))
    if not top.is_dir():
        transcripts = _transcripts_in(top.parent, os.listdir(top.parent)).get(top.stem, [])
        recordings = [_Recording(top, _as_key(top.stem), (), transcripts)]
    elif not (recordings := list(_recordings_under(top))):
        raise QfmllrError(f"'{path}' has no wav.scp, no feats.scp, and no recordings such as .wav")
    _note_layout(path, top, recordings)
    return recordings


def read_corpus(path: str, by_side: bool = True) -> Corpus:
    """In a folder, each subfolder is a speaker, and NAME.txt or NAME.lab is NAME's transcript.

    NAME.TextGrid names its own speakers. With `by_side`, its tiers choose a stereo channel.
    """
    if not os.path.exists(path):
        raise QfmllrError(f"cannot read '{path}': there is no such file or folder")
    if any(os.path.lexists(f"{path}/{name}") for name in ("wav.scp", "feats.scp")):
        return Corpus(path, DataDir.read(path), {})
    return _of_recordings(path, _recordings_at(path), by_side)
