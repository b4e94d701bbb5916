"""The whole job from Python: a corpus on disk, or arrays of samples."""

import warnings
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from qfmllr.api.inputs import PathLike, as_option_text, file_name
from qfmllr.arrays import Array
from qfmllr.asr.words import WordTally
from qfmllr.errors import QfmllrError
from qfmllr.frontend.front_end import model_features
from qfmllr.frontend.samples import low_rate_warning
from qfmllr.model.report import Report
from qfmllr.tables.job import Job
from qfmllr.workflow.adaptation import corpus_run
from qfmllr.workflow.adaptation.options import AdaptOptions, CorpusOptions, PassOptions
from qfmllr.workflow.adaptation.passes import AdaptedUtterance, InputUtterance, Passes
from qfmllr.workflow.adaptation.tally import misfit, speaker_report
from qfmllr.workflow.search.choice import open_searcher
from qfmllr.workflow.search.options import SearchOptions
from qfmllr.workflow.system import SystemOptions, open_system

Span = tuple[str, float, float]  # a word or a phone, with its start and end in seconds

_LOUDEST = 16.0  # of samples in floating point, where full scale is 1


def _given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _system_options(
    silence_phones: Sequence[int] | None, prior_count: float | None, **paths: PathLike | None
) -> SystemOptions:
    found: dict[str, Any] = {name: file_name(path, name) for name, path in _given(**paths).items()}
    listed = "" if silence_phones is None else as_option_text(silence_phones)
    return SystemOptions(silence_phones=listed, **found, **_given(prior_count=prior_count))


def adapt_corpus(
    model: PathLike,
    audio: PathLike,
    out: PathLike,
    *,
    lang: PathLike | None = None,
    lexicon: PathLike | None = None,
    graph: PathLike | None = None,
    mfcc_config: PathLike | None = None,
    silence_phones: Sequence[int] | None = None,
    method: str = "qfmllr",
    prior_count: float | None = None,
    prior: PathLike | None = None,
    passes: int | None = None,
    per_utterance: bool = False,
    acoustic_scale: float | None = None,
    beam: float | None = None,
    max_active: int | None = None,
    speakers: str = "auto",
    speaker_pattern: str | None = None,
    channel: int | None = None,
    npy: bool = False,
    textgrid: bool = False,
    textgrid_names: str = "key",
    allow_loss: bool = False,
    num_threads: int = 1,
) -> Report:
    """Do what `qfmllr adapt MODEL AUDIO OUT` does, with its options and its log on standard error.

    model: a model directory, Kaldi's or ours, or an MFA model's zip, folder or hub name.
    audio: a Kaldi data directory, a folder of recordings, a table of them, or one recording.
    out: the folder for the adapted features, the alignments and the report.
    per_utterance: a transform for each utterance, not for each speaker.
    speakers: "auto" for those of the layout, or else "folder", "recording" or "one".
    speaker_pattern: a regular expression whose first group finds the speaker in a recording's path.
    channel: of recordings that have several, from 0.
    npy: also write each utterance's features in out/npy.
    textgrid: also write each recording's words and phones in out/textgrids, for Praat.
    textgrid_names: "key", or "input" to write them with the recordings' own folders and names.
    allow_loss: raise no error even if a whole speaker, or a tenth of the audio, is lost.
    num_threads: how many speakers to work on at once.

    `Adapter` describes the other parameters. The result has a row of report.tsv for each of its
    `.speakers`, their `.total`, and the dicts `.skipped` and `.unknown_words`.
    """
    if not isinstance(num_threads, Integral) or num_threads < 1:
        raise QfmllrError(f"num_threads is {num_threads!r}; it must be an integer of at least 1")
    files = {"lang": lang, "lexicon": lexicon, "graph": graph, "mfcc_config": mfcc_config}
    options = AdaptOptions(
        _system_options(silence_phones, prior_count, prior=prior, **files),
        PassOptions(method, per_utterance=per_utterance, **_given(passes=passes)),
        SearchOptions(**_given(acoustic_scale=acoustic_scale, beam=beam, max_active=max_active)),
        CorpusOptions(
            speakers=speakers,
            speaker_pattern=speaker_pattern or "",
            npy=npy,
            textgrid=textgrid,
            textgrid_names=textgrid_names,
            allow_loss=allow_loss,
            **_given(channel=channel),
        ),
    )
    paths = file_name(model, "model"), file_name(audio, "audio"), file_name(out, "out")
    return corpus_run.adapt_corpus(Job(num_threads=num_threads), *paths, options)


