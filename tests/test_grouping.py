"""Finding the recordings that share a voice, on planted voices and on the language of tones."""

from dataclasses import replace

import numpy as np
import pytest
import tones

from qfmllr.adapt.grouping import group_recordings, groups, voice_print
from qfmllr.adapt.grouping.tuning import TUNING
from qfmllr.frontend.mfcc import KaldiMfcc, KaldiMfccOptions


def recordings(voices, dim=13, frames=(200, 600)):
    """Cepstra for each entry of `voices`. A voice is an affine map of sounds of ten frames."""
    rng, count = np.random.default_rng(0), max(voices) + 1
    matrices = np.eye(dim) + 0.3 * rng.normal(size=(count, dim, dim))
    offsets, result = rng.normal(size=(count, dim)), []
    for voice in voices:
        sounds = rng.normal(size=(rng.integers(*frames) // 10, dim)).repeat(10, axis=0)
        sounds += 0.3 * rng.normal(size=sounds.shape)
        result.append((sounds @ matrices[voice] + offsets[voice]).astype(np.float32))
    return result


def found(cepstra):
    return group_recordings(np.array([voice_print(each) for each in cepstra])).tolist()


def by_first_appearance(labels):
    numbers = {}
    return [numbers.setdefault(label, len(numbers)) for label in labels]


def shuffled_voices(count, each):
    return np.random.default_rng(1).permutation(count * each) % count


@pytest.mark.parametrize("dim", [8, 13, 43])
def test_planted_voices_are_recovered(dim):
    """A stray recording may stay alone, but no group has two voices."""
    voices = shuffled_voices(12, 10)
    labels = found(recordings(voices, dim))
    assert len(set(zip(labels, voices, strict=True))) == len(set(labels)) <= 14


@pytest.mark.parametrize("count", [1, 10, 700])
def test_one_voice_is_one_group(count):
    assert found(recordings([0] * count)) == [0] * count


@pytest.mark.parametrize("count", [2, 5, 100])
def test_different_voices_stay_alone(count):
    assert found(recordings(range(count))) == list(range(count))


def test_the_order_of_the_input_changes_only_the_numbers():
    """Short recordings, so that some decisions are close."""
    voices = shuffled_voices(150, 4)
    cepstra = recordings(voices, dim=5, frames=(60, 200))
    labels, order = np.array(found(cepstra)), np.random.default_rng(2).permutation(len(voices))
    assert 10 < labels.max() < 500 and labels.tolist() != by_first_appearance(voices)
    assert found([cepstra[index] for index in order]) == by_first_appearance(labels[order])


def test_later_rounds_join_the_voices_that_blocks_cut(monkeypatch):
    voices = shuffled_voices(12, 30)
    cepstra = recordings(voices)
    monkeypatch.setattr(groups, "TUNING", replace(TUNING, block_size=32, num_rounds=1))
    assert max(found(cepstra)) + 1 > 24
    monkeypatch.setattr(groups, "TUNING", replace(TUNING, block_size=32))
    assert found(cepstra) == by_first_appearance(voices)


def test_the_scale_of_the_cepstra_and_a_constant_column_do_not_matter():
    voices = shuffled_voices(6, 10)
    scales = np.append(np.geomspace(0.01, 100, 12), 0).astype(np.float32)
    assert found([scales * each + 50 for each in recordings(voices)]) == by_first_appearance(voices)


def test_very_long_and_very_short_recordings_stay_alone():
    cepstra = recordings([0] * 12)
    long = np.concatenate(2 * cepstra)
    odd = [long, long, long[:0], long[:1], long[:10]]
    assert found(odd + cepstra) == [0, 1, 2, 3, 4] + [5] * 12
    assert found(odd) == [0, 1, 2, 3, 4]


def test_copies_of_a_recording_are_one_group():
    assert found(recordings([0]) * 30) == [0] * 30


def test_voices_of_tones_are_told_apart():
    rng, warps = np.random.default_rng(0), [0.9, 1.0, 1.1] * 12
    front_end = KaldiMfcc(KaldiMfccOptions(sample_frequency=8000.0, num_ceps=8))
    audio = [tones.speak(rng, tones.sentence(rng), warp)[0] for warp in warps]
    assert found(map(front_end.compute, audio)) == by_first_appearance(warps)
