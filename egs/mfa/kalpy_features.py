#!/usr/bin/env python3
"""Compare our features for MFA's real English model with those in kalpy's test data.

Those are its cepstra before and after mean removal, plain and compressed. A root-mean-square
difference may be what another seed for the dither changes, and what compression does.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np

from qfmllr import read_table, write_table
from qfmllr.frontend.mfcc import KaldiMfcc
from qfmllr.frontend.samples import read_audio
from qfmllr.io.mfa.files import MfaFiles
from qfmllr.io.mfa.metadata import read_metadata
from qfmllr.workflow.system.mfa_features import read_mfa_features

MODEL_DIM = 40


def rms(difference: np.ndarray) -> float:
    return float(np.sqrt(np.mean(difference**2)))


def compression_error(feats: np.ndarray) -> float:
    with tempfile.TemporaryDirectory() as folder:
        write_table(f"ark:{folder}/ark", {"key": feats}, "compressed-matrix")
        return rms(feats - dict(read_table(f"ark:{folder}/ark"))["key"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="tests/data in MontrealCorpusTools/kalpy")
    data = parser.parse_args().data
    with MfaFiles(str(data / "acoustic_models/sat")) as files:
        features = read_mfa_features(files, read_metadata(files), MODEL_DIM)
    samples = read_audio(str(data / "wav/acoustic_corpus.wav"), 16000).samples
    ours, again = (KaldiMfcc(features.cepstra).compute(samples, seed) for seed in (0, 1))
    dither, agrees = rms(ours - again), True
    print(f"another seed changes {dither:.3f}, in cepstra that vary by {ours.std(0).mean():.1f}")
    for name, feats in (("mfccs", ours), ("final_features", ours - ours.mean(0))):
        packed = name.replace("mfccs", "feats") + ".1"
        for file, allowance in ((name, dither), (packed, dither + compression_error(feats))):
            ((_, theirs),) = read_table(data / f"kaldi/{file}.ark")
            print(f"{file}.ark differs by {rms(feats - theirs):.3f}; {allowance:.3f} is allowed")
            agrees &= rms(feats - theirs) < allowance
    sys.exit(not agrees)


if __name__ == "__main__":
    main()
