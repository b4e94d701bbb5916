"""Data directories in memory, and the same speech through another channel or at another speed."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from qfmllr import QfmllrError, read_table
from qfmllr.arrays import Array
from qfmllr.frontend.features import MfccOptions
from qfmllr.frontend.front_end import FrontEnd, kaldi_front_end, own_front_end
from qfmllr.frontend.mfcc import KaldiAudioOptions, KaldiMfccOptions, dither_seed, read_mfcc_config
from qfmllr.frontend.samples import read_segments
from qfmllr.frontend.speakerphone import SpeakerphoneOptions, simulate, speech_power
from qfmllr.io.corpora.segment import Segment
from qfmllr.io.kaldi.config import read_settings
from qfmllr.io.kaldi.datadir import DataDir
from qfmllr.tables.threads import threaded_map

T = TypeVar("T")
OUR_LIFTER = 22.0  # of compute-mfcc


class Utterance(NamedTuple):
    key: str
    words: tuple[str, ...]  # the transcript
    feats: Array  # (T, d) float32


Speech = dict[str, list[Utterance]]  # by speaker


class SpeakerThreads(NamedTuple):
    """Speakers are independent, so threads share them out."""

    num_threads: int

    def map(self, function: Callable[[Any], T], items: Iterable[Any]) -> Iterator[T]:
        return threaded_map(function, items, self.num_threads)

    def by_speaker(self, function: Callable[[str], T], speech: Speech) -> dict[str, T]:
        return dict(zip(speech, self.map(function, speech), strict=True))


def utterances_of(speech: Speech) -> Iterator[Utterance]:
    for own in speech.values():
        yield from own


def frames_of(utterances: Iterable[Utterance]) -> Array:
    return np.concatenate([utterance.feats for utterance in utterances])


def select(speech: Speech, which: slice) -> Speech:
    """Those of each speaker's sentences. A speaker left with none is dropped."""
    return {speaker: own[which] for speaker, own in speech.items() if own[which]}


def with_feats(speech: Speech, change: Callable[[str, Array], Array]) -> Speech:
    """Each utterance's features become change(speaker, features)."""
    return {
        speaker: [utterance._replace(feats=change(speaker, utterance.feats)) for utterance in own]
        for speaker, own in speech.items()
    }


def read_speech(folder: Path, num_speakers: int = 0) -> Speech:
    """A data directory's features and transcripts: all speakers, or so many, evenly spread."""
    spk2utt = DataDir.read(str(folder)).spk2utt
    speakers = list(spk2utt)
    if 0 < num_speakers < len(speakers):
        step = len(speakers) / num_speakers
        speakers = [speakers[int((n + 0.5) * step)] for n in range(num_speakers)]
    feats = dict(read_table(f"scp:{folder}/feats.scp"))
    texts = dict(read_table(f"ark:{folder}/text", "tokens"))

    def utterance(key: str) -> Utterance:
        for name, table in ("feats.scp", feats), ("text", texts):
            if key not in table:
                raise QfmllrError(f"'{folder}/{name}' lacks the utterance '{key}' of utt2spk")
        return Utterance(key, tuple(texts[key]), feats[key])

    return {speaker: [utterance(key) for key in spk2utt[speaker]] for speaker in speakers}


def _cepstra_options(folder: Path) -> tuple[MfccOptions | KaldiMfccOptions, KaldiAudioOptions]:
    """A data directory has an mfcc.conf for our cepstra, or a conf/mfcc.conf for Kaldi's."""
    if (folder / "mfcc.conf").exists():
        options, audio = read_settings(f"{folder}/mfcc.conf", [MfccOptions, KaldiAudioOptions])
        return options, audio
    return read_mfcc_config(f"{folder}/conf/mfcc.conf")


def lifter_of(folder: Path) -> float:
    """That of a data directory's cepstra."""
    options = _cepstra_options(folder)[0]
    return OUR_LIFTER if isinstance(options, MfccOptions) else options.cepstral_lifter


