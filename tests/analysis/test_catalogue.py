"""The user's own list of cells."""

import numpy as np
import pytest
import xarray as xr

from daskrecon import DataWarning, InputError, average, save
from tests.analysis.planted import CELL, listing, maps_of, noise_maps, planted_maps, relative_error

CENTRES = [(40.3, 60.9), (95.0, 30.2)]


@pytest.fixture
def tiles(tmp_path):
    """Two files with one cell each; the second lies 500 Mm further along x."""
    for n, centre in enumerate(CENTRES):
        maps = maps_of([CELL], [centre], (96, 80), periodic=False)
        maps.assign_coords(x=maps.x.copy(data=maps.x.values + 500 * n)).to_netcdf(tmp_path / f"tile{n}.nc")
    return str(tmp_path / "tile*.nc")


@pytest.mark.parametrize(
    "text",
    [
        "member,x [Mm],y [Mm]\ntile0,60.9,40.3\ntile1,530.2,95\n",
        "# my cells\nfile  y_km  x_km  note\ntile1.nc 95000 530200 1\ntile0.nc 40300 60900 2\n",
        "member,x [Mm],y [Mm],note\ntile0,60.9,40.3,big\ntile1,530.2,95,small\n",
        "x (Mm);y (Mm);source\r\n60,9;40,3;tile0\r\n530,2;95;tile1\r\n",
    ],
)
def test_a_text_table_places_the_cells(tiles, tmp_path, text):
    (tmp_path / "cells.txt").write_text(text)
    result = average(tiles, catalogue=tmp_path / "cells.txt")
    np.testing.assert_allclose(result.cell_x, [60.9, 530.2])
    assert relative_error(result) < 0.002


@pytest.mark.parametrize("name", ["first.nc", "first.zarr"])
def test_an_average_is_a_catalogue(tiles, tmp_path, name):
    first = average(tiles)
    save(first, tmp_path / name)
    np.testing.assert_allclose(average(tiles, catalogue=tmp_path / name).velocity, first.velocity, atol=1e-3)


def test_cells_that_were_picked_from_noise_keep_their_warning():
    maps = noise_maps(0)
    with pytest.warns(DataWarning, match="If those are the maps averaged here"):
        average(maps, catalogue=average(maps))


def test_a_column_of_the_catalogue_makes_the_members(tiles, tmp_path):
    (tmp_path / "cells.csv").write_text("x,y,member,age\n60.9,40.3,tile0,30\n530.2,95,tile1,4\n")
    result = average(tiles, catalogue=tmp_path / "cells.csv", group_by="age")
    assert result.member.values.tolist() == [4, 30]
    assert result.cell_member.values.tolist() == [30, 4]


def test_listed_cells_are_measured_when_grouped_by_size():
    maps, centres = planted_maps(noise=10)
    result = average(maps, catalogue=listing(centres), group_by="size", bins=2)
    np.testing.assert_allclose(result.cell_radius, CELL.radius, rtol=0.1)
    assert result.cell_count.values.tolist() == [12, 12]


@pytest.mark.parametrize(
    ("labels", "written"),
    [
        ([3, 7], ["3.0", "7"]),
        (np.array(["2024-03-01", "2024-03-02T06"], "M8[ns]"), ["2024-03-01T00:00", "2024-03-02 06:00:00"]),
    ],
)
def test_members_may_be_numbers_or_times(labels, written):
    maps = xr.concat([maps_of([CELL], [c], (96, 80)) for c in CENTRES], "member").assign_coords(member=labels)
    assert relative_error(average(maps, catalogue=listing(CENTRES, member=written))) < 0.002


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (listing([(40, 60), (40, 900)], member=["tile0"] * 2), "1 cells are left out: they lie outside"),
        (listing([(40, 60), (40, 60)], member=["tile0", "tile9"]), "lack their members"),
        (listing([(40, 60), (43, 60)], member=["tile0"] * 2), "share their noise"),
        (listing([(40, 60)]), "cut from every member"),
    ],
)
def test_doubtful_cells_are_reported(tiles, cells, message):
    with pytest.warns(DataWarning) as caught:
        average(tiles, catalogue=cells)
    assert any(message in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (listing([(4e4, 6e4)]), "no cell lies in the maps"),
        (listing([(40, 60)], member=["other"]), "are not those of the maps"),
        (listing([(40, 60), (40, 60)], member=["tile0"] * 2), "listed twice"),
        (listing([(40, np.nan)]), "holds NaN"),
        (listing([(40, 60)]).drop_vars("y"), "not a list of cells"),
        (maps_of([CELL], [(0, 0)], (8, 8)), "not a list of cells"),
        ([(40, 60)], "got a list"),
    ],
)
def test_a_catalogue_that_cannot_be_used_is_refused(tiles, cells, message):
    with pytest.raises(InputError, match=message):
        average(tiles, catalogue=cells)


