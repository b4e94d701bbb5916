"""The front end's kernels: Kaldi's cepstra, and a transform of spliced frames."""

import numpy as np

from qfmllr.arrays import Array
from qfmllr.kernels.blocks import each_block
from qfmllr.kernels.choice import extension
from qfmllr.kernels.definitions import MfccPlan
from qfmllr.kernels.twins import front_end as twins

native = extension("front_end")


def _compiled_tables(mel_banks: Array) -> tuple[Array, ...]:
    """Where each band starts and ends, the roots of unity, and the FFT's bit-reversed order."""
    num_bins = mel_banks.shape[1]
    starts = np.argmax(mel_banks > 0, axis=1).astype(np.int32)
    ends = (num_bins - np.argmax(mel_banks[:, ::-1] > 0, axis=1)).astype(np.int32)
    angles = -np.pi * np.arange(2 * num_bins) / num_bins
    roots = np.column_stack([np.cos(angles), np.sin(angles)]).astype(np.float32)
    order: Array = np.zeros(1, np.int32)
    while len(order) < num_bins:
        order = np.concatenate([2 * order, 2 * order + 1])
    return starts, ends, roots, order


class MfccKernel:
    """A plan made ready to run. The compiled FFT takes powers of two; numpy's does the rest."""

    def __init__(self, plan: MfccPlan):
        self.plan = plan
        is_power_of_two = plan.mel_banks.shape[1].bit_count() == 1
        self._tables = _compiled_tables(plan.mel_banks) if native and is_power_of_two else None

    def __call__(self, samples: Array, num_frames: int, seed: int) -> Array:
        if self._tables is None or not num_frames:
            return twins.cepstra(self.plan, samples, num_frames, seed)
        out = np.empty((num_frames, len(self.plan.dct)), np.float32)
        signal = samples.view(np.uint8), samples.dtype == np.int16

        def of_block(start: int, stop: int) -> None:
            plan = self.plan
            if start:
                plan = plan._replace(first_sample=plan.first_sample + start * plan.shift)
            native.cepstra(plan, self._tables, *signal, (seed + start) % 2**32, out[start:stop])

        each_block(of_block, num_frames)
        return out


def _splice_transform(
    feats: Array, mean: Array, scale: Array, left: int, weights: Array, out_dim: int
) -> Array:
    out = np.empty((len(feats), out_dim), np.float32)
    native.splice_transform(feats, mean, scale, left, weights, out)
    return out


splice_transform = _splice_transform if native else twins.splice_transform
add_moments = native.add_moments if native else twins.add_moments
