"""What Kaldi's extract_ivectors_online.sh does, and the directory that it leaves."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qfmllr.adapt.online_ivector.extraction import Extraction, Utterance
from qfmllr.adapt.online_ivector.options import ExtractionOptions
from qfmllr.arrays import Array, round_up
from qfmllr.errors import QfmllrError, located
from qfmllr.frontend.segments import Cepstra
from qfmllr.io.files import put_object, read_object
from qfmllr.io.kaldi.datadir import make_directory, write_lines
from qfmllr.io.kaldi.objects import CM2, MATRIX, VECTOR, to_bytes
from qfmllr.io.outputs import Output
from qfmllr.io.results.archive_names import link_by_contents
from qfmllr.io.spool import Spool
from qfmllr.settings import Settings, option_name, setting
from qfmllr.tables.job import Job
from qfmllr.tables.workers import Workers
from qfmllr.workflow.online_ivector.folder import Folder, option_words, write_cmvn_config
from qfmllr.workflow.online_ivector.speech import DataOptions, Speech

_UTTERANCES_A_TASK = 32  # where a speaker is divided anyway


@dataclass(frozen=True)
class OutputOptions(Settings):
    utts_per_spk_max: int = setting(
        0,
        "Start a speaker afresh after so many utterances, as modify_speaker_info.sh does; "
        "0 never does. Kaldi's recipes take 2 for training data.",
        low=0,
    )
    use_vad: bool = setting(False, "Weight the frames by DATA's vad.scp.")
    compress: bool = setting(True, "Store two bytes for a number, not four.")


def _tasks(speech: Speech, most: int) -> Iterator[list[str]]:
    """Lists of utterances that do not depend on each other."""
    for keys in speech.data.spk2utt.values():
        step = round_up(_UTTERANCES_A_TASK, most) if most else len(keys)
        yield from (keys[at : at + step] for at in range(0, len(keys), step))


def _voice_activity(speech: Speech, key: str, num_frames: int) -> Array:
    location = speech.data.tables.get("vad.scp", {}).get(key)
    if location is None:
        raise QfmllrError(f"{option_name('use_vad')} needs an entry for it in vad.scp")
    weights = read_object(location, VECTOR)
    if len(weights) != num_frames or not (np.isfinite(weights) & (weights >= 0)).all():
        raise QfmllrError(f"vad.scp must have a weight of 0 or more for its {num_frames} frames")
    return weights


def _write_description(out: Path, folder: Folder, extraction: Extraction) -> None:
    """The files beside the i-vectors, which Kaldi's scripts and online decoders read."""
    features, conf = extraction.extractor.features, out / "conf"
    make_directory(str(conf))
    parts = folder.parts()._replace(
        cmvn_config=f"{conf}/online_cmvn.conf", splice_config=f"{conf}/splice.conf"
    )
    write_cmvn_config(Path(parts.cmvn_config), features)
    write_lines(parts.splice_config, option_words(features.splicing))
    words = [f"--{name.replace('_', '-')}={path}" for name, path in parts._asdict().items()]
    words += option_words(extraction.options)
    words += ["--online-cmvn-iextractor=true"] * folder.sums_normalised
    write_lines(f"{conf}/ivector_extractor.conf", words)
    write_lines(f"{out}/ivector_period", [str(extraction.options.ivector_period)])
    write_lines(f"{out}/final.ie.id", [folder.identity()])


def extract_corpus(
    job: Job,
    names: tuple[str, str, str],
    options: ExtractionOptions,
    data: DataOptions,
    output: OutputOptions,
) -> None:
    """The names are EXTRACTOR, DATA and OUT. Other files in OUT stay: recipes keep some there."""
    folder, out = Folder(names[0]), Path(names[2]).absolute()
    extraction = Extraction(folder.read(), options)
    normalisation = extraction.extractor.features.normalisation
    speech = Speech(job, names[1], data, folder.mfcc_config)
    tasks = list(_tasks(speech, most := output.utts_per_spk_max))
    workers = Workers(job.num_threads, len(tasks))

    def extract(keys: list[str]) -> tuple[Spool[Cepstra], Array]:
        """Each utterance with its i-vectors in place of its features, and the features' sums."""
        results, speaker = Spool[Cepstra](), extraction.new_speaker
        sums = np.zeros_like(speaker.cmvn)
        for position, cepstra in enumerate(speech.read(keys, workers)):
            if most and position % most == 0:
                speaker = extraction.new_speaker
            if (feats := cepstra.feats) is not None:
                with located(f"'{speech.table}', key '{cepstra.key}'"):
                    vad = (
                        _voice_activity(speech, cepstra.key, len(feats)) if output.use_vad else None
                    )
                    utterance = Utterance(extraction, speaker)
                    utterance.accept(normalisation.without_pitch(feats), vad)
                    cepstra = cepstra._replace(feats=utterance.new_ivectors(has_ended=True))
                speaker, sums = utterance.speaker_state(), sums + utterance.cmvn
            results.append(cepstra)
        workers.finish_speaker()
        return results, sums

    make_directory(str(out))
    job.show_progress(total=sum(map(len, tasks)))
    offsets, sums = {}, np.zeros_like(normalisation.global_stats)
    with Output(f"{out}/ivector_online.ark") as archive:
        for results, own_sums in job.map(extract, tasks):
            sums += own_sums
            for result in results:
                speech.count(result)
                if result.feats is not None:
                    archive.write(to_bytes(result.key) + b" ")
                    offsets[result.key] = archive.written
                    put_object(archive, CM2 if output.compress else MATRIX, result.feats)
        if not job.may_be_empty:
            speech.require_any()
        if data.check_front_end and (cause := normalisation.misfit(sums)):
            raise speech.wrong_front_end(cause)
        archive.prepare()
        (out / "ivector_online.scp").unlink(missing_ok=True)
    _write_description(out, folder, extraction)
    link = out / link_by_contents(out / "ivector_online.ark")
    lines = (f"{key} {link}:{offsets[key]}" for key in sorted(offsets, key=to_bytes))
    write_lines(f"{out}/ivector_online.scp", lines)
    job.totals(
        f"Wrote the i-vectors of {sums[0, -1]:.0f} frames to '{out}'.",
        f"Done {job.num_done} utterances; {job.num_skipped} had errors.",
    )
