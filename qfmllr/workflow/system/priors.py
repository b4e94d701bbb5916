"""Which prior the whole job uses: the one asked for, or else the best that the model offers."""

from typing import NamedTuple

from qfmllr import log
from qfmllr.adapt.fmllr.options import USUAL_PRIOR_COUNT, USUAL_PRIOR_MAX_COUNT
from qfmllr.adapt.prior.training import PriorOptions, train_prior
from qfmllr.errors import QfmllrError, located
from qfmllr.io.kaldi import recipe
from qfmllr.io.kaldi.readers import TableReader
from qfmllr.model.methods.fmllr_prior import FmllrPrior
from qfmllr.workflow.fmllr_prior import TRANSFORMS, global_matrices, read_prior
from qfmllr.workflow.system.system import System

_MOST_SPEAKERS = 500  # to learn from at every start; train-fmllr-prior takes any number


class ChosenPrior(NamedTuple):
    description: str  # for the log and the report
    frames: float = 0.0  # of a count prior
    max_count: float = float("inf")  # of speech, at which a count prior has faded
    learned: FmllrPrior | None = None


def choose_prior(system: System) -> ChosenPrior:
    """A prior that was asked for must be usable. One that was only found may give way."""
    options = system.options
    if options.prior:
        learned = read_prior(options.prior, system.gmm)
        return ChosenPrior(f"the prior in '{options.prior}'", learned=learned)
    if options.prior_count >= 0:
        return _by_count(options.prior_count)
    try:
        if stored := system.stored_prior():
            path, prior = stored
            with located(f"'{path}'"):
                prior.check_model(system.gmm)
            return ChosenPrior(f"the prior in '{path}'", learned=prior)
    except QfmllrError as error:
        log.warning(f"The model's stored prior is not used: {error}")
    if tables := recipe.find_training_transforms(system.path):
        try:
            return _learned(tables, system)
        except QfmllrError as error:
            log.warning(f"No prior is learned from the model's training transforms: {error}")
    count, max_count = USUAL_PRIOR_COUNT, USUAL_PRIOR_MAX_COUNT
    description = f"a prior of {count:g} frames, fading out at {max_count:g} frames"
    return ChosenPrior(description, count, max_count)


def _by_count(count: float) -> ChosenPrior:
    return ChosenPrior(f"a prior of {count:g} frames" if count else "no prior", count)


def _learned(tables: list[str], system: System) -> ChosenPrior:
    matrices = {}
    for path in tables:
        with TableReader(f"ark:{path}", TRANSFORMS) as table:
            matrices.update(global_matrices(path, table, system.gmm.dim))
    stride = len(matrices) // (_MOST_SPEAKERS + 1) + 1
    sample = dict(list(matrices.items())[::stride])
    source = f"'{system.path}/trans.*'"
    with located(source):
        prior, _ = train_prior(system.gmm, sample, PriorOptions())
    speakers = f"{prior.num_speakers} of the {len(matrices)} transforms"
    return ChosenPrior(f"a prior learned from {speakers} in {source}", learned=prior)
