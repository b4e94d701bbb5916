from dataclasses import replace

from qfmllr.adapt.online_ivector.estimator import update
from qfmllr.adapt.online_ivector.options import UpdateOptions
from qfmllr.cli.program import Topic, program
from qfmllr.tables.job import Job
from qfmllr.workflow.online_ivector.folder import Folder, write_extractor
from qfmllr.workflow.online_ivector.tables import summed_stats
from qfmllr.workflow.online_ivector.training import likelihood_note


@program("EXTRACTOR STATS... DIR", Topic.NEURAL, options=UpdateOptions)
def main(job: Job, extractor: str, stats: list[str], out: str, options: UpdateOptions) -> None:
    """Add the statistics of acc-online-ivector, and write the next extractor's directory."""
    old = (folder := Folder(extractor)).read()
    total = summed_stats(stats, old.model)
    new = replace(old, model=update(old.model, total, options, job.map))
    write_extractor(out, new, folder.mfcc_config)
    job.totals(f"Before the update: {likelihood_note(total)}.")
