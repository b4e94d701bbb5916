"""Whether a new model beats the old one, by word errors on speech that it has not heard."""

import math
from collections.abc import Collection, Container, Iterator
from itertools import chain
from typing import NamedTuple

from qfmllr.adapt.map.tuning import TUNING
from qfmllr.asr.wer import WordErrors
from qfmllr.workflow.adaptation.aligning import AligningDriver
from qfmllr.workflow.adaptation.decoding import DecodingDriver
from qfmllr.workflow.adaptation.driver import Driver
from qfmllr.workflow.adaptation.mixed import MixedDriver
from qfmllr.workflow.adaptation.options import PassOptions
from qfmllr.workflow.adaptation.speech import CorpusSpeech, Speakers
from qfmllr.workflow.search.aligner import Aligner
from qfmllr.workflow.search.recogniser import Recogniser, word_loop
from qfmllr.workflow.system import System
from qfmllr.workflow.system.priors import ChosenPrior

WORSE = "it is worse"


def held_out_utterances(spk2utt: Speakers, texts: Container[str]) -> set[str]:
    """Whole speakers if there are enough, and else some utterances of each."""
    transcribed = [own for own in spk2utt.values() if any(key in texts for key in own)]
    speakers, one_in = transcribed or list(spk2utt.values()), TUNING.held_out_one_in
    most_speakers, most_each = TUNING.held_out_speakers, TUNING.held_out_utterances
    # Where speakers have few utterances, as in a flat folder, the check needs more of them.
    enough = most_speakers * most_each * len(speakers) // max(sum(map(len, speakers)), 1)
    if count := min(len(speakers) // one_in, max(most_speakers, enough)):
        chosen = (speakers[(2 * n + 1) * len(speakers) // (2 * count)] for n in range(count))
        return set(chain.from_iterable(chosen))
    return {key for own in speakers for key in own[one_in - 1 :: one_in][:most_each]}


class Comparison(NamedTuple):
    old: list[WordErrors]  # by utterance
    new: list[WordErrors]
    method: str

    def verdict(self) -> str:
        """A change counts if it is well over the deviation that equally good models have."""
        changes = [new.errors - old.errors for old, new in zip(self.old, self.new, strict=True)]
        if abs(sum(changes)) <= TUNING.chance_deviations * math.hypot(*changes):
            return "the difference may be chance"
        return WORSE if sum(changes) > 0 else "it is better"

    def figures(self) -> str:
        old, new = sum(self.old, WordErrors()), sum(self.new, WordErrors())
        return (
            f"{old.words} words that it was not fitted to, {self.method}, errors went from "
            f"{old.rate:.1f}% to {new.rate:.1f}%"
        )


def _known_words(aligner: Aligner, text: str) -> list[str]:
    return [word.entry for word in aligner.graphs.words(text) if word.entry]


class HeldOutCheck:
    """Each model decodes the speech as `adapt` would, and never sees its transcripts."""

    def __init__(
        self, speech: CorpusSpeech, driver: Driver, held_out: Collection[str], options: PassOptions
    ):
        self._driver = driver.decoding if isinstance(driver, MixedDriver) else driver
        self._speech, self._options, self._keys = speech, options, dict[str, list[str]]()
        for speaker, own in speech.speakers.items():
            if keys := [key for key in own if key in held_out and self._reference(key)]:
                self._keys[speaker] = keys[: TUNING.held_out_utterances]

    def _reference(self, key: str) -> list[str]:
        text, driver = self._speech.corpus.texts.get(key, ""), self._driver
        return (
            _known_words(driver.aligner, text)
            if isinstance(driver, AligningDriver)
            else text.split()
        )

    def why_impossible(self) -> str:
        if self._keys:
            return ""
        if not any(self._speech.corpus.texts.values()):
            return "there are no transcripts to count errors by"
        return f"that needs {TUNING.held_out_one_in} speakers, or as many transcripts of one"

    def _recogniser(self) -> Recogniser:
        """The job's own graph; else a loop of the held-out words and of others."""
        if isinstance(driver := self._driver, DecodingDriver):
            return driver.recogniser
        assert isinstance(driver, AligningDriver)
        vocabulary = {word for key in chain(*self._keys.values()) for word in self._reference(key)}
        for key in self._speech.corpus.texts:
            if len(vocabulary) >= TUNING.loop_words:
                break
            vocabulary.update(self._reference(key))
        return word_loop(driver.system, driver.aligner, sorted(vocabulary))

    def compare(self, *models: tuple[System, ChosenPrior]) -> Comparison:
        """The old model, and then the new."""
        recogniser = self._recogniser()
        drivers = (
            DecodingDriver(system, recogniser, self._options, self._speech.frame_shift, prior)
            for system, prior in models
        )
        old, new = (list(self._errors(driver)) for driver in drivers)
        return Comparison(old, new, recogniser.description)

    def _errors(self, driver: DecodingDriver) -> Iterator[WordErrors]:
        """By utterance. One that the model cannot decode has lost all its words."""
        for result, _ in self._speech.adapt(driver, self._keys, texts={}):
            heard = {outcome.key: outcome.found.hypothesis for outcome in result.outcomes}
            for key in result.speech.lengths:
                yield driver.recogniser.errors(self._reference(key), heard.get(key) or [])
