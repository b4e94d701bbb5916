"""A corrected utterance in the model's terms: its phones, words and frames."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qfmllr.arrays import Array
from qfmllr.asr.boundaries import spaced
from qfmllr.asr.doubt import ScoreLimits
from qfmllr.asr.intervals import WordSpan, transcript_intervals
from qfmllr.asr.pinned import pinned_alignment
from qfmllr.asr.search import Path
from qfmllr.asr.words import Word
from qfmllr.errors import QfmllrError
from qfmllr.frontend.front_end import Framing
from qfmllr.io.corpora.textgrid import Interval
from qfmllr.kernels.definitions import PAUSE
from qfmllr.model.transitions import TransitionModel
from qfmllr.model.verdict import UNKNOWN_WORD, Verdict
from qfmllr.tables.workers import ONE_THREAD
from qfmllr.workflow.adaptation.corrections.matching import holder
from qfmllr.workflow.adaptation.output.tiers import Tiers
from qfmllr.workflow.search.aligner import Aligner
from qfmllr.workflow.search.alignment import Transcript
from qfmllr.workflow.search.judge import Judge
from qfmllr.workflow.search.phones import Phones
from qfmllr.workflow.search.speaker_model import SpeakerModel
from qfmllr.workflow.search.utterance import Found, Utterance

_REPEATS = (1, 3, 9, 81)  # of each frame, until a word has enough frames for its states


class Correction(NamedTuple):
    transitions: TransitionModel
    transcript: Transcript  # its graph is the chain of the phones
    edges: Array  # (N + 1,) the first frame of each phone, and the number of frames
    labels: Array  # (W,) these three are as in a Path
    word_frames: Array
    filled: Array | None

    def path(self, model: SpeakerModel, utterance: Utterance) -> Path:
        scores, graph = model.scores(*utterance), self.transcript.graph
        assert graph
        alignment = pinned_alignment(graph, self.edges, scores, self.transitions)
        path = Path(alignment, self.labels, self.word_frames, True, 0.0, 0.0, filled=self.filled)
        return model.rescored(utterance.feats, path)

    def found(
        self,
        model: SpeakerModel,
        utterance: Utterance,
        phones: Phones,
        judge: Judge,
        limits: ScoreLimits,
    ) -> Found:
        """It has its scores, but no flag, as a person has checked it."""
        path = self.path(model, utterance)
        spans = transcript_intervals(self.labels, self.word_frames, len(path.alignment))
        words = [
            WordSpan(word.entry or word.typed, int(start), int(end), word.typed)
            for word, _, start, end in zip(self.transcript.words, *spans, strict=True)
        ]
        frames = judge.frame_scores(self.transcript, path, model.scores(*utterance))
        verdict = judge.verdict(limits, frames, words)
        rows = [
            row if row.flag == UNKNOWN_WORD else row._replace(flag="")
            for row in verdict.words
            if row.word
        ]
        checked = Verdict(verdict.score, "", rows)
        return Found(path, phones.of_alignment(path.alignment), words, verdict=checked)


class InFrames(NamedTuple):
    """An utterance, to which times in its recording are applied."""

    transitions: TransitionModel
    aligner: Aligner
    model: SpeakerModel
    feats: Array
    framing: Framing  # its offset includes the start of the utterance

    def _frame(self, seconds: float) -> int:
        shift, offset = self.framing
        return min(max(round((seconds - offset) / shift), 0), len(self.feats))

    def _search(self, word: Interval) -> list[list[Interval]]:
        """The phones of each of the lexicon's words in it, such as those of well-known."""
        best_paths, phones = self.aligner.usual, self.aligner.phones
        transcript = best_paths.transcript(self.aligner.graphs.words(word.text))
        first = min(self._frame(word.start), len(self.feats) - 1)
        own = self.feats[first : max(self._frame(word.end), first + 1)]
        for repeats in _REPEATS if transcript.words else ():
            scores = self.model.scores(own.repeat(repeats, axis=0))
            if not (path := best_paths.path(transcript, scores, ONE_THREAD)):
                continue
            labels, starts, _ = phones.of_alignment(path.alignment)
            in_part = path.words[np.searchsorted(path.word_frames, starts, "right") - 1]
            spoken = np.flatnonzero(in_part != PAUSE)
            inner = np.interp(starts[spoken[1:]], (0, len(scores.frames)), word[:2]).round(6)
            parts: list[list[Interval]] = [[] for _ in transcript.words]
            times = pairwise([word.start, *inner.tolist(), word.end])
            for at, span in zip(spoken, times, strict=True):
                parts[in_part[at] - 1].append(Interval(*span, phones.plain_names[labels[at]]))
            return parts
        if transcript.words:
            raise QfmllrError(f"at {word.start:.3f} s: '{word.text}' is too short to be aligned")
        return []

    def pronounce(self, word: Interval) -> list[Interval]:
        return [phone for part in self._search(word) for phone in part]

    def _runs(self, tiers: Tiers) -> Iterator[tuple[Word | None, list[Interval]]]:
        """Each of the lexicon's words with its phones, and alone each phone that is in no word."""
        runs: dict[tuple[int | None, float], list[Interval]] = {}
        for phone in tiers.phones:
            index = holder(tiers.words, phone)
            runs.setdefault((index, phone.start if index is None else 0), []).append(phone)
        for (index, _), own in runs.items():
            if index is None or not (parts := self.aligner.graphs.words(tiers.words[index].text)):
                yield from ((None, [phone]) for phone in own)
                continue
            sizes = list(map(len, self._search(tiers.words[index]))) if parts[1:] else [1]
            cuts = np.rint(np.cumsum([0, *sizes]) * len(own) / sum(sizes)).astype(int)
            for word, (start, stop) in zip(parts, pairwise(cuts), strict=True):
                if start < stop:
                    yield word, own[start:stop]

    def correction(self, tiers: Tiers) -> Correction:
        """Gaps become pauses, and every phone gets at least one frame."""
        phones, num_frames = self.aligner.phones, len(self.feats)
        words, chain, reached = list[Word](), list[tuple[int, int, int]](), 0  # phone, label, frame
        for word, own in self._runs(tiers):
            numbers = phones.numbers([phone.text for phone in own], is_word=bool(word))
            if word and not set(numbers) <= set(phones.silence):  # then it is no tag, nor unknown
                word = word.if_spoken or word
                word = word._replace(entry=word.entry or word.typed)
            words += [word] if word else []
            for at, (number, phone) in enumerate(zip(numbers, own, strict=True)):
                if (start := self._frame(phone.start)) > reached:
                    chain.append((phones.pause, 0 if at else PAUSE, reached))
                chain.append((number, 0 if at else len(words) if word else PAUSE, start))
                reached = self._frame(phone.end)
        if reached < num_frames:
            chain.append((phones.pause, PAUSE, reached))
        if len(chain) > num_frames:
            raise QfmllrError(
                f"at {tiers.phones[0].start:.3f} s: {len(chain)} phones do not fit the "
                f"{num_frames} frames of their utterance"
            )
        sequence, labels, starts = np.array(chain, np.int32).T
        edges = spaced(np.append(starts, num_frames), 1).astype(np.int32)
        labels, word_frames = labels[labels != 0], edges[:-1][labels != 0]
        is_unknown = [label != PAUSE and words[label - 1].is_unknown for label in labels.tolist()]
        filled = np.repeat(is_unknown, np.diff([*word_frames, num_frames]))
        transcript = Transcript(words, self.aligner.graphs.of_phones(sequence.tolist()))
        mask = filled if filled.any() else None
        return Correction(self.transitions, transcript, edges, labels, word_frames, mask)
