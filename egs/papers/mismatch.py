"""Usage: mismatch.py CLEAN-SCP CHANNEL-SCP OUT

Measures what a channel does to the cepstra of the same utterances, each without its mean. A map of
each dimension can restore a spread, but it cannot restore a correlation with the clean speech.
OUT gets the ratios of the standard deviations, and the correlations: for c0, and for the others.
"""

import sys
from pathlib import Path

import numpy as np

import qfmllr


def main(clean_scp: str, channel_scp: str, out: str) -> None:
    heard, parts = dict(qfmllr.read_table(f"scp:{channel_scp}")), []
    for key, clean in qfmllr.read_table(f"scp:{clean_scp}"):
        if key in heard:
            length = min(len(clean), len(heard[key]))
            pair = np.array([clean[:length], heard[key][:length]], np.float64)  # (2, T, d)
            parts.append(pair - pair.mean(axis=1, keepdims=True))
    before, after = np.concatenate(parts, axis=1)
    spreads = after.std(axis=0) / before.std(axis=0)
    correlations = (before * after).mean(axis=0) / before.std(axis=0) / after.std(axis=0)
    figures = spreads[0], spreads[1:].mean(), correlations[0], correlations[1:].mean()
    Path(out).write_text(" ".join(f"{figure:.2f}" for figure in figures) + "\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
