"""When and where a cube was observed, as its header or its coordinates say."""

import numpy as np
import pytest
import xarray as xr
from astropy.io import fits

from daskrecon import DataWarning, InputError
from daskrecon.io.doppler_cubes import inspect_cube
from daskrecon.schema.units import DEGREE

VALUES = np.arange(1.0, 9 * 6 * 7 + 1, dtype="f4").reshape(9, 6, 7)
MIDDLE = np.datetime64("2015-09-08T10:03:00", "ns")
KEYS = {"BUNIT": "m/s", "CTYPE1": "CRLN-ARC", "CTYPE2": "CRLT-ARC", "CRVAL1": 10.0, "CRVAL2": 40.0}
KEYS |= {"CDELT1": 0.1, "CDELT2": 0.1, "CRPIX1": 4.0, "CRPIX2": 3.0, "CTYPE3": "TIME", "CDELT3": 45.0}


def read(tmp_path, values=VALUES, **changes):
    keys = {key.replace("__", "-"): value for key, value in (KEYS | changes).items() if value is not None}
    fits.writeto(tmp_path / "cube.fits", values, fits.Header(keys), overwrite=True)
    return inspect_cube(tmp_path / "cube.fits", "cube")


@pytest.mark.filterwarnings("ignore:.*behind the limb", "error:.*contradict each other, by")
@pytest.mark.parametrize(
    "keys",
    [
        {"DATE__OBS": "2015-09-08", "TIME__OBS": "10:00:00"},
        {"DATE_OBS": "08-Sep-2015 10:00:00"},
        {"MJD__OBS": 57273 + 10 / 24},
        {"MIDTIME": "2015.09.08_10:03:00_TAI", "DATE__OBS": "2015-09-08T10:02:24"},
        {"DATEREF": "2015-09-08", "CRVAL3": 600.75, "CRPIX3": 2, "CDELT3": 0.75, "CUNIT3": "min"},
        {"CRVAL3": "2015.09.08_10:03:00_TAI", "CRPIX3": 5},
        {"T_START": "2015.09.08_10:00:00_TAI", "CDELT3": 1.0, "CADENCE": 45.0},
    ],
)
def test_every_way_to_state_the_time_gives_the_same_middle(tmp_path, keys):
    cube = read(tmp_path, **keys)
    assert (cube.middle, cube.cadence) == (MIDDLE, 45)


def test_an_observer_that_is_not_stated_is_the_earth_and_a_half_has_its_own_place(tmp_path):
    """B0 is largest about 8 September."""
    keys = {"CTYPE1": "HGLN-ARC", "CTYPE2": "HGLT-ARC", "CRVAL1": 0.0, "ZONALTRK": -0.5}
    cube = read(tmp_path, MIDTIME="2015.09.08_10:03:00_TAI", **keys)
    assert cube.place["angle_from_disc_centre"] == pytest.approx(40 - 7.25, abs=0.01)
    assert cube.place["tracking_velocity"] == pytest.approx(-348 * np.cos(np.radians(40)))
    assert cube.line_of_sight == pytest.approx([0, -0.541, 0.841], abs=2e-3)
    moved = cube.half("first").place["longitude"] - cube.place["longitude"]
    assert moved == pytest.approx(np.degrees(0.5e-6 * 112.5), abs=2e-6)


@pytest.mark.parametrize("keys", [{"CRVAL2": 0.0, "CRPIX2": 4.0 - 400}, {"MAPPROJ": "PlateCarree"}])
def test_plain_longitudes_are_shorter_away_from_the_equator(tmp_path, keys):
    cube = read(tmp_path, CTYPE1="CRLN-CAR", CTYPE2="CRLT-CAR", **keys)
    assert (cube.place["latitude"], cube.place["longitude"]) == pytest.approx((40, 10))
    assert (cube.tile.dx, cube.tile.dy) == pytest.approx(0.1 * DEGREE * np.array([0.766044, 1]), rel=1e-4)


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ({"LATHG": 20.0}, "projection and LatHG"),
        ({"MAPSCALE": 0.12}, "CDELT2 and MapScale"),
        ({"CADENCE": 60.0}, "CDELT3 and Cadence"),
        ({"CRLT_OBS": 3.0, "HGLT_OBS": -3.0}, "CRLT_OBS and HGLT_OBS"),
        ({"T_START": "2015-09-08T10:00:00", "T_STOP": "2015-09-08T18:00:00"}, "T_START and T_STOP"),
        ({"CRLN_OBS": 190.0}, "longitude and its time"),
    ],
)
def test_keywords_that_contradict_each_other_are_named(tmp_path, keys, named):
    with pytest.warns(DataWarning) as warned:
        read(tmp_path, **keys)
    assert any(f"{named} contradict" in str(w.message) for w in warned)


def test_other_axes_and_a_turned_image_give_the_same_frames(tmp_path):
    last = {"CTYPE1": "TIME", "CDELT1": 45.0, "CTYPE2": "CRLN-ARC", "CTYPE3": "CRLT-ARC", "CDELT3": 0.1}
    bare = dict.fromkeys(("CDELT1", "CDELT2")) | {"MAPSCALE": 0.1, "CROTA2": 180.0}
    for values, keys in (
        (VALUES[None], {}),
        (np.moveaxis(VALUES, 0, 2), last),
        (VALUES[:, ::-1, ::-1], bare),
    ):
        np.testing.assert_array_equal(np.concatenate(list(read(tmp_path, values, **keys).blocks())), VALUES)


def test_times_as_text_may_descend_and_skip_frames():
    times = [f"2015.09.08_10:{second // 60:02}:{second % 60:02}_TAI" for second in range(0, 361, 45)]
    cube = xr.DataArray(VALUES, {"time": times}, ("time", "y", "x"), attrs={"units": "m/s"})
    found = inspect_cube(cube[[8, 7, 6, 3, 2, 1, 0]], "cube", pixel=1)
    assert (found.middle, found.cadence) == (MIDDLE, 45)
    np.testing.assert_array_equal(next(found.blocks()), cube.where(~cube.time.isin(times[4:6])))
    with pytest.raises(InputError, match="out of order"):
        inspect_cube(cube[[0, 2, 1, 3, 4]], "cube", pixel=1)
