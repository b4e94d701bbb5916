"""A language of tones, with a Kaldi-style recipe trained on it: audio for the whole job's tests."""

import wave
from pathlib import Path

import numpy as np

from qfmllr.asr import hmm
from qfmllr.asr.decoding.kneser_ney import kneser_ney
from qfmllr.frontend.mfcc import KaldiMfcc, KaldiMfccOptions
from qfmllr.frontend.pipeline import Deltas, Pipeline
from qfmllr.io.files import write_object
from qfmllr.io.kaldi.fst import FST
from qfmllr.io.kaldi.lang import write_lang
from qfmllr.io.kaldi.models import write_model
from qfmllr.io.language.arpa import format_arpa
from qfmllr.io.language.lexicon import LexiconFile
from qfmllr.model.lexicon import Lexicon
from qfmllr.model.transitions import Model
from qfmllr.workflow.system import find_system
from qfmllr.workflow.system.graph_building import graph_of_language_model

RATE, SHIFT = 8000, 80
PITCHES = {
    "a": (350, 1500),
    "b": (600, 2100),
    "c": (900, 1300),
    "d": (450, 2800),
    "e": (1100, 2400),
}
# No word starts as another ends, so every boundary can be heard.
WORDS = {"ONE": "a b", "TWO": "c d e", "THREE": "a e", "FOUR": "c b d", "FIVE": "a d b"}


def speak(rng, words, warp=1.0, rate=RATE):
    """int16 samples; each frame's phone; and each word with its start and end in seconds."""
    phones, times = ["SIL"] * 20, []
    for word in words:
        start = len(phones)
        for phone in WORDS[word].split():
            phones += [phone] * int(rng.integers(8, 14))
        times.append((word, start / 100, len(phones) / 100))
        phones += ["SIL"] * int(rng.choice([0, 12]))
    phones += ["SIL"] * 20
    hertz = np.repeat([PITCHES.get(phone, (0, 0)) for phone in phones], rate // 100, axis=0)
    hertz = hertz * warp * rng.uniform(0.98, 1.02)
    tones = np.sin(2 * np.pi * np.cumsum(hertz, axis=0) / rate).sum(axis=1) * (hertz[:, 0] > 0)
    noise = rng.normal(0, 300 * (rate / RATE) ** 0.5, len(tones))
    return (2000 * tones + noise).astype(np.int16), phones, times


def sentence(rng, length=5):
    return [str(word) for word in rng.choice(list(WORDS), length)]


def write_wav(path, samples, rate=RATE):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with wave.open(str(path), "wb") as file:
        file.setparams((1 if samples.ndim == 1 else samples.shape[1], 2, rate, 0, "NONE", ""))
        file.writeframes(samples.tobytes())


def write_recipe(root):
    """conf/mfcc.conf, data/lang, lexicon.txt and exp/mono, which has a graph."""
    rng, model_dir = np.random.default_rng(0), root / "exp/mono"
    model_dir.mkdir(parents=True)
    (root / "conf").mkdir()
    (root / "conf/mfcc.conf").write_text("--sample-frequency=8000  # tones\n--num-ceps=8\n")
    (root / "lexicon.txt").write_text(
        "".join(f"{w} {p}\n" for w, p in WORDS.items()) + "<UNK> SIL\n"
    )
    lexicon = Lexicon.of(LexiconFile(str(root / "lexicon.txt")))
    write_lang(str(root / "data/lang"), lexicon)

    front_end = KaldiMfcc(KaldiMfccOptions(sample_frequency=8000.0, num_ceps=8))
    sentences, cepstra, pdfs = [sentence(rng) for _ in range(40)], [], []
    for words in sentences:
        samples, phones, _ = speak(rng, words)
        cepstra.append(front_end.compute(samples))
        centres = phones[1 : 1 + len(cepstra[-1])]
        pdfs += [3 * (lexicon.phones[phone] - 1) + rng.integers(3) for phone in centres]
    feats = np.concatenate(Pipeline(Deltas(delta_order=1)).apply_to_speaker(cepstra))
    gmm, transitions = hmm.flat_start(len(lexicon.phones) - 1, feats)
    gmm, _ = hmm.update_gmm(gmm, feats, np.array(pdfs), total=40, num_iters=3)
    write_model(str(model_dir / "final.mdl"), Model(gmm, transitions))
    (model_dir / "delta_opts").write_text("--delta-order=1\n")
    (model_dir / "phones.txt").write_text((root / "data/lang/phones.txt").read_text())

    (root / "lm").write_text(format_arpa(kneser_ney(sentences, WORDS, 2)))
    hclg = graph_of_language_model(find_system(str(model_dir)), root / "lm").graph
    write_lang(str(model_dir / "graph"), lexicon)
    write_object(str(model_dir / "graph/HCLG.fst"), FST, hclg)


def write_speakers(folder, warps, utterances=4):
    """SPEAKER/N.wav with typed transcripts. The result has each key's words, with their times."""
    rng, truth = np.random.default_rng(1), {}
    for speaker, warp in warps.items():
        for number in range(utterances):
            samples, _, times = speak(rng, words := sentence(rng), warp)
            write_wav(folder / speaker / f"{number}.wav", samples)
            (folder / speaker / f"{number}.txt").write_text(" ".join(words).capitalize() + ".\n")
            truth[f"{speaker}-{number}"] = times
    return truth
