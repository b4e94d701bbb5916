"""The best path through a graph from transition-ids to words: a transcript's, or an HCLG.fst."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.kernels import search as kernel
from qfmllr.kernels.blocks import each_block
from qfmllr.model.gmm import Gmm, Scorer
from qfmllr.model.graph import Graph
from qfmllr.model.methods.transforms import TransformedScorer, apply_transform, log_det
from qfmllr.model.rounding import Rounded
from qfmllr.model.transitions import TransitionModel

UNLIMITED = 2**31 - 1
_GUIDED_SHARE = 0.7  # of the beam's width, which is kept beyond a guide's own token
_SPEECH_IN_PAUSE = -30.0  # a log-likelihood; finite, so that a word which is cut off can still end


class Beam(NamedTuple):
    """Which tokens a search keeps at each frame."""

    width: float  # those within this cost of the best
    max_active: int = UNLIMITED  # but no more than this
    min_active: int = 20  # and no fewer, as in Kaldi, unless that takes eight times the width
    # An arc is not scored if its token would have to gain more log-likelihood than this on the best
    # token, within one frame, to survive.
    most_gain: float = np.inf

    def narrowed(self) -> "Beam":
        """For a decoding that only has to be good enough to estimate a transform from."""
        most, least = max(self.max_active // 5, 20), max(self.min_active // 4, 20)
        return Beam(0.55 * self.width, most, least, self.most_gain)


class Path(NamedTuple):
    alignment: Array  # (T,) transition-ids
    words: Array  # (W,) output labels
    word_frames: Array  # (W,) the first frame from each label's arc on
    complete: bool  # whether it ends in a final state of the graph
    graph_cost: float
    log_likelihood: float  # of the frames, unscaled; a feature transform's Jacobian is included
    frame_scores: Array | None = None  # (T,) the search's log-likelihoods, without the Jacobian
    filled: Array | None = None  # (T,) bool: the frames of unknown words, which the filler scored


class Pauses(NamedTuple):
    """Frames that a search must take for silence, whatever they hold."""

    frames: Array  # (T,) bool
    silence_pdfs: Array

    def for_kernel(self, num_pdfs: int) -> tuple[Array, Array]:
        scores = np.full(num_pdfs, _SPEECH_IN_PAUSE, np.float32)
        scores[self.silence_pdfs] = 0
        return self.frames.astype(np.int32), scores


class Scores(NamedTuple):
    """An utterance as the search takes it."""

    gmm: Gmm | None  # with one, the search scores only the pdfs that its tokens need
    frames: Array  # (T, d) float32 features for it; without one, (T, pdfs) log-likelihoods
    log_det: float = 0.0  # adds to every log-likelihood
    pauses: Pauses | None = None
    guide: Array | None = None  # (T,) int32 pdfs of an earlier path, which allow a narrower beam
    rounded: Rounded | None = None  # the gmm in 16 bits, which a search may use in its place

    @classmethod
    def of(cls, scorer: Scorer, feats: Array) -> "Scores":
        """Under a model with any adaptation."""
        if isinstance(scorer, Gmm):
            return cls(scorer, scorer.checked(feats))
        if isinstance(scorer, TransformedScorer):
            inner = cls.of(scorer.inner, apply_transform(scorer.transform, feats))
            return inner._replace(log_det=inner.log_det + log_det(scorer.transform))
        return cls(None, np.ascontiguousarray(scorer.log_likelihoods(feats), np.float32))

    @property
    def num_pdfs(self) -> int:
        return self.gmm.num_pdfs if self.gmm else self.frames.shape[1]

    def part(self, start: int, stop: int) -> "Scores":
        pauses = self.pauses and self.pauses._replace(frames=self.pauses.frames[start:stop])
        guide = None if self.guide is None else self.guide[start:stop]
        return Scores(self.gmm, self.frames[start:stop], self.log_det, pauses, guide, self.rounded)

    def along(self, pdfs: Array) -> Array:
        """(T,) float32: each frame's log-likelihood under its own pdf, without `log_det`."""
        if self.gmm is None:
            return self.frames[np.arange(len(pdfs)), pdfs]
        model, frames, out = self.gmm.arrays, self.frames, np.empty(len(pdfs), np.float32)
        each_block(
            lambda a, b: kernel.score_path(model, frames[a:b], pdfs[a:b], out[a:b]), len(out)
        )
        return out


class Search:
    """Searches one graph, for any number of utterances and from any number of threads."""

    def __init__(
        self,
        graph: Graph,
        transitions: TransitionModel | Array,
        num_pdfs: int,
        acoustic_scale: float,
        of_transcript: bool = False,
    ):
        """`transitions` may be just the pdf of each transition-id.

        A transcript's graph runs one way, which allows a faster search.
        """
        pdf_of = transitions if isinstance(transitions, np.ndarray) else transitions.pdf_of
        if graph.start < 0:
            raise QfmllrError("the graph is empty")
        try:
            self._network = kernel.network(graph, pdf_of, num_pdfs)
        except ValueError:
            raise QfmllrError(
                f"the graph was made for another model: it has label {graph.inputs.max()}, "
                f"and the model has {len(pdf_of) - 1} transition-ids"
            ) from None
        self.acoustic_scale, self._num_pdfs = acoustic_scale, num_pdfs
        self._by_windows = of_transcript

    def with_scale(self, acoustic_scale: float) -> "Search":
        """The same graph, which is not copied."""
        search = copy.copy(self)
        search.acoustic_scale = acoustic_scale
        return search

    def best_path(self, scores: Scores, beam: Beam, states: Array | None = None) -> Path | None:
        """None if no token lasts to the last frame.

        The (T,) int32 `states` get the state that each frame leads to.
        """
        max_active = min(beam.max_active, UNLIMITED)
        min_active = min(beam.min_active, max_active)
        limits = beam.width, min_active, max_active, beam.most_gain
        pruning = self.acoustic_scale, *limits, self._by_windows
        model = scores.gmm.arrays if scores.gmm else None
        alignment = np.empty(len(scores.frames), np.int32)
        on_path = np.empty(len(scores.frames), np.float32)
        out, guide = (alignment, on_path, states), (scores.guide, _GUIDED_SHARE * beam.width)
        fixed = scores.pauses.for_kernel(self._num_pdfs) if scores.pauses else None
        try:
            found = kernel.best_path(
                self._network, model, scores.rounded, scores.frames, pruning, out, fixed, guide
            )
        except ArithmeticError as error:
            raise QfmllrError(f"the graph has no best path: {error}") from None
        if found is None:
            return None
        labels, complete, graph_cost, acoustic_cost = found
        pairs = np.frombuffer(labels, np.int32)
        log_likelihood = len(alignment) * scores.log_det - acoustic_cost / self.acoustic_scale
        return Path(
            alignment, pairs[::2], pairs[1::2], complete, graph_cost, log_likelihood, on_path
        )

    def complete_path(self, scores: Scores, beams: Sequence[Beam]) -> Path | None:
        """The best path under the first of `beams` that lets one reach the graph's end.

        Only the first try has the guide.
        """
        for beam in beams:
            path = self.best_path(scores, beam)
            if path and path.complete:
                return path
            scores = scores._replace(guide=None)
        return None
