"""The mathematics of CDF matching, its kernels and its files."""

from pathlib import Path

import numpy as np
import pytest

from qfmllr import kernels
from qfmllr.adapt.cdf import Frames, MapOptions, Matcher, accumulate
from qfmllr.errors import QfmllrError
from qfmllr.io.files import read_object, write_object
from qfmllr.io.methods.cdf import CDF, CDF_MAP
from qfmllr.kernels import cdf as cdf_kernels
from qfmllr.kernels.twins import cdf as twins
from qfmllr.model.methods.cdf_map import Table
from qfmllr.model.posteriors import Posteriors
from qfmllr.model.stats.cdf import ALL, CdfStats

DATA = Path(__file__).parent / "data"


def speech(seed, frames=30_000):
    """A bimodal, a skewed and a narrow dimension far from zero."""
    rng = np.random.default_rng(seed)
    modes = rng.normal(3 * (rng.random(frames) < 0.4))
    columns = modes, rng.gamma(4, 0.5, frames), rng.normal(100, 0.01, frames)
    return np.column_stack(columns).astype(np.float32)


def distorted(x):
    x = x.astype(np.float64)
    columns = np.sinh(x[:, 0] / 2) - 7, 5 * np.log1p(x[:, 1]), 300 * (x[:, 2] - 100)
    return np.column_stack(columns).astype(np.float32)


def counted(x, weights=None, post=None, bins=10_000):
    return accumulate([Frames(x, weights, post)], x.shape[1], bins)


def estimate(reference, data, **options):
    return Matcher(counted(reference), MapOptions(**options)).estimate(counted(data))


def error(found, wanted):
    """The worst dimension's mean error, in standard deviations."""
    return (np.abs(found - wanted).mean(axis=0) / wanted.std(axis=0, dtype=np.float64)).max()


def assert_same(a, b):
    assert a.classes.keys() == b.classes.keys()
    for name, histogram in a.classes.items():
        for field, value in vars(histogram).items():
            np.testing.assert_array_equal(value, vars(b.classes[name])[field], field)


def assert_monotone(tables, *around):
    probes = np.concatenate([*around, tables[ALL].source.T, [[-1e9] * 3, [1e9] * 3]])
    for nearest in False, True:
        mapped = tables.apply(np.sort(probes, axis=0), nearest=nearest)
        assert np.isfinite(mapped).all() and (np.diff(mapped, axis=0) >= 0).all()


@pytest.mark.parametrize("nearest", [False, True])
def test_a_monotone_distortion_is_undone_on_other_data(nearest):
    tables, warnings = estimate(speech(0), distorted(speech(1)))
    assert not warnings and tables[ALL].source.shape == (3, 1000)
    assert error(tables.apply(distorted(speech(2)), nearest=nearest), speech(2)) < 0.02


def test_a_weaker_map_goes_that_share_of_the_way():
    data, other = distorted(speech(1)), distorted(speech(2))
    whole = estimate(speech(0), data)[0].apply(other)
    weak, warnings = estimate(speech(0), data, strength=0.25)
    np.testing.assert_allclose(weak.apply(other), 0.25 * whole + 0.75 * other, atol=1e-3)
    assert not warnings
    with pytest.raises(QfmllrError, match="the limit is 1"):
        MapOptions(strength=1.5)


@pytest.mark.parametrize("nearest", [False, True])
def test_dimensions_after_the_first_few_stay_as_they_are(nearest):
    data = distorted(speech(1))
    whole = estimate(speech(0), data)[0].apply(data, nearest=nearest)
    mapped = estimate(speech(0), data, num_dims=1)[0].apply(data, nearest=nearest)
    np.testing.assert_allclose(mapped, np.c_[whole[:, :1], data[:, 1:]], atol=1e-5)
    with pytest.raises(QfmllrError, match="has dimension 3"):
        estimate(speech(0), data, num_dims=4)


def test_matched_data_maps_to_itself():
    for frames in 600, 30_000:
        x = speech(0, frames)
        np.testing.assert_allclose(estimate(x, x)[0].apply(3 * x), 3 * x, 1e-6, 1e-6)
    assert error(estimate(speech(0), speech(1))[0].apply(speech(1)), speech(1)) < 0.02


@pytest.mark.parametrize("frames", [700, 20_000])
def test_the_output_has_the_reference_distribution(frames):
    from scipy.stats import ks_2samp

    data = np.random.default_rng(1).laplace(5, 9, (frames, 3)).astype(np.float32)
    mapped = estimate(speech(0), data)[0].apply(data)
    assert ks_2samp(mapped, speech(0)).statistic.max() < 0.002 + 1.5 / frames


