from qfmllr.adapt.fmllr import FmllrOptions
from qfmllr.adapt.qfmllr import Qfmllr, QuickOptions
from qfmllr.cli.program import Topic, program
from qfmllr.io.kaldi.models import read_model
from qfmllr.tables.job import Job
from qfmllr.tables.speech import SpeechOptions
from qfmllr.workflow.estimation import USAGE, ModeOptions, estimate_transforms
from qfmllr.workflow.fmllr_prior import PriorFile


@program(
    USAGE,
    Topic.ESTIMATE,
    quick=QuickOptions,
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
    quick: QuickOptions,
    fmllr: FmllrOptions,
    prior: PriorFile,
    mode: ModeOptions,
    speech: SpeechOptions,
) -> None:
    """Estimate fMLLR transforms by Quick fMLLR, at O(d^2) per frame.

    The arguments and the output are est-fmllr's. Refinement needs the frames, so it is off with
    --from-stats and --incremental.
    """
    model = read_model(model_in)
    estimator = Qfmllr(model.gmm, fmllr, quick, mode.tree_for(model.gmm), prior.read_for(model.gmm))
    estimate_transforms(job, model, estimator, feats, post, trans, mode, speech)
