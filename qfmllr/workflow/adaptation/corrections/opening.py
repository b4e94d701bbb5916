"""The way in, which costs a job without corrections nothing."""

from typing import TYPE_CHECKING

from qfmllr.tables.job import Job
from qfmllr.workflow.adaptation.speech import CorpusSpeech

if TYPE_CHECKING:
    from qfmllr.workflow.adaptation.corrections.study import Corrections


def open_corrections(job: Job, speech: CorpusSpeech, folder: str) -> "Corrections | None":
    if not folder:
        return None
    from qfmllr.workflow.adaptation.corrections.study import Corrections

    return Corrections(job, speech, folder)
