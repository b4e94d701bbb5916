from typing import Any

from qfmllr.cli.program import CommonWithAllCores, Topic, program
from qfmllr.tables.job import Job
from qfmllr.workflow.adaptation.corpus_run import adapt_corpus
from qfmllr.workflow.adaptation.options import AdaptOptions, CorpusOptions, PassOptions
from qfmllr.workflow.search.options import SearchOptions
from qfmllr.workflow.system import SystemOptions


@program(
    "MODEL AUDIO OUT",
    Topic.WHOLE_JOB,
    system=SystemOptions,
    passes=PassOptions,
    search=SearchOptions,
    corpus=CorpusOptions,
    common=CommonWithAllCores,
)
def main(job: Job, model: str, audio: str, out: str, **options: Any) -> None:
    """Adapt to the speakers of recordings; write adapted features, word times and a report.

    MODEL is a model directory, Kaldi's or ours, or a Montreal Forced Aligner model's zip, folder or
    hub name. AUDIO is a Kaldi data directory; one recording; a folder in which each subfolder is a
    speaker, with a transcript beside each recording (text, TextGrid, ELAN, CHAT or subtitles);
    LibriSpeech, LJSpeech, VCTK, TIMIT or Sphinx's lists; or a table in CSV, TSV or JSON Lines.
    Speech is aligned if it has transcripts, and else decoded.
    OUT becomes a Kaldi data directory; open its report.html to see whom adaptation helped.
    """
    job.hide_progress()
    adapt_corpus(job, model, audio, out, AdaptOptions(**options))
