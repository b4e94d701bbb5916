"""The recogniser's mathematics, and its graphs on likelihoods whose best path is known."""

from itertools import pairwise

import numpy as np
import pytest
from synthetic import add_deltas

from qfmllr.asr import hmm, projection, training
from qfmllr.asr.openfst import FlatStart, as_fst, as_graph, constrain, equal_alignment
from qfmllr.asr.search import Beam, Scores, Search
from qfmllr.asr.transcripts import TranscriptGraphs
from qfmllr.frontend import features
from qfmllr.io.kaldi.lang import write_lang
from qfmllr.io.kaldi.objects import MATRIX
from qfmllr.io.kaldi.readers import TableReader
from qfmllr.model.lexicon import Lexicon
from qfmllr.workflow.system.graph_building import build_graph
from qfmllr.workflow.system.language_model import read_language_model
from qfmllr.workflow.system.system import OpenLexicon


def first_matrix(path):
    with TableReader(f"ark:{path}", MATRIX) as table:
        return next(iter(table))[1]


def test_deltas_and_splicing_match_kaldi(reference):
    deltas = first_matrix(reference / "formats/feats39.ark")
    np.testing.assert_allclose(add_deltas(deltas[:, :13], 2, 2), deltas, atol=1e-4)
    spliced = first_matrix(reference / "formats/spliced.ark")
    context = spliced.shape[1] // 26
    static = spliced[:, 13 * context : 13 * context + 13]
    np.testing.assert_array_equal(features.splice(static, context, context), spliced)


def test_normalisation_pools_a_speakers_utterances():
    rng = np.random.default_rng(0)
    parts = [rng.normal(mean, 3, (50, 4)) for mean in (5, 9)]
    stats = sum(map(features.cmvn_stats, parts))
    mean, scale = features.mean_and_scale(stats, True)
    whole = (np.vstack(parts) - mean) * scale
    np.testing.assert_allclose([whole.mean(0), whole.std(0) - 1], 0, atol=1e-5)


def test_lda_whitens_classes_and_finds_where_they_differ():
    rng = np.random.default_rng(0)
    classes, mixing = rng.integers(0, 5, 20000), rng.normal(size=(6, 6))
    hidden = rng.normal(size=(20000, 6))
    hidden[:, :2] += rng.normal(0, 4, (5, 2))[classes]
    feats, stats = hidden @ mixing.T + 100, projection.LdaStats(6, 6)  # one class is never seen
    for part in np.split(np.arange(20000), 4):
        stats.add(feats[part], classes[part])
    lda = projection.estimate_lda(stats, 2)
    assert np.abs((lda @ mixing)[:, 2:]).max() < 0.05
    out = feats @ lda.T
    centred = out - np.array([out[classes == c].mean(0) for c in range(5)])[classes]
    np.testing.assert_allclose(centred.T @ centred / 20000, np.eye(2), atol=1e-6)


def test_mllt_undoes_a_shared_correlation():
    rng = np.random.default_rng(0)
    mixing = np.eye(5) + rng.normal(0, 0.3, (5, 5))
    covariances = np.array([mixing * v @ mixing.T for v in rng.uniform(0.2, 5, (30, 5))])
    matrix, gain = projection.estimate_mllt(np.ones(30), covariances, num_iters=100)
    after = matrix @ covariances @ matrix.T
    assert np.abs(after * (1 - np.eye(5))).max() < 1e-3
    best = [np.log(np.diag(c)).sum() - np.linalg.slogdet(c)[1] for c in covariances]
    assert gain == pytest.approx(np.mean(best) / 2, abs=1e-5)


def two_clusters():
    rng = np.random.default_rng(0)
    return np.vstack([rng.normal(497, 1, (3000, 3)), rng.normal(503, 0.5, (6000, 3))]).astype("f")


def test_em_never_loses_likelihood_and_finds_the_clusters():
    feats, floor = two_clusters(), np.full(3, 1e-3)
    mixture = training.split(training.single_gaussian(feats, floor), 2, np.random.default_rng(0))
    history = []
    for _ in range(25):
        mixture, loglike = training.reestimate(mixture, feats, floor)
        history.append(loglike / len(feats))
    assert all(after > before - 1e-4 for before, after in pairwise(history))
    order = np.argsort(mixture.weights)
    np.testing.assert_allclose(mixture.weights[order], [1 / 3, 2 / 3], atol=0.01)
    np.testing.assert_allclose(mixture.means[order, 0], [497, 503], atol=0.1)
    np.testing.assert_allclose(mixture.variances[order, 0], [1, 0.25], rtol=0.1)


