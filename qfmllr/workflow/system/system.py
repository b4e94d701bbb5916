"""A trained system, opened from a model directory, Kaldi's or ours, or from an MFA model."""

import os
from dataclasses import dataclass

import numpy as np

from qfmllr import log
from qfmllr.errors import QfmllrError
from qfmllr.frontend.front_end import (
    Framing,
    FrontEnd,
    kaldi_front_end,
    own_front_end,
    with_pitch,
    with_recipes_pitch,
)
from qfmllr.frontend.mfcc import KaldiAudioOptions, read_mfcc_config
from qfmllr.frontend.pipeline import Pipeline
from qfmllr.io.kaldi import recipe
from qfmllr.io.kaldi.lang import read_symbols
from qfmllr.io.kaldi.models import MODEL
from qfmllr.io.mfa.files import MfaFiles, is_mfa_model, may_be_oldest_mfa_model, why_no_model
from qfmllr.io.mfa.metadata import Metadata, read_metadata, read_phones
from qfmllr.model.gmm import Gmm
from qfmllr.model.transitions import Model, TransitionModel
from qfmllr.settings import option_name
from qfmllr.workflow.recognition import read_hmms
from qfmllr.workflow.system.mfa_features import MfaFeatures, read_mfa_features

_RECIPE_PITCH_COLUMNS = 3  # those of make_mfcc_pitch.sh


@dataclass(frozen=True)
class System:
    path: str
    transitions: TransitionModel
    gmm: Gmm  # final.mdl's
    first_gmm: Gmm  # for features that are not yet adapted: final.alimdl's, if there is one
    pipeline: Pipeline
    front_end: FrontEnd | None  # None if nothing says what it is
    phones: dict[str, int] | None  # the model's own phones.txt
    mfa: Metadata | None = None  # if the model is MFA's

    @property
    def framing(self) -> Framing:
        """The front end's; Kaldi's usual one if there is none."""
        front_end = self.front_end
        return Framing(front_end.frame_shift, front_end.frame_offset) if front_end else Framing()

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
        front_end = self.front_end
        if not self.mfa and self.takes(front_end.dim + _RECIPE_PITCH_COLUMNS):
            front_end = with_recipes_pitch(front_end, self._pitch_config(front_end))
        if not self.takes(front_end.dim):
            raise QfmllrError(f"'{front_end.source}' gives {self.misfit(front_end.dim)}")
        return front_end

    def _pitch_config(self, cepstra: FrontEnd) -> str:
        """Beside the mfcc.conf, or where that is sought."""
        if os.path.exists(beside := os.path.join(os.path.dirname(cepstra.source), "pitch.conf")):
            return beside
        if config := recipe.find_config(self.path, "pitch.conf"):
            return config
        raise QfmllrError(
            f"'{cepstra.source}' gives {self.misfit(cepstra.dim)}; if the model was trained with "
            "make_mfcc_pitch.sh, put its pitch.conf beside that file"
        )


def _checked_twin(name: str, alimdl: Model, gmm: Gmm, transitions: TransitionModel) -> Gmm:
    twin, own = alimdl
    same_states = own is not None and np.array_equal(own.tuples, transitions.tuples)
    if not (same_states and twin.dim == gmm.dim and np.array_equal(twin.offsets, gmm.offsets)):
        raise QfmllrError(f"'{name}' does not have the states and Gaussians of final.mdl")
    return twin


def _first_gmm(path: str, gmm: Gmm, transitions: TransitionModel) -> Gmm:
    if not os.path.lexists(name := f"{path}/final.alimdl"):
        return gmm
    return _checked_twin(name, Model(*read_hmms(name)), gmm, transitions)


def _front_end(path: str, mfcc_config: str) -> FrontEnd | None:
    if not (config := mfcc_config or recipe.find_config(path, "mfcc.conf")):
        return None
    if recipe.has_own_cepstra(path):
        return own_front_end(config)
    return kaldi_front_end(config, *read_mfcc_config(config))


def _mfa_front_end(source: str, features: MfaFeatures, mfcc_config: str) -> FrontEnd:
    options, audio = features.cepstra, KaldiAudioOptions()
    if mfcc_config:
        options, audio = read_mfcc_config(mfcc_config)
    cepstra = kaldi_front_end(mfcc_config or source, options, audio)
    return with_pitch(cepstra, options, features.pitch) if features.pitch else cepstra


def _mfa_models(files: MfaFiles) -> tuple[TransitionModel, Gmm, Gmm]:
    """Unpacking a full-size model is most of a short job, so its twin gets a second thread."""
    from concurrent.futures import ThreadPoolExecutor

    name = "final.alimdl"
    with ThreadPoolExecutor(1) as pool:
        twin = pool.submit(files.read, name, MODEL) if name in files else None
        gmm, transitions = files.read("final.mdl", MODEL)
    if transitions is None:
        raise QfmllrError(f"'{files.location('final.mdl')}' is a single GMM, with no HMMs")
    if twin is None:
        return transitions, gmm, gmm
    return transitions, gmm, _checked_twin(files.location(name), twin.result(), gmm, transitions)


def _open_mfa_system(path: str, mfcc_config: str) -> System:
    with MfaFiles(path) as files:
        meta = read_metadata(files)
        if meta.is_empty:
            log.warning(
                f"'{path}' has no meta.json or meta.yaml; it is taken for an MFA model from before "
                "version 1.0, with that version's front end and the phones of the dictionary"
            )
        transitions, gmm, first_gmm = _mfa_models(files)
        features = read_mfa_features(files, meta, gmm.dim)
        phones = read_phones(files, meta, len(transitions.topology))
    front_end = _mfa_front_end(meta.source, features, mfcc_config)
    return System(path, transitions, gmm, first_gmm, features.pipeline, front_end, phones, meta)


def open_system(path: str, mfcc_config: str = "") -> System:
    if is_mfa_model(path) or (
        may_be_oldest_mfa_model(path) and not (mfcc_config or recipe.find_config(path, "mfcc.conf"))
    ):
        return _open_mfa_system(path, mfcc_config)
    if not os.path.isdir(path):
        raise QfmllrError(f"'{path}' is no directory, nor a zip: {why_no_model(path)}")
    gmm, transitions = read_hmms(f"{path}/final.mdl")
    if (pipeline := Pipeline.read(path)) is None:
        log.warning(
            f"'{path}' has no cmvn_opts, delta_opts or final.mat; as in Kaldi's scripts, the "
            "speaker's mean is removed and deltas are added"
        )
    phones = read_symbols(f"{path}/phones.txt") if os.path.exists(f"{path}/phones.txt") else None
    first_gmm, front_end = _first_gmm(path, gmm, transitions), _front_end(path, mfcc_config)
    return System(path, transitions, gmm, first_gmm, pipeline or Pipeline(), front_end, phones)
