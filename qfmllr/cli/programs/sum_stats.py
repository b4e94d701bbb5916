import re
from dataclasses import dataclass

from qfmllr.cli.program import Topic, program
from qfmllr.errors import QfmllrError
from qfmllr.io.kaldi.specifiers import is_table
from qfmllr.settings import Settings, setting
from qfmllr.tables.job import Job
from qfmllr.workflow.stats import add_files, add_tables


@dataclass(frozen=True)
class Options(Settings):
    states: str = setting(
        "", "Of i-vector statistics, add only these states, counted from 0.", metavar="FIRST:LAST"
    )


def _range(text: str) -> range:
    bounds = re.fullmatch(r"([0-9]{1,9}):([0-9]{1,9})", text)
    if not bounds or int(bounds[1]) > int(bounds[2]):
        raise QfmllrError(f"--states is {text!r}; it must be a range such as 0:99")
    return range(int(bounds[1]), int(bounds[2]) + 1)


@program("STATS-IN... STATS-OUT", Topic.ESTIMATE, options=Options)
def main(job: Job, inputs: list[str], output: str, options: Options) -> None:
    """Add tables of statistics, key by key; or plain files, such as those of est-cdf.

    The inputs are read one after another, and only the sums are held. The output is sorted.
    """
    if options.states or any(map(is_table, [*inputs, output])):
        add_tables(job, inputs, output, _range(options.states) if options.states else None)
    else:
        add_files(job, inputs, output)
