"""Each compiled kernel, on each instruction set, against its numpy twin."""

import numpy as np
import pytest
from synthetic import random_gmm, random_posteriors

from qfmllr import kernels
from qfmllr.arrays import offsets_of
from qfmllr.io.kaldi import compressed
from qfmllr.io.kaldi.posteriors import GAUSS_POSTERIORS, POSTERIORS
from qfmllr.io.kaldi.tokens import Encoder
from qfmllr.kernels import estimation as compiled
from qfmllr.kernels import twins
from qfmllr.model.posteriors import GaussPosteriors, Posteriors

pytestmark = pytest.mark.skipif(not compiled.native, reason="the kernels are not compiled")

DIMS = [1, 2, 7, 8, 13, 15, 16, 17, 31, 32, 39, 40, 47, 48, 65, 91]


@pytest.fixture(autouse=True, params=["avx512", "avx2", "plain"])
def instruction_set(request):
    if not compiled.native.select(request.param):
        pytest.skip(f"this processor has no {request.param}")
    yield
    compiled.native.select(kernels.level)


def assert_close(got, want, tolerance=2e-5):
    assert np.shape(got) == np.shape(want)
    np.testing.assert_allclose(got, want, rtol=0, atol=tolerance * np.abs(want).max(initial=0))


def speech(dim, frames=131):
    rng = np.random.default_rng(dim)
    gmm = random_gmm(rng, dim, sizes=[1, 3, 4, 9, 16, 17, 70, 5], spread=0.3)
    feats = rng.normal(size=(frames, dim)).astype(np.float32)
    return gmm, feats, random_posteriors(rng, frames, gmm.num_pdfs)


@pytest.mark.parametrize("dim", DIMS)
def test_frame_loop(dim):
    gmm, feats, post = speech(dim)
    for name in ("posteriors", "frame_sums"):
        got, want = (getattr(k, name)(gmm.arrays, feats, post) for k in (compiled, twins))
        assert_close(got[0], want[0], 1e-4)
        assert got[1] == pytest.approx(want[1], rel=1e-6)
    assert_close(*(k.log_likelihoods(gmm.arrays, feats) for k in (compiled, twins)), 2e-6)
    shares, total = gmm.posteriors(feats, post)
    assert compiled.log_likelihood(gmm.arrays, feats, post) == pytest.approx(total, rel=1e-6)
    pairs = gmm.rows, shares.ids, gmm.rows[:7], shares.frames() % 7
    assert_close(compiled.row_dots(*pairs), twins.row_dots(*pairs), 1e-6)
    for centre in (None, feats):
        assert_close(*(k.weighted_rows(gmm.rows, shares, centre) for k in (compiled, twins)))
    for width in (1 + dim, 1 + 2 * dim):
        got, want = np.ones((2, gmm.num_gaussians, width))
        compiled.sum_by_id(feats, shares, got)
        twins.sum_by_id(feats, shares, want)
        assert_close(got, want, 1e-12)


@pytest.mark.parametrize(
    ("dim", "frames"), [(d, 203) for d in DIMS] + [(5, 0), (5, 1), (18, 20000)]
)
def test_accumulation(dim, frames):
    rng = np.random.default_rng(dim)
    feats = rng.normal(size=(frames, dim + 3)).astype(np.float32)[:, 1:-2]
    weights = rng.random((frames, 2 * dim + 6), np.float32)[:, dim:]

    def both(name, shape, *arguments):
        got, want = np.ones((2, *shape))
        getattr(compiled, name)(feats, *arguments, got)
        getattr(twins, name)(feats, *arguments, want)
        assert_close(got, want, 3e-6)

    for count in {1, 2, 3, 5, 6, dim}:
        both("cross", (count, dim + 1), weights[:, :count])
        both("scatter", (count, dim + 1, dim + 1), weights[:, :count])
    both("curvature", (dim, dim + 1), weights[:, 6:], rng.normal(size=(dim, dim + 1)))


@pytest.mark.parametrize(("dim", "frames"), [(d, 203) for d in DIMS] + [(5, 0), (5, 1), (3, 20000)])
@pytest.mark.parametrize("rank", [None, 1, 2, 3, 6])
def test_gathering(dim, frames, rank):
    gmm, feats, post = speech(dim, frames)
    directions = rank and np.random.default_rng(0).random((rank, dim), np.float32)
    full = Posteriors.from_alignment(np.arange(frames) % gmm.num_pdfs)
    for labels, by_gaussian in (post, False), (full, False), (gmm.posteriors(feats, post)[0], True):
        results = []
        for k in (compiled, twins):
            sums = np.ones((dim, dim + 1)), np.ones((rank or dim, dim + 1, dim + 1)), np.ones(dim)
            count, score, kept = k.gather(
                gmm.arrays, feats + 3, feats, labels, by_gaussian, directions, sums, True
            )
            assert np.isnan(score) == by_gaussian or not frames
            results.append([count, np.nan_to_num(score), *kept, *sums])
        for pair in zip(*results, strict=True):
            assert_close(*pair, 5e-5)


