from typing import Any

from qfmllr.adapt.online_ivector.options import TrainingOptions
from qfmllr.cli.program import CommonWithAllCores, Topic, program
from qfmllr.tables.job import Job
from qfmllr.workflow.online_ivector.corpus_training import StartOptions, train_on_corpus
from qfmllr.workflow.online_ivector.speech import DataOptions


@program(
    "DATA DIR",
    Topic.NEURAL,
    options=TrainingOptions,
    start=StartOptions,
    data=DataOptions,
    common=CommonWithAllCores,
)
def main(job: Job, speech: str, out: str, **options: Any) -> None:
    """Train an online i-vector extractor of Kaldi's kind: its PCA, its UBM and itself.

    This does Kaldi's get_pca_transform.sh, train_diag_ubm.sh and train_ivector_extractor.sh, and
    Kaldi's programs read DIR. DATA is a data directory with features, or any AUDIO of adapt with
    --mfcc-config. After a kill, the same command resumes. An earlier extractor in DIR moves to
    DIR/backup.XXX.
    """
    train_on_corpus(job, speech, out, **options)
