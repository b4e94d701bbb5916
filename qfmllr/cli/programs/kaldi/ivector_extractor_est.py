from qfmllr.adapt.online_ivector.estimator import update
from qfmllr.adapt.online_ivector.options import UpdateOptions
from qfmllr.cli.program import program
from qfmllr.io.files import read_object
from qfmllr.io.kaldi.online_ivector.objects import IVECTOR_MODEL
from qfmllr.tables.job import Job
from qfmllr.workflow.online_ivector.tables import summed_stats


@program("MODEL STATS NEW-MODEL", options=UpdateOptions)
def main(job: Job, model_in: str, stats_in: str, out: str, options: UpdateOptions) -> None:
    """Update an i-vector extractor from the statistics of ivector-extractor-acc-stats.

    This is qfmllr's stand-in for Kaldi's program, and is there only for Kaldi's scripts.
    """
    model = read_object(model_in, IVECTOR_MODEL)
    stats = summed_stats([stats_in], model)
    job.save(out, IVECTOR_MODEL, update(model, stats, options, job.map))
    count = stats.counts.sum()
    job.totals(
        f"Overall auxf/frame on training data was {stats.log_likelihood / count:g} per frame "
        f"over {count:g} frames."
    )
