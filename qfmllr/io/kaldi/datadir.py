"""Kaldi data directories: reading, cutting down and writing. utt2spk says what one holds."""

import contextlib
import os
from collections.abc import Iterable
from dataclasses import dataclass

from qfmllr.errors import QfmllrError
from qfmllr.io.files import read_lines
from qfmllr.io.front_end_record import RECORD
from qfmllr.io.kaldi.objects import LINE, TOKEN, to_bytes
from qfmllr.io.kaldi.readers import TableReader
from qfmllr.io.outputs import Output

BY_UTTERANCE = (
    "feats.scp",
    "text",
    "segments",
    "utt2dur",
    "utt2num_frames",
    "utt2lang",
    "utt2uniq",
    "utt2warp",
    "vad.scp",
    "utt2logdet",  # of the transforms that feats.scp has been through
)
BY_RECORDING = ("wav.scp", "reco2file_and_channel", "reco2dur")
BY_SPEAKER = ("cmvn.scp", "spk2gender", "spk2age", "spk2warp")
ABOUT_CEPSTRA = ("mfcc.conf", RECORD)  # these do not hold for adapted features
NOTES = (*ABOUT_CEPSTRA, "adapted", "frame_shift", "stm", "ctm", "glm")  # these are not tables


def write_lines(path: str, lines: Iterable[str]) -> None:
    with Output(path) as output:
        output.write(to_bytes("".join(f"{line}\n" for line in lines)))


def make_directory(path: str) -> None:
    try:
        os.makedirs(path, exist_ok=True)
    except OSError as error:
        raise QfmllrError(f"cannot make the directory '{path}': {error.strerror}") from None


@dataclass
class DataDir:
    spk2utt: dict[str, list[str]]  # sorted as in the C locale
    tables: dict[str, dict[str, str]]
    notes: dict[str, list[str]]

    @classmethod
    def read(cls, path: str) -> "DataDir":
        with TableReader(f"ark:{path}/utt2spk", TOKEN) as pairs:
            ordered = sorted(pairs, key=lambda pair: (to_bytes(pair[1]), to_bytes(pair[0])))
        data = cls({}, {}, {})
        for utterance, speaker in ordered:
            data.spk2utt.setdefault(speaker, []).append(utterance)
        for name in (*BY_UTTERANCE, *BY_SPEAKER, *BY_RECORDING):
            if os.path.exists(f"{path}/{name}"):
                with TableReader(f"ark:{path}/{name}", LINE) as table:
                    data.tables[name] = dict(table)
        for name in NOTES:
            if os.path.exists(f"{path}/{name}"):
                data.notes[name] = read_lines(f"{path}/{name}")
        return data

    @property
    def utterances(self) -> list[str]:
        return [utterance for own in self.spk2utt.values() for utterance in own]

    @property
    def utt2spk(self) -> dict[str, str]:
        return {utterance: speaker for speaker, own in self.spk2utt.items() for utterance in own}

    @property
    def audio_table(self) -> str:
        """The name of the table that lists the utterances' audio."""
        return "segments" if "segments" in self.tables else "wav.scp"

    def _lines_of(self, name: str, recordings: Iterable[str]) -> list[str]:
        """The stm or ctm without the other recordings, which it names by file and channel."""
        channels = self.tables.get("reco2file_and_channel", {})
        others = self.tables.get("wav.scp", channels).keys() - recordings
        dropped = {tuple(channels.get(other, other).split()) for other in others}
        starts = ((line, tuple(line.split()[:2])) for line in self.notes[name])
        return [line for line, start in starts if dropped.isdisjoint([start, start[:1]])]

    def only(self, utterances: Iterable[str]) -> "DataDir":
        wanted = set(utterances)
        kept = {spk: [u for u in own if u in wanted] for spk, own in self.spk2utt.items()}
        return DataDir({spk: own for spk, own in kept.items() if own}, self.tables, self.notes)

    def split(self, parts: int) -> list["DataDir"]:
        """Runs of whole speakers, nearly equal in number; fewer parts if speakers are fewer."""
        speakers = list(self.spk2utt.items())
        parts = min(parts, len(speakers))
        bounds = [len(speakers) * part // parts for part in range(parts + 1)]
        runs = (speakers[bounds[part] : bounds[part + 1]] for part in range(parts))
        return [DataDir(dict(run), self.tables, self.notes) for run in runs]

    def write(self, path: str) -> None:
        """Write sorted tables, and remove those of an earlier directory that this one lacks."""
        utt2spk = self.utt2spk
        utterances = recordings = sorted(utt2spk, key=to_bytes)
        if segments := self.tables.get("segments"):
            used = {word for u in utt2spk for word in segments.get(u, "").split()[:1]}
            recordings = sorted(used, key=to_bytes)
        keys = dict.fromkeys((*BY_UTTERANCE, "utt2spk"), utterances)
        keys |= dict.fromkeys(BY_RECORDING, recordings)
        keys |= {name: list(self.spk2utt) for name in (*BY_SPEAKER, "spk2utt")}
        spk2utt = {speaker: " ".join(own) for speaker, own in self.spk2utt.items()}
        files = dict(self.notes)
        for name in files.keys() & {"stm", "ctm"}:
            files[name] = self._lines_of(name, recordings)
        for name, table in {**self.tables, "utt2spk": utt2spk, "spk2utt": spk2utt}.items():
            files[name] = [f"{key} {table[key]}" for key in keys[name] if key in table]
        make_directory(path)
        for name in (*keys, *NOTES):
            if name in files:
                write_lines(f"{path}/{name}", files[name])
            else:
                with contextlib.suppress(FileNotFoundError):
                    os.unlink(f"{path}/{name}")
