"""The mean flow against depth: of one member, and of many tiles combined."""

import csv

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import daskrecon
from daskrecon.cli.main import main
from daskrecon.numerics.grid import Grid
from daskrecon.numerics.mean_flow import MeanData, combined, noise_of_mean, profile, profile_prior
from daskrecon.numerics.noise.monte_carlo import random_noise
from tests import cases

SIZE, DEPTHS = 32, np.arange(0.5, 6.6, 1.0)


def sheared(depth):
    return np.array([-30 + 14 * depth, 40 * np.exp(-depth / 3), 0 * depth])


def tiles(kind, count, days=1.0):
    """Tiles that share a sheared mean flow, each with its own weak convection and noise."""
    kernels, noise = daskrecon.synthetic_instrument(kind, size=(SIZE, SIZE), pixel=2.8, days=days)
    members = []
    for seed in range(count):
        flow = daskrecon.synthetic_flow((SIZE, SIZE), pixel=2.8, depths=kernels.depth.values, seed=seed)
        flow = flow[["velocity"]].assign_attrs(periodic=1)
        eddies = flow.velocity.values - flow.velocity.values.mean(axis=(2, 3), keepdims=True)
        flow.velocity[:] = 0.2 * eddies + sheared(flow.depth.values)[..., None, None]
        members.append(daskrecon.synthetic_maps(flow, kernels, noise=noise, seed=50 + seed))
    return cases.Case(kernels, flow, xr.concat(members, "member"), noise)


@pytest.fixture(scope="module")
def weak():
    case = tiles("times", 12, days=0.1)
    case.maps = case.maps.assign_coords(
        latitude=("member", np.repeat([-30.0, 0.0, 30.0], 4), {"units": "degree"}),
        time=("member", np.datetime64("2020-06-01", "ns") + np.arange(12) * np.timedelta64(8, "h")),
        tracking_velocity=("member", np.repeat([-88.0, -20.0, -88.0], 4), {"units": "m s-1"}),
    )
    return case.solve(depths=DEPTHS, draws=2, realisations=2)


def misses(result):
    return (result.mean_flow - sheared(DEPTHS))[..., :2, :]


@pytest.mark.long
@pytest.mark.parametrize(("kind", "edges"), [("maps", "periodic"), ("times", "open")])
def test_one_tile_shows_its_shear_and_its_draws_agree_with_the_error(kind, edges):
    case = tiles(kind, 1)
    maps = case.maps.isel(member=0)
    maps = maps if edges == "periodic" else cases.as_open(maps, x=slice(26), y=slice(26))
    result = case.solve(maps, depths=DEPTHS, draws=24, realisations=2)
    np.testing.assert_allclose(result.mean_flow, result.velocity.mean(["y", "x"]), atol=1e-3)
    assert (abs(misses(result)) < 3 * result.mean_flow_error[:2]).all()
    assert float(misses(result)[0].std()) < 0.5 * sheared(DEPTHS)[0].std()
    spread = (result.velocity_draws.mean(["y", "x"]) - result.mean_flow) / result.mean_flow_error
    assert float((spread[:, :2] ** 2).mean()) ** 0.5 == pytest.approx(1, abs=0.3)


def test_combined_tiles_are_sharper_than_the_mean_of_their_cubes(weak):
    same = weak.drop_vars(["latitude", "tracking_velocity"])
    mean = daskrecon.member_mean(same).compute()
    np.testing.assert_allclose(mean.mean_flow, mean.velocity.mean(["y", "x"]), atol=1e-3)
    assert (abs(misses(mean)) < 3 * mean.mean_flow_error[:2]).all()
    assert (mean.mean_flow_error[:2] < 0.75 * weak.mean_flow_error[0, :2]).all()
    thickness = xr.DataArray(np.gradient(mean.flow_depth), dims="flow_depth")
    np.testing.assert_allclose((mean.mean_flow_kernel[:2] * thickness).sum("flow_depth"), 1, atol=1e-3)
    # A mean of cubes keeps one tile's kernels, however many they are.
    one = weak.integrated_kernel[0, 0, :, 0]
    assert (mean.mean_flow_kernel[0].max("flow_depth") > one.max("flow_depth")).mean() > 0.5


