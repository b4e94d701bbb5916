"""The driver for speech with transcripts: align, estimate, align again, judge and repair."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from qfmllr.asr.search import Path
from qfmllr.asr.tuning import ANCHORS, JUDGING, REPAIRING
from qfmllr.asr.words import Word, WordTally
from qfmllr.errors import QfmllrError
from qfmllr.io.spool import SpooledDict
from qfmllr.workflow.adaptation.driver import Driver, Group, GroupResult
from qfmllr.workflow.adaptation.methods import Methods
from qfmllr.workflow.adaptation.options import SHORTCUTS, PassOptions
from qfmllr.workflow.adaptation.review import Review, doubted_share
from qfmllr.workflow.adaptation.speaker import Failure, Outcome, SpeakerSpeech
from qfmllr.workflow.search.aligner import Aligner
from qfmllr.workflow.search.alignment import Transcript, words_to_align
from qfmllr.workflow.search.repairer import Repairer
from qfmllr.workflow.search.speaker_model import SpeakerModel
from qfmllr.workflow.search.utterance import Found
from qfmllr.workflow.system import System
from qfmllr.workflow.system.priors import ChosenPrior

if TYPE_CHECKING:
    from qfmllr.workflow.adaptation.corrections.correction import Correction

_SILENCE_WEIGHT = 0.0  # in an estimate, as in Kaldi's align_fmllr.sh
_WORD_BYTES = 4000  # of a graph. It is more than it takes, to leave most memory to the features.

Transcripts = Mapping[str, Transcript]


class AligningDriver(Driver):
    def __init__(
        self,
        system: System,
        aligner: Aligner,
        options: PassOptions,
        frame_shift: float,
        prior: ChosenPrior | None = None,
    ):
        phones, transitions = aligner.phones, system.transitions
        methods = Methods(system, phones, _SILENCE_WEIGHT, options, prior)
        super().__init__(system, phones, options, methods, 1, frame_shift)
        self.aligner, self.search_description = aligner, aligner.description
        self._repairer = Repairer(transitions, aligner.graphs, phones.pause)
        self.corrected: Mapping[str, Correction] = {}  # these keep their phones and frames

    def with_model(
        self, system: System, options: PassOptions, prior: ChosenPrior
    ) -> "AligningDriver":
        other = AligningDriver(system, self.aligner, options, self.frame_shift, prior)
        other.corrected = self.corrected
        return other

    def adapt_group(self, group: Group) -> GroupResult:
        # The graph of each transcript.
        transcripts, failures, words = self._transcripts(group)
        all_keys = group.keys
        speech, keys, workers = group = group._replace(keys=list(transcripts))

        # The passes: a rough alignment, and an estimate from it.
        adaptation, model = self.methods.start(speech)
        stride = self.methods.stride(group.num_frames, may_halve=True)
        paths: Mapping[str, Path | None] = dict.fromkeys(keys)
        first_paths = paths
        for number in range(self.num_passes):
            aligned_with, paths = model, self._rough_paths(group, transcripts, model, stride)
            estimate = partial(self.methods.estimate, aligned_with, speech, paths, stride, workers)
            adaptation, model = estimate()
            if number == 0:
                first_paths = paths

        # The last alignment, with a verdict.
        unchecked = group._replace(keys=[key for key in keys if key not in self.corrected])
        review = Review(self.aligner, self.judge, self._repairer, unchecked, transcripts)
        limits, aligned, doubted = review.align(
            model, paths if self.options.takes_shortcuts else {}
        )
        share = doubted_share(doubted, speech.lengths, group.num_frames)

        # Repair, and another estimate without the frames that stay doubtful.
        repairs_twice = self.num_passes and share > REPAIRING.much_doubt and self.aligner.may_repair
        if repairs_twice:  # the transform has learned from wrong frames, and would favour them
            adaptation, model = estimate(doubted)
        repaired = review.repair(model, limits, doubted)
        if self.num_passes and share > JUDGING.little_doubt:
            adaptation, model = estimate(repaired)
            if repairs_twice:
                repaired = review.repair(model, limits, doubted)
                adaptation, model = estimate(repaired)
            if share == 1 and not adaptation.estimate.updated:
                unchanged = self.methods.unchanged("too little speech fits its transcripts")
                adaptation = replace(adaptation, estimate=unchanged.estimate)

        def outcome(key: str) -> Outcome | Failure:
            if key in failures:
                return failures[key]
            found = repaired[key] if key in doubted else aligned.get(key)
            if correction := self.corrected.get(key):
                found = correction.found(model, speech[key], self.phones, self.judge, limits)
            if found is None:
                count, length = len(transcripts[key].words), speech.lengths[key]
                return self.failure(
                    speech, key, f"its {count} words do not fit its {length} frames"
                )
            if key in doubted or share > JUDGING.little_doubt:
                found = _rescored(found, doubted.get(key), model, speech, key)
            before = first_paths[key] if self.num_passes else found.path
            if before and speech.earlier:  # the first pass was adapted already
                before = self.methods.unadapted.rescored(speech[key].feats, before)
            text = " ".join([word.word for word in found.words])
            return Outcome(key, found, text, before.log_likelihood if before else None)

        return GroupResult(adaptation, workers.map(outcome, all_keys), words)

    def _transcripts(self, group: Group) -> tuple[Transcripts, dict[str, Failure], WordTally]:
        transcripts = SpooledDict[Transcript]((), lambda each: _WORD_BYTES * (1 + len(each.words)))
        failures, tally = {}, WordTally()
        made = group.workers.map(partial(self._transcript, group.speech), group.keys)
        for key, (words, transcript) in zip(group.keys, made, strict=True):
            tally.add(words)
            if isinstance(transcript, Failure):
                failures[key] = transcript
            else:
                transcripts.add(key, transcript)
        return transcripts, failures, tally

    def _transcript(
        self, speech: SpeakerSpeech, key: str
    ) -> tuple[list[Word], Transcript | Failure]:
        """Long speech is cut at anchors here, once for all the passes."""
        words: list[Word] = []
        if correction := self.corrected.get(key):
            return correction.transcript.words, correction.transcript
        if key not in speech.texts:
            return words, Failure(key, "it has no transcript")
        try:
            words = words_to_align(
                self.aligner.graphs.words, speech.texts[key], speech.lengths[key]
            )
            transcript = self.aligner.usual.transcript(words, speech.lengths[key])
        except QfmllrError as error:
            return words, Failure(key, str(error))
        if speech.lengths[key] > ANCHORS.long_frames:
            scores = self.methods.unadapted.scores(*speech[key], self.options.takes_shortcuts)
            transcript = self.aligner.usual.with_cuts(transcript, scores)
        return words, transcript

    def _rough_paths(
        self, group: Group, transcripts: Transcripts, model: SpeakerModel, stride: int
    ) -> Mapping[str, Path | None]:
        coarse = self.options.takes_shortcuts and group.num_frames >= SHORTCUTS.coarse_frames

        def rough_path(key: str) -> Path | None:
            utterance = group.speech[key]
            group.speech.sample(key, stride, utterance)
            if correction := self.corrected.get(key):
                return correction.path(model, utterance)
            return self.aligner.rough_path(
                model, utterance, transcripts[key], coarse, group.workers
            )

        return group.each(rough_path)

    def warnings(self, words: WordTally, texts: Mapping[str, str]) -> Iterator[str]:
        if empty := [key for key, text in texts.items() if not text]:
            yield f"{len(empty)} empty transcripts, such as that of '{empty[0]}', count as silence"
        yield from self.aligner.graphs.warnings(words)


def _rescored(
    found: Found, unrepaired: Found | None, model: SpeakerModel, speech: SpeakerSpeech, key: str
) -> Found:
    """With its likelihood under the last estimate.

    A repair makes speech a pause, so likelihoods are compared on the path before the repair.
    """
    total = model.rescored(speech[key].feats, (unrepaired or found).path).log_likelihood
    return found._replace(path=found.path._replace(log_likelihood=total))
