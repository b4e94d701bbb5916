"""Small random models, and speech drawn from them."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np

from qfmllr import read_table, write_table
from qfmllr.arrays import offsets_of
from qfmllr.frontend.features import delta_matrix, splice
from qfmllr.io.kaldi.models import write_model
from qfmllr.model.gmm import Gmm
from qfmllr.model.posteriors import Posteriors
from qfmllr.model.transitions import HmmState, Model, TransitionModel


def random_gmm(rng, dim, sizes=(3,) * 30, spread=2.0):
    weights = np.concatenate([rng.dirichlet(np.full(size, 5.0)) for size in sizes])
    means = rng.normal(size=(len(weights), dim)) * spread
    variances = np.exp(rng.normal(size=means.shape) * 0.3 + rng.normal(size=dim) * 0.3)
    return Gmm.from_moments(weights, means, variances, offsets_of(np.array(sizes)))


def random_model(rng, dim, phones=10, size=3):
    """Three-state phones; pdf j has the transition-ids 2j + 1 (its self-loop) and 2j + 2."""
    states = [HmmState(s, s, ((s, 0.75), (s + 1, 0.25))) for s in range(3)]
    topology = dict.fromkeys(range(1, phones + 1), (*states, HmmState(-1, -1, ())))
    tuples = [(1 + pdf // 3, pdf % 3, pdf, pdf) for pdf in range(3 * phones)]
    gmm = random_gmm(rng, dim, (size,) * len(tuples))
    return Model(gmm, TransitionModel(topology, np.array(tuples)))


def random_posteriors(rng, frames, ids):
    counts = rng.integers(0, 4, frames)
    labels = rng.integers(ids, size=counts.sum()).astype(np.int32)
    return Posteriors(offsets_of(counts), labels, rng.random(counts.sum(), np.float32))


def random_transform(rng, dim, size=0.1):
    return np.eye(dim, dim + 1) + size * rng.normal(size=(dim, dim + 1))


def random_path(rng, gmm, frames):
    """Pdfs that run through the three states of random phones, two frames a state."""
    if gmm.num_pdfs < 3:
        return np.zeros(frames, np.int32)
    phones = rng.integers(gmm.num_pdfs // 3, size=frames // 6 + 1)
    return (3 * phones[:, None] + [0, 0, 1, 1, 2, 2]).ravel()[:frames].astype(np.int32)


def draw(rng, gmm, frames, transform=None):
    """Features that `transform` maps onto the model, and their posteriors by pdf."""
    pdfs = random_path(rng, gmm, frames)
    levels = np.cumsum(gmm.weights.astype(np.float64))
    chosen = np.searchsorted(levels, pdfs + 0.001 + 0.998 * rng.random(frames))
    feats = gmm.means[chosen] + np.sqrt(gmm.variances[chosen]) * rng.normal(size=(frames, gmm.dim))
    if transform is not None:
        feats = np.linalg.solve(transform[:, :-1], (feats - transform[:, -1]).T).T
    return np.ascontiguousarray(feats, np.float32), Posteriors.from_alignment(pdfs)


def numerical_gradient(function, point, step=1e-5):
    gradient = np.zeros(point.shape)
    for index in np.ndindex(point.shape):
        nudge = np.zeros(point.shape)
        nudge[index] = step
        gradient[index] = (function(point + nudge) - function(point - nudge)) / (2 * step)
    return gradient


def write_corpus(dim=5, speakers=("ann", "bob", "cy"), utterances=4, frames=300):
    """Writes final.mdl, feats.ark and .scp, ali.ark, post.ark, spk2utt and utt2spk here."""
    rng = np.random.default_rng(0)
    model, feats, alignments = random_model(rng, dim), {}, {}
    groups = {speaker: [f"{speaker}-{n}" for n in range(utterances)] for speaker in speakers}
    for keys in groups.values():
        voice = random_transform(rng, dim)
        for key in keys:
            feats[key], post = draw(rng, model.gmm, frames, voice)
            alignments[key] = 2 * post.ids + 1 + np.arange(frames) % 2
    posteriors = {key: Posteriors.from_alignment(ids) for key, ids in alignments.items()}
    write_model("final.mdl", model)
    write_table("ark,scp:feats.ark,feats.scp", feats)
    write_table("ark:ali.ark", alignments, "int-vector")
    write_table("ark:post.ark", posteriors, "posteriors")
    write_table("ark:spk2utt", groups, "tokens")
    write_table("ark:utt2spk", {key: s for s, keys in groups.items() for key in keys}, "token")
    return SimpleNamespace(
        model=model, feats=feats, alignments=alignments, posteriors=posteriors, groups=groups
    )


def load(path, kind="matrix"):
    return dict(read_table(f"ark:{Path(path)}", kind))


def assert_same_tables(got, want, tolerance=0.0):
    assert list(got) == list(want)
    for key, value in want.items():
        np.testing.assert_allclose(got[key], value, rtol=0, atol=tolerance, err_msg=key)


# The arguments of an estimator on that corpus, by speaker, less the output.
BY_SPEAKER = ("--spk2utt=ark:spk2utt", "final.mdl", "ark:feats.ark", "ark:post.ark")


def add_deltas(feats, order, window):
    """The plain definition of what a Pipeline does faster."""
    matrix = delta_matrix(feats.shape[1], order, window).astype(np.float32)
    return splice(feats, order * window, order * window) @ matrix.T
