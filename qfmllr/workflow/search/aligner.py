"""Searches the graph of each utterance's transcript."""

import os
from collections.abc import Iterable
from dataclasses import replace

from qfmllr.asr import anchors
from qfmllr.asr.intervals import Intervals, transcript_intervals
from qfmllr.asr.search import Beam, Path, Scores, Search
from qfmllr.asr.transcripts import TranscriptGraphs
from qfmllr.asr.words import Word, WordTally
from qfmllr.errors import QfmllrError
from qfmllr.io.kaldi import recipe
from qfmllr.io.kaldi.lang import read_symbols
from qfmllr.io.kaldi.tree import read_tree
from qfmllr.model.graph import Graph
from qfmllr.settings import option_name
from qfmllr.workflow.adaptation.options import PassOptions, SystemOptions
from qfmllr.workflow.search.searcher import (
    Limits,
    Searcher,
    Transcript,
    WordSpan,
    find_silence_phones,
)
from qfmllr.workflow.system.mfa_lexicon import open_mfa_lexicon
from qfmllr.workflow.system.system import System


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
        self.silence_phones = find_silence_phones(system, source, self.phone_names, silence_phones)
        self._system, self._limits = system, Limits(0.1, 10.0, 2000).unless(options)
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
