from dataclasses import dataclass

from qfmllr.cli.program import Topic, program
from qfmllr.errors import QfmllrError
from qfmllr.io.kaldi.specifiers import is_table
from qfmllr.settings import setting
from qfmllr.tables.job import Job
from qfmllr.workflow.cdf import FrameOptions, count_references


@dataclass(frozen=True)
class Options(FrameOptions):
    num_bins: int = setting(10_000, "Bins in the histogram of each dimension.", low=2)
    utt2spk: str = setting(
        "", "Move each speaker's mean to that of all, before pooling them.", metavar="RSPEC"
    )


@program("FEATS CDF", Topic.PREPARE, options=Options)
def main(job: Job, feats: str, cdf: str, options: Options) -> None:
    """Count the histograms that are the reference for CDF matching.

    CDF is a file for all of FEATS. With --spk2utt it is a table by speaker, and a table without
    --spk2utt is by utterance. FEATS is read once, and sum-stats adds the outputs of several jobs.
    Speakers' differing means widen a pooled reference; --utt2spk removes them, in a second reading.
    """
    if options.utt2spk and is_table(cdf):
        raise QfmllrError("--utt2spk is for one reference of all speakers, so CDF is a file")
    if options.spk2utt and not is_table(cdf):
        raise QfmllrError(f"with --spk2utt the output is a table: write 'ark:{cdf}'")
    count_references(job, feats, cdf, options, options.num_bins, options.utt2spk)
