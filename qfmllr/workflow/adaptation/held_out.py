"""Whether a new model beats the old one, by word errors on speech that it has not heard."""

import math
from collections.abc import Collection
from functools import partial
from itertools import chain
from typing import NamedTuple

from qfmllr.adapt.map.tuning import TUNING
from qfmllr.asr.wer import WordErrors, word_errors
from qfmllr.tables.workers import Workers
from qfmllr.workflow.adaptation.options import PassOptions
from qfmllr.workflow.adaptation.passes import Passes
from qfmllr.workflow.adaptation.speech import CorpusSpeech
from qfmllr.workflow.search.searcher import Searcher
from qfmllr.workflow.search.word_loop import WordLoop
from qfmllr.workflow.system import System
from qfmllr.workflow.system.priors import ChosenPrior

WORSE = "it is worse"


def held_out_utterances(spk2utt: dict[str, list[str]]) -> set[str]:
    """Whole speakers if there are enough, and else some utterances of each."""
    speakers, one_in = list(spk2utt.values()), TUNING.held_out_one_in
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


class HeldOutCheck:
    """Each model decodes the speech as `adapt` would, and never sees its transcripts."""

    def __init__(self, speech: CorpusSpeech, held_out: Collection[str], options: PassOptions):
        self._speech, self._options, self._keys = speech, options, dict[str, list[str]]()
        for speaker, own in speech.corpus.spk2utt.items():
            if keys := [key for key in own if key in held_out and self._is_scorable(key)]:
                self._keys[speaker] = keys[: TUNING.held_out_utterances]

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
        return f"that needs {TUNING.held_out_one_in} speakers, or as many transcripts of one"

    def _recogniser(self, system: System) -> Searcher:
        """The job's own graph; else a loop of the held-out words and of others."""
        texts, searcher = self._speech.texts, self._speech.searcher
        if searcher.decodes:
            return searcher
        keys = chain(*self._keys.values())
        vocabulary = {word for key in keys for word in self._known_words(texts[key])}
        for text in texts.values():
            if len(vocabulary) >= TUNING.loop_words:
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