def test_scores_that_overflow_give_nan_in_their_own_frame():
    """Under the sanitizer, this also shows that no row beyond the model's last is read."""
    gmm, feats, _ = speech(40)
    post = Posteriors.from_alignment(np.full(len(feats), gmm.num_pdfs - 1))
    feats[7] = 1e30
    sums, total = compiled.frame_sums(gmm.arrays, feats, post)
    assert np.isnan(total)
    assert np.flatnonzero(np.isnan(sums).any(axis=1)).tolist() == [7]


def test_crowded_frames_and_large_mixtures():
    rng = np.random.default_rng(0)
    gmm = random_gmm(rng, 6, sizes=[900, 1, 2, 3], spread=0.3)
    counts = np.array([0, 1024, 0, 1, 2500, 0, 3, 0])
    ids = rng.choice(4, counts.sum(), p=[0.01, 0.33, 0.33, 0.33]).astype(np.int32)
    post = Posteriors(offsets_of(counts), ids, rng.normal(0.5, 1, len(ids)).astype(np.float32))
    feats = rng.normal(size=(len(counts), 6)).astype(np.float32)
    for name in ("posteriors", "frame_sums"):
        got, want = (getattr(k, name)(gmm.arrays, feats, post) for k in (compiled, twins))
        assert_close(got[0], want[0], 1e-4)
        assert got[1] == pytest.approx(want[1], rel=1e-6)


@pytest.mark.parametrize("count", [1, 5])
def test_a_large_mean_does_not_drown_the_variation(count):
    rng = np.random.default_rng(0)
    feats, weights = (
        (500 + rng.normal(size=(3000, 20))).astype(np.float32),
        rng.random((3000, count), np.float32),
    )
    got, want = np.zeros((2, count, 21, 21))
    compiled.scatter(feats, weights, got)
    twins.scatter(feats, weights, want)
    assert_close(np.linalg.inv(got), np.linalg.inv(want), 1e-5)


@pytest.mark.parametrize("dim", DIMS)
def test_row_update(dim):
    rng = np.random.default_rng(dim)
    factors = rng.normal(size=(dim, dim + 1, 3 * dim + 3))
    g = factors @ factors.transpose(0, 2, 1)
    inverses = compiled.invert(g, 1e-6)
    assert_close(inverses, twins.invert(g, 1e-6), 1e-10)
    arguments = np.eye(dim, dim + 1), inverses, rng.normal(size=(dim, dim + 1)), 50.0, 3
    assert_close(compiled.sweep(*arguments), twins.sweep(*arguments), 1e-8)
    mix = rng.random((3, dim))
    assert_close(compiled.invert(g, 1e-6, mix), twins.invert(g, 1e-6, mix), 1e-10)
    for spoiled in (-1.0, np.nan):
        g[-1, 0, 0] = spoiled
        assert compiled.invert(g, 1e-6) is None
        assert twins.invert(g, 1e-6) is None


@pytest.mark.parametrize("dim", DIMS)
def test_log_det(dim):
    a = np.random.default_rng(dim).normal(size=(dim, dim + 1))[:, :-1]
    assert compiled.log_det(a) == pytest.approx(twins.log_det(a), abs=1e-9)
    a[:, -1] = 0
    assert compiled.log_det(a) == twins.log_det(a) == -np.inf


def quadratic(dim):
    """A start far from diagonal, a gradient there, and a G_i for each row."""
    rng = np.random.default_rng(dim)
    factors = rng.normal(size=(dim, dim + 1, 3 * dim + 3))
    w = np.eye(dim, dim + 1)[rng.permutation(dim)] + 0.02 * rng.normal(size=(dim, dim + 1))
    return w, 3 * rng.normal(size=w.shape), factors @ factors.transpose(0, 2, 1)


@pytest.mark.parametrize("limits", [(3, 3, 0.0), (8, 8, 0.015)])
@pytest.mark.parametrize("dim", DIMS)
def test_refinement(dim, limits):
    w, gradient, g = quadratic(dim)

    def curvature(step, out):
        out += np.einsum("ijk,ik->ij", g, step)

    frames = [tuple(pair) for pair in np.random.default_rng(0).random((3, 2, 2, dim), np.float32)]
    guides = 0.3 * g.mean(axis=0) + 0.1 * g  # too small, so that the line search has to cut steps
    got, want = (
        k.refine(w, gradient, 50.0, k.invert(guides, 1e-6), frames, curvature, limits)
        for k in (compiled, twins)
    )
    assert_close(got[0], want[0], 1e-5)
    assert got[1] == pytest.approx(want[1], rel=1e-6)
    assert got[1] > 0


def test_refinement_passes_on_errors():
    w, gradient, g = quadratic(5)
    arguments = gradient, 50.0, compiled.invert(g, 1e-6), [], lambda *_: 1 / 0, (3, 3, 0.0)
    with pytest.raises(ZeroDivisionError):
        compiled.refine(w, *arguments)
    with pytest.raises(np.linalg.LinAlgError):
        compiled.refine(0 * w, *arguments)


