from qfmllr.cli.program import program
from qfmllr.tables.job import Job
from qfmllr.workflow.drop_in.gmm_passes import write_gauss_posteriors


@program("MODEL FEATS POST GPOST")
def main(job: Job, model: str, feats: str, post: str, gpost: str) -> None:
    """Turn posteriors of transitions into posteriors of Gaussians.

    This is qfmllr's stand-in for Kaldi's program, and is there only for Kaldi's scripts.
    """
    write_gauss_posteriors(job, model, feats, post, gpost)
