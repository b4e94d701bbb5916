"""Gales, "Maximum likelihood linear transformations for HMM-based speech recognition".

Tables I to III, the variance transforms, and table I again on a second channel. Blocks need a model
with deltas; after a projection the transforms are full. As in the paper, silence counts in full.
"""

import argparse
from collections import ChainMap
from functools import cache, partial
from typing import Any

import channels
import numpy as np
from experiment import Experiment, estimate, positive
from recogniser import Hypotheses
from speech import Recordings, Speech
from training import constrained_sat, single_pass_retrained, unconstrained_sat

from qfmllr import Gmm
from qfmllr.adapt.clustering import build_tree
from qfmllr.adapt.estimator import Incremental
from qfmllr.adapt.fmllr import Fmllr, FmllrOptions
from qfmllr.adapt.mllr import Mllr, MllrOptions
from qfmllr.adapt.speech import Batch, joined, rebatched
from qfmllr.model.gmm import Scorer
from qfmllr.model.methods.results import ClassTransforms

KINDS = ("constrained", "unconstrained")
STATIC_COUNT = 500  # frames for a transform of tables II and III
LEAVES = {"diag": 32, "block": 8}  # of table I's trees: about as many as a speaker can fill


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--rounds", type=positive, default=2, help="of speaker adaptive training")
    add("--diag-count", type=positive, default=200, help="frames for a diagonal one in table I")
    add("--block-count", type=positive, default=1000, help="frames for a block one in table I")
    text = "the slowest rows: normalized-full variances, table III with one transform, SAT by MLLR"
    add("--extras", choices=("true", "false"), default="true", help=text)
    add("--brief", choices=("true", "false"), default="false", help="only the claims' rows")


def new_estimator(
    experiment: Experiment,
    kind: str,
    gmm: Gmm,
    leaves: int = 1,
    form: str = "block",
    min_count: int = STATIC_COUNT,
    **more: Any,
) -> Fmllr | Mllr:
    """With more than one leaf, silence has one of its own."""
    recogniser, tree = experiment.recogniser, None
    if leaves > 1:
        tree = build_tree(gmm, leaves, np.ones(gmm.num_pdfs), recogniser.silence_pdfs)
    options = {"update_type": form, "blocks": str(recogniser.num_blocks), "min_count": min_count}
    if kind == "constrained":
        return Fmllr(gmm, FmllrOptions(**options, **more), tree)
    return Mllr(gmm, MllrOptions(**options, **more), tree)


def incremental(
    experiment: Experiment,
    name: str,
    speech: Speech,
    estimator: Fmllr | Mllr,
    first_pass: Hypotheses,
) -> None:
    """Section 5.2: recognise with the transforms so far, then learn from what was recognised.

    A sentence that is not scored is not recognised again either: it keeps its first pass.
    """
    recogniser, step = experiment.recogniser, experiment.options.score_every

    def recognise(speaker: str) -> Hypotheses:
        adapter, own, found = Incremental(estimator), speech[speaker], {}
        for start in range(0, len(own), step):
            scorer = adapter.transforms.scorer(estimator.gmm, estimator.tree)
            found |= recogniser.decode(scorer, [own[start]])
            batches = recogniser.batches(own[start : start + step], ChainMap(found, first_pass))
            if batches and start + step < len(own):
                adapter.add(joined(batches))
        return found

    experiment.system(name, experiment.scored(speech), recognise)


def table_one(
    experiment: Experiment, prefix: str, speech: Speech, gmm: Gmm, first_pass: Hypotheses
) -> None:
    options = experiment.options
    new = partial(new_estimator, experiment, gmm=gmm)
    for kind in KINDS:
        for form, count in ("diag", options.diag_count), ("block", options.block_count):
            estimator = new(kind, leaves=LEAVES[form], form=form, min_count=count)
            incremental(experiment, f"{prefix}-{kind}-{form}", speech, estimator, first_pass)


