from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from qfmllr.arrays import Array
from qfmllr.cli.program import program
from qfmllr.io.models import read_model
from qfmllr.io.objects import MATRIX, NUMBER
from qfmllr.model.gmm import Scorer
from qfmllr.model.transitions import Model
from qfmllr.settings import setting
from qfmllr.tables.features import read_features
from qfmllr.tables.job import Job
from qfmllr.tables.labels import LabelOptions, Labels
from qfmllr.workflow.scoring import Scoring, ScoringOptions

Scored = Iterator[tuple[str, Array, Scorer]]


@dataclass(frozen=True)
class Options(LabelOptions):
    post: str = setting("", "Score only these states: one number an utterance.", metavar="RSPEC")


def _write_matrices(job: Job, utterances: Scored, out: str) -> None:
    writer = job.write(out, MATRIX)
    for key, scores in job.map(lambda u: (u[0], u[2].log_likelihoods(u[1])), utterances):
        writer.write(key, scores)
        job.done()


def _write_totals(job: Job, model: Model, utterances: Scored, out: str, options: Options) -> None:
    labels, writer = Labels(job, model, options.post, options), job.write(out, NUMBER)

    def score(item: tuple[str, Any, Scorer]) -> tuple[str, float, float]:
        key, batch, scorer = item
        return key, batch.score(model.gmm, scorer), batch.post.total()

    joined = ((key, labels.join(key, feats), scorer) for key, feats, scorer in utterances)
    total = frames = 0.0
    for key, likelihood, count in job.map(score, (item for item in joined if item[1])):
        writer.write(key, likelihood)
        job.done()
        total, frames = total + likelihood, frames + count
    job.totals(
        f"Overall log-likelihood per frame is {total / (frames or 1):.7g} over {frames:g} frames."
    )


@program("MODEL FEATS OUT", scoring=ScoringOptions, options=Options)
def main(
    job: Job, model_in: str, feats: str, out: str, scoring: ScoringOptions, options: Options
) -> None:
    """Compute log-likelihoods under any adaptation, as gmm-compute-likes does without.

    Writes a frames x pdfs matrix for each utterance, which latgen-faster-mapped can decode. With
    --post it writes the utterance's total, weighted by the posteriors.
    """
    model = read_model(model_in)
    adapted, table = Scoring(job, model, scoring), read_features(job, feats, model.gmm.dim)
    utterances = ((k, x, scorer) for k, x in table if (scorer := adapted.scorer(k)) is not None)
    if options.post:
        _write_totals(job, model, utterances, out, options)
    else:
        _write_matrices(job, utterances, out)
    job.totals(f"Computed likelihoods for {job.num_done} utterances; {job.num_skipped} had errors.")
