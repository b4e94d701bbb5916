"""The stand-in for Kaldi's ivector-extract-online2."""

from dataclasses import dataclass

import numpy as np

from qfmllr.adapt.online_ivector.extraction import Extraction, Utterance
from qfmllr.adapt.online_ivector.options import ExtractionOptions
from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError, located
from qfmllr.io.kaldi.objects import MATRIX, VECTOR
from qfmllr.io.kaldi.readers import TableLookup
from qfmllr.settings import option_name, setting
from qfmllr.tables.job import Job
from qfmllr.workflow.online_ivector.folder import Parts, read_extractor
from qfmllr.workflow.online_ivector.tables import speakers


@dataclass(frozen=True)
class OnlineOptions(ExtractionOptions):
    cmvn_config: str = setting("", "Options of apply-cmvn-online.", metavar="FILE")
    splice_config: str = setting("", "Options of splice-feats.", metavar="FILE")
    lda_matrix: str = setting("", "Such as final.mat.", metavar="FILE")
    global_cmvn_stats: str = setting("", "Such as global_cmvn.stats.", metavar="FILE")
    diag_ubm: str = setting("", "Such as final.dubm.", metavar="FILE")
    ivector_extractor: str = setting("", "Such as final.ie.", metavar="FILE")
    online_cmvn_iextractor: bool = setting(False, "Give the extractor normalised features.")
    use_most_recent_ivector: bool = setting(True, "Has no effect, as in Kaldi's program.")
    greedy_ivector_extractor: bool = setting(
        False, "Give every row the whole utterance's i-vector."
    )
    repeat: bool = setting(False, "Write a row for every frame.")
    frame_weights_rspecifier: str = setting("", "A weight for each frame.", metavar="RSPEC")
    length_tolerance: int = setting(0, "Frames by which the weights' length may be off.", low=0)


def _frame_weights(
    job: Job, table: TableLookup[Array], key: str, num_frames: int, tolerance: int
) -> Array | None:
    """None if the utterance is skipped."""
    if (weights := table.get(key)) is None:
        job.skip(table.name, key, "there are no weights for it")
    elif abs(len(weights) - num_frames) > tolerance or not np.isfinite(weights).all():
        job.skip(table.name, key, f"it needs {num_frames} finite weights, and has {len(weights)}")
    else:
        return np.concatenate([weights, np.zeros(num_frames)])[:num_frames]
    return None


def _rows(utterance: Utterance, num_frames: int, options: OnlineOptions) -> Array:
    period = options.ivector_period
    if options.greedy_ivector_extractor:
        return utterance.sum_the_rest().repeat(num_frames, 0)[:: 1 if options.repeat else period]
    rows = utterance.new_ivectors(has_ended=True)
    if not options.repeat:
        return rows
    utterance.sum_the_rest()
    return rows.repeat(period, axis=0)[:num_frames]


def extract_online(job: Job, spk2utt: str, feats: str, out: str, options: OnlineOptions) -> None:
    for name in Parts._fields:
        if not getattr(options, name):
            raise QfmllrError(f"{option_name(name)} must be given, here or in --config")
    parts = Parts(*(getattr(options, name) for name in Parts._fields))
    extractor = read_extractor(parts, options.online_cmvn_iextractor, job.lenient)
    extraction, normalisation = Extraction(extractor, options), extractor.features.normalisation
    writer, weights_name = job.write(out, MATRIX), options.frame_weights_rspecifier
    table = job.lookup(weights_name, VECTOR) if weights_name else None
    for _, utterances in speakers(job, spk2utt, feats):
        speaker = extraction.new_speaker
        for key, frames in utterances:
            weights = None
            if table:
                weights = _frame_weights(job, table, key, len(frames), options.length_tolerance)
                if weights is None:
                    continue
            with located(f"'{feats}', key '{key}'"):
                utterance = Utterance(extraction, speaker)
                utterance.accept(normalisation.without_pitch(frames), weights)
                writer.write(key, _rows(utterance, len(frames), options))
            speaker = utterance.speaker_state()
            job.done()
    job.totals(f"Estimated iVectors for {job.num_done} files, {job.num_skipped} with errors.")
