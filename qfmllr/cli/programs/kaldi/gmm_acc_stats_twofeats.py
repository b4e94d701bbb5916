from qfmllr.cli.program import program
from qfmllr.tables.job import Job
from qfmllr.workflow.drop_in.gmm_passes import accumulate_two_features


@program("MODEL FEATS1 FEATS2 POST ACCS")
def main(job: Job, model: str, feats1: str, feats2: str, post: str, accs: str) -> None:
    """Accumulate statistics of FEATS2 for gmm-est, with Gaussian posteriors from FEATS1.

    This is qfmllr's stand-in for Kaldi's program, and is there only for Kaldi's scripts.
    """
    accumulate_two_features(job, model, feats1, feats2, post, accs)
