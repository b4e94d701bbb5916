"""Tables of audio to tables of cepstra, ours or Kaldi's."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.frontend.features import MfccOptions, mfcc
from qfmllr.frontend.mfcc import KaldiAudioOptions, KaldiMfcc, KaldiMfccOptions, dither_seed
from qfmllr.frontend.samples import Segment, by_recording, read_segments, samples_of
from qfmllr.io.audio.formats import WAVE, open_sound, shown_location
from qfmllr.io.audio.sound import Sound, Wave
from qfmllr.io.kaldi.objects import LINE, TOKENS
from qfmllr.io.kaldi.specifiers import parse_rspecifier
from qfmllr.tables.job import Job


class Cepstra(NamedTuple):
    """An utterance's features, or else why it has none. Threads make these; only `_usable` logs."""

    key: str
    feats: Array | None = None
    failure: str = ""
    warnings: Iterable[str] = ()
    seconds: float = 0.0


def script_path(specifier: str) -> str:
    parsed = parse_rspecifier(specifier)
    if not parsed.is_script:
        raise QfmllrError(f"'{specifier}': audio is listed in a script file, so write scp:")
    return parsed.path


def _usable(job: Job, table: str, results: Iterable[Cepstra]) -> Iterator[tuple[str, Array, float]]:
    for result in results:
        for warning in result.warnings:
            job.suspect(f"'{table}', key '{result.key}': {warning}")
        if result.feats is None:
            job.skip(table, result.key, result.failure)
        else:
            yield result.key, result.feats, result.seconds


def _listed_segments(job: Job, path: str, script: str, locations: dict[str, str]) -> list[Segment]:
    segments = []
    for key, fields in job.read(f"ark:{path}", TOKENS):
        try:
            segment = Segment.parse(key, fields)
            if segment.recording not in locations:
                raise QfmllrError(f"'{script}' has no recording '{segment.recording}'")
        except QfmllrError as error:
            job.skip(path, key, str(error))
            continue
        segments.append(segment)
    return segments


def _in_order(segments: list[Segment], recordings: Iterator[list[Cepstra]]) -> Iterator[Cepstra]:
    """Where the segments of recordings alternate, cepstra wait here for their turn."""
    waiting: dict[str, Cepstra] = {}
    for segment in segments:
        while segment.utterance not in waiting:
            waiting.update((result.key, result) for result in next(recordings))
        yield waiting.pop(segment.utterance)


def _of_segments(
    job: Job,
    wav_scp: str,
    segments_path: str,
    channel: int,
    rate: float,
    compute: Callable[[str, Array], Array | None],
) -> Iterator[tuple[str, Array, float]]:
    """`compute(key, samples)` gives an utterance's cepstra, or None if it is too short."""
    script = script_path(wav_scp)
    locations = dict(job.read(f"ark:{script}", LINE))
    if segments_path:
        segments = _listed_segments(job, segments_path, script, locations)
    else:
        segments = [Segment(key, key) for key in locations]

    def of_recording(own: list[Segment]) -> list[Cepstra]:
        recording = read_segments(locations[own[0].recording], own, rate, channel)
        results = [Cepstra(key, failure=cause) for key, cause in recording.failures.items()]
        for key, samples in recording.samples.items():
            if (feats := compute(key, samples)) is None:
                failure = f"{len(samples)} samples are too few for one frame"
                results.append(Cepstra(key, failure=failure))
            else:
                results.append(Cepstra(key, feats, seconds=len(samples) / rate))
        results[0] = results[0]._replace(warnings=recording.warnings)
        return results

    recordings = job.map(of_recording, by_recording(segments).values())
    return _usable(job, wav_scp, _in_order(segments, recordings))


