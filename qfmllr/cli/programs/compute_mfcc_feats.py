from collections.abc import Callable
from dataclasses import dataclass

from qfmllr.cli.program import Topic, program
from qfmllr.errors import QfmllrError
from qfmllr.frontend.front_end import kaldi_front_end
from qfmllr.frontend.mfcc import KaldiAudioOptions, KaldiMfccOptions
from qfmllr.io.audio.formats import SECONDS
from qfmllr.io.kaldi.htk import htk_cepstra
from qfmllr.io.kaldi.objects import MATRIX, NUMBER
from qfmllr.settings import Settings, setting
from qfmllr.tables.job import Job
from qfmllr.tables.lookup import MappedLookup, open_utt2spk
from qfmllr.workflow.cepstra import cepstra_of_script, kaldi_cepstra


@dataclass(frozen=True)
class Options(Settings):
    segments: str = setting(
        "", "Cut these from the audio, of any rate, as extract-segments would.", metavar="FILE"
    )
    vtln_map: str = setting("", "A warp factor for each utterance or speaker.", metavar="RSPEC")
    utt2spk: str = setting("", "--vtln-map is by speaker.", metavar="RSPEC")
    write_utt2dur: str = setting("", "Write each utterance's seconds.", metavar="WSPEC")
    output_format: str = setting("kaldi", "The features' format.", choices=("kaldi", "htk"))
    debug_mel: bool = setting(False, "Accepted as in Kaldi, and ignored.")
    max_feature_vectors: int = setting(-1, "Accepted as in Kaldi, and ignored.")


def _warps(job: Job, options: Options, default: float) -> Callable[[str], float | None]:
    if options.vtln_map:
        speakers = open_utt2spk(job, options.utt2spk)
        return MappedLookup(job, options.vtln_map, NUMBER, speakers, prepare=float).get
    if options.utt2spk:
        raise QfmllrError("--utt2spk is used only with --vtln-map, which is not given")
    return lambda _: default


@program(
    "WAV-SCP FEATS", Topic.FEATURES, mfcc=KaldiMfccOptions, audio=KaldiAudioOptions, options=Options
)
def main(
    job: Job,
    wav_scp: str,
    feats: str,
    mfcc: KaldiMfccOptions,
    audio: KaldiAudioOptions,
    options: Options,
) -> None:
    """Compute Kaldi's MFCCs, with Kaldi's command line, from audio of any common format.

    WAV-SCP is scp:FILE, with a path or a 'command |' for each key, or an archive of WAV files. With
    scp,p: unreadable audio is skipped. Each key seeds its own dither, so every run gives the same.
    """
    warp_of = _warps(job, options, mfcc.vtln_warp)
    front_end = kaldi_front_end("the command line", mfcc, audio)
    if options.segments:
        utterances = cepstra_of_script(job, wav_scp, options.segments, front_end, warp_of)
    else:
        utterances = kaldi_cepstra(job, wav_scp, front_end, warp_of)
    htk = htk_cepstra(mfcc.frame_shift, mfcc.use_energy)
    writer, frames = job.write(feats, htk if options.output_format == "htk" else MATRIX), 0
    durations = job.write(options.write_utt2dur, SECONDS) if options.write_utt2dur else None
    for key, cepstra, seconds in utterances:
        writer.write(key, cepstra)
        if durations:
            durations.write(key, seconds)
        frames += len(cepstra)
        job.done()
    job.totals(f"Done {job.num_done} utterances ({frames} frames); {job.num_skipped} had errors.")
