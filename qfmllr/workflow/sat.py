"""One iteration of speaker adaptive training with MLLR transforms, over tables."""

import math

from qfmllr.adapt.mllr import sat
from qfmllr.errors import QfmllrError
from qfmllr.io.spool import Spool
from qfmllr.model.gmm import Gmm
from qfmllr.model.methods.results import ModelTransforms
from qfmllr.model.regtree import RegressionTree
from qfmllr.tables.job import Job
from qfmllr.tables.lookup import MappedLookup
from qfmllr.tables.speech import Speech


def reestimate_model(
    job: Job,
    gmm: Gmm,
    tree: RegressionTree,
    mllr: MappedLookup[ModelTransforms],
    speech: Speech,
    min_gaussian_count: float,
    variance_floor: float,
) -> Gmm:
    """The new model. The speakers' statistics wait in a spool, as they are read several times."""
    stats: Spool[sat.ClassSums] = Spool()
    total = count = 0.0
    for speaker in speech:
        if (transforms := mllr.get(speaker.key)) is None:
            continue
        by_class, log_likelihood = sat.accumulate(gmm, tree, transforms, speaker.batches())
        total += log_likelihood
        for part in by_class:
            stats.append(part)
            count += part.sums[:, 0].sum()
    job.require_work()
    if not count:
        raise QfmllrError(f"nothing was done: '{mllr.name}' has a transform for none of the speech")
    job.totals(speech.tally())
    if not math.isnan(total):  # Gaussian posteriors come without likelihoods
        job.totals(
            f"Overall log-likelihood per frame was {total / count:.7g} over {count:g} frames."
        )
    return sat.reestimate(gmm, stats, min_gaussian_count, variance_floor)
