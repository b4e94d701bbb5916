"""The folder of results: a Kaldi data directory of adapted features, with alignments and times."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from qfmllr.arrays import Array
from qfmllr.asr.text import as_kaldi_text
from qfmllr.errors import QfmllrError
from qfmllr.io.corpora.kaldi_tables import as_data_dir
from qfmllr.io.files import write_object
from qfmllr.io.kaldi.objects import INT_VECTOR, MATRIX, TOKENS, VECTOR
from qfmllr.io.results.archive_names import link_by_contents
from qfmllr.io.results.ctm import ctm_lines
from qfmllr.io.results.folders import StagedFolder, file_name
from qfmllr.io.results.growing_files import GrowingFiles
from qfmllr.io.results.report import write_report
from qfmllr.io.results.verdicts import UTTERANCES_HEADER, WORDS_HEADER, utterance_line, word_lines
from qfmllr.model.methods.results import ModelTransforms
from qfmllr.model.methods.transforms import log_det
from qfmllr.model.report import Report
from qfmllr.tables.workers import Workers
from qfmllr.workflow.adaptation.options import CorpusOptions
from qfmllr.workflow.adaptation.passes import Passes
from qfmllr.workflow.adaptation.record import SpeakerRecord, Written
from qfmllr.workflow.adaptation.speech import CorpusSpeech, SpeakerResult
from qfmllr.workflow.adaptation.textgrids import TextGrids
from qfmllr.workflow.adaptation.utterances import Adaptation, AdaptedSpeaker, Outcome
from qfmllr.workflow.derived_data import adapted_notes

_ARCHIVE = "feats.ark"


def _with_features(speaker: AdaptedSpeaker, outcome: Outcome) -> tuple[Outcome, Array]:
    return outcome, speaker.adapted(outcome)[1]


class Results:
    """Takes speakers one after another, after those that an earlier run `finished`."""

    def __init__(
        self,
        folder: StagedFolder,
        speech: CorpusSpeech,
        passes: Passes,
        options: CorpusOptions,
        binary: bool,
        finished: Sequence[SpeakerRecord],
    ):
        self._folder, self._corpus, self._passes = folder, speech.corpus, passes
        self._searcher, self._binary, self._npy = passes.searcher, binary, options.npy
        framing, draft = speech.source.framing, folder.draft
        self._shift, self._offset = framing
        self._files = GrowingFiles(draft, finished[-1].file_sizes if finished else {})
        self._written: dict[str, Written] = {}
        self._commands: dict[str, str] = {}
        for record in finished:
            self._written |= record.written
            self._commands |= record.commands
        if not (finished or self._searcher.decodes):
            self._files.write_text("utterances.tsv", UTTERANCES_HEADER)
            self._files.write_text("words.tsv", WORDS_HEADER)
        if options.npy:
            (draft / "npy").mkdir(exist_ok=True)
            kept = {file_name(key, ".npy") for key in self._written}
            for path in (draft / "npy").iterdir():
                if path.name not in kept:
                    path.unlink()
        self._textgrids: TextGrids | None = None
        if (mirror := options.textgrid_names == "input") or options.textgrid:
            self._textgrids = TextGrids(
                draft / "textgrids", speech.corpus, self._searcher, framing, mirror
            )
            if folder.is_resumed:
                self._textgrids.go_on_after(finished)

    def add(self, result: SpeakerResult, record: SpeakerRecord, workers: Workers) -> None:
        """Write a speaker, and note in its record what was written."""
        speaker, log_dets = result.speaker, {}
        if self._textgrids:
            record.shared_tiers = self._textgrids.add(speaker)
        if result.cdf_map and speaker.adaptations:
            from qfmllr.io.methods.cdf import CDF_MAP

            self._put("cdf_maps.ark", speaker.key, CDF_MAP, result.cdf_map)
        for owner, adaptation in speaker.adaptations.items():
            self._write_adaptation(owner, adaptation)
            log_dets[owner] = f"{log_det(adaptation.transform):.9g}"
        for outcome, feats in workers.map(partial(_with_features, speaker), speaker.outcomes):
            offset = self._write_features(outcome.key, feats)
            self._write_path(speaker.key, outcome)
            spoken = (
                "" if self._searcher.decodes else " ".join([w.word for w in outcome.after.words])
            )
            log_det_of = log_dets[speaker.owner_of(outcome.key)]
            record.written[outcome.key] = Written(offset, len(feats), log_det_of, spoken)
        self._written |= record.written
        record.commands = result.commands
        self._commands |= record.commands
        record.file_sizes = self._files.flush()

    def _put(self, name: str, key: str, codec: Any, value: Any) -> int:
        return self._files.write_entry(name, key, codec, value, self._binary)

    def _write_adaptation(self, owner: str, adaptation: Adaptation) -> None:
        self._put("trans.ark", owner, MATRIX, adaptation.transform)
        if adaptation.ivector is not None:
            self._put("ivectors.ark", owner, VECTOR, adaptation.ivector)
        if adaptation.mllr:
            from qfmllr.io.kaldi.transforms import transforms_codec

            codec = transforms_codec(ModelTransforms, by_class=True)
            self._put("mllr.ark", owner, codec, adaptation.mllr)

    def _write_features(self, key: str, feats: Array) -> int:
        if self._npy:
            try:
                with open(self._folder.draft / "npy" / file_name(key, ".npy"), "xb") as file:
                    np.save(file, feats)
            except OSError as error:
                raise QfmllrError(f"cannot write '{key}' in npy/: {error.strerror}") from None
        return self._put(_ARCHIVE, key, MATRIX, feats)

    def _write_path(self, speaker: str, outcome: Outcome) -> None:
        key, found, files, shift = outcome.key, outcome.after, self._files, self._shift
        self._put("ali.ark", key, INT_VECTOR, found.path.alignment)
        phones = self._searcher.named_phones(found.phones)
        files.write_text("phones.ctm", ctm_lines(key, *phones, shift))
        words, starts, ends, _ = zip(*found.words, strict=True) if found.words else ((),) * 4
        files.write_text("words.ctm", ctm_lines(key, words, starts, ends, shift))
        if self._searcher.decodes:
            files.write_entry("hyp.txt", key, TOKENS, self._searcher.hypothesis(found.path), False)
        if verdict := found.verdict:
            seconds = outcome.num_frames * shift
            files.write_text("utterances.tsv", utterance_line(key, speaker, seconds, verdict))
            files.write_text("words.tsv", word_lines(key, verdict.words, shift))

    def _text(self, given: Mapping[str, str]) -> dict[str, str]:
        """The words as they were aligned; else the references, which are empty if they lack one."""
        if not self._searcher.decodes:
            given = {key: each.spoken for key, each in self._written.items()}
        return {key: as_kaldi_text(given.get(key, "")) for key in self._written if given}

    def close(self) -> None:
        self._files.close()

    def finish(self, report: Report) -> None:
        """Write the tables. feats.scp names the folder's target, which must by now be settled."""
        draft, written = self._folder.draft, self._written.items()
        margin = 2 * self._offset + self._shift / 4  # so that Kaldi finds as many frames
        seconds = {key: each.num_frames * self._shift + margin for key, each in written}
        source = as_data_dir(self._corpus, seconds, self._commands)
        archive = self._folder.target / link_by_contents(draft / _ARCHIVE)
        tables = {name: own for name, own in source.tables.items() if name != "cmvn.scp"}
        tables["feats.scp"] = {key: f"{archive}:{each.offset}" for key, each in written}
        tables["utt2num_frames"] = {key: str(each.num_frames) for key, each in written}
        tables["utt2logdet"] = {key: each.log_det for key, each in written}
        if text := self._text(self._corpus.texts):
            tables["text"] = text
        notes = adapted_notes(source) | {"frame_shift": [f"{self._shift:g}"]}
        replace(source, tables=tables, notes=notes).write(str(draft))
        model_methods = self._passes.methods.model_methods
        if model_methods and model_methods.tree:
            from qfmllr.io.kaldi.regtree import REGTREE

            write_object(f"{draft}/regtree", REGTREE, model_methods.tree, self._binary)
        write_report(str(draft), report)
