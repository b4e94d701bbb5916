from dataclasses import dataclass

from qfmllr import log
from qfmllr.cli.program import Topic, program
from qfmllr.errors import QfmllrError
from qfmllr.io.files import read_object
from qfmllr.io.methods.stats import POPULATION_STATS
from qfmllr.settings import Settings, setting
from qfmllr.tables.job import Job
from qfmllr.workflow.adaptation.acceptance import loses_too_much
from qfmllr.workflow.adaptation.options import AudioOptions, PassOptions
from qfmllr.workflow.adaptation.population import open_population
from qfmllr.workflow.search.options import SearchOptions
from qfmllr.workflow.system import SystemOptions
from qfmllr.workflow.system.writing import StagedModel


@dataclass(frozen=True)
class Options(Settings):
    allow_loss: bool = setting(
        False, "Succeed even if a speaker, or a tenth of the utterances, was lost."
    )


@program(
    "MODEL AUDIO STATS NEW",
    Topic.ESTIMATE,
    options=Options,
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
    system: SystemOptions,
    passes: PassOptions,
    search: SearchOptions,
    speech: AudioOptions,
) -> None:
    """Write and check the model of `adapt --write-model`, from acc-population-stats's statistics.

    MODEL, AUDIO and the options are those that the statistics were gathered with.
    """
    job.hide_progress()
    population = open_population(job, model, audio, system, passes, search, speech)
    stats = read_object(stats_in, POPULATION_STATS)
    used, _, skipped, num_speakers = map(int, stats.tally)
    if used + skipped != population.num_utterances:
        raise QfmllrError(
            f"'{stats_in}' is of {used + skipped} utterances, but '{audio}' has "
            f"{population.num_utterances}; is a part missing from the sum, or added twice?"
        )
    lost_speakers = len(population.speakers) - num_speakers
    if loses_too_much(skipped / max(used + skipped, 1), lost_speakers) and not options.allow_loss:
        raise QfmllrError(
            f"{skipped} of {used + skipped} utterances were lost, with {lost_speakers} whole "
            "speakers; the jobs' logs say why, and --allow-loss accepts that"
        )
    with StagedModel(
        new, population.system, [audio, stats_in, system.lang, system.graph]
    ) as target:
        findings, warnings = population.write(stats, target)
    for line in findings:
        log.info(line)
    for line in warnings:
        log.warning(line)
