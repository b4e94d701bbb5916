"""The driver for speech of which only some has transcripts: align that, and decode the rest."""

import copy
from collections.abc import Iterator, Mapping
from itertools import chain

from qfmllr.asr.words import WordTally
from qfmllr.io.spool import Spool
from qfmllr.workflow.adaptation.aligning import AligningDriver
from qfmllr.workflow.adaptation.decoding import DecodingDriver
from qfmllr.workflow.adaptation.driver import Driver, Group, GroupResult
from qfmllr.workflow.adaptation.options import PassOptions
from qfmllr.workflow.adaptation.speaker import Failure, Outcome, size_of_result
from qfmllr.workflow.system import System
from qfmllr.workflow.system.priors import ChosenPrior


def _with_hypothesis_as_text(outcome: Outcome | Failure) -> Outcome | Failure:
    if isinstance(outcome, Failure):
        return outcome
    return outcome._replace(text=" ".join(outcome.found.hypothesis or ()))


class MixedDriver(Driver):
    def __init__(self, aligning: AligningDriver, decoding: DecodingDriver):
        parts = aligning.system, aligning.phones, aligning.options, aligning.methods
        super().__init__(*parts, decoding.num_passes, aligning.frame_shift)
        self.aligning, self.decoding = aligning, decoding
        self.search_description = (
            f"{aligning.search_description} where it has them, "
            f"and else {decoding.search_description}"
        )

    def with_model(self, system: System, options: PassOptions, prior: ChosenPrior) -> Driver:
        model = system, options, prior
        return MixedDriver(self.aligning.with_model(*model), self.decoding.with_model(*model))

    def warnings(self, words: WordTally, texts: Mapping[str, str]) -> Iterator[str]:
        return chain(self.aligning.warnings(words, texts), self.decoding.warnings(words, texts))

    def adapt_group(self, group: Group) -> GroupResult:
        """The decoding starts from the aligned speech, which counts in each of its estimates."""
        speech, keys, workers = group
        with_text = [key for key in keys if key in speech.texts]
        if len(with_text) == len(keys):
            return self.aligning.adapt_group(group)
        aligned, words = Spool[Outcome | Failure](size_of_result), WordTally()
        if with_text:
            adaptation, outcomes, words = self.aligning.adapt_group(
                Group(speech, with_text, workers)
            )
            for outcome in outcomes:
                aligned.append(outcome)
            speech = copy.copy(speech)
            speech.earlier = self.aligning.statistics(speech, adaptation, aligned)

        without_text = [key for key in keys if key not in speech.texts]
        adaptation, outcomes, _ = self.decoding.adapt_group(Group(speech, without_text, workers))
        next_aligned, next_decoded = iter(aligned), map(_with_hypothesis_as_text, outcomes)
        in_order = (next(next_aligned if key in speech.texts else next_decoded) for key in keys)
        return GroupResult(adaptation, in_order, words)
