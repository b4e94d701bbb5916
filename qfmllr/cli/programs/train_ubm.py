from collections.abc import Iterator

from qfmllr import log
from qfmllr.adapt.ubm import UbmOptions, train
from qfmllr.arrays import Array
from qfmllr.cli.program import Topic, program
from qfmllr.io.files import put_object
from qfmllr.io.kaldi.models import MODEL
from qfmllr.model.transitions import Model
from qfmllr.tables.features import read_features_of_one_dimension
from qfmllr.tables.job import Job


@program("FEATS UBM", Topic.PREPARE, options=UbmOptions)
def main(job: Job, feats: str, ubm: str, options: UbmOptions) -> None:
    """Train a universal background model: one diagonal GMM, from features alone.

    Give UBM as the MODEL of an estimator, which then needs no POST. It is a Kaldi DiagGmm. FEATS is
    read once, and only the sample is held in memory.
    """
    output = job.output(ubm)

    def utterances() -> Iterator[Array]:
        for _, frames in read_features_of_one_dimension(job, feats):
            job.done()
            yield frames
        job.require_work()

    result = train(utterances(), options)
    for warning in result.warnings:
        log.warning(f"For '{feats}', {warning}")
    put_object(output, MODEL, Model(result.gmm), job.binary)
    job.totals(
        f"Wrote {result.gmm.num_gaussians} Gaussians; log-likelihood per frame is "
        f"{result.log_likelihood:.3f} over {result.num_frames} frames.",
        f"Done {job.num_done} utterances; {job.num_skipped} had errors.",
    )
