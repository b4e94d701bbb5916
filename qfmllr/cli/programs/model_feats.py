from qfmllr.cli.program import Topic, program
from qfmllr.io.kaldi.objects import MATRIX
from qfmllr.tables.job import Job
from qfmllr.workflow.model_features import ModelFeatures, ModelFeaturesOptions


@program("MODEL-DIR FEATS-IN FEATS-OUT", Topic.FEATURES, options=ModelFeaturesOptions)
def main(
    job: Job, model_dir: str, feats_in: str, feats_out: str, options: ModelFeaturesOptions
) -> None:
    """Turn static cepstra into the features of a model directory, ours, Kaldi's or MFA's.

    Means are removed as cmvn_opts or online_cmvn.conf says. Then come splice_opts and final.mat, or
    else delta_opts. Features that are final already are checked against the model, and copied.
    An MFA model may be a zip; the log then says how its cepstra must be made.
    """
    writer = job.write(feats_out, MATRIX)
    for key, feats in ModelFeatures(job, model_dir, feats_in, options).read():
        writer.write(key, feats)
        job.done()
    job.totals(f"Done {job.num_done} utterances; {job.num_skipped} had errors.")
