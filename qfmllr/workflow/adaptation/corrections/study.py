"""What a job learns from corrected TextGrids, before it adapts anyone.

The corrected utterances are first aligned as if nobody had corrected them. That shows which tier a
person changed, how large the errors were, and what the labeller's habits are. Every part of a job,
and every resumed run, does this in the same way.
"""

import os
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qfmllr import log
from qfmllr.arrays import Array
from qfmllr.asr.boundaries import Habits, Terms, learn_habits
from qfmllr.errors import QfmllrError, located
from qfmllr.model.report import CorrectedFile, Report
from qfmllr.settings import option_name
from qfmllr.tables.job import Job
from qfmllr.workflow.adaptation.aligning import AligningDriver
from qfmllr.workflow.adaptation.corrections.agreement import in_agreement
from qfmllr.workflow.adaptation.corrections.correction import Correction, InFrames
from qfmllr.workflow.adaptation.corrections.files import read_corrections
from qfmllr.workflow.adaptation.corrections.matching import matches
from qfmllr.workflow.adaptation.driver import Driver
from qfmllr.workflow.adaptation.mixed import MixedDriver
from qfmllr.workflow.adaptation.output.tiers import TierMaker, Tiers, Timeline
from qfmllr.workflow.adaptation.speaker import SpeakerResult
from qfmllr.workflow.adaptation.speech import CorpusSpeech
from qfmllr.workflow.search.speaker_model import SpeakerModel
from qfmllr.workflow.system import System
from qfmllr.workflow.system.priors import ChosenPrior

_MOST_OTHERS = 100  # utterances of a speaker that help to adapt, beside the corrected ones
_NUM_FOLDS = 10
_UNMOVED = 1e-4  # seconds


class _Comparison(NamedTuple):
    """An utterance's automatic boundaries, and where a person put those that both have."""

    timeline: Timeline
    frames: Array  # (B,) of the automatic boundaries
    corrected: Array  # (B,) seconds

    @classmethod
    def of(cls, timeline: Timeline, given: Tiers) -> "_Comparison":
        """The two ends of an utterance cannot move, so they do not count."""
        pairs, inner = set(), set(timeline.boundaries.edges[1:-1].tolist())
        for own, spans, timed in zip(given, timeline[:2], timeline.intervals({}), strict=False):
            for ours, theirs in matches(own, timed).items():
                both = zip(spans[theirs][:2], own[ours][:2], strict=True)
                pairs |= {(frame, seconds) for frame, seconds in both if frame in inner}
        frames, corrected = np.array(sorted(pairs)).reshape(-1, 2).T
        return cls(timeline, frames.astype(int), corrected)

    def errors(self, habits: Habits) -> Array:
        errors: Array = np.abs(self.timeline.placed_times(habits)[self.frames] - self.corrected)
        return errors

    def examples(self) -> list[tuple[Terms, float]]:
        boundaries = self.timeline.boundaries
        terms = dict(zip(boundaries.edges[1:-1].tolist(), boundaries.terms(), strict=True))
        moves = self.corrected - self.timeline.placed_times({})[self.frames]
        return [(terms[frame], move) for frame, move in zip(self.frames, moves, strict=True)]


_ByFile = dict[str, list[_Comparison]]


