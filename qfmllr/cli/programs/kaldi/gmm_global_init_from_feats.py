from dataclasses import dataclass

from qfmllr import log
from qfmllr.adapt.online_ivector.options import UbmUpdateOptions
from qfmllr.adapt.online_ivector.ubm import grow
from qfmllr.adapt.ubm import sample_frames
from qfmllr.cli.program import program
from qfmllr.io.kaldi.models import MODEL
from qfmllr.model.transitions import Model
from qfmllr.settings import setting
from qfmllr.tables.features import read_features_of_one_dimension
from qfmllr.tables.job import Job


@dataclass(frozen=True)
class Options(UbmUpdateOptions):
    num_gauss: int = setting(100, "The final number of Gaussians.", low=1)
    num_gauss_init: int = setting(0, "The first number; 0 means the final one.")
    num_iters: int = setting(50, "EM iterations; the mixture grows during the first half.", low=1)
    num_frames: int = setting(200_000, "Train on a random sample of this many frames.", low=1)
    srand: int = setting(0, "Seeds the sample and the start.", low=0)


@program("FEATS UBM", options=Options)
def main(job: Job, feats: str, out: str, options: Options) -> None:
    """Train a diagonal UBM on a sample of the frames.

    This is qfmllr's stand-in for Kaldi's program, and is there only for Kaldi's scripts.
    """
    utterances = (frames for _, frames in read_features_of_one_dimension(job, feats))
    sample = sample_frames(utterances, options.num_frames, options.srand)
    job.done()
    first, last = options.num_gauss_init, options.num_gauss
    sizes = first if 0 < first < last else last, last
    steps = grow(sample, sizes, options.num_iters, options, options.srand, job.map)
    for iteration, (ubm, log_likelihood) in enumerate(steps):
        log.info(
            f"Likelihood per frame on iteration {iteration} was {log_likelihood:g} over "
            f"{len(sample)} frames; it leaves {ubm.num_gaussians} Gaussians."
        )
    job.save(out, MODEL, Model(ubm))
