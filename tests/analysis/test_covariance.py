"""The covariance that an average measures of itself, for maps and for travel times."""

import numpy as np
import pytest
import xarray as xr

import daskrecon
from daskrecon import DataWarning, InputError, average
from daskrecon.analysis.labels import out_in, pairs_of
from daskrecon.numerics.cells import scatter
from daskrecon.numerics.cells.stacking import Mean
from daskrecon.numerics.edges.trend import fluctuations
from daskrecon.schema.channel_labels import channels_of, window_of
from daskrecon.schema.noise import standard_noise
from daskrecon.synthetic.cells import Cell, planted_flow, scattered_centres
from tests.analysis.planted import listing, noise_maps

PIXEL, SIZE, CELLS, TILES = 2.8, (56, 56), 16, 16
RIDGE = slice(9)  # of the made-up instrument's channels


@pytest.fixture(scope="module")
def observed():
    """Open tiles of travel times, whose cut-outs overlap many times; the true centres, kernels and noise."""
    kernels, noise = daskrecon.synthetic_instrument("times", size=(32, 32), pixel=PIXEL, days=0.3)
    kernels, noise = kernels.isel(channel=RIDGE), noise.isel(channel=RIDGE, other_channel=RIDGE)
    rng, tiles = np.random.default_rng(0), []
    centres = [scattered_centres(PIXEL * np.array(SIZE), CELLS, 28, rng) for _ in range(TILES)]
    for seed, some in enumerate(centres):
        cells = [Cell(speed=350 * rng.uniform(0.7, 1.3)) for _ in some]
        flow = planted_flow(cells, some, SIZE, kernels.depth.values, pixel=PIXEL)
        tiles.append(daskrecon.synthetic_maps(flow, kernels, noise=noise, seed=seed))
    times = xr.concat(tiles, "member").assign_attrs(periodic=0)
    return times, listing(np.concatenate(centres), member=np.repeat(range(TILES), CELLS)), kernels, noise


def whitened_power(difference, *averages):
    """Of `difference` (channel, y, x) under the summed noise of `averages`, ring by ring: 1 if it matches."""
    grid = window_of(averages[0])
    modes = grid.modes(0.6)[grid.modes(0.6).k > 0.1]
    spectra = fluctuations(difference, np.arange(len(difference)), grid, False)[0][:, modes.index].T
    identity = np.tile(np.eye(len(difference)) + 0j, (len(modes), 1, 1))
    noise = sum(standard_noise(a, a, grid).root(modes).times_covariance(identity) for a in averages)
    power = (spectra.conj() * np.linalg.solve(noise, spectra[..., None])[..., 0]).real.mean(axis=1)
    ring = np.digitize(modes.k, [0.3, 0.45])
    return np.bincount(ring, power) / np.bincount(ring) * grid.area


@pytest.mark.parametrize(("tiles", "least"), [(TILES, 0.65), (6, 0.45)], ids=["whole maps", "blocks"])
def test_two_halves_differ_by_the_noise_that_they_state(observed, tiles, least):
    times, catalogue = observed[0].isel(member=slice(tiles)), observed[1]
    times = times.assign_coords(half=("member", np.arange(tiles) % 2))
    both = average(times, catalogue=catalogue, group_by="half", covariance=True)
    halves = [both.isel(member=n, drop=True) for n in range(2)]
    difference = (halves[0].travel_time - halves[1].travel_time).values
    power = whitened_power(difference, *halves)
    assert least < power.min() <= power.max() < 1.3
    variance = both.noise_covariance.sel(lag_y=0, lag_x=0).values
    np.testing.assert_allclose(np.einsum("mcc->mc", variance), both.sigma**2, rtol=1e-4)


def test_cut_outs_that_share_their_noise_do_not_count_as_independent():
    maps = xr.concat([noise_maps(n, (40, 40)) for n in range(12)], "member")
    maps["velocity"] = 3 * maps.velocity.rolling(x=9, min_periods=1).mean().assign_attrs(units="m/s")
    result = average(maps, catalogue=listing([(28, 26.6), (28, 28), (28, 29.4)]), width=30)
    assert result.sigma.mean() > 1.4 * result.declared_noise.mean()
    assert result.velocity.values.std() == pytest.approx(result.sigma.values.mean(), rel=0.12)


def test_the_samples_have_the_variance_of_the_mean_of_unequal_batches():
    weights = np.array([1.0, 2, 3, 5, 8, 8, 13, 20])[:, None, None, None] * np.ones((1, 100, 100))
    sums = 7 * weights + np.sqrt(weights) * np.random.default_rng(0).normal(size=weights.shape)
    mean = Mean(sums.sum(axis=0) / 60, None, weights.sum(axis=0), None)
    samples = scatter.deviations(weights, sums, mean)
    assert np.mean(samples**2) == pytest.approx(1 / 60, rel=0.03)


