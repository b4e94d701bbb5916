from dataclasses import dataclass

from qfmllr.adapt.cdf import MapOptions
from qfmllr.cli.program import Topic, program
from qfmllr.errors import QfmllrError
from qfmllr.settings import setting
from qfmllr.tables.job import Job
from qfmllr.workflow.cdf import FrameOptions, estimate_maps


@dataclass(frozen=True)
class Options(FrameOptions):
    utt2spk: str = setting("", "For maps by utterance onto references by speaker.", metavar="RSPEC")
    num_bins: int = setting(0, "Bins in the data's histograms; 0 is as many as in CDF.", low=0)


@dataclass(frozen=True)
class HalfMapOptions(MapOptions):
    heading = MapOptions.heading

    strength: float = setting(0.5, "How far a map goes from the identity; the paper's is 1.", low=0)


@program("CDF FEATS MAPS", Topic.ESTIMATE, options=Options, matching=HalfMapOptions)
def main(job: Job, cdf: str, feats: str, maps: str, options: Options, matching: MapOptions) -> None:
    """Estimate monotone maps that move each dimension of FEATS toward the distribution in CDF.

    CDF comes from est-cdf: one file for everyone, or a table of references by speaker. MAPS gets a
    map for each utterance, or with --spk2utt for each speaker. No model or transcript is needed.
    """
    if options.spk2utt and options.utt2spk:
        raise QfmllrError("--spk2utt makes maps by speaker, so leave out --utt2spk")
    if options.num_bins == 1:
        raise QfmllrError("--num-bins is 1; it must be at least 2")
    estimate_maps(job, cdf, feats, maps, options, matching, options.utt2spk, options.num_bins)
