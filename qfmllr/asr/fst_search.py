"""The best path through a graph, by kaldi-decoder's beam search."""

from collections.abc import Sequence
from typing import NamedTuple

import kaldi_decoder
import kaldifst
import numpy as np

from qfmllr.arrays import Array
from qfmllr.asr.graph import Fst


class Path(NamedTuple):
    alignment: Array  # a transition-id a frame
    words: list[int]
    complete: bool  # whether it ends in a final state of the graph


def _read_path(linear: Fst, complete: bool) -> Path:
    _, alignment, words, _ = kaldifst.get_linear_symbol_sequence(linear)
    return Path(np.array(alignment, np.int32), words, complete)


class Search:
    """Searches with frames x pdfs log-likelihoods; `pdf_of` maps transition-ids to pdfs."""

    def __init__(self, pdf_of: Array, acoustic_scale: float) -> None:
        self.columns = np.asarray(pdf_of[1:], np.intp)
        self.acoustic_scale = np.float32(acoustic_scale)

    def best_path(
        self, graph: Fst, loglikes: Array, beam: float, max_active: int = 2**31 - 1
    ) -> Path | None:
        """None if no path lasts to the last frame."""
        if not np.isfinite(loglikes.max(1)).all():
            return None
        max_active = min(max_active, 2**31 - 1)
        options = kaldi_decoder.FasterDecoderOptions(beam=beam, max_active=max_active)
        decoder = kaldi_decoder.FasterDecoder(graph, options)
        scores = np.take(loglikes * self.acoustic_scale, self.columns, axis=1)
        decoder.decode(kaldi_decoder.DecodableCtc(scores))
        found, best = decoder.get_best_path()
        return _read_path(best, decoder.reached_final()) if found else None

    def complete_path(self, graph: Fst, loglikes: Array, beams: Sequence[float]) -> Path | None:
        """The best path under the first of `beams` that lets one reach the graph's end."""
        paths = (self.best_path(graph, loglikes, beam) for beam in beams)
        return next((path for path in paths if path and path.complete), None)


def equal_path(graph: Fst, num_frames: int) -> Path | None:
    """A path that shares the frames evenly among its states; None if there are too few."""
    found, path = kaldifst.equal_align(graph, num_frames, rand_seed=0)
    return _read_path(path, True) if found else None
