"""An analytic cell, seen through the made-up instrument and reconstructed as axisymmetric."""

import numpy as np
import pytest
import xarray as xr

import daskrecon
from daskrecon.numerics.doubts import Doubt
from daskrecon.synthetic.cells import Cell, planted_flow

PIXEL, SIZE = 2.8, 32
CELL = Cell(radius=9, swirl=0.3)
SETTINGS = {"axisymmetric": True, "depths": np.arange(0.5, 8.1, 0.5)}


@pytest.fixture(scope="module")
def instrument():
    return daskrecon.synthetic_instrument(size=(SIZE, SIZE), pixel=PIXEL, days=300)


def flow_of(kernels, cell=CELL, centres=((0, 0),)):
    middle = PIXEL * (SIZE // 2)
    places = np.add(centres, middle)
    flow = planted_flow([cell] * len(places), places, (SIZE, SIZE), kernels.depth.values, pixel=PIXEL)
    return flow.assign_coords({d: flow[d].copy(data=flow[d].values - middle) for d in "yx"})


def observe(instrument, *what, seed=0):
    return daskrecon.synthetic_maps(
        flow_of(instrument[0], *what), instrument[0], noise=instrument[1], seed=seed
    )


def solve(instrument, maps, **options):
    return daskrecon.reconstruct(maps, instrument[0], noise=instrument[1], **SETTINGS, **options).compute()


def against_truth(result, cell=CELL):
    """The relative error of each component, and the share of voxels within one error bar, inside 20 Mm."""
    near = np.hypot(*np.meshgrid(result.x, result.y)) < 20
    truth = cell.velocity(result.depth.values, result.y.values, result.x.values)[..., near]
    miss = result.velocity.values[..., near] - truth
    relative = np.linalg.norm(miss, axis=(1, 2)) / np.linalg.norm(truth, axis=(1, 2))
    return relative, (np.abs(miss) < result.error.values[..., near]).mean()


@pytest.fixture(scope="module")
def result(instrument):
    return solve(instrument, observe(instrument), draws=48)


def test_the_cell_is_recovered_within_its_error(result):
    relative, inside = against_truth(result)
    assert relative.max() < 0.2
    assert 0.55 < inside < 0.97
    assert result.asymmetry < 0.05
    assert not result.doubts.item() & (Doubt.off_centre | Doubt.not_axisymmetric)


def test_the_profiles_have_the_signs_and_the_swirl_of_the_cell(result):
    along_x = CELL.velocity([2.0], [0], result.radius.values)[:, 0, 0]
    for name, truth in zip(("radial_flow", "tangential_flow", "vertical_flow"), along_x, strict=True):
        np.testing.assert_allclose(result[name].sel(depth=2), truth, atol=0.3 * truth.max())
    assert result.peak_outflow_radius[1] == pytest.approx(CELL.radius, abs=0.5)


def test_the_draws_scatter_by_the_error(result):
    scatter = ((result.velocity_draws - result.velocity) ** 2).mean("draw")
    for part in ({"x": slice(-10, 10), "y": slice(-10, 10)}, {"x": slice(25, None)}):
        ratio = scatter.sel(part).mean(["depth", "y", "x"]) / (result.error.sel(part) ** 2).mean(
            ["depth", "y", "x"]
        )
        np.testing.assert_allclose(np.sqrt(ratio), 1, atol=0.15)


def test_derive_gives_the_errors_of_the_profiles_and_adds_nothing_for_an_average(result):
    derived = daskrecon.derive(result.assign_coords(cell_count=300), quantities=["radial_flow", "vorticity"])
    found = derived.radial_flow_error.sel(radius=slice(3, 20))
    stated = result.radial_flow_error.sel(radius=found.radius, method="nearest")
    assert np.median(found.values / stated.values) == pytest.approx(1, abs=0.15)
    plain = daskrecon.derive(result, quantities="radial_flow")
    np.testing.assert_array_equal(derived.radial_flow_error, plain.radial_flow_error)
    assert "understate" not in derived.warnings


def test_open_maps_with_a_gap_and_a_trend_hold_the_same_cell_and_no_asymmetry(instrument):
    maps = observe(instrument).isel(x=slice(3, -2), y=slice(3, -2)).assign_attrs(periodic=0)
    maps.velocity.values[:, 0] += 200 + 0.5 * maps.y.values[:, None]
    maps.velocity.values[..., 15:17, 15:18] = np.nan
    result = solve(instrument, maps)
    relative, inside = against_truth(result)
    assert relative.max() < 0.25
    assert inside > 0.55
    assert result.asymmetry < 0.05


def test_each_member_of_a_campaign_has_its_own_cell(instrument, tmp_path):
    cells = [Cell(radius=9, outflow_depth=1, return_depth=4), Cell(speed=-200, radius=11)]
    maps = xr.concat([observe(instrument, cell, seed=n) for n, cell in enumerate(cells)], "member")
    with daskrecon.run_campaign(
        maps, instrument[0], tmp_path / "cells.nc", noise=instrument[1], **SETTINGS
    ) as both:
        for n, cell in enumerate(cells):
            assert against_truth(both.isel(member=n), cell)[0].max() < 0.3
        assert np.sign(both.peak_outflow[:, 1]).values.tolist() == [1, -1]


def test_a_cell_off_centre_is_doubted_and_placed(instrument):
    result = solve(instrument, observe(instrument, CELL, [(-1.0, 2.0)]))
    assert result.doubts.item() & Doubt.off_centre
    assert [result.centre_y.item(), result.centre_x.item()] == pytest.approx([-1, 2], abs=0.4)


def test_pure_noise_gets_an_upper_limit_and_no_reliable_depth(instrument):
    with pytest.warns(daskrecon.DataWarning, match="no cell|No depth"):
        result = solve(instrument, observe(instrument, Cell(speed=0)))
    assert result.doubts.item() & Doubt.no_signal
    assert not result.reliable.any()
    assert result.peak_outflow.isnull().all()
    assert 0 < result.peak_outflow_limit < 35


@pytest.mark.long
def test_a_fading_cell_stays_inside_its_interval_or_under_its_limit(instrument):
    widths = []
    for speed in (100, 30, 10, 3, 1):
        result = solve(instrument, observe(instrument, Cell(speed=speed, radius=9), seed=speed))
        low, median, high = result.peak_outflow.values
        if np.isnan(median):
            assert speed < result.peak_outflow_limit
        else:
            assert abs(median - speed) < 1.25 * (high - low)
        widths.append(np.nan_to_num((high - low) / speed, nan=np.inf))
    assert widths[0] < 0.3
    assert widths[0] < widths[2] <= widths[4] == np.inf


def test_cells_that_lie_elsewhere_are_doubted(instrument):
    result = solve(instrument, observe(instrument, CELL, [(25, -14), (-20, 30), (-30, -30)]))
    assert result.doubts.item() & Doubt.not_axisymmetric
    assert not result.reliable.any()


def test_a_sigma_that_is_too_small_is_doubted_and_raised(instrument, result):
    maps = observe(instrument)
    found = solve(instrument, maps.assign(sigma=maps.sigma.copy(data=maps.sigma.values / 3)))
    assert found.doubts.item() & Doubt.poor_fit
    assert against_truth(found)[1] > 0.55
    assert not result.doubts.item() & Doubt.poor_fit


def test_reliable_depths_are_those_whose_flow_exceeds_its_error_inside_the_cell(result):
    inside = np.hypot(result.y, result.x) <= result.inside_radius
    assert result.inside_radius == pytest.approx(2 * CELL.radius, abs=PIXEL)
    for name, field in {"rms": result.velocity, "rms_error": result.error}.items():
        np.testing.assert_allclose(result[name], (field**2).where(inside).mean(["y", "x"]) ** 0.5, rtol=1e-3)
    assert result.reliable.any("depth").all()
    assert (result.rms > result.rms_error).where(result.reliable, True).all()
    assert (result.noise < result.rms_error).all()


def test_the_averaging_kernels_give_what_the_estimator_makes_of_a_flow(instrument):
    """A model goes through the estimator as data; here it is summed with the kernels in real space."""
    kernels, noise = instrument
    other = Cell(radius=9, outflow_depth=3, return_depth=8)
    maps, model = observe(instrument), flow_of(kernels, other)[["velocity"]]
    options = {"noise": noise, "axisymmetric": True, "depths": [1.0, 4.0]}
    result = daskrecon.reconstruct(maps, kernels, model=model, **options).compute().isel(model=0)
    full = daskrecon.averaging_kernels(maps, kernels, **options).compute()
    thickness = np.gradient(kernels.depth.values)
    flow = other.velocity(kernels.depth.values, full.y.values, full.x.values) * thickness[:, None, None]
    summed = np.tensordot(full.kernel.values, flow, 4) * PIXEL**2
    for c, name in enumerate("xyz"):
        place = {d: full[f"target_{d}"].values[c] for d in "yx"}
        shown = result.model_velocity.sel(component=name).interp(place, method="cubic").values
        np.testing.assert_allclose(summed[c], shown, atol=0.02 * np.abs(shown).max())
    # The model has the cell's own run in radius, so the kernels in depth alone do as well.
    at_targets = [
        other.velocity(kernels.depth.values, [full.target_y[c]], [full.target_x[c]])[c] for c in range(3)
    ]
    weighted = np.squeeze(at_targets) * thickness * [[1], [0], [1]]
    np.testing.assert_allclose(np.tensordot(result.integrated_kernel[0], weighted, 2), summed[0], rtol=0.1)
    assert abs(result.kernel_peak_depth.sel(component="x") - [1, 4]).max() < 1
    assert (result.kernel_fwhm.sel(component="x") < 4).all()


def test_travel_times_against_distance_are_those_of_the_data_the_fit_and_the_model():
    kernels, noise = daskrecon.synthetic_instrument("times", size=(SIZE, SIZE), pixel=PIXEL, days=30)
    flow = flow_of(kernels)
    times = daskrecon.synthetic_maps(flow, kernels, noise=noise).drop_sel(channel=["p1_we_6", "p2_ns_11"])
    times.travel_time.values += 7
    result = daskrecon.reconstruct(
        times, kernels, noise=noise, model=flow[["velocity"]], **SETTINGS
    ).compute()
    assert against_truth(result)[0][:2].max() < 0.2
    assert {"f_oi_6", "f_we_6/f_ns_6 radial", "p1_ns_6 tangential"} <= set(result.profile.values)
    model = result.model_azimuthal_mean.squeeze("model")
    for expected in (model, result.azimuthal_mean_fit):
        misses = ((result.azimuthal_mean - expected) / result.azimuthal_mean_error).values
        assert 0.6 < np.nanstd(misses) < 1.25  # The trends and the fit take up some of the noise.
    assert result.model_chi_square.item() == pytest.approx(result.model_degrees_of_freedom.item(), rel=0.4)
    along_x = times.travel_time.sel(channel="f_oi_6", y=0).interp(x=result.distance) - 7
    np.testing.assert_allclose(model.sel(profile="f_oi_6")[:10], along_x[:10], atol=0.1 * abs(along_x).max())


def test_a_given_prior_lends_the_cell_its_shapes(instrument):
    maps, density = observe(instrument), flow_of(instrument[0])[["density"]]
    prior = daskrecon.fit_prior(maps, instrument[0], noise=instrument[1], density=density)
    result = solve(instrument, maps, prior=prior)
    assert result.mass_conservation == 1
    xr.testing.assert_allclose(result.velocity, solve(instrument, maps, density=density).velocity, atol=1)


@pytest.mark.long
@pytest.mark.parametrize("speed", [350, -120])
def test_azimuthal_orders_find_a_cell_that_has_drifted(instrument, speed):
    cell = Cell(speed=speed, radius=9)
    result = solve(instrument, observe(instrument, cell, [(-1.5, 4.0)]), azimuthal_orders=2)
    truth = cell.velocity(result.depth.values, result.y.values + 1.5, result.x.values - 4)
    assert np.linalg.norm(result.velocity[:2] - truth[:2]) < 0.35 * np.linalg.norm(truth[:2])
    assert not result.doubts.item() & (Doubt.off_centre | Doubt.not_axisymmetric)
    divergence = 2 * np.exp(0.5) * speed / 9e6
    for name, true in {
        "peak_divergence": divergence,
        "peak_divergence_x": 4,
        "peak_divergence_y": -1.5,
    }.items():
        low, median, high = result[name].values
        assert abs(median - true) < 1.5 * (high - low) < abs(true) * 2, name
