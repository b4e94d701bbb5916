"""Grouping a model's pdfs by phone and HMM state, whatever their context.

New speakers differ from the model's phone by phone. So Gaussians of one phone's state should move
together, even where they lie far apart.
"""

import numpy as np

from qfmllr.adapt.clustering import build_tree
from qfmllr.arrays import Array
from qfmllr.model.gmm import Gmm
from qfmllr.model.merging import merged_by_group
from qfmllr.model.regtree import RegressionTree
from qfmllr.model.transitions import TransitionModel


def phone_states(transitions: TransitionModel, num_pdfs: int) -> Array:
    """(pdfs,) groups, counted from 0. Phones that share a pdf, as word positions do, are one."""
    phones, states = np.tile(transitions.tuples[:, :2], (2, 1)).T
    pdfs = transitions.tuples[:, 2:].T.ravel()
    # Pdfs take the lowest number among their phones, and phones among their pdfs, until all agree.
    of_phone = np.arange(phones.max() + 1)
    of_pdf = np.full(num_pdfs, len(of_phone))
    while not np.array_equal(of_pdf[pdfs], of_phone[phones]):
        np.minimum.at(of_pdf, pdfs, of_phone[phones])
        np.minimum.at(of_phone, phones, of_pdf[pdfs])
    first_state = np.full(num_pdfs, states.max())
    np.minimum.at(first_state, pdfs, states)
    groups: Array = np.unique(of_pdf * (states.max() + 1) + first_state, return_inverse=True)[1]
    return groups


def tree_of_states(gmm: Gmm, state_of: Array, silence_pdfs: Array) -> RegressionTree:
    """A regression tree with a leaf for each group of pdfs in `state_of`, and one for silence."""
    merged = merged_by_group(gmm, state_of[gmm.pdf_of])
    count = merged.num_gaussians
    states = Gmm(merged.weights, merged.scaled_means, merged.precisions, np.arange(count + 1))
    tree = build_tree(states, count, np.ones(count), state_of[silence_pdfs])
    return RegressionTree(tree.parents, tree.base_of[state_of[gmm.pdf_of]], gmm.sizes)
