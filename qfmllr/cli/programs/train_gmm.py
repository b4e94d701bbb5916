from dataclasses import dataclass

from qfmllr.arrays import Array
from qfmllr.asr import hmm
from qfmllr.cli.program import Topic, program
from qfmllr.errors import QfmllrError
from qfmllr.io.kaldi.models import MODEL, read_hmms
from qfmllr.io.kaldi.objects import MATRIX
from qfmllr.model.transitions import Model
from qfmllr.settings import Settings, setting
from qfmllr.tables.features import usable
from qfmllr.tables.job import Job
from qfmllr.workflow.recognition import aligned_utterances, joined


@dataclass(frozen=True)
class Options(Settings):
    num_iters: int = setting(4, "EM iterations within the aligned states.", low=1)
    mix_up: int = setting(0, "Split Gaussians towards this total.", low=0)
    restart: bool = setting(False, "Start from single Gaussians, as new features need.")
    align_feats: str = setting(
        "",
        "Make an alignment model: the same Gaussians, fitted once to these features.",
        metavar="RSPEC",
    )


@program("MODEL-IN FEATS ALI MODEL-OUT", Topic.TRAIN, options=Options)
def main(job: Job, model_in: str, feats: str, ali: str, model_out: str, options: Options) -> None:
    """Re-estimate a model from aligned features, which it holds in memory."""
    if options.align_feats and (options.restart or options.mix_up):
        raise QfmllrError(
            "--align-feats keeps the Gaussians, so --restart and --mix-up cannot apply"
        )
    gmm, transitions = read_hmms(model_in)
    unadapted = job.lookup(options.align_feats, MATRIX) if options.align_feats else None
    utterances: list[tuple[Array, ...]] = []
    dim = None if options.restart else gmm.dim
    for key, frames, ids in aligned_utterances(job, feats, ali, transitions, dim):
        if unadapted is None:
            utterances.append((frames, ids))
        elif (other := unadapted.get(key)) is None or len(other) != len(frames):
            job.skip(unadapted.name, key, f"there is no entry of {len(frames)} frames")
        elif usable(job, unadapted.name, key, other, dim):
            utterances.append((frames, ids, other))
    frames, ids, *others = joined(job, utterances)
    utterances.clear()

    pdfs = transitions.pdf_of[ids]
    if others:
        gmm, loglike = hmm.alignment_gmm(gmm, frames, pdfs, others[0])
    else:
        gmm, loglike = hmm.update_gmm(
            gmm, frames, pdfs, options.mix_up, options.num_iters, options.restart
        )
        transitions = hmm.update_transitions(transitions, ids)
    job.save(model_out, MODEL, Model(gmm, transitions))
    job.totals(
        f"{gmm.num_gaussians} Gaussians, log-likelihood {loglike:.3f} over {len(ids)} frames",
        f"Done {job.num_done} utterances; {job.num_skipped} had errors.",
    )
