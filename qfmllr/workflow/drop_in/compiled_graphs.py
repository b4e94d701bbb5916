"""Alignment with the graphs that Kaldi's compile-train-graphs writes."""

from dataclasses import dataclass

import numpy as np

from qfmllr import log
from qfmllr.arrays import Array
from qfmllr.asr.hmm_tables import transition_costs
from qfmllr.asr.search import Beam, Path, Scores, Search
from qfmllr.errors import QfmllrError, located
from qfmllr.io.kaldi.objects import INT_VECTOR, MATRIX, NUMBER
from qfmllr.io.kaldi.text_fst import TEXT_OR_BINARY_FST
from qfmllr.model.gmm import Gmm
from qfmllr.model.graph import Graph
from qfmllr.model.transitions import TransitionModel
from qfmllr.settings import Settings, option_name, setting
from qfmllr.tables.features import usable
from qfmllr.tables.job import Job

_KALDI_MIN_ACTIVE = 20


@dataclass(frozen=True)
class AlignOptions(Settings):
    beam: float = setting(200.0, "Keep paths within this cost of the best.", low=1e-6)
    retry_beam: float = setting(0.0, "If not 0, the beam of a second try.", low=0)
    acoustic_scale: float = setting(1.0, "Scale on log-likelihoods.", low=1e-6)
    transition_scale: float = setting(
        1.0, "Scale on the costs of transitions other than self-loops."
    )
    self_loop_scale: float = setting(1.0, "Scale on the costs of self-loops.")
    careful: bool = setting(False, "Must be false; true needs Kaldi's own program.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if 0 < self.retry_beam <= self.beam:
            raise QfmllrError(f"{option_name('retry_beam')} must be wider than the beam, or 0")
        if self.careful:
            raise QfmllrError(f"{option_name('careful')} needs Kaldi's own gmm-align-compiled")


def _min_active(graph: Graph) -> int:
    """Kaldi's min-active, converted to the way in which our search counts tokens.

    Kaldi counts after following epsilon arcs, and we before. In these narrow graphs that minimum
    prunes more often than the beam does, so without this the paths would often differ.
    """
    emitting = np.count_nonzero(graph.inputs) / max(len(graph.arcs), 1)
    return max(int(_KALDI_MIN_ACTIVE * emitting), 1)


class GraphAligner:
    """Aligns with graphs that lack transition costs, and adds the current model's."""

    def __init__(self, gmm: Gmm, transitions: TransitionModel, options: AlignOptions):
        self._gmm, self._transitions, self._options = gmm, transitions, options
        self._costs = transition_costs(
            transitions, options.transition_scale, options.self_loop_scale
        )
        self._costs[0] = 0  # an epsilon
        self._num_retried = 0

    def _path(self, key: str, graph: Graph, feats: Array) -> Path | None:
        options = self._options
        graph.costs[:] += self._costs.take(graph.inputs, mode="clip")  # Search checks the labels
        search = Search(graph, self._transitions, self._gmm.num_pdfs, options.acoustic_scale)
        scores, min_active = Scores.of(self._gmm, feats), _min_active(graph)
        path = search.complete_path(scores, [Beam(options.beam, min_active=min_active)])
        if not path and options.retry_beam:
            self._num_retried += 1
            log.warning(f"Retrying utterance {key} with beam {options.retry_beam:g}")
            path = search.complete_path(scores, [Beam(options.retry_beam, min_active=min_active)])
        return path

    def run(self, job: Job, graphs: str, feats: str, ali: str, scores: str | None) -> None:
        """A score, as in Kaldi, is the scaled log-likelihood minus the graph's cost."""
        table, features = job.read(graphs, TEXT_OR_BINARY_FST), job.lookup(feats, MATRIX)
        alignments = job.write(ali, INT_VECTOR)
        score_writer = job.write(scores, NUMBER) if scores else None
        scale, total, frames = self._options.acoustic_scale, 0.0, 0
        for key, graph in table:
            if (matrix := features.get(key)) is None:
                job.skip(feats, key, "there are no features for the utterance")
                continue
            if graph.start < 0:
                job.skip(graphs, key, "the graph is empty")
                continue
            if not usable(job, feats, key, matrix, self._gmm.dim):
                continue
            with located(f"'{graphs}', key '{key}'"):
                path = self._path(key, graph, matrix)
            if not path:  # Kaldi's scripts search logs for these words
                job.skip(
                    graphs, key, f"Did not successfully decode file {key}, len = {len(matrix)}"
                )
                continue
            score = scale * path.log_likelihood - path.graph_cost
            alignments.write(key, path.alignment)
            if score_writer:
                score_writer.write(key, score)
            job.done()
            total, frames = total + score / scale, frames + len(matrix)
        job.totals(
            f"Overall log-likelihood per frame is {total / (frames or 1):g} over {frames} frames.",
            f"Retried {self._num_retried} out of {job.num_done + job.num_skipped} utterances.",
            f"Done {job.num_done}, errors on {job.num_skipped}",
        )
