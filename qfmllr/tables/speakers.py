"""The one loop over a corpus's tables: labelled utterances, grouped by speaker."""

from collections.abc import Iterable, Iterator
from typing import Any, Generic, NamedTuple, TypeVar

from qfmllr import kernels
from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.io.kaldi.objects import MATRIX, TOKENS
from qfmllr.io.kaldi.packed import PACKED_MATRIX, PackedMatrix
from qfmllr.tables.features import LARGEST, require_distinct, usable
from qfmllr.tables.job import Job
from qfmllr.tables.join import Labels
from qfmllr.tables.labels import LabelTables
from qfmllr.tables.lookup import MappedLookup

T = TypeVar("T")

# Consecutive utterances of a speaker: the first one's key, and the usable ones, labelled. Where
# they could be joined in one step, the list holds them as one item.
Run = tuple[str, list[T]]


class _Entries(NamedTuple):
    """An utterance as the tables hold it: neither decoded nor checked."""

    key: str
    feats: PackedMatrix | None
    labels: Labels | None  # not looked up if there are no frames


class Speakers(Generic[T]):
    """Reads features, joins them with labels, and counts each utterance as done or skipped.

    Without `spk2utt`, each utterance is its own speaker. With it, Python's work for a short
    utterance would cost more than decoding it, so runs of about `run_frames` frames are decoded and
    checked at once. With `run_frames` 1, each run is one utterance.
    """

    def __init__(
        self,
        job: Job,
        feats: str,
        labels: LabelTables[T],
        spk2utt: str = "",
        dim: int | None = None,
        run_frames: int = 1,
    ):
        self.name, self.unit = feats, "speaker" if spk2utt else "utterance"
        self._job, self._labels, self._dim, self._run_frames = job, labels, dim, run_frames
        self._spk2utt = job.read(spk2utt, TOKENS) if spk2utt else None
        if spk2utt:
            self._feats_by_key = job.lookup(feats, PACKED_MATRIX)
        else:
            self._feats_in_order = job.read(feats, MATRIX)

    def groups(
        self, table: MappedLookup[Any] | None = None
    ) -> Iterator[tuple[str, Any, Iterable[Run[T]]]]:
        """Each speaker's key, its entry in `table` (or None), and its runs.

        A speaker that the table lacks is skipped. Use up the runs before taking the next speaker.
        """
        source: Iterable[tuple[str, Any]] = self._spk2utt or self._feats_in_order
        for key, value in source:
            entry = table.get(key) if table else None
            if table and entry is None:
                continue
            if self._spk2utt:
                yield key, entry, self._labelled_runs(key, value)
            elif (utterance := self._labelled(key, value, None)) is not None:
                yield key, entry, [(key, [utterance])]

    def tally(self) -> str:
        """The line of totals that Kaldi's estimators log."""
        job, missing = self._job, self._labels.num_without_post
        return (
            f"Done {job.num_done} files, {missing} with no posts, "
            f"{job.num_skipped - missing} with other errors."
        )

    def _labelled(self, key: str, feats: Array | None, labels: Labels | None) -> T | None:
        """One utterance, or None once it has been counted as skipped."""
        if feats is None:
            self._job.skip(self.name, key, "there are no features for the utterance")
            return None
        if not usable(self._job, self.name, key, feats, self._dim):
            return None
        utterance = self._labels.join(key, feats, labels)
        if utterance is not None:
            self._job.done()
        return utterance

    def _labelled_at_once(self, run: list[_Entries]) -> T | None:
        """A run decoded and checked in one step; None, in silence, if anything in it is unusual."""
        _, matrices, labels = zip(*run, strict=True)
        if self._dim is None or None in labels or any(m.dim != self._dim for m in matrices):
            return None
        feats, bounded = kernels.join_matrices(list(matrices), self._dim, LARGEST)
        if not bounded:
            return None
        joined = self._labels.join_run(feats, [matrix.num_frames for matrix in matrices], labels)
        if joined is not None:
            self._job.done(len(run))
        return joined

    def _labelled_runs(self, speaker: str, keys: list[str]) -> Iterator[Run[T]]:
        for run in self._runs(speaker, keys):
            if len(run) > 1 and (joined := self._labelled_at_once(run)) is not None:
                yield run[0].key, [joined]
                continue
            utterances = []
            for key, feats, labels in run:
                utterance = self._labelled(key, feats.unpacked() if feats else None, labels)
                if utterance is not None:
                    utterances.append(utterance)
            if utterances:
                yield run[0].key, utterances

    def _runs(self, speaker: str, keys: list[str]) -> Iterator[list[_Entries]]:
        """The speaker's entries, in runs, of which some may be empty."""
        assert self._spk2utt
        try:
            require_distinct(self._spk2utt.name, speaker, keys)
        except QfmllrError as error:
            if not self._job.lenient:
                raise
            self._job.suspect(f"{error}; as in Kaldi, it counts twice")
        run: list[_Entries] = []
        num_frames = 0
        for key in keys:
            try:
                entries = self._entries(speaker, key)
            except QfmllrError:
                yield run  # a fault in an earlier utterance comes first: it may be the cause
                raise
            length = entries.feats.num_frames if entries.feats else 0
            if length >= self._run_frames:  # a long utterance goes alone, so it is not copied
                yield run
                run = []
            run.append(entries)
            num_frames += length
            if num_frames >= self._run_frames:
                yield run
                run, num_frames = [], 0
        yield run

    def _entries(self, speaker: str, key: str) -> _Entries:
        assert self._spk2utt
        feats = self._feats_by_key.get(key)
        if feats is None and not self._job.lenient and self._feats_by_key.knows(speaker):
            raise QfmllrError(
                f"'{self._spk2utt.name}', key '{speaker}': '{self.name}' has this key but not "
                f"'{key}'; is this utt2spk where spk2utt belongs?"
            )
        has_frames = feats is not None and feats.num_frames > 0
        return _Entries(key, feats, self._labels.look_up(key) if has_frames else None)
