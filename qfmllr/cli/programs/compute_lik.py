from collections.abc import Iterator
from dataclasses import dataclass

from qfmllr.adapt.speech import Batch
from qfmllr.arrays import Array
from qfmllr.cli.program import Topic, program
from qfmllr.io.kaldi.models import read_model
from qfmllr.io.kaldi.objects import MATRIX, NUMBER
from qfmllr.model.gmm import Scorer
from qfmllr.model.transitions import Model
from qfmllr.settings import setting
from qfmllr.tables.features import read_features
from qfmllr.tables.job import Job
from qfmllr.tables.labels import LabelOptions, ModelLabels
from qfmllr.workflow.scoring import Scoring, ScoringOptions

Scored = Iterator[tuple[str, Array, Scorer]]


@dataclass(frozen=True)
class Options(LabelOptions):
    post: str = setting("", "Score only these states: one number per utterance.", metavar="RSPEC")


def _write_matrices(job: Job, utterances: Scored, out: str) -> None:
    writer = job.write(out, MATRIX)

    def score(utterance: tuple[str, Array, Scorer]) -> tuple[str, Array]:
        key, feats, scorer = utterance
        return key, scorer.log_likelihoods(feats)

    for key, scores in job.map(score, utterances):
        writer.write(key, scores)
        job.done()


def _write_totals(job: Job, model: Model, utterances: Scored, out: str, options: Options) -> None:
    labels, writer = ModelLabels(job, model, options.post, options), job.write(out, NUMBER)

    def labelled() -> Iterator[tuple[str, Batch, Scorer]]:
        for key, feats, scorer in utterances:
            if batch := labels.join(key, feats):
                yield key, batch, scorer

    def score(utterance: tuple[str, Batch, Scorer]) -> tuple[str, float, float]:
        key, batch, scorer = utterance
        return key, batch.score(model.gmm, scorer), batch.post.total()

    total = frames = 0.0
    for key, likelihood, count in job.map(score, labelled()):
        writer.write(key, likelihood)
        job.done()
        total, frames = total + likelihood, frames + count
    job.totals(
        f"Overall log-likelihood per frame is {total / (frames or 1):.7g} over {frames:g} frames."
    )


@program("MODEL FEATS OUT", Topic.APPLY, scoring=ScoringOptions, options=Options)
def main(
    job: Job, model_in: str, feats: str, out: str, scoring: ScoringOptions, options: Options
) -> None:
    """Compute log-likelihoods under any adaptation, as gmm-compute-likes does without.

    Writes a frames x pdfs matrix for each utterance, which latgen-faster-mapped can decode. With
    --post it writes the utterance's total, weighted by the posteriors.
    """
    model = read_model(model_in)
    job.may_be_empty |= job.lenient
    adapted, table = Scoring(job, model, scoring), read_features(job, feats, model.gmm.dim)
    utterances = (
        (key, frames, scorer)
        for key, frames in table
        if (scorer := adapted.scorer(key)) is not None
    )
    if options.post:
        _write_totals(job, model, utterances, out, options)
    else:
        _write_matrices(job, utterances, out)
    job.totals(f"Computed likelihoods for {job.num_done} utterances; {job.num_skipped} had errors.")
