"""The one loop from segments of recordings to cepstra. Each recording is read once."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.frontend.front_end import FrontEnd
from qfmllr.frontend.mfcc import dither_seed
from qfmllr.frontend.samples import read_segments
from qfmllr.io.corpora.segment import Segment, by_recording


class Cepstra(NamedTuple):
    """An utterance's static features, or else why it has none."""

    key: str
    feats: Array | None = None
    failure: str = ""
    warnings: Sequence[str] = ()  # about its recording; the caller logs them
    seconds: float = 0.0
    commands: Mapping[str, str] = {}  # by recording: `Recording.command`, if it has one


def segment_cepstra(
    segments: Sequence[Segment],
    locations: Mapping[str, str],
    front_end: FrontEnd,
    map_function: Callable[..., Iterator[Any]] = map,
    whole: bool = True,
) -> Iterator[Cepstra]:
    """The cepstra of each segment, in order. `map_function` may spread recordings over threads.

    `locations` is wav.scp. `whole` is as for `read_segments`.
    """

    def of_recording(own: list[Segment]) -> list[Cepstra]:
        location = locations[own[0].recording]
        recording = read_segments(location, own, front_end.rate, front_end.audio.channel, whole)
        results = [Cepstra(key, failure=cause) for key, cause in recording.failures.items()]
        warps = {segment.key: segment.warp for segment in own}
        for key, samples in recording.samples.items():
            try:
                feats = front_end.cepstra(samples, dither_seed(key), warps[key])
                results.append(Cepstra(key, feats, seconds=len(samples) / front_end.rate))
            except QfmllrError as error:
                results.append(Cepstra(key, failure=str(error)))
        commands = {own[0].recording: recording.command} if recording.command else {}
        results[0] = results[0]._replace(warnings=recording.warnings, commands=commands)
        return results

    recordings = map_function(
        of_recording, by_recording(s for s in segments if not s.fault).values()
    )
    waiting: dict[str, Cepstra] = {}  # where the segments of recordings alternate
    for segment in segments:
        if segment.fault:
            waiting[segment.key] = Cepstra(segment.key, failure=segment.fault)
        while segment.key not in waiting:
            waiting.update((result.key, result) for result in next(recordings))
        yield waiting.pop(segment.key)
