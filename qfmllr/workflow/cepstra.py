"""Tables of audio to tables of cepstra, ours or Kaldi's."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext

from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError, located
from qfmllr.frontend.front_end import FrontEnd
from qfmllr.frontend.mfcc import KaldiAudioOptions, dither_seed
from qfmllr.frontend.samples import samples_of
from qfmllr.frontend.segments import Cepstra, segment_cepstra
from qfmllr.io.audio.formats import WAVE, open_sound, shown_location
from qfmllr.io.audio.sound import Sound, Wave
from qfmllr.io.corpora.segment import Segment
from qfmllr.io.kaldi.objects import LINE
from qfmllr.io.kaldi.specifiers import parse_rspecifier
from qfmllr.tables.job import Job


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


def cepstra_of_script(
    job: Job,
    wav_scp: str,
    segments_path: str,
    front_end: FrontEnd,
    warp_of: Callable[[str], float | None] | None = None,
) -> Iterator[tuple[str, Array, float]]:
    """Each utterance's key, cepstra and seconds, in the order of the segments or the script.

    `warp_of` gives None for a key that it skips.
    """
    script = script_path(wav_scp)
    locations = dict(job.read(f"ark:{script}", LINE))
    segments = [Segment(key, key) for key in locations]
    if segments_path:
        segments = []
        for key, line in job.read(f"ark:{segments_path}", LINE):
            if (segment := Segment.parse(key, line).checked(locations, f"'{script}'")).fault:
                job.skip(segments_path, key, segment.fault)
            else:
                segments.append(segment)
    if warp_of:
        warped = (segment._replace(warp=warp_of(segment.key)) for segment in segments)
        segments = [segment for segment in warped if segment.warp is not None]
    cepstra = segment_cepstra(segments, locations, front_end, job.map, whole=False)
    return _usable(job, wav_scp, cepstra)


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
    front_end: FrontEnd,
    warp_of: Callable[[str], float | None],
) -> Iterator[tuple[str, Array, float]]:
    """Each key with its cepstra and seconds. `warp_of` gives None for a key that it skips.

    As in Kaldi, audio that cannot be read is an error unless the table has the p option.
    """
    table, rate, audio = parse_rspecifier(rspecifier), front_end.rate, front_end.audio

    def compute(item: tuple[str, str | Wave, float]) -> Cepstra:
        key, source, warp = item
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
        with located(f"'{rspecifier}', key '{key}'"):
            feats = front_end.compute(samples, dither_seed(key), warp)
        if not len(feats):
            warnings.append(f"{len(samples)} samples are too few for a frame; the matrix is empty")
            feats = feats[:, :0]
        return Cepstra(key, feats, "", warnings, seconds)

    def items() -> Iterator[tuple[str, str | Wave, float]]:
        for key, source in entries:
            if (warp := warp_of(key)) is not None:
                yield key, source, warp

    entries = job.read(f"ark:{table.path}", LINE) if table.is_script else job.read(rspecifier, WAVE)
    return _usable(job, rspecifier, job.map(compute, items()))
