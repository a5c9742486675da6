"""Cubes in every format, many at once, and bad ones."""

import gzip
import re

import numpy as np
import pytest
import xarray as xr
from astropy.io import fits

import daskrecon
from daskrecon import DataWarning, InputError
from daskrecon.cli.main import main
from daskrecon.io.solar_model import read_solar_model
from daskrecon.schema.units import DEGREE
from tests.waves.conftest import FEW

ONE = {"filters": "p1@9"}


def write_fits(cube, path, **changes):
    """In km/s, with x = y = 0 at the first pixel."""
    keys = {"BUNIT": "km/s", "CTYPE1": "CRLN-ARC", "CTYPE2": "CRLT-ARC", "CRVAL1": 10.0, "CRVAL2": -20.0}
    keys |= {"CDELT1": 2 / DEGREE, "CDELT2": 2 / DEGREE, "CRPIX1": 1.0, "CRPIX2": 1.0, "CRLN_OBS": 355.0}
    keys |= {
        "CTYPE3": "TIME",
        "CUNIT3": "min",
        "CDELT3": 0.75,
        "T_START": "2021.03.04_06:00:00_TAI",
    } | changes
    header = fits.Header({key: value for key, value in keys.items() if value is not None})
    fits.writeto(path, cube.doppler.values / 1e3, header)
    return str(path)


def assert_same(times, wanted):
    assert times.x.equals(wanted.x.assign_coords(times.x.coords))
    assert np.abs(times.travel_time.values - wanted.travel_time.values).max() < 1e-2 * wanted.sigma.min()


def test_a_fits_cube_gives_its_time_and_place(quiet, quiet_times, tmp_path):
    times = daskrecon.measure(write_fits(quiet, tmp_path / "cube.fits"), **FEW)
    assert_same(times, quiet_times)
    assert times.time == np.datetime64("2021-03-04T07:59:37.5")
    assert (times.latitude, times.longitude, times.central_meridian_distance) == (-20, 10, 15)
    assert times.angle_from_disc_centre == pytest.approx(19.35, abs=0.02)  # B0 is -7.25 degrees.


@pytest.mark.parametrize("form", ["nc", "zarr", "fits.gz", "lazy", "turned"])
def test_every_form_of_a_cube_gives_the_same_times(quiet, quiet_times, tmp_path, form):
    cube = tmp_path / f"cube.{form}"
    if form == "lazy":
        cube = quiet.chunk(time=50)
    elif form == "turned":
        cube = quiet.doppler.isel(y=slice(None, None, -1)).transpose("x", "time", "y")
    elif form == "fits.gz":
        write_fits(quiet, tmp_path / "plain.fits")
        cube.write_bytes(gzip.compress((tmp_path / "plain.fits").read_bytes(), 1))
    else:
        daskrecon.save(quiet, cube)
    assert_same(daskrecon.measure(cube, **FEW), quiet_times)


def test_axes_without_a_unit_keep_their_direction_when_pixel_and_cadence_are_given(
    quiet, quiet_times, tmp_path
):
    mirrored = quiet.isel(x=slice(None, None, -1))
    bare = {"CTYPE1": None, "CTYPE2": None, "CDELT1": -1.0, "CDELT2": 1.0, "CRPIX1": 64.0, "CUNIT3": "frame"}
    times = daskrecon.measure(
        write_fits(mirrored, tmp_path / "cube.fits", **bare), pixel=2, cadence=45, **FEW
    )
    assert_same(times, quiet_times)
    assert times.time == np.datetime64("2021-03-04T07:59:37.5")
    unitless = mirrored.assign_coords(x=mirrored.x.values / 2, y=mirrored.y.values / 2)
    assert_same(daskrecon.measure(unitless, pixel=2, **FEW), quiet_times)


@pytest.mark.parametrize(
    ("keys", "fault"), [({"MAP_PA": 180.0}, "map is turned"), ({"COVERAGE": 0.5}, "only 50%")]
)
def test_a_trackers_keywords_are_heeded(quiet, tmp_path, keys, fault):
    with pytest.raises(InputError, match=fault):
        daskrecon.measure(write_fits(quiet, tmp_path / "cube.fits", **keys))