def second_channel(experiment: Experiment) -> None:
    """The paper's S5 task, whose model was retrained in a single pass on the second channel."""
    options, workers = experiment.options, experiment.workers
    if not (Recordings.exist_in(options.train) and Recordings.exist_in(options.test)):
        experiment.say("no second channel: it needs wav.scp and an mfcc.conf", "WARNING")
        return
    train = Recordings(options.train, workers).on_speakerphone(
        experiment.train_cepstra, channels.MILD
    )
    test = Recordings(options.test, workers).on_speakerphone(experiment.test_cepstra, channels.MILD)
    gmm, test = single_pass_retrained(experiment, train), experiment.recogniser.features(test)
    if options.brief == "false":
        experiment.unadapted("channel-clean-model", experiment.scored(test))
    first_pass = experiment.unadapted("channel-baseline", test, gmm)
    table_one(experiment, "channel", test, gmm, first_pass)


class StaticAdaptation:
    """Section 5.3: one transform, the same words realigned under it, then the final ones."""

    def __init__(self, experiment: Experiment, first_pass: Hypotheses, kind: str, gmm: Gmm):
        self._experiment, self._first_pass = experiment, first_pass
        self._new_estimator = partial(new_estimator, experiment, kind, gmm)
        self._single = self._new_estimator()
        self._first_iteration = cache(self._realigned)  # all this model's systems share it

    def _realigned(self, speaker: str) -> tuple[ClassTransforms, list[Batch]]:
        recogniser, own = self._experiment.recogniser, self._experiment.test[speaker]
        transforms = estimate(self._single, recogniser.batches(own, self._first_pass)).transforms
        heard = [u._replace(words=self._first_pass[u.key].words) for u in own]
        labels = recogniser.align(transforms.scorer(self._single.gmm, self._single.tree), heard)
        return transforms, recogniser.batches(own, labels)

    def system(self, name: str, num_transforms: int, **more: Any) -> None:
        experiment, estimator = self._experiment, self._new_estimator(num_transforms, **more)

        def scorer_of(speaker: str) -> Scorer:
            single, batches = self._first_iteration(speaker)
            start = single.fitted(estimator.gmm, estimator.tree)
            stats = estimator.accumulate(rebatched(batches, estimator.large_batches), start)
            return experiment.scorer(estimator, speaker, estimator.update(stats, start))

        experiment.decode(name, experiment.scored(experiment.test), scorer_of)


def has_extras(experiment: Experiment) -> bool:
    return experiment.options.extras == "true" and experiment.options.brief == "false"


def table_two(experiment: Experiment, first_pass: Hypotheses) -> None:
    brief = experiment.options.brief == "true"
    variances = ["efficient-full"] if brief else ["diag", "efficient-full"]
    if has_extras(experiment):
        variances.append("normalized-full")
    for kind in KINDS:
        static = StaticAdaptation(experiment, first_pass, kind, experiment.recogniser.gmm)
        for count in (2,) if brief else (1, 2):
            static.system(f"{kind}-{count}", count)
        if kind == "unconstrained":
            for variance in variances:
                static.system(f"variance-{variance}", 2, variance=variance)


def table_three(experiment: Experiment, first_pass: Hypotheses) -> None:
    """Training keeps the states, so the first pass serves the new models too."""
    rounds, extras = experiment.options.rounds, has_extras(experiment)
    static = partial(StaticAdaptation, experiment, first_pass)
    constrained = partial(new_estimator, experiment, "constrained")
    for number, gmm in enumerate(constrained_sat(experiment, constrained, rounds), 1):
        if number < rounds and experiment.options.brief == "true":
            continue
        adaptation = static("constrained", gmm)
        for count in (1, 2) if extras else (2,):
            adaptation.system(f"sat{number}-constrained-{count}", count)

    *_, control = constrained_sat(experiment, None, rounds)
    static("constrained", control).system("control-constrained-2", 2)
    if not extras:
        return

    # Two iterations, since the first shares the frames among Gaussians that are not yet adapted.
    unconstrained = partial(new_estimator, experiment, "unconstrained", num_em_iters=2)
    gmm = unconstrained_sat(experiment, unconstrained, rounds)
    static("unconstrained", gmm).system(f"sat{rounds}-unconstrained-2", 2)


def run(experiment: Experiment) -> Speech:
    for name in "rounds", "diag_count", "block_count":
        experiment.note(name, getattr(experiment.options, name))
    first_pass = experiment.unadapted("baseline", experiment.test)
    table_one(experiment, "incremental", experiment.test, experiment.recogniser.gmm, first_pass)
    table_two(experiment, first_pass)
    table_three(experiment, first_pass)
    second_channel(experiment)
    return experiment.scored(experiment.test)
