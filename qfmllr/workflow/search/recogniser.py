"""Decodes one utterance with a graph, under a speaker's model."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from qfmllr.arrays import Array
from qfmllr.asr.anchors import with_jumps
from qfmllr.asr.intervals import Intervals, WordFinder, WordSpan
from qfmllr.asr.scale import ScaleMeter, scale_factor, scaled_beam, usual_scale
from qfmllr.asr.search import Beam, Path, Search
from qfmllr.asr.stitching import stitched_path
from qfmllr.asr.text import normalize
from qfmllr.asr.wer import WordErrors, word_errors
from qfmllr.errors import QfmllrError
from qfmllr.idle_threads import shared_map
from qfmllr.kernels.definitions import PAUSE
from qfmllr.workflow.search.aligner import Aligner
from qfmllr.workflow.search.judge import Judge
from qfmllr.workflow.search.options import SearchOptions, decoding_limits
from qfmllr.workflow.search.phones import Phones
from qfmllr.workflow.search.speaker_model import SpeakerModel
from qfmllr.workflow.search.utterance import Found, Utterance
from qfmllr.workflow.system import System
from qfmllr.workflow.system.decoding_graph import ROUGH_TIMES, DecodingGraph, graph_of_directory

if TYPE_CHECKING:
    from qfmllr.workflow.system.language_model import Source

# Where few states are active, a wider beam costs little. So a search keeps at least a tenth of
# --max-active, within this range.
_MIN_ACTIVE = 20, 200
_MOST_GAIN = 7.5  # see Beam
_LOOP_BEAM, _ROUGH_LOOP_BEAM = Beam(13.0, max_active=300), Beam(10.4, max_active=75)


@dataclass(frozen=True)
class Recogniser:
    """Threads may share it."""

    search: Search
    beam: Beam
    rough_beam: Beam
    phones: Phones
    words: Mapping[int, str]  # by the graph's output labels
    description: str
    usual_passes: int
    find_words: WordFinder | None = None
    warnings: Sequence[str] = ()  # about the graph
    scale_meter: ScaleMeter | None = None  # without one, the acoustic scale is fixed

    def scale_sums(self, rough_paths: Iterable[Path | None]) -> Array:
        """(4,) what these paths tell of the best acoustic scale. Sums of more speech add to it."""
        return self.scale_meter.sums(rough_paths) if self.scale_meter else np.zeros(4)

    def fitted_to(self, scale_sums: Array) -> "Recogniser":
        """With the acoustic scale that suits the speaker of these sums, and a beam for it."""
        if self.scale_meter is None:
            return self
        factor = scale_factor(scale_sums)
        search = self.search.with_scale(factor * self.search.acoustic_scale)
        return replace(self, search=search, beam=scaled_beam(self.beam, factor), scale_meter=None)

    def rough_path(self, model: SpeakerModel, utterance: Utterance, coarse: bool) -> Path | None:
        """One that is good enough to estimate a transform from."""
        scores = model.scores(utterance.feats, utterance.no_sound, coarse)
        path = stitched_path(self.search, scores, self.rough_beam, shared_map.get())
        return path._replace(frame_scores=None) if path else None

    def decode(
        self, model: SpeakerModel, utterance: Utterance, judge: Judge | None = None
    ) -> Found | None:
        """With a `judge`, the words get scores."""
        scores = model.scores(utterance.feats, utterance.no_sound)
        if (path := stitched_path(self.search, scores, self.beam, shared_map.get())) is None:
            return None
        if scores.pauses:
            path = model.rescored(utterance.feats, path)
        phones = self.phones.of_alignment(path.alignment)
        words, warning = self._word_spans(path, phones)
        scored = judge.decoded_words(path, scores, words) if judge else []
        found = Found(path._replace(frame_scores=None), phones, words, warning=warning)
        return found._replace(hypothesis=self.hypothesis(path), word_scores=scored)

    def hypothesis(self, path: Path) -> list[str]:
        return [self.words[label] for label in path.words.tolist() if label != PAUSE]

    def _word_spans(self, path: Path, phones: Intervals) -> tuple[list[WordSpan], str]:
        """With a warning, if their times are rough."""
        labels, starts = path.words.tolist(), path.word_frames.tolist()
        ends, cause = [*starts[1:], len(path.alignment)][: len(starts)], ""
        try:
            if self.find_words:
                spans = self.find_words(phones, labels, path.complete)
                labels, starts, ends = (column.tolist() for column in spans)
        except QfmllrError as error:
            cause = str(error)
        words = [
            WordSpan(self.words[label], start, end, self.words[label])
            for label, start, end in zip(labels, starts, ends, strict=True)
            if label != PAUSE
        ]
        return words, f"{cause}; {ROUGH_TIMES}" if cause else ""

    @cached_property
    def _vocabulary(self) -> set[str]:
        return set(self.words.values())

    @cached_property
    def _normalized_vocabulary(self) -> set[str]:
        return set(normalize(" ".join(self._vocabulary)))

    def errors(self, reference: list[str], hypothesis: list[str]) -> WordErrors:
        """As compute-wer counts them, unless the reference has other spellings than the graph."""
        is_typed = any(
            self._normalized_vocabulary.issuperset(normalize(word))
            for word in reference
            if word not in self._vocabulary
        )
        return word_errors(reference, hypothesis, normalized=is_typed)


def open_recogniser(system: System, path: str, options: SearchOptions) -> Recogniser:
    """`path` is the directory of an HCLG.fst."""
    graph = graph_of_directory(system, path)
    return _recogniser(system, graph, f"decoded with '{path}'", options, f"{path}/decode.conf")


def recogniser_of_language_model(
    system: System, lm: "Source", options: SearchOptions
) -> Recogniser:
    """`lm` is a file of sentences or ARPA, or a list of sentences."""
    from qfmllr.workflow.system.graph_building import graph_of_language_model

    name = f"'{lm}'" if isinstance(lm, str) else "the sentences"
    graph = graph_of_language_model(system, lm)
    return _recogniser(system, graph, f"decoded with a graph made from {name}", options)


def _recogniser(
    system: System, graph: DecodingGraph, description: str, options: SearchOptions, config: str = ""
) -> Recogniser:
    shift = system.framing.shift
    limits, scale_is_given = decoding_limits(config, options, shift)
    search = Search(graph.graph, system.transitions, system.gmm.num_pdfs, limits.acoustic_scale)
    min_active = min(max(limits.max_active // 10, _MIN_ACTIVE[0]), _MIN_ACTIVE[1])
    beam = Beam(limits.beam, limits.max_active, min_active, _MOST_GAIN)
    phones = Phones(system, graph.phone_names, graph.silence_phones, graph.optional_silence)
    meter = None
    if not scale_is_given:
        meter = ScaleMeter(system.transitions.expected_frames(), phones.is_silence, shift)
    beams = beam, beam.narrowed()
    return Recogniser(
        search, *beams, phones, graph.words, description, 3, graph.finder, graph.warnings, meter
    )


def word_loop(system: System, aligner: Aligner, entries: Sequence[str]) -> Recogniser:
    """Any of these words of the lexicon may follow any other, so it needs no decoding graph."""
    text = aligner.graphs.words(" ".join(entries))
    words = {label: str(word.entry) for label, word in enumerate(text, 1)}
    graph = aligner.graphs.graph(text)
    graph.costs[(graph.outputs > 0) & (graph.outputs != PAUSE)] += np.log(len(entries))
    model = system.transitions, system.gmm.num_pdfs
    search = Search(with_jumps(graph, 0.0), *model, usual_scale(system.framing.shift))
    description = "decoded with no language model"
    return Recogniser(search, _LOOP_BEAM, _ROUGH_LOOP_BEAM, aligner.phones, words, description, 1)
