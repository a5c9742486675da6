"""Tracking, against images that sunpy has painted."""

import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.time import Time
from astropy.utils import iers
from astropy.wcs import WCS
from scipy.spatial import KDTree
from sunpy.coordinates import HeliographicCarrington, Helioprojective

import daskrecon
from daskrecon import DataWarning
from daskrecon.cli.main import main
from daskrecon.io.ephemeris import Date, earth_at, offline
from daskrecon.schema.units import DEGREE
from daskrecon.synthetic.dopplergrams import write_dopplergrams

START = np.datetime64("2019-02-03T04:00:00")
TILE = {"latitude": 30, "longitude": 75, "size": 60, "pixel": 4}
VIEW = {
    **{"TELESCOP": "SDO/HMI", "INSTRUME": "HMI_FRONT2", "BUNIT": "m/s", "QUALITY": 0, "CADENCE": 45.0},
    **{"CRLN_OBS": 40.0, "CRLT_OBS": -6.0, "DSUN_OBS": 1.47e11, "RSUN_REF": 6.96e8, "CROTA2": 160.0},
    **{"CTYPE1": "HPLN-TAN", "CUNIT1": "arcsec", "CDELT1": 2.5, "CRPIX1": 40.3, "CRVAL1": 480.0},
    **{"CTYPE2": "HPLT-TAN", "CUNIT2": "arcsec", "CDELT2": 2.5, "CRPIX2": 38.8, "CRVAL2": 560.0},
    **{"OBS_VW": 0.0, "OBS_VN": 0.0, "OBS_VR": 0.0},
}


@pytest.fixture(scope="module")
def seen():
    """For each pixel of VIEW: Postel's x and y in Mm about TILE, and the unit vector of the line of sight."""
    with offline():
        when = Time(START, scale="tai")
        observer = HeliographicCarrington(
            40 * units.deg, -6 * units.deg, 1.47e11 * units.m, obstime=when, observer="self"
        )
        west, north = WCS(VIEW, fix=False).wcs_pix2world(*np.indices((80, 84))[::-1], 0) * units.deg
        sky = SkyCoord(
            west, north, frame=Helioprojective(observer=observer, obstime=when, rsun=696 * units.Mm)
        )
        sun = sky.transform_to(HeliographicCarrington(observer=observer, obstime=when))
        sight = sky.transform_to("heliocentric").cartesian.xyz.to_value("m") - [[[0]], [[0]], [[1.47e11]]]
    tile = WCS({"CTYPE1": "CRLN-ARC", "CTYPE2": "CRLT-ARC", "CRVAL1": 75, "CRVAL2": 30}, fix=False)
    return *np.multiply(tile.wcs_world2pix(sun.lon.deg, sun.lat.deg, 1), DEGREE), sight / np.linalg.norm(
        sight, axis=0
    )


def header(frame=0, **changes):
    time = f"{START + np.timedelta64(round(45 * frame), 's')}".replace("-", ".").replace("T", "_") + "_TAI"
    keys = VIEW | {"T_OBS": time, "T_REC": time} | changes
    return {key: value for key, value in keys.items() if value is not None}


def write(path, image, frame=0, **changes):
    unit = fits.CompImageHDU(
        np.float32(image), fits.Header(header(frame, **changes)), "DOPPLER", "GZIP_1", quantize_level=0
    )
    unit.writeto(path)
    return str(path)


def series(folder, frames, **changes):
    """Each image holds the number of its frame. Their names are in another order."""
    return [write(folder / f"{99 - n}.fits", np.full((80, 84), n), n, **changes) for n in frames]


@pytest.mark.parametrize("axis", "xy")
def test_pixels_lie_where_sunpy_puts_them_and_the_observers_motion_is_taken_out(seen, tmp_path, axis):
    motion = {"OBS_VW": 3e4, "OBS_VN": -5e3, "OBS_VR": 2e3}
    image = 1e3 * seen["xy".index(axis)] - np.tensordot(list(motion.values()), seen[2], 1)
    cube = daskrecon.track(write(tmp_path / "a.fits", image, **motion), **TILE)
    assert np.abs(cube.doppler / 1e3 - cube[axis]).max() < 0.1  # Mm, where a pixel has 1.8 or more
    assert abs((cube.doppler - 1e3 * cube[axis]).mean()) < 5  # m/s
    assert (cube.central_meridian_distance, cube.observer_latitude, cube.time) == (35, -6, START)
    assert cube.angle_from_disc_centre == pytest.approx(49.21, abs=0.01)


