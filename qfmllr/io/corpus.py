"""Speech as people keep it: a Kaldi data directory, a folder of recordings, or one recording."""

import os
import re
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from qfmllr import log
from qfmllr.errors import QfmllrError
from qfmllr.io.audio import file_location
from qfmllr.io.datadir import DataDir
from qfmllr.io.files import read_text
from qfmllr.io.objects import to_bytes

AUDIO_SUFFIXES = (
    *(".wav", ".flac", ".mp3", ".ogg", ".oga", ".opus", ".sph", ".aif", ".aiff", ".au", ".caf"),
    *(".m4a", ".aac", ".wma", ".webm", ".amr"),  # unreadable, but they must be listed as lost
)
_TRANSCRIPT_SUFFIXES = (".lab", ".txt")
_NOT_IN_KEYS = re.compile(r"[\s\x00-\x1f\x7f-\x9f]+")


class Corpus(NamedTuple):
    """Any source of speech, as a data directory in memory."""

    name: str
    data: DataDir
    faults: dict[str, str]  # the utterances that are already known to be unusable, and why


class _Recording(NamedTuple):
    path: Path
    speaker: str
    folders: tuple[str, ...]  # between the speaker's folder and the file
    transcripts: list[Path]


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


def _by_speaker(recordings: list[_Recording], keys: list[str]) -> DataDir:
    data, seen = DataDir({}, {}, {}), dict[str, Path]()
    pairs = zip(recordings, keys, strict=True)
    for recording, key in sorted(pairs, key=lambda p: (to_bytes(p[0].speaker), to_bytes(p[1]))):
        if seen.setdefault(key, recording.path) != recording.path:
            raise QfmllrError(f"'{seen[key]}' and '{recording.path}' are both '{key}'; rename one")
        data.spk2utt.setdefault(recording.speaker, []).append(key)
    return data


def _of_recordings(name: str, recordings: list[_Recording]) -> Corpus:
    keys = _keys(recordings, always_prefix=False)
    data = _by_speaker(recordings, keys)
    if not has_kaldi_order(data):  # as with s1_a and s10_a, which sort unlike s1 and s10
        prefixed = _keys(recordings, always_prefix=True)
        if has_kaldi_order(reordered := _by_speaker(recordings, prefixed)):
            log.info("Every key starts with SPEAKER-, so that keys sort as their speakers do.")
            keys, data = prefixed, reordered

    locations, texts, faults = {}, {}, {}
    for recording, key in zip(recordings, keys, strict=True):
        locations[key] = file_location(recording.path)
        try:
            if "\n" in locations[key] or "\r" in locations[key]:
                raise QfmllrError("its path has a line break, which wav.scp cannot hold")
            if recording.transcripts:
                texts[key] = _transcript(recording.transcripts)
        except QfmllrError as error:
            faults[key] = str(error)
    data.tables = {"wav.scp": locations, "text": texts} if texts else {"wav.scp": locations}
    return Corpus(name, data, faults)


def _of_folder(path: str) -> Corpus:
    top = Path(os.path.abspath(path))
    if not (recordings := list(_recordings_under(top))):
        raise QfmllrError(f"'{path}' has no wav.scp, no feats.scp, and no recordings such as .wav")
    if (loose := sum(recording.path.parent == top for recording in recordings)) > 1:
        log.info(
            f"The {loose} recordings at the top of '{path}' count as a speaker each; "
            "those of one speaker adapt better from a subfolder of their own."
        )
    return _of_recordings(path, recordings)


def read_corpus(path: str) -> Corpus:
    """In a folder, each subfolder is a speaker, and NAME.txt or NAME.lab is NAME's transcript."""
    if not os.path.exists(path):
        raise QfmllrError(f"cannot read '{path}': there is no such file or folder")
    if not os.path.isdir(path):
        file = Path(os.path.abspath(path))
        transcripts = _transcripts_in(file.parent, os.listdir(file.parent)).get(file.stem, [])
        return _of_recordings(path, [_Recording(file, _as_key(file.stem), (), transcripts)])
    if any(os.path.lexists(f"{path}/{name}") for name in ("wav.scp", "feats.scp")):
        return Corpus(path, DataDir.read(path), {})
    return _of_folder(path)
