"""The benchmark's synthetic workload: Kaldi files of the size and shape of a real test set.

Usage: workload.py DIR [SPEAKERS]
"""

import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from qfmllr.adapt.clustering import build_tree
from qfmllr.arrays import Array, offsets_of
from qfmllr.io.files import write_object
from qfmllr.io.kaldi.models import write_model
from qfmllr.io.kaldi.objects import CM, MATRIX
from qfmllr.io.kaldi.posteriors import GAUSS_POSTERIORS, POSTERIORS
from qfmllr.io.kaldi.regtree import REGTREE
from qfmllr.io.kaldi.writers import TableWriter
from qfmllr.model.gmm import Gmm
from qfmllr.model.posteriors import GaussPosteriors, Posteriors
from qfmllr.model.transitions import HmmState, Model, TransitionModel

DIM, PHONES, CONTEXTS, UTTERANCES, FRAMES = 40, 42, 12, 20, 357
SILENCE_SHARE, SILENCE_WEIGHT = 0.3, 0.01


def make_gmm(rng: np.random.Generator, sizes: Array, dim: int = DIM) -> Gmm:
    """Like a model after LDA: early dimensions tell states apart, and a state's Gaussians overlap.

    Log variances follow the first four means and have noise, so no small subspace holds them and
    Q-fMLLR needs as much refinement as on real speech.
    """
    pdfs, total = np.repeat(np.arange(len(sizes)), sizes), sizes.sum()
    centres = rng.normal(size=(len(sizes), dim)) * 2.5 / np.sqrt(1 + np.arange(dim) / 2)
    means = centres[pdfs] + 0.45 * rng.normal(size=(total, dim))
    loadings = np.r_[np.ones((1, dim)), rng.normal(size=(3, dim))]
    factors = means[:, :4] / means[:, :4].std(axis=0) @ loadings
    variances = 0.7 * np.exp(0.25 * factors + 0.3 * rng.normal(size=(total, dim)))
    weights = rng.gamma(8, size=total)
    offsets = offsets_of(sizes)
    return Gmm.from_moments(
        weights / np.add.reduceat(weights, offsets[:-1])[pdfs], means, variances, offsets
    )


