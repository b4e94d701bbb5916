"""A model directory with its graph: features, decoding and alignment, under any adaptation."""

from collections.abc import Iterable
from copy import copy
from functools import cache, cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
from speech import Speech, Utterance

from qfmllr import Posteriors, QfmllrError
from qfmllr.adapt.speech import Batch
from qfmllr.arrays import Array
from qfmllr.asr.search import Beam, Scores
from qfmllr.io.kaldi import recipe
from qfmllr.io.kaldi.config import read_settings
from qfmllr.model.gmm import Scorer
from qfmllr.model.methods.class_scorer import as_diagonal_model
from qfmllr.workflow.search.alignment import BestPaths, Transcript
from qfmllr.workflow.search.graph_sources import WithinDecodingGraph
from qfmllr.workflow.search.options import Limits, SearchOptions
from qfmllr.workflow.search.recogniser import open_recogniser
from qfmllr.workflow.system import SystemOptions, open_system

KALDI_DECODE_CONFIG = Path(__file__).resolve().parents[2] / "conf/decode_papers.conf"
ALIGNMENT_BEAMS = Beam(10.0), Beam(200.0)  # as in the program align
FEW_PDFS = 300
NO_PATH = np.zeros(0, np.int32)


class Hypothesis(NamedTuple):
    words: tuple[str, ...]
    pdfs: Array  # (T,) the state of each frame; empty if the search found no path


Hypotheses = dict[str, Hypothesis]  # by utterance


class Recogniser:
    """`gmm` is for unadapted speech: final.alimdl if there is one. `final_gmm` is final.mdl."""

    def __init__(self, model_dir: Path, graph_dir: Path | None = None, silence_phones: str = ""):
        options = SystemOptions(graph=str(graph_dir or ""), silence_phones=silence_phones)
        self._system = system = open_system(str(model_dir), options)
        self.gmm, self.final_gmm = system.alignment_gmm, system.gmm
        if not system.graph_dirs():
            raise QfmllrError(
                f"no HCLG.fst under '{model_dir}': run make_graph.sh, or give --graph"
            )
        self._graph_dir = system.graph_dirs()[0]

        config = Path(self._graph_dir, "decode.conf")
        config = config if config.exists() else KALDI_DECODE_CONFIG
        (given,) = read_settings(str(config), [SearchOptions], ignored=("verbose", "num-threads"))
        self._decoder = open_recogniser(system, self._graph_dir, given)
        self._search_options, self.limits = given, Limits().overridden_by(given)
        self.silence_pdfs = system.transitions.pdfs_of_phones(self._decoder.phones.silence)
        self._transcript = cache(self._new_transcript)

    def with_graph(self, graph_dir: Path) -> "Recogniser":
        """The same models and beam, with another language model."""
        other = copy(self)
        other._decoder = open_recogniser(self._system, str(graph_dir), self._search_options)
        return other

    @property
    def num_blocks(self) -> int:
        """Cepstra, deltas and delta-deltas get a block each. A projection has no such parts."""
        projected = self._system.pipeline.matrix is not None
        return 1 if projected or self.gmm.dim % 3 else 3

    def features(self, cepstra: Speech) -> Speech:
        """The model's features. Each speaker's mean comes from just these utterances."""
        return {speaker: self._speaker_features(own) for speaker, own in cepstra.items()}

    def _speaker_features(self, own: list[Utterance]) -> list[Utterance]:
        system, dim = self._system, own[0].feats.shape[1]
        if not system.takes(dim):
            if dim == self.gmm.dim:  # they are final features already
                return own
            raise QfmllrError(f"the utterance '{own[0].key}' has {system.misfit(dim)}")
        feats = system.pipeline.apply_to_speaker([utterance.feats for utterance in own])
        return [utterance._replace(feats=new) for utterance, new in zip(own, feats, strict=True)]

    def _scores(self, scorer: Scorer, feats: Array) -> Scores:
        """A search needs nearly all of a few pdfs, and one matrix product scores those faster."""
        if self.gmm.num_pdfs > FEW_PDFS:
            return Scores.of(scorer, feats)
        return Scores(None, np.ascontiguousarray(scorer.log_likelihoods(feats), np.float32))

    def decode(self, scorer: Scorer, utterances: Iterable[Utterance]) -> Hypotheses:
        scorer = as_diagonal_model(scorer) or scorer  # a plain model is the cheapest to score
        hypotheses, beam = {}, Beam(self.limits.beam, self.limits.max_active)  # as in `decode`
        for key, _, feats in utterances:
            scores = self._scores(scorer, feats)
            if path := self._decoder.search.best_path(scores, beam):
                words = tuple(self._decoder.hypothesis(path))
                hypotheses[key] = Hypothesis(words, self._system.transitions.pdf_of[path.alignment])
            else:
                hypotheses[key] = Hypothesis((), NO_PATH)
        return hypotheses

    @cached_property
    def _aligner(self) -> BestPaths:
        """A model without a lexicon aligns within its decoding graph."""
        system = self._system
        if recipe.find_lang(system.path):
            source = system.open_lexicon().graphs
        else:
            source = WithinDecodingGraph(self._graph_dir, system.transitions)
        model = system.transitions, self.gmm.num_pdfs
        return BestPaths(source, *model, system.alignment_scale, ALIGNMENT_BEAMS)

    def _new_transcript(self, words: tuple[str, ...]) -> Transcript | None:
        """None for words that the lexicon or the graph cannot produce."""
        aligner = self._aligner
        try:
            return aligner.transcript(aligner.source.words(" ".join(words)))
        except QfmllrError:
            return None

    def align(self, scorer: Scorer, utterances: Iterable[Utterance]) -> Hypotheses:
        """Each utterance to its own words."""
        hypotheses = {}
        for key, words, feats in utterances:
            transcript = self._transcript(words)
            path = transcript and self._aligner.path(transcript, Scores.of(scorer, feats))
            pdfs = self._system.transitions.pdf_of[path.alignment] if path else NO_PATH
            hypotheses[key] = Hypothesis(words, pdfs)
        return hypotheses

    def batches(
        self, utterances: Iterable[Utterance], labels: Hypotheses, silence_weight: float = 1.0
    ) -> list[Batch]:
        """Adaptation data: a batch for each of the utterances that has a path."""
        weight_of = np.ones(self.gmm.num_pdfs, np.float32)
        weight_of[self.silence_pdfs] = silence_weight
        return [
            Batch(feats, Posteriors.from_alignment(pdfs, weight_of[pdfs]))
            for key, _, feats in utterances
            if len(pdfs := labels[key].pdfs)
        ]