def test_nearest_is_the_papers_look_up():
    table = estimate(speech(0), distorted(speech(1)), num_steps=20)[0][ALL]
    y = 2 * distorted(speech(2, 500))
    closest = np.abs(y[:, :, None].astype(float) - table.source).argmin(axis=2)
    np.testing.assert_array_equal(table.look_up(y, True), table.target[np.arange(3), closest])


def test_values_outside_the_table_follow_an_affine_distortion():
    x, far = speech(0), np.array([[-1e4] * 3, [1e4] * 3], np.float32)
    tables = estimate(x, 4 * x + 1)[0]
    np.testing.assert_allclose(tables.apply(4 * far + 1), far, 2e-3)
    steep = Table(*np.zeros((2, 1, 1), np.float32), np.float32([1e38]))
    assert np.isfinite(steep.look_up(far[:, :1])).all()


@pytest.mark.parametrize("bins", [2, 7, 10_000])
def test_counts_do_not_depend_on_order_or_jobs(bins):
    rng = np.random.default_rng(bins)
    parts = [np.float32(speech(n + 3, 300) * 9.0**n - 5 * n) for n in range(-3, 5)]
    parts += [np.zeros((5, 3), np.float32), np.full((5, 3), -1e-42, np.float32)]
    whole = counted(np.concatenate(parts), bins=bins)
    for _ in range(3):
        summed, streamed = CdfStats(3, bins), CdfStats(3, bins)
        for n in rng.permutation(len(parts)):
            summed += counted(parts[n], bins=bins)
            streamed.histogram(ALL).accumulate(parts[n])
        assert_same(summed, whole)
        assert_same(streamed, whole)


def test_the_histogram_is_numpys_on_the_same_edges():
    x = speech(0)
    histogram = counted(x).classes[ALL]
    dense = np.bincount(histogram.bins, histogram.counts, 30_000).reshape(3, -1)
    for column, first, width, row in zip(x.T, *histogram.grid, dense, strict=True):
        wanted = np.histogram(np.float64(column), (first + np.arange(10_001)) * width)[0]
        np.testing.assert_array_equal(row, wanted)
        assert np.ptp(column) / width > 4990


def test_weights_leave_out_and_repeat_frames():
    x, weights = speech(0, 900), np.arange(900, dtype=np.float32) % 3
    x[weights == 0] = 1e6
    assert_same(counted(x, weights), counted(np.repeat(x, weights.astype(int), axis=0)))


def test_less_data_moves_the_map_less():
    reference, moved = speech(0), []
    for frames in 1, 10, 100, 250, 500:
        data = speech(1, frames) + 50
        tables, warnings = estimate(reference, data)
        assert bool(warnings) == (frames < 500)
        assert_monotone(tables, data)
        moved.append((data - tables.apply(data)).mean() / 50)
    np.testing.assert_allclose(moved, [0, 0.02, 0.2, 0.5, 1], atol=0.005)


@pytest.mark.parametrize("side", [0, 1])
def test_a_constant_dimension_stays_as_it_is(side):
    both = [speech(0), speech(1) + 5]
    both[side][:, 1] = 7
    tables, [warning] = estimate(*both)
    assert ["the reference", "the data"][side] in warning and warning.endswith("dimension 1")
    for nearest in False, True:
        mapped = tables.apply(speech(2) + 5, nearest=nearest)
        np.testing.assert_allclose(mapped[:, 1], speech(2)[:, 1] + 5, 1e-6)
        assert error(mapped[:, ::2], speech(2)[:, ::2]) < 0.05


@pytest.mark.parametrize("end", [-1, 1])
def test_a_tie_at_an_extreme_goes_to_the_middle_of_its_ranks(end):
    data = speech(1)
    data[:2400, 0] = 10 * end
    wanted = np.quantile(speech(0)[:, 0], 0.5 + 0.46 * end)
    assert estimate(speech(0), data)[0].apply(data)[0, 0] == pytest.approx(wanted, abs=0.02)


@pytest.mark.parametrize("seed", range(40))
def test_awkward_data_gives_a_monotone_map_that_can_be_read_back(seed, tmp_path):
    rng = np.random.default_rng(seed)

    def awkward():
        x = speech(rng, rng.choice([1, 2, 30, 2000])) * np.float32(10.0 ** rng.integers(-42, 6))
        x[:, 0] = x[:, 0].round()
        x[rng.random(len(x)) < rng.random(), 1] = rng.choice([0, -1e9, x[0, 1]])
        weights = np.float32(rng.random(len(x)) ** 30) if rng.random() < 0.3 else None
        write_object(
            f"{tmp_path}/cdf", CDF, counted(x, weights, bins=rng.choice([2, 50, 10_000])), seed % 2
        )
        return x, read_object(f"{tmp_path}/cdf", CDF)

    (x, reference), (y, data) = awkward(), awkward()
    options = MapOptions(int(rng.choice([1, 2, 1000])), float(rng.choice([0, 500])))
    tables, warnings = Matcher(reference, options).estimate(data)
    write_object(f"{tmp_path}/map", CDF_MAP, tables, seed % 2)
    assert_monotone(read_object(f"{tmp_path}/map", CDF_MAP), x, y)
    assert warnings or min(len(x), len(y)) > 1


