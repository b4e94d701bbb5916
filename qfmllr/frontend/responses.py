"""Measured impulse responses, from audio files or from the MATLAB files of Aachen's database."""

import numpy as np

from qfmllr.arrays import Array
from qfmllr.errors import QfmllrError
from qfmllr.io.audio.formats import file_location, open_sound

_MOST_SECONDS = 20  # a longer file is a recording, not a response


def _from_matlab(path: str) -> tuple[Array, float]:
    from scipy.io import loadmat

    try:
        with open(path, "rb") as file:
            fields = loadmat(file, simplify_cells=True)
        return np.asarray(fields["h_air"], np.float32).ravel(), float(fields["air_info"]["fs"])
    except OSError as error:
        raise QfmllrError(f"cannot read '{path}': {error.strerror or error}") from None
    except Exception:  # scipy reports a damaged file with errors of many kinds
        raise QfmllrError(
            f"'{path}' is no MATLAB file with h_air and air_info.fs, as Aachen's responses are"
        ) from None


def _from_audio(path: str) -> tuple[Array, float]:
    with open_sound(file_location(path)) as sound:
        blocks = [block[:, 0].astype(np.float32) for block in sound.blocks()]
    return np.concatenate([np.zeros(0, np.float32), *blocks]), sound.rate


def read_response(path: str, rate: int) -> Array:
    """The first channel, resampled to `rate`. Its energy is 1."""
    import soxr

    samples, own_rate = _from_matlab(path) if path.lower().endswith(".mat") else _from_audio(path)
    if not (1000 <= own_rate < np.inf and len(samples) <= _MOST_SECONDS * own_rate):
        raise QfmllrError(
            f"'{path}' has {len(samples)} samples at {own_rate:g} Hz; an impulse response lasts at "
            f"most {_MOST_SECONDS} s, at 1000 Hz or more"
        )
    if not (samples.any() and np.isfinite(samples).all()):
        raise QfmllrError(f"the impulse response '{path}' is silent, or holds NaN or infinity")
    # The margin has room for the ripples that resampling puts around an early peak.
    padded = np.pad(samples.astype(np.float64), round(own_rate / 100))
    response: Array = padded if own_rate == rate else soxr.resample(padded, own_rate, rate)
    return response / np.linalg.norm(response)
