from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from qfmllr.adapt.online_ivector.accumulation import FrameTotals, Inference, Sums, frame_scatters
from qfmllr.cli.program import program
from qfmllr.io.files import read_object
from qfmllr.io.kaldi.online_ivector.objects import IVECTOR_MODEL, IVECTOR_MODEL_STATS
from qfmllr.settings import Settings, setting
from qfmllr.tables.features import read_features
from qfmllr.tables.job import Job
from qfmllr.workflow.online_ivector.tables import GivenPosteriors

_UTTERANCES_A_BATCH = 32


@dataclass(frozen=True)
class Options(Settings):
    update_variances: bool = setting(True, "Also sum what the covariances' update needs.")
    compute_auxf: bool = setting(True, "Also store the log-likelihood.")
    cache_size: int = setting(100, "Has no effect.")
    num_samples_for_weights: int = setting(10, "Has no effect.")


@program("MODEL FEATS POST STATS", options=Options)
def main(job: Job, model_in: str, feats: str, post: str, out: str, options: Options) -> None:
    """Accumulate statistics for ivector-extractor-est, from features and a UBM's posteriors.

    This is qfmllr's stand-in for Kaldi's program, and is there only for Kaldi's scripts.
    """
    model = read_object(model_in, IVECTOR_MODEL)
    utterances = iter(GivenPosteriors(job, model, feats, post)(read_features(job, feats)))
    g, d = model.means.shape
    totals = FrameTotals(g, d)

    def all_sums() -> Iterator[Sums]:
        while batch := list(islice(utterances, _UTTERANCES_A_BATCH)):
            sums = [Sums.of([each], g, d) for each in batch]
            if not options.update_variances:
                batch = [own.as_frames() for own in sums]
            totals.add(sums, frame_scatters(batch, g))
            yield from sums

    stats = Inference(model, job.map).stats(all_sums(), job.map)
    totals.complete(stats, model)
    if not options.update_variances:  # Kaldi then takes the model's for the frames' variances
        stats.scatters = np.zeros((0, 0))
        stats.log_likelihood -= d * stats.counts.sum() / 2
    if not options.compute_auxf:
        stats.log_likelihood = 0
    job.save(out, IVECTOR_MODEL_STATS, stats)
    job.totals(f"Done {job.num_done} files, {job.num_skipped} with errors.")