def make_model(
    rng: np.random.Generator, contexts: int = CONTEXTS, sizes: tuple[int, int] = (9, 13)
) -> Model:
    """Three-state phones; pdf j has the transition-ids 2j + 1 (its self-loop) and 2j + 2."""
    states = [HmmState(s, s, ((s, 0.75), (s + 1, 0.25))) for s in range(3)]
    topology = dict.fromkeys(range(1, PHONES + 1), (*states, HmmState(-1, -1, ())))
    pdfs = np.arange(PHONES * 3 * contexts)
    tuples = np.column_stack([1 + pdfs // (3 * contexts), pdfs // contexts % 3, pdfs, pdfs])
    return Model(make_gmm(rng, rng.integers(*sizes, len(pdfs))), TransitionModel(topology, tuples))


def make_path(rng: np.random.Generator, frames: int) -> Array:
    """Transition-ids through random phones and contexts, about three frames a state."""
    phones = np.where(rng.random(frames) < SILENCE_SHARE, 0, rng.integers(1, PHONES, frames))
    contexts = np.where(phones == 0, 0, rng.integers(CONTEXTS, size=frames))
    pdfs = ((3 * phones[:, None] + np.arange(3)) * CONTEXTS + contexts[:, None]).ravel()
    path = np.repeat(pdfs, rng.geometric(1 / 3, len(pdfs)))[: frames + 1]
    return 2 * path[:-1] + 1 + (path[1:] != path[:-1])


def make_utterance(rng: np.random.Generator, gmm: Gmm, voice: Array) -> tuple[Array, Posteriors]:
    """Frames from one path, and posteriors as from a lattice: two entries per frame on average."""
    frames = int(rng.integers(FRAMES - 120, FRAMES + 121))
    paths = np.column_stack([make_path(rng, frames) for _ in range(4)])
    pdfs = (paths - 1) // 2
    chosen = gmm.offsets[pdfs[:, 0]] + rng.integers(gmm.sizes[pdfs[:, 0]])
    feats = gmm.means[chosen] + np.sqrt(gmm.variances[chosen]) * rng.normal(size=(frames, gmm.dim))
    weights = np.repeat(rng.random((frames, 4)) < [1, 1 / 3, 1 / 3, 1 / 3], 9, axis=0)[:frames]
    weights = weights * np.array([1, 0.05, 0.02, 0.01])
    weights *= np.where(pdfs < 3 * CONTEXTS, SILENCE_WEIGHT, 1) / weights.sum(axis=1, keepdims=True)
    used = weights > 0
    post = Posteriors(
        offsets_of(used.sum(axis=1)), paths[used].astype(np.int32), weights[used].astype(np.float32)
    )
    return (feats @ voice[:, :-1].T + voice[:, -1]).astype(np.float32), post


def write_speech(rng: np.random.Generator, folder: Path, model: Model, speakers: int) -> None:
    gmm, transitions = model
    assert transitions
    groups = {f"s{s:03}": [f"s{s:03}-{u:02}" for u in range(UTTERANCES)] for s in range(speakers)}
    with ExitStack() as stack:
        codecs = {"feats": MATRIX, "compressed": CM, "post": POSTERIORS, "gpost": GAUSS_POSTERIORS}
        tables = [
            stack.enter_context(
                TableWriter(f"ark,scp:{folder}/{name}.ark,{folder}/{name}.scp", codec)
            )
            for name, codec in codecs.items()
        ]
        for keys in groups.values():
            voice = (
                np.eye(DIM, DIM + 1)
                + np.c_[0.04 * rng.normal(size=(DIM, DIM)), 0.2 * rng.normal(size=DIM)]
            )
            for key in keys:
                feats, post = make_utterance(rng, gmm, voice)
                by_pdf = post.mapped(transitions.pdf_of)
                shares = gmm.posteriors(feats, by_pdf)[0].weights
                gpost = GaussPosteriors(by_pdf.offsets, by_pdf.ids, gmm.sizes[by_pdf.ids], shares)
                for table, value in zip(tables, (feats, feats, post, gpost), strict=True):
                    table.write(key, value)
    (folder / "utt2spk").write_text(
        "".join(f"{key} {s}\n" for s, keys in groups.items() for key in keys)
    )
    (folder / "spk2utt").write_text(
        "".join(f"{s} {' '.join(keys)}\n" for s, keys in groups.items())
    )


def make_ubm(gmm: Gmm, size: int = 64) -> Gmm:
    """The model's Gaussians merged into the leaves of a regression tree."""
    leaves = build_tree(gmm, size, np.ones(gmm.num_pdfs), np.zeros(0, int)).base_of
    shares = (leaves == np.arange(size)[:, None]) * gmm.weights.astype(np.float64)
    weights = shares.sum(axis=1)
    means, squares = (
        shares @ moment / weights[:, None] for moment in (gmm.means, gmm.means**2 + gmm.variances)
    )
    return Gmm.from_moments(weights / weights.sum(), means, squares - means**2)


def main(folder: Path, speakers: int) -> None:
    rng = np.random.default_rng(0)
    folder.mkdir(parents=True, exist_ok=True)
    model = make_model(rng)
    write_model(f"{folder}/final.mdl", model)
    write_model(f"{folder}/final.dubm", Model(make_ubm(model.gmm)))
    write_model(f"{folder}/large.mdl", make_model(rng, contexts=80, sizes=(25, 36)))
    tree = build_tree(model.gmm, 8, np.ones(model.gmm.num_pdfs), np.arange(3 * CONTEXTS))
    write_object(f"{folder}/regtree", REGTREE, tree)
    write_speech(rng, folder, model, speakers)


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), int(sys.argv[2]) if len(sys.argv) > 2 else 140)
