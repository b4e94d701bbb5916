"""Adapting the model itself to all the speakers of a corpus.

A round aligns the speech under the latest model, with a transform for each speaker, and sums it by
Gaussian. The next model is made from those sums and the original model, never the latest, so that
rounds improve the alignments without moving further from the original than the speech warrants.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qfmllr import log
from qfmllr.adapt.map.accumulation import add_for_both_models
from qfmllr.adapt.map.confidence import frame_weights, typical_score
from qfmllr.adapt.map.tuning import TUNING
from qfmllr.adapt.map.voices import VoiceMeter, voice_row
from qfmllr.adapt.speech import Batch, joined
from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.model.gmm import Gmm
from qfmllr.model.posteriors import Posteriors
from qfmllr.model.stats.population import MOST_SPEAKERS, PopulationStats
from qfmllr.workflow.adaptation.acceptance import count_words
from qfmllr.workflow.adaptation.corrections.study import Corrections
from qfmllr.workflow.adaptation.decoding import DecodingDriver
from qfmllr.workflow.adaptation.driver import Driver
from qfmllr.workflow.adaptation.mixed import MixedDriver
from qfmllr.workflow.adaptation.new_model.held_out import WORSE, HeldOutCheck, held_out_utterances
from qfmllr.workflow.adaptation.new_model.maker import ModelMaker
from qfmllr.workflow.adaptation.speaker import SpeakerResult
from qfmllr.workflow.adaptation.speech import CorpusSpeech, Speakers
from qfmllr.workflow.search.utterance import either
from qfmllr.workflow.system.writing import StagedModel

_FRAMES_PER_CALL = 50_000  # of the kernel, which goes through the whole model each time


class NewModel(NamedTuple):
    findings: list[str]
    warnings: list[str]


class Population:
    def __init__(self, speech: CorpusSpeech, corrections: Corrections | None = None):
        corpus, self._corrections = speech.corpus, corrections
        self._speech, self.driver = speech, speech.drivers.for_new_model(corpus)
        self.system, phones, options = self.driver.system, self.driver.phones, self.driver.options
        self._maker = ModelMaker(self.system, phones.silence)
        self._meter, self._is_speech = VoiceMeter(self.system.alignment_gmm), ~phones.is_silence
        self._expected_frames = self.system.transitions.expected_frames()
        # A speaker's own i-vector or MLLR would hide the change that the model itself must make.
        kept = [name for name in options.methods if name in ("cdf", "qfmllr", "fmllr")]
        if set(kept) <= {"cdf"}:
            kept.append("qfmllr")
        self.options = replace(options, method=",".join(kept), ivector_extractor="")

    @cached_property
    def _held_out(self) -> set[str]:
        return held_out_utterances(self._speech.speakers, self._speech.corpus.texts)

    def can_learn_from(self, driver: Driver) -> bool:
        """Whether this driver's results are those of the first round."""
        return driver is self.driver and driver.options == self.options

    def gather(
        self,
        earlier: PopulationStats | None,
        speakers: Speakers,
        skip: Callable[[str, str, str], None] | None = None,
    ) -> PopulationStats:
        """One round over some speakers, under the model that the round before gives.

        `skip` is told the corpus, the key and the cause of each utterance that is lost.
        """
        searched, gmm = self._maker.original, self.system.gmm
        if earlier:
            decodes = isinstance(self.driver, MixedDriver | DecodingDriver)
            searched, gmm = self._maker.for_next_round(earlier, decodes)
        stats, speech = self.empty_stats(), self._speech
        driver = self.driver.with_model(searched.system, self.options, searched.prior)
        for result, _ in speech.adapt(driver, speakers, speech.corpus.texts):
            self.add(stats, result, gmm)
            if skip:
                for key, cause in result.failures.items():
                    skip(speech.corpus.name, key, cause)
        return stats

    def empty_stats(self) -> PopulationStats:
        return PopulationStats.empty(self._maker.start.gmm.num_gaussians, self.system.gmm.dim)

    def add(self, stats: PopulationStats, speaker: SpeakerResult, gmm: Gmm) -> None:
        """`gmm` is the model that the speaker was adapted to."""
        if is_first_round := gmm is self.system.gmm:
            gmm = self._maker.start.gmm  # of the old model's layers, only one gets statistics
        # Beside transcripts, the old model's own recognition is too poor to learn from.
        only_aligned = is_first_round and isinstance(self.driver, MixedDriver)
        for is_held_out, batch in self._batches(speaker, only_aligned):
            add_for_both_models(gmm, batch, stats.held_out if is_held_out else stats.fitted)
        keys, sound_frames, num_flagged = [], [], 0
        for key, found, *_ in speaker.outcomes:
            keys.append(key)
            num_flagged += found.is_flagged
            if found.verdict:
                stats.words += count_words(found.verdict, self._speech.frame_shift)
            ids = found.path.alignment
            is_sound = self._is_speech[ids]
            if (doubtful := found.doubtful_frames()) is not None:
                is_sound &= ~doubtful
            stats.durations += is_sound.sum(), self._expected_frames[ids[is_sound]].sum()
            sound_frames.append(is_sound)
        stats.tally += len(keys), num_flagged, len(speaker.failures), bool(keys)
        if keys and len(stats.voices) < MOST_SPEAKERS:
            halves = [self._meter.sums(self._half(speaker, sound_frames, n)) for n in (0, 1)]
            stats.voices = np.vstack([stats.voices, voice_row(np.array(halves))])
        if self._held_out.isdisjoint(keys) and len(stats.transforms) < MOST_SPEAKERS:
            own = [
                [each.transform] for each in speaker.adaptations.values() if each.estimate.updated
            ]
            stats.transforms = np.concatenate([stats.transforms, *own])[:MOST_SPEAKERS]

    def _half(self, speaker: SpeakerResult, masks: list[Array], half: int) -> Iterator[Batch]:
        """The first half of a speaker's frames, or the second. Only those in the masks weigh 1."""
        middle = sum(map(len, masks)) // 2  # counted from the start of the present utterance
        for (key, found, *_), mask in zip(speaker.outcomes, masks, strict=True):
            own = slice(max(middle, 0), None) if half else slice(max(middle, 0))
            middle -= len(mask)
            if mask[own].any():
                pdfs = self.system.transitions.pdf_of[found.path.alignment[own]]
                post = Posteriors.from_alignment(pdfs, mask[own].astype(np.float32))
                yield Batch(speaker.speech[key].feats[own], post)

    def _batches(self, speaker: SpeakerResult, only_aligned: bool) -> Iterator[tuple[bool, Batch]]:
        """Adapted beside unadapted frames, and whether they are held out. Doubtful ones weigh 0."""
        pdf_of = self.system.transitions.pdf_of
        waiting: dict[bool, list[Batch]] = {False: [], True: []}
        typical = typical_score(w for each in speaker.outcomes for w in each.found.word_scores)
        for outcome in speaker.outcomes:
            if only_aligned and not outcome.found.verdict:
                continue
            utterance, adapted = speaker.adapted(outcome.key)
            ignored = either(utterance.no_sound, outcome.found.doubtful_frames())
            both = np.hstack([adapted, utterance.feats])
            weights = frame_weights(outcome.found.word_scores, len(both), typical)
            if ignored is not None:
                weights[ignored] = 0
            batch = Batch(both, Posteriors.from_alignment(outcome.found.path.alignment, weights))
            own = waiting[is_held_out := outcome.key in self._held_out]
            own.append(batch._replace(post=batch.post.mapped(pdf_of)))
            if sum(len(each.feats) for each in own) >= _FRAMES_PER_CALL:
                yield is_held_out, joined(own)
                own.clear()
        yield from ((is_held_out, joined(own)) for is_held_out, own in waiting.items() if own)

    def all_rounds(self, first: PopulationStats | None) -> PopulationStats:
        """`first` is the first round, if the caller has gathered it already."""
        stats = first
        for number in range(2 if first else 1, TUNING.num_rounds + 1):
            log.info(f"Adapting the model: round {number} of {TUNING.num_rounds}.")
            stats = self.gather(stats, self._speech.speakers)
        assert stats
        return stats

    def write(self, stats: PopulationStats, target: StagedModel) -> NewModel:
        """Check a model that was made without the held-out speech, and write one made with it.

        It is an error if the check finds the new model worse.
        """
        sums = stats.fitted + stats.held_out
        seconds = sums[:, 0].sum() * self._speech.frame_shift
        used, flagged, _, num_speakers = map(int, stats.tally)
        if not seconds > 0:
            raise QfmllrError(
                f"no speech in '{self._speech.corpus.name}' fits its transcript, so there is "
                f"nothing to adapt '{target.name}' to; run without it, and read the report"
            )
        left_out = f", without the doubtful parts of {flagged} of {used} utterances"
        findings = [
            f"The new model is in '{target.name}'. It is adapted to {seconds / 60:.1f} minutes "
            f"from {num_speakers} speakers{left_out if flagged else ''}."
        ]
        warnings = list(self._cautions(seconds))
        check = HeldOutCheck(self._speech, self.driver, self._held_out, self.options)
        models = self._maker.final(stats, is_checked=not check.why_impossible())
        if models.back_off_weight:
            findings.append(
                "These speakers are slower than the old model's, and blend their sounds less, so "
                f"{models.back_off_weight:.0%} of each state's weight now ignores its context."
            )
        if cause := check.why_impossible():
            warnings.append(f"the new model was not checked, because {cause}")
        else:
            comparison = check.compare(self._maker.original, models.trial)
            if comparison.verdict() == WORSE:
                raise QfmllrError(
                    f"the new model is worse than the old one: on {comparison.figures()}. Keep the "
                    "old model, or check the transcripts and add speakers"
                )
            findings.append(f"On {comparison.figures()}: {comparison.verdict()}.")
        if models.why_old_is_kept:
            findings.append(
                "The new model keeps the old Gaussians beside the adapted ones, because "
                f"{models.why_old_is_kept}."
            )
        habits = self.system.stored_habits()
        if self._corrections and (habits := self._corrections.habits_for(*models.whole)):
            findings.append("The new model keeps the labeller's habits, for its TextGrids.")
        target.write(models.whole.system, models.whole.prior.learned, habits)
        return NewModel(findings, warnings)

    def _cautions(self, seconds: float) -> Iterator[str]:
        if seconds < TUNING.little_seconds:
            yield (
                f"{seconds:.0f} s is too little speech to change a model much; "
                "the new one stays close to the old"
            )
        if isinstance(self.driver, DecodingDriver):
            yield (
                "the model was adapted to its own recognition, not to transcripts; "
                "that can help, but transcripts help much more"
            )
