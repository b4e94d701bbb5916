from dataclasses import dataclass

from qfmllr.adapt.online_ivector.ubm import Selector
from qfmllr.cli.program import program
from qfmllr.errors import QfmllrError
from qfmllr.io.kaldi.posteriors import POSTERIORS
from qfmllr.settings import Settings, setting
from qfmllr.tables.features import read_features
from qfmllr.tables.job import Job
from qfmllr.workflow.online_ivector.folder import read_ubm


@dataclass(frozen=True)
class Options(Settings):
    n: int = setting(50, "The most Gaussians for a frame.", low=1)
    min_post: float = setting(0.0, "Smaller posteriors are pruned.", low=0)


@program("MODEL FEATS POST", options=Options)
def main(job: Job, model: str, feats: str, post: str, options: Options) -> None:
    """Write the posteriors of each frame's best Gaussians in a UBM.

    This is qfmllr's stand-in for Kaldi's program, and is there only for Kaldi's scripts.
    """
    if options.min_post >= 1:
        raise QfmllrError("--min-post must be below 1")
    ubm = read_ubm(model)
    select, writer = Selector(ubm, options.n, options.min_post), job.write(post, POSTERIORS)
    total = num_frames = 0.0
    for key, frames in read_features(job, feats, ubm.dim):
        posteriors, log_likelihood = select(frames)
        writer.write(key, posteriors)
        total, num_frames = total + log_likelihood, num_frames + len(frames)
        job.done()
    job.totals(
        f"Done {job.num_done} files, {job.num_skipped} with errors, average UBM log-likelihood is "
        f"{total / (num_frames or 1):g} over {num_frames:.0f} frames."
    )
