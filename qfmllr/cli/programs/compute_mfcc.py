from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

from qfmllr.asr.features import MfccOptions, mfcc
from qfmllr.cli.program import program
from qfmllr.errors import QfmllrError
from qfmllr.io.objects import LINE, MATRIX, TOKENS
from qfmllr.io.specifiers import parse_rspecifier
from qfmllr.settings import Settings, setting
from qfmllr.tables.job import Job


@dataclass(frozen=True)
class Options(Settings):
    segments: str = setting("", "Lines of utterance, recording, start and end.", metavar="FILE")
    channel: int = setting(-1, "The channel to take, from 0; -1 demands mono.", low=-1)


def _utterances(job: Job, script: str, segments: str) -> Iterator[tuple[str, str, float, float]]:
    """Each key with the location of its audio, and its start and end."""
    if not segments:
        yield from ((key, place, 0, -1) for key, place in job.read(f"ark:{script}", LINE))
        return
    recordings = job.lookup(f"ark:{script}", LINE)
    for key, fields in job.read(f"ark:{segments}", TOKENS):
        try:
            recording, start, end = fields
            times = float(start), float(end)
        except ValueError:
            job.skip(segments, key, "expected a recording, a start and an end")
            continue
        if (place := recordings.get(recording)) is None:
            job.skip(segments, key, f"'{script}' has no recording '{recording}'")
        else:
            yield key, place, *times


@program("WAV-SCP FEATS", options=Options, front_end=MfccOptions)
def main(job: Job, wav_scp: str, feats: str, options: Options, front_end: MfccOptions) -> None:
    """Compute static MFCCs from WAV, FLAC or SPHERE audio.

    WAV-SCP is scp:FILE, with a path or a 'command |' for each key. The cepstra come from
    python_speech_features and differ from Kaldi's, so they do not suit a model that Kaldi trained.
    """
    from qfmllr.asr.audio import cut_segment, read_audio

    script, rate = parse_rspecifier(wav_scp), front_end.sample_frequency
    if not script.is_script:
        raise QfmllrError(f"'{wav_scp}': audio is listed in a script file, so write scp:")
    writer, frames = job.write(feats, MATRIX), 0
    recording = lru_cache(2)(lambda place: read_audio(place, rate, options.channel))
    for key, place, start, end in _utterances(job, script.path, options.segments):
        try:
            if not place:
                raise QfmllrError("the line has a key but no file name")
            samples = recording(place)
            if options.segments:
                samples = cut_segment(samples, rate, start, end)
            if len(samples) < front_end.window:
                raise QfmllrError(f"{len(samples)} samples are too few for one frame")
        except QfmllrError as error:
            job.skip(wav_scp, key, str(error))
            continue
        writer.write(key, cepstra := mfcc(samples, front_end))
        frames += len(cepstra)
        job.done()
    job.totals(f"Done {job.num_done} utterances ({frames} frames); {job.num_skipped} had errors.")
