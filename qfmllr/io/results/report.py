"""A Report as files: tables for programs, and one self-contained page for people."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from qfmllr.io.outputs import Output
from qfmllr.io.results.playback import addresses
from qfmllr.io.results.tsv import write_tsv
from qfmllr.log import printable
from qfmllr.model.report import (
    CorrectedFile,
    DoubtfulUtterance,
    Report,
    SpeakerReport,
    boundary_findings,
)
from qfmllr.model.verdict import MISMATCH, NOT_SPOKEN

_MOST_LISTED = 50  # skipped utterances and unknown words on the page; the tables have them all
_CONTEXT, _MOST_WORDS = 6, 150  # words shown around a suspect one, and in one utterance
_SIDE = 320  # of a plot's square in report.html, in pixels


class _Plot(NamedTuple):
    measure: str
    good_side: str  # of the diagonal
    ticks: list[tuple[str, float]]  # labels, at pixels from the corner
    dots: list[tuple[str, float, float, str]]  # the class, x, y and the title


class _Text(NamedTuple):
    """A word or a stretch. A click plays it."""

    text: str
    flag: str = ""
    span: tuple[float, float] | None = None  # seconds in the recording; None if it is not spoken


class _Doubt(NamedTuple):
    utterance: DoubtfulUtterance
    addresses: list[str]  # of its recording; none if a browser cannot play that
    stretches: list[_Text]
    words: list[_Text]


class _Table(NamedTuple):
    aside: str
    kind: str  # "notes" if the last column is prose
    header: list[str]
    rows: list[tuple[str, list[object]]]  # the class, and the cells


def _ticks(low: float, high: float) -> list[float]:
    """About five round numbers, from at most `low` to at least `high`."""
    margin = max((high - low) / 50, 0.05)
    low, high = low - margin * (low != 0), high + margin
    unit = 10 ** math.floor(math.log10((high - low) / 5))
    step = next(size * unit for size in (1, 2, 5, 10) if (high - low) / (size * unit) <= 7)
    return [n * step for n in range(math.floor(low / step), math.ceil(high / step) + 1)]


def _plot(points: dict[str, tuple[float, float]], measure: str, more_is_better: bool) -> _Plot:
    """After against before, a dot per speaker, beside the diagonal of no change."""
    ticks = _ticks(min(map(min, points.values())), max(map(max, points.values())))

    def along(value: float) -> float:
        return round(_SIDE * (value - ticks[0]) / (ticks[-1] - ticks[0]), 1)

    dots = []
    for speaker, (before, after) in points.items():
        change = "better" if (after > before) == more_is_better else "worse"
        title = f"{speaker}: {before:.2f} to {after:.2f}"
        dots.append(("same" if after == before else change, along(before), along(after), title))
    labels = [(f"{tick:g}", along(tick)) for tick in ticks]
    return _Plot(measure, "above" if more_is_better else "below", labels, dots)


def _plots(rows: list[SpeakerReport]) -> Iterator[_Plot]:
    error_rates, likelihoods = {}, {}
    for row in rows:
        before, after = row.errors_before, row.errors_after
        if row.words and before is not None and after is not None:
            error_rates[row.speaker] = 100 * before / row.words, 100 * after / row.words
        if row.loglike_before is not None and row.loglike_after is not None:
            likelihoods[row.speaker] = row.loglike_before, row.loglike_after
    if error_rates:
        yield _plot(error_rates, "Word error rate, %", more_is_better=False)
    if likelihoods:
        yield _plot(likelihoods, "Log-likelihood per frame", more_is_better=True)


def _needs_a_look(row: SpeakerReport) -> bool:
    if row.words:
        return not row.adapted or (row.errors_after or 0) > (row.errors_before or 0)
    return not row.adapted or (row.loglike_after or 0) < (row.loglike_before or 0)


def _speaker_table(report: Report) -> _Table:
    columns = {"Speaker": "speaker", "Utterances": "utterances", "Seconds": "seconds"}
    if report.skipped:
        columns["Skipped"] = "skipped"
    columns |= {"Log-likelihood before": "loglike_before", "after": "loglike_after"}
    if report.total.words:
        columns |= {"Words": "words", "Errors before": "errors_before", "after ": "errors_after"}
    columns["Note"] = "note"
    rows = [
        ("worse" * _needs_a_look(row), [getattr(row, name) for name in columns.values()])
        for row in sorted(report.speakers, key=_needs_a_look, reverse=True)
    ]
    aside = "Speakers who are unadapted or got worse come first, and are shaded."
    return _Table(aside, "notes", list(columns), rows)


def _listing(header: list[str], rows: Iterable[Sequence[object]], file: str) -> _Table:
    listed = [("", list(row)) for row in islice(rows, _MOST_LISTED)]
    kind = "notes" if header[-1] == "Cause" else "counts"
    return _Table(f"{file} has them all.", kind, header, listed)


def _corrected_table(files: list[CorrectedFile]) -> _Table:
    changed = (each for each in files if each.changed)
    worst = sorted(changed, key=lambda each: -(each.mean_ms_before or 0))
    rows = ((each.file, each.boundaries, each.mean_ms_before, each.mean_ms_after) for each in worst)
    return _listing(
        ["File", "Boundaries", "Mean error before, ms", "after"], rows, "boundaries.tsv"
    )


def _span(utterance: DoubtfulUtterance, start: int, end: int) -> tuple[float, float]:
    first, shift = utterance.place.start, utterance.frame_shift
    return first + start * shift, first + end * shift


def _excerpt(utterance: DoubtfulUtterance) -> list[_Text]:
    """The suspect words with a few words around each. A long transcript is cut short."""
    words, gap = utterance.words, _Text("\u2026")
    if utterance.flag == MISMATCH:
        text = " ".join(word.word for word in words[:_MOST_WORDS])
        return [_Text(text, MISMATCH, utterance.place[2:])] + [gap] * (len(words) > _MOST_WORDS)
    shown = []
    for index, (word, start, end, _, flag) in enumerate(words):
        if any(near.flag for near in words[max(index - _CONTEXT, 0) : index + _CONTEXT + 1]):
            span = None if start is None or end is None else _span(utterance, start, end)
            shown.append(_Text(word or f"({flag})", flag, span))
        elif shown[-1:] != [gap]:
            shown.append(gap)
    return shown[:_MOST_WORDS] + [gap] * (len(shown) > _MOST_WORDS)


def _doubt(utterance: DoubtfulUtterance, folder: Path) -> _Doubt:
    stretches = [
        _Text(cause, cause, _span(utterance, start, end))
        for start, end, cause in utterance.stretches[:_MOST_LISTED]
    ]
    if utterance.flag != MISMATCH:
        count = sum(word.flag == NOT_SPOKEN for word in utterance.words)
        unspoken = f", in which {count} of the words {'was' if count == 1 else 'were'} not heard"
        stretches.append(
            _Text(f"the whole utterance{unspoken * bool(count)}", "", utterance.place[2:])
        )
    file = utterance.place.file
    return _Doubt(
        utterance, addresses(file, folder) if file else [], stretches, _excerpt(utterance)
    )


def _shown(value: object) -> object:
    if hasattr(value, "__html__"):  # what a macro of the page made
        return value
    if isinstance(value, float):
        return f"{value:.2f}"
    return "" if value is None else printable(str(value))


def _page(report: Report, folder: Path) -> str:
    from jinja2 import Template

    source = Path(__file__).with_suffix(".html").read_text("utf-8")
    return Template(source, autoescape=True, trim_blocks=True, finalize=_shown).render(
        report=report,
        warnings=[line for line in report.warnings if line != report.doubt_warning()],
        doubts=[_doubt(each, folder) for each in report.most_doubtful],
        skipped=_listing(["Key", "Cause"], report.skipped.items(), "skipped.tsv"),
        unknown=_listing(["Word", "Count"], report.unknown_words.items(), "unknown_words.tsv"),
        boundary_findings=boundary_findings(report.corrected),
        corrected=_corrected_table(report.corrected),
        plots=_plots(report.speakers),
        speakers=_speaker_table(report),
    )


def write_report(folder: str, report: Report, target: Path) -> None:
    """`target` is where the folder will be in the end."""
    rows = ((*row[:-2], "yes" if row.adapted else "no", row.note) for row in report.speakers)
    write_tsv(f"{folder}/report.tsv", [SpeakerReport._fields, *rows])
    write_tsv(f"{folder}/skipped.tsv", report.skipped.items())
    if report.unknown_words:
        write_tsv(f"{folder}/unknown_words.tsv", report.unknown_words.items())
    if report.corrected:
        files = ((row.file, "yes" if row.changed else "no", *row[2:]) for row in report.corrected)
        write_tsv(f"{folder}/boundaries.tsv", [CorrectedFile._fields, *files])
    with Output(f"{folder}/report.html") as page:
        page.write(_page(report, target).encode())
