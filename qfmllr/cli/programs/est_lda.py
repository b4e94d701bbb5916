from dataclasses import dataclass

from qfmllr.asr.projection import LdaStats, estimate_lda
from qfmllr.cli.program import Topic, program
from qfmllr.errors import QfmllrError
from qfmllr.io.kaldi.models import read_hmms
from qfmllr.io.kaldi.objects import MATRIX
from qfmllr.settings import Settings, setting
from qfmllr.tables.job import Job
from qfmllr.workflow.recognition import aligned_utterances


@dataclass(frozen=True)
class Options(Settings):
    dim: int = setting(40, "The dimension to project to.", low=1)


@program("MODEL FEATS ALI LDA", Topic.TRAIN, options=Options)
def main(job: Job, model: str, feats: str, ali: str, lda: str, options: Options) -> None:
    """Estimate an LDA matrix for spliced features, with the model's pdfs as classes."""
    gmm, transitions = read_hmms(model)
    stats = None
    for _, frames, ids in aligned_utterances(job, feats, ali, transitions, None):
        if frames.shape[1] < options.dim:
            raise QfmllrError(
                f"'{feats}' has dimension {frames.shape[1]}, which is less than --dim"
            )
        stats = stats or LdaStats(gmm.num_pdfs, frames.shape[1])
        stats.add(frames, transitions.pdf_of[ids])
        job.done()
    if stats:
        job.save(lda, MATRIX, estimate_lda(stats, options.dim))
    job.totals(f"Done {job.num_done} utterances; {job.num_skipped} had errors.")