def own_cepstra(
    job: Job, wav_scp: str, segments_path: str, channel: int, options: MfccOptions
) -> Iterator[tuple[str, Array, float]]:
    """Each utterance's key, cepstra and seconds, in the order of the segments or the script."""

    def compute(_key: str, samples: Array) -> Array | None:
        return mfcc(samples, options) if len(samples) >= options.window else None

    return _of_segments(job, wav_scp, segments_path, channel, options.sample_frequency, compute)


def kaldi_segment_cepstra(
    job: Job, wav_scp: str, segments_path: str, channel: int, options: KaldiMfccOptions
) -> Iterator[tuple[str, Array, float]]:
    """As `own_cepstra`, with Kaldi's front end."""
    front_end = KaldiMfcc(options)

    def compute(key: str, samples: Array) -> Array | None:
        feats = front_end.compute(samples, dither_seed(key))
        return feats if len(feats) else None

    return _of_segments(job, wav_scp, segments_path, channel, options.sample_frequency, compute)


def _refusal(sound: Sound, rate: float, audio: KaldiAudioOptions) -> str:
    """Why Kaldi would skip this audio on seeing its header; empty if it would not."""
    if audio.channel >= sound.channels:
        return f"has no channel {audio.channel}: it has {sound.channels}, counted from 0"
    if sound.rate == rate or (
        audio.allow_downsample if sound.rate > rate else audio.allow_upsample
    ):
        return ""
    flag = "--allow-downsample" if sound.rate > rate else "--allow-upsample"
    return (
        f"has a sample rate of {sound.rate} Hz, but --sample-frequency is {rate:g}; "
        f"{flag} lets it be resampled"
    )


def kaldi_cepstra(
    job: Job,
    rspecifier: str,
    options: KaldiMfccOptions,
    audio: KaldiAudioOptions,
    warp_of: Callable[[str], float | None],
) -> Iterator[tuple[str, Array, float]]:
    """Each key with its cepstra and seconds. `warp_of` gives None for a key that it skips.

    As in Kaldi, audio that cannot be read is an error unless the table has the p option.
    """
    table, rate = parse_rspecifier(rspecifier), options.sample_frequency

    @lru_cache(64)
    def front_end(warp: float) -> KaldiMfcc:
        return KaldiMfcc(replace(options, vtln_warp=warp))

    def compute(item: tuple[str, str | Wave, KaldiMfcc]) -> Cepstra:
        key, source, computer = item
        opened: AbstractContextManager[Sound]
        if isinstance(source, str):
            opened, subject = open_sound(source), f"'{shown_location(source)}'"
        else:
            opened, subject = nullcontext(source), "the audio"
        try:
            with opened as sound:
                if refusal := _refusal(sound, rate, audio):
                    return Cepstra(key, failure=f"{subject} {refusal}")
                samples = samples_of(sound, rate, audio.channel)
        except QfmllrError as error:
            if not table.permissive:
                raise QfmllrError(f"'{rspecifier}', key '{key}': {error}") from None
            return Cepstra(key, failure=str(error))
        warnings, seconds = [f"{subject} {text}" for text in sound.warnings], len(samples) / rate
        if seconds < audio.min_duration:
            return Cepstra(key, None, f"{seconds:g} s is less than --min-duration", warnings)
        feats = computer.compute(samples, dither_seed(key))
        if not len(feats):
            warnings.append(f"{len(samples)} samples are too few for a frame; the matrix is empty")
            feats = feats[:, :0]
        return Cepstra(key, feats, "", warnings, seconds)

    def items() -> Iterator[tuple[str, str | Wave, KaldiMfcc]]:
        for key, source in entries:
            if (warp := warp_of(key)) is None:
                continue
            try:
                yield key, source, front_end(warp)
            except QfmllrError as error:
                raise QfmllrError(f"'{rspecifier}', key '{key}': {error}") from None

    front_end(options.vtln_warp)  # bad options fail before any audio is read
    entries = job.read(f"ark:{table.path}", LINE) if table.is_script else job.read(rspecifier, WAVE)
    return _usable(job, rspecifier, job.map(compute, items()))
