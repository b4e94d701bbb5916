from collections import deque
from collections.abc import Iterator

from qfmllr.adapt.ivector import CountOptions, Counts, Inference, blocks
from qfmllr.cli.program import program
from qfmllr.io.models import read_model
from qfmllr.io.objects import VECTOR
from qfmllr.model.ivector import Totals
from qfmllr.tables.job import Job
from qfmllr.tables.speech import Speech, SpeechOptions
from qfmllr.workflow.ivectors import counted, read_extractor


@program("MODEL EXTRACTOR FEATS [POST] IVECTORS", counting=CountOptions, options=SpeechOptions)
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
    speech, writer = Speech(job, model, feats, post, options), job.write(ivectors, VECTOR)
    inference = Inference(model.gmm, read_extractor(extractor, model.gmm).basis)
    keys, totals = deque[str](), Totals()

    def utterances() -> Iterator[Counts]:
        for key, counts in counted(speech, model.gmm, counting.min_post):
            keys.append(key)
            yield counts

    for block in blocks(model.gmm, utterances()):
        means, _, gains = inference.expectations(block)
        for mean in means:
            writer.write(keys.popleft(), mean)
        totals = totals.plus(block.totals._replace(gain=gains.sum()))
    each = totals.gain / (totals.frames or 1)
    job.totals(
        speech.tally(),
        f"Overall log-likelihood gain per frame is {each:g} over {totals.frames:g} frames.",
    )