def test_a_sunpy_map_and_its_turned_cut_out_give_the_same_tile(seen):
    import sunpy.map

    with offline():
        whole = sunpy.map.Map(seen[0], header(**{"DATE-OBS": str(START)}))
        part = whole.submap([5, 6] * units.pix, top_right=[75, 74] * units.pix).rotate(
            order=1, missing=np.nan
        )
    for given in (whole, [part]):
        cube = daskrecon.track(given, **TILE | {"size": 40_000 * units.km})
        # OpenCV's cubic misplaces a ramp by up to 0.06 of a pixel, which has 1.8 Mm or more.
        assert np.abs(cube.doppler - cube.x).max() < 0.1


@pytest.mark.parametrize(("rate", "speed"), [("snodgrass", -88.3), ("carrington", 0), (400, 400)])
def test_a_tile_moves_at_its_rate(seen, tmp_path, rate, speed):
    paths = [write(tmp_path / f"{n}.fits", seen[0], 100 * n) for n in range(3)]
    cube = daskrecon.track(paths, rate=rate, **TILE)
    assert cube.tracking_velocity == pytest.approx(speed, abs=0.1)
    assert cube.doppler.sel(x=0, y=0).values == pytest.approx(speed * 4.5e-3 * np.array([-1, 0, 1]), abs=0.05)


def test_waves_that_the_tile_resolves_are_kept_and_finer_ones_do_not_fold_into_it(seen, tmp_path):
    """The tile's Nyquist wavenumber is 0.52 rad/Mm."""
    for k, kept in ((0.2, 1), (0.8, 0)):
        path = write(tmp_path / f"{k}.fits", np.cos(k * seen[0]))
        cube = daskrecon.track(path, **TILE | {"pixel": 6, "size": 48})
        assert np.abs(cube.doppler - kept * np.cos(k * cube.x)).max() < 0.04


def test_frames_are_ordered_and_bad_missing_and_damaged_ones_are_lost(tmp_path):
    paths = series(tmp_path, [0, 1, 4, 6]) + series(tmp_path, [7], QUALITY="0x00000200")
    paths += series(tmp_path, [2], QUALITY=-(2**31), CRLN_OBS=None)
    Path(paths[2]).write_bytes(Path(paths[2]).read_bytes()[:4000])
    stored = bytearray(Path(paths[3]).read_bytes())
    stored[-2880 * 2 :] = bytes(2880 * 2)
    Path(paths[3]).write_bytes(stored)
    with pytest.warns(DataWarning) as warned:
        cube = daskrecon.track(tmp_path / "*.fits", **TILE)
    assert {Path(str(w.message).partition(":")[0]).name for w in warned} == {"95.fits", "93.fits"}
    np.testing.assert_allclose(cube.doppler.sel(x=0, y=0), [0, 1, *[np.nan] * 5, 7], atol=1e-4)
    assert cube.duty_cycle == 3 / 8


def test_pixels_that_no_image_shows_are_nan(seen, tmp_path):
    with pytest.warns(DataWarning, match="the images show only"):
        cube = daskrecon.track(write(tmp_path / "a.fits", seen[1]), **TILE | {"size": 240})
    places = np.stack(np.meshgrid(cube.x, cube.y), axis=-1)
    nearest = KDTree(np.stack(seen[:2], axis=-1).reshape(-1, 2)).query(places)[1]
    row, column = np.unravel_index(nearest, seen[0].shape)
    from_edge = np.minimum.reduce([row, column, 79 - row, 83 - column])  # in the image's pixels
    lost = cube.doppler.isnull().values[0]
    assert lost[from_edge == 0].all()
    assert not lost[from_edge > 2].any()  # The cubic reaches two pixels.
    assert np.abs(cube.doppler - cube.y).sel(x=slice(-40, 40), y=slice(-40, 40)).max(skipna=False) < 0.1


def test_a_tile_does_not_jump_where_hmi_corrected_its_longitudes(seen, tmp_path):
    write(tmp_path / "old.fits", seen[0], 0, CALVER64=0x2112, CRLN_OBS=40.081894)
    write(tmp_path / "new.fits", seen[0], 1, CALVER64=0x10002112)
    assert np.abs(daskrecon.track(tmp_path / "*.fits", **TILE).doppler.sel(x=0, y=0)).max() < 0.03


