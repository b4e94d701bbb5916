from dataclasses import dataclass
from typing import Any

from qfmllr.cli.program import Topic, program
from qfmllr.errors import QfmllrError
from qfmllr.io.methods.stats import POPULATION_STATS
from qfmllr.settings import Settings, setting
from qfmllr.tables.job import Job
from qfmllr.workflow.adaptation.new_model.cluster_rounds import OPTION_GROUPS, ClusterRounds
from qfmllr.workflow.adaptation.speech import part_of
from qfmllr.workflow.system import open_system


@dataclass(frozen=True)
class Options(Settings):
    earlier: str = setting("", "The summed statistics of the round before.", metavar="FILE")
    num_parts: int = setting(1, "Split the speakers into this many parts.", low=1)
    part: int = setting(1, "The part to work on, from 1.", low=1)


@program("MODEL AUDIO STATS", Topic.ESTIMATE, options=Options, **OPTION_GROUPS)
def main(job: Job, model: str, audio: str, stats_out: str, options: Options, **groups: Any) -> None:
    """One job's share of one round of `adapt --write-model`, for a cluster.

    sum-stats adds the parts, and est-population-model makes the model from the last round's sum.
    egs/steps/adapt_model.sh runs them all.
    """
    if options.part > options.num_parts:
        raise QfmllrError(f"--part is {options.part}, but --num-parts is {options.num_parts}")
    job.hide_progress()
    rounds = ClusterRounds(job, open_system(model, groups["system"]), audio, groups)
    earlier = rounds.read(options.earlier) if options.earlier else None
    speakers = part_of(rounds.speech.speakers, options.part, options.num_parts)
    stats = rounds.population.gather(earlier, speakers, job.skip)
    stats.inputs = rounds.inputs
    job.save(stats_out, POPULATION_STATS, stats)
    used, flagged, skipped, _ = map(int, stats.tally)
    job.totals(f"Done {used} utterances, of which {flagged} are flagged; {skipped} had errors.")
