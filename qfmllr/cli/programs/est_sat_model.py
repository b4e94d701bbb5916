from dataclasses import dataclass

from qfmllr.cli.program import Topic, program
from qfmllr.io.kaldi.models import MODEL, read_model
from qfmllr.model.methods.results import ModelTransforms
from qfmllr.settings import setting
from qfmllr.tables.job import Job
from qfmllr.tables.speech import Speech, SpeechOptions
from qfmllr.workflow.regtree import TreeOptions, open_transforms
from qfmllr.workflow.sat import reestimate_model


@dataclass(frozen=True)
class Options(TreeOptions):
    min_gaussian_count: float = setting(10.0, "Frames needed to move a Gaussian.", low=0)
    variance_floor: float = setting(0.01, "As a share of the model's average variance.", low=1e-6)


@program(
    "MODEL-IN MLLR FEATS [POST] MODEL-OUT",
    Topic.PREPARE,
    options=Options,
    speech_options=SpeechOptions,
)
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
    transforms = open_transforms(job, mllr, ModelTransforms, gmm, tree)
    speech = Speech(job, model, feats, post, speech_options)
    trained = reestimate_model(
        job, gmm, tree, transforms, speech, options.min_gaussian_count, options.variance_floor
    )
    job.save(model_out, MODEL, model._replace(gmm=trained))
