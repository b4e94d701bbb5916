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
from qfmllr.asr.search import Beam, Scores, Search
from qfmllr.cli.programs.decode import Options as DecodeOptions
from qfmllr.frontend.pipeline import Pipeline
from qfmllr.io.files import read_text
from qfmllr.io.kaldi.config import read_settings
from qfmllr.io.kaldi.lang import read_symbols
from qfmllr.io.kaldi.models import read_hmms
from qfmllr.model.class_scorer import as_diagonal_model
from qfmllr.model.gmm import Scorer
from qfmllr.settings import integers
from qfmllr.workflow.search.alignment import GraphSource
from qfmllr.workflow.search.graph_sources import open_graph_source
from qfmllr.workflow.system.decoding_graph import read_decoding_graph

KALDI_DECODE_CONFIG = Path(__file__).resolve().parents[2] / "conf/decode_kaldi.conf"
ALIGNMENT_SCALE, ALIGNMENT_BEAMS = 0.1, (Beam(10.0), Beam(200.0))  # as in the program align
FEW_PDFS = 300
NO_PATH = np.zeros(0, np.int32)


class Hypothesis(NamedTuple):
    words: tuple[str, ...]
    pdfs: Array  # (T,) the state of each frame; empty if the search found no path


Hypotheses = dict[str, Hypothesis]  # by utterance


def find_graph(model_dir: Path) -> Path:
    for place in model_dir / "graph", model_dir, *sorted(model_dir.glob("graph?*")):
        if (place / "HCLG.fst").exists():
            return place
    raise QfmllrError(f"no HCLG.fst under '{model_dir}': run make_graph.sh, or give --graph")


def find_silence(places: Iterable[Path]) -> str:
    for place in places:
        if (place / "phones/silence.csl").exists():
            return read_text(str(place / "phones/silence.csl")).strip()
        if (place / "phones.txt").exists():
            phones = read_symbols(str(place / "phones.txt")).items()
            silent = [
                n for name, n in phones if name.lower().split("_")[0] in ("sil", "spn", "nsn")
            ]
            if silent:
                return ":".join(map(str, silent))
    raise QfmllrError("cannot tell the model's silence phones: give --silence-phones")


class Recogniser:
    """`gmm` is for unadapted speech: final.alimdl if there is one. `final_gmm` is final.mdl."""

    def __init__(self, model_dir: Path, graph_dir: Path | None = None, silence_phones: str = ""):
        self._model_dir, self._graph_dir = model_dir, graph_dir or find_graph(model_dir)
        self.final_gmm, self._transitions = read_hmms(str(model_dir / "final.mdl"))
        self.gmm = self.final_gmm
        if (model_dir / "final.alimdl").exists():
            self.gmm = read_hmms(str(model_dir / "final.alimdl"))[0]
        self.pipeline = Pipeline.read(str(model_dir))

        places = model_dir / "lang", self._graph_dir, model_dir
        phones = integers(silence_phones or find_silence(places), "--silence-phones")
        self.silence_pdfs = self._transitions.pdfs_of_phones(phones)

        config = self._graph_dir / "decode.conf"
        config = config if config.exists() else KALDI_DECODE_CONFIG
        self.options: DecodeOptions = read_settings(str(config), [DecodeOptions])[0]
        self._search, self._words = self._read_graph(self._graph_dir)
        self._transcript_search = cache(self._new_transcript_search)

    def _read_graph(self, graph_dir: Path) -> tuple[Search, dict[int, str]]:
        graph, words = read_decoding_graph(str(graph_dir), self._transitions)
        scale = self.options.acoustic_scale
        return Search(graph, self._transitions, self.gmm.num_pdfs, scale), words

    def with_graph(self, graph_dir: Path) -> "Recogniser":
        """The same models and beam, with another language model."""
        other = copy(self)
        other._search, other._words = self._read_graph(graph_dir)
        return other

    @property
    def num_blocks(self) -> int:
        """Cepstra, deltas and delta-deltas get a block each. A projection has no such parts."""
        projected = self.pipeline is not None and self.pipeline.matrix is not None
        return 1 if projected or self.gmm.dim % 3 else 3

    def features(self, cepstra: Speech) -> Speech:
        """The model's features. Each speaker's mean comes from just these utterances."""
        return {speaker: self._speaker_features(own) for speaker, own in cepstra.items()}

    def _speaker_features(self, own: list[Utterance]) -> list[Utterance]:
        if self.pipeline is None:
            return own
        dim = own[0].feats.shape[1]
        converts = self.pipeline.accepts(dim) and self.pipeline.output_dim(dim) == self.gmm.dim
        if dim == self.gmm.dim and not converts:  # they are final features already
            return own
        feats = self.pipeline.apply_to_speaker([utterance.feats for utterance in own])
        return [utterance._replace(feats=new) for utterance, new in zip(own, feats, strict=True)]

    def _scores(self, scorer: Scorer, feats: Array) -> Scores:
        """A search needs nearly all of a few pdfs, and one matrix product scores those sooner."""
        if self.gmm.num_pdfs > FEW_PDFS:
            return Scores.of(scorer, feats)
        return Scores(None, np.ascontiguousarray(scorer.log_likelihoods(feats), np.float32))

    def decode(self, scorer: Scorer, utterances: Iterable[Utterance]) -> Hypotheses:
        scorer = as_diagonal_model(scorer) or scorer  # a plain model is the cheapest to score
        beam, hypotheses = Beam(self.options.beam, self.options.max_active), {}
        for key, _, feats in utterances:
            if path := self._search.best_path(self._scores(scorer, feats), beam):
                words = tuple(self._words[number] for number in path.words.tolist())
                hypotheses[key] = Hypothesis(words, self._transitions.pdf_of[path.alignment])
            else:
                hypotheses[key] = Hypothesis((), NO_PATH)
        return hypotheses

    @cached_property
    def _transcript_graphs(self) -> GraphSource:
        lang = self._model_dir / "lang"
        source = lang if lang.is_dir() else self._graph_dir
        return open_graph_source(str(source), str(self._model_dir / "final.mdl"), self._transitions)

    def _new_transcript_search(self, words: tuple[str, ...]) -> Search | None:
        """None for words that the lexicon or the graph cannot produce."""
        source = self._transcript_graphs
        try:
            graph = source.graph(source.words(" ".join(words)))
        except QfmllrError:
            return None
        return Search(graph, self._transitions, self.gmm.num_pdfs, ALIGNMENT_SCALE)

    def align(self, scorer: Scorer, utterances: Iterable[Utterance]) -> Hypotheses:
        """Each utterance to its own words."""
        hypotheses = {}
        for key, words, feats in utterances:
            search = self._transcript_search(words)
            path = search and search.complete_path(Scores.of(scorer, feats), ALIGNMENT_BEAMS)
            pdfs = self._transitions.pdf_of[path.alignment] if path else NO_PATH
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