def test_a_solar_model_of_the_users_own_is_used_and_kept(quiet, tmp_path):
    sun = read_solar_model()
    rows = np.array(
        [sun.depth, sun.density, 1.02e8 * np.array(sun.sound_speed), 1e8 * np.array(sun.gravity)]
    ).T
    np.savetxt(tmp_path / "sun.txt", rows, header="depth[Mm] rho[g/cm3] c[cm/s] g[cm/s2]")
    own = daskrecon.wave_model(daskrecon.measure(quiet, solar_model=tmp_path / "sun.txt", **ONE)).sel(k=0.8)
    usual = daskrecon.wave_model().sel(k=0.8)
    assert (own.eigenfrequency / usual.eigenfrequency).values[[0, 3]] == pytest.approx([1, 1.02], abs=5e-3)
    assert own.line_frequency[2].item() == pytest.approx(usual.line_frequency[2].item(), abs=0.01)

    np.savetxt(tmp_path / "sun.txt", rows, header="depth[Mm] rho[g/cm3] c[m/s] g[cm/s2]")
    with pytest.raises(InputError, match="check their units"):
        daskrecon.wave_model(solar_model=tmp_path / "sun.txt")


def noise(cube):
    return cube.doppler.copy(data=np.random.default_rng(0).normal(0, 300, cube.doppler.shape))