def test_an_alignment_model_keeps_the_gaussians_and_describes_the_other_features():
    feats, pdfs = two_clusters(), np.zeros(9000, int)
    gmm, _ = hmm.update_gmm(hmm.flat_start(1, feats)[0], feats, pdfs, total=2, num_iters=40)
    align_gmm, _ = hmm.alignment_gmm(gmm, feats, pdfs, 2 * feats - 1000)
    assert align_gmm.sizes.tolist() == gmm.sizes.tolist() == [2, 1, 1]
    np.testing.assert_allclose(align_gmm.means[:2], 2 * gmm.means[:2] - 1000, atol=0.01)
    np.testing.assert_allclose(align_gmm.variances[:2], 4 * gmm.variances[:2], rtol=0.01)


def test_a_constant_dimension_and_single_frames_still_train():
    feats = two_clusters()[:200]
    feats[:, 1] = 7
    pdfs = np.r_[np.zeros(199, int), 1]
    gmm, loglike = hmm.update_gmm(hmm.flat_start(1, feats)[0], feats, pdfs, 1000, 4)
    assert np.isfinite(loglike) and np.isfinite(gmm.log_likelihoods(feats)).all()
    assert gmm.sizes[0] <= 199 // training.FRAMES_PER_GAUSSIAN and gmm.sizes[1] == 1


def test_transitions_become_relative_frequencies():
    _, flat = hmm.flat_start(1, two_clusters())
    trained = hmm.update_transitions(flat, np.array([1] * 9 + [2] + [3] * 50))
    expected = [0.9, 0.1, 1 / 1.01, 0.01 / 1.01, 0.75, 0.25]
    np.testing.assert_allclose(np.exp(trained.log_probs[1:]), expected, rtol=1e-5)


SENTENCES = [["A", "B"], ["A", "B", "AB"], ["TWO", "A"], ["GO", "TO", "B"], ["UM"]]
ENTRIES = {"A": "a", "B": "b", "AB": "a b c", "TO": "t u", "TWO": "t u", "GO": "g", "UM": "SIL m"}


@pytest.mark.parametrize(
    ("words", "phones"),
    [
        ("GO TO B", "SIL g t u SIL b"),  # the language model tells the homophones apart
        ("TWO A", "t u a SIL"),
        ("AB A B", "a b c a b"),  # a word that starts with others
        ("UM GO", "SIL m g"),  # starts like a pause
    ],
)
def test_graphs_find_a_planted_path(words, phones, tmp_path):
    lexicon = Lexicon.of((word, spelling.split()) for word, spelling in ENTRIES.items())
    gmm, model = hmm.flat_start(len(lexicon.phones) - 1, two_clusters())
    labels = [lexicon.words[word] for word in words.split()]
    states = [3 * (lexicon.phones[phone] - 1) + s for phone in phones.split() for s in range(3)]
    pdfs = np.repeat(states, np.random.default_rng(0).integers(1, 5, len(states)))
    loglikes = 50 * (np.eye(gmm.num_pdfs, dtype="f")[pdfs] - 1)
    write_lang(lang := str(tmp_path), lexicon)
    graphs = TranscriptGraphs.from_lang(model, None, lang)
    lm = read_language_model(list(map(" ".join, SENTENCES)), graphs.matcher)
    hclg = build_graph(model, OpenLexicon(graphs, lang, []), lm).graph
    scores = Scores(None, loglikes)

    for paths in (hclg, as_graph(constrain(as_fst(hclg), labels))):
        path = Search(paths, model, gmm.num_pdfs, 1.0).best_path(scores, Beam(20))
        assert path.complete and path.words.tolist() == labels
        np.testing.assert_array_equal(model.pdf_of[path.alignment], pdfs)
        assert (~model.is_self_loop[path.alignment]).sum() == len(states)
    flat_start = FlatStart(model, lexicon).fst(words.split())
    durations = np.bincount(model.pdf_of[equal_alignment(flat_start, 300)])
    assert durations.sum() == 300 and set(np.flatnonzero(durations)) == {0, 1, 2, *states}
    assert equal_alignment(flat_start, 5) is None
