"""Files of keys and words, read so that their words can be compared with another file's."""

import codecs
from collections.abc import Collection, Iterable

from qfmllr import log
from qfmllr.asr.wer import canonical
from qfmllr.errors import QfmllrError
from qfmllr.io.kaldi.objects import TOKENS, to_bytes
from qfmllr.io.text import is_unicode, not_utf8_message, split_fields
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
    try:
        codecs.lookup(encoding or "utf-8")
    except LookupError:
        raise QfmllrError(f"'{encoding}' is not a known encoding; try latin-1 or gbk") from None
    transcripts = dict(job.read(f"ark:{path}", TOKENS))
    if not encoding or not _not_utf8(path, transcripts):
        return transcripts
    decoded = {}
    for key, line in _lines(transcripts):
        try:
            key, *words = split_fields(to_bytes(line).decode(encoding))
        except (ValueError, LookupError):
            raise QfmllrError(f"'{path}', key '{key}': this is not {encoding} text") from None
        decoded[key] = words
    return decoded


def require_comparable(files: dict[str, Transcripts], as_letters: bool) -> None:
    """Files that are not UTF-8 can be compared only with each other, and only as bytes."""
    faults = {path: _not_utf8(path, transcripts) for path, transcripts in files.items()}
    fault = next(filter(None, faults.values()), "")
    if not fault:
        return
    fault += ", or give --encoding"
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
