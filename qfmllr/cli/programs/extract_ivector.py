import os

from qfmllr.adapt.ivector import CountOptions
from qfmllr.cli.program import Topic, program
from qfmllr.errors import QfmllrError
from qfmllr.io.kaldi.models import read_model
from qfmllr.tables.job import Job
from qfmllr.tables.speech import Speech, SpeechOptions
from qfmllr.workflow.ivectors import extract_ivectors, read_extractor
from qfmllr.workflow.online_ivector import whole_ivectors
from qfmllr.workflow.online_ivector.whole_ivectors import WholeOptions


@program(
    "[MODEL] EXTRACTOR FEATS [POST] IVECTORS",
    Topic.ESTIMATE,
    counting=CountOptions,
    options=SpeechOptions,
    whole=WholeOptions,
)
def main(
    job: Job,
    model_in: str | None,
    extractor: str,
    feats: str,
    post: str | None,
    ivectors: str,
    counting: CountOptions,
    options: SpeechOptions,
    whole: WholeOptions,
) -> None:
    """Estimate an i-vector for each utterance, or with --spk2utt for each speaker.

    IVECTORS is a table of Kaldi float vectors. EXTRACTOR is one of three things:

    The eigenvoices of train-ivector, with their MODEL. POST is left out if that is a single GMM.
    The i-vectors are for the --ivectors of compute-lik and decode.

    The directory of one of Kaldi's extractors, without MODEL and POST. FEATS are plain cepstra.

    Kaldi's final.ie, with its final.dubm as MODEL. FEATS have been through splicing and final.mat,
    and POST, if given, has the UBM's posteriors.
    """
    is_kaldis = whole_ivectors.is_kaldis(extractor)
    if model_in is None and not os.path.isdir(extractor):
        raise QfmllrError(
            f"'{extractor}' is not a directory; MODEL must come before an extractor's file"
        )
    if model_in is not None and os.path.isdir(extractor):
        raise QfmllrError(
            f"'{extractor}' is a directory, which has its own UBM; leave out MODEL and POST"
        )
    if is_kaldis and (counting, options) != (
        CountOptions(),
        SpeechOptions(spk2utt=options.spk2utt),
    ):
        raise QfmllrError(
            "Kaldi's extractors take only --spk2utt, --acoustic-weight and --max-count"
        )
    if not is_kaldis and whole != WholeOptions():
        raise QfmllrError("--acoustic-weight and --max-count are for Kaldi's extractors")
    if model_in is None:
        whole_ivectors.from_cepstra(job, extractor, feats, options.spk2utt, ivectors, whole)
    elif is_kaldis:
        names = model_in, extractor
        whole_ivectors.from_features(job, names, feats, post, options.spk2utt, ivectors, whole)
    else:
        model = read_model(model_in)
        speech = Speech(job, model, feats, post, options)
        basis = read_extractor(extractor, model.gmm)
        extract_ivectors(job, model.gmm, basis, speech, ivectors, counting.min_post)
