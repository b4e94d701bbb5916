from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain

from qfmllr import log
from qfmllr.adapt.cdf_stats import CdfStats, Frames
from qfmllr.cli.program import program
from qfmllr.errors import QfmllrError
from qfmllr.io.files import put_object
from qfmllr.io.specifiers import is_table
from qfmllr.settings import setting
from qfmllr.tables.cdf_speech import CdfSpeech, FrameOptions
from qfmllr.tables.job import Job
from qfmllr.workflow.cdf_files import CDF


@dataclass(frozen=True)
class Options(FrameOptions):
    num_bins: int = setting(10_000, "Bins in the histogram of each dimension.", low=2)


@program("FEATS CDF", options=Options)
def main(job: Job, feats: str, cdf: str, options: Options) -> None:
    """Count the histograms that are the reference for CDF matching.

    CDF is a file for all of FEATS. With --spk2utt it is a table by speaker, and a table without
    --spk2utt is by utterance. FEATS is read once, and sum-stats adds the outputs of several jobs.
    """
    if options.spk2utt and not is_table(cdf):
        raise QfmllrError(f"with --spk2utt the output is a table: write 'ark:{cdf}'")
    speech, dim, total = CdfSpeech(job, feats, options), 0, 0.0

    def count(whose: str, utterances: Iterable[tuple[str, Frames]]) -> CdfStats | None:
        nonlocal dim, total
        rest = iter(utterances)
        if (first := next(rest, None)) is None:
            return None
        dim = dim or first[1].feats.shape[1]
        frames = speech.used(chain([first], rest), dim, "earlier utterances have")
        stats = CdfStats(dim, options.num_bins).accumulate(frames)
        if not stats.count:
            log.warning(f"For {whose}, all weights are zero; maps onto this will be the identity")
        total += stats.count
        return stats

    if is_table(cdf):
        writer = job.write(cdf, CDF)
        for key, utterances in speech:
            if stats := count(f"{speech.unit} {key}", utterances):
                writer.write(key, stats)
            else:
                job.suspect(f"'{options.spk2utt}', key '{key}': no utterance is left to count")
    else:
        output = job.output(cdf)
        if stats := count(f"'{feats}'", (pair for _, own in speech for pair in own)):
            put_object(output, CDF, stats, job.binary)
    job.totals(
        f"Done {job.num_done} utterances ({total:.9g} frames); {job.num_skipped} had errors."
    )
