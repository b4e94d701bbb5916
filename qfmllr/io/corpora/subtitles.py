"""Subtitles in SRT and WebVTT, as people, Whisper, YouTube and meeting programs write them.

A cue's times are loose, so a word may lie in the next cue's time or in none. Cues that follow
each other closely are therefore aligned together, with a margin before and after them.
"""

import html
import re
from collections.abc import Iterator
from pathlib import Path

from qfmllr.errors import QfmllrError
from qfmllr.io.corpora.conversations import labelled_turns, sharing_times
from qfmllr.io.corpora.segment import Segment
from qfmllr.io.files import read_document

_MARGIN = 0.5  # seconds
_FLASH = 0.02  # seconds; YouTube shows each finished line again for half of that
_WORD_TIME = re.compile(r"<\d[\d:.]+>")
_VOICE = re.compile(r"<v(?:\.\S+)?\s+([^>]*)>")
_MARKUP = re.compile(r"<rt>.*?</rt>|</?(?:[ibuscv]|font|lang|ruby)\b[^>]*>|\{\\[^}]*\}", re.I)
_SIGNS = re.compile(r">>+|[\u2669-\u266c]|^\s*[-\u2013\u2014]")  # of a new speaker, or of music


def _cues(path: Path) -> list[tuple[float, float, list[str]]]:
    """Each cue's start, end and lines."""
    import pysubs2

    text = _WORD_TIME.sub("", read_document(path))
    is_vtt = text.lstrip().startswith("WEBVTT")
    if is_vtt:  # pysubs2 would take notes and the names of cues for text
        cues = re.findall(r"^(.*-->.*)\n*?((?:\n(?!.*-->).+)*)", text, re.M)
        text = "".join(f"{times}{lines}\n\n1\n" for times, lines in cues)
    else:
        text = re.sub(r"\n\s*\n\s*\d+\s*\n(?=.*-->)", "\n\n1\n", text) + "\n\n1\n"
    events = pysubs2.SSAFile.from_string(text, "vtt" if is_vtt else "srt", keep_html_tags=True)
    if len(events) != text.count("-->") or not (events or is_vtt):
        raise QfmllrError(
            f"'{path}' has {text.count('-->')} lines with -->, and {len(events)} with two times "
            f"such as 00:01:02{'.' if is_vtt else ','}500; each cue needs one line with both"
        )
    return sorted(
        ((each.start / 1000, each.end / 1000, each.text.split(r"\N")) for each in events),
        key=lambda cue: cue[0],
    )


def _plain(line: str) -> str:
    return " ".join(_SIGNS.sub(" ", html.unescape(_MARKUP.sub("", line))).split())


def _new_lines(cues: list[tuple[float, float, list[str]]]) -> Iterator[Segment]:
    """Without the lines that a cue shows again, as they roll up or as a word is highlighted."""
    repeats = any(b - a < _FLASH or "<u>" in "".join(lines) for a, b, lines in cues)
    shown, shown_until = list[str](), -1.0
    for start, end, lines in cues:
        lines = [line for line in lines if _plain(line)]
        plain, old = list(map(_plain, lines)), 0
        if start - shown_until < _FLASH:
            counts = range(1, min(len(shown), len(lines) - (not repeats)) + 1)
            old = max((count for count in counts if shown[-count:] == plain[:count]), default=0)
        shown, shown_until, voice = plain, end, ""
        if lines and old == len(lines):
            yield Segment(start=start, end=end, text="")
        for line in lines[old:]:
            before, *parts = _VOICE.split(line)
            for name, text in [(voice, before), *zip(parts[::2], parts[1::2], strict=True)]:
                voice = name
                if _plain(text):
                    yield Segment(start=start, end=end, speaker=_plain(name), text=_plain(text))


def read_subtitles(path: Path, duration: float | None, find_labels: bool) -> list[Segment]:
    """Speakers are VTT's voices, or else labels such as `Mary:`."""
    lines = list(_new_lines(_cues(path)))
    if find_labels and not any(line.speaker for line in lines):
        lines = labelled_turns(lines) or lines
    runs: list[list[Segment]] = []
    end = 0.0
    for line in lines:
        last = runs[-1][-1] if runs else None
        interrupts = last and line.speaker not in ("", last.speaker) and last.start < line.start
        if (
            not last
            or line.start > end + 2 * _MARGIN
            or (interrupts and line.start < end - _MARGIN)
        ):
            runs.append([])
            end = 0.0
        runs[-1].append(line)
        end = max(end, line.end)
    turns = []
    for run in runs:
        start, end = max(run[0].start - _MARGIN, 0.0), max(line.end for line in run) + _MARGIN
        turns += sharing_times(run, start, -1.0 if duration and start < duration < end else end)
    return turns
