from typing import Any

from qfmllr.adapt.online_ivector.options import AccumulationOptions
from qfmllr.cli.program import Topic, program
from qfmllr.io.files import put_object
from qfmllr.io.kaldi.online_ivector.objects import IVECTOR_MODEL_STATS
from qfmllr.tables.job import Job
from qfmllr.workflow.online_ivector.corpus_training import accumulate_corpus
from qfmllr.workflow.online_ivector.speech import DataOptions


@program("EXTRACTOR DATA STATS", Topic.NEURAL, options=AccumulationOptions, data=DataOptions)
def main(job: Job, extractor: str, speech: str, stats: str, **options: Any) -> None:
    """Accumulate one job's statistics for an iteration of train-online-ivector on a cluster.

    EXTRACTOR is a directory; train-online-ivector --num-iters=0 makes the first. STATS is in the
    format of Kaldi's ivector-extractor-acc-stats, and est-online-ivector adds such files.
    """
    output = job.output(stats)
    result = accumulate_corpus(job, extractor, speech, **options)
    put_object(output, IVECTOR_MODEL_STATS, result, job.binary)
