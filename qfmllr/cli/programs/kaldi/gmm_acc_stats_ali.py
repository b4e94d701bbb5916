from qfmllr.cli.program import program
from qfmllr.tables.job import Job
from qfmllr.workflow.drop_in.gmm_passes import accumulate_alignments


@program("MODEL FEATS ALI ACCS")
def main(job: Job, model: str, feats: str, ali: str, accs: str) -> None:
    """Accumulate statistics for gmm-est, from alignments.

    This is qfmllr's stand-in for Kaldi's program, and is there only for Kaldi's scripts.
    """
    accumulate_alignments(job, model, feats, ali, accs)
