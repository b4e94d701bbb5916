"""Whether --mfcc-config is the front end that the model was trained on.

The likelihood alone cannot tell: cepstra of 8 kHz under a 16 kHz model fit no worse than children's
speech does. So the same speech goes through a rival front end too, and the two are compared.
egs/adapt/front_end_fit.py counts the refusals of right and wrong front ends.
"""

import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.frontend.front_end import FrontEnd, kaldi_front_end
from qfmllr.frontend.mfcc import read_mfcc_config
from qfmllr.model.fit import MISFIT
from qfmllr.settings import option_name
from qfmllr.workflow.system.system import System

# Leads in log-likelihood, per frame and dimension. The model's own front end needs only a small
# one. A guess needs more, since a higher rate also makes children's formants look like adults'.
_OWN_MARGIN, _GUESS_MARGIN = 0.02, 0.09
_OWN_LEAST_FRAMES, _GUESS_LEAST_FRAMES = 100, 500
_FRAMES_SCORED = 500

# From a front end to its cepstra of a sample of the speech: each speaker's utterances.
CepstraOf = Callable[[FrontEnd], Sequence[Sequence[Array]]]


class Rival(NamedTuple):
    front_end: FrontEnd
    is_own: bool  # the model's files describe it; if not, it is the given one at another rate


def find_rival(system: System) -> Rival | None:
    """None if no --mfcc-config was given, or if there is nothing to compare it with."""
    if not (config := system.options.mfcc_config):
        return None
    if own := system.own_front_end():
        is_same = os.path.exists(own.source) and os.path.samefile(own.source, config)
        return None if is_same else Rival(own, True)
    with suppress(QfmllrError):  # the options may be impossible at the other rate
        options, audio = read_mfcc_config(config)
        rate = 16000.0 if options.sample_frequency < 16000 else 8000.0
        options = replace(options, sample_frequency=rate, high_freq=min(options.high_freq, 0))
        if system.takes(options.num_ceps):
            return Rival(kaldi_front_end(config, options, audio), False)
    return None


def _features(system: System, speakers: Sequence[Sequence[Array]]) -> Array:
    """(T, d) of all the speakers, without frames that repeat the last, as in digital silence."""
    parts = [feats for own in speakers for feats in system.pipeline.apply_to_speaker(own)]
    feats = np.concatenate([np.empty((0, system.gmm.dim), np.float32), *parts])
    return feats[1:][(feats[1:] != feats[:-1]).any(axis=1)]


def _log_likelihood(system: System, feats: Array) -> float:
    sample = feats[:: 1 + len(feats) // _FRAMES_SCORED]
    return float(system.alignment_gmm.log_likelihoods(sample).max(axis=1).mean())


def _log_spread(feats: Array) -> float:
    return float(np.linalg.slogdet(np.cov(feats.T))[1] / 2)


def _lead(system: System, rival: Rival, cepstra_of: CepstraOf) -> float | None:
    """By how much the rival's features fit better, per frame and dimension. None if too few."""
    given = _features(system, cepstra_of(system.checked_front_end()))
    other = _features(system, cepstra_of(rival.front_end))
    if min(len(given), len(other)) < (_OWN_LEAST_FRAMES if rival.is_own else _GUESS_LEAST_FRAMES):
        return None
    lead = _log_likelihood(system, other) - _log_likelihood(system, given)
    if not rival.is_own:
        # Features that vary less score higher under any model, as when noise or an empty band
        # fills half of the filters. A guess gets no credit for that.
        lead += min(0.0, _log_spread(other) - _log_spread(given))
    return lead / system.gmm.dim


def check_config(system: System, rival: Rival, cepstra_of: CepstraOf) -> bool:
    """An error if the rival is clearly the right one. False if there is too little speech."""
    given, other, option = system.checked_front_end(), rival.front_end, option_name("mfcc_config")
    # A recipe's file may have changed since the training, but one inside the model has not.
    if rival.is_own and Path(other.source).is_relative_to(system.path) and given.rate < other.rate:
        raise QfmllrError(
            f"{MISFIT}: the model's own '{other.source}' has {other.rate:g} Hz, but "
            f"'{given.source}' has {given.rate:g} Hz; leave out {option}"
        )
    if (lead := _lead(system, rival, cepstra_of)) is None:
        return False
    if not lead > (_OWN_MARGIN if rival.is_own else _GUESS_MARGIN):
        return True
    if rival.is_own:
        better, remedy = f"the model's own '{other.source}'", f"leave out {option}"
    else:
        better, remedy = "the same options", "correct its --sample-frequency"
    raise QfmllrError(
        f"{MISFIT}: the speech fits '{system.path}' clearly better with {better} at "
        f"{other.rate:g} Hz than with '{given.source}' at {given.rate:g} Hz; {remedy}. If the "
        f"model was trained with that file, copy it into the model's directory as mfcc.conf, in "
        f"place of {option}"
    )
