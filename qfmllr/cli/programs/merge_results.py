from qfmllr.cli.program import CommonWithAllCores, Topic, program
from qfmllr.tables.job import Job
from qfmllr.workflow.adaptation.acceptance import Acceptance
from qfmllr.workflow.adaptation.merging import merge_results


@program("PART... OUT", Topic.WHOLE_JOB, limits=Acceptance, common=CommonWithAllCores)
def main(job: Job, parts: list[str], out: str, limits: Acceptance) -> None:
    """Join the folders of `adapt --num-parts=N --part=K` into the OUT of a single run.

    It needs every part once, and the model and the speech in the places where the parts read them.
    It also does the parts' --alignment-dir and --write-model.
    """
    job.hide_progress()
    merge_results(job, parts, out, limits)
