from qfmllr.adapt.prior.training import PriorOptions, train_prior
from qfmllr.cli.program import Topic, program
from qfmllr.errors import located
from qfmllr.io.kaldi.models import read_model
from qfmllr.io.methods.fmllr_prior import FMLLR_PRIOR
from qfmllr.tables.job import Job
from qfmllr.workflow.fmllr_prior import TRANSFORMS, global_matrices


@program("MODEL TRANS PRIOR", Topic.PREPARE, options=PriorOptions)
def main(job: Job, model: str, trans: str, prior_out: str, options: PriorOptions) -> None:
    """Learn a prior from speakers' fMLLR transforms, for adapting from seconds of speech.

    TRANS is a table of the training speakers' transforms for MODEL, such as
    "ark:cat exp/tri3/trans.* |" for exp/tri3/final.mdl. Give PRIOR as --prior to est-fmllr,
    est-qfmllr or adapt. Identities and outliers are left out, with a warning.
    """
    gmm = read_model(model).gmm
    matrices = global_matrices(trans, job.read(trans, TRANSFORMS), gmm.dim)
    job.close_inputs()
    with located(f"'{trans}'"):
        prior, left_out = train_prior(gmm, matrices, options)
    for key, cause in left_out.items():
        job.skip(trans, key, cause)
    job.done(prior.num_speakers)
    job.save(prior_out, FMLLR_PRIOR, prior)
    job.totals(f"Learned a prior from {job.num_done} speakers; {job.num_skipped} were left out.")
