"""Varadarajan, Povey and Chu, "Quick fMLLR": table 1 and figure 1.

As in the paper, MODEL-DIR should be trained speaker-adaptively: final.alimdl makes the first pass,
and final.mdl is adapted. TRAIN is not read.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

from experiment import RECIPE_SILENCE_WEIGHT, Experiment, whole_numbers
from speech import Speech

from qfmllr import QfmllrError
from qfmllr.adapt.fmllr import Fmllr, FmllrOptions
from qfmllr.adapt.qfmllr import Qfmllr, QuickOptions
from qfmllr.adapt.speech import log_likelihood
from qfmllr.model.gmm import Scorer


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--ranks", type=whole_numbers, default="1,2,5,10,20", help="below the feature dimension")
    add("--iterations", type=whole_numbers, default="1,3,6", help="of accumulation and update")
    add("--open-graph", type=Path, help="if --graph is of a closed task: one to compare it with")


def run(experiment: Experiment) -> Speech:
    recogniser, test = experiment.recogniser, experiment.test
    gmm, iterations = recogniser.final_gmm, experiment.options.iterations
    ranks = [rank for rank in experiment.options.ranks if rank < gmm.dim]
    if not ranks:
        raise QfmllrError(f"--ranks has none below the feature dimension, {gmm.dim}")
    experiment.note("ranks", ranks)
    experiment.note("iterations", iterations)
    experiment.note("adaptive", int(gmm is not recogniser.gmm))

    scored, first_pass = experiment.scored(test), experiment.unadapted("first-pass", test)
    if experiment.options.open_graph:
        other = recogniser.with_graph(experiment.options.open_graph)
        experiment.system("open-task", scored, lambda spk: other.decode(other.gmm, scored[spk]))
    batches = {
        speaker: recogniser.batches(own, first_pass, RECIPE_SILENCE_WEIGHT)
        for speaker, own in test.items()
    }
    num_frames = sum(batch.post.total() for own in batches.values() for batch in own)

    def system(name: str, scorer_of: Callable[[str], Scorer]) -> None:
        """Decodes, and measures the likelihood of the first pass's states, with the Jacobian."""
        likelihoods = {}

        def measured(speaker: str) -> Scorer:
            scorer = scorer_of(speaker)
            likelihoods[speaker] = log_likelihood(gmm, scorer, batches[speaker])
            if len(likelihoods) == len(test):
                experiment.measure(name, "loglike", sum(likelihoods.values()) / num_frames)
            return scorer

        experiment.decode(name, scored, measured)

    def adapted(name: str, estimator: Fmllr) -> None:
        system(name, experiment.adapted(estimator, test, first_pass, RECIPE_SILENCE_WEIGHT))

    system("baseline", lambda speaker: gmm)
    for count in iterations:
        options = FmllrOptions(num_em_iters=count)
        adapted(f"exact-iter{count}", Fmllr(gmm, options))
        for rank in ranks:
            adapted(f"rank{rank}-iter{count}", Qfmllr(gmm, options, QuickOptions(rank, refine=0)))
    for rank in ranks:
        safe = QuickOptions(rank, safe=True, refine=0)
        adapted(f"rank{rank}-safe", Qfmllr(gmm, FmllrOptions(), safe))
    adapted("default", Qfmllr(gmm, FmllrOptions(), QuickOptions()))
    return scored
