"""Whether a new model beats the old one, by word errors on speech that it has not heard."""

import math
from collections.abc import Collection, Iterator
from functools import partial
from itertools import chain
from typing import NamedTuple

from qfmllr.asr.wer import WordErrors, word_errors
from qfmllr.io.kaldi.datadir import DataDir
from qfmllr.tables.workers import Workers
from qfmllr.workflow.adaptation.options import PassOptions
from qfmllr.workflow.adaptation.passes import Passes
from qfmllr.workflow.adaptation.speech import CorpusSpeech
from qfmllr.workflow.search.searcher import Searcher
from qfmllr.workflow.search.word_loop import WordLoop
from qfmllr.workflow.system import System
from qfmllr.workflow.system.priors import ChosenPrior

_ONE_IN = 5  # speakers, or of a few speakers' utterances, is held out
_MOST_SPEAKERS, _MOST_UTTERANCES = 5, 12  # the second is per speaker
_LOOP_WORDS = 100  # other transcripts fill the loop up to this size; more only adds search errors


def held_out_utterances(data: DataDir) -> set[str]:
    """Whole speakers if there are enough, and else some utterances of each."""
    speakers = list(data.spk2utt.values())
    if count := min(len(speakers) // _ONE_IN, _MOST_SPEAKERS):
        chosen = (speakers[(2 * n + 1) * len(speakers) // (2 * count)] for n in range(count))
        return set(chain.from_iterable(chosen))
    return {key for own in speakers for key in own[_ONE_IN - 1 :: _ONE_IN][:_MOST_UTTERANCES]}


class Comparison(NamedTuple):
    old: list[WordErrors]  # by utterance
    new: list[WordErrors]
    method: str

    def _change(self) -> tuple[int, float]:
        """In the number of errors, and its standard deviation if the models were equally good."""
        changes = [new.errors - old.errors for old, new in zip(self.old, self.new, strict=True)]
        return sum(changes), math.sqrt(sum(change * change for change in changes))

    def finding(self) -> str:
        old, new = sum(self.old, WordErrors()), sum(self.new, WordErrors())
        change, deviation = self._change()
        verdict = "it is better" if change < 0 else "it is worse"
        if abs(change) <= 2 * deviation:
            verdict = "the difference may be chance"
        return (
            f"On {old.words} words that it was not fitted to, {self.method}, errors went from "
            f"{old.rate:.1f}% to {new.rate:.1f}%: {verdict}."
        )

    def warnings(self) -> Iterator[str]:
        change, deviation = self._change()
        if change > deviation:
            old, new = sum(self.old, WordErrors()), sum(self.new, WordErrors())
            yield (
                f"THE NEW MODEL {'IS' if change > 2 * deviation else 'MAY BE'} WORSE THAN THE OLD "
                f"ONE: {new.rate:.1f}% word errors against {old.rate:.1f}% on speech that it was "
                "not fitted to; keep the old model, or check the transcripts and add speakers"
            )


class HeldOutCheck:
    """Each model decodes the speech as `adapt` would, and never sees its transcripts."""

    def __init__(self, speech: CorpusSpeech, held_out: Collection[str], options: PassOptions):
        self._speech, self._options, self._keys = speech, options, dict[str, list[str]]()
        for speaker, own in speech.corpus.data.spk2utt.items():
            if keys := [key for key in own if key in held_out and self._is_scorable(key)]:
                self._keys[speaker] = keys[:_MOST_UTTERANCES]

    def _is_scorable(self, key: str) -> bool:
        text, searcher = self._speech.texts.get(key), self._speech.searcher
        return bool(text and (searcher.decodes or self._known_words(text)))

    def _known_words(self, text: str) -> list[str]:
        return [word.entry for word in self._speech.searcher.words_of(text) if word.entry]

    def why_impossible(self) -> str:
        if self._keys:
            return ""
        if self._speech.searcher.decodes and not any(self._speech.texts.values()):
            return "there are no transcripts to count errors by"
        return f"that needs {_ONE_IN} speakers, or {_ONE_IN} transcribed utterances of one"

    def _recogniser(self, system: System) -> Searcher:
        """The job's own graph; else a loop of the held-out words and of others."""
        texts, searcher = self._speech.texts, self._speech.searcher
        if searcher.decodes:
            return searcher
        keys = chain(*self._keys.values())
        vocabulary = {word for key in keys for word in self._known_words(texts[key])}
        for text in texts.values():
            if len(vocabulary) >= _LOOP_WORDS:
                break
            vocabulary.update(self._known_words(text))
        return WordLoop(system, searcher, sorted(vocabulary))

    def compare(self, *models: tuple[System, ChosenPrior]) -> Comparison:
        """The old model, and then the new."""
        speech, recogniser = self._speech, self._recogniser(models[0][0])
        errors = []
        for system, prior in models:
            passes = Passes(system, recogniser, self._options, speech.source.framing.shift, prior)
            errors.append(dict(chain(*speech.map(partial(self._errors, passes), list(self._keys)))))
        both = [key for key in errors[0] if key in errors[1]]
        method = recogniser.description
        return Comparison(
            [errors[0][key] for key in both], [errors[1][key] for key in both], method
        )

    def _errors(
        self, passes: Passes, speaker: str, workers: Workers
    ) -> list[tuple[str, WordErrors]]:
        speech, found = self._speech, []
        result = speech.adapt(passes, speaker, workers, self._keys[speaker], with_text=False)
        for outcome in result.speaker.outcomes:
            text, path = speech.texts[outcome.key], outcome.after.path
            if speech.searcher.decodes:
                found.append((outcome.key, speech.searcher.errors(text.split(), path)))
            else:
                said = self._known_words(text)
                found.append((outcome.key, word_errors(said, passes.searcher.hypothesis(path))))
        return found
