"""How threads share one long recording: blocks of frames, pieces of a decoding, and anchors."""

import threading

import numpy as np
import pytest
from synthetic import random_model

from qfmllr.asr import anchors, stitching
from qfmllr.asr.search import Beam, Scores, Search
from qfmllr.frontend.mfcc import KaldiMfcc, KaldiMfccOptions
from qfmllr.kernels import blocks
from qfmllr.model.graph import Graph
from qfmllr.model.methods.transforms import PreparedTransform
from qfmllr.tables.workers import Workers

TRANSITIONS = random_model(np.random.default_rng(0), dim=4).transitions
NUM_PDFS = int(TRANSITIONS.pdf_of.max()) + 1
WIDE = Beam(1e6)


def id_of(pdf):
    return 1 + int(np.argmax(TRANSITIONS.pdf_of[1:] == pdf))


@pytest.mark.parametrize("snip_edges", [True, False])
def test_blocks_change_neither_cepstra_nor_their_transform(monkeypatch, snip_edges):
    rng = np.random.default_rng(0)
    samples = rng.integers(-9, 9, 16_000).astype(np.int16)  # so quiet that the dither counts
    mfcc = KaldiMfcc(KaldiMfccOptions(snip_edges=snip_edges))
    transform = PreparedTransform(rng.normal(size=(20, 6 * 13 + 1)), 13, left=3, right=2)
    whole = transform(mfcc.compute(samples, seed=5))
    monkeypatch.setattr(blocks, "BLOCK_FRAMES", 7)
    in_blocks = Workers(3).call(lambda own: transform(mfcc.compute(own, seed=5)), samples)
    np.testing.assert_allclose(in_blocks, whole, atol=2e-3)


def test_blocks_use_the_idle_threads_of_their_caller_only():
    def threads(num_frames):
        return set(blocks.each_block(lambda *_: threading.get_ident(), num_frames))

    assert threading.get_ident() not in Workers(2).call(threads, 3 * blocks.BLOCK_FRAMES)
    assert threads(3 * blocks.BLOCK_FRAMES) == {threading.get_ident()}


@pytest.fixture
def short_pieces(monkeypatch):
    monkeypatch.setattr(stitching, "PIECE_FRAMES", 100)
    monkeypatch.setattr(stitching, "OVERLAP_FRAMES", 30)


def stitched_and_whole(graph, pdfs):
    """With the number of pieces in each round."""
    noise = np.random.default_rng(0).normal(size=(len(pdfs), NUM_PDFS))
    scores = Scores(None, (4 * np.eye(NUM_PDFS)[pdfs] + noise).astype("f"), log_det=0.5)
    search, rounds = Search(graph, TRANSITIONS, NUM_PDFS, 1.0), []

    def counting_map(function, spans):
        rounds.append(len(spans))
        return map(function, spans)

    got = stitching.stitched_path(search, scores, WIDE, counting_map)
    want = search.best_path(scores, WIDE)
    for name in ("alignment", "words", "word_frames", "complete"):
        np.testing.assert_array_equal(getattr(got, name), getattr(want, name))
    assert got.log_likelihood == pytest.approx(want.log_likelihood, rel=1e-4)
    return got, want, rounds


def bigram():
    """State w + 1 is the word w, which has one pdf. Pdf 0 is a pause that keeps the last word."""
    rng, words, arcs = np.random.default_rng(1), range(1, 5), []
    for state in range(6):
        arcs += [(state, w + 1, id_of(w), w, rng.uniform(3, 5)) for w in words if w + 1 != state]
        arcs.append((state, state, id_of(0), 0, 0.1))
    arcs += [(w + 1, w + 1, id_of(w), 0, 0.1) for w in words]
    return Graph.from_arcs(arcs, dict.fromkeys(range(6), 0.0))


def test_pieces_give_the_best_path_of_the_whole(short_pieces):
    pdfs = np.random.default_rng(2).integers(1, 5, 120).repeat(5)
    got, want, rounds = stitched_and_whole(bigram(), pdfs)
    assert rounds == [8] and got.graph_cost == pytest.approx(want.graph_cost, rel=0.05)


def test_pieces_that_part_in_a_long_pause_are_searched_as_one(short_pieces):
    pdfs = np.random.default_rng(2).integers(1, 5, 120).repeat(5)
    pdfs[290:340] = 0
    assert stitched_and_whole(bigram(), pdfs)[2] == [8, 1]


def test_a_grammar_of_one_long_sentence_keeps_its_order(short_pieces):
    words = 1 + np.arange(120) % 4  # any piece would fit the sentence's start as well
    arcs = [(at, at + 1, id_of(word), at + 1, 0.0) for at, word in enumerate(words)]
    arcs += [(at + 1, at + 1, id_of(word), 0, 0.0) for at, word in enumerate(words)]
    got, _, _ = stitched_and_whole(Graph.from_arcs(arcs, {120: 0.0}), words.repeat(5))
    assert got.words.tolist() == list(range(1, 121))


class Listener(anchors.CutFinder):
    """A word takes 40 frames. The text repeats itself, and the first words that fit are heard."""

    period = 10**9

    def _cuts_between(self, start, stop, words):
        cuts = [anchors.Cut(40 * word, word) for word in range(start // 40 + 3, stop // 40 - 2, 8)]
        shift = (cuts[0].word - words.start) // self.period * self.period
        return [cut._replace(word=cut.word - shift) for cut in cuts]


@pytest.mark.parametrize("period", [10**9, 100])
def test_a_section_counts_only_if_it_guessed_its_place_in_the_text(monkeypatch, period):
    monkeypatch.setattr(Listener, "period", period)
    finder, searched = Listener(Scores(None, np.zeros((160_000, 0))), np.ones(4000), None, None), []

    def keeping_map(function, sections):
        searched.extend(map(function, sections))
        return iter([list(each) for each in searched])

    cuts = finder.cuts(keeping_map)
    assert len(searched) == 4 and all(cut.frame == 40 * cut.word for cut in cuts)
    assert np.diff([cut.frame for cut in cuts]).min() > 0 and len(cuts) > 400
    assert (searched[2][-1] in cuts) == (period > 100)
