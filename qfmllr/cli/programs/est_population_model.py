from dataclasses import dataclass
from typing import Any

from qfmllr import log
from qfmllr.cli.program import Topic, program
from qfmllr.settings import Settings, setting
from qfmllr.tables.job import Job
from qfmllr.workflow.adaptation.new_model.cluster_rounds import OPTION_GROUPS, ClusterRounds
from qfmllr.workflow.system import open_system
from qfmllr.workflow.system.writing import StagedModel


@dataclass(frozen=True)
class Options(Settings):
    dry_run: bool = setting(False, "Only check that NEW can be written; STATS need not exist yet.")


@program("MODEL AUDIO STATS NEW", Topic.ESTIMATE, options=Options, **OPTION_GROUPS)
def main(
    job: Job, model: str, audio: str, stats_in: str, new: str, options: Options, **groups: Any
) -> None:
    """Write and check the model of `adapt --write-model`, from acc-population-stats's statistics.

    MODEL, AUDIO and the options are those that the statistics were gathered with. A model that
    the check finds worse than MODEL is not written.
    """
    job.hide_progress()
    original = open_system(model, system := groups["system"])
    inputs = audio, stats_in, system.lang, system.lexicon, system.graph, system.lm
    with StagedModel(new, original, inputs) as target:
        if options.dry_run:
            return
        rounds = ClusterRounds(job, original, audio, groups)
        stats = rounds.read(stats_in)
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
