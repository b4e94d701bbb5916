from dataclasses import dataclass

from qfmllr import log
from qfmllr.cli.program import Topic, program
from qfmllr.errors import QfmllrError
from qfmllr.model.stats.population import PopulationStats
from qfmllr.settings import Settings, setting
from qfmllr.tables.job import Job
from qfmllr.workflow.adaptation.acceptance import loses_too_much
from qfmllr.workflow.adaptation.cluster_rounds import ClusterRounds, RoundLimits
from qfmllr.workflow.adaptation.options import AudioOptions, PassOptions
from qfmllr.workflow.adaptation.population import Population
from qfmllr.workflow.search.options import SearchOptions
from qfmllr.workflow.system import SystemOptions, open_system
from qfmllr.workflow.system.writing import StagedModel


@dataclass(frozen=True)
class Options(Settings):
    dry_run: bool = setting(False, "Only check that NEW can be written; STATS need not exist yet.")


def _require_whole(stats: PopulationStats, path: str, corpus: Population, allow_loss: bool) -> None:
    used, _, skipped, num_speakers = map(int, stats.tally)
    if used + skipped != corpus.num_utterances:
        raise QfmllrError(
            f"'{path}' is of {used + skipped} utterances, but the corpus has "
            f"{corpus.num_utterances}; is a part missing from the sum, or added twice?"
        )
    lost_speakers = len(corpus.speakers) - num_speakers
    if loses_too_much(skipped / max(used + skipped, 1), lost_speakers) and not allow_loss:
        raise QfmllrError(
            f"{skipped} of {used + skipped} utterances were lost, with {lost_speakers} whole "
            "speakers; the jobs' logs say why, and --allow-loss accepts that"
        )


@program(
    "MODEL AUDIO STATS NEW",
    Topic.ESTIMATE,
    options=Options,
    limits=RoundLimits,
    system=SystemOptions,
    passes=PassOptions,
    search=SearchOptions,
    speech=AudioOptions,
)
def main(
    job: Job,
    model: str,
    audio: str,
    stats_in: str,
    new: str,
    options: Options,
    limits: RoundLimits,
    system: SystemOptions,
    passes: PassOptions,
    search: SearchOptions,
    speech: AudioOptions,
) -> None:
    """Write and check the model of `adapt --write-model`, from acc-population-stats's statistics.

    MODEL, AUDIO and the options are those that the statistics were gathered with. A model that
    the check finds worse than MODEL is not written.
    """
    job.hide_progress()
    original = open_system(model, system)
    inputs = audio, stats_in, system.lang, system.lexicon, system.graph
    with StagedModel(new, original, inputs) as target:
        if options.dry_run:
            return
        rounds = ClusterRounds(job, original, audio, passes, search, speech)
        stats = rounds.read(stats_in, limits)
        _require_whole(stats, stats_in, rounds.population, limits.allow_loss)
        findings, warnings = rounds.population.write(stats, target)
    if flagged := int(stats.tally[1]):
        warnings.append(
            f"{flagged} of {stats.tally[0]:.0f} utterances are flagged as doubtful, and may have "
            "wrong transcripts; the report of qfmllr adapt shows where"
        )
    for line in findings:
        log.info(line)
    for line in warnings:
        log.warning(line)
