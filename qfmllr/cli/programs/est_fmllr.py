from qfmllr.adapt.fmllr import Fmllr, FmllrOptions
from qfmllr.cli.program import Topic, program
from qfmllr.io.kaldi.models import read_model
from qfmllr.tables.job import Job
from qfmllr.tables.speech import SpeechOptions
from qfmllr.workflow.estimation import USAGE, ModeOptions, estimate_transforms
from qfmllr.workflow.fmllr_prior import PriorFile


@program(
    USAGE,
    Topic.ESTIMATE,
    fmllr=FmllrOptions,
    prior=PriorFile,
    mode=ModeOptions,
    speech=SpeechOptions,
)
def main(
    job: Job,
    model_in: str,
    feats: str,
    post: str | None,
    trans: str,
    fmllr: FmllrOptions,
    prior: PriorFile,
    mode: ModeOptions,
    speech: SpeechOptions,
) -> None:
    """Estimate exact fMLLR transforms, as gmm-est-fmllr does.

    Writes a d x (d+1) matrix [A b] for each speaker or utterance. POST is left out if MODEL is a
    single GMM.
    """
    model = read_model(model_in)
    estimator = Fmllr(model.gmm, fmllr, mode.tree_for(model.gmm), prior.read_for(model.gmm))
    estimate_transforms(job, model, estimator, feats, post, trans, mode, speech)
