from qfmllr.adapt.ivector import CountOptions
from qfmllr.cli.program import Topic, program
from qfmllr.io.kaldi.models import read_model
from qfmllr.tables.job import Job
from qfmllr.tables.speech import Speech, SpeechOptions
from qfmllr.workflow.ivectors import extract_ivectors, read_extractor


@program(
    "MODEL EXTRACTOR FEATS [POST] IVECTORS",
    Topic.ESTIMATE,
    counting=CountOptions,
    options=SpeechOptions,
)
def main(
    job: Job,
    model_in: str,
    extractor: str,
    feats: str,
    post: str | None,
    ivectors: str,
    counting: CountOptions,
    options: SpeechOptions,
) -> None:
    """Estimate an i-vector for each utterance, or with --spk2utt for each speaker.

    IVECTORS is a table of Kaldi float vectors, for the --ivectors of compute-lik and decode.
    POST is left out if MODEL is a single GMM.
    """
    model = read_model(model_in)
    speech = Speech(job, model, feats, post, options)
    basis = read_extractor(extractor, model.gmm)
    extract_ivectors(job, model.gmm, basis, speech, ivectors, counting.min_post)
