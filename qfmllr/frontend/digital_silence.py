"""Finding digital silence in cepstra. No model expects it, and it would pull a speaker's mean."""

import numpy as np

from qfmllr.arrays import Array
from qfmllr.frontend.front_end import FrontEnd

_LEAST_FRAMES = 10  # of a run that counts
_PROBE_SECONDS = 0.4
_PROBE_LOUDNESS = 3000.0  # on the 16-bit scale


class DigitalSilence:
    """Learns from the front end itself which column is the energy, and what zeros give there."""

    def __init__(self, front_end: FrontEnd):
        count = round(_PROBE_SECONDS * front_end.rate)
        noise = _PROBE_LOUDNESS * np.sin(np.arange(count, dtype=np.float64) ** 2)
        quiet, loud = (
            front_end.compute(samples.astype(np.int16), 0, None) for samples in (0 * noise, noise)
        )
        self._column, self._level = 0, -np.inf
        if len(quiet) > 1:
            contrast = loud.mean(axis=0) - quiet.mean(axis=0)
            self._column = column = int(np.argmax(contrast))
            if contrast[column] > 1:  # a front end that removes each utterance's mean has none
                margin = max(4 * quiet[:, column].std(), 0.02 * contrast[column])
                self._level = float(quiet[:, column].mean() + margin)

    def frames(self, cepstra: Array) -> Array | None:
        """(T,) bool, with the frame on each side, which is partly zeros; None if there are none."""
        quiet = cepstra[:, self._column] <= self._level
        if np.count_nonzero(quiet) < min(_LEAST_FRAMES, len(quiet)):
            return None
        edges = np.flatnonzero(np.diff(quiet, prepend=False, append=False))
        found = np.zeros(len(quiet), bool)
        for start, end in edges.reshape(-1, 2).tolist():
            if end - start >= min(_LEAST_FRAMES, len(quiet)):
                found[max(start - 1, 0) : end + 1] = True
        return found if found.any() else None
