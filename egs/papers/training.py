"""The models that the experiments train from a recipe's: adaptive, and retrained in one pass."""

from collections.abc import Callable, Iterator

import numpy as np
from experiment import Experiment, estimate
from recogniser import Hypotheses
from speech import Speech, utterances_of, with_feats

from qfmllr import Gmm, apply_transform
from qfmllr.adapt.fmllr import Fmllr
from qfmllr.adapt.mllr import Mllr, sat
from qfmllr.adapt.speech import rebatched
from qfmllr.arrays import Array
from qfmllr.asr import hmm
from qfmllr.model.methods.results import ClassTransforms

PASSES_PER_ROUND = 2  # Gales's section 5.3 has two iterations of Baum-Welch; ours are Viterbi's
MIN_GAUSSIAN_COUNT, VARIANCE_FLOOR = 10.0, 0.01  # as in est-sat-model


def _with_length(feats: Array, num_frames: int) -> Array:
    """The same audio at another sample rate may have one frame more or fewer."""
    if len(feats) == num_frames:
        return feats
    return feats.take(np.arange(num_frames), axis=0, mode="clip")


def _aligned_frames(speech: Speech, labels: Hypotheses) -> tuple[Array, Array]:
    """(T, d) features and (T,) pdfs, of all the utterances that have a path."""
    aligned = [utterance for utterance in utterances_of(speech) if len(labels[utterance.key].pdfs)]
    frames = (_with_length(u.feats, len(labels[u.key].pdfs)) for u in aligned)
    return np.concatenate(list(frames)), np.concatenate([labels[u.key].pdfs for u in aligned])


def _transforms(
    experiment: Experiment, estimator: Fmllr | Mllr, speech: Speech, labels: Hypotheses
) -> dict[str, ClassTransforms]:
    def of_speaker(speaker: str) -> ClassTransforms:
        batches = experiment.recogniser.batches(speech[speaker], labels)
        return estimate(estimator, batches).transforms

    return experiment.workers.by_speaker(of_speaker, speech)


def _train_pass(experiment: Experiment, gmm: Gmm, speech: Speech) -> tuple[Gmm, Hypotheses]:
    labels = experiment.align(speech, lambda speaker: gmm)
    return hmm.update_gmm(gmm, *_aligned_frames(speech, labels), total=0, num_iters=1)[0], labels


def _transformed(speech: Speech, transforms: dict[str, ClassTransforms]) -> Speech:
    return with_feats(
        speech, lambda speaker, feats: apply_transform(transforms[speaker].matrices[0], feats)
    )


def constrained_sat(
    experiment: Experiment, estimator_for: Callable[[Gmm], Fmllr] | None, rounds: int
) -> Iterator[Gmm]:
    """The model after each round. Without an estimator, the control: the same passes alone."""
    gmm, speech, labels = experiment.recogniser.gmm, experiment.train, experiment.train_alignments
    for _ in range(rounds):
        if estimator_for:
            transforms = _transforms(experiment, estimator_for(gmm), speech, labels)
            speech = _transformed(speech, transforms)
        for _ in range(PASSES_PER_ROUND):
            gmm, labels = _train_pass(experiment, gmm, speech)
        yield gmm


def _mllr_pass(
    experiment: Experiment, gmm: Gmm, estimator: Mllr, transforms: dict[str, ClassTransforms]
) -> tuple[Gmm, Hypotheses]:
    speech, tree = experiment.train, estimator.tree
    labels = experiment.align(speech, lambda speaker: transforms[speaker].scorer(gmm, tree))

    def of_speaker(speaker: str) -> list[sat.ClassSums]:
        batches = rebatched(experiment.recogniser.batches(speech[speaker], labels))
        return sat.accumulate(gmm, tree, transforms[speaker], batches)[0]

    by_speaker = experiment.workers.by_speaker(of_speaker, speech)
    stats = [part for own in by_speaker.values() for part in own]
    return sat.reestimate(gmm, stats, MIN_GAUSSIAN_COUNT, VARIANCE_FLOOR), labels


def unconstrained_sat(
    experiment: Experiment, estimator_for: Callable[[Gmm], Mllr], rounds: int
) -> Gmm:
    gmm, labels = experiment.recogniser.gmm, experiment.train_alignments
    for _ in range(rounds):
        estimator = estimator_for(gmm)
        transforms = _transforms(experiment, estimator, experiment.train, labels)
        for _ in range(PASSES_PER_ROUND):
            gmm, labels = _mllr_pass(experiment, gmm, estimator, transforms)
    return gmm


def single_pass_retrained(experiment: Experiment, cepstra: Speech) -> Gmm:
    """The model for other cepstra of the training set, with the original ones' posteriors."""
    recogniser, labels = experiment.recogniser, experiment.train_alignments
    feats, pdfs = _aligned_frames(experiment.train, labels)
    others, _ = _aligned_frames(recogniser.features(cepstra), labels)
    return hmm.alignment_gmm(recogniser.gmm, feats, pdfs, others)[0]


def train_on_channel(experiment: Experiment, cepstra: Speech) -> None:
    """From now on, these other cepstra are the training set, and the model is trained on them.

    It keeps its states. It is retrained in a single pass, and then has ordinary passes of training.
    """
    gmm = single_pass_retrained(experiment, cepstra)
    experiment.train_cepstra, experiment.train = cepstra, experiment.recogniser.features(cepstra)
    for _ in range(PASSES_PER_ROUND):
        gmm, labels = _train_pass(experiment, gmm, experiment.train)
    experiment.recogniser.gmm, experiment.train_alignments = gmm, labels
