from qfmllr.adapt.mllr import Mllr, MllrOptions
from qfmllr.cli.program import Topic, program
from qfmllr.io.kaldi.models import read_model
from qfmllr.tables.job import Job
from qfmllr.tables.speech import SpeechOptions
from qfmllr.workflow.estimation import USAGE, ModeOptions, estimate_transforms


@program(USAGE, Topic.ESTIMATE, mllr=MllrOptions, mode=ModeOptions, speech=SpeechOptions)
def main(
    job: Job,
    model_in: str,
    feats: str,
    post: str | None,
    trans: str,
    mllr: MllrOptions,
    mode: ModeOptions,
    speech: SpeechOptions,
) -> None:
    """Estimate MLLR transforms of the model's means and variances.

    Writes a d x (d+1) matrix [A b] for each speaker or utterance; with --regtree, Kaldi's
    regression-tree form; with --variance, a form of our own. compute-lik --mllr reads all three.
    With --init-transform the result applies on top of that feature transform.
    """
    model = read_model(model_in)
    estimator = Mllr(model.gmm, mllr, mode.tree_for(model.gmm))
    estimate_transforms(job, model, estimator, feats, post, trans, mode, speech)
