"""HCLG = self-loops(det(H o C o min(det(L o G)))), in the steps of Kaldi's mkgraph.sh.

Determinising in the log semiring brings the costs of words forward, which lets a search prune
early. OpenFst, through kaldifst, does the graph algorithms; what concerns HMMs is done on arrays.
Unlike Kaldi, we do not minimise at the end: self-loops would split most of the merged states again.
"""

from typing import Any

import kaldifst
import numpy as np

from qfmllr.arrays import Array, offsets_of, runs
from qfmllr.asr.openfst import Fst, as_fst, as_graph
from qfmllr.errors import QfmllrError
from qfmllr.kernels.definitions import LEAF, NOWHERE, PDF_CLASS, SPLIT, Hmms
from qfmllr.model.graph import Graph
from qfmllr.model.transitions import TransitionModel
from qfmllr.model.tree import Tree


def _determinized_product(left: Graph, right: Graph) -> Fst:
    sorted_left = as_fst(left)
    kaldifst.arcsort(sorted_left, sort_type="olabel")
    product = kaldifst.compose(sorted_left, as_fst(right))
    if not product.num_states:
        raise QfmllrError("the lexicon has no pronunciation for any sentence of the language model")
    kaldifst.determinize_star(product, use_log=True)
    return product


def _find_pdfs(tree: Tree, windows: Array, pdf_class: int) -> Array:
    """(W,) the pdf for each of the (W, width) windows of phones, or NOWHERE."""
    pdfs = np.full(len(windows), NOWHERE)
    rows, nodes = np.arange(len(windows)), np.zeros(len(windows), int)
    questions = np.pad(tree.questions, ((0, 1), (0, max(windows.max(), pdf_class) + 1)))
    while len(rows):
        kind, key, first, last = tree.nodes[nodes].T
        pdfs[rows[kind == LEAF]] = first[kind == LEAF]
        value = np.where(key == PDF_CLASS, pdf_class, windows[rows, key])
        splits = kind == SPLIT
        branch = np.where(splits, questions[last * splits, value] == 0, value)
        goes_on = splits | ((kind != LEAF) & (value < last))
        rows, nodes = rows[goes_on], tree.children[(first + branch)[goes_on]]
        rows, nodes = rows[nodes != NOWHERE], nodes[nodes != NOWHERE]
    return pdfs


def _hmm_graph(windows: Array, tree: Tree, hmms: Hmms) -> tuple[list[Any], Array]:
    """The arcs of H without self-loops or costs; and (W,) the label that it has for each window.

    State 0 is between phones. Windows with the same phone and pdfs share an HMM and its label.
    """
    classes = range(hmms.moves[:, :, 1:3].max() + 1)
    columns = [windows[:, tree.central], *(_find_pdfs(tree, windows, c) for c in classes)]
    distinct, hmm_of = np.unique(np.column_stack(columns), axis=0, return_inverse=True)
    forward_pdfs = np.repeat(np.arange(len(hmms.pdf_offsets) - 1), np.diff(hmms.pdf_offsets))
    first_ids = {
        (phone, state, forward, loop): first
        for forward, (phone, state, loop, first) in zip(
            forward_pdfs.tolist(), hmms.tuples.tolist(), strict=True
        )
    }
    all_moves = [[move for move in own if move[0] >= 0] for own in hmms.moves.tolist()]
    all_follows = hmms.follows.tolist()
    arcs, num_states = [], 1
    for label, (phone, *pdfs) in enumerate(distinct.tolist(), 1):
        moves, follows = all_moves[hmms.topology_of[phone]], all_follows[hmms.topology_of[phone]]
        states = [0, *range(num_states, num_states + len(moves))]  # after no move, and after each
        num_states += len(moves)
        for move, (state, forward, loop, index, _) in enumerate(moves, 1):
            if (first := first_ids.get((phone, state, pdfs[forward], pdfs[loop]))) is None:
                raise QfmllrError(
                    f"the tree is not this model's: it gives phone {phone} a pdf that the model "
                    "does not have for it"
                )
            targets = [0] * follows[move][0] + [states[move]] * any(follows[move][1:])
            arcs += [
                (source, target, first + index, 0 if source else label, 0.0)
                for source, followers in zip(states, follows, strict=False)
                if followers[move]
                for target in targets
            ]
    return arcs, hmm_of.ravel() + 1


def _with_self_loops(graph: Graph, model: TransitionModel, costs: Array) -> Graph:
    """Add the self-loops, and the (ids + 1,) costs of all transitions.

    As in Kaldi's graphs, an HMM state's self-loop comes after the transition that leaves it. So a
    state of the graph gets a copy for each self-loop that its incoming arcs call for.
    """
    size = model.num_ids + 1
    loop_of_tuple = np.zeros(len(model.tuples), np.int64)
    loop_of_tuple[model.tuple_of[1:][model.is_self_loop[1:]]] = (
        1 + model.is_self_loop[1:].nonzero()[0]
    )
    loop_of = np.append(0, loop_of_tuple[model.tuple_of[1:]])
    arrivals = np.append(
        graph.targets.astype(np.int64) * size + loop_of[graph.inputs], graph.start * size
    )
    copies, targets = np.unique(arrivals, return_inverse=True)
    originals, loops = np.divmod(copies, size)

    moves = graph.arcs.copy()
    moves[:, 2] = (graph.costs + np.append(np.float32(0), costs[1:])[graph.inputs]).view(np.int32)
    moves[:, 3] = targets[:-1]
    sizes = np.diff(graph.offsets)[originals]
    (looping,) = loops.nonzero()
    columns = loops[looping], 0 * looping, costs[loops[looping]].view(np.int32), looping
    arcs = np.insert(
        moves[runs(graph.offsets[originals], sizes)],
        offsets_of(sizes)[looping],
        np.column_stack(columns),
        axis=0,
    )
    return Graph(int(targets[-1]), offsets_of(sizes + (loops > 0)), arcs, graph.finals[originals])


def decoding_graph(
    model: TransitionModel, tree: Tree, hmms: Hmms, lexicon: Graph, grammar: Graph
) -> Graph:
    """From transition-ids to words. Inputs of `lexicon` that are not phones disambiguate it."""
    lg = _determinized_product(lexicon, grammar)
    kaldifst.minimize_encoded(lg)
    symbols = sorted(set(np.unique(lexicon.inputs).tolist()) - {0, *model.topology})
    fst, meanings = kaldifst.compose_context(symbols, tree.width, tree.central, lg)
    clg = as_graph(fst)
    del lg, fst

    # Label 0 of CLG is epsilon. Any other means a window of phones, or else it disambiguates.
    is_window = np.array([len(own) == tree.width and own[tree.central] > 0 for own in meanings])
    windows = np.array([meanings[label] for label in np.flatnonzero(is_window)])
    arcs, hmm_labels = _hmm_graph(windows, tree, hmms)
    labels = np.arange(len(meanings))
    labels[1:] += hmm_labels.max()
    labels[is_window] = hmm_labels
    clg.inputs[:] = labels[clg.inputs]
    arcs += [(0, 0, model.num_ids + own, own, 0.0) for own in labels[~is_window][1:].tolist()]

    hclg = as_graph(_determinized_product(Graph.from_arcs(arcs, {0: 0.0}), clg))
    hclg.inputs[hclg.inputs > model.num_ids] = 0
    return _with_self_loops(hclg, model, hmms.costs)
