"""The folder of results: a Kaldi data directory of adapted features, with alignments and times."""

import shutil
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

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
from qfmllr.io.results.tsv import text_cell, write_tsv
from qfmllr.io.results.verdicts import UTTERANCES_HEADER, WORDS_HEADER, utterance_line, word_lines
from qfmllr.model.methods.results import ModelTransforms
from qfmllr.model.methods.transforms import for_offset_features, log_det
from qfmllr.model.report import Report
from qfmllr.tables.workers import Workers
from qfmllr.workflow.adaptation.options import CorpusOptions
from qfmllr.workflow.adaptation.output.record import SpeakerFiles, SpeakerRecord, Written
from qfmllr.workflow.adaptation.output.textgrids import TextGrids
from qfmllr.workflow.adaptation.output.tiers import TierMaker
from qfmllr.workflow.adaptation.speaker import Adaptation, Outcome, SpeakerResult
from qfmllr.workflow.adaptation.speech import CorpusSpeech
from qfmllr.workflow.derived_data import adapted_notes

if TYPE_CHECKING:
    from qfmllr.workflow.adaptation.corrections.study import Corrections

_ARCHIVE = "feats.ark"
_HEADINGS = {
    "utterances.tsv": UTTERANCES_HEADER,
    "words.tsv": WORDS_HEADER,
    "scales.tsv": "key\tacoustic_scale\n",
}


