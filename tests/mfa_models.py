"""Small models of the language of tones, laid out as the Montreal Forced Aligner's are."""

import json
import zipfile
from pathlib import Path

import numpy as np
import tones

from qfmllr import save
from qfmllr.asr import hmm
from qfmllr.frontend.features import splice
from qfmllr.frontend.mfcc import KaldiMfcc, KaldiMfccOptions
from qfmllr.frontend.pipeline import Pipeline
from qfmllr.frontend.pitch import PitchOptions, append_pitch, compute_pitch
from qfmllr.model.transitions import Model

PHONES = ["sil", "spn", *tones.PITCHES]
DICTIONARY = "".join(f"{w.lower()}\t0.99\t0.4\t1.0\t1.0\t{p}\n" for w, p in tones.WORDS.items())
FEATURES = {
    "sample_frequency": tones.RATE,
    "high_frequency": 3800,
    "num_coefficients": 8,
    "dither": 0,
    "uses_splices": False,  # as MFA's models with LDA say
    "uses_deltas": True,
}


def cepstra_options(snip_edges=True):
    return KaldiMfccOptions(
        sample_frequency=8000.0,
        high_freq=3800.0,
        num_ceps=8,
        dither=0.0,
        use_energy=False,
        snip_edges=snip_edges,
    )


def static_features(samples, snip_edges=True, pitch=False):
    options = cepstra_options(snip_edges)
    cepstra = KaldiMfcc(options).compute(samples)
    if not pitch:
        return cepstra
    return append_pitch(cepstra, compute_pitch(samples, options, PitchOptions(max_f0=800.0)))


def spliced(statics):
    """Only the cepstra lose their mean."""
    mean = np.concatenate(statics).mean(axis=0)
    mean[8:] = 0
    return [splice(static - mean, 3, 3) for static in statics]


def write_model(folder, snip_edges=True, pitch=False, lda=True):
    """final.mdl, tree, meta.json and perhaps lda.mat. The phones are those of PHONES, from 1."""
    rng, statics, pdfs = np.random.default_rng(0), [], []
    for _ in range(14):
        samples, phones, _ = tones.speak(rng, tones.sentence(rng))
        statics.append(static_features(samples, snip_edges, pitch))
        for phone in phones[snip_edges:][: len(statics[-1])]:
            name = "spn" if rng.random() < 0.1 else phone.lower()
            pdfs.append(3 * PHONES.index(name) + rng.integers(3))
    folder.mkdir(parents=True)
    if lda:  # the middle frame, and a little of its neighbours
        dim = statics[0].shape[1]
        matrix = (np.eye(dim, 7 * dim, 3 * dim) + rng.normal(0, 0.001, (dim, 7 * dim))).astype("f")
        save(folder / "lda.mat", matrix)
        feats = np.concatenate(spliced(statics)) @ matrix.T
    else:
        feats = np.concatenate(Pipeline().apply_to_speaker(statics))
    gmm, transitions = hmm.flat_start(len(PHONES), feats)
    gmm, _ = hmm.update_gmm(gmm, feats, np.array(pdfs), total=40, num_iters=3)
    save(folder / "final.mdl", Model(gmm, transitions))
    tables = [f"TE -1 3 ( CE {n} CE {n + 1} CE {n + 2} )" for n in range(0, 3 * len(PHONES), 3)]
    tree = f"ContextDependency 1 0 ToPdf TE 0 {len(PHONES) + 1} ( NULL {' '.join(tables)} )"
    (folder / "tree").write_text(f"{tree} EndContextDependency ")
    features = FEATURES | {"snip_edges": snip_edges, "use_pitch": pitch, "use_delta_pitch": pitch}
    meta = {"version": "3.0.0", "phones": PHONES[:1:-1], "features": features}
    (folder / "meta.json").write_text(json.dumps(meta))
    return folder


def edit_metadata(folder, features=(), **values):
    meta = json.loads(Path(folder, "meta.json").read_text()) | values
    meta["features"].update(features)
    Path(folder, "meta.json").write_text(json.dumps(meta))


def zipped(folder, name="model.zip", top="some name"):
    with zipfile.ZipFile(name, "w", zipfile.ZIP_DEFLATED) as archive:
        for path in sorted(Path(folder).rglob("*")):
            archive.write(path, Path(top, path.relative_to(folder)))
    return name
