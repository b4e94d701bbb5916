"""Regression class trees, as gmm-make-regtree writes them."""

import numpy as np

from qfmllr.arrays import offsets_of
from qfmllr.errors import FormatError
from qfmllr.io.kaldi.tokens import Codec, Decoder, Encoder
from qfmllr.model.regtree import RegressionTree


def _read_tree(source: Decoder) -> RegressionTree:
    source.expect("<REGTREE>")
    source.expect("<NUMNODES>")
    nodes = source.integer()
    source.expect("<PARENTS>")
    parents = source.index_vector()
    for token in ("</PARENTS>", "<BASECLASSES>", "<NUMBASECLASSES>"):
        source.expect(token)
    members = []
    for _ in range(source.count("base classes")):
        source.expect("<CLASS>")
        source.integer()
        members.append(source.integers(2 * source.count("Gaussians")).reshape(-1, 2))
        source.expect("</CLASS>")
    source.expect("</BASECLASSES>")
    rising = len(parents) == nodes > 0 and (parents[:-1] > np.arange(nodes - 1)).all()
    if not (
        rising
        and parents.max() == parents[-1] == nodes - 1
        and max(parents.min(), 1) == len(members)
    ):
        raise FormatError("the regression tree's nodes do not form a tree over its base classes")
    pdfs, places = np.concatenate(members).T
    if not (all(map(len, members)) and 0 <= pdfs.min() <= pdfs.max() < len(pdfs)):
        raise FormatError("the regression tree has an empty class or an impossible pdf")
    sizes = np.bincount(pdfs)
    gaussians = offsets_of(sizes)[pdfs].astype(np.int64) + places
    if not np.array_equal(np.sort(gaussians), np.arange(len(pdfs))):
        raise FormatError("the regression tree does not list every Gaussian once")
    base_of = np.empty(len(pdfs), np.int32)
    base_of[gaussians] = np.repeat(np.arange(len(members)), list(map(len, members)))
    return RegressionTree(parents, base_of, sizes)


def _write_tree(out: Encoder, tree: RegressionTree) -> None:
    out.token("<REGTREE>", "<NUMNODES>")
    out.integer(len(tree.parents))
    out.token("<PARENTS>")
    out.index_vector(tree.parents)
    out.token("</PARENTS>", "<BASECLASSES>", "<NUMBASECLASSES>")
    out.integer(tree.num_bases)
    pdfs = np.repeat(np.arange(len(tree.sizes)), tree.sizes)
    pairs = np.column_stack([pdfs, np.arange(len(pdfs)) - offsets_of(tree.sizes)[pdfs]])
    for base in range(tree.num_bases):
        members = pairs[tree.base_of == base]
        out.newline()
        out.token("<CLASS>")
        out.integers(np.array([base, len(members), *members.ravel()]))
        out.token("</CLASS>")
    out.token("</BASECLASSES>")
    out.newline()


REGTREE = Codec("regression trees", _read_tree, _write_tree)
