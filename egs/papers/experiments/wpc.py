"""Doh and Stern, "Weighted principal component MLLR for speaker adaptation".

Table 1 and both figures. Each speaker's first sentences, transcribed, adapt the model for the
others. In a list of settings the first is the one that the report judges; the others are for the
figures, and for choosing it on development speakers. With --sphinx-k, the judged form has the
feature scales of the paper's recogniser, which are measured on TRAIN. Otherwise TRAIN is not read.
"""

import argparse
from typing import Any, NamedTuple

import numpy as np
from experiment import RECIPE_SILENCE_WEIGHT, Experiment, whole_numbers
from speech import Speech, frames_of, lifter_of, select, with_feats
from sphinx_scales import sphinx_scales

from qfmllr import Gmm, QfmllrError
from qfmllr.adapt.mllr import Mllr, MllrOptions
from qfmllr.adapt.mllr.components import ModelSpread, principal_components
from qfmllr.arrays import Array

PAPERS_COMPONENTS = 15
PAPERS_FORM = {"eigenvectors": "model", "shrink_toward": "zero", "standardize": False}
FORMS = {
    "sphinx": PAPERS_FORM,
    "paper": PAPERS_FORM,
    "standardized": PAPERS_FORM | {"standardize": True},
    "own": {"eigenvectors": "speaker", "shrink_toward": "identity", "standardize": True},
}


def values_of_k(text: str) -> list[str]:
    """Each as it is spelled in a system's name."""
    try:
        values = [word if word == "auto" else f"{float(word):g}" for word in text.split(",")]
    except ValueError:
        values = ["-1"]
    if not all(value == "auto" or 0 <= float(value) < np.inf for value in values):
        raise argparse.ArgumentTypeError(f"takes numbers such as 50,200, or auto, not '{text}'")
    return list(dict.fromkeys(values))


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    text = "for adaptation; after the first number, only the main rows are run"
    add("--sentences", type=whole_numbers, default="5", help=text)
    add("--silence-weight", type=float, default=RECIPE_SILENCE_WEIGHT, help="in the estimates")
    add("--components", type=whole_numbers, default="35,5,10,15,25", help="for PC-MLLR")
    add("--wpc-k", type=values_of_k, default="100", help="for the paper's form")
    add("--standardized-k", type=values_of_k, default="50", help="for that form, standardised")
    add("--own-k", type=values_of_k, default="200,1000", help="for est-mllr's own form")
    add("--sphinx-k", type=values_of_k, help="for the paper's form with Sphinx's feature scales")
    add("--sphinx-components", type=whole_numbers, default="15", help="for PC-MLLR with those")


class Task(NamedTuple):
    """A model, with the speech that adapts it and the speech that tests it."""

    gmm: Gmm
    adapt: Speech
    test: Speech

    def scaled(self, factors: Array) -> "Task":
        """In other units. Recognition and plain MLLR are the same, but not the components."""
        gmm = self.gmm.with_means(self.gmm.means * factors, self.gmm.variances * factors**2)
        parts = (with_feats(part, lambda speaker, x: x * factors) for part in self[1:])
        return Task(gmm, *parts)


def in_sphinx_units(experiment: Experiment, task: Task) -> Task:
    if experiment.recogniser.num_blocks != 3:
        raise QfmllrError("--sphinx-k needs a model of cepstra with deltas, and no projection")
    cepstra, feats = experiment.train_cepstra, experiment.train
    speakers = ((frames_of(cepstra[speaker]), frames_of(feats[speaker])) for speaker in feats)
    return task.scaled(sphinx_scales(speakers, lifter_of(experiment.options.train)))


def note_components(experiment: Experiment, form: str, gmm: Gmm) -> None:
    """The running share of the eigenvalues, which is figure 2, and where the largest ones lie."""
    spread = ModelSpread.of(gmm, np.arange(gmm.num_gaussians))
    units = spread.deviations if FORMS[form]["standardize"] else np.ones(gmm.dim)
    values, directions = (part[0] for part in principal_components(spread.scatters, units, True))
    shares = np.cumsum(values) / values.sum()
    experiment.note(f"shares-{form}", [f"{share:.5f}" for share in shares])
    by_dimension = ((directions[:, :PAPERS_COMPONENTS] * units[:, None]) ** 2).sum(axis=1)
    by_block = by_dimension.reshape(experiment.recogniser.num_blocks, -1).sum(axis=1)
    experiment.note(f"blocks-{form}", [f"{count:.0f}" for count in by_block])


def run(experiment: Experiment) -> Speech:
    options, most = experiment.options, max(experiment.options.sentences)
    rest = experiment.scored(select(experiment.test, slice(most, None)))
    if not rest:
        raise QfmllrError(f"no speaker of '{options.test}' has over {most} sentences")
    task = Task(experiment.recogniser.gmm, select(experiment.test, slice(most)), rest)
    labels = experiment.align(task.adapt, lambda speaker: task.gmm)
    tasks = dict.fromkeys(FORMS, task)
    ks = {"paper": options.wpc_k, "standardized": options.standardized_k, "own": options.own_k}
    components = {"paper": options.components}
    if options.sphinx_k:
        tasks["sphinx"] = in_sphinx_units(experiment, task)
        ks = {"sphinx": options.sphinx_k} | ks
        components = {"sphinx": options.sphinx_components} | components
    judged = next(iter(ks))

    experiment.note("sentences", options.sentences)
    experiment.note("silence_weight", f"{options.silence_weight:g}")
    experiment.note("forms", list(ks))
    for form, values in ks.items():
        experiment.note(f"k-{form}", values)
        experiment.note(f"components-{form}", components.get(form, []))
        if form != "own":
            note_components(experiment, form, tasks[form].gmm)

    def supervised(name: str, sentences: int, form: str, **settings: Any) -> None:
        """One full transform, however few the frames."""
        gmm, adapt, test = tasks[form]
        mllr = Mllr(gmm, MllrOptions(min_count=0.0, **FORMS[form] | settings))
        adapt = select(adapt, slice(sentences))
        if sentences != options.sentences[0]:
            name = f"from{sentences}-{name}"
        experiment.decode(
            name, test, experiment.adapted(mllr, adapt, labels, options.silence_weight)
        )

    def pc(sentences: int, form: str, count: int) -> None:
        supervised(f"pc{count}-{form}", sentences, form, method="pc", num_components=count)

    def wpc(sentences: int, form: str, k: str) -> None:
        wpc_k = k if k == "auto" else float(k)
        supervised(f"wpc{k}-{form}", sentences, form, method="wpc", wpc_k=wpc_k)

    experiment.unadapted("baseline", rest)
    first, *others = options.sentences
    supervised("mllr", first, "paper")
    for form, counts in components.items():
        for count in counts:
            pc(first, form, count)
    pc15 = {"method": "pc", "num_components": PAPERS_COMPONENTS}
    supervised("pc-identity", first, judged, **pc15, shrink_toward="identity")
    for form in "standardized", "own":
        supervised(f"pc-{form}", first, form, **pc15)
    for form, values in ks.items():
        for k in values:
            wpc(first, form, k)

    for sentences in others:
        supervised("mllr", sentences, "paper")
        pc(sentences, judged, components[judged][0])
        for form in components:
            wpc(sentences, form, ks[form][0])
        for k in ks["own"]:
            wpc(sentences, "own", k)
    return rest