class Results:
    """Takes speakers one after another, after those that an earlier run `finished`."""

    def __init__(
        self,
        folder: StagedFolder,
        speech: CorpusSpeech,
        options: CorpusOptions,
        binary: bool,
        corrections: "Corrections | None",
        finished: Sequence[SpeakerRecord] = (),
        in_order: bool = True,
    ):
        """Unless speakers come `in_order`, the growing files wait beside the draft for `sorted`."""
        self._folder, self._corpus, self._driver = folder, speech.corpus, speech.driver
        self._binary, self._npy, self._framing = binary, options.npy, speech.source.framing
        draft = folder.draft
        self._place = draft if in_order else folder.scratch / "unsorted"
        self._place.mkdir(exist_ok=True)
        self._files = GrowingFiles(
            self._place, finished[-1].files.sizes if finished else {}, _HEADINGS
        )
        if options.npy:
            (draft / "npy").mkdir(exist_ok=True)
            kept = {file_name(key, ".npy") for record in finished for key in record.files.written}
            for path in (draft / "npy").iterdir():
                if path.name not in kept:
                    path.unlink()
        self._textgrids: TextGrids | None = None
        if (mirror := options.textgrid_names == "input") or options.textgrid or corrections:
            habits = corrections.habits if corrections else self._driver.system.stored_habits()
            corrected = corrections.tiers if corrections else {}
            maker = TierMaker(self._corpus, self._driver.phones, self._framing, habits, corrected)
            self._textgrids = TextGrids(draft / "textgrids", maker, mirror)
            if folder.is_resumed:
                self._textgrids.go_on_after(finished)

    def add(self, result: SpeakerResult, workers: Workers) -> SpeakerFiles:
        """Write a speaker."""
        shared_tiers = self._textgrids.add(result) if self._textgrids else []
        if result.speech.cdf_map and result.adaptations:
            from qfmllr.io.methods.cdf import CDF_MAP

            self._put("cdf_maps.ark", result.key, CDF_MAP, result.speech.cdf_map)
        log_dets, written = {}, {}
        for owner, adaptation in result.adaptations.items():
            self._write_adaptation(owner, adaptation, result.speech.mean_offset)
            log_dets[owner] = f"{log_det(adaptation.transform):.9g}"
        with_features = workers.map(lambda each: (each, result.adapted(each.key)), result.outcomes)
        for outcome, (_, feats) in with_features:
            offset, owner = self._write_features(outcome.key, feats), result.owner_of(outcome.key)
            self._write_path(result.key, outcome)
            written[outcome.key] = Written(offset, len(feats), log_dets[owner], outcome.text)
        return SpeakerFiles(written, self._files.flush(), shared_tiers)

    def sorted(self, records: list[SpeakerRecord]) -> list[SpeakerRecord]:
        """Put the speakers' files in the draft, in order. The result has their new records."""
        return (
            records if self._place == self._folder.draft else self._gather({self._place: records})
        )

    def add_parts(self, parts: Mapping[Path, list[SpeakerRecord]]) -> list[SpeakerRecord]:
        """Copy the folders of a job's parts. The result has their records, for this folder."""
        for part, name in product(parts, ("npy", "textgrids")):
            if (part / name).is_dir():
                shutil.copytree(part / name, self._folder.draft / name, dirs_exist_ok=True)
        records = self._gather(parts)
        if self._textgrids:
            self._textgrids.go_on_after(records)
        return records

    def _gather(self, folders: Mapping[Path, list[SpeakerRecord]]) -> list[SpeakerRecord]:
        """A speaker's bytes in a growing file lie between the sizes of two records."""
        sources: dict[str, tuple[Path, dict[str, int], SpeakerRecord]] = {}
        gathered = []
        for folder, records in folders.items():
            starts = [{}, *(record.files.sizes for record in records)]
            sources |= {
                r.row.speaker: (folder, s, r) for s, r in zip(starts, records, strict=False)
            }
        with closing(GrowingFiles(self._folder.draft, {}, _HEADINGS)) as files:
            for folder, starts_at, record in filter(None, map(sources.get, self._corpus.spk2utt)):
                written, sizes, tiers = record.files
                shift = files.sizes.get(_ARCHIVE, 0) - starts_at.get(_ARCHIVE, 0)
                for name, size in sizes.items():
                    files.append_range(folder / name, starts_at.get(name, 0), size)
                moved = {key: w._replace(offset=w.offset + shift) for key, w in written.items()}
                gathered.append(replace(record, files=SpeakerFiles(moved, files.sizes, tiers)))
            files.flush()
        return gathered

    def _put(self, name: str, key: str, codec: Any, value: Any) -> int:
        return self._files.write_entry(name, key, codec, value, self._binary)

    def _write_adaptation(self, owner: str, adaptation: Adaptation, offset: list[float]) -> None:
        self._put("trans.ark", owner, MATRIX, for_offset_features(adaptation.transform, offset))
        if scale := adaptation.acoustic_scale:
            self._files.write_text("scales.tsv", f"{text_cell(owner)}\t{scale:.4g}\n")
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
        key, found, files, shift = outcome.key, outcome.found, self._files, self._framing.shift
        self._put("ali.ark", key, INT_VECTOR, found.path.alignment)
        phones = self._driver.phones.named(found.phones)
        files.write_text("phones.ctm", ctm_lines(key, *phones, shift))
        words, starts, ends, _ = zip(*found.words, strict=True) if found.words else ((),) * 4
        files.write_text("words.ctm", ctm_lines(key, words, starts, ends, shift))
        if found.hypothesis is not None:
            files.write_text("words.tsv", word_lines(key, found.word_scores, shift))
            files.write_entry("hyp.txt", key, TOKENS, found.hypothesis, False)
        if verdict := found.verdict:
            seconds = outcome.num_frames * shift
            files.write_text("utterances.tsv", utterance_line(key, speaker, seconds, verdict))
            files.write_text("words.tsv", word_lines(key, verdict.words, shift))

    def close(self) -> None:
        self._files.close()

    def finish(self, records: Sequence[SpeakerRecord], report: Report) -> None:
        """Write the tables. feats.scp names the folder's target, which must by now be settled."""
        draft, (shift, offset) = self._folder.draft, self._framing
        written = [item for record in records for item in record.files.written.items()]
        commands = {key: line for record in records for key, line in record.commands.items()}
        margin = 2 * offset + shift / 4  # so that Kaldi finds as many frames
        seconds = {key: each.num_frames * shift + margin for key, each in written}
        source = as_data_dir(self._corpus, seconds, commands)
        archive = self._folder.target / link_by_contents(draft / _ARCHIVE)
        tables = {name: own for name, own in source.tables.items() if name != "cmvn.scp"}
        tables["feats.scp"] = {key: f"{archive}:{each.offset}" for key, each in written}
        tables["utt2num_frames"] = {key: str(each.num_frames) for key, each in written}
        tables["utt2logdet"] = {key: each.log_det for key, each in written}
        if any(each.text is not None for _, each in written):
            tables["text"] = {key: as_kaldi_text(each.text or "") for key, each in written}
        notes = adapted_notes(source) | {"frame_shift": [f"{shift:g}"]}
        replace(source, tables=tables, notes=notes).write(str(draft))
        model_methods = self._driver.methods.model_methods
        if model_methods and model_methods.tree:
            from qfmllr.io.kaldi.regtree import REGTREE

            write_object(f"{draft}/regtree", REGTREE, model_methods.tree, self._binary)
        if any(record.group for record in records):
            grouped = {record.row.speaker: record.group for record in records if record.group}
            segments = (each for each in self._corpus.segments.values() if each.speaker in grouped)
            group_of = {each.recording: grouped[each.speaker] for each in segments}
            write_tsv(f"{draft}/groups.tsv", [("key", "group"), *sorted(group_of.items())])
        write_report(str(draft), report, self._folder.target)
