"""What the passes search: the graph of each utterance's transcript, or one decoding graph."""

import os
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from qfmllr.asr import anchors
from qfmllr.asr.intervals import Intervals, WordFinder, transcript_intervals
from qfmllr.asr.search import Beam, Path, Scores, Search
from qfmllr.asr.transcripts import TranscriptGraphs
from qfmllr.asr.words import Word, WordTally
from qfmllr.errors import QfmllrError
from qfmllr.io import recipe
from qfmllr.io.config import read_settings
from qfmllr.io.lang import read_numbers, read_symbols
from qfmllr.io.tree import read_tree
from qfmllr.model.graph import Graph
from qfmllr.settings import Settings, integers, option_name, setting
from qfmllr.workflow.adaptation.mfa_lexicon import open_mfa_lexicon
from qfmllr.workflow.adaptation.options import PassOptions, SystemOptions
from qfmllr.workflow.adaptation.system import System
from qfmllr.workflow.decoding_graph import read_decoding_graph

_SILENCE_NAME = re.compile(r"(sil|sp|spn|nsn)(_[beis])?", re.IGNORECASE)


class Transcript(NamedTuple):
    words: list[Word]
    graph: Graph


class WordSpan(NamedTuple):
    word: str  # as in the lexicon; as typed if it is not there
    start: int  # the first frame
    end: int  # the frame after the last
    typed: str


@dataclass(frozen=True)
class _Limits(Settings):
    """Those of the last search. These defaults are for decoding, if there is no decode.conf."""

    acoustic_scale: float = setting(0.0833, "The weight of log-likelihoods.", low=1e-3)
    beam: float = setting(11.0, "Drop paths this far behind the best.", low=0.1)
    max_active: int = setting(2000, "The most states to keep at a frame.", low=1)

    def unless(self, options: PassOptions) -> "_Limits":
        """With what the user has set in their place."""
        return _Limits(
            options.acoustic_scale if options.acoustic_scale > 0 else self.acoustic_scale,
            options.beam if options.beam > 0 else self.beam,
            options.max_active if options.max_active > 0 else self.max_active,
        )


def _silence_phones(system: System, place: str, names: Mapping[int, str], given: str) -> list[int]:
    """As the user lists them; else as the lexicon's or graph's directory does; else by name."""
    if given:
        phones = integers(given, option_name("silence_phones"))
    elif os.path.exists(listed := f"{place}/phones/silence.csl"):
        phones = read_numbers(listed)
    elif not (phones := [n for n, name in names.items() if _SILENCE_NAME.fullmatch(name)]):
        raise QfmllrError(
            f"cannot tell the silence phones of '{system.path}'; "
            f"give their numbers as {option_name('silence_phones')}"
        )
    if unknown := set(phones) - set(system.transitions.topology):
        raise QfmllrError(f"'{system.path}' has no phone {min(unknown)} to count as silence")
    return phones


class Searcher(ABC):
    """Finds an utterance's path and the words on it. Threads may share it."""

    description: str  # for the log and the report
    phone_names: Mapping[int, str]
    silence_phones: list[int]
    silence_weight: float  # of the frames of silence in an estimate, as in Kaldi's scripts
    usual_passes: int

    @abstractmethod
    def transcript(self, text: str | None, seen: list[Word]) -> Transcript | None:
        """What `path` needs of an utterance's text, whose words are added to `seen`.

        An error concerns that utterance alone.
        """

    @abstractmethod
    def path(self, transcript: Transcript | None, scores: Scores, rough: bool) -> Path | None:
        """A `rough` path only has to be good enough to estimate a transform from."""

    @abstractmethod
    def words(self, transcript: Transcript | None, path: Path, phones: Intervals) -> list[WordSpan]:
        """The words on a path, with their frames."""

    @abstractmethod
    def failure(self, transcript: Transcript | None, num_frames: int) -> str:
        """Why there was no path."""

    @abstractmethod
    def warnings(self, tally: WordTally) -> Iterable[str]:
        """About all that has been searched. `tally` has the transcripts' words."""

    def named_phones(self, phones: Intervals) -> list[tuple[str, int, int]]:
        """Each with its first frame and the one after its last. A number serves for no name."""
        numbers, starts, ends = (column.tolist() for column in phones)
        names = [self.phone_names.get(number) or str(number) for number in numbers]
        return list(zip(names, starts, ends, strict=True))


