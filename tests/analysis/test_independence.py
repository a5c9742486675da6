"""Both halves of a cube show the same cells, and a search may share no noise with what is averaged."""

import json

import numpy as np
import pytest
import xarray as xr

import daskrecon
from tests.analysis import planted

START, HOUR = np.datetime64("2024-01-01", "ns"), np.timedelta64(1, "h")
SIZE = {"size": (72, 72), "count": 5}


def halves(count, cell=planted.CELL, names=None):
    """All first halves, and then all second ones. The cubes follow each other by eight hours."""
    flows = [planted.planted_maps(cell, seed=cube, **SIZE)[0] for cube in range(count)]
    members = [
        planted.with_noise(flow, 30, [cube, half]).assign_coords(
            cube=names or f"cube{cube}",
            half=("first", "second")[half],
            time=START + (8 * cube + 4 * half) * HOUR,
        )
        for half in range(2)
        for cube, flow in enumerate(flows)
    ]
    return xr.concat(members, "member", coords=["cube", "half", "time"]).assign_coords(
        member=range(2 * count)
    )


@pytest.fixture(scope="module")
def both():
    return halves(8)


def test_cells_count_once_in_whatever_order_the_halves_come(both):
    found = daskrecon.average(both, width=30)
    assert (found.cell_count.item(), found.sizes["cell"]) == (40, 80)
    assert np.bincount(found.cell_number).tolist() == [2] * 40
    assert found.pixel_count.max() == pytest.approx(40)
    shuffled = daskrecon.average(both.isel(member=np.random.default_rng(0).permutation(16)), width=30)
    for name in ("velocity", "velocity_error", "sigma", "scatter"):
        np.testing.assert_allclose(shuffled[name], found[name], atol=1e-4 * abs(found[name]).max().item())


def test_cubes_of_one_name_are_told_apart_by_their_times():
    found = daskrecon.average(halves(3, names="cube").isel(member=[5, 0, 3, 2, 1, 4]), width=30)
    assert json.loads(found.settings)["cells"] == "independent maps"
    assert found.cell_count.item() == 15


def test_a_lag_does_not_lead_into_the_half_that_was_searched():
    noise, options = halves(2, planted.Cell(speed=0)), {"lags": [1 / 6], "width": 20, "threshold": 1}

    def outflow(average):
        """Over its noise, 8 Mm from the centre."""
        ring = average.velocity.sel(component="x", target_depth=1, x=slice(4, 10), y=slice(-3, 3))
        return (ring.mean() * ring[0].size ** 0.5 / average.declared_noise.mean()).item()

    with pytest.warns(daskrecon.DataWarning, match="cells are left out|No noise_cov"):
        assert abs(outflow(daskrecon.average(noise, **options))) < 3
    with pytest.warns(daskrecon.DataWarning, match="Selection bias|No noise_cov"):
        assert outflow(daskrecon.average(noise, allow_bias=True, **options)) > 3
    with pytest.raises(daskrecon.InputError, match="half or tile that was searched"):
        daskrecon.average(
            noise.isel(member=[0, 2]),
            **options | {"lags": [1 / 6]},
            detect_on=noise.isel(member=[2, 0]).drop_vars("member"),
        )


def test_a_copy_in_memory_is_no_independent_search():
    maps = planted.planted_maps(noise=30, **SIZE)[0]
    copy = maps.isel(target_depth=[0])
    copy["velocity"] = (copy.velocity / 1000).assign_attrs(units="km/s")
    with pytest.raises(daskrecon.InputError, match="not independent"):
        daskrecon.average(maps, detect_on=copy, width=30)
    assert "noise_share" in daskrecon.average(maps, detect_on=copy, width=30, allow_bias=True).coords


def test_few_cells_keep_samples_of_their_scatter():
    """Cells of unlike speed in one map. The variance of their mean is known."""
    speeds, centres = np.array([200, 260, 330, 410, 450, 500]), 42.0 * np.argwhere(np.ones((2, 3))) + 21
    maps = planted.maps_of([planted.Cell(speed=speed, radius=5) for speed in speeds], centres, (60, 90))
    found = daskrecon.average(planted.with_noise(maps, 0.1, 0), catalogue=planted.listing(centres), width=20)
    at = {"component": "x", "target_depth": 1, "x": 4.2, "y": 0, "member": "all"}
    assert "noise_covariance" not in found
    relative = (found.scatter.sel(at) ** 2).mean() ** 0.5 / found.velocity.sel(at)
    assert relative == pytest.approx(speeds.std(ddof=1) / speeds.mean() / np.sqrt(6), rel=0.01)
