from dataclasses import dataclass
from typing import Any

from qfmllr.adapt.estimator import Estimator
from qfmllr.adapt.fmllr import Fmllr, FmllrOptions
from qfmllr.adapt.mllr import Mllr, MllrOptions, VarianceOptions
from qfmllr.adapt.qfmllr import Qfmllr, QuickOptions, SubspaceOptions
from qfmllr.cli.job import Job
from qfmllr.cli.program import program
from qfmllr.cli.speech import Speaker, Speech, SpeechOptions
from qfmllr.cli.stats import STATS, FeatureStats
from qfmllr.cli.trees import TreeOptions
from qfmllr.io.models import read_model
from qfmllr.model.gmm import Gmm
from qfmllr.settings import setting


@dataclass(frozen=True)
class Options(TreeOptions, VarianceOptions, SubspaceOptions):
    type: str = setting("fmllr", "The method.", choices=("fmllr", "qfmllr", "mllr"))


def _estimator(gmm: Gmm, options: Options) -> Estimator[Any]:
    tree = options.tree_for(gmm)
    if options.type == "mllr":
        return Mllr(gmm, MllrOptions(variance=options.variance), tree)
    if options.type == "qfmllr":
        return Qfmllr(gmm, FmllrOptions(), QuickOptions(options.rank, options.safe), tree)
    return Fmllr(gmm, FmllrOptions(), tree)


@program("MODEL FEATS [POST] STATS", options=Options, speech_options=SpeechOptions)
def main(
    job: Job,
    model_in: str,
    feats: str,
    post: str | None,
    stats: str,
    options: Options,
    speech_options: SpeechOptions,
) -> None:
    """Accumulate a method's statistics, as a table by speaker or utterance.

    sum-stats adds such tables, and the estimators read them with --from-stats. --rank and --safe
    are for qfmllr, and --variance is for mllr.
    """
    model = read_model(model_in)
    estimator = _estimator(model.gmm, options)
    speech, writer = Speech(job, model, feats, post, speech_options), job.write(stats, STATS)

    def accumulate(speaker: Speaker) -> Any:
        sums = estimator.accumulate(speaker.batches(), estimator.start())
        return FeatureStats(sums, speaker.start) if isinstance(estimator, Fmllr) else sums

    for key, sums in speech.map(accumulate):
        writer.write(key, sums)
    job.totals(speech.tally())
