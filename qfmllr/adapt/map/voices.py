"""How many different voices a corpus has. Its list of speakers does not say.

In a flat folder each recording counts as a speaker, and one reader may have many folders. So each
speaker gets a vector: how the speech departs from the model, as a linear function of the sound that
is spoken. Little speech gives a noisy vector, which would look like a new voice. But the two halves
of a speaker's speech have independent noise, which products across the halves average out.
"""

from collections.abc import Iterable

import numpy as np

from qfmllr import kernels
from qfmllr.adapt.map.tuning import TUNING
from qfmllr.adapt.speech import Batch
from qfmllr.arrays import Array
from qfmllr.model.gmm import Gmm
from qfmllr.model.merging import one_gaussian_per_pdf
from qfmllr.model.stats.population import VOICE_RANK


class VoiceMeter:
    """The sums are (d + 1, k + 1): of [residual, 1] [sound, 1]' over frames of speech."""

    def __init__(self, gmm: Gmm):
        """`gmm` is the model for unadapted frames. A pdf's sound is the start of its mean."""
        pdfs = one_gaussian_per_pdf(gmm)
        self._means, self._unit = pdfs.means, np.sqrt(gmm.dim * pdfs.variances.mean(axis=0))
        sounds = (pdfs.means - pdfs.means.mean(axis=0)) / (pdfs.means.std(axis=0) + 1e-10)
        self._sounds = np.column_stack([sounds[:, :VOICE_RANK], np.ones(gmm.num_pdfs)])

    def sums(self, speech: Iterable[Batch]) -> Array:
        """From unadapted frames, with posteriors by pdf."""
        by_pdf = np.zeros((len(self._means), 1 + len(self._unit)))
        for feats, post, _ in speech:
            kernels.sum_by_id(feats, post, by_pdf)
        counts = by_pdf[:, :1]
        residuals = (by_pdf[:, 1:] - counts * self._means) / self._unit
        sums: Array = np.column_stack([residuals, counts]).T @ self._sounds
        return sums


def voice_row(halves: Array) -> Array:
    """From the (2, d + 1, k + 1) sums of two halves: the frames, and then each half's vector."""
    counts = halves[:, -1:, -1:]
    moments = halves / np.maximum(counts, 1)
    covariances = moments[:, :-1, :-1] - moments[:, :-1, -1:] * moments[:, -1:, :-1]
    return np.append(counts.sum(), covariances)


def count_voices(rows: Array) -> float:
    """One over the chance that two random frames are of the same voice, from `voice_row`s.

    So n voices with equal speech count as n, and as fewer if one of them has most of it.
    """
    if not rows[:, 0].any():
        return 0.0
    shares, (first, second) = rows[:, 0] / rows[:, 0].sum(), np.split(rows[:, 1:], 2, axis=1)
    products = first @ second.T
    distances = np.add.outer(products.diagonal(), products.diagonal()) - products - products.T
    return float(1 / (shares @ (distances < TUNING.same_voice) @ shares))
