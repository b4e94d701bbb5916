"""Speech whose phone times are known, from the synthesiser flite; and alignments scored on it."""

import subprocess
from collections.abc import Iterator
from pathlib import Path

import kaldialign
import numpy as np

from qfmllr.io.corpora.textgrid import Interval, read_textgrid

VOICES = ("awb", "kal16", "rms", "slt")  # those of flite that speak at 16 kHz
_NOTHING = "*"
_FRAME_SECONDS = 0.01

Phones = dict[str, list[Interval]]  # by VOICE/NAME, without silence


def synthesise(sentences: list[str], folder: Path) -> Phones:
    """The voices take turns. Each gets a subfolder of recordings and transcripts."""
    truth = {}
    for number, sentence in enumerate(sentences):
        voice = VOICES[number % len(VOICES)]
        name = f"{voice}/{voice}_{number:04d}"
        (folder / voice).mkdir(parents=True, exist_ok=True)
        (folder / f"{name}.lab").write_text(sentence)
        command = ["flite", "-voice", voice, "-psdur", "-t", sentence.lower()]
        printed = subprocess.check_output([*command, "-o", folder / f"{name}.wav"], text=True)
        truth[name], start = [], 0.0
        for phone, end in (item.split(":") for item in printed.split()):  # such as ax:1.026
            if phone != "pau":
                arpabet = "AH" if phone == "ax" else phone.upper()
                truth[name].append(Interval(start, float(end), arpabet))
            start = float(end)
    return truth


def read_phones(folder: Path) -> Phones:
    """From VOICE/NAME.TextGrid, whose second tier has ARPAbet phones."""
    return {
        f"{path.parent.name}/{path.stem}": read_textgrid(str(path))[1].intervals
        for path in folder.glob("*/*.TextGrid")
    }


def read_ctm(path: Path) -> Phones:
    """From our phones.ctm. Its boundaries are those of frames, while a TextGrid's are refined."""
    phones: Phones = {}
    for key, _, start, length, name in map(str.split, path.read_text().splitlines()):
        if name != "sil":
            phone = Interval(float(start), float(start) + float(length), name.partition("_")[0])
            phones.setdefault(f"{key.partition('_')[0]}/{key}", []).append(phone)
    return phones


def _pairs(truth: list[Interval], found: list[Interval]) -> Iterator[tuple[Interval, Interval]]:
    """The phones that both have, as the dictionary may pronounce a word unlike flite."""
    names = [[phone.text.rstrip("012") for phone in phones] for phones in (truth, found)]
    rest_of_truth, rest_of_found = iter(truth), iter(found)
    for first, second in kaldialign.align(*names, _NOTHING):
        spoken = None if first == _NOTHING else next(rest_of_truth)
        aligned = None if second == _NOTHING else next(rest_of_found)
        if spoken and aligned and first == second:
            yield spoken, aligned


def boundary_errors(truth: Phones, found: Phones, names: set[str]) -> np.ndarray:
    """Seconds, for the start and the end of each phone in these recordings."""
    pairs = [pair for name in sorted(names) for pair in _pairs(truth[name], found[name])]
    return np.abs([(a.start - b.start, a.end - b.end) for a, b in pairs]).ravel()


def _by_frame(phones: list[Interval], num_frames: int) -> np.ndarray:
    labels = np.full(num_frames, "", object)
    for start, end, name in phones:
        labels[round(start / _FRAME_SECONDS) : round(end / _FRAME_SECONDS)] = name
    return labels


def agreement(first: Phones, second: Phones, seconds: dict[str, float]) -> float:
    """The share of the frames with the same phone, in the recordings whose `seconds` are given."""
    same = []
    for name, length in seconds.items():
        num_frames = round(length / _FRAME_SECONDS)
        same.append(_by_frame(first[name], num_frames) == _by_frame(second[name], num_frames))
    return float(np.concatenate(same).mean())
