"""Searches one decoding graph."""

import os
from collections.abc import Iterator
from functools import cached_property

from qfmllr.asr.intervals import Intervals, WordFinder, WordSpan
from qfmllr.asr.phone_graphs import listed_silence
from qfmllr.asr.search import Beam, Path, Scores, Search
from qfmllr.asr.text import normalize
from qfmllr.asr.wer import WordErrors, word_errors
from qfmllr.asr.words import Word, WordTally
from qfmllr.errors import QfmllrError
from qfmllr.io.kaldi import recipe
from qfmllr.io.kaldi.config import read_settings
from qfmllr.io.kaldi.lang import read_symbols
from qfmllr.tables.workers import Workers
from qfmllr.workflow.search.alignment import Transcript
from qfmllr.workflow.search.options import Limits, SearchOptions
from qfmllr.workflow.search.searcher import Searcher
from qfmllr.workflow.system import System
from qfmllr.workflow.system.decoding_graph import read_decoding_graph

# Where few states are active, a wider beam costs little. So a search keeps at least a tenth of
# --max-active, within this range.
_MIN_ACTIVE = 20, 200
_MOST_GAIN = 7.5  # see Beam


class Recogniser(Searcher):
    decodes, silence_weight, usual_passes = True, 0.01, 3

    def __init__(self, system: System, path: str, options: SearchOptions):
        graph, self._words = read_decoding_graph(path, system.transitions, system.phones)
        self.description = f"decoded with '{path}'"
        limits = Limits()
        if os.path.exists(config := f"{path}/decode.conf"):
            (limits,) = read_settings(config, [Limits], ignored=("verbose", "num-threads"))
        limits = limits.overridden_by(options)
        self.search = Search(graph, system.transitions, system.gmm.num_pdfs, limits.acoustic_scale)
        min_active = min(max(limits.max_active // 10, _MIN_ACTIVE[0]), _MIN_ACTIVE[1])
        self._beam = Beam(limits.beam, limits.max_active, min_active, _MOST_GAIN)
        self._rough_beam = self._beam.narrowed()

        places = [path, *filter(None, [recipe.find_lang(system.path)])]
        tables = (f"{place}/phones.txt" for place in places)
        table = next(filter(os.path.exists, tables), None)
        phones = system.phones or (read_symbols(table) if table else {})
        names = {number: phone for phone, number in phones.items()}
        super().__init__(system, names, system.silence_phones(path, names), listed_silence(*places))
        self._finder: WordFinder | None = None
        try:
            self._finder = WordFinder(*_with_same_words(places))
        except QfmllrError as error:
            self.problems.add(str(error))

    def transcript(self, text: str | None, num_frames: int, seen: list[Word]) -> None:
        return None

    def path(
        self, transcript: Transcript | None, scores: Scores, rough: bool, workers: Workers
    ) -> Path | None:
        return self.search.best_path(scores, self._rough_beam if rough else self._beam)

    def hypothesis(self, path: Path) -> list[str]:
        return [self._words[number] for number in path.words.tolist()]

    @cached_property
    def _vocabulary(self) -> set[str]:
        return set(self._words.values())

    @cached_property
    def _normalized_vocabulary(self) -> set[str]:
        return set(normalize(" ".join(self._vocabulary)))

    def errors(self, reference: list[str], path: Path) -> WordErrors:
        """As compute-wer counts them, unless the reference has other spellings than the graph."""
        is_typed = any(
            self._normalized_vocabulary.issuperset(normalize(word))
            for word in reference
            if word not in self._vocabulary
        )
        return word_errors(reference, self.hypothesis(path), normalized=is_typed)

    def words(self, transcript: Transcript | None, path: Path, phones: Intervals) -> list[WordSpan]:
        numbers = path.words.tolist()
        starts = ends = [0] * len(numbers)  # a graph puts out its labels up to a word early or late
        try:
            if self._finder:
                spans = self._finder(phones, numbers, path.complete)
                numbers, starts, ends = (column.tolist() for column in spans)
        except QfmllrError as error:
            self.problems.add(str(error))
        names = [self._words[number] for number in numbers]
        return list(map(WordSpan, names, starts, ends, names))

    def failure(self, transcript: Transcript | None, num_frames: int) -> str:
        return f"no path through the graph fits its {num_frames} frames"

    def warnings(self, tally: WordTally) -> Iterator[str]:
        for cause in sorted(self.problems):
            yield f"{cause}; such words have no times, and are listed at 0 s with no length"


def _with_same_words(places: list[str]) -> list[str]:
    """The first directory, and those others that number their words as it does."""
    import filecmp

    tables = {place: f"{place}/words.txt" for place in places}
    return [
        place
        for place, table in tables.items()
        if os.path.exists(table) and filecmp.cmp(table, tables[places[0]], shallow=False)
    ]
