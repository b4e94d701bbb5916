"""A Report as files: tables for programs, and one self-contained page for people."""

import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from itertools import islice
from typing import NamedTuple

from qfmllr.io.outputs import Output
from qfmllr.io.results.tsv import write_tsv
from qfmllr.log import printable
from qfmllr.model.report import DoubtfulUtterance, Report, SpeakerReport
from qfmllr.model.verdict import MISMATCH, WordScore

_MOST_LISTED = 50  # skipped utterances and unknown words on the page; the tables have them all
_CONTEXT, _MOST_WORDS = 6, 150  # words shown around a suspect one, and in one utterance
_SIDE, _LEFT, _TOP = 320, 56, 10  # of a plot's square, in pixels
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 58em;
       margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h1 { font-size: 1.6em } h2 { font-size: 1.15em; margin-top: 1.8em }
.finding { font-size: 1.1em; margin: .3em 0 }
.warning { background: #fdf0e3; border-left: 4px solid #d55e00; padding: .4em .8em }
figure { display: inline-block; margin: 1em 1.5em 0 0; max-width: 400px; vertical-align: top }
figcaption, .aside { color: #555; font-size: .9em }
svg { max-width: 100%; height: auto } svg text { font-size: 12px; fill: #444 }
circle { fill-opacity: .7; fill: #0072b2 } circle.worse { fill: #d55e00 } circle.same { fill: #888 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th { position: sticky; top: 0; background: #fff; vertical-align: bottom; overflow-wrap: normal }
th, td { padding: .15em .7em; border-bottom: 1px solid #ddd; text-align: right }
td { white-space: nowrap }
th:first-child, td:first-child, .notes th:last-child, .notes td:last-child
  { text-align: left; white-space: normal }
.doubtful { border-top: 1px solid #ddd; padding: .5em 0 }
mark { background: #ffd9a8; padding: 0 .2em; border-radius: 3px } mark small { color: #555 }
tr.worse { background: #fdf0e3 }
"""


class _Point(NamedTuple):
    speaker: str
    before: float
    after: float


def _text(text: str) -> str:
    """Keys, words and paths are the user's, and must not become markup."""
    return escape(printable(text))


def _ticks(low: float, high: float) -> list[float]:
    """About five round numbers, from at most `low` to at least `high`."""
    margin = max((high - low) / 50, 0.05)
    low, high = low - margin * (low != 0), high + margin
    unit = 10 ** math.floor(math.log10((high - low) / 5))
    step = next(size * unit for size in (1, 2, 5, 10) if (high - low) / (size * unit) <= 7)
    return [n * step for n in range(math.floor(low / step), math.ceil(high / step) + 1)]


def _plot(points: list[_Point], measure: str, more_is_better: bool) -> str:
    """After against before, a dot per speaker, beside the diagonal of no change."""
    values = [value for point in points for value in (point.before, point.after)]
    ticks = _ticks(min(values), max(values))
    right, bottom = _LEFT + _SIDE, _TOP + _SIDE

    def along(value: float) -> float:
        return round(_SIDE * (value - ticks[0]) / (ticks[-1] - ticks[0]), 1)

    parts = []
    for tick in ticks:
        x, y = _LEFT + along(tick), bottom - along(tick)
        parts += [
            f'<path d="M{x:g} {_TOP}V{bottom}M{_LEFT} {y:g}H{right}" stroke="#e4e4e4"/>',
            f'<text x="{x:g}" y="{bottom + 17}" text-anchor="middle">{tick:g}</text>',
            f'<text x="{_LEFT - 6}" y="{y + 4:g}" text-anchor="end">{tick:g}</text>',
        ]
    parts += [
        f'<path d="M{_LEFT} {bottom}L{right} {_TOP}" stroke="#666" stroke-dasharray="4 3"/>',
        f'<text x="{_LEFT + _SIDE // 2}" y="{bottom + 36}" text-anchor="middle">before</text>',
        f'<text transform="translate(12 {_TOP + _SIDE // 2}) rotate(-90)" text-anchor="middle">'
        "after</text>",
    ]
    for speaker, before, after in points:
        better = after > before if more_is_better else after < before
        kind = "same" if after == before else "better" if better else "worse"
        parts.append(
            f'<circle class="{kind}" cx="{_LEFT + along(before):g}" cy="{bottom - along(after):g}" '
            f'r="4"><title>{_text(speaker)}: {before:.2f} to {after:.2f}</title></circle>'
        )
    width, height, side = right + 20, bottom + 44, "above" if more_is_better else "below"
    return (
        f'<figure><svg role="img" aria-label="{measure}, after against before" width="{width}" '
        f'height="{height}" viewBox="0 0 {width} {height}">{"".join(parts)}</svg>'
        f"<figcaption><b>{measure}.</b> Each dot is a speaker; those {side} the line were helped."
        "</figcaption></figure>"
    )


def _plots(rows: list[SpeakerReport]) -> Iterable[str]:
    likelihoods = [
        _Point(row.speaker, row.loglike_before, row.loglike_after)
        for row in rows
        if row.loglike_before is not None and row.loglike_after is not None
    ]
    error_rates = [
        _Point(row.speaker, 100 * row.errors_before / row.words, 100 * row.errors_after / row.words)
        for row in rows
        if row.words and row.errors_before is not None and row.errors_after is not None
    ]
    if error_rates:
        yield _plot(error_rates, "Word error rate, %", more_is_better=False)
    if likelihoods:
        yield _plot(likelihoods, "Log-likelihood per frame", more_is_better=True)


def _row(cells: Iterable[object], kind: str = "") -> str:
    shown = ("" if c is None else f"{c:.2f}" if isinstance(c, float) else str(c) for c in cells)
    opening = f'<tr class="{kind}">' if kind else "<tr>"
    return opening + "".join(f"<td>{_text(cell)}</td>" for cell in shown) + "</tr>\n"


def _table(header: Sequence[str], rows: Iterable[str], kind: str = "notes") -> str:
    heads = "".join(f"<th>{name}</th>" for name in header)
    return f'<table class="{kind}"><tr>{heads}</tr>\n{"".join(rows)}</table>'


def _needs_a_look(row: SpeakerReport) -> bool:
    if row.words:
        return not row.adapted or (row.errors_after or 0) > (row.errors_before or 0)
    return not row.adapted or (row.loglike_after or 0) < (row.loglike_before or 0)


def _speaker_table(report: Report) -> str:
    columns = {"Speaker": "speaker", "Utterances": "utterances", "Seconds": "seconds"}
    if report.skipped:
        columns["Skipped"] = "skipped"
    columns |= {"Log-likelihood before": "loglike_before", "after": "loglike_after"}
    if report.total.words:
        columns |= {"Words": "words", "Errors before": "errors_before", "after ": "errors_after"}
    columns["Note"] = "note"
    rows = (
        _row((getattr(row, name) for name in columns.values()), "worse" * _needs_a_look(row))
        for row in sorted(report.speakers, key=_needs_a_look, reverse=True)
    )
    return _table(list(columns), rows)


def _listing(title: str, header: Sequence[str], items: Mapping[str, object], file: str) -> str:
    if not items:
        return ""
    kind = "notes" if header[-1] == "Cause" else "counts"
    table = _table(header, map(_row, islice(items.items(), _MOST_LISTED)), kind)
    return f'<h2>{title}: {len(items)}</h2>{table}<p class="aside">{file} has them all.</p>'


def _marked_word(word: WordScore, frame_shift: float) -> str:
    if not word.flag:
        return _text(word.word)
    if word.start is None or word.end is None:
        return f'<mark title="{word.flag}"><s>{_text(word.word)}</s></mark>'
    times = f"{word.start * frame_shift:.2f}&ndash;{word.end * frame_shift:.2f}&nbsp;s"
    shown = _text(word.word) or f"<i>{word.flag}</i>"
    return f'<mark title="{word.flag}">{shown} <small>{times}</small></mark>'


def _marked_text(utterance: DoubtfulUtterance) -> str:
    """The suspect words with a few words around each. A long transcript is cut short."""
    words, parts = utterance.words, []
    if utterance.flag == MISMATCH:
        more = " &hellip;" * (len(words) > _MOST_WORDS)
        return f"<mark>{_text(' '.join(word.word for word in words[:_MOST_WORDS]))}</mark>{more}"
    for index, word in enumerate(words):
        if any(near.flag for near in words[max(index - _CONTEXT, 0) : index + _CONTEXT + 1]):
            parts.append(_marked_word(word, utterance.frame_shift))
        elif parts[-1:] != ["&hellip;"]:
            parts.append("&hellip;")
    return " ".join(parts[:_MOST_WORDS]) + " &hellip;" * (len(parts) > _MOST_WORDS)


def _doubtful(report: Report) -> Iterable[str]:
    if not report.flagged:
        return
    yield f"<h2>Doubtful alignments: {len(report.flagged)} of {report.total.utterances}</h2>"
    yield (
        '<p class="aside">The worst come first. Marked words fit their speech poorly, and words '
        "that are struck out were not spoken. Times count from the start of the utterance. "
        "utterances.tsv and words.tsv have them all.</p>"
    )
    for each in report.most_doubtful:
        yield (
            f'<div class="doubtful"><b>{_text(each.key)}</b>: {_text(each.flag)}'
            f'<div>{_marked_text(each)}</div><div class="aside">{_text(each.place)}</div></div>'
        )


def _page(report: Report) -> str:
    parts = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>Speaker adaptation report</title><style>{_STYLE}</style></head><body>",
        "<h1>Did adaptation help, and whom?</h1>",
        *(f'<p class="finding">{_text(line)}</p>' for line in report.findings()),
        *(f'<p class="warning">{_text(line)}</p>' for line in report.warnings),
        *_plots(report.speakers),
        '<p class="aside">Log-likelihoods include the Jacobian. They are measured on the speech '
        "that was adapted to, so a rise is expected, and only word errors prove a gain.</p>",
        *_doubtful(report),
        _listing("Skipped utterances", ["Key", "Cause"], report.skipped, "skipped.tsv"),
        _listing("Unknown words", ["Word", "Count"], report.unknown_words, "unknown_words.tsv"),
        "<h2>Speakers</h2>",
        '<p class="aside">Speakers who are unadapted or got worse come first, and are shaded.</p>',
        _speaker_table(report),
        "<h2>Settings</h2>",
        *(f"<div>{_text(line)}</div>" for line in report.settings),
        "</body></html>\n",
    ]
    return "\n".join(parts)


def write_report(folder: str, report: Report) -> None:
    rows = ((*row[:-2], "yes" if row.adapted else "no", row.note) for row in report.speakers)
    write_tsv(f"{folder}/report.tsv", [SpeakerReport._fields, *rows])
    write_tsv(f"{folder}/skipped.tsv", report.skipped.items())
    if report.unknown_words:
        write_tsv(f"{folder}/unknown_words.tsv", report.unknown_words.items())
    with Output(f"{folder}/report.html") as page:
        page.write(_page(report).encode())
