"""The search: against exhaustive Viterbi, kaldi-decoder and its own twin. And the FSTs it reads."""

import os

import kaldi_decoder
import kaldifst
import numpy as np
import pytest
from synthetic import draw, random_gmm, random_model, random_transform

from qfmllr import QfmllrError, kernels, read_model, read_table
from qfmllr.asr.search import Beam, Pauses, Scores, Search
from qfmllr.io.files import write_object
from qfmllr.io.kaldi.fst import FST, read_fst
from qfmllr.io.kaldi.readers import TableReader
from qfmllr.kernels import search as kernel
from qfmllr.kernels.twins import fst as fst_twins
from qfmllr.kernels.twins import search as twins
from qfmllr.model.gmm import Gmm
from qfmllr.model.graph import Graph
from qfmllr.model.methods.transforms import TransformedScorer
from qfmllr.model.rounding import rounded

MODEL = random_model(np.random.default_rng(0), dim=4)
TRANSITIONS, NUM_PDFS = MODEL.transitions, MODEL.gmm.num_pdfs
WIDE = Beam(1e6)
FUZZ_CASES = int(os.environ.get("QFMLLR_FUZZ_CASES", 100))


def random_graph(rng, states=25):
    """Epsilons lead only to later states, so they may cost less than nothing."""
    arcs = []
    for source in range(states):
        for _ in range(rng.integers(1, 4)):
            word = rng.integers(1, 9) * (rng.random() < 0.3)
            label = rng.integers(1, TRANSITIONS.num_ids + 1)
            arcs.append((source, rng.integers(states), label, word, rng.uniform(0, 3)))
        if source + 1 < states and rng.random() < 0.4:
            target = rng.integers(source + 1, states)
            arcs.append((source, target, 0, rng.integers(9), rng.uniform(-1, 2)))
    return Graph.from_arcs(arcs, {state: rng.random() for state in range(0, states, 3)})


def least_cost(graph, loglikes, scale):
    """Exhaustive Viterbi, for graphs whose epsilons lead to later states."""
    arcs = list(zip(graph.sources(), graph.targets, graph.inputs, graph.costs, strict=True))

    def closed(costs):
        for source, target, label, cost in arcs:
            if not label:
                costs[target] = min(costs[target], costs[source] + cost)
        return costs

    costs = closed(np.where(np.arange(graph.num_states) == graph.start, 0.0, np.inf))
    for row in loglikes:
        after = np.full(graph.num_states, np.inf)
        for source, target, label, cost in arcs:
            if label:
                total = costs[source] + cost - scale * row[TRANSITIONS.pdf_of[label]]
                after[target] = min(after[target], total)
        costs = closed(after)
    return (costs + graph.finals).min()


@pytest.fixture(params=["avx512", "avx2", "plain"])
def native(request):
    if not kernel.native or not kernel.native.select(request.param):
        pytest.skip(f"the {request.param} kernels cannot run here")
    yield kernel.native
    kernel.native.select(kernels.level)


@pytest.mark.parametrize("seed", range(10))
def test_a_wide_beam_finds_the_best_path(seed):
    rng = np.random.default_rng(seed)
    graph, loglikes = random_graph(rng), rng.normal(-40, 5, (30, NUM_PDFS)).astype("f")
    path = Search(graph, TRANSITIONS, NUM_PDFS, 0.3).best_path(Scores(None, loglikes), WIDE)
    on_path = loglikes[np.arange(30), TRANSITIONS.pdf_of[path.alignment]].sum()
    assert path.complete and path.log_likelihood == pytest.approx(on_path, rel=1e-5)
    cost = path.graph_cost - 0.3 * path.log_likelihood
    assert cost == pytest.approx(least_cost(graph, loglikes, 0.3), rel=1e-5)


