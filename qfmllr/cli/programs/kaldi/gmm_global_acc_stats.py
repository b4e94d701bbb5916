from dataclasses import dataclass

from qfmllr.cli.program import program
from qfmllr.settings import Settings, setting
from qfmllr.tables.job import Job
from qfmllr.workflow.drop_in.gmm_passes import accumulate_ubm


@dataclass(frozen=True)
class Options(Settings):
    gselect: str = setting("", "The Gaussians to use in each frame.", metavar="RSPEC")
    weights: str = setting("", "A weight for each frame.", metavar="RSPEC")


@program("MODEL FEATS ACCS", options=Options)
def main(job: Job, model: str, feats: str, accs: str, options: Options) -> None:
    """Accumulate statistics for gmm-global-est, which updates a UBM.

    This is qfmllr's stand-in for Kaldi's program, and is there only for Kaldi's scripts.
    """
    accumulate_ubm(job, model, feats, accs, options.gselect, options.weights)