class AdaptedSpeech(NamedTuple):
    """An utterance after adaptation. Log-likelihoods are a frame's."""

    features: Array  # (T, d) float32
    transform: Array  # (d, d + 1) float32: the speaker's [A b]
    alignment: Array  # (T,) transition-ids
    words: list[Span]
    phones: list[Span]
    loglike_before: float  # NaN if there was no path without adaptation
    loglike_after: float  # with the Jacobian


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

    model: a model directory, Kaldi's or ours, or an MFA model's zip, folder or hub name. What the
        next four leave out is sought there and in the recipe around it.
    lang, lexicon: Kaldi's data/lang, or a lexicon file, for aligning to transcripts.
    graph: the directory of an HCLG.fst, for decoding speech that has none.
    mfcc_config: the front end that the model was trained on.
    silence_phones: their numbers, if the model's files do not show them.
    method: "qfmllr" for Quick fMLLR, or "fmllr" for the exact estimate.
    prior_count, prior: a prior toward no change, worth this many frames; or a learned prior's file.
        With neither, the model's fmllr.prior or trans.* give a learned one; else the count is 300.
    passes: how many estimates, each followed by a search; 1 to align and 2 to decode unless given.
    acoustic_scale, beam, max_active: those of the last search.

    Threads may share one.
    """

    def __init__(
        self,
        model: PathLike,
        *,
        lang: PathLike | None = None,
        lexicon: PathLike | None = None,
        graph: PathLike | None = None,
        mfcc_config: PathLike | None = None,
        silence_phones: Sequence[int] | None = None,
        method: str = "qfmllr",
        prior_count: float | None = None,
        prior: PathLike | None = None,
        passes: int | None = None,
        acoustic_scale: float | None = None,
        beam: float | None = None,
        max_active: int | None = None,
    ):
        files = {"lang": lang, "lexicon": lexicon, "graph": graph, "mfcc_config": mfcc_config}
        paths = _system_options(silence_phones, prior_count, prior=prior, **files)
        self._options = PassOptions(method, **_given(passes=passes))
        self._search_options = SearchOptions(
            **_given(acoustic_scale=acoustic_scale, beam=beam, max_active=max_active)
        )
        self._system = open_system(file_name(model, "model"), paths)
        self._front_end = self._system.checked_front_end()
        self._passes: dict[bool, Passes] = {}  # for speech with transcripts, and without
        if paths.lang or paths.lexicon or paths.graph:
            self._passes_for(transcribed=not paths.graph)

    def _passes_for(self, transcribed: bool) -> Passes:
        if transcribed not in self._passes:
            searcher = open_searcher(self._system, self._search_options, transcribed)
            self._passes[transcribed] = Passes(self._system, searcher, self._options)
        return self._passes[transcribed]

    def adapt(self, samples: Array, sample_rate: float, text: str | None = None) -> AdaptedSpeech:
        """Adapt to one recording: aligned to `text` if that is given, and else decoded.

        The samples are one channel's: int16, or floating point with full scale at 1.
        """
        return self.adapt_speaker([samples], sample_rate, None if text is None else [text])[0]

    def adapt_speaker(
        self, recordings: Sequence[Array], sample_rate: float, texts: Sequence[str] | None = None
    ) -> list[AdaptedSpeech]:
        """`adapt`, with one transform for all of a speaker's recordings."""
        if not (isinstance(sample_rate, Real) and 1000 <= sample_rate < np.inf):
            raise QfmllrError(f"sample_rate is {sample_rate!r}; it must be in Hz, such as 16000")
        if texts is not None and (
            isinstance(texts, str) or not all(isinstance(t, str) for t in texts)
        ):
            raise QfmllrError("a transcript must be a str, and texts a list of them")
        if not len(recordings) or (texts is not None and len(texts) != len(recordings)):
            raise QfmllrError("there must be at least one recording, and a text for each or none")
        if texts is None and (self._system.options.lang or self._system.options.lexicon):
            raise QfmllrError("an Adapter with a lang or a lexicon aligns, so it needs the text")
        if texts is not None and self._system.options.graph:
            raise QfmllrError("an Adapter with a graph decodes, so it takes no text")
        passes = self._passes_for(transcribed=texts is not None)
        keys = [f"recording {index}" for index in range(len(recordings))]
        with np.errstate(all="ignore"):
            cepstra = [
                self._cepstra(*pair, sample_rate) for pair in zip(keys, recordings, strict=True)
            ]
            features = model_features(self._system.pipeline, cepstra)
            speaker = passes.run(
                "speaker", map(InputUtterance, keys, features, texts or [None] * len(keys))
            )
        for key, cause in speaker.failures.items():
            raise QfmllrError(f"{key}: {cause}")

        row = speaker_report(speaker, passes.searcher, {}, self._front_end.framing.shift)
        messages = [misfit(self._system.alignment_gmm, row)]
        if sample_rate < self._front_end.rate:
            messages.append(f"the audio {low_rate_warning(sample_rate, self._front_end.rate)}")
        if row.note and passes.num_passes:
            messages.append(f"the speech stays unadapted: {row.note}")
        tally = WordTally()
        tally.add(speaker.words)
        messages += passes.searcher.warnings(tally)
        for message in filter(None, messages):
            warnings.warn(message, stacklevel=2)
        transform = speaker.estimates["speaker"].transforms.matrices[0].astype(np.float32)
        return [self._speech(utterance, transform, passes) for utterance in speaker.utterances]

    def _cepstra(self, key: str, samples: Array, sample_rate: float) -> Array:
        scaled = _on_16_bit_scale(samples, sample_rate, self._front_end.rate, key)
        try:
            return self._front_end.cepstra(scaled, seed=0)
        except QfmllrError as error:
            raise QfmllrError(f"{key}: {error}") from None

    def _speech(
        self, utterance: AdaptedUtterance, transform: Array, passes: Passes
    ) -> AdaptedSpeech:
        shift, num_frames = self._front_end.framing.shift, len(utterance.feats)

        def in_seconds(spans: Sequence[tuple[Any, ...]]) -> list[Span]:
            return [(s[0], round(s[1] * shift, 6), round(s[2] * shift, 6)) for s in spans]

        before = utterance.before.log_likelihood if utterance.before else np.nan
        return AdaptedSpeech(
            utterance.feats,
            transform,
            utterance.after.alignment,
            in_seconds(utterance.words),
            in_seconds(passes.searcher.named_phones(utterance.phones)),
            before / num_frames,
            utterance.after.log_likelihood / num_frames,
        )
