"""A simulated speakerphone: a room, its noise, level compression, and the telephone band."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.settings import Settings, setting

_ENVELOPE_SECONDS = 0.02
_THRESHOLD_DB = -15.0  # compression starts this far from the level of speech
_FIRST_ECHO_SECONDS = 0.003
_NOISE_CORNER_HZ = 100.0


@dataclass(frozen=True)
class SpeakerphoneOptions(Settings):
    heading = "The simulated channel"

    sample_frequency: int = setting(16000, "The sample rate; other audio is resampled.", low=1000)
    seed: int = setting(0, "Chooses the rooms and the noise.", low=0)
    speed: float = setting(1.0, "Play the speech so much faster, which raises its voice.", low=0.5)
    rt60: float = setting(0.3, "Seconds in which echoes fall by 60 dB; 0 is no room.", low=0)
    direct_ratio: float = setting(6.0, "Energy of the direct sound over the echoes, in dB.")
    snr: float = setting(20.0, "Level of speech over the noise, in dB; inf is no noise.")
    snr_spread: float = setting(0.0, "Each recording's --snr differs by up to so many dB.", low=0)
    compression: float = setting(2.0, "Ratio of the level compression; 1 is none.", low=1)
    low_freq: float = setting(300.0, "The band's lower edge, in Hz; 0 is none.", low=0)
    high_freq: float = setting(3400.0, "The band's upper edge, in Hz; 0 is none.", low=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        nyquist = self.sample_frequency / 2
        if not self.low_freq < (self.high_freq or nyquist) or self.high_freq >= nyquist:
            raise QfmllrError("--high-freq must lie between --low-freq and half the sample rate")
        if self.speed > 2:
            raise QfmllrError("--speed can be at most 2")
        if self.rt60 > 10 or min(self.snr - self.snr_spread, self.direct_ratio) < -100:
            raise QfmllrError(
                "--rt60 can be at most 10, and --snr and --direct-ratio at least -100"
            )


def _generator(seed: int, purpose: str, name: str) -> np.random.Generator:
    """Random numbers that depend on nothing else, such as the order or the split into jobs."""
    digest = hashlib.sha256(f"{seed} {purpose} {name}".encode(errors="surrogateescape")).digest()
    return np.random.default_rng(int.from_bytes(digest, "little"))


def room_response(room: str, options: SpeakerphoneOptions) -> Array:
    """The direct sound, then exponentially decaying noise (Polack's model). Its energy is 1."""
    times = np.arange(round(options.rt60 * options.sample_frequency)) / options.sample_frequency
    if not (late := times >= _FIRST_ECHO_SECONDS).any():
        return np.ones(1)
    response = _generator(options.seed, "room", room).standard_normal(len(times))
    response *= late * 10 ** (-3 * times / options.rt60)
    response *= 10 ** (-options.direct_ratio / 20) / np.linalg.norm(response)
    response[0] = 1
    return response / np.linalg.norm(response)


def _envelope(samples: Array, rate: int) -> Array:
    """Power, smoothed over the recent past."""
    from scipy.signal import lfilter

    keep = np.exp(-1 / (_ENVELOPE_SECONDS * rate))
    return lfilter([1 - keep], [1, -keep], samples * samples)


def speech_power(samples: Array, rate: int) -> float:
    """The mean power without the pauses, which are 16 dB or more below the overall mean."""
    envelope = _envelope(samples, rate)
    return float(envelope[envelope >= envelope.mean() / 40].mean())


def _pink_noise(size: int, rate: int, generator: np.random.Generator) -> Array:
    """Noise of power 1 that falls by 3 dB an octave, as that of an office roughly does."""
    length = 2 << size.bit_length()
    frequencies = np.maximum(np.fft.rfftfreq(length, 1 / rate), _NOISE_CORNER_HZ)
    spectrum = np.fft.rfft(generator.standard_normal(length)) / np.sqrt(frequencies)
    noise = np.fft.irfft(spectrum)[:size]
    return noise / np.sqrt(np.mean(noise * noise))


def _in_room(clean: Array, response: Array) -> Array:
    """The direct sound, which is the response's peak, keeps its time. So alignments stay true."""
    from scipy.signal import oaconvolve

    delay = int(np.abs(response).argmax())
    return oaconvolve(clean, response[: delay + len(clean)])[delay : delay + len(clean)]


def simulate(
    samples: Array,
    room: str,
    recording: str,
    options: SpeakerphoneOptions,
    measured: Sequence[Array] = (),
) -> Array:
    """The sound on the channel, at the same level of speech. The names seed the room and the noise.

    If there are `measured` responses, the room is one of them.
    """
    from scipy.signal import butter, sosfilt

    rate, clean = options.sample_frequency, samples - samples.mean(dtype=np.float64)
    if options.speed != 1:
        import soxr

        clean = soxr.resample(np.append(clean, [0.0, 0.0]), rate * options.speed, rate)
    if not clean.any():
        return clean
    if measured:
        response = measured[int(_generator(options.seed, "room", room).integers(len(measured)))]
    else:
        response = room_response(room, options)
    sound = _in_room(clean, response)
    power = speech_power(sound, rate)
    noise = _pink_noise(len(sound), rate, _generator(options.seed, "noise", recording))
    snr = options.snr + options.snr_spread * _generator(options.seed, "snr", recording).uniform(-1)
    sound += np.sqrt(power) * 10 ** (-snr / 20) * noise
    if options.compression > 1:
        excess = np.maximum(_envelope(sound, rate) / (power * 10 ** (_THRESHOLD_DB / 10)), 1)
        sound *= excess ** ((1 / options.compression - 1) / 2)
    for edge, kind in (options.low_freq, "highpass"), (options.high_freq, "lowpass"):
        if edge:
            sound = sosfilt(butter(4, edge, kind, fs=rate, output="sos"), sound)
    return sound * np.sqrt(speech_power(clean, rate) / (speech_power(sound, rate) or 1))