class Corrections:
    """Opening it makes the speech's driver keep the corrected alignments."""

    def __init__(self, job: Job, speech: CorpusSpeech, folder: str):
        if not isinstance(speech.driver, AligningDriver | MixedDriver):
            raise QfmllrError(
                f"{option_name('reference')} corrects alignments, but this speech is decoded; "
                "give the transcripts of at least the corrected recordings"
            )
        self._speech, self._folder = speech, folder
        self._driver = driver = speech.drivers.aligning
        self._marked, self.warnings = read_corrections(folder, speech.corpus, driver.phones)
        for warning in self.warnings:
            job.suspect(warning)
        self._stored = driver.system.stored_habits()
        self._maker = TierMaker(speech.corpus, driver.phones, speech.source.framing, {}, {})
        self.tiers: dict[str, Tiers] = {}  # by utterance, as its TextGrid gets them
        log.info(f"Comparing {len(self._marked)} corrected utterances with automatic alignments.")
        self._by_file, corrected = dict[str, list[_Comparison]](), {}
        for result, key, timeline in self._automatic(speech.driver):
            corrected[key] = self._take(result, key, timeline)
            self._compare(self._by_file, key, timeline)
            if timeline and timeline.is_flagged and self._is_untouched(key, timeline):
                del corrected[key], self.tiers[key], self._marked[key]  # it may be only a copy
        self._changed = [
            file
            for file, own in sorted(self._by_file.items())
            if any(each.errors(self._stored).max(initial=0) > _UNMOVED for each in own)
        ]
        self.habits = self._learn(self._by_file, self._changed)
        driver.corrected = corrected
        for key, (words, _) in self.tiers.items():  # one that was decoded now has a transcript
            speech.corpus.texts.setdefault(key, " ".join(word.text for word in words))

    def _automatic(self, driver: Driver) -> Iterator[tuple[SpeakerResult, str, Timeline | None]]:
        """Each corrected utterance that can be read, with its alignment if it has one."""
        corpus, speakers = self._speech.corpus, {}
        for speaker, keys in self._speech.speakers.items():
            others = [key for key in keys if key not in self._marked]
            if len(others) < len(keys):
                left_out = set(others[_MOST_OTHERS:])
                speakers[speaker] = [key for key in keys if key not in left_out]
        for result, _ in self._speech.adapt(driver, speakers, corpus.texts):
            outcomes = {each.key: each for each in result.outcomes if each.key in self._marked}
            for key in filter(self._marked.__contains__, result.speech.lengths):
                outcome = outcomes.get(key)
                yield result, key, self._maker.timeline(result.speech, outcome) if outcome else None

    def _take(self, result: SpeakerResult, key: str, timeline: Timeline | None) -> Correction:
        (file, *given), methods = self._marked[key], self._driver.methods
        model, automatic = methods.unadapted, Tiers([], [])
        if timeline:
            automatic = Tiers(*timeline.intervals(self._stored)[:2])
            if (adaptation := result.adaptations[result.owner_of(key)]).estimate.updated:
                model = SpeakerModel.of(methods.base, adaptation.transform)
        framing = self._speech.source.framing
        framing = framing._replace(offset=framing.offset + self._speech.corpus.segments[key].start)
        search = self._driver.system.transitions, self._driver.aligner, model
        frames = InFrames(*search, result.speech[key].feats, framing)
        with located(f"'{os.path.join(self._folder, file)}'"):
            self.tiers[key] = in_agreement(Tiers(*given), automatic, frames.pronounce)
            return frames.correction(self.tiers[key])

    def _is_untouched(self, key: str, timeline: Timeline) -> bool:
        automatic = timeline.intervals(self._stored)
        return all(
            len(ours) == len(theirs)
            and all(
                a.text == b.text and abs(a.start - b.start) + abs(a.end - b.end) < _UNMOVED
                for a, b in zip(ours, theirs, strict=True)
            )
            for ours, theirs in zip(self.tiers[key], automatic, strict=False)
        )

    def _compare(self, by_file: _ByFile, key: str, timeline: Timeline | None) -> None:
        """Phones that only a search found teach nothing."""
        marked, (words, phones) = self._marked[key], self.tiers[key]
        own = by_file.setdefault(marked.file, [])
        if timeline:
            own.append(_Comparison.of(timeline, Tiers(words, phones if marked.phones else [])))

    def _learn(self, by_file: _ByFile, files: list[str]) -> Habits:
        own = (each for file in files for each in by_file.get(file, ()))
        return learn_habits([example for each in own for example in each.examples()], self._stored)

    def habits_for(self, system: System, prior: ChosenPrior) -> Habits:
        """For a new model, whose own boundaries differ from the old one's."""
        by_file: _ByFile = {}
        driver = self._driver.with_model(system, self._driver.options, prior)
        driver.corrected = {}
        for _, key, timeline in self._automatic(driver):
            self._compare(by_file, key, timeline)
        return self._learn(by_file, self._changed)

    def added_to(self, report: Report) -> Report:
        """With each file's errors, under habits that were learned without it."""
        without: dict[str, Habits] = {}
        for fold in range(min(_NUM_FOLDS, len(self._changed))):
            held_out = set(self._changed[fold::_NUM_FOLDS])
            others = [file for file in self._changed if file not in held_out]
            without |= dict.fromkeys(held_out, self._learn(self._by_file, others))
        rows = []
        for file, own in sorted(self._by_file.items()):
            before, after = (
                [error for each in own for error in each.errors(habits).tolist()]
                for habits in (self._stored, without.get(file, self.habits))
            )
            rows.append(CorrectedFile.of(file, file in without, before, after))
        return replace(report, corrected=rows, warnings=report.warnings + self.warnings)
