from qfmllr.asr.hmm import mllt
from qfmllr.cli.program import Topic, program
from qfmllr.io.kaldi.models import read_hmms
from qfmllr.io.kaldi.objects import MATRIX
from qfmllr.tables.job import Job
from qfmllr.workflow.recognition import aligned_utterances, joined


@program("MODEL FEATS ALI MLLT", Topic.TRAIN)
def main(job: Job, model: str, feats: str, ali: str, out: str) -> None:
    """Estimate the square MLLT matrix under which the model's Gaussians are most nearly diagonal.

    Compose it with the LDA matrix, then train on the new features with train-gmm --restart.
    """
    gmm, transitions = read_hmms(model)
    utterances = aligned_utterances(job, feats, ali, transitions, gmm.dim)
    frames, ids = joined(job, [(frames, ids) for _, frames, ids in utterances])
    matrix, gain = mllt(gmm, frames, transitions.pdf_of[ids])
    job.save(out, MATRIX, matrix)
    job.totals(
        f"MLLT gains {gain:.3f} per frame over {len(ids)} frames.",
        f"Done {job.num_done} utterances; {job.num_skipped} had errors.",
    )
