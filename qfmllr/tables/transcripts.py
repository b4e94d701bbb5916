"""Files of keys and words, read so that their words can be compared with another file's."""

from collections.abc import Collection, Iterable

from qfmllr import log
from qfmllr.asr.wer import canonical
from qfmllr.errors import QfmllrError
from qfmllr.io.kaldi.objects import TOKENS
from qfmllr.io.text import decode_lines, is_unicode, not_utf8_message, other_encoding, split_fields
from qfmllr.tables.job import Job

Transcripts = dict[str, list[str]]


def _lines(transcripts: Transcripts) -> Iterable[tuple[str, str]]:
    return ((key, " ".join([key, *words])) for key, words in transcripts.items())


def _not_utf8(path: str, transcripts: Transcripts) -> str:
    """A message on the first line that is not UTF-8; empty if all are."""
    for key, line in _lines(transcripts):
        if not is_unicode(line):
            return not_utf8_message(f"'{path}', key '{key}',", line)
    return ""


def read_transcripts(job: Job, path: str, encoding: str = "") -> Transcripts:
    """Each key's words. A file that is not UTF-8 is decoded from `encoding`, if that is given."""
    with other_encoding(encoding):
        transcripts = dict(job.read(f"ark:{path}", TOKENS))
        if not encoding:
            return transcripts
        lines = decode_lines([line for _, line in _lines(transcripts)], path)
    return {key: words for key, *words in map(split_fields, lines)}


def require_comparable(files: dict[str, Transcripts], as_letters: bool) -> None:
    """Files that are not UTF-8 can be compared only with each other, and only as bytes."""
    faults = {path: _not_utf8(path, transcripts) for path, transcripts in files.items()}
    fault = next(filter(None, faults.values()), "")
    if not fault:
        return
    others = (files[path] for path in files if not faults[path])
    if as_letters or any(not line.isascii() for other in others for _, line in _lines(other)):
        raise QfmllrError(fault)
    log.warning(f"{fault}; its words are compared as bytes")


def respell_keys(table: Iterable[str], known: Collection[str]) -> dict[str, str]:
    """For each known key, the table's key that is equal to it, or else canonically equal."""
    exact = set(table)
    unclaimed = {canonical(key): key for key in sorted(exact.difference(known))}
    matches = {key: key if key in exact else unclaimed.pop(canonical(key), "") for key in known}
    return {key: match for key, match in matches.items() if match}