def test_each_class_has_its_own_distortion_undone():
    labels = np.arange(30_000) % 2 * 5
    post, clean = Posteriors.from_alignment(labels), speech(1)
    data = np.where(labels[:, None] > 0, distorted(clean), 2 * distorted(clean) + 3)
    tables, warnings = Matcher(counted(speech(0), post=post)).estimate(counted(data, post=post))
    assert not warnings and set(tables) == {ALL, 0, 5}
    assert error(tables.apply(data, post), clean) < 0.03 < 0.3 < error(tables.apply(data), clean)

    # Shared between two classes; no posteriors; an unknown class.
    soft = Posteriors(np.int32([0, 2, 2, 3]), np.int32([0, 5, 9]), np.float32([0.1, 0.3, 1]))
    own = {name: table.look_up(data[:3]) for name, table in tables.items()}
    wanted = [0.25 * own[0][0] + 0.75 * own[5][0], *own[ALL][1:]]
    np.testing.assert_allclose(tables.apply(data[:3], soft), wanted, 1e-5)


def test_a_rare_class_leans_on_the_map_of_all_frames():
    post = Posteriors.from_alignment(np.arange(30_000) < 5)
    data = speech(1) + 50
    tables, [warning] = Matcher(counted(speech(0), post=post)).estimate(counted(data, post=post))
    assert "class 1;" in warning
    assert np.abs(tables.apply(data, post) - tables.apply(data))[:5].max() < 0.05


@pytest.mark.skipif(kernels.level == "numpy", reason="the kernels are not compiled")
@pytest.mark.parametrize(("frames", "bins"), [(1, 64), (13, 3), (3001, 10_000)])
def test_the_kernels_agree_with_their_twins(frames, bins, monkeypatch):
    def results():
        x = distorted(speech(0, frames))
        x[::3, 0] = x[:, 0].min()
        weights = np.float32(np.arange(1, frames + 1) % 4 / 4)
        stats = counted(x, weights, bins=bins) + counted(-3 * x, bins=bins)
        tables = Matcher(counted(speech(1))).estimate(stats)[0]
        probes = np.concatenate([x, -9 * x])
        return stats, [*tables[ALL], *(tables.apply(probes, None, n) for n in (False, True))]

    compiled = results()
    for name in "cover", "count", "quantiles", "look_up":
        monkeypatch.setattr(cdf_kernels, name, getattr(twins, name))
    twin = results()
    assert_same(compiled[0], twin[0])
    for found, wanted in zip(compiled[1], twin[1], strict=True):
        np.testing.assert_allclose(found, wanted, 1e-5, 1e-5)


@pytest.mark.parametrize("form", ["bin", "txt"])
def test_the_samples_of_version_1_still_read(form):
    """They hold the frames (t, -2t) for t = 0..7, in classes t % 2, and a map onto them from 2x."""
    x = np.float32(np.outer(np.arange(8), [1, -2]))
    post = Posteriors.from_alignment(np.arange(8) % 2)
    assert_same(read_object(f"{DATA}/cdf_stats.{form}", CDF), counted(x, post=post, bins=1000))
    tables = read_object(f"{DATA}/cdf_map.{form}", CDF_MAP)
    np.testing.assert_allclose(tables.apply(2 * x, post), x, atol=1e-5)


@pytest.mark.parametrize("form", ["bin", "txt"])
@pytest.mark.parametrize(("name", "codec"), [("cdf_stats", CDF), ("cdf_map", CDF_MAP)])
def test_a_damaged_file_is_an_error_or_usable(name, codec, form, tmp_path):
    data, path = (DATA / f"{name}.{form}").read_bytes(), tmp_path / "damaged"
    for size in range(len(data.rstrip())):
        path.write_bytes(data[:size])
        with pytest.raises(QfmllrError, match="damaged"):
            read_object(str(path), codec)
    rng, probes = np.random.default_rng(0), np.float32(np.outer(np.arange(-20, 20), [1, 1]))
    for at in rng.integers(len(data), size=300):
        byte = rng.integers(256) if form == "bin" else rng.choice(list(b"0123456789-e "))
        path.write_bytes(data[:at] + bytes([byte]) + data[at + 1 :])
        with np.errstate(all="ignore"):
            try:
                value = read_object(str(path), codec)
            except QfmllrError:
                continue
            tables = Matcher(value + value).estimate(value)[0] if codec is CDF else value
            mapped = tables.apply(probes)
        assert np.isfinite(mapped).all() and (mapped[1:] >= mapped[:-1]).all()
