"""Doh and Stern, "Weighted principal component MLLR for speaker adaptation".

Table 1 and both figures. Each speaker's first sentences, transcribed, adapt the model for the
others. TRAIN is not read. In a list of k the first is the one that the report judges; the others
are for choosing it on development speakers.
"""

import argparse
from typing import Any

import numpy as np
from experiment import RECIPE_SILENCE_WEIGHT, Experiment, positive, whole_numbers
from speech import Speech, select

from qfmllr import Gmm, QfmllrError
from qfmllr.adapt.mllr import Mllr, MllrOptions
from qfmllr.adapt.mllr.components import ModelSpread, principal_components
from qfmllr.arrays import Array

PAPERS_COMPONENTS = 15
FORMS = {
    "paper": {"eigenvectors": "model", "shrink_toward": "zero", "standardize": False},
    "standardized": {"eigenvectors": "model", "shrink_toward": "zero", "standardize": True},
    "own": {"eigenvectors": "speaker", "shrink_toward": "identity", "standardize": True},
}


def values_of_k(text: str) -> list[float]:
    try:
        values = [float(word) for word in text.split(",")]
    except ValueError:
        values = [-1.0]
    if not all(0 <= value < np.inf for value in values):
        raise argparse.ArgumentTypeError(f"takes numbers such as 50,200, not '{text}'")
    return list(dict.fromkeys(values))


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--sentences", type=positive, default=5, help="for adaptation")
    text = "for PC-MLLR; the report judges the first"
    add("--components", type=whole_numbers, default="35,5,10,15,25", help=text)
    add("--wpc-k", type=values_of_k, default="100", help="for the paper's form")
    add("--standardized-k", type=values_of_k, default="50", help="for that form, standardised")
    add("--own-k", type=values_of_k, default="200,1000", help="for est-mllr's own form")


def eigenvalue_shares(gmm: Gmm, standardize: bool) -> Array:
    """(d,) the running share of the model's eigenvalues, largest first: the paper's figure 2."""
    spread = ModelSpread.of(gmm, np.arange(gmm.num_gaussians))
    units = spread.deviations if standardize else np.ones(gmm.dim)
    values = principal_components(spread.scatters, units, shared=True)[0][0]
    return np.cumsum(values) / values.sum()


def run(experiment: Experiment) -> Speech:
    options, gmm = experiment.options, experiment.recogniser.gmm
    adapt = select(experiment.test, slice(options.sentences))
    rest = experiment.scored(select(experiment.test, slice(options.sentences, None)))
    if not rest:
        raise QfmllrError(f"no speaker of '{options.test}' has over {options.sentences} sentences")
    labels = experiment.align(adapt, lambda speaker: gmm)
    ks = {"paper": options.wpc_k, "standardized": options.standardized_k, "own": options.own_k}
    experiment.note("sentences", options.sentences)
    experiment.note("components", options.components)
    for form in "paper", "standardized":
        shares = eigenvalue_shares(gmm, FORMS[form]["standardize"])
        experiment.note(f"shares-{form}", [f"{share:.5f}" for share in shares])

    def supervised(name: str, **settings: Any) -> None:
        """One full transform, however few the frames."""
        mllr = Mllr(gmm, MllrOptions(min_count=0.0, **settings))
        experiment.decode(
            name, rest, experiment.adapted(mllr, adapt, labels, RECIPE_SILENCE_WEIGHT)
        )

    experiment.unadapted("baseline", rest)
    supervised("mllr")
    for count in options.components:
        supervised(f"pc{count}-paper", method="pc", num_components=count, **FORMS["paper"])
    pc = {"method": "pc", "num_components": PAPERS_COMPONENTS}
    supervised("pc-identity", **pc, **FORMS["paper"] | {"shrink_toward": "identity"})
    for form in "standardized", "own":
        supervised(f"pc-{form}", **pc, **FORMS[form])
    for form, values in ks.items():
        experiment.note(f"k-{form}", [f"{k:g}" for k in values])
        for k in values:
            supervised(f"wpc{k:g}-{form}", method="wpc", wpc_k=k, **FORMS[form])
    return rest
