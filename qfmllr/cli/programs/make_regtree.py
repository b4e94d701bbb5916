from dataclasses import dataclass

import numpy as np

from qfmllr.adapt.clustering import build_tree
from qfmllr.cli.program import Topic, program
from qfmllr.errors import QfmllrError
from qfmllr.io.files import read_object
from qfmllr.io.kaldi.models import read_model
from qfmllr.io.kaldi.objects import VECTOR
from qfmllr.io.kaldi.regtree import REGTREE
from qfmllr.settings import Settings, integers, setting
from qfmllr.tables.job import Job


@dataclass(frozen=True)
class Options(Settings):
    max_leaves: int = setting(32, "The number of base classes.", low=1)
    sil_phones: str = setting(
        "", "Give these phones one class, split off at the root.", metavar="1:2:3"
    )
    state_occs: str = setting(
        "", "Each pdf's occupancy (final.occs); else all are equal.", metavar="FILE"
    )


@program("MODEL TREE", Topic.PREPARE, options=Options)
def main(job: Job, model_in: str, tree_out: str, options: Options) -> None:
    """Build a regression class tree, in the format of gmm-make-regtree."""
    gmm, transitions = read_model(model_in)
    occupancies = (
        read_object(options.state_occs, VECTOR) if options.state_occs else np.ones(gmm.num_pdfs)
    )
    if len(occupancies) != gmm.num_pdfs or not np.isfinite(occupancies).all():
        raise QfmllrError(
            f"'{options.state_occs}' has {np.isfinite(occupancies).sum()} finite occupancies, "
            f"but '{model_in}' has {gmm.num_pdfs} pdfs"
        )
    phones = integers(options.sil_phones, "--sil-phones")
    if phones and not transitions:
        raise QfmllrError(f"'{model_in}' is a single GMM, which has no phones for --sil-phones")
    silence = transitions.pdfs_of_phones(phones) if transitions else np.zeros(0, int)
    tree = build_tree(gmm, options.max_leaves, occupancies, silence)
    job.save(tree_out, REGTREE, tree)
    job.totals(f"Built a tree of {tree.num_bases} base classes over {gmm.num_gaussians} Gaussians.")
