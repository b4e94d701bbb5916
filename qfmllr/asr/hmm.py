"""Whole models: the flat start, and re-estimation from frames aligned to transition-ids."""

import numpy as np

from qfmllr.arrays import Array, offsets_of
from qfmllr.asr import training
from qfmllr.asr.projection import estimate_mllt
from qfmllr.asr.training import Mixture
from qfmllr.model.gmm import Gmm
from qfmllr.model.transitions import HmmState, TransitionModel

NUM_STATES = 3
VARIANCE_FLOOR = 0.01  # as a share of the variance of all frames
TRANSITION_FLOOR = 0.01


def _join(mixtures: list[Mixture]) -> Gmm:
    weights, means, variances = (np.concatenate(part) for part in zip(*mixtures, strict=True))
    sizes = np.array([len(mixture.weights) for mixture in mixtures])
    return Gmm.from_moments(weights, means, variances, offsets_of(sizes))


def _mixtures(gmm: Gmm) -> list[Mixture]:
    weights = np.maximum(gmm.weights.astype(np.float64), 1e-20)
    parts = (np.split(part, gmm.offsets[1:-1]) for part in (weights, gmm.means, gmm.variances))
    return [Mixture(*mixture) for mixture in zip(*parts, strict=True)]


def _frames_by_pdf(pdfs: Array, num_pdfs: int) -> list[Array]:
    counts = np.bincount(pdfs, minlength=num_pdfs)
    return np.split(np.argsort(pdfs, kind="stable"), np.cumsum(counts)[:-1])


def _overall(feats: Array) -> Mixture:
    """One Gaussian for all frames, from an even sample of them."""
    return training.single_gaussian(feats[:: 1 + len(feats) // 50000], np.array(1e-6))


def flat_start(num_phones: int, feats: Array) -> tuple[Gmm, TransitionModel]:
    """Left-to-right HMMs for phones 1 to `num_phones`. Every state has the Gaussian of `feats`."""
    states = [HmmState(s, s, ((s, 0.75), (s + 1, 0.25))) for s in range(NUM_STATES)]
    topology = dict.fromkeys(range(1, num_phones + 1), (*states, HmmState(-1, -1, ())))
    pdfs = np.arange(num_phones * NUM_STATES)
    tuples = np.column_stack([1 + pdfs // NUM_STATES, pdfs % NUM_STATES, pdfs, pdfs])
    return _join([_overall(feats)] * len(pdfs)), TransitionModel(topology, tuples)


def update_transitions(old: TransitionModel, alignment: Array) -> TransitionModel:
    """Relative frequencies, floored. A state seen fewer than five times stays as it was."""
    state, counts = old.tuple_of[1:], np.bincount(alignment, minlength=old.num_ids + 1)[1:]
    totals = np.bincount(state, counts)[state]
    shares = np.maximum(counts / np.maximum(totals, 1), TRANSITION_FLOOR)
    shares /= np.bincount(state, shares)[state]
    log_probs = np.where(totals >= 5, np.log(shares), old.log_probs[1:])
    return TransitionModel(old.topology, old.tuples, np.append(0, log_probs))


def update_gmm(
    gmm: Gmm, feats: Array, pdfs: Array, total: int, num_iters: int, restart: bool = False
) -> tuple[Gmm, float]:
    """Train each pdf on its frames, mixing up towards `total` Gaussians in all.

    `restart` begins from single Gaussians, so the features may be new to the model.
    Also returns the log-likelihood per frame.
    """
    overall, loglike = _overall(feats), 0.0
    floor = VARIANCE_FLOOR * overall.variances[0]
    frames = _frames_by_pdf(pdfs, gmm.num_pdfs)
    sizes = training.share_gaussians(np.array([len(own) for own in frames]), total)
    mixtures = [overall] * gmm.num_pdfs if restart else _mixtures(gmm)
    for pdf, own in enumerate(frames):
        if len(own):
            mixtures[pdf], gained = training.train_mixture(
                mixtures[pdf], feats[own], floor, sizes[pdf], num_iters
            )
            loglike += gained
    return _join(mixtures), loglike / len(feats)


def alignment_gmm(gmm: Gmm, feats: Array, pdfs: Array, unadapted: Array) -> tuple[Gmm, float]:
    """The same Gaussians, re-estimated on `unadapted` with the posteriors from `feats`."""
    mixtures, loglike = _mixtures(gmm), 0.0
    floor = VARIANCE_FLOOR * _overall(unadapted).variances[0]
    for pdf, own in enumerate(_frames_by_pdf(pdfs, gmm.num_pdfs)):
        if len(own):
            mixtures[pdf], gained = training.reestimate(
                mixtures[pdf], feats[own], floor, unadapted[own]
            )
            loglike += gained
    return _join(mixtures), loglike / len(feats)


def mllt(gmm: Gmm, feats: Array, pdfs: Array) -> tuple[Array, float]:
    """The MLLT matrix for the model's Gaussians, and its log-likelihood gain per frame."""
    pairs = zip(_mixtures(gmm), _frames_by_pdf(pdfs, gmm.num_pdfs), strict=True)
    stats = [training.gaussian_covariances(mix, feats[own]) for mix, own in pairs if len(own)]
    counts, covariances = (np.concatenate(part) for part in zip(*stats, strict=True))
    return estimate_mllt(counts, covariances)
