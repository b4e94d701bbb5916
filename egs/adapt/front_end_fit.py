#!/usr/bin/env python3
"""Usage: front_end_fit.py MODEL DATA...

How often a --mfcc-config of 8 and of 16 kHz is refused under a model of 16 kHz, for each of the
first six speakers of DATA alone: as recorded, in noise at 5 dB, and in the telephone's band.
"""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soundfile
import soxr
from common import read_table

from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.frontend.front_end import FrontEnd
from qfmllr.workflow.system import System, SystemOptions, open_system
from qfmllr.workflow.system.config_check import Rival, check_config

RATE, SECONDS = 16000, 10


def speakers(data: Path) -> Iterator[Array]:
    paths = read_table(data / "wav.scp")
    for keys in list(read_table(data / "spk2utt").values())[:6]:
        clips = [soundfile.read(paths[key])[0] for key in keys.split()[:4]]
        yield 32768 * np.concatenate(clips)[: SECONDS * RATE]


def in_noise(samples: Array) -> Array:
    return samples + np.random.default_rng(0).normal(0, samples.std() / 10**0.25, len(samples))


def on_the_telephone(samples: Array) -> Array:
    hertz = np.fft.rfftfreq(len(samples), 1 / RATE)
    return np.round(np.fft.irfft(np.fft.rfft(samples) * ((hertz > 300) & (hertz < 3400))))


def is_refused(system: System, rival: Rival, samples: Array) -> bool:
    def cepstra_of(front_end: FrontEnd) -> list[list[Array]]:
        resampled = soxr.resample(samples.astype(np.float32), RATE, front_end.rate)
        return [[front_end.cepstra(resampled, 0)]]

    try:
        check_config(system, rival, cepstra_of)
    except QfmllrError:
        return True
    return False


def main(model: str, *sets: str) -> None:
    right = open_system(model)
    with tempfile.NamedTemporaryFile("w") as config:
        print("--use-energy=false\n--sample-frequency=8000", file=config, flush=True)
        wrong = open_system(model, SystemOptions(mfcc_config=config.name))
    print("| Speech | Speakers | 8 kHz refused | Without the model's own file | 16 kHz refused |")
    print("|---|---:|---:|---:|---:|")
    trials = [
        (wrong, Rival(right.checked_front_end(), True)),
        (wrong, Rival(right.checked_front_end(), False)),
        (right, Rival(wrong.checked_front_end(), False)),
    ]
    for data in map(Path, sets):
        for name, change in ("", np.asarray), (", noise", in_noise), (", phone", on_the_telephone):
            speech = list(map(change, speakers(data)))
            counts = [sum(is_refused(*trial, samples) for samples in speech) for trial in trials]
            print("|", " | ".join(map(str, [data.name + name, len(speech), *counts])), "|")


if __name__ == "__main__":
    main(*sys.argv[1:])
