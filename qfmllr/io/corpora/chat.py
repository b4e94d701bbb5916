"""TalkBank's CHAT files: what is heard of each utterance, without the codes."""

import re
from itertools import groupby
from pathlib import Path

from qfmllr.errors import QfmllrError
from qfmllr.io.corpora.conversations import sharing_times
from qfmllr.io.corpora.segment import Segment
from qfmllr.io.files import read_document

_BULLET = re.compile(r"[\x15\u2022](?:%\w+:\"[^\"]*\"_)?(\d+)_(\d+)-?[\x15\u2022]")  # in ms
# What pylangacq leaves: events, another speaker's words, terminators, and marks inside words.
_CODES = re.compile(r"(?<!\S)(&=|\*|\+)\S*|[:\u02c8\u02cc\u2190-\u21ff\u2021\u201e\u2206-\u224b]")
_UNKNOWN = re.compile(r"\b(xxx?|yyy?|www)\b")  # speech that was not understood or not written
_LEAST_GAP = 0.2  # seconds between timed utterances that can hold an untimed one


def _spoken(audible: str) -> str:
    text = _CODES.sub("", _BULLET.sub("", audible)).replace("+", " ").replace("_", " ")
    return " ".join(word for word in _UNKNOWN.sub(r"[\1]", text).split() if re.search(r"\w", word))


def read_chat(path: Path) -> list[Segment]:
    """Utterances with no times share the gap between those that have some."""
    import pylangacq

    lines = [line for line in read_document(path).split("\n") if line.strip()]
    text = "\n".join(re.sub(r"^\s+(?=[*%@]\w+:)", "", line) for line in lines)
    try:
        chat = pylangacq.CHAT.from_strs([text], None, False, False, mor_tier=None, gra_tier=None)
    except ValueError as error:
        raise QfmllrError(f"'{path}' is not CHAT: {error}") from None
    said = [each for each in chat.utterances() if each.participant]
    if not said:
        raise QfmllrError(f"'{path}' has no utterance of CHAT, such as '*CHI: hello .'")
    turns = []
    for each in said:
        turn = Segment(speaker=each.participant or "", text=_spoken(each.audible or ""))
        if bullets := _BULLET.findall(each.annotated or ""):
            turn = turn._replace(start=int(bullets[0][0]) / 1000, end=int(bullets[-1][1]) / 1000)
        if turn.text:
            turns.append(turn)
    runs = [list(run) for _, run in groupby(turns, key=lambda turn: turn.end > turn.start)]
    placed: list[Segment] = []
    for index, run in enumerate(runs):
        if run[0].end > run[0].start:
            placed += run
            continue
        start = placed[-1].end if placed else 0.0
        end = runs[index + 1][0].start if runs[index + 1 :] else -1.0
        if placed and 0 <= end < start + _LEAST_GAP:  # they lie within the one before
            run.insert(0, placed.pop())
            start, end = run[0].start, start
        placed += sharing_times(run, start, end)
    return placed
