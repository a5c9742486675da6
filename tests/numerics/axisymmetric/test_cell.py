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


@pytest.mark.parametrize(
    "what", [(Cell(speed=0),), (CELL, [(25, -14), (-20, 30), (-30, -30)])], ids=["noise", "cells elsewhere"]
)
def test_maps_without_a_centred_cell_are_refused(instrument, what):
    with pytest.raises(daskrecon.InputError, match="no axisymmetric cell"):
        solve(instrument, observe(instrument, *what))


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