def front_end_of(folder: Path, rate: int = 0) -> FrontEnd:
    """That of a data directory; with `rate`, the same for audio of that sample rate."""
    options, audio = _cepstra_options(folder)
    if rate:
        options = replace(options, sample_frequency=rate, high_freq=0.0)
    if isinstance(options, MfccOptions):
        return own_front_end(str(folder), options, audio)
    return kaldi_front_end(str(folder), options, audio)


class Recordings:
    """The audio of a data directory that says how its cepstra were made."""

    def __init__(self, folder: Path, workers: SpeakerThreads):
        self._folder, self._workers = folder, workers
        self._tables = DataDir.read(str(folder)).tables
        front_end = front_end_of(folder)
        self._rate, self._channel = round(front_end.rate), front_end.audio.channel

    @staticmethod
    def exist_in(folder: Path) -> bool:
        configs = folder / "mfcc.conf", folder / "conf/mfcc.conf"
        return (folder / "wav.scp").exists() and any(map(Path.exists, configs))

    def _samples(self, key: str, rate: float) -> Array:
        segment = Segment(key, key)
        if "segments" in self._tables:
            segment = Segment.parse(key, self._tables["segments"][key])
        if segment.fault:
            raise QfmllrError(f"'{self._folder}/segments', key '{key}': {segment.fault}")
        if (location := self._tables["wav.scp"].get(segment.recording)) is None:
            raise QfmllrError(f"'{self._folder}/wav.scp' lacks '{segment.recording}'")
        recording = read_segments(location, [segment], rate, self._channel)
        if key in recording.failures:
            raise QfmllrError(f"'{self._folder}/wav.scp', key '{key}': {recording.failures[key]}")
        return recording.samples[key]

    def _cepstra(
        self, speech: Speech, samples_of: Callable[[str, str], Array], rate: int = 0
    ) -> Speech:
        front_end = front_end_of(self._folder, rate)

        def of_speaker(speaker: str) -> list[Utterance]:
            return [
                Utterance(key, words, front_end.cepstra(samples_of(speaker, key), dither_seed(key)))
                for key, words, _ in speech[speaker]
            ]

        return self._workers.by_speaker(of_speaker, speech)

    def on_speakerphone(self, speech: Speech, settings: dict[str, float]) -> Speech:
        """The cepstra after simulate-speakerphone with these options. Each speaker has a room."""
        options = SpeakerphoneOptions(**{"sample_frequency": self._rate} | settings)

        def heard(speaker: str, key: str) -> Array:
            return simulate(self._samples(key, options.sample_frequency), speaker, key, options)

        return self._cepstra(speech, heard, int(settings.get("sample_frequency", 0)))

    def babble(self, speech: Speech, num_talkers: int) -> Array:
        """Samples of power 1, in which the first speakers say their first sentences all at once."""
        rate, voices = self._rate, []
        for own in list(speech.values())[:num_talkers]:
            voice = np.concatenate([self._samples(u.key, rate) for u in own[:5]], dtype=float)
            voices.append(voice / np.sqrt(speech_power(voice, rate)))
        total = sum(np.resize(voice, max(map(len, voices))) for voice in voices)
        return total / np.sqrt(np.mean(total**2))

    def with_noise(self, speech: Speech, noise: Array, snr: float) -> Speech:
        """The cepstra with `noise` added, `snr` dB below the speech. Each key has its own part."""
        rate = self._rate

        def heard(speaker: str, key: str) -> Array:
            samples = self._samples(key, rate).astype(float)
            part = noise.take(dither_seed(key) % len(noise) + np.arange(len(samples)), mode="wrap")
            return samples + np.sqrt(speech_power(samples, rate)) * 10 ** (-snr / 20) * part

        return self._cepstra(speech, heard)

    def at_speed(self, speech: Speech, factor: float) -> Speech:
        """The cepstra of the audio played faster by `factor`, which also raises its formants."""
        rate = self._rate / factor
        return self._cepstra(speech, lambda speaker, key: self._samples(key, rate))
