"""A trained system, opened from a model directory: Kaldi's or ours."""

import os
from dataclasses import dataclass

import numpy as np

from qfmllr import log
from qfmllr.asr.mfcc import read_mfcc_config
from qfmllr.asr.pipeline import Pipeline
from qfmllr.errors import QfmllrError
from qfmllr.io import recipe
from qfmllr.io.lang import read_symbols
from qfmllr.model.gmm import Gmm
from qfmllr.model.transitions import TransitionModel
from qfmllr.settings import option_name
from qfmllr.workflow.adaptation.front_end import FrontEnd, kaldi_front_end, own_front_end
from qfmllr.workflow.recognition import read_hmms


@dataclass(frozen=True)
class System:
    path: str
    transitions: TransitionModel
    gmm: Gmm  # final.mdl's
    first_gmm: Gmm  # for features that are not yet adapted: final.alimdl's, if there is one
    pipeline: Pipeline
    front_end: FrontEnd | None  # None if nothing says what it is
    phones: dict[str, int] | None  # the model's own phones.txt

    def takes(self, dim: int) -> bool:
        """Whether static features of this dimension lead to the model's."""
        return self.pipeline.accepts(dim) and self.pipeline.output_dim(dim) == self.gmm.dim

    def misfit(self, dim: int) -> str:
        """The end of a message about static features that the model cannot take."""
        return (
            f"{dim} numbers a frame, from which {self.pipeline.describe()} cannot make the "
            f"{self.gmm.dim} that '{self.path}' needs"
        )

    def checked_front_end(self) -> FrontEnd:
        """The front end, for a job that starts from audio."""
        if self.front_end is None:
            raise QfmllrError(
                f"there is no mfcc.conf in '{self.path}' or in a recipe's conf/ around it; give "
                f"the one that it was trained with as {option_name('mfcc_config')} "
                "(an empty file means Kaldi's defaults)"
            )
        if not self.takes(self.front_end.dim):
            raise QfmllrError(f"'{self.front_end.source}' gives {self.misfit(self.front_end.dim)}")
        return self.front_end


def _first_gmm(path: str, gmm: Gmm, transitions: TransitionModel) -> Gmm:
    if not os.path.lexists(name := f"{path}/final.alimdl"):
        return gmm
    twin, twin_transitions = read_hmms(name)
    same_states = np.array_equal(twin_transitions.tuples, transitions.tuples)
    if not (same_states and twin.dim == gmm.dim and np.array_equal(twin.offsets, gmm.offsets)):
        raise QfmllrError(f"'{name}' does not have the states and Gaussians of final.mdl")
    return twin


def _front_end(path: str, mfcc_config: str) -> FrontEnd | None:
    if not (config := mfcc_config or recipe.find_config(path, "mfcc.conf")):
        return None
    if recipe.has_own_cepstra(path):
        return own_front_end(config)
    return kaldi_front_end(config, *read_mfcc_config(config))


def open_system(path: str, mfcc_config: str = "") -> System:
    if not os.path.isdir(path):
        raise QfmllrError(f"'{path}' is no directory; the model is the one that holds final.mdl")
    gmm, transitions = read_hmms(f"{path}/final.mdl")
    if (pipeline := Pipeline.read(path)) is None:
        log.warning(
            f"'{path}' has no cmvn_opts, delta_opts or final.mat; as in Kaldi's scripts, the "
            "speaker's mean is removed and deltas are added"
        )
    phones = read_symbols(f"{path}/phones.txt") if os.path.exists(f"{path}/phones.txt") else None
    first_gmm, front_end = _first_gmm(path, gmm, transitions), _front_end(path, mfcc_config)
    return System(path, transitions, gmm, first_gmm, pipeline or Pipeline(), front_end, phones)