def test_tiles_that_were_tracked_at_other_rates_show_one_rotation(weak):
    some = weak.isel(member=slice(4))
    faster = xr.DataArray([0.0, 60.0, 0.0, -20.0], dims="member")
    response = some.data_mean_kernel.sel(flow_component="x", drop=True).sum("flow_depth")
    other = some.assign(data_mean=some.data_mean - faster * response)
    other = other.assign_coords(tracking_velocity=some.tracking_velocity + faster)
    first, second = (daskrecon.mean_flow_table(daskrecon.member_mean(data)) for data in (some, other))
    np.testing.assert_allclose(second.zonal_flow, first.zonal_flow, atol=0.5)


@pytest.mark.long
def test_the_commands_give_rotation_against_latitude_and_depth(weak, tmp_path, capsys):
    paths = [str(tmp_path / name) for name in ("cubes.nc", "mean.nc", "t.csv", "t.png")]
    daskrecon.save(weak, paths[0])
    with pytest.warns(daskrecon.DataWarning, match="mixes the latitudes -30 to 30"):
        assert "rotation_rate" not in daskrecon.mean_flow_table(daskrecon.member_mean(weak))
    assert main(["mean", paths[0], "--group-by", "latitude", "-o", paths[1]]) == 0
    assert main(["table", paths[1], "-o", paths[2], "--plot", paths[3]]) == 0
    assert "towards the limb" in capsys.readouterr().out
    mean = xr.load_dataset(paths[1])
    assert (mean.latitude.values.tolist(), mean.member_count.values.tolist()) == ([-30, 0, 30], [4, 4, 4])
    assert main(["mean", paths[0], "--group-by", "time", "--bins", "2", "-o", str(tmp_path / "t.zarr")]) == 0
    assert xr.open_zarr(tmp_path / "t.zarr").time.values[0] == np.datetime64("2020-06-01T20")
    alone = daskrecon.member_mean(weak.isel(member=slice(8, None)))
    np.testing.assert_allclose(mean.velocity[2], alone.velocity, atol=1e-3)
    row = list(csv.DictReader((tmp_path / "t.csv").read_text().splitlines()))[-DEPTHS.size]
    zonal = float(mean.mean_flow[2, 0, 0]) - 88
    assert float(row["zonal_flow [m s-1]"]) == pytest.approx(zonal, abs=0.1)
    # Carrington's frame turns at 456.03 nHz, and a circle at 30° is 3,783 Mm long at this depth.
    assert float(row["rotation_rate [nHz]"]) == pytest.approx(456.03 + zonal / 3.783, abs=0.05)
    ax = daskrecon.plots.mean_flow(mean, "meridional_flow", depths=[0.5], ax=Figure().subplots())
    np.testing.assert_allclose(ax.lines[0].get_xydata(), np.c_[[-30, 0, 30], mean.mean_flow[:, 1, 0]])


def test_a_mean_upflow_that_times_cannot_feel_keeps_its_error(weak):
    mean = daskrecon.member_mean(weak.isel(member=slice(4))).sel(component="z")
    assert (mean.mean_flow_error > 0.9 * weak.mean_flow_error[0, 2]).all()
    assert mean.mean_flow_kernel.isnull().all()


@pytest.mark.parametrize("cut", [{"component": 0}, {"depth": 2}, {"draw": 1}])
def test_the_mean_of_a_slice_is_the_slice_of_the_mean(weak, cut):
    some = weak.isel(member=slice(4))
    found, whole = daskrecon.member_mean(some.isel(cut)), daskrecon.member_mean(some).isel(cut)
    for name in ("velocity", "error", "mean_flow"):
        np.testing.assert_allclose(found[name], whole[name], atol=1e-3)


