"""The lines of utterances.tsv and words.tsv, which say how far each alignment can be trusted."""

from collections.abc import Iterable

from qfmllr.io.results.ctm import time_texts
from qfmllr.io.results.tsv import text_cell
from qfmllr.model.verdict import Verdict, WordScore

UTTERANCES_HEADER = "key\tspeaker\tseconds\tscore\tflag\n"
WORDS_HEADER = "key\tword\tstart\tend\tscore\tflag\n"


def utterance_line(key: str, speaker: str, seconds: float, verdict: Verdict) -> str:
    names = f"{text_cell(key)}\t{text_cell(speaker)}"
    return f"{names}\t{seconds:.2f}\t{verdict.score:.2f}\t{verdict.flag}\n"


def word_lines(key: str, words: Iterable[WordScore], frame_shift: float) -> str:
    """Times count from the utterance's start, as in words.ctm."""
    key, text, lines = text_cell(key), time_texts(frame_shift), []
    for word, start, end, score, flag in words:
        times = "\t"
        if start is not None and end is not None:
            times = f"{text[start]}\t{text[end]}"
        shown_score = "" if score is None else f"{score:.2f}"
        lines.append(f"{key}\t{text_cell(word)}\t{times}\t{shown_score}\t{flag}\n")
    return "".join(lines)
