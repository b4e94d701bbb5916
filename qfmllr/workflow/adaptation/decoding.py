"""The driver for speech without transcripts: decode, estimate, and decode again."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

from qfmllr.asr.search import Path
from qfmllr.asr.words import WordTally
from qfmllr.io.text import split_fields
from qfmllr.workflow.adaptation.driver import Driver, Group, GroupResult
from qfmllr.workflow.adaptation.methods import Methods
from qfmllr.workflow.adaptation.options import SHORTCUTS, PassOptions
from qfmllr.workflow.adaptation.speaker import Failure, Outcome, SpeakerSpeech
from qfmllr.workflow.search.recogniser import Recogniser
from qfmllr.workflow.search.speaker_model import SpeakerModel
from qfmllr.workflow.system import System
from qfmllr.workflow.system.priors import ChosenPrior

_SILENCE_WEIGHT = 0.01  # in an estimate, as in Kaldi's decode_fmllr.sh


class DecodingDriver(Driver):
    def __init__(
        self,
        system: System,
        recogniser: Recogniser,
        options: PassOptions,
        frame_shift: float,
        prior: ChosenPrior | None = None,
    ):
        methods = Methods(system, recogniser.phones, _SILENCE_WEIGHT, options, prior)
        passes = recogniser.usual_passes
        super().__init__(system, recogniser.phones, options, methods, passes, frame_shift)
        self.recogniser, self.search_description = recogniser, recogniser.description

    def with_model(
        self, system: System, options: PassOptions, prior: ChosenPrior
    ) -> "DecodingDriver":
        return DecodingDriver(system, self.recogniser, options, self.frame_shift, prior)

    def warnings(self, words: WordTally, texts: Mapping[str, str]) -> Iterator[str]:
        yield from self.recogniser.warnings

    def adapt_group(self, group: Group) -> GroupResult:
        speech, keys, workers = group
        adaptation, model = self.methods.start(speech)
        first_paths: Mapping[str, Path | None] = {}
        paths = first_paths
        for number in range(self.num_passes):
            heard = self._speech_of_pass(group, number)
            stride = self.methods.stride(heard.num_frames)
            paths = heard.each(partial(self._rough_path, speech, model, stride))
            adaptation, model = self.methods.estimate(model, speech, paths, stride, workers)
            if number == 0:
                first_paths = paths
        # Not the first paths: before the transform, noise can look like slow speech.
        sums = speech.scale_sums + self.recogniser.scale_sums(paths.values())
        recogniser = self.recogniser.fitted_to(sums)
        scale = recogniser.search.acoustic_scale
        adaptation = replace(adaptation, acoustic_scale=scale, scale_sums=sums)

        def last_search(key: str) -> Outcome | Failure:
            return self._outcome(recogniser, speech, key, model, first_paths.get(key))

        return GroupResult(adaptation, workers.map(last_search, keys), WordTally())

    def _speech_of_pass(self, group: Group, number: int) -> Group:
        """Each pass hears three times as much as the one before, since its paths are better."""
        passes_left = self.num_passes - 1 - number
        needs_all = self.methods.model_methods and not passes_left  # they have many parameters
        if needs_all or not self.options.takes_shortcuts:
            return group
        most, least = SHORTCUTS.decoded_frames
        return group.sample(max(most // 3**passes_left, least), SHORTCUTS.decoded_utterances)

    def _rough_path(
        self, speech: SpeakerSpeech, model: SpeakerModel, stride: int, key: str
    ) -> Path | None:
        utterance = speech[key]
        speech.sample(key, stride, utterance)
        return self.recogniser.rough_path(model, utterance, coarse=self.options.takes_shortcuts)

    def _outcome(
        self,
        recogniser: Recogniser,
        speech: SpeakerSpeech,
        key: str,
        model: SpeakerModel,
        first_path: Path | None,
    ) -> Outcome | Failure:
        """The last search, beside one without adaptation that has the same scale and beam."""
        unadapted = self.methods.unadapted
        utterance, reference = speech[key], speech.texts.get(key)
        if (found := recogniser.decode(model, utterance, self.judge)) is None:
            cause = f"no path through the graph fits its {len(utterance.feats)} frames"
            return self.failure(speech, key, cause)
        before = first_path if self.num_passes else found.path
        if reference is not None and (self.num_passes or speech.unmatched):
            # A rough search makes errors of its own, which would flatter adaptation.
            plain = recogniser.decode(
                unadapted, speech.unmatched(key) if speech.unmatched else utterance
            )
            before = plain.path if plain else None
        if before is None:
            return Outcome(key, found, reference, None)
        errors = None
        if reference is not None:
            said = split_fields(reference)
            old, new = (
                self.recogniser.errors(said, recogniser.hypothesis(path))
                for path in (before, found.path)
            )
            errors = old.words, old.errors, new.errors
        loglike_before = unadapted.rescored(utterance.feats, before).log_likelihood
        return Outcome(key, found, reference, loglike_before, errors)
