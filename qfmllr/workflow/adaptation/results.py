"""The folder of results: a Kaldi data directory of adapted features, with alignments and times."""

import os
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from qfmllr.arrays import Array
from qfmllr.asr.text import tokens
from qfmllr.errors import QfmllrError
from qfmllr.frontend.front_end import Framing
from qfmllr.io.corpora.corpus import Corpus
from qfmllr.io.ctm import ctm_lines
from qfmllr.io.files import put_object
from qfmllr.io.folders import StagedFolder, file_name
from qfmllr.io.kaldi.objects import INT_VECTOR, MATRIX, TOKENS, to_bytes
from qfmllr.io.report import write_report
from qfmllr.model.report import Report
from qfmllr.model.transforms import log_det
from qfmllr.tables.job import Job
from qfmllr.workflow.adaptation.options import CorpusOptions
from qfmllr.workflow.adaptation.passes import AdaptedSpeaker, AdaptedUtterance
from qfmllr.workflow.adaptation.textgrids import TextGrids
from qfmllr.workflow.derived_data import adapted_notes
from qfmllr.workflow.search.searcher import Searcher

_ARCHIVE = "feats.ark"


class Results:
    """Takes speakers one after another. The job commits the files, and then the folder appears."""

    def __init__(
        self,
        job: Job,
        folder: StagedFolder,
        corpus: Corpus,
        searcher: Searcher,
        framing: Framing,
        options: CorpusOptions,
    ):
        self._folder, self._source, self._searcher = folder, corpus.data, searcher
        self._frame_shift, self._options = framing.shift, options
        self._binary, draft = job.binary, folder.draft
        self._feats = job.output(f"{draft}/{_ARCHIVE}")
        self._transforms = job.write(f"ark:{draft}/trans.ark", MATRIX)
        self._alignments = job.write(f"ark:{draft}/ali.ark", INT_VECTOR)
        self._words = job.output(f"{draft}/words.ctm")
        self._phones = job.output(f"{draft}/phones.ctm")
        if searcher.decodes:
            self._hypotheses = job.write(f"ark,t:{draft}/hyp.txt", TOKENS)
        if options.npy:
            os.mkdir(draft / "npy")
        self._textgrids: TextGrids | None = None
        if (mirror := options.textgrid_names == "input") or options.textgrid:
            self._textgrids = TextGrids(draft / "textgrids", corpus, searcher, framing, mirror)
        self._offsets: dict[str, int] = {}
        self._tables: dict[str, dict[str, str]] = {"utt2num_frames": {}, "utt2logdet": {}}
        self._spoken: dict[str, str] = {}

    def add(self, speaker: AdaptedSpeaker) -> None:
        if self._textgrids:
            self._textgrids.add(speaker)
        log_dets = {}
        for owner, estimate in speaker.estimates.items():
            transform = estimate.transforms.matrices[0].astype(np.float32)
            self._transforms.write(owner, transform)
            log_dets[owner] = f"{log_det(transform):.9g}"
        for utterance in speaker.utterances:
            key = utterance.key
            self._write_features(key, utterance.feats)
            self._write_path(utterance)
            self._tables["utt2num_frames"][key] = str(len(utterance.feats))
            self._tables["utt2logdet"][key] = log_dets[speaker.owner_of(key)]

    def _write_features(self, key: str, feats: Array) -> None:
        self._feats.write(to_bytes(key) + b" ")
        self._offsets[key] = self._feats.written
        put_object(self._feats, MATRIX, feats, self._binary)
        if self._options.npy:
            try:
                with open(self._folder.draft / "npy" / file_name(key, ".npy"), "xb") as file:
                    np.save(file, feats)
            except OSError as error:
                raise QfmllrError(f"cannot write '{key}' in npy/: {error.strerror}") from None

    def _write_path(self, utterance: AdaptedUtterance) -> None:
        key = utterance.key
        self._alignments.write(key, utterance.after.alignment)
        phones = self._searcher.named_phones(utterance.phones)
        words = (span[:3] for span in utterance.words)
        self._phones.write(to_bytes(ctm_lines(key, phones, self._frame_shift)))
        self._words.write(to_bytes(ctm_lines(key, words, self._frame_shift)))
        if self._searcher.decodes:
            self._hypotheses.write(key, self._searcher.hypothesis(utterance.after))
        else:
            self._spoken[key] = " ".join([span.word for span in utterance.words])

    def _text(self, given: Mapping[str, str]) -> dict[str, str]:
        """The words as they were aligned; else the references, if every utterance has one."""
        if self._spoken or not self._offsets.keys() <= given.keys():
            return self._spoken
        return {key: " ".join(tokens(given[key])) for key in self._offsets}

    def finish(self, report: Report) -> None:
        """Write the tables. feats.scp names the folder's target, which must by now be settled."""
        source, archive = self._source, self._folder.target / _ARCHIVE
        tables = {name: own for name, own in source.tables.items() if name != "cmvn.scp"}
        tables |= self._tables
        tables["feats.scp"] = {key: f"{archive}:{at}" for key, at in self._offsets.items()}
        if text := self._text(tables.pop("text", {})):
            tables["text"] = text
        notes = adapted_notes(source) | {"frame_shift": [f"{self._frame_shift:g}"]}
        data = replace(source, tables=tables, notes=notes)
        data.only(self._offsets).write(str(self._folder.draft))
        write_report(str(self._folder.draft), report)
