"""The whole job from Python, for arrays of samples."""

import os
import warnings
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from qfmllr.api.inputs import PathLike, file_name
from qfmllr.api.whole_job import given, pass_options, system_options
from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError, located
from qfmllr.frontend.front_end import FrontEnd
from qfmllr.frontend.samples import low_rate_warning
from qfmllr.frontend.segments import Cepstra
from qfmllr.io.files import read_object
from qfmllr.io.methods.stats import SPEAKER_MEMORY
from qfmllr.model.methods.speaker_memory import SpeakerMemory
from qfmllr.workflow.adaptation.choice import Drivers
from qfmllr.workflow.adaptation.driver import Driver
from qfmllr.workflow.adaptation.fit_check import misfit_of
from qfmllr.workflow.adaptation.output.tally import misfit, speaker_report
from qfmllr.workflow.adaptation.speaker import Adaptation, Outcome
from qfmllr.workflow.search.options import SearchOptions
from qfmllr.workflow.system import open_system
from qfmllr.workflow.system.config_check import check_config, find_rival

Span = tuple[str, float, float]  # a word or a phone, with its start and end in seconds

_SECONDS_COMPARED = 30  # of each of the first three recordings, under two front ends
_LOUDEST = 16.0  # of samples in floating point, where full scale is 1


class ScoredWord(NamedTuple):
    """A row of words.tsv. An unspoken word has no times, and speech without text has no word."""

    word: str
    start: float | None
    end: float | None
    score: float | None
    flag: str


@dataclass(frozen=True, eq=False)
class AdaptedSpeech:
    """An utterance after adaptation. Log-likelihoods are per frame.

    Only an alignment has a score and a flag.
    """

    features: Array  # (T, d) float32
    transform: Array  # (d, d + 1) float32: the speaker's [A b]
    alignment: Array  # (T,) transition-ids
    words: list[Span]
    phones: list[Span]
    loglike_before: float  # NaN if there was no path without adaptation
    loglike_after: float  # with the Jacobian
    score: float | None = None  # as in utterances.tsv
    flag: str = ""  # empty, or why the alignment is doubtful
    word_scores: Sequence[ScoredWord] = ()
    acoustic_scale: float | None = None  # of a decoding


def _on_16_bit_scale(samples: Any, sample_rate: float, wanted_rate: float, name: str) -> Array:
    samples = np.asarray(samples)
    if samples.ndim == 2 and samples.shape[1] == 1:
        samples = samples[:, 0]
    if samples.ndim != 1:
        raise QfmllrError(f"{name} has the shape {samples.shape}; it must be one channel's samples")
    if samples.dtype.kind == "f":
        if not np.abs(samples).max(initial=0) <= _LOUDEST:
            raise QfmllrError(
                f"{name} holds NaN, or goes far beyond 1, which is full scale in floating point; "
                "samples on the 16-bit scale must be int16, or be divided by 32768"
            )
        samples = samples.astype(np.float32) * np.float32(32768)
    elif samples.dtype != np.int16:
        raise QfmllrError(f"{name} is of type {samples.dtype}; it must be int16 or floating point")
    if sample_rate == wanted_rate:
        return samples
    import soxr

    return soxr.resample(samples.astype(np.float32), sample_rate, wanted_rate)


