from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

from qfmllr.adapt.estimator import Estimator
from qfmllr.adapt.fmllr import Fmllr, FmllrOptions
from qfmllr.adapt.ivector import CountOptions
from qfmllr.adapt.map.accumulation import accumulate
from qfmllr.adapt.mllr import Mllr, MllrOptions, VarianceOptions
from qfmllr.adapt.qfmllr import Qfmllr, QuickOptions, SubspaceOptions
from qfmllr.cli.program import Topic, program
from qfmllr.errors import QfmllrError
from qfmllr.io.kaldi.models import read_model
from qfmllr.io.methods.stats import STATS
from qfmllr.model.gmm import Gmm
from qfmllr.settings import setting
from qfmllr.tables.job import Job
from qfmllr.tables.speech import Speech, SpeechOptions
from qfmllr.workflow.estimation import speaker_stats
from qfmllr.workflow.ivector_training import state_stats, training_counts
from qfmllr.workflow.ivectors import read_extractor
from qfmllr.workflow.regtree import TreeOptions


@dataclass(frozen=True)
class Options(TreeOptions, VarianceOptions, SubspaceOptions, CountOptions):
    type: str = setting(
        "fmllr", "The method.", choices=("fmllr", "qfmllr", "mllr", "map", "ivector")
    )
    ivector_extractor: str = setting("", "The current basis.", metavar="FILE")


def _estimator(gmm: Gmm, options: Options) -> Estimator[Any, Any]:
    tree = options.tree_for(gmm)
    if options.type == "mllr":
        return Mllr(gmm, MllrOptions(variance=options.variance), tree)
    if options.type == "qfmllr":
        return Qfmllr(gmm, FmllrOptions(), QuickOptions(options.rank, options.safe), tree)
    return Fmllr(gmm, FmllrOptions(), tree)


@program("MODEL FEATS [POST] STATS", Topic.ESTIMATE, options=Options, speech_options=SpeechOptions)
def main(
    job: Job,
    model_in: str,
    feats: str,
    post: str | None,
    stats: str,
    options: Options,
    speech_options: SpeechOptions,
) -> None:
    """Accumulate a method's statistics, as a table by speaker or utterance (for ivector, by state).

    For map, the table has one entry, `all`.
    sum-stats adds such tables, and the estimators and train-ivector read them with --from-stats.
    --rank and --safe are for qfmllr, --variance is for mllr, and --ivector-extractor and
    --min-post are for ivector.
    """
    if (options.type == "ivector") != bool(options.ivector_extractor):
        raise QfmllrError(
            "--type=ivector and --ivector-extractor go together; train-ivector --grow makes the "
            "first extractor"
        )
    model = read_model(model_in)
    speech, writer = Speech(job, model, feats, post, speech_options), job.write(stats, STATS)
    entries: Iterator[tuple[str, Any]]
    if options.type == "ivector":
        extractor = read_extractor(options.ivector_extractor, model.gmm)
        counts = training_counts(job, speech, model.gmm, options.min_post)
        entries = state_stats(model.gmm, extractor, counts)
    elif options.type == "map":
        batches = chain.from_iterable(speaker.batches() for speaker in speech)
        entries = iter([("all", accumulate(model.gmm, batches))])
    else:
        entries = speaker_stats(_estimator(model.gmm, options), speech)
    for key, sums in entries:
        writer.write(key, sums)
    job.totals(speech.tally())
