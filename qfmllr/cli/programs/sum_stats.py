from typing import Any

from qfmllr.cli.job import Job
from qfmllr.cli.program import program
from qfmllr.cli.stats import STATS
from qfmllr.errors import QfmllrError
from qfmllr.io.objects import to_bytes


@program("STATS-IN... STATS-OUT")
def main(job: Job, inputs: list[str], output: str) -> None:
    """Add tables of statistics, key by key.

    The inputs are read one after another, and only the sums are held. The output is sorted.
    """
    writer, sums = job.write(output, STATS), dict[str, Any]()
    for rspecifier in inputs:
        with job.read(rspecifier, STATS) as table:
            for key, stats in table:
                try:
                    if key in sums and type(sums[key]) is not type(stats):
                        raise QfmllrError("the statistics are of different types")
                    sums[key] = sums[key] + stats if key in sums else stats
                except QfmllrError as error:
                    raise QfmllrError(f"'{rspecifier}', key '{key}': {error}") from None
                job.done()
    for key in sorted(sums, key=to_bytes):
        writer.write(key, sums[key])
    job.totals(f"Summed {job.num_done} entries of {len(inputs)} tables into {len(sums)}.")
