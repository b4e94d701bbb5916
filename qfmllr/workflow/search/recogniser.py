"""Decodes one utterance with a graph, under a speaker's model."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qfmllr.asr.anchors import with_jumps
from qfmllr.asr.intervals import Intervals, WordFinder, WordSpan
from qfmllr.asr.phone_graphs import listed_silence
from qfmllr.asr.search import Beam, Path, Search
from qfmllr.asr.text import normalize
from qfmllr.asr.wer import WordErrors, word_errors
from qfmllr.errors import QfmllrError
from qfmllr.io.kaldi import recipe
from qfmllr.io.kaldi.config import read_settings
from qfmllr.io.kaldi.lang import read_symbols
from qfmllr.kernels.definitions import PAUSE
from qfmllr.workflow.search.aligner import Aligner
from qfmllr.workflow.search.options import Limits, SearchOptions
from qfmllr.workflow.search.phones import Phones
from qfmllr.workflow.search.speaker_model import SpeakerModel
from qfmllr.workflow.search.utterance import Found, Utterance
from qfmllr.workflow.system import System
from qfmllr.workflow.system.decoding_graph import read_decoding_graph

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
    why_no_finder: str = ""

    def rough_path(self, model: SpeakerModel, utterance: Utterance, coarse: bool) -> Path | None:
        """One that is good enough to estimate a transform from."""
        scores = model.scores(utterance.feats, utterance.no_sound, coarse)
        path = self.search.best_path(scores, self.rough_beam)
        return path._replace(frame_scores=None) if path else None

    def decode(self, model: SpeakerModel, utterance: Utterance) -> Found | None:
        scores = model.scores(utterance.feats, utterance.no_sound)
        if (path := self.search.best_path(scores, self.beam)) is None:
            return None
        if scores.pauses:
            path = model.rescored(utterance.feats, path)
        phones = self.phones.of_alignment(path.alignment)
        words, warning = self._word_spans(path, phones)
        path = path._replace(frame_scores=None)
        return Found(path, phones, words, hypothesis=self.hypothesis(path), warning=warning)

    def hypothesis(self, path: Path) -> list[str]:
        return [self.words[label] for label in path.words.tolist() if label != PAUSE]

    def _word_spans(self, path: Path, phones: Intervals) -> tuple[list[WordSpan], str]:
        """With a warning, if their times are rough."""
        labels, starts = path.words.tolist(), path.word_frames.tolist()
        ends, cause = [*starts[1:], len(path.alignment)][: len(starts)], self.why_no_finder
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
        rough = "such words last from their label to the next, which is only rough"
        return words, f"{cause}; {rough}" if cause else ""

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


def _with_same_words(places: list[str]) -> list[str]:
    """The first directory, and those others that number their words as it does."""
    import filecmp

    tables = {place: f"{place}/words.txt" for place in places}
    return [
        place
        for place, table in tables.items()
        if os.path.exists(table) and filecmp.cmp(table, tables[places[0]], shallow=False)
    ]


def open_recogniser(system: System, path: str, options: SearchOptions) -> Recogniser:
    """`path` is the directory of an HCLG.fst."""
    graph, words = read_decoding_graph(path, system.transitions, system.phones)
    limits = Limits()
    if os.path.exists(config := f"{path}/decode.conf"):
        (limits,) = read_settings(config, [Limits], ignored=("verbose", "num-threads"))
    limits = limits.overridden_by(options)
    search = Search(graph, system.transitions, system.gmm.num_pdfs, limits.acoustic_scale)
    min_active = min(max(limits.max_active // 10, _MIN_ACTIVE[0]), _MIN_ACTIVE[1])
    beam = Beam(limits.beam, limits.max_active, min_active, _MOST_GAIN)

    places = [path, *filter(None, [recipe.find_lang(system.path)])]
    table = next(filter(os.path.exists, (f"{place}/phones.txt" for place in places)), None)
    numbers = system.phones or (read_symbols(table) if table else {})
    names = {number: phone for phone, number in numbers.items()}
    phones = Phones(system, names, system.silence_phones(path, names), listed_silence(*places))
    finder, cause = None, ""
    try:
        finder = WordFinder(*_with_same_words(places))
    except QfmllrError as error:
        cause = str(error)
    description = f"decoded with '{path}'"
    return Recogniser(search, beam, beam.narrowed(), phones, words, description, 3, finder, cause)


def word_loop(system: System, aligner: Aligner, entries: Sequence[str]) -> Recogniser:
    """Any of these words of the lexicon may follow any other, so it needs no decoding graph."""
    transcript = aligner.usual.transcript(aligner.graphs.words(" ".join(entries)))
    words = {label: str(word.entry) for label, word in enumerate(transcript.words, 1)}
    graph = transcript.graph._replace(arcs=transcript.graph.arcs.copy())
    graph.costs[(graph.outputs > 0) & (graph.outputs != PAUSE)] += np.log(len(entries))
    model = system.transitions, system.gmm.num_pdfs
    search = Search(with_jumps(graph, 0.0), *model, Limits().acoustic_scale)
    description = "decoded with no language model"
    return Recogniser(search, _LOOP_BEAM, _ROUGH_LOOP_BEAM, aligner.phones, words, description, 1)