def test_latitudes_in_radians_are_converted_and_a_mean_of_means_is_named(weak):
    turned = weak.assign_coords(latitude=np.radians(weak.latitude).assign_attrs(units="rad"))
    bands = daskrecon.member_mean(turned, group_by="latitude")
    assert bands.latitude.values.tolist() == [-30, 0, 30]
    with pytest.warns(daskrecon.DataWarning, match="means themselves"):
        assert "mean_flow_scatter" not in daskrecon.member_mean(bands.drop_vars("latitude"))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"group_by": "colour"}, "no 'colour' to group by"),
        ({"bins": 3}, "no quantity to bin"),
        ({"group_by": "latitude", "bins": [50, 60]}, "lies in any bin"),
        ({"group_by": "latitude", "bins": 0}, "positive whole number"),
    ],
)
def test_refusals(weak, options, words):
    with pytest.raises(daskrecon.InputError, match=words):
        daskrecon.member_mean(weak, **options)


def bumps(rng, scale=1.0):
    depth = np.linspace(0, 10, 21)
    kernel = np.zeros((5, 3, depth.size))
    kernel[:, 0] = np.exp(-((depth - np.arange(1, 10, 2)[:, None]) ** 2) / 4)
    root = scale * (np.eye(5) + 0.3 * rng.normal(size=(5, 5)))
    values = kernel[:, 0] @ (5 * depth) + root @ rng.normal(size=5)
    return depth, MeanData(values, root @ root.T, kernel, np.full(5, 500.0))


def test_two_members_give_the_dense_solve_of_all_their_data():
    rng = np.random.default_rng(0)
    (depth, first), (_, second) = bumps(rng), bumps(rng, 3.0)
    second.values[2] = np.nan
    joint = combined([first, second])
    found, prior = profile(joint, depth), profile_prior([joint], depth)
    kept = np.isfinite(second.values)
    kernel = np.vstack([first.kernel[:, 0], second.kernel[kept, 0]])
    noise = np.zeros((9, 9))
    noise[:5, :5], noise[5:, 5:] = first.covariance, second.covariance[np.ix_(kept, kept)]
    flow = prior.variance[0] * prior.correlation[0] + 1e7  # nearly flat for a uniform flow
    gain = flow @ kernel.T @ np.linalg.inv(kernel @ flow @ kernel.T + prior.noise_level[0] * noise)
    np.testing.assert_allclose(
        found.flow[:21], gain @ np.append(first.values, second.values[kept]), atol=1e-2
    )
    blur = gain @ kernel - np.eye(21)
    error = blur @ flow @ blur.T + prior.noise_level[0] * gain @ noise @ gain.T
    np.testing.assert_allclose((found.root[:21] ** 2).sum(1), np.diag(error), rtol=1e-2)


def test_a_uniform_flow_changes_nothing_but_itself():
    depth, data = bumps(np.random.default_rng(1))
    moved = MeanData(
        data.values + 2000 * data.kernel[:, 0].sum(axis=1), data.covariance, data.kernel, data.spread
    )
    np.testing.assert_allclose(profile(moved, depth).flow[:21] - profile(data, depth).flow[:21], 2000)


def test_the_noise_of_a_windows_mean_is_that_of_random_fields(inverted):
    noise = cases.method(inverted.maps, inverted.kernels, noise=inverted.noise, prior=inverted.prior).declared
    box = Grid(36, 40, 2.4, 2.4)
    means = [
        box.restore(random_noise(noise, box, seed, (0,)))[:, :16, :18].mean((1, 2)) for seed in range(120)
    ]
    expected = np.diag(noise_of_mean(noise, Grid(16, 18, 2.4, 2.4), periodic=False))
    np.testing.assert_allclose(np.std(means, axis=0), np.sqrt(expected), rtol=0.25)  # 4 standard errors
