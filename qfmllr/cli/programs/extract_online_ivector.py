from typing import Any

from qfmllr.adapt.online_ivector.options import ExtractionOptions
from qfmllr.cli.program import CommonWithAllCores, Topic, program
from qfmllr.tables.job import Job
from qfmllr.workflow.online_ivector.extraction import OutputOptions, extract_corpus
from qfmllr.workflow.online_ivector.speech import DataOptions


@program(
    "EXTRACTOR DATA OUT",
    Topic.NEURAL,
    options=ExtractionOptions,
    output=OutputOptions,
    data=DataOptions,
    common=CommonWithAllCores,
)
def main(job: Job, extractor: str, speech: str, out: str, **options: Any) -> None:
    """Extract the online i-vectors that nnet3 and chain models take.

    This does Kaldi's extract_ivectors_online.sh, and Kaldi's scripts take OUT as their
    --online-ivector-dir. EXTRACTOR is an extractor's directory, Kaldi's or train-online-ivector's,
    or a Vosk model's folder. DATA is a data directory with features, or any AUDIO of adapt; its
    cepstra then follow --mfcc-config, or the extractor's own mfcc.conf.
    """
    extract_corpus(job, (extractor, speech, out), **options)