@pytest.mark.parametrize("dim", DIMS)
def test_closed_form(dim):
    w, gradient, g = quadratic(dim)
    scales, mirror = np.linspace(0.5, 2, dim), np.r_[-1, np.ones(dim - 1)][:, None]
    for sign in (1, mirror):  # one of the two has det Z < 0
        arguments = sign * w, sign * gradient, g[0], scales, 50.0, 1e-6
        got, want = compiled.closed_form(*arguments), twins.closed_form(*arguments)
        assert_close(got[0], want[0], 1e-8)
        assert got[1] == pytest.approx(want[1], rel=1e-8)
    flat = w, -scales[:, None] * (w @ g[0]), g[0], scales, 50.0, 1e-6  # Z = 0: any rotation is best
    assert compiled.closed_form(*flat)[1] == pytest.approx(twins.closed_form(*flat)[1], rel=1e-8)
    for k in (compiled, twins):
        assert k.closed_form(w, gradient, g[0], -scales, 50.0, 1e-6) is None
        assert k.closed_form(w, gradient, np.ones_like(g[0]), scales, 50.0, 1e-6) is None


@pytest.mark.parametrize("vectors", [False, True])
def test_parsers_agree_on_whole_cut_and_damaged_bytes(vectors):
    gmm, feats, post = speech(3, frames=6)
    encoder = Encoder(binary=True)
    if vectors:
        weights = gmm.posteriors(feats, post)[0].weights
        GAUSS_POSTERIORS.write(encoder, GaussPosteriors(*post[:2], gmm.sizes[post.ids], weights))
    else:
        POSTERIORS.write(encoder, post)
    data, rng = b"".join(encoder.parts), np.random.default_rng(0)
    damaged = [data[:at] + rng.bytes(1) + data[at + 1 :] for at in range(7, len(data))]

    def outcome(module, case):
        try:
            extent = module.measure_posteriors(case, 7, 6, vectors)
        except ValueError:
            return "malformed"
        if extent is None:
            return None
        parts = [(case[7 : 7 + extent[0]], 6, extent[1], vectors)] * 2
        return extent, [array.tobytes() for array in module.join_posteriors(parts, vectors)]

    used, (entries, values) = compiled.measure_posteriors(data, 7, 6, vectors)
    assert used == len(data) - 7
    for lie in [(data[7:-1], 6, (entries, values)), (data[7:], 6, (entries - 1, values - 1))]:
        with pytest.raises(ValueError, match="malformed"):
            compiled.join_posteriors([(*lie, vectors)], vectors)
    for case in [data[:end] for end in range(7, len(data) + 1)] + damaged:
        assert outcome(compiled, case) == outcome(twins, case)


@pytest.mark.parametrize("dim", DIMS)
def test_joining_and_decompression(dim):
    rng, parts = np.random.default_rng(dim), []
    for rows in (1, 3, 4, 300, 7):
        matrix = rng.normal(size=(rows, dim)).astype(np.float32)
        parts.append((memoryview(b"x" + matrix.tobytes())[1:], rows, dim, False))
        parts.append((compressed.encode(matrix, b"CM ")[3:], rows, dim, True))
    for limit in (1.0, 10.0):
        got, want = (k.join_matrices(parts, dim, limit) for k in (compiled, twins))
        assert_close(got[0], want[0], 2e-7)
        assert got[1] == want[1] == (limit == 10)
    with pytest.raises(ValueError, match="bytes"):
        compiled.join_matrices(parts, dim + 1, 1.0)


def test_mapping_and_bounds():
    rng = np.random.default_rng(0)
    post = random_posteriors(rng, 200, 9)
    post.weights[::5] = 0
    table = np.arange(9, dtype=np.int32) // 3
    for scales in (None, np.arange(9, dtype=np.float32) % 4):
        mapped = (k.map_posteriors(post, table, scales) for k in (compiled, twins))
        for pair in zip(*mapped, strict=True):
            assert_close(*pair, 1e-7)
    for at in (0, 20, 36):
        for value in (np.nan, -np.inf, -11, 9):
            values = np.zeros(37, np.float32)
            values[at] = value
            assert compiled.bounded(values, 10) == twins.bounded(values, 10) == (value == 9)


def test_bad_shapes_and_indices_are_refused():
    gmm, feats, post = speech(8)
    falling = post.offsets.copy()
    falling[5] = 10**6
    for bad_feats, bad_post in [
        (feats[1:], post),
        (np.hstack([feats, feats]), post),
        (feats.astype(np.float64), post),
        (np.asfortranarray(feats), post),
        (feats, post._replace(ids=post.ids + 1)),
        (feats, post._replace(ids=post.ids - 1)),
        (feats, post._replace(offsets=falling)),
        (feats, post._replace(weights=post.weights[1:])),
    ]:
        with pytest.raises(ValueError, match=r"differ|wrong type|contiguous|range|offsets|shapes"):
            compiled.frame_sums(gmm.arrays, bad_feats, bad_post)
    with pytest.raises(ValueError, match="shapes"):
        compiled.scatter(feats, feats, np.zeros((8, 9, 8)))
