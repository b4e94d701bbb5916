"""Bacchiani, "Rapid adaptation for mobile speech applications": figures 2 and 3, beside fMLLR.

The basis is trained on TRAIN at three speeds. The copies are voices that the model has not fitted,
as test speakers are. A basis from TRAIN alone, and one by the paper's own update, are controls.
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace

from experiment import RECIPE_PRIOR_COUNT, RECIPE_SILENCE_WEIGHT, Experiment, estimate, positive
from recogniser import Hypotheses
from speech import Recordings, Speech

from qfmllr.adapt.fmllr import Fmllr, FmllrOptions
from qfmllr.adapt.ivector import Counts, TrainingOptions, accumulate, training
from qfmllr.adapt.ivector.accumulation import CountsBlock, blocks
from qfmllr.adapt.ivector.estimator import Inference
from qfmllr.io.kaldi.datadir import write_lines
from qfmllr.model.methods.eigenvoices import Eigenvoices

SPEEDS = (0.9, 1.1)


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--ivector-dim", type=positive, default=28, help="the largest dimension")
    add("--dim-step", type=positive, default=7, help="between one dimension and the next")
    add("--prior-count", type=float, default=TrainingOptions.prior_count, help="of train-ivector")
    add("--extras", choices=("true", "false"), default="true", help="the two controls")


def training_blocks(
    experiment: Experiment, speech: Speech, labels: Hypotheses
) -> list[CountsBlock]:
    """Every utterance is its own speaker."""
    recogniser = experiment.recogniser

    def of_speaker(speaker: str) -> list[Counts]:
        batches = recogniser.batches(speech[speaker], labels)
        return [accumulate(recogniser.gmm, [batch]) for batch in batches]

    by_speaker = experiment.workers.by_speaker(of_speaker, speech)
    return list(blocks(recogniser.gmm, (counts for own in by_speaker.values() for counts in own)))


def perturbed_blocks(experiment: Experiment) -> list[CountsBlock]:
    recogniser, found = experiment.recogniser, []
    if not Recordings.exist_in(experiment.options.train):
        experiment.say("no other speeds: they need wav.scp and an mfcc.conf", "WARNING")
        return found
    recordings = Recordings(experiment.options.train, experiment.workers)
    for speed in SPEEDS:
        speech = recogniser.features(recordings.at_speed(experiment.train_cepstra, speed))
        labels = experiment.align(speech, lambda speaker: recogniser.gmm)
        found += training_blocks(experiment, speech, labels)
    return found


def stages(
    experiment: Experiment, data: list[CountsBlock], options: TrainingOptions
) -> Iterator[Eigenvoices]:
    """The extractor at the end of each stage of growth."""
    gmm = experiment.recogniser.gmm
    schedule, mapper = options.schedule(), experiment.workers.map
    for extractor in training.train(gmm, Eigenvoices.empty(gmm), data, schedule, options, mapper):
        if len(extractor.history) % options.num_iters == 0:
            yield extractor


def with_ivectors(
    experiment: Experiment,
    name: str,
    extractor: Eigenvoices,
    labels: Hypotheses,
    by_speaker: bool = False,
) -> None:
    recogniser, gmm, test = experiment.recogniser, experiment.recogniser.gmm, experiment.test
    inference, scored = Inference(gmm, extractor.basis), experiment.scored(test)

    def recognise(speaker: str) -> Hypotheses:
        groups = [scored[speaker]] if by_speaker else [[utterance] for utterance in scored[speaker]]
        sources = [test[speaker]] if by_speaker else groups
        counts = [accumulate(gmm, recogniser.batches(source, labels)) for source in sources]
        ivectors, found = inference.expectations(CountsBlock.of(gmm, counts)).means, {}
        for group, ivector in zip(groups, ivectors, strict=True):
            found |= recogniser.decode(extractor.adapted(gmm, ivector), group)
        return found

    experiment.system(name, scored, recognise)


def with_fmllr(experiment: Experiment, first_pass: Hypotheses) -> None:
    """Without the recipes' prior, one utterance is too little for any fMLLR."""
    recogniser, test = experiment.recogniser, experiment.test
    scored = experiment.scored(test)
    fmllr = Fmllr(recogniser.gmm, FmllrOptions(prior_count=RECIPE_PRIOR_COUNT))

    def by_utterance(speaker: str) -> Hypotheses:
        found: Hypotheses = {}
        for utterance in scored[speaker]:
            batches = recogniser.batches([utterance], first_pass, RECIPE_SILENCE_WEIGHT)
            scorer = experiment.scorer(fmllr, speaker, estimate(fmllr, batches))
            found |= recogniser.decode(scorer, [utterance])
        return found

    experiment.system("fmllr-utterance", scored, by_utterance)
    by_speaker = experiment.adapted(fmllr, test, first_pass, RECIPE_SILENCE_WEIGHT)
    experiment.decode("fmllr-speaker", scored, by_speaker)


def run(experiment: Experiment) -> Speech:
    given = experiment.options
    options = TrainingOptions(given.ivector_dim, given.dim_step, prior_count=given.prior_count)
    first_pass = experiment.unadapted("baseline", experiment.test)
    with_fmllr(experiment, first_pass)

    original = training_blocks(experiment, experiment.train, experiment.train_alignments)
    perturbed = perturbed_blocks(experiment)
    experiment.note("dims", sorted(set(options.schedule())))
    experiment.note("prior_count", f"{options.prior_count:g}")
    experiment.note("speeds", list(SPEEDS) if perturbed else [])
    for extractor in stages(experiment, original + perturbed, options):
        with_ivectors(experiment, f"ivector-{extractor.dim}", extractor, first_pass)
    history = (f"{step.dim} {step.log_likelihood:.6f}" for step in extractor.history)
    write_lines(f"{experiment.folder}/history.txt", history)
    with_ivectors(experiment, "ivector-speaker", extractor, first_pass, by_speaker=True)
    if given.extras == "false":
        return experiment.scored(experiment.test)

    *_, extractor = stages(experiment, original + perturbed, replace(options, prior_count=0.0))
    with_ivectors(experiment, "ivector-no-prior", extractor, first_pass)
    if perturbed:
        *_, extractor = stages(experiment, original, options)
        with_ivectors(experiment, "ivector-one-speed", extractor, first_pass)
    return experiment.scored(experiment.test)
