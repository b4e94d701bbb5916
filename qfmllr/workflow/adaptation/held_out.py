"""Whether a new model beats the old one, by word errors on speech that it has not heard."""

import math
from collections.abc import Collection
from functools import partial
from itertools import chain
from typing import NamedTuple

from qfmllr.asr.wer import WordErrors, word_errors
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
WORSE = "it is worse"


def held_out_utterances(spk2utt: dict[str, list[str]]) -> set[str]:
    """Whole speakers if there are enough, and else some utterances of each."""
    speakers = list(spk2utt.values())
    # Where speakers have few utterances, as in a flat folder, the check needs more of them.
    enough = _MOST_SPEAKERS * _MOST_UTTERANCES * len(speakers) // max(sum(map(len, speakers)), 1)
    if count := min(len(speakers) // _ONE_IN, max(_MOST_SPEAKERS, enough)):
        chosen = (speakers[(2 * n + 1) * len(speakers) // (2 * count)] for n in range(count))
        return set(chain.from_iterable(chosen))
    return {key for own in speakers for key in own[_ONE_IN - 1 :: _ONE_IN][:_MOST_UTTERANCES]}


class Comparison(NamedTuple):
    old: list[WordErrors]  # by utterance
    new: list[WordErrors]
    method: str

    def verdict(self) -> str:
        """A change counts if it is over two of the deviations that equally good models have."""
        changes = [new.errors - old.errors for old, new in zip(self.old, self.new, strict=True)]
        if abs(sum(changes)) <= 2 * math.hypot(*changes):
            return "the difference may be chance"
        return WORSE if sum(changes) > 0 else "it is better"

    def figures(self) -> str:
        old, new = sum(self.old, WordErrors()), sum(self.new, WordErrors())
        return (
            f"{old.words} words that it was not fitted to, {self.method}, errors went from "
            f"{old.rate:.1f}% to {new.rate:.1f}%"
        )


class HeldOutCheck:
    """Each model decodes the speech as `adapt` would, and never sees its transcripts."""

    def __init__(self, speech: CorpusSpeech, held_out: Collection[str], options: PassOptions):
        self._speech, self._options, self._keys = speech, options, dict[str, list[str]]()
        for speaker, own in speech.corpus.spk2utt.items():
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
            errors.append(list(chain(*speech.map(partial(self._errors, passes), list(self._keys)))))
        return Comparison(errors[0], errors[1], recogniser.description)

    def _errors(self, passes: Passes, speaker: str, workers: Workers) -> list[WordErrors]:
        """An utterance that the model cannot decode has lost all its words."""
        speech, found = self._speech, []
        result = speech.adapt(passes, speaker, workers, self._keys[speaker], with_text=False)
        paths = {outcome.key: outcome.after.path for outcome in result.speaker.outcomes}
        for key in result.seconds:
            text = speech.texts[key]
            said = text.split() if speech.searcher.decodes else self._known_words(text)
            if key not in paths:
                found.append(word_errors(said, []))
            elif speech.searcher.decodes:
                found.append(speech.searcher.errors(said, paths[key]))
            else:
                found.append(word_errors(said, passes.searcher.hypothesis(paths[key])))
        return found