class Aligner(Searcher):
    silence_weight, usual_passes = 0.0, 1

    def __init__(
        self,
        system: System,
        graphs: TranscriptGraphs,
        source: str,
        silence_phones: str,
        options: PassOptions,
    ):
        self.graphs, self.phone_names = graphs, graphs.phone_names
        self.description = f"aligned to the transcripts with '{source}'"
        self.silence_phones = _silence_phones(system, source, self.phone_names, silence_phones)
        self._system, self._limits = system, _Limits(0.1, 10.0).unless(options)
        # Kaldi's scripts give up after four times the beam. A third try saves what it can.
        beam, max_active = self._limits.beam, self._limits.max_active
        self._beams = [Beam(factor * beam, factor * max_active) for factor in (1, 4, 40)]

    def transcript(self, text: str | None, seen: list[Word]) -> Transcript:
        if text is None:
            raise QfmllrError("it has no transcript")
        words = self.graphs.words(text)
        seen += words
        return Transcript(words, self.graphs.graph(words))

    def path(self, transcript: Transcript | None, scores: Scores, rough: bool) -> Path | None:
        assert transcript is not None
        search, words = self._search_of(transcript.graph), transcript.words
        if len(scores.frames) <= anchors.WINDOW:
            return search.complete_path(scores, self._beams)
        in_pieces = anchors.LongAlignment(
            scores, len(words), lambda part: self.graphs.graph(words[part]), self._search_of
        )
        # A whole search may lose its way for a while, and repeated text may mislead the anchors.
        found = [in_pieces.path(self._beams), search.complete_path(scores, self._beams[:1])]
        best = min(filter(None, found), key=self._cost, default=None)
        return best or search.complete_path(scores, self._beams[1:2])

    def _cost(self, path: Path) -> float:
        return path.graph_cost - self._limits.acoustic_scale * path.log_likelihood

    def _search_of(self, graph: Graph) -> Search:
        system = self._system
        return Search(graph, system.transitions, system.gmm.num_pdfs, self._limits.acoustic_scale)

    def words(self, transcript: Transcript | None, path: Path, phones: Intervals) -> list[WordSpan]:
        assert transcript is not None
        spans = transcript_intervals(path.words, path.word_frames, len(path.alignment))
        found = []
        for index, start, end in zip(*(column.tolist() for column in spans), strict=True):
            word = transcript.words[index]
            found.append(WordSpan(word.entry or word.typed, start, end, word.typed))
        return found

    def failure(self, transcript: Transcript | None, num_frames: int) -> str:
        assert transcript is not None
        return f"its {len(transcript.words)} words do not fit its {num_frames} frames"

    def warnings(self, tally: WordTally) -> Iterable[str]:
        return self.graphs.warnings(tally)


class MfaAligner(Aligner):
    """Starts long utterances at MFA's second beam, for its first often ends on a poor path."""

    long_seconds, long_beam = 15.0, 40.0

    def __init__(
        self,
        system: System,
        graphs: TranscriptGraphs,
        source: str,
        silence_phones: str,
        options: PassOptions,
    ):
        super().__init__(system, graphs, source, silence_phones, options)
        wider = options if options.beam > 0 else replace(options, beam=self.long_beam)
        self._of_long = Aligner(system, graphs, source, silence_phones, wider)

    def path(self, transcript: Transcript | None, scores: Scores, rough: bool) -> Path | None:
        if len(scores.frames) * self._system.framing.shift > self.long_seconds:
            return self._of_long.path(transcript, scores, rough)
        return super().path(transcript, scores, rough)


