"""What a run's results depend on, so that --resume and merge-results never mix two runs."""

import os
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import asdict, fields
from itertools import chain
from typing import Any

from qfmllr import __version__, kernels
from qfmllr.io.corpora.corpus import Corpus
from qfmllr.io.files import read_bytes
from qfmllr.io.inputs import split_offset
from qfmllr.workflow.adaptation.options import AdaptOptions
from qfmllr.workflow.system import System

_WITHOUT_EFFECT = (
    "resume",
    "allow_loss",
    "max_flagged",
    "write_model",
    "alignment_dir",
    "nj",
    "part",
)
PART, KERNELS = "the part", "the processor's kernels"  # the parts of one job may differ in these


def _checksum(values: Iterable[object]) -> int:
    total = 0
    for value in values:
        total = zlib.crc32(repr(value).encode(errors="backslashreplace"), total)
    return total


def _stamps(paths: Iterable[str]) -> Iterator[tuple[int, int]]:
    """The size and the time of each that is a file."""
    for path in paths:
        try:
            status = os.stat(path)
        except (OSError, ValueError):
            continue
        yield status.st_size, status.st_mtime_ns


def _plain(value: object) -> object:
    """One form for all the ways to write a path, such as audio/ and ./audio."""
    return os.path.realpath(value) if isinstance(value, str) and os.path.exists(value) else value


def _speech_files(corpus: Corpus) -> Iterator[str]:
    """The files of the scp tables. Any word of a command may be one."""
    stored = corpus.stored.tables
    for table in corpus.locations, stored.get("feats.scp", {}), stored.get("cmvn.scp", {}):
        for location in table.values():
            if location.endswith("|"):
                yield from (
                    word.strip("'\"") for word in location.split() if "/" in word or "." in word
                )
            else:
                yield split_offset(location)[0]


def _corrected_files(folder: str) -> list[tuple[str, int]]:
    """Their names and checksums."""
    if not folder:
        return []
    from qfmllr.workflow.adaptation.corrections.files import files_in, is_textgrid

    names = map(str, filter(is_textgrid, files_in(folder)))
    return [(name, zlib.crc32(read_bytes(os.path.join(folder, name)))) for name in names]


def fingerprint(
    system: System, corpus: Corpus, options: AdaptOptions, binary: bool
) -> dict[str, int]:
    """A checksum of each thing that must stay the same, by its name in a message."""
    values = {name: _plain(value) for group in options for name, value in asdict(group).items()}
    given = options.passes.cdf, options.passes.ivector_extractor
    data = corpus.stored
    tables = chain(*(t.items() for t in (corpus.segments, corpus.locations, *data.tables.values())))
    return {
        "the version of qfmllr": _checksum([__version__]),
        KERNELS: _checksum([kernels.level]),
        PART: options.corpus.part,
        "the options": _checksum(
            [binary, *(v for v in values.items() if v[0] not in _WITHOUT_EFFECT)]
        ),
        "the model": _checksum([_plain(system.path), *_stamps([*system.files(), *given])]),
        "the list of utterances or their transcripts": _checksum(
            [_plain(corpus.name), data.notes, _checksum(tables)]
        ),
        "the recordings or features": _checksum(_stamps(dict.fromkeys(_speech_files(corpus)))),
        "the corrected TextGrids": _checksum(_corrected_files(options.corpus.reference)),
    }


def first_difference(ours: dict[str, int], other: dict[str, int], *ignored: str) -> str:
    """The name of a thing in which two fingerprints differ; empty if there is none."""
    return next(
        (name for name in ours if name not in ignored and other.get(name, 0) != ours[name]), ""
    )


def portable_fingerprint(system: System, corpus: Corpus, settings: Iterable[Any]) -> list[int]:
    """Checksums of the model, the options, the lists and the recordings, for stored statistics.

    They are the same on another machine, and in a later release that has more options.
    """
    models = system.gmm, system.alignment_gmm
    given = {
        declared.name: value
        for group in settings
        for declared in fields(group)
        if (value := getattr(group, declared.name)) != declared.default
    }
    files = [value for _, value in sorted(given.items()) if os.path.isfile(str(value))]
    lists = (sorted(corpus.stored.tables.get("segments", {}).items()), sorted(corpus.texts.items()))
    corrected = _corrected_files(given.get("reference", ""))
    return [
        _checksum(zlib.crc32(gmm.scaled_means.tobytes()) for gmm in models),
        _checksum([sorted((k, _plain(value)) for k, value in given.items()), *_stamps(files)]),
        _checksum([sorted(corpus.spk2utt.items()), *lists, *corrected]),
        _checksum(sorted(_stamps(set(_speech_files(corpus))))),
    ]
