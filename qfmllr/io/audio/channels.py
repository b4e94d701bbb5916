"""Which channel of a recording holds the speech."""

from collections.abc import Iterable

import numpy as np

from qfmllr.arrays import Array

_WINDOW_SECONDS = 0.02
_SILENT_RATIO = 1e-3  # 30 dB


class ChannelPowers:
    """Takes a recording block by block, and keeps each channel's power in short windows."""

    def __init__(self, rate: int, channels: int):
        self._window = max(2, round(rate * _WINDOW_SECONDS))
        self._windows_per_second = rate / self._window
        self._rest: Array = np.empty((channels, 0), np.float32)  # less than a window
        self._powers: list[Array] = [self._rest]  # each is (channels, windows)

    def add(self, block: Array) -> None:
        """`block` is (frames, channels)."""
        channels, kept = self._rest.shape
        samples = np.empty((channels, kept + len(block)), np.float32)
        samples[:, :kept], samples[:, kept:] = self._rest, block.T
        count = samples.shape[1] // self._window
        used = count * self._window
        self._powers.append(samples[:, :used].reshape(channels, count, self._window).var(axis=2))
        self._rest = samples[:, used:].copy()

    def speech_channel(self, usual: int, spans: Iterable[tuple[float, float]] = ((0, -1),)) -> int:
        """`usual`, unless it is silent beside another channel in these spans of seconds.

        An end of -1 is the recording's. What counts is the power above a channel's own noise
        floor, so the steady hiss or hum of an unused input is silence too.
        """
        powers = np.concatenate(self._powers, axis=1)
        times = np.arange(powers.shape[1]) / self._windows_per_second
        inside = np.zeros(len(times), bool)
        for start, end in spans:
            first, last = np.searchsorted(times, [start, np.inf if end == -1 else end])
            inside[first:last] = True
        if not inside.any():
            return usual
        activity = powers[:, inside].mean(axis=1) - np.quantile(powers, 0.1, axis=1)
        loudest = int(activity.argmax())
        # A steady tone rises little above its floor, but it is not silence beside a weaker channel.
        is_weaker = powers[usual, inside].mean() < powers[loudest, inside].mean()
        is_silent = is_weaker and activity[usual] < _SILENT_RATIO * activity[loudest]
        return loudest if is_silent else usual