def test_cells_that_all_lie_in_a_gap_are_refused():
    maps = maps_of([CELL], [(20, 20)], (96, 80), periodic=False)
    maps.velocity[..., 30:, :] = np.nan
    with pytest.raises(InputError, match="lie in gaps"):
        average(maps, catalogue=listing([(110, 50)]), width=30)


def dated_tiles(**place):
    """Two days of one tile, with x = y = 0 at its middle and a cell at a different place each day."""
    days = [maps_of([CELL], [centre], (96, 80), periodic=False) for centre in CENTRES]
    maps = xr.concat(days, "member").assign_coords(
        time=("member", np.array(["2024-03-01T04", "2024-03-02T04"], "M8[ns]")), **place
    )
    middle = np.array([maps.y.mean(), maps.x.mean()])
    shifted = {d: maps[d].copy(data=maps[d].values - at) for d, at in zip("yx", middle, strict=True)}
    return maps.assign_coords(shifted), CENTRES - middle


@pytest.mark.parametrize(
    "times", [("2024-03-01", "2024-03-02"), ("2024.03.01_04:00:00_TAI", "2024-03-02T04:00")]
)
def test_a_column_of_times_names_the_members_whatever_else_the_table_holds(tmp_path, times):
    maps, centres = dated_tiles()
    rows = [f'{t},{x - 9},{x},{y},0,"two\nlines"' for t, (y, x) in zip(times, centres, strict=True)]
    (tmp_path / "cells.csv").write_text("\n".join(["date,x_min,x [Mm],y [Mm],y_c,remark", *rows]))
    result = average(maps, catalogue=tmp_path / "cells.csv")
    assert result.cell_source.values.tolist() == ["0", "1"]
    assert relative_error(result) < 0.002


@pytest.mark.parametrize("heading", ["date", "member"])
@pytest.mark.parametrize("written", [None, "2024.03.0{}_04:00:00_TAI"])
def test_dates_name_the_files_of_single_days(tmp_path, heading, written):
    maps, centres = dated_tiles()
    for n in range(2):
        day = maps.isel(member=n)
        day.assign_coords(time=written.format(n + 1) if written else day.time).to_netcdf(
            tmp_path / f"d{n}.nc"
        )
    rows = [f"2024-03-0{n + 1},{x},{y}" for n, (y, x) in enumerate(centres)]
    (tmp_path / "cells.csv").write_text("\n".join([f"{heading},x [Mm],y [Mm]", *rows[::-1]]))
    result = average(tmp_path / "d?.nc", catalogue=tmp_path / "cells.csv")
    assert result.cell_source.values.tolist() == ["d0", "d1"]
    assert relative_error(result) < 0.002


def test_each_member_may_have_a_catalogue_of_its_own(tmp_path):
    maps, centres = dated_tiles()
    for day, (y, x) in enumerate(centres):
        (tmp_path / f"day{day}.csv").write_text(f"x [Mm],y [Mm]\n{x},{y}\n")
    assert relative_error(average(maps, catalogue=tmp_path / "day*.csv")) < 0.002
    with pytest.raises(InputError, match="not one for each"):
        average(maps.isel(member=[0]), catalogue=tmp_path / "day*.csv")


def test_longitudes_and_latitudes_are_places_on_the_sphere():
    maps, centres = dated_tiles(latitude=40.0, longitude=359.0)
    # Walk from the tile's centre along a great circle, as Postel's projection does.
    (north, west), b = centres.T / 696, np.radians(40)
    arc, bearing = np.hypot(north, west), np.arctan2(west, north)
    latitude = np.arcsin(np.sin(b) * np.cos(arc) + np.cos(b) * np.sin(arc) * np.cos(bearing))
    longitude = (359 + np.degrees(np.arcsin(np.sin(bearing) * np.sin(arc) / np.cos(latitude)))) % 360
    degrees = {"units": "degree"}
    cells = xr.Dataset(
        {
            "lon": ("cell", longitude, degrees),
            "lat": ("cell", np.degrees(latitude), degrees),
            "member": ("cell", [0, 1]),
        }
    )
    result = average(maps, catalogue=cells)
    np.testing.assert_allclose(np.c_[result.cell_y, result.cell_x], centres, atol=1e-6)
    with pytest.raises(InputError, match="those of its middle"):
        average(maps.assign_coords(x=maps.x.copy(data=maps.x.values + 30)), catalogue=cells)
