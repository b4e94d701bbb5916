#!/usr/bin/env python3
"""Usage: front_end_fit.py MODEL DATA...

How often a --mfcc-config of 8 and of 16 kHz is refused under a model of 16 kHz, for each of the
first six speakers of DATA alone: as recorded, in noise at 5 dB, and in the telephone's band.
MODEL is a model's directory. It or its recipe has mfcc.conf and a language directory.
"""

import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soundfile
from common import absolute, read_table
from numpy.typing import NDArray

from qfmllr import Adapter, QfmllrError

Array = NDArray[np.float64]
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


def is_refused(model: Path, config: Path, lang: Path, samples: Array) -> bool:
    """The check comes before the search, so any transcript will do."""
    adapter = Adapter(model, mfcc_config=config, lang=lang, passes=0, repair=False)
    try:
        adapter.adapt(samples / 32768, RATE, "a")
    except QfmllrError as error:
        return "mfcc_config" in str(error)
    return False


def model_info(model: Path, item: str) -> Path:
    command = [sys.executable, "-m", "qfmllr", "model-info", "--print-args=false", str(model), item]
    return Path(subprocess.check_output(command, text=True).strip())


def measure(model: Path, sets: list[Path], folder: Path) -> None:
    right, lang = model_info(model, "mfcc-config"), model_info(model, "lang")
    (wrong := folder / "8kHz.conf").write_text("--use-energy=false\n--sample-frequency=8000\n")
    without_config = shutil.ignore_patterns("mfcc.conf", "graph*")
    bare = shutil.copytree(model, folder / "model", ignore=without_config)
    print("| Speech | Speakers | 8 kHz refused | Without the model's own file | 16 kHz refused |")
    print("|---|---:|---:|---:|---:|")
    trials = [(model, wrong, lang), (bare, wrong, lang), (bare, right, lang)]
    for data in sets:
        clean = list(speakers(data))
        noisy, narrow = list(map(in_noise, clean)), list(map(on_the_telephone, clean))
        for name, speech in ("", clean), (", noise", noisy), (", phone", narrow):
            counts = [sum(is_refused(*trial, samples) for samples in speech) for trial in trials]
            print("|", " | ".join(map(str, [data.name + name, len(speech), *counts])), "|")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as temporary:
        measure(absolute(sys.argv[1]), list(map(Path, sys.argv[2:])), Path(temporary))
