import math
from dataclasses import dataclass

from qfmllr.adapt.sat import View, reestimate, speaker_views
from qfmllr.cli.program import program
from qfmllr.errors import QfmllrError
from qfmllr.io.models import MODEL, read_model
from qfmllr.io.regtree import transforms_codec
from qfmllr.io.spool import Spool
from qfmllr.settings import setting
from qfmllr.tables.job import Job
from qfmllr.tables.lookup import MappedLookup
from qfmllr.tables.speech import Speech, SpeechOptions
from qfmllr.workflow.regtree import TreeOptions, fitted


@dataclass(frozen=True)
class Options(TreeOptions):
    min_gaussian_count: float = setting(10.0, "Frames needed to move a Gaussian.", low=0)
    variance_floor: float = setting(0.01, "As a share of the model's average variance.", low=1e-6)


@program("MODEL-IN MLLR FEATS [POST] MODEL-OUT", options=Options, speech_options=SpeechOptions)
def main(
    job: Job,
    model_in: str,
    mllr: str,
    feats: str,
    post: str | None,
    model_out: str,
    options: Options,
    speech_options: SpeechOptions,
) -> None:
    """Re-estimate a model under its speakers' MLLR transforms (speaker adaptive training).

    One EM iteration on the means, variances and weights. MLLR is est-mllr's table for the same
    speakers, with no variance transform or a diag or efficient-full one.
    """
    model = read_model(model_in)
    gmm, tree = model.gmm, options.tree_for(model.gmm)
    table = MappedLookup(
        job,
        mllr,
        transforms_codec("MLLR"),
        None,
        lambda raw: fitted(raw, gmm, tree, invertible=False),
    )
    speech, views, total, count = (
        Speech(job, model, feats, post, speech_options),
        Spool[View](),
        0.0,
        0.0,
    )
    for speaker in speech:
        if (transforms := table.get(speaker.key)) is not None:
            seen, score = speaker_views(gmm, tree, transforms, speaker.batches())
            for view in seen:
                views.append(view)
                count += view.sums[:, 0].sum()
            total += score
    job.require_work()
    if not count:
        raise QfmllrError(f"nothing was done: '{mllr}' has a transform for none of the speech")
    trained = reestimate(gmm, views, options.min_gaussian_count, options.variance_floor)
    job.save(model_out, MODEL, model._replace(gmm=trained))
    job.totals(speech.tally())
    if not math.isnan(total):  # Gaussian posteriors come without likelihoods
        job.totals(
            f"Overall log-likelihood per frame was {total / count:.7g} over {count:g} frames."
        )
