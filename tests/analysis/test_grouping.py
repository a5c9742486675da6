"""Members of an average, from many files."""

import numpy as np
import pytest
import xarray as xr

from daskrecon import DataWarning, InputError, average, gaussian_kernels, reconstruct
from daskrecon.campaign.members import find_members
from daskrecon.synthetic.cells import Cell
from tests.analysis.planted import maps_of, planted_maps, with_noise

DAYS = np.array(["2024-03-01", "2024-03-02", "2024-03-03", "2024-03-04"], "M8[ns]")
CORNERS = [(30, 30), (30, 100), (100, 30), (100, 100)]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Four tiles of four cells, each tile's cells 100 m/s faster than the last one's."""
    folder = tmp_path_factory.mktemp("tiles")
    for n, (day, latitude) in enumerate(zip(DAYS, [-30, -30, 20, 20], strict=True)):
        maps = with_noise(maps_of([Cell(speed=100 * (n + 1))] * 4, CORNERS, (96, 96), False), 2, n)
        maps.assign_coords(time=day, latitude=float(latitude), camera="hmi").to_netcdf(folder / f"tile{n}.nc")
    return str(folder / "tile*.nc")


def speeds(result):
    """Of each member's cell, as `Cell.speed`."""
    found = result.velocity.sel(target_depth=1, component="x", y=0, x=7)
    return found.values / Cell(speed=1).velocity([1], [0], [7])[0].item()


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [250]),
        ({"group_by": "file"}, [100, 200, 300, 400]),
        ({"group_by": "time"}, [100, 200, 300, 400]),
        ({"group_by": "time", "bins": 2}, [150, 350]),
        ({"group_by": "time", "bins": ["2024-03-01", "2024-03-02", "2024-03-04"]}, [100, 300]),
        ({"group_by": "latitude", "bins": [-60, 0, 60]}, [150, 350]),
        ({"group_by": "strength"}, [100, 200, 300, 400]),
        ({"group_by": "camera"}, [250]),
    ],
)
def test_each_member_is_the_mean_of_its_own_cells(files, options, expected):
    result = average(files, **options)
    np.testing.assert_allclose(speeds(result), expected, rtol=0.02)
    assert [(result.cell_member == m).sum() for m in result.member] == result.cell_count.values.tolist()
    assert result.cell_count.sum() == 16
    assert len(find_members(result)) == len(expected)


def test_members_keep_what_describes_them(files):
    by_file = average(files, group_by="file")
    assert by_file.member.values.tolist() == ["tile0", "tile1", "tile2", "tile3"]
    np.testing.assert_array_equal(by_file.time, DAYS)
    halves = average(files, group_by="time", bins=2)
    np.testing.assert_array_equal(halves.time, DAYS[[0, 2]] + np.timedelta64(12, "h"))
    assert halves.latitude.values.tolist() == [-30, 20]
    assert "time" not in average(files).coords


def test_latitude_is_the_cell_s_own_and_cells_outside_the_bins_are_reported(files):
    with pytest.warns(DataWarning, match="8 cells are left out"):
        result = average(files, group_by="latitude", bins=[0, 20, 40])
    np.testing.assert_allclose(
        result.latitude, 20 + np.degrees((np.array([30, 100]) - 66.5) / 696), atol=0.02
    )
    assert result.sizes["cell"] == 8


def test_size_tells_small_cells_from_large_ones():
    cells = [Cell(radius=r) for r in (6, 9, 9, 6)]
    result = average(with_noise(maps_of(cells, CORNERS, (100, 100)), 20, 0), group_by="size", bins=2)
    np.testing.assert_allclose(result.mean_radius, [6, 9], atol=0.3)


def test_random_subsets_add_up_to_the_whole():
    maps, _ = planted_maps(noise=20)
    parts = average(maps, group_by="random", bins=3)
    assert parts.cell_count.values.tolist() == [8, 8, 8]
    np.testing.assert_allclose(parts.velocity.mean("member"), average(maps).velocity[0], atol=1e-3)


def test_files_one_dataset_and_a_lazy_one_give_the_same_average(files):
    tiles = [xr.load_dataset(path) for path in find_members(files).paths]
    series = xr.concat(tiles, "time", data_vars="all", coords="different", compat="equals")
    expected = average(files).velocity
    xr.testing.assert_equal(average(series).velocity, expected)
    xr.testing.assert_equal(average(series.chunk(time=3, x=50)).velocity, expected)


def test_a_large_average_is_the_same_from_its_temporary_file(files, monkeypatch):
    expected = average(files, group_by="file")
    monkeypatch.setattr("daskrecon.analysis.patches._IN_MEMORY", 0)
    xr.testing.assert_identical(average(files, group_by="file"), expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"group_by": "colour"}, "no 'colour' to group by. Choose from .*camera"),
        ({"bins": 3}, "no quantity to bin"),
        ({"group_by": "size", "bins": 0}, "positive whole number"),
        ({"group_by": "size", "bins": [9, 3]}, "rising numbers"),
        ({"group_by": "time", "bins": ["monday", "friday"]}, "rising times"),
        ({"group_by": "strength", "bins": [1, 2]}, "lies in any bin"),
        ({"group_by": "camera", "bins": 2}, "holds text"),
    ],
)
def test_a_grouping_that_cannot_be_made_is_refused(files, options, message):
    with pytest.raises(InputError, match=message):
        average(files, **options)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({}, None),
        ({"group_by": "size", "bins": 2}, "size (Mm)"),
        (
            {"group_by": "latitude", "bins": [-60, 0, 60], "lags": [0, 1]},
            "latitude (degrees north) and lag (d)",
        ),
    ],
)
def test_a_result_records_what_its_members_were_grouped_by(files, options, said):
    maps = average(files, width=30, **options)
    kernels = gaussian_kernels(maps.target_depth.values)
    assert reconstruct(maps, kernels, method="interpolate", depths=[1]).attrs.get("grouped_by") == said
