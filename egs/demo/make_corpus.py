"""Write a small synthetic corpus: espeak-ng voices reading letters and digits.

Usage: make_corpus.py DIR [TRAIN-VOICES TEST-VOICES]

DIR gets wav/, lexicon.txt and the data directories train/ and test/. No test voice is heard in
training. Each voice also has a pitch, a speed, a vocal tract length and a noisy channel of its own.
"""

import ctypes
import sys
from pathlib import Path

import espeakng_loader
import numpy as np
import soundfile
from scipy import signal

RATE = 16000
TRAIN_SENTENCES, TEST_SENTENCES, SENTENCE_WORDS = 10, 14, 6
LEXICON = """A EY;B B IY;C S IY;D D IY;E IY;F EH F;G JH IY;H EY CH;I AY;J JH EY;K K EY;L EH L;M EH M
N EH N;O OW;P P IY;Q K Y UW;R AA R;S EH S;T T IY;U Y UW;V V IY;W D AH B AH L Y UW;X EH K S;Y W AY
Z Z IY;ZERO Z IH R OW;ONE W AH N;TWO T UW;THREE TH R IY;FOUR F AO R;FIVE F AY V;SIX S IH K S
SEVEN S EH V AH N;EIGHT EY T;NINE N AY N""".replace("\n", ";").split(";")
WORDS = [entry.split()[0] for entry in LEXICON]
NOT_SPEECH = ("robo", "whisper", "demonic", "croak", "fast", " ")


class Synthesiser:
    """The few calls of libespeak-ng that turn text into samples."""

    def __init__(self) -> None:
        self.chunks: list[bytes] = []
        self.lib = ctypes.CDLL(espeakng_loader.get_library_path())
        synchronous = 2
        data = espeakng_loader.get_data_path().encode()
        self.rate = self.lib.espeak_Initialize(synchronous, 0, data, 0)
        prototype = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)
        self.callback = prototype(self.collect)
        self.lib.espeak_SetSynthCallback(self.callback)
        self.lib.espeak_ng_SetRandSeed(ctypes.c_long(1))  # breath noise is random

    def collect(self, samples: int, count: int, _events: int) -> int:
        if samples and count > 0:
            self.chunks.append(ctypes.string_at(samples, 2 * count))
        return 0

    def say(self, text: str, voice: str, words_a_minute: int, pitch: int) -> np.ndarray:
        if self.lib.espeak_SetVoiceByName(f"en-us+{voice}".encode()) != 0:
            sys.exit(f"ERROR (make_corpus.py) espeak-ng cannot load the voice {voice}")
        self.lib.espeak_SetParameter(1, words_a_minute, 0)
        self.lib.espeak_SetParameter(3, pitch, 0)
        self.chunks.clear()
        encoded = text.encode()
        self.lib.espeak_Synth(encoded, ctypes.c_size_t(len(encoded) + 1), 0, 1, 0, 0, None, None)
        return np.frombuffer(b"".join(self.chunks), np.int16).astype(float)


def voices() -> list[str]:
    """The voice variants that sound like people, in a fixed shuffled order."""
    folder = Path(espeakng_loader.get_data_path()) / "voices" / "!v"
    names = sorted(path.name for path in folder.iterdir())
    names = [name for name in names if not any(part in name.lower() for part in NOT_SPEECH)]
    return [names[i] for i in np.random.default_rng(0).permutation(len(names))]


def write_set(root: Path, name: str, chosen: list[str], sentences: int, tts: Synthesiser) -> None:
    tables: dict[str, list[str]] = {"wav.scp": [], "text": [], "utt2spk": []}
    for number, voice in enumerate(chosen):
        rng = np.random.default_rng(list(voice.encode()))
        speaker = f"{name}{number:02d}"
        speed, pitch = int(rng.integers(140, 190)), int(rng.integers(30, 70))
        stretch = int(rng.integers(29, 36))  # resampling by this / 32 scales the formants
        channel = np.r_[1.0, rng.normal(0, 0.25, 6)]
        noise = 10 ** (-rng.uniform(18, 28) / 20)
        for index in range(sentences):
            words = rng.choice(WORDS, SENTENCE_WORDS)
            # A lone "a" would be read as the article, so it is given as a phoneme.
            spoken = " ".join("eigh" if word == "A" else word.lower() for word in words)
            speech = tts.say(spoken, voice, speed, pitch)
            speech = signal.resample_poly(speech, RATE // 50 * stretch // 32, tts.rate // 50)
            speech = np.convolve(speech, channel)
            level = speech.std()
            speech = np.pad(speech, RATE // 5)
            speech += rng.normal(0, noise * level, len(speech))
            key = f"{speaker}-{index:02d}"
            path = root / "wav" / f"{key}.wav"
            soundfile.write(path, 0.5 * speech / np.abs(speech).max(), RATE, "PCM_16")
            tables["wav.scp"].append(f"{key} {path}\n")
            tables["text"].append(f"{key} {' '.join(words)}\n")
            tables["utt2spk"].append(f"{key} {speaker}\n")
    (root / name).mkdir(exist_ok=True)
    for table, lines in tables.items():
        (root / name / table).write_text("".join(lines), encoding="utf-8")


def main(directory: str, train_voices: str = "40", test_voices: str = "12") -> None:
    root = Path(directory).resolve()
    (root / "wav").mkdir(parents=True, exist_ok=True)
    (root / "lexicon.txt").write_text("\n".join(LEXICON) + "\n", encoding="utf-8")
    names, tts = voices(), Synthesiser()
    train, test = int(train_voices), int(test_voices)
    if min(train, test) < 1 or train + test > len(names):
        sys.exit(f"ERROR (make_corpus.py) cannot share {len(names)} voices as {train} and {test}")
    write_set(root, "train", names[:train], TRAIN_SENTENCES, tts)
    write_set(root, "test", names[::-1][:test], TEST_SENTENCES, tts)


if __name__ == "__main__":
    if len(sys.argv) not in (2, 4):
        sys.exit(__doc__)
    main(*sys.argv[1:])