class Adapter:
    """Loads a model once, and adapts it to speakers whose audio is in arrays.

    model: a model directory, Kaldi's or ours, or an MFA model's zip, folder or hf:OWNER/NAME. What
        the next five leave out is sought there and in the recipe around it.
    lang, lexicon: Kaldi's data/lang, or a lexicon file, for aligning to transcripts.
    graph, lm: for decoding speech that has none: the directory of an HCLG.fst; or a list of
        sentences, a file of them, or an ARPA file.
    mfcc_config: the front end that the model was trained on.
    silence_phones: their numbers, if the model's files do not show them.
    method: "qfmllr" for Quick fMLLR, or "fmllr" for the exact estimate; or a list, in this order,
        of some of "cdf", one of those two, "ivector" and "mllr".
    cdf, ivector_extractor: the files that those two methods need.
    cdf_strength: how far a CDF map goes, from 0 to 1. The default is 0.5.
    prior_count, prior: a prior toward no change, worth this many frames; or a learned prior's file.
        With neither, the model's fmllr.prior or trans.* give a learned one; else the count is 300.
    passes: how many estimates, each followed by a search; 1 to align and 3 to decode unless given.
    acoustic_scale, beam, max_active: those of the final search.
    repair: align doubtful utterances again, with room for wrong or missing text.

    Threads may share one.
    """

    def __init__(
        self,
        model: PathLike,
        *,
        lang: PathLike | None = None,
        lexicon: PathLike | None = None,
        graph: PathLike | None = None,
        lm: PathLike | Sequence[str] | None = None,
        mfcc_config: PathLike | None = None,
        silence_phones: Sequence[int] | None = None,
        method: str | Sequence[str] = "qfmllr",
        cdf: PathLike | None = None,
        cdf_strength: float | None = None,
        ivector_extractor: PathLike | None = None,
        prior_count: float | None = None,
        prior: PathLike | None = None,
        passes: int | None = None,
        acoustic_scale: float | None = None,
        beam: float | None = None,
        max_active: int | None = None,
        repair: bool = True,
    ):
        files = {"lang": lang, "lexicon": lexicon, "graph": graph, "mfcc_config": mfcc_config}
        if graph is not None and lm is not None:
            raise QfmllrError("graph and lm both say what to search; give only one")
        is_list = isinstance(lm, list | tuple) and all(isinstance(line, str) for line in lm)
        if not (is_list or isinstance(lm, str | os.PathLike | None)):
            raise QfmllrError("lm must be a file, or a list of sentences")
        source = file_name(lm, "lm") if isinstance(lm, str | os.PathLike) else lm
        paths = system_options(silence_phones, prior_count, prior=prior, **files)
        self._options = pass_options(
            method, passes, False, cdf_strength, cdf=cdf, ivector_extractor=ivector_extractor
        )
        search = SearchOptions(
            repair=repair, **given(acoustic_scale=acoustic_scale, beam=beam, max_active=max_active)
        )
        self._system = open_system(file_name(model, "model"), paths)
        self._front_end = self._system.checked_front_end()
        self._rival = find_rival(self._system)  # until some speech has been compared under both
        shift = self._front_end.framing.shift
        self._drivers = Drivers(self._system, self._options, search, shift, source)
        # What was named is opened now, so that its faults show at once.
        if paths.lang or paths.lexicon:
            _ = self._drivers.aligning
        if paths.graph or lm is not None:
            _ = self._drivers.decoding

    def new_speaker(self, memory: SpeakerMemory | PathLike | None = None) -> "Speaker":
        """A speaker who is remembered from clip to clip. `memory` is one that `save` wrote."""
        if self._options.cdf or not {"fmllr", "qfmllr"} & set(self._options.methods):
            raise QfmllrError(
                "a speaker is remembered by fMLLR, so method must have it, and no cdf"
            )
        gmm, own = (
            self._system.gmm,
            SpeakerMemory(zlib.crc32(self._system.gmm.scaled_means.tobytes())),
        )
        if memory is None:
            return Speaker(self, own)
        if not isinstance(memory, SpeakerMemory):
            memory = read_object(file_name(memory, "memory"), SPEAKER_MEMORY)
        fits = memory.cmvn is None or memory.cmvn.shape == (2, self._front_end.dim + 1)
        if (
            memory.model != own.model
            or not fits
            or (memory.fmllr and memory.fmllr[0].dim != gmm.dim)
        ):
            raise QfmllrError(
                f"the speaker was saved under another model than '{self._system.path}'"
            )
        return Speaker(self, memory)

    def adapt(self, samples: Array, sample_rate: float, text: str | None = None) -> AdaptedSpeech:
        """Adapt to one recording: aligned to `text` if that is given, and else decoded.

        The samples are one channel's: int16, or floating point with full scale at 1.
        """
        return self.adapt_speaker([samples], sample_rate, None if text is None else [text])[0]

    def adapt_speaker(
        self,
        recordings: Sequence[Array],
        sample_rate: float,
        texts: Sequence[str | None] | None = None,
    ) -> list[AdaptedSpeech]:
        """`adapt`, with one transform for all of a speaker's recordings. A text may be None."""
        return self._adapt(recordings, sample_rate, texts, None)[0]

    def _adapt(
        self,
        recordings: Sequence[Array],
        sample_rate: float,
        texts: Sequence[str | None] | None,
        memory: SpeakerMemory | None,
    ) -> tuple[list[AdaptedSpeech], SpeakerMemory | None]:
        """With the memory after these recordings, if there is one before them."""
        if not (isinstance(sample_rate, Real) and 1000 <= sample_rate < np.inf):
            raise QfmllrError(f"sample_rate is {sample_rate!r}; it must be in Hz, such as 16000")
        if texts is not None and (
            isinstance(texts, str) or not all(isinstance(t, str | None) for t in texts)
        ):
            raise QfmllrError("a transcript must be a str, and texts a list of them")
        if not len(recordings) or (texts is not None and len(texts) != len(recordings)):
            raise QfmllrError("there must be at least one recording, and a text for each or none")
        keys, cepstra = [f"recording {index}" for index in range(len(recordings))], []
        pairs = zip(keys, texts or (), strict=False)
        text_of = {key: text for key, text in pairs if text is not None}
        driver, rate = self._driver(len(text_of), len(keys)), self._front_end.rate
        with np.errstate(all="ignore"):
            for key, samples in zip(keys, recordings, strict=True):
                scaled = _on_16_bit_scale(samples, sample_rate, rate, key)
                with located(key):
                    cepstra.append(Cepstra(key, self._front_end.cepstra(scaled, seed=0)))
            self._check_mfcc_config(recordings, sample_rate)
            speech = driver.features.speech("speaker", cepstra, text_of, memory=memory)
            if cause := misfit_of(self._system, speech):
                raise QfmllrError(cause)
            result = driver.adapt(speech)
        for key, cause in result.failures.items():
            raise QfmllrError(f"{key}: {cause}")

        row = speaker_report(result, self._front_end.framing.shift)
        messages = [misfit(self._system.alignment_gmm, row), *(text for _, text in speech.warnings)]
        if sample_rate < rate:
            messages.append(f"the audio {low_rate_warning(sample_rate, rate)}")
        if row.note and driver.num_passes:
            messages.append(f"the speech stays unadapted: {row.note}")
        messages += [
            *driver.warnings(result.words, {}),
            *(o.found.warning for o in result.outcomes),
        ]
        for message in filter(None, dict.fromkeys(messages)):
            warnings.warn(message, stacklevel=3)
        adaptation = result.adaptations["speaker"]
        if memory:
            stats = driver.statistics(speech, adaptation, result.outcomes)
            sums = memory.scale_sums if adaptation.scale_sums is None else adaptation.scale_sums
            memory = SpeakerMemory(memory.model, speech.cmvn, stats, sums)
        return [
            self._speech(outcome, result.adapted(outcome.key)[1], adaptation, driver)
            for outcome in result.outcomes
        ], memory

    def _driver(self, num_texts: int, num_recordings: int) -> Driver:
        if num_texts == num_recordings:
            return self._drivers.aligning
        return self._drivers.mixed if num_texts else self._drivers.decoding

    def _check_mfcc_config(self, recordings: Sequence[Array], sample_rate: float) -> None:
        def cepstra_of(front_end: FrontEnd) -> list[list[Array]]:
            heads = (each[: int(_SECONDS_COMPARED * sample_rate)] for each in recordings[:3])
            scaled = (_on_16_bit_scale(head, sample_rate, front_end.rate, "") for head in heads)
            cepstra = (front_end.compute(samples, 0, None) for samples in scaled)
            return [[feats for feats in cepstra if len(feats)]]

        if (rival := self._rival) and check_config(self._system, rival, cepstra_of):
            self._rival = None

    def _speech(
        self, outcome: Outcome, feats: Array, adaptation: Adaptation, driver: Driver
    ) -> AdaptedSpeech:
        shift, found = self._front_end.framing.shift, outcome.found

        def seconds(frame: int | None) -> Any:
            return None if frame is None else round(frame * shift, 6)

        def in_seconds(spans: Sequence[tuple[Any, ...]]) -> list[Span]:
            return [(span[0], seconds(span[1]), seconds(span[2])) for span in spans]

        before = np.nan if outcome.loglike_before is None else outcome.loglike_before
        speech = AdaptedSpeech(
            feats,
            adaptation.transform,
            found.path.alignment,
            in_seconds(found.words),
            in_seconds(list(zip(*driver.phones.named(found.phones), strict=True))),
            before / len(feats),
            found.path.log_likelihood / len(feats),
        )
        word_scores = [
            ScoredWord(word, seconds(start), seconds(end), score, flag)
            for word, start, end, score, flag in (
                found.verdict.words if found.verdict else found.word_scores
            )
        ]
        if found.verdict:
            score, flag = found.verdict.score, found.verdict.flag
            return replace(speech, score=score, flag=flag, word_scores=word_scores)
        return replace(speech, word_scores=word_scores, acoustic_scale=adaptation.acoustic_scale)


class Speaker:
    """One person, from `Adapter.new_speaker`. Use it from one thread at a time.

    Its `memory` holds sums over the clips so far, so neither its size nor the time of a clip grows.
    """

    def __init__(self, adapter: Adapter, memory: SpeakerMemory):
        self._adapter, self.memory = adapter, memory

    def adapt(self, samples: Array, sample_rate: float, text: str | None = None) -> AdaptedSpeech:
        """`Adapter.adapt`, with all that was heard before. A clip that fails is not remembered."""
        (speech,), memory = self._adapter._adapt([samples], sample_rate, [text], self.memory)
        assert memory
        self.memory = memory
        return speech