@pytest.mark.parametrize(
    ("spoil", "options", "fault"),
    [
        (lambda cube: cube.drop_vars("time"), {}, "cadence is unknown"),
        (lambda cube: cube.drop_vars("x"), {}, "size along x is unknown"),
        (lambda cube: cube.assign_coords(time=cube.time.copy(data=cube.time**1.1)), {}, "times are uneven"),
        (lambda cube: cube.isel(time=slice(100)), {}, "lasts 1.2 hours"),
        (lambda cube: cube, {"filters": "p1@40"}, "annuli of 40 Mm need 160"),
        (lambda cube: cube.where(cube.time % 135 > 0), {}, "107 of its 320 frames are lost"),
        (lambda cube: cube.where(cube.x < 40), {}, "pixels are masked"),
        (lambda cube: cube.where(cube.x < 0), {}, "320 of its 320 frames are lost"),
        (lambda cube: cube.roll(time=9, roll_coords=True), {"cadence": 45}, "out of order"),
        (
            lambda cube: cube.isel(time=np.arange(320) // 2).assign_coords(time=cube.time),
            {},
            "160 of its 320",
        ),
        (noise, {}, "no ridges"),
        (
            lambda cube: cube,
            {"pixel": 1.4},
            r"far from the solar model.*`pixel` of about (1\.9\d|2(\.0\d)?) Mm",
        ),
        (lambda cube: cube, {"cadence": 60}, r"far from the solar model.*`cadence` of about 4[3-7] s"),
        (lambda cube: cube.isel(time=0), {}, "no one Doppler cube"),
        (lambda cube: cube, {"filters": "p9"}, "not a filter"),
        (lambda cube: cube, {"filters": "v20", "annuli": "9-4"}, "not an annulus"),
        (lambda cube: cube, {"filters": "f f"}, "given twice"),
    ],
)
def test_a_bad_cube_is_refused_and_leaves_nothing(quiet, tmp_path, spoil, options, fault):
    with pytest.raises(InputError, match=fault):
        daskrecon.measure(spoil(quiet), tmp_path / "times.nc", **ONE | options)
    assert not list(tmp_path.iterdir())


def test_a_tile_near_the_limb_is_warned_of(quiet, tmp_path):
    with pytest.warns(DataWarning, match="64 degrees from the disc's centre"):
        daskrecon.measure(write_fits(quiet, tmp_path / "cube.fits", CRLN_OBS=305.0), **ONE)


def test_a_cube_that_was_not_tracked_is_warned_of(quiet):
    turn = np.exp(-2j * np.pi * np.fft.fftfreq(quiet.x.size, 2.0) * 1.9e-3 * quiet.time.values[:, None, None])
    rotating = quiet.doppler.copy(data=np.fft.ifft(np.fft.fft(quiet.doppler) * turn).real)
    with pytest.warns(DataWarning) as warned:
        daskrecon.measure(rotating, **ONE)
    assert any(
        re.search("about 1[89]00 m/s, so the cube seems not to be tracked", str(w.message)) for w in warned
    )


@pytest.mark.parametrize("name", ["times.nc", "times.zarr"])
def test_many_cubes_go_on_after_an_interruption_and_past_bad_ones(quiet, tmp_path, name):
    cubes = [
        write_fits(cube, tmp_path / f"{n}.fits", CRVAL2=-5.0 * n)
        for n, cube in enumerate([quiet, quiet.assign(doppler=noise(quiet)), quiet.isel(x=slice(60)), -quiet])
    ]
    totals = []

    def stop(stage, done, total):
        if stage == "cubes":
            totals.append(done)
        if stage == "fitting the waves" and len(totals) < 5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        daskrecon.measure(cubes, tmp_path / name, keep_going=True, progress=stop, **ONE)
    with pytest.raises(InputError, match="changed: annuli"):
        daskrecon.measure(cubes, tmp_path / name, keep_going=True, resume=True, filters="p1@10")
    with pytest.warns(DataWarning, match="2 of 4 cubes failed"):
        times = daskrecon.measure(cubes, tmp_path / name, keep_going=True, resume=True, progress=stop, **ONE)
    with times:
        assert totals == [1, 2, 3, 4, 3, 4]  # Only the cube without ridges was tried again.
        assert ["no ridges" in times.failure.values[1], "60 x 60" in times.failure.values[2]] == [True, True]
        assert times.latitude.values[[0, 3]].tolist() == [0, -15]
        assert times.travel_time[1:3].isnull().all()
        assert_same(times.isel(member=3), times.isel(member=0))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::daskrecon.DataWarning")
def test_every_command_takes_measured_times_without_kernels(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for words in (
        "synth . --instrument doppler --size 96",
        "measure doppler.nc --filters f p1 --annuli 8,12 -o times.nc --workers 2",
        "check times.nc -o check.html",
        "reconstruct times.nc --depths 1 -o own.nc --save-operator operator.nc",
        "born times.nc -o born",
        "reconstruct times.nc --depths 1 --kernels born/kernels.nc --noise born/noise.nc -o given.nc",
        "reconstruct times.nc --depths 1 --kernels operator.nc -o saved.nc",
        "invert times.nc --depths 1 -o maps",
        "average times.nc --threshold 1 --width 40 -o average.nc",
        "reconstruct average.nc --depths 1 -o cell.nc",
    ):
        assert main(words.split()) == 0, words
    assert "a planted uniform flow came back at" in capsys.readouterr().out
    assert "Time-distance diagram of p1" in (tmp_path / "check.html").read_text()
    own, given, saved = (xr.load_dataset(f"{n}.nc").velocity[:2, 0] for n in ("own", "given", "saved"))
    true = xr.load_dataset("truth.nc").velocity.sel(depth=1)[:2].interp(x=own.x, y=own.y)
    assert xr.corr(own, true) > 0.5
    assert min(xr.corr(own, given), xr.corr(own, saved)) > 0.98


def test_times_that_lost_their_description_or_differ_in_it_are_refused(quiet, quiet_times, tmp_path):
    with pytest.raises(InputError, match="do not say how they were measured"):
        daskrecon.reconstruct(quiet_times.assign_attrs(measurement=None).drop_attrs(deep=False))
    with pytest.raises(InputError, match="measurement is damaged"):
        daskrecon.reconstruct(quiet_times.assign_attrs(measurement=quiet_times.measurement[:900]))
    with pytest.raises(InputError, match="does not describe the channel a"):
        daskrecon.reconstruct(quiet_times.assign_coords(channel=list("abcdefghijkl")))
    daskrecon.save(quiet_times, tmp_path / "a.nc")
    daskrecon.measure(quiet, tmp_path / "b.nc", filters=["f/0.1@7,12", "p1@9,15"]).close()
    with pytest.raises(InputError, match="measured in another way"):
        daskrecon.reconstruct([tmp_path / "a.nc", tmp_path / "b.nc"])


@pytest.mark.parametrize("name", ["cube.fits", "cube.nc", "cube.zarr"])
def test_a_cube_that_is_rewritten_after_its_header_was_read_is_refused(quiet, tmp_path, name):
    def write(cube):
        if name.endswith("fits"):
            (tmp_path / name).unlink(missing_ok=True)
            write_fits(cube, tmp_path / name)
        else:
            daskrecon.save(cube, tmp_path / name, overwrite=True)

    def rewrite(stage, done, total):
        if (stage, done) == ("cubes", 0):
            write(-quiet)

    write(quiet)
    with pytest.raises(InputError, match="changed during the run"):
        daskrecon.measure(tmp_path / name, tmp_path / "times.nc", progress=rewrite, **ONE)
    assert [path.name for path in tmp_path.iterdir()] == [name]
