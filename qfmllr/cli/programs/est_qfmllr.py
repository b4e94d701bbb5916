import math
from dataclasses import dataclass, replace

from qfmllr.adapt.fmllr.options import USUAL_PRIOR_COUNT, USUAL_PRIOR_MAX_COUNT, FmllrOptions
from qfmllr.adapt.qfmllr import Qfmllr, QuickOptions
from qfmllr.cli.program import Topic, program
from qfmllr.io.kaldi.models import read_model
from qfmllr.settings import setting
from qfmllr.tables.job import Job
from qfmllr.tables.speech import SpeechOptions
from qfmllr.workflow.estimation import USAGE, ModeOptions, estimate_transforms
from qfmllr.workflow.fmllr_prior import PriorFile


@dataclass(frozen=True)
class Options(FmllrOptions):
    heading = FmllrOptions.heading

    prior_count: float = setting(
        -1.0,
        "A prior toward the start, worth this many frames; 0 is none, as in the paper.",
        low=-1,
        shown_default=f"{USUAL_PRIOR_COUNT:g}, fading out at {USUAL_PRIOR_MAX_COUNT:g} frames",
    )


@program(
    USAGE,
    Topic.ESTIMATE,
    quick=QuickOptions,
    fmllr=Options,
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
    fmllr: Options,
    prior: PriorFile,
    mode: ModeOptions,
    speech: SpeechOptions,
) -> None:
    """Estimate fMLLR transforms by Quick fMLLR, at O(d^2) per frame.

    The arguments and the output are est-fmllr's. Unlike that, it has a prior by default, so that a
    few seconds of speech do no harm. Refinement needs the frames, so it is off with --from-stats
    and --incremental.
    """
    max_count = math.inf
    if fmllr.prior_count < 0:
        fmllr = replace(fmllr, prior_count=0.0)
        if not (prior.prior or job.lenient):  # under Kaldi's names, the mathematics is Kaldi's
            fmllr, max_count = replace(fmllr, prior_count=USUAL_PRIOR_COUNT), USUAL_PRIOR_MAX_COUNT
    model = read_model(model_in)
    tree, learned = mode.tree_for(model.gmm), prior.read_for(model.gmm)
    estimator = Qfmllr(model.gmm, fmllr, quick, tree, learned, max_count)
    estimate_transforms(job, model, estimator, feats, post, trans, mode, speech)
