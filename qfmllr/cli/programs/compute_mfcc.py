from dataclasses import dataclass

from qfmllr.cli.program import Topic, program
from qfmllr.frontend.features import MfccOptions
from qfmllr.frontend.front_end import own_front_end
from qfmllr.frontend.mfcc import KaldiAudioOptions
from qfmllr.io.kaldi.objects import MATRIX
from qfmllr.settings import Settings, setting
from qfmllr.tables.job import Job
from qfmllr.workflow.cepstra import cepstra_of_script


@dataclass(frozen=True)
class Options(Settings):
    segments: str = setting(
        "", "Lines of utterance, recording, start, end and perhaps channel.", metavar="FILE"
    )
    channel: int = setting(
        -1, "The channel, counted from 0.", low=-1, shown_default="0; warns if there are more"
    )


@program("WAV-SCP FEATS", Topic.FEATURES, options=Options, mfcc=MfccOptions)
def main(job: Job, wav_scp: str, feats: str, options: Options, mfcc: MfccOptions) -> None:
    """Compute the static MFCCs of our own models, from audio of any common format and rate.

    WAV-SCP is scp:FILE, with a path or a 'command |' for each key. The cepstra come from
    python_speech_features; a model that Kaldi trained needs compute-mfcc-feats instead.
    """
    front_end = own_front_end("the command line", mfcc, KaldiAudioOptions(options.channel))
    utterances = cepstra_of_script(job, wav_scp, options.segments, front_end)
    writer, frames = job.write(feats, MATRIX), 0
    for key, cepstra, _ in utterances:
        writer.write(key, cepstra)
        frames += len(cepstra)
        job.done()
    job.totals(f"Done {job.num_done} utterances ({frames} frames); {job.num_skipped} had errors.")
