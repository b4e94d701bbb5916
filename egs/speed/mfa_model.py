#!/usr/bin/env python3
"""Make a stand-in of the real size for MFA's English model, to time and not to use.

The tree (5,616 pdfs) and the metadata are the real ones, from tests/data/acoustic_models/sat in
github.com/MontrealCorpusTools/kalpy. The Gaussians are those of like phones in a small model of
AN4, copied with noise until there are as many as MFA's largest recipes ask for.
"""
# ruff: noqa: RUF001

import argparse
import json
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from qfmllr.arrays import offsets_of
from qfmllr.io.kaldi.models import write_model
from qfmllr.io.kaldi.tree import read_tree
from qfmllr.io.mfa.files import MfaFiles
from qfmllr.kernels.definitions import LEAF, NOWHERE, PDF_CLASS, TABLE
from qfmllr.model.gmm import Gmm
from qfmllr.model.transitions import Model, TransitionModel
from qfmllr.model.tree import Tree
from qfmllr.workflow.system import System, open_system

# For each of AN4's phones, those of MFA's that it stands in for. Marks after a letter are ignored.
_PAIRS = (
    "sil sil,spn spn,AA a ɑ ɒ,AE æ,AH ɐ ə,AO ɔ,AW aw,AY aj,B b,CH tʃ ʃ,D d ɖ ɾ,EH ɛ,ER ɚ ɜ ɝ,"
    "EY e,F f,G ɡ ɟ,HH h ç,IH ɪ,IY i,JH dʒ ʒ,K c k,L l ɫ ʎ,M m ɱ,N n ŋ ɲ,OW o əw,P p,R ɹ,S s,"
    "T t ʈ ʔ,TH θ ð,UW u ʉ ʊ,V v ʋ,W w,Y j,Z z"
)
SOUNDS_LIKE = dict(pair.split(" ", 1) for pair in _PAIRS.split(","))


def reachable_pdfs(tree: Tree, phone: int, pdf_class: int) -> Iterator[int]:
    """Among any neighbours."""
    known, waiting = {tree.central: phone, PDF_CLASS: pdf_class}, [0]
    while waiting:
        kind, key, first, last = tree.nodes[waiting.pop()].tolist()
        if kind == LEAF:
            yield first
            continue
        branches = range(last if kind == TABLE else 2)
        if key in known and kind == TABLE:
            branches = branches[known[key] : known[key] + 1]
        elif key in known:
            answer = tree.questions[last, known[key] : known[key] + 1].any()
            branches = branches[:1] if answer else branches[1:]
        waiting += [node for n in branches if (node := tree.children[first + n]) != NOWHERE]


def transitions_like(small: System, tree: Tree, names: list[str]) -> tuple[TransitionModel, dict]:
    """A transition model for the tree; and for each of its pdfs, a phone and state of `small`."""
    arpabet = {ipa: phone for phone, own in SOUNDS_LIKE.items() for ipa in own.split()}
    topology, tuples, origins = {}, set(), {}
    for phone, name in enumerate(names, 1):
        like = small.phones[arpabet.get(name) or arpabet.get(name[:2]) or arpabet[name[0]]]
        topology[phone] = small.transitions.topology[like]
        for state in range(len(topology[phone]) - 1):
            for pdf in reachable_pdfs(tree, phone, state):
                tuples.add((phone, state, pdf, pdf))
                origins.setdefault(pdf, (like, state))
    return TransitionModel(topology, np.array(sorted(tuples))), origins


def grown(small: System, gmm: Gmm, origins: dict[int, tuple[int, int]], total: int) -> Gmm:
    """The same seed each time, so that final.mdl and final.alimdl have corresponding Gaussians."""
    rng, pools = np.random.default_rng(0), {}
    for phone, state, pdf, _ in small.transitions.tuples.tolist():
        pools.setdefault((phone, state), []).extend(range(*gmm.offsets[pdf : pdf + 2]))
    sizes = np.diff(np.linspace(0, total, len(origins) + 1).astype(int))
    chosen = [np.resize(rng.permutation(pools[origins[pdf]]), n) for pdf, n in enumerate(sizes)]
    weights = np.concatenate([gmm.weights[own] / gmm.weights[own].sum() for own in chosen])
    rows = np.concatenate(chosen)
    variances = 1 / gmm.precisions[rows]
    means = gmm.scaled_means[rows] * variances + rng.normal(0, 0.1 * variances**0.5)
    variances = variances * rng.lognormal(0, 0.1, variances.shape)
    return Gmm.from_moments(weights, means, variances, offsets_of(sizes))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sat", type=Path, help="kalpy's folder with tree and meta.json")
    parser.add_argument("small", help="the zip from egs/mfa/train.py --no-pitch")
    parser.add_argument("out", help="the zip to write")
    parser.add_argument("--gaussians", type=int, default=150_000)
    args = parser.parse_args()
    small, tree = open_system(args.small), read_tree(str(args.sat / "tree"))
    names = ["sil", "spn", *sorted(json.loads((args.sat / "meta.json").read_bytes())["phones"])]
    transitions, origins = transitions_like(small, tree, names)
    with zipfile.ZipFile(args.out, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, gmm in (("final.mdl", small.gmm), ("final.alimdl", small.alignment_gmm)):
            with tempfile.TemporaryDirectory() as folder:
                model = Model(grown(small, gmm, origins, args.gaussians), transitions)
                write_model(f"{folder}/{name}", model)
                archive.write(f"{folder}/{name}", f"english/{name}")
        for name in ("tree", "meta.json"):
            archive.write(args.sat / name, f"english/{name}")
        with MfaFiles(args.small) as files:
            archive.writestr("english/lda.mat", files.read_bytes("lda.mat"))
        table = "".join(f"{name} {n}\n" for n, name in enumerate(["<eps>", *names]))
        archive.writestr("english/phones.txt", table)


if __name__ == "__main__":
    main()