@pytest.mark.parametrize(
    "pruning",
    [
        (0.3, 2.0, 0, 999, np.inf),
        (0.3, 9.0, 0, 7, np.inf),
        (0.3, 0.5, 6, 999, np.inf),
        (0.3, 2.0, 0, 9, 1.0),
        (0.3, 0.01, 0, 999, 0.0),  # often no arc is within the limit
    ],
)
@pytest.mark.parametrize("dim", [1, 13, 39, 40])
@pytest.mark.parametrize("guided", [False, True])
def test_the_kernel_equals_its_twin(native, pruning, dim, guided):
    rng = np.random.default_rng(dim)
    gmm = random_gmm(rng, dim, rng.integers(1, 20, NUM_PDFS), spread=0.5)
    graph, feats = random_graph(rng, 60), draw(rng, gmm, 257)[0]  # more than one block of frames
    arguments = graph, TRANSITIONS.pdf_of, NUM_PDFS
    want_ids, got_ids, want_states, got_states = np.zeros((4, len(feats)), np.int32)
    fixed = None
    if dim % 2:  # some frames have given scores
        row = np.linspace(-9, 0, gmm.num_pdfs, dtype=np.float32)
        fixed = (np.arange(len(feats), dtype=np.int32) // 5) % 2, row
    want_scores, got_scores = np.zeros((2, len(feats)), np.float32)
    guide = rng.integers(NUM_PDFS, size=len(feats), dtype=np.int32) if guided else None, 1.0
    network, out, pruning = (
        twins.network(*arguments),
        (want_ids, want_scores, want_states),
        (*pruning, False),
    )
    want = twins.best_path(network, gmm.arrays, None, feats, pruning, out, fixed, guide)
    network, out = native.network(*arguments), (got_ids, got_scores, got_states)
    for model, x in ((gmm.arrays, feats), (None, gmm.log_likelihoods(feats))):
        got = native.best_path(network, model, None, x, pruning, out, fixed, guide)
        np.testing.assert_array_equal(got_ids, want_ids)
        np.testing.assert_array_equal(got_states, want_states)
        np.testing.assert_allclose(got_scores, want_scores, atol=1e-3)
        assert got[:2] == want[:2] and got[2:] == pytest.approx(want[2:], rel=1e-5)


def graph_without_epsilons(rng, states):
    """Most arcs lead to later states. A state has no self-loop, one, or two."""
    arcs = []
    for source in range(states):
        targets = [source] * rng.integers(3) + [(source + 1) % states, rng.integers(states)]
        for target in targets:
            label, word = rng.integers(1, TRANSITIONS.num_ids + 1), rng.integers(3)
            arcs.append((source, target, label, word, rng.uniform(0, 3)))
    return Graph.from_arcs(arcs, {state: rng.random() for state in range(0, states, 3)})


@pytest.mark.parametrize("frames", [1, 15, 16, 17, 130])
@pytest.mark.parametrize("dim", [3, 40])
def test_the_search_by_windows_equals_that_by_frames(native, dim, frames):
    rng = np.random.default_rng(frames)
    gmm = random_gmm(rng, dim, rng.integers(1, 9, NUM_PDFS), spread=0.5)
    graph, scores = graph_without_epsilons(rng, 150), Scores(gmm, draw(rng, gmm, frames)[0])
    if dim == 3:
        scores = scores._replace(pauses=Pauses(np.arange(frames) // 5 % 2 == 1, np.array([0])))
    want, got = (
        Search(graph, TRANSITIONS, NUM_PDFS, 0.3, by_windows).best_path(scores, WIDE)
        for by_windows in (False, True)
    )
    for name in ("alignment", "words", "word_frames", "complete"):
        np.testing.assert_array_equal(getattr(got, name), getattr(want, name))
    np.testing.assert_allclose(got.frame_scores, want.frame_scores, atol=2e-3)
    assert got[4:6] == pytest.approx(want[4:6], rel=1e-5)


@pytest.mark.parametrize("dim", [1, 13, 39, 40, 60])
def test_scores_in_16_bits_are_near_the_exact_ones(native, dim):
    rng = np.random.default_rng(dim)
    gmm = random_gmm(rng, dim, rng.integers(1, 9, NUM_PDFS))
    units = 10 ** rng.uniform(-3, 3, dim)
    gmm = gmm.with_means((gmm.means + 9) * units, gmm.variances * units**2)
    feats = draw(rng, gmm, 200)[0]
    search = Search(graph_without_epsilons(rng, 150), TRANSITIONS, NUM_PDFS, 0.3)
    path = search.best_path(Scores(gmm, feats, rounded=rounded(gmm)), WIDE)
    errors = path.frame_scores - Scores(gmm, feats).along(TRANSITIONS.pdf_of[path.alignment])
    assert errors.std() < 0.1 and abs(errors.mean()) < 0.02


@pytest.mark.parametrize("sharpness", [1, 1e3, 1e8])
def test_a_far_frame_never_overflows_into_a_good_score(native, sharpness):
    rng, count = np.random.default_rng(0), NUM_PDFS
    variances = np.ones((count, 40))
    variances[0] /= sharpness
    gmm = Gmm.from_moments(
        np.ones(count), rng.normal(size=(count, 40)), variances, range(count + 1)
    )
    feats = (rng.choice([-1, 1], (64, 40)) * np.geomspace(3, 1e6, 64)[:, None]).astype("f")
    loop = Graph.from_arcs([(0, 0, 1, 0, 0.0)], {0: 0.0})  # through pdf 0
    search = Search(loop, np.zeros(2, np.int32), count, 1.0)
    scores = search.best_path(Scores(gmm, feats, rounded=rounded(gmm)), WIDE).frame_scores
    assert scores.max() < -100 * sharpness


def test_a_search_too_wide_for_windows_is_done_by_frames(native):
    rng = np.random.default_rng(0)
    graph, feats = graph_without_epsilons(rng, 3000), draw(rng, MODEL.gmm, 500)[0]
    want, got = (
        Search(graph, TRANSITIONS, NUM_PDFS, 0.3, by_windows).best_path(
            Scores(MODEL.gmm, feats), WIDE
        )
        for by_windows in (False, True)
    )
    np.testing.assert_array_equal(got.frame_scores, want.frame_scores)  # with the same rounding


def test_a_guide_keeps_a_path_that_lags_for_several_windows(native):
    first, second = (1 + int(np.argmax(TRANSITIONS.pdf_of[1:] == pdf)) for pdf in (0, 1))
    arcs = [(0, 1, first, 0, 0.0), (1, 1, first, 0, 0.0)]
    arcs += [(0, 2, second, 0, 0.0), (2, 2, second, 0, 0.0)]
    graph = Graph.from_arcs(arcs, {1: 0.0, 2: 0.0})
    ones, means = np.ones((NUM_PDFS, 1), "f"), np.arange(NUM_PDFS, dtype="f")[:, None]
    gmm = Gmm(ones[:, 0], means, ones, np.arange(NUM_PDFS + 1))
    scores = Scores(gmm, np.repeat([[0], [1]], [40, 60], axis=0).astype("f"))
    search, beam = Search(graph, TRANSITIONS, NUM_PDFS, 1.0, True), Beam(3.0, min_active=0)
    assert set(search.best_path(scores, beam).alignment) == {first}
    guided = search.best_path(scores._replace(guide=np.ones(100, np.int32)), beam)
    assert set(guided.alignment) == {second}


def test_a_guide_keeps_a_path_that_lags_beyond_the_beam():
    first, second = (1 + int(np.argmax(TRANSITIONS.pdf_of[1:] == pdf)) for pdf in (0, 1))
    arcs = [
        (0, 1, first, 0, 0.0),
        (1, 1, first, 0, 0.0),
        (0, 2, second, 0, 0.0),
        (2, 2, second, 0, 0.0),
    ]
    search = Search(Graph.from_arcs(arcs, {1: 0.0, 2: 0.0}), TRANSITIONS, NUM_PDFS, 1.0)
    loglikes = np.zeros((10, NUM_PDFS), "f")
    loglikes[:3, 1], loglikes[3:, 0] = -2, -2  # the second branch starts badly, and ends best
    scores, beam = Scores(None, loglikes), Beam(3.0, min_active=0)
    assert search.best_path(scores, beam).log_likelihood == pytest.approx(-14)
    guided = search.best_path(scores._replace(guide=np.ones(10, np.int32)), beam)
    np.testing.assert_allclose(guided.frame_scores, loglikes[:, 1], atol=1e-6)


@pytest.mark.parametrize(("most_gain", "cost"), [(2.5, 4.0), (1.5, 0.0)])
def test_a_costly_arc_is_scored_only_if_one_frame_could_pay_for_it(most_gain, cost):
    first, second = (1 + int(np.argmax(TRANSITIONS.pdf_of[1:] == pdf)) for pdf in (0, 1))
    arcs = [(0, 0, first, 0, 0.0), (0, 1, second, 0, 4.0), (1, 1, second, 0, 0.0)]
    search = Search(Graph.from_arcs(arcs, {0: 0.0, 1: 0.0}), TRANSITIONS, NUM_PDFS, 1.0)
    loglikes = np.zeros((5, NUM_PDFS), "f")
    loglikes[0, 1], loglikes[1:, 0] = -9, -3
    path = search.best_path(Scores(None, loglikes), Beam(2.0, min_active=0, most_gain=most_gain))
    assert path.graph_cost == cost


def test_a_transform_adds_its_jacobian():
    rng = np.random.default_rng(0)
    scorer = TransformedScorer(MODEL.gmm, random_transform(rng, 4, 0.3))
    search, feats = Search(random_graph(rng), TRANSITIONS, NUM_PDFS, 0.1), rng.normal(size=(50, 4))
    on_demand = search.best_path(Scores.of(scorer, feats), WIDE)
    ready = search.best_path(Scores(None, scorer.log_likelihoods(feats)), WIDE)
    np.testing.assert_array_equal(on_demand.alignment, ready.alignment)
    assert on_demand.log_likelihood == pytest.approx(ready.log_likelihood, rel=1e-5)


def test_a_long_utterance_keeps_its_path_when_dead_ends_are_swept():
    if not kernel.native:
        pytest.skip("only the compiled search sweeps")
    rng = np.random.default_rng(0)
    arcs = [(0, pdf + 1, 0, pdf + 1, 0.5) for pdf in range(NUM_PDFS)]
    arcs += [(pdf + 1, 0, 2 * pdf + 1, 0, 0.0) for pdf in range(NUM_PDFS)]
    pdfs = rng.integers(NUM_PDFS, size=60_000)
    loglikes = 9 * (np.eye(NUM_PDFS, dtype="f")[pdfs] - 1)
    search = Search(Graph.from_arcs(arcs, {0: 0.0}), TRANSITIONS, NUM_PDFS, 1.0)
    path = search.best_path(Scores(None, loglikes), WIDE)
    np.testing.assert_array_equal(TRANSITIONS.pdf_of[path.alignment], pdfs)
    np.testing.assert_array_equal(path.words, pdfs + 1)
    np.testing.assert_array_equal(path.word_frames, np.arange(len(pdfs)))


def test_paths_that_cannot_end_or_go_on():
    chain = Graph.from_arcs([(0, 1, 1, 0, 0.0), (1, 2, 3, 0, 0.0)], {2: 0.0})
    search, zeros = Search(chain, TRANSITIONS, NUM_PDFS, 1.0), np.zeros((3, NUM_PDFS), "f")
    assert not search.best_path(Scores(None, zeros[:1]), WIDE).complete
    assert search.complete_path(Scores(None, zeros[:1]), [WIDE]) is None
    assert search.complete_path(Scores(None, zeros[:2]), [WIDE]).alignment.tolist() == [1, 3]
    assert search.best_path(Scores(None, zeros), WIDE) is None
    for bad in (np.nan, -np.inf):
        assert search.best_path(Scores(None, zeros[:2] + bad), WIDE) is None


def test_impossible_graphs_are_errors():
    cycle = Graph.from_arcs([(0, 1, 0, 0, 1.0), (1, 0, 0, 0, -2.0)], {0: 0.0})
    with pytest.raises(QfmllrError, match="negative cost"):
        Search(cycle, TRANSITIONS, NUM_PDFS, 1.0).best_path(
            Scores(MODEL.gmm, np.eye(4, 4, 0, "f")), WIDE
        )
    with pytest.raises(QfmllrError, match="another model"):
        Search(Graph.from_arcs([(0, 0, 61, 0, 0.0)], {0: 0.0}), TRANSITIONS, NUM_PDFS, 1.0)


def test_kaldi_decoder_finds_the_same_paths_in_a_real_graph(reference):
    gmm, transitions = read_model(f"{reference}/an4/sat.alimdl")
    path = f"{reference}/an4/HCLG.fst"
    search, theirs = (
        Search(read_fst(path), transitions, gmm.num_pdfs, 0.1),
        kaldifst.StdFst.read(path),
    )
    for _, feats in list(read_table(f"ark:{reference}/an4/feats.ark"))[:10]:
        decoder = kaldi_decoder.FasterDecoder(theirs, kaldi_decoder.FasterDecoderOptions(beam=20))
        scores = np.take(0.1 * gmm.log_likelihoods(feats), transitions.pdf_of[1:], axis=1)
        decoder.decode(kaldi_decoder.DecodableCtc(scores))
        _, alignment, words, _ = kaldifst.get_linear_symbol_sequence(decoder.get_best_path()[1])
        ours = search.best_path(Scores(gmm, feats), Beam(20))
        assert (ours.words.tolist(), ours.alignment.tolist()) == (words, alignment)


def assert_same_graph(got, want):
    assert got.start == want.start
    for ours, theirs in zip(got[1:], want[1:], strict=True):
        np.testing.assert_array_equal(ours, theirs)


def test_fsts_pass_through_openfst(tmp_path):
    graph = random_graph(np.random.default_rng(0), 9000)  # longer than one read
    write_object(f"{tmp_path}/vector", FST, graph)
    theirs = kaldifst.StdVectorFst.read(f"{tmp_path}/vector")
    symbols = kaldifst.SymbolTable("words")
    symbols.add_symbol("<eps>", 0)
    theirs.output_symbols = symbols
    theirs.write(f"{tmp_path}/symbols")
    kaldifst.StdConstFst(theirs).write(f"{tmp_path}/const")
    for name in ("vector", "symbols", "const"):
        assert_same_graph(read_fst(f"{tmp_path}/{name}"), graph)
        assert_same_graph(read_fst(f"cat {tmp_path}/{name} |"), graph)
    data = (tmp_path / "vector").read_bytes()
    (tmp_path / "ark").write_bytes(b"a " + data + b"b " + data)
    with TableReader(f"ark:{tmp_path}/ark", FST) as table:
        entries = dict(table)
    assert list(entries) == ["a", "b"]
    assert_same_graph(entries["b"], graph)

    states = np.frombuffer(data[66:], np.uint8)
    assert fst_twins.measure(states, graph.num_states) == len(states)
    unpacked = [np.empty_like(array) for array in graph[1:]]
    fst_twins.unpack(states, *unpacked)
    assert_same_graph(Graph(0, *unpacked), graph)


@pytest.mark.parametrize("kind", ["vector", "const"])
def test_damaged_fsts_are_refused_or_searched_safely(kind, tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "fst"
    write_object(str(path), FST, random_graph(rng, 6))
    if kind == "const":
        kaldifst.StdConstFst(kaldifst.StdVectorFst.read(str(path))).write(str(path))
    whole, scores = path.read_bytes(), Scores(None, np.zeros((5, NUM_PDFS), "f"))
    for size in range(0, len(whole), 7):
        path.write_bytes(whole[:size])
        with pytest.raises(QfmllrError, match="truncated"):
            read_fst(str(path))
    refused = 0
    for _ in range(FUZZ_CASES):
        damaged = bytearray(whole)
        damaged[rng.integers(len(whole))] = rng.integers(256)
        path.write_bytes(damaged)
        try:
            Search(read_fst(str(path)), TRANSITIONS, NUM_PDFS, 1.0).best_path(scores, WIDE)
        except QfmllrError:
            refused += 1
    assert 0 < refused < FUZZ_CASES


@pytest.mark.parametrize("dim", [1, 7, 16, 39, 65])
def test_the_scores_along_a_path(native, dim):
    rng = np.random.default_rng(dim)
    gmm = random_gmm(rng, dim, sizes=[1, 3, 9, 16, 17, 70], spread=0.3)
    feats = rng.normal(size=(131, dim)).astype(np.float32)
    pdfs = rng.integers(gmm.num_pdfs, size=len(feats)).astype(np.int32)
    want = gmm.log_likelihoods(feats)[np.arange(len(feats)), pdfs]
    for module in (native, twins):
        got = np.full(len(feats), np.nan, np.float32)
        module.score_path(gmm.arrays, feats, pdfs, got)
        np.testing.assert_allclose(got, want, rtol=1e-5, atol=1e-5)
