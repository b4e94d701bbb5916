"""When a new model keeps the old Gaussians, and how."""

import numpy as np
import pytest
from synthetic import draw, random_gmm, random_transform

from qfmllr.adapt.map.layers import best_step, count_layers, layered, split_layers
from qfmllr.adapt.map.voices import VoiceMeter, count_voices, voice_row
from qfmllr.adapt.speech import Batch
from qfmllr.model.gmm import Gmm
from qfmllr.model.posteriors import one_per_frame

rng = np.random.default_rng(0)
OLD, NEW = (
    Gmm.from_moments(rng.dirichlet([5] * 6), rng.normal(size=(6, 3)), rng.uniform(1, 2, (6, 3)))
    for _ in range(2)
)


def sums_from(means, count=50.0):
    return count * np.hstack([np.ones((6, 1)), means, means**2 + OLD.variances])


@pytest.mark.parametrize("step", [-1, 0.2, 2])
def test_the_best_step_is_where_the_held_out_speech_lies(step):
    held_out = sums_from(OLD.means + step * (NEW.means - OLD.means))
    assert best_step(OLD, NEW, held_out) == pytest.approx(step, abs=1e-4)
    assert best_step(OLD, NEW, 0 * held_out) == 0


def test_layers_mix_the_models_and_come_apart_again():
    rng = np.random.default_rng(1)
    models = [random_gmm(rng, 4, (1, 2, 3, 6)) for _ in range(4)]
    feats = rng.normal(size=(20, 4))
    old, new = (gmm.log_likelihoods(feats) for gmm in models[:2])
    mixed = np.logaddexp(old + np.log(0.4), new + np.log(0.6))
    np.testing.assert_allclose(layered(models[:2]).log_likelihoods(feats), mixed, atol=1e-3)
    for count, kept in (2, [0, 1]), (3, [0, 1, 2]), (4, [0, 2, 3]):
        gmm = layered(models[:count])
        for layer, index in zip(split_layers(gmm, count_layers(gmm)), kept, strict=True):
            np.testing.assert_allclose(layer.weights, models[index].weights, atol=1e-6)
            np.testing.assert_array_equal(layer.means, models[index].means)


@pytest.mark.parametrize("size", [1, 2, 3, 6, 10])
def test_equal_weights_are_no_layers(size):
    gmm = random_gmm(np.random.default_rng(2), 4, (size,) * 5)
    equal = Gmm(np.full(5 * size, 1 / size), gmm.scaled_means, gmm.precisions, gmm.offsets)
    assert count_layers(gmm) == count_layers(equal) == 1


@pytest.mark.parametrize(
    ("voice_of", "frames", "low", "high"),
    [
        (range(12), [2000] * 12, 11.9, 12.1),
        ([0, 1, 2] * 4, [2000] * 12, 2.9, 3.1),
        ([0] * 60, [60] * 60, 1, 2),  # short clips are noisy, but are no new voices
        (range(12), [50_000] + [500] * 11, 1, 1.3),
    ],
)
def test_voices_are_counted_whatever_the_speakers_names(voice_of, frames, low, high):
    rng = np.random.default_rng(3)
    gmm = random_gmm(rng, 8, (1,) * 30)
    meter, transforms, rows = VoiceMeter(gmm), [random_transform(rng, 8) for _ in range(12)], []
    for voice, count in zip(voice_of, frames, strict=True):
        feats, post = draw(rng, gmm, count)
        feats = feats @ transforms[voice][:, :-1].T + rng.normal(size=8)  # and its own channel
        halves = zip(np.array_split(feats.astype("f"), 2), np.array_split(post.ids, 2), strict=True)
        sums = [meter.sums([Batch(own, one_per_frame(pdfs))]) for own, pdfs in halves]
        rows.append(voice_row(np.array(sums)))
    assert low <= round(count_voices(np.array(rows)), 6) <= high