def test_successive_maps_share_a_batch():
    batch = scatter.batches_of(np.arange(320), np.zeros(320, int), 21)
    np.testing.assert_array_equal(batch, np.arange(320) // 10)


def test_travel_times_go_from_tiles_to_a_cell_with_no_noise_file(observed, tmp_path):
    times, catalogue, kernels, _ = observed
    mean = average(times)
    assert "_oi_" in mean.detection_channel
    assert mean.travel_time.sel(channel=mean.detection_channel, x=0, y=0) < 0
    assert mean.cell_strength.units == "s"
    assert mean.cell_radius.median() == pytest.approx(9, abs=2.5)  # The annulus widens the cell's 7 Mm.
    first = mean.isel(cell=mean.cell_source == "0")
    apart = np.hypot(*(first[f"cell_{d}"].values[:, None] - catalogue[d].values[:CELLS] for d in "yx"))
    assert np.median(apart.min(axis=1)) < 2
    daskrecon.save(mean, tmp_path / "mean.nc")
    cube = daskrecon.reconstruct(tmp_path / "mean.nc", kernels, axisymmetric=True, depths=[1.0]).compute()
    assert cube.radial_flow.sel(radius=7).item() == pytest.approx(Cell().profiles(1.0)[0], rel=0.3)
    assert "not white" not in cube.warnings


def test_a_channel_can_be_named_and_inflows_have_the_other_sign(observed):
    times = observed[0].isel(member=[0])
    named = average(times, detection_channel="f_oi_6", inflows=True)
    assert named.travel_time.sel(channel="f_oi_6", x=0, y=0) > 0
    with pytest.raises(InputError, match="no channel 'p9'"):
        average(times, detection_channel="p9")
    with pytest.raises(InputError, match="`detection_channel`"):
        average(times, detection_depth=1)
    with pytest.raises(InputError, match="no label has the word 'oi'"):
        average(times.assign_coords(channel=[f"noise{n}" for n in range(9)]))


def test_labels_tell_out_in_times_and_pairs():
    names = ["F_NS_10", "point", "f_oi_10", "f_we_10", "p1 out-in", "p1_we_10", "tt_cos_m1", "tt_sin_m1"]
    channels = channels_of(xr.Dataset(coords={"channel": names}))
    assert out_in(channels) == [2, 4]
    assert pairs_of(channels).tolist() == [[3, 0], [6, 7]]


def test_the_maps_own_covariance_gives_their_sigma_and_is_not_copied(observed):
    times, _, _, noise = observed
    one = times.isel(member=[0]).drop_vars("sigma").merge(noise.rename(y="lag_y", x="lag_x"))
    with pytest.warns(DataWarning, match="No noise_covariance is written"):
        result = average(one.assign_attrs(periodic=0))
    assert "noise_covariance" not in result
    np.testing.assert_allclose(result.sigma, average(times.isel(member=[0])).sigma, rtol=1e-3)


def test_a_missing_channel_stays_missing_and_the_rest_can_be_read(observed):
    times = observed[0].isel(member=slice(8)).copy(deep=True)
    times.travel_time[:, 0] = times.sigma[:, 0] = np.nan
    result = average(times, covariance=True).isel(member=0)
    assert result.sigma[0].isnull()
    np.testing.assert_allclose(
        standard_noise(result, result, window_of(result)).sigma[1:], result.sigma[1:], 1e-3
    )
    times.travel_time[1:, 1] = times.sigma[1:, 1] = np.nan
    with pytest.raises(InputError, match="f_ns_6 rests on a few maps"):
        average(times, covariance=True)


def test_repeated_maps_give_no_covariance(observed):
    repeated = xr.concat([observed[0].isel(member=0)] * 8, "member")
    with pytest.raises(InputError, match="too few cells"):
        average(repeated, covariance=True)
    days = np.datetime64("2020-01-01", "ns") + np.arange(8) * np.timedelta64(1, "D")
    with pytest.raises(InputError, match="hardly differ"):
        average(repeated.assign_coords(time=("member", days)), covariance=True)


def test_quiet_travel_times_give_their_covariance(observed):
    _, _, kernels, noise = observed
    still = planted_flow([Cell(speed=0)], [(0, 0)], (32, 32), kernels.depth.values, pixel=PIXEL)
    quiet = xr.concat(
        [daskrecon.synthetic_maps(still, kernels, noise=noise, seed=n) for n in range(16)], "member"
    )
    found, true = (
        daskrecon.estimate_spectra(noise=quiet).noise_covariance.values,
        noise.noise_covariance.values,
    )
    assert np.linalg.norm(found - true) < 0.2 * np.linalg.norm(true)
    with pytest.raises(InputError, match="give `noise` alone"):
        daskrecon.estimate_spectra(signal=quiet)
