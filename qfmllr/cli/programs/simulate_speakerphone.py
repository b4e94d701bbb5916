import hashlib
import os
from dataclasses import dataclass
from urllib.parse import quote

import numpy as np

from qfmllr.arrays import Array
from qfmllr.cli.program import Topic, program
from qfmllr.errors import QfmllrError
from qfmllr.frontend.responses import read_response
from qfmllr.frontend.samples import read_audio
from qfmllr.frontend.speakerphone import SpeakerphoneOptions, simulate
from qfmllr.io.audio.wav import wav_bytes
from qfmllr.io.kaldi.datadir import make_directory
from qfmllr.io.kaldi.objects import LINE, to_bytes
from qfmllr.io.outputs import Output
from qfmllr.settings import Settings, setting
from qfmllr.tables.job import Job
from qfmllr.tables.lookup import open_utt2spk
from qfmllr.workflow.cepstra import script_path


@dataclass(frozen=True)
class Options(Settings):
    utt2spk: str = setting("", "Give each speaker a room, not each recording.", metavar="RSPEC")
    response: str = setting(
        "",
        "A measured impulse response in the place of --rt60: audio, or Aachen's .mat. With "
        "scp:FILE, each room is one of those that it lists.",
        metavar="FILE",
    )
    channel: int = setting(
        -1, "The channel, counted from 0.", low=-1, shown_default="0; warns if there are more"
    )


def _file_name(key: str) -> str:
    name = quote(to_bytes(key), safe="")
    return (name if len(name) < 200 else hashlib.sha256(name.encode()).hexdigest()) + ".wav"


def _write_wav(path: str, samples: Array, rate: int) -> None:
    """16 bits, turned down if they would clip."""
    scaled = samples * 32767 / max(np.abs(samples).max(), 32767)
    with Output(path) as output:
        output.write(wav_bytes(scaled.round()[:, None], rate))


def _responses(job: Job, response: str, rate: int) -> list[Array]:
    if not response.startswith("scp:"):
        return [read_response(response, rate)] if response else []
    listed = sorted(job.read(f"ark:{script_path(response)}", LINE))
    if not listed:
        raise QfmllrError(f"'{response}' lists no impulse response")
    return [read_response(path, rate) for _, path in listed]


@program("WAV-SCP-IN DIR WAV-SCP-OUT", Topic.FEATURES, options=Options, phone=SpeakerphoneOptions)
def main(
    job: Job, scp_in: str, folder: str, scp_out: str, options: Options, phone: SpeakerphoneOptions
) -> None:
    """Simulate a speakerphone on clean audio: room, noise, level compression and band limit.

    Both lists are scp:FILE. DIR gets a WAV file for each key, whose times change only with --speed.
    The result depends only on the audio, the options, the key and its speaker.
    """
    recordings = job.read(f"ark:{script_path(scp_in)}", LINE)
    speakers, folder = open_utt2spk(job, options.utt2spk), os.path.abspath(folder)
    measured = _responses(job, options.response, phone.sample_frequency)
    writer = job.write(f"ark,t:{script_path(scp_out)}", LINE)
    make_directory(folder)
    for key, place in recordings:
        if (room := speakers.get(key) if speakers else key) is None:
            job.skip(options.utt2spk, key, "the utterance has no speaker")
            continue
        path = os.path.join(folder, _file_name(key))
        if os.path.realpath(place) == os.path.realpath(path):
            raise QfmllrError(f"'{scp_in}', key '{key}': '{path}' is the input; choose another DIR")
        try:
            samples, _, warnings = read_audio(place, phone.sample_frequency, options.channel)
            if not len(samples):
                raise QfmllrError(f"'{place}' has no samples")
        except QfmllrError as error:
            job.skip(scp_in, key, str(error))
            continue
        for warning in warnings:
            job.suspect(f"'{scp_in}', key '{key}': {warning}")
        _write_wav(path, simulate(samples, room, key, phone, measured), phone.sample_frequency)
        writer.write(key, path)
        job.done()
    job.totals(f"Done {job.num_done} recordings; {job.num_skipped} had errors.")
