"""The one loop from segments of recordings to cepstra. Each recording is read once."""

from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.frontend.front_end import FrontEnd
from qfmllr.frontend.mfcc import dither_seed
from qfmllr.frontend.samples import Segment, by_recording, read_segments


class Cepstra(NamedTuple):
    """An utterance's static features, or else why it has none."""

    key: str
    feats: Array | None = None
    failure: str = ""
    warnings: Sequence[str] = ()  # about its recording; the caller logs them
    seconds: float = 0.0
    commands: Mapping[str, str] = {}  # by recording: `Recording.command`, if it has one


def listed_segment(
    key: str, fields: Sequence[str], recordings: Container[str], script: str
) -> Segment:
    """From a line of `segments`, whose recording must be among those of `script`."""
    segment = Segment.parse(key, fields)
    if segment.recording not in recordings:
        raise QfmllrError(f"{script} has no recording '{segment.recording}'")
    return segment


def segment_cepstra(
    segments: Sequence[Segment],
    locations: Mapping[str, str],
    front_end: FrontEnd,
    warps: Mapping[str, float],
    map_function: Callable[..., Iterator[Any]] = map,
    whole: bool = True,
) -> Iterator[Cepstra]:
    """The cepstra of each segment, in order. `map_function` may spread recordings over threads.

    `locations` is wav.scp. `warps` has the VTLN warps of the utterances that have one. `whole`
    is as for `read_segments`.
    """

    def of_recording(own: list[Segment]) -> list[Cepstra]:
        location = locations[own[0].recording]
        recording = read_segments(location, own, front_end.rate, front_end.audio.channel, whole)
        results = [Cepstra(key, failure=cause) for key, cause in recording.failures.items()]
        for key, samples in recording.samples.items():
            try:
                feats = front_end.cepstra(samples, dither_seed(key), warps.get(key))
                results.append(Cepstra(key, feats, seconds=len(samples) / front_end.rate))
            except QfmllrError as error:
                results.append(Cepstra(key, failure=str(error)))
        commands = {own[0].recording: recording.command} if recording.command else {}
        results[0] = results[0]._replace(warnings=recording.warnings, commands=commands)
        return results

    recordings = map_function(of_recording, by_recording(segments).values())
    waiting: dict[str, Cepstra] = {}  # where the segments of recordings alternate
    for segment in segments:
        while segment.utterance not in waiting:
            waiting.update((result.key, result) for result in next(recordings))
        yield waiting.pop(segment.utterance)