class Recogniser(Searcher):
    silence_weight, usual_passes = 0.01, 2

    def __init__(self, system: System, path: str, silence_phones: str, options: PassOptions):
        graph, self._words = read_decoding_graph(path, system.transitions, system.phones)
        self.description = f"decoded with '{path}'"
        limits = _Limits()
        if os.path.exists(config := f"{path}/decode.conf"):
            (limits,) = read_settings(config, [_Limits], ignored=("verbose", "num-threads"))
        limits = limits.unless(options)
        self._search = Search(graph, system.transitions, system.gmm.num_pdfs, limits.acoustic_scale)
        self._beam = Beam(limits.beam, limits.max_active)
        self._rough_beam = Beam(limits.beam * 8 / 11, max(limits.max_active // 10, 20))

        places = [path, *filter(None, [recipe.find_lang(system.path)])]
        tables = (f"{place}/phones.txt" for place in places)
        table = next(filter(os.path.exists, tables), None)
        phones = system.phones or (read_symbols(table) if table else {})
        self.phone_names = {number: phone for phone, number in phones.items()}
        self.silence_phones = _silence_phones(system, path, self.phone_names, silence_phones)
        self._finder: WordFinder | None = None
        self._why_rough: set[str] = set()
        try:
            self._finder = WordFinder(*_with_same_words(places))
        except QfmllrError as error:
            self._why_rough.add(str(error))

    def transcript(self, text: str | None, seen: list[Word]) -> None:
        return None

    def path(self, transcript: Transcript | None, scores: Scores, rough: bool) -> Path | None:
        return self._search.best_path(scores, self._rough_beam if rough else self._beam)

    def hypothesis(self, path: Path) -> list[str]:
        return [self._words[number] for number in path.words.tolist()]

    def words(self, transcript: Transcript | None, path: Path, phones: Intervals) -> list[WordSpan]:
        numbers, starts = path.words.tolist(), path.word_frames.tolist()
        ends = [*starts[1:], len(path.alignment)][: len(starts)]
        try:
            if self._finder:
                spans = self._finder(phones, numbers, path.complete)
                numbers, starts, ends = (column.tolist() for column in spans)
        except QfmllrError as error:
            self._why_rough.add(str(error))
        names = [self._words[number] for number in numbers]
        return list(map(WordSpan, names, starts, ends, names))

    def failure(self, transcript: Transcript | None, num_frames: int) -> str:
        return f"no path through the graph fits its {num_frames} frames"

    def warnings(self, tally: WordTally) -> Iterator[str]:
        for cause in sorted(self._why_rough):
            yield f"{cause}; such words last from their label to the next, which is only rough"


def _with_same_words(places: list[str]) -> list[str]:
    """The first directory, and those others that number their words as it does."""
    import filecmp

    tables = {place: f"{place}/words.txt" for place in places}
    return [
        place
        for place, table in tables.items()
        if os.path.exists(table) and filecmp.cmp(table, tables[places[0]], shallow=False)
    ]


def open_aligner(system: System, where: SystemOptions, options: PassOptions) -> Aligner:
    if system.mfa:
        graphs, source, silences = open_mfa_lexicon(
            system.path, system.mfa, system.transitions, system.phones, where.lexicon, where.lang
        )
        silence_phones = where.silence_phones or ":".join(map(str, silences))
        return MfaAligner(system, graphs, source, silence_phones, options)
    tree = read_tree(f"{system.path}/tree") if os.path.lexists(f"{system.path}/tree") else None
    lang = where.lang or recipe.find_lang(system.path)
    if where.lexicon:
        if not (system.phones or lang):
            raise QfmllrError(
                f"'{system.path}' has no phones.txt to name its phones; copy that of its data/lang"
            )
        phones = system.phones or read_symbols(f"{lang}/phones.txt")
        graphs = TranscriptGraphs.from_lexicon(system.transitions, tree, where.lexicon, phones)
    elif lang:
        graphs = TranscriptGraphs.from_lang(system.transitions, tree, lang, system.phones)
    else:
        raise QfmllrError(
            f"there are transcripts, but no lang/ in '{system.path}' or data/lang in a recipe "
            f"around it; give {option_name('lang')} or {option_name('lexicon')} to align, "
            f"or {option_name('graph')} to decode"
        )
    return Aligner(system, graphs, where.lexicon or str(lang), where.silence_phones, options)


def open_recogniser(system: System, where: SystemOptions, options: PassOptions) -> Recogniser:
    graphs = [where.graph] if where.graph else recipe.find_graphs(system.path)
    if len(graphs) != 1:
        found = f"several graphs, such as '{graphs[0]}'" if graphs else "no graph/HCLG.fst"
        raise QfmllrError(
            f"there are no transcripts, and '{system.path}' has {found}; "
            f"give {option_name('graph')}, or put NAME.txt beside each recording"
        )
    return Recogniser(system, graphs[0], where.silence_phones, options)


def open_searcher(
    system: System, where: SystemOptions, options: PassOptions, transcribed: bool
) -> Searcher:
    """As the options say. If they do not, speech is aligned if it is transcribed."""
    if where.graph or not (transcribed or where.lang or where.lexicon):
        return open_recogniser(system, where, options)
    if not transcribed:
        raise QfmllrError(
            "there are no transcripts to align to: no text file, and no NAME.txt, NAME.lab or "
            f"NAME.TextGrid beside a recording; {option_name('graph')} decodes instead"
        )
    return open_aligner(system, where, options)
