from collections.abc import Iterator
from dataclasses import dataclass

from qfmllr import log
from qfmllr.adapt.cdf import CdfMap, MapOptions, Matcher
from qfmllr.adapt.cdf_stats import CdfStats
from qfmllr.cli.program import program
from qfmllr.errors import QfmllrError
from qfmllr.settings import setting
from qfmllr.tables.cdf_speech import CdfSpeech, FrameOptions
from qfmllr.tables.job import Job
from qfmllr.tables.lookup import MappedLookup, open_utt2spk
from qfmllr.workflow.cdf_files import CDF, CDF_MAP


@dataclass(frozen=True)
class Options(FrameOptions):
    utt2spk: str = setting("", "For maps by utterance onto references by speaker.", metavar="RSPEC")
    num_bins: int = setting(0, "Bins in the data's histograms; 0 is as many as in CDF.", low=0)


@program("CDF FEATS MAPS", options=Options, matching=MapOptions)
def main(job: Job, cdf: str, feats: str, maps: str, options: Options, matching: MapOptions) -> None:
    """Estimate monotone maps that give each dimension of FEATS the distribution in CDF.

    CDF comes from est-cdf: one file for everyone, or a table of references by speaker. MAPS gets a
    map for each utterance, or with --spk2utt for each speaker. No model or transcript is needed.
    """
    if options.spk2utt and options.utt2spk:
        raise QfmllrError("--spk2utt makes maps by speaker, so leave out --utt2spk")
    if options.num_bins == 1:
        raise QfmllrError("--num-bins is 1; it must be at least 2")

    def prepare(reference: CdfStats) -> Matcher:
        if options.post and reference.count and len(reference.classes) == 1:
            raise QfmllrError("the reference has no classes; give --post to est-cdf too")
        return Matcher(reference, matching)

    matchers = MappedLookup(job, cdf, CDF, open_utt2spk(job, options.utt2spk), prepare)
    speech, writer = CdfSpeech(job, feats, options), job.write(maps, CDF_MAP)

    def counted() -> Iterator[tuple[str, Matcher, CdfStats]]:
        for key, utterances in speech:
            if matcher := matchers.get(key):
                stats = CdfStats(matcher.dim, options.num_bins or matcher.num_bins)
                frames = speech.used(utterances, matcher.dim, f"the reference '{cdf}' has")
                yield key, matcher, stats.accumulate(frames)

    def estimate(task: tuple[str, Matcher, CdfStats]) -> tuple[str, float, CdfMap, list[str]]:
        key, matcher, stats = task
        return key, stats.count, *matcher.estimate(stats)

    num_maps, num_weak, total = 0, 0, 0.0
    for key, count, tables, warnings in job.map(estimate, counted()):
        writer.write(key, tables)
        for warning in warnings:
            log.warning(f"For {speech.unit} {key}, {warning}")
        log.detail(f"For {speech.unit} {key}, the map rests on {count:g} frames.")
        num_maps, num_weak, total = num_maps + 1, num_weak + bool(warnings), total + count
    job.totals(
        f"Wrote {num_maps} maps, of which {num_weak} fell back in part or whole.",
        f"Done {job.num_done} utterances ({total:.9g} frames); {job.num_skipped} had errors.",
    )
