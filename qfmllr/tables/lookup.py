"""Finding what belongs to an utterance: one object for all, or one per utterance or speaker."""

from collections.abc import Callable
from dataclasses import is_dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from qfmllr.errors import QfmllrError, located
from qfmllr.io.files import read_object
from qfmllr.io.kaldi.objects import TOKEN
from qfmllr.io.kaldi.readers import TableLookup
from qfmllr.io.kaldi.specifiers import is_table
from qfmllr.io.kaldi.tokens import Codec
from qfmllr.tables.job import Job

T = TypeVar("T")


def _holds_nan(value: Any) -> bool:
    """Whether an array, or any array in a dataclass of them, holds NaN or infinity."""
    if is_dataclass(value):
        return any(map(_holds_nan, vars(value).values()))
    return isinstance(value, np.ndarray) and not np.isfinite(value).all()


def open_utt2spk(job: Job, rspecifier: str) -> TableLookup[str] | None:
    return job.lookup(rspecifier, TOKEN) if rspecifier else None


class MappedLookup(Generic[T]):
    """Finds an utterance's object, as Kaldi's RandomAccessTableReaderMapped does.

    `name` is a single file that serves all, or a table by utterance or (with utt2spk) by speaker.
    `prepare` checks or converts each object, once for a run of utterances that share it.
    """

    def __init__(
        self,
        job: Job,
        name: str,
        codec: Codec[Any],
        utt2spk: TableLookup[str] | None = None,
        prepare: Callable[[Any], T] = lambda value: value,
        *,
        allow_nan: bool = False,
        require_speaker: bool = False,
    ):
        self.name = name
        self._allow_nan, self._require_speaker = allow_nan, require_speaker
        self._job, self._utt2spk, self._prepare = job, utt2spk, prepare
        self._table = job.lookup(name, codec) if is_table(name) else None
        self._latest: Any = None  # the latest object, as it was read
        self._prepared: T | None = None
        if self._table is None:
            self._hold(read_object(name, codec), f"'{name}'")

    def _hold(self, value: Any, place: str) -> None:
        with located(place):
            self._latest, self._prepared = value, self._prepare(value)

    def get(self, utterance: str) -> T | None:
        """The utterance's object; if it is missing or holds NaN, the utterance is skipped."""
        if self._table is None:
            return self._prepared
        key = utterance
        if self._utt2spk:
            if (speaker := self._utt2spk.get(utterance)) is None:
                cause = "the utterance has no speaker"
                if self._require_speaker:
                    raise QfmllrError(f"'{self._utt2spk.name}', key '{utterance}': {cause}")
                self._job.skip(self._utt2spk.name, utterance, cause)
                return None
            key = speaker
        value = self._table.get(key)
        if value is None:
            self._job.skip(self.name, key, self._why_absent(self._table, utterance))
            return None
        if value is not self._latest:
            if not self._allow_nan and _holds_nan(value):
                self._job.skip(self.name, key, "the entry holds NaN or infinity")
                return None
            self._hold(value, f"'{self.name}', key '{key}'")
        return self._prepared

    def _why_absent(self, table: TableLookup[Any], utterance: str) -> str:
        if not self._utt2spk:
            return "there is no such entry; a table by speaker needs --utt2spk"
        if table.knows(utterance):
            return f"the table is by utterance (it has '{utterance}'), so leave out --utt2spk"
        return (
            f"there is no entry for the speaker of '{utterance}'; "
            "a table by utterance needs no --utt2spk"
        )
