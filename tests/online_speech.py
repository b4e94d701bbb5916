"""Made-up cepstra for the tests of Kaldi's i-vectors. A speaker moves each sound in its own way."""

from functools import cache
from pathlib import Path

import numpy as np

import qfmllr

DIM = 6
OPTIONS = {
    "num_gaussians": 10,
    "ivector_dim": 5,
    "pca_dim": 8,
    "left_context": 2,
    "right_context": 1,
}
SIZES = [f"--{name.replace('_', '-')}={value}" for name, value in OPTIONS.items()]


@cache
def utterances(num_speakers=12, each=5, seed=0):
    """Cepstra by key; a key starts with its speaker and '-'."""
    world, rng = np.random.default_rng(0), np.random.default_rng([1, seed])
    sounds = 20 + 12 * world.normal(size=(10, DIM))
    directions = 1.5 * world.normal(size=(10, DIM, 4))
    result = {}
    for speaker in range(num_speakers):
        own = sounds + directions @ rng.normal(size=4)
        for number in range(each):
            frames = own[rng.integers(10, size=90).repeat(9)[: rng.integers(150, 800)]]
            noisy = frames + 3 * rng.normal(size=frames.shape)
            result[f"s{speaker:02}-{number}"] = noisy.astype(np.float32)
    return result


def speaker_of(key):
    return key.partition("-")[0]


@cache
def extractor():
    feats = utterances()
    return qfmllr.train_online_ivector(feats, list(map(speaker_of, feats)), num_iters=4, **OPTIONS)


def write_data(folder, feats=None):
    feats, folder = feats or utterances(), Path(folder).absolute()
    folder.mkdir(exist_ok=True)
    qfmllr.write_table(f"ark,scp:{folder}/feats.ark,{folder}/feats.scp", feats)
    (folder / "utt2spk").write_text("".join(f"{key} {speaker_of(key)}\n" for key in feats))
    spk2utt = {}
    for key in feats:
        spk2utt.setdefault(speaker_of(key), []).append(key)
    qfmllr.write_table(f"ark:{folder}/spk2utt", spk2utt, "tokens")
    return folder


def read_ivectors(folder):
    return dict(qfmllr.read_table(f"scp:{folder}/ivector_online.scp"))


def assert_same_ivectors(got, want, tolerance=1e-3):
    assert list(got) == list(want)
    for key, rows in want.items():
        assert got[key].shape == rows.shape, key
        distance, length = (np.linalg.norm(x, axis=-1).mean() for x in (got[key] - rows, rows))
        assert distance <= tolerance * max(length, 1), key