@pytest.mark.parametrize(
    ("changes", "flags", "fault"),
    [
        ({}, "--longitude 200", "off the disc"),
        ({}, "--longitude 40", "outside the images.*centred on latitude 29.7 and longitude 73.7"),
        ({"BUNIT": "Gauss"}, "", "no Dopplergram"),
        ({"INSTRUME": "MDI"}, "", "other frames are from"),
        ({"T_REC": header(1)["T_REC"]}, "", "the same time as"),
        ({"CRLN_OBS": None}, "", "does not place the observer"),
        ({"T_REC": None, "T_OBS": None}, "", "no time"),
        ({"CTYPE1": "CRLN-CEA"}, "", "no image of the disc"),
        ({}, "--west 35", "either --longitude or --west"),
        ({}, "--rate fast", "snodgrass, carrington"),
    ],
)
def test_bad_input_is_refused_and_leaves_nothing(tmp_path, capsys, changes, flags, fault):
    paths = series(tmp_path, [0, 1]) + series(tmp_path, [2], **changes)
    words = f"--latitude 30 --longitude 75 --size 60 {flags} -o {tmp_path}/cube.nc".split()
    assert main(["track", *paths, *words]) == 2
    assert re.search(fault, capsys.readouterr().err)
    assert len(list(tmp_path.iterdir())) == 3


@pytest.mark.parametrize("name", ["cubes.nc", "cubes.zarr"])
def test_a_series_is_cut_into_cubes_of_many_tiles_and_resumes(tmp_path, name):
    paths, counts = series(tmp_path, range(9)), []
    options = {"latitude": [29, 31], "west": 35, "size": 40, "pixel": 4, "hours": 0.05}

    def stop(stage, done, total):
        counts.extend([done] * (stage == "cubes"))
        if counts == [0, 1, 2] and stage == "cubes":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        daskrecon.track(paths, tmp_path / name, progress=stop, **options)
    with pytest.warns(DataWarning, match="last 1 frames"):
        cubes = daskrecon.track(paths, tmp_path / name, resume=True, progress=stop, **options)
    with cubes:
        assert counts == [0, 1, 2, 2, 3, 4]
        assert cubes.member.values[3] == "2019-02-03T04:03:00 N31 W35"
        assert cubes.doppler.sel(x=0, y=0).values == pytest.approx(
            np.arange(8).reshape(2, 4).repeat(2, 0), abs=1e-4
        )
    assert main(["check", str(tmp_path / name), "-o", str(tmp_path / "check.html")]) == 0
    assert "Tiles on the disc" in (tmp_path / "check.html").read_text()


def test_astropy_may_download_nothing_while_times_are_converted(monkeypatch):
    allowed, make = [], Time.__init__

    def watched(*arguments, **keywords):
        allowed.append(iers.conf.auto_download)
        make(*arguments, **keywords)

    monkeypatch.setattr(Time, "__init__", watched)
    date = Date(np.datetime64("2021-03-04T06:00", "ns"))
    assert date.tai - date.value == np.timedelta64(37, "s")
    assert earth_at(date).latitude == pytest.approx(-7.25, abs=0.01)
    assert allowed
    assert not any(allowed)


@pytest.mark.long
def test_workers_track_synthetic_frames_back_into_their_cube_and_measure_takes_the_members(quiet, tmp_path):
    write_dopplergrams(quiet, tmp_path / "frames")
    words = f"{tmp_path}/frames/*.fits --latitude 15 --longitude 140,141 --size 110 --pixel 2 --hours 2"
    assert main(["track", *words.split(), "--workers", "1", "-o", f"{tmp_path}/cubes.zarr"]) == 0
    cubes = xr.open_zarr(tmp_path / "cubes.zarr").load()
    found, true = (
        np.diff(one, axis=0).ravel() for one in (cubes.doppler[0], quiet.doppler[:160, 3:58, 5:60])
    )
    assert np.corrcoef(found, true)[0, 1] > 0.97
    times = daskrecon.measure(tmp_path / "cubes.zarr", filters="f@8")
    for name in ("member", "tracking_velocity", "longitude"):
        assert times[name].values.tolist() == cubes[name].values.tolist()
    assert (times.time.values == cubes.middle_time.values).all()
