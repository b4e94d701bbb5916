"""What the logs of a step's jobs add up to: the commonest warnings, and the utterances lost."""

import re
from collections.abc import Collection, Iterable

from qfmllr import log
from qfmllr.io.kaldi.datadir import DataDir
from qfmllr.io.logs import LoggedWarning

_SHOWN = 3
_PARTICULARS = re.compile(r"(?<!\w)'.*?'(?!\w)|^For (speaker|utterance) \S+|-?\d+(\.\d+)?(e.?\d+)?")


def commonest(warnings: Iterable[LoggedWarning]) -> list[str]:
    """A line for each of the commonest causes. Names and numbers do not tell causes apart."""
    groups: dict[str, list[LoggedWarning]] = {}
    for warning in warnings:
        groups.setdefault(_PARTICULARS.sub("", warning.cause), []).append(warning)
    ranked = sorted(groups.values(), key=len, reverse=True)
    lines = []
    for group in ranked[:_SHOWN]:
        first = group[0]
        example = f"'{first.key}': {first.cause}" if first.key else first.cause
        place = f" ({first.log})" if first.log else ""
        lines.append(f"  {len(group)} like {example}{place}")
    if rest := ranked[_SHOWN:]:
        lines.append(f"  {sum(map(len, rest))} of {len(rest)} other kinds")
    return lines


def _reasons(warnings: Iterable[LoggedWarning]) -> dict[str, LoggedWarning]:
    """Each key's last warning from the first program to give one. Later programs only miss it."""
    reasons: dict[str, LoggedWarning] = {}
    for warning in warnings:
        first = reasons.get(warning.key, warning)
        if (first.log, first.program) == (warning.log, warning.program):
            reasons[warning.key] = warning
    return reasons


def lost_utterances(
    data: DataDir, source: str, kept: Collection[str] | None, warnings: Iterable[LoggedWarning]
) -> dict[str, LoggedWarning]:
    """Each utterance that a step lost, with the reason.

    `source` names the table of `data` that the step read. `kept` has the keys of its output;
    without them, an utterance is lost if a warning names it or its speaker.
    """
    reasons, listed = _reasons(warnings), data.tables.get(source, {})
    speakers, lost = data.utt2spk, {}
    for key in sorted({*speakers, *listed}):
        reason = reasons.get(log.printable(key))
        if key not in speakers:
            lost[key] = LoggedWarning("", "", key, f"it is in {source}, but not in utt2spk")
        elif key not in listed:
            lost[key] = LoggedWarning("", "", key, f"it is in utt2spk, but not in {source}")
        elif kept is None or key not in kept:
            reason = reason or reasons.get(log.printable(speakers[key]))
            if reason or kept is not None:
                lost[key] = reason or LoggedWarning("", "", key, "no log says why")
    return lost


def lost_speakers(data: DataDir, lost: Collection[str]) -> list[str]:
    return [speaker for speaker, own in data.spk2utt.items() if all(key in lost for key in own)]
