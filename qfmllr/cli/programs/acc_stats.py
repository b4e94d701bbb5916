from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from qfmllr import log
from qfmllr.adapt.estimator import Estimator
from qfmllr.adapt.fmllr import Fmllr, FmllrOptions
from qfmllr.adapt.ivector import CountOptions, blocks
from qfmllr.adapt.ivector_training import accumulate
from qfmllr.adapt.mllr import Mllr, MllrOptions, VarianceOptions
from qfmllr.adapt.qfmllr import Qfmllr, QuickOptions, SubspaceOptions
from qfmllr.adapt.speech import Variety
from qfmllr.cli.program import program
from qfmllr.errors import QfmllrError
from qfmllr.io.models import read_model
from qfmllr.model.gmm import Gmm
from qfmllr.settings import setting
from qfmllr.tables.job import Job
from qfmllr.tables.speech import Speaker, Speech, SpeechOptions
from qfmllr.workflow.ivectors import read_extractor, state_key, training_counts
from qfmllr.workflow.regtree import TreeOptions
from qfmllr.workflow.stats import STATS, FeatureStats


@dataclass(frozen=True)
class Options(TreeOptions, VarianceOptions, SubspaceOptions, CountOptions):
    type: str = setting("fmllr", "The method.", choices=("fmllr", "qfmllr", "mllr", "ivector"))
    ivector_extractor: str = setting("", "The current basis.", metavar="FILE")


def _estimator(gmm: Gmm, options: Options) -> Estimator[Any]:
    tree = options.tree_for(gmm)
    if options.type == "mllr":
        return Mllr(gmm, MllrOptions(variance=options.variance), tree)
    if options.type == "qfmllr":
        return Qfmllr(gmm, FmllrOptions(), QuickOptions(options.rank, options.safe), tree)
    return Fmllr(gmm, FmllrOptions(), tree)


def _by_state(
    job: Job, gmm: Gmm, feats: str, speech: Speech, options: Options
) -> Iterator[tuple[str, Any]]:
    extractor = read_extractor(options.ivector_extractor, gmm)
    counts = training_counts(job, feats, speech, gmm, options.min_post)
    sums = accumulate(gmm, extractor, blocks(gmm, counts))
    return ((state_key(state), part) for state, part in enumerate(sums.by_state()))


def _by_speaker(gmm: Gmm, speech: Speech, options: Options) -> Iterator[tuple[str, Any]]:
    estimator = _estimator(gmm, options)

    def gather(speaker: Speaker) -> Any:
        variety = Variety(gmm.dim)
        batches = variety.watch(speaker.batches(estimator.large_batches))
        sums = estimator.accumulate(batches, estimator.start())
        if fault := variety.fault():
            log.warning(f"For {speech.unit} {speaker.key}, writing empty statistics: {fault}")
            sums = estimator.accumulate([], estimator.start())
        return FeatureStats(sums, speaker.start) if isinstance(estimator, Fmllr) else sums

    return speech.map(gather)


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
    """Accumulate a method's statistics, as a table by speaker or utterance (for ivector, by state).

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
    if options.type == "ivector":
        entries = _by_state(job, model.gmm, feats, speech, options)
    else:
        entries = _by_speaker(model.gmm, speech, options)
    for key, sums in entries:
        writer.write(key, sums)
    job.totals(speech.tally())
