"""HMI's travel times and sensitivity kernels, in files of our own making."""

import json

import numpy as np
import pytest
import xarray as xr
from astropy.io import fits
from astropy.wcs import WCS

import daskrecon
from daskrecon import DataWarning, InputError
from daskrecon.cli.main import main
from daskrecon.io.solar_model import read_solar_model
from daskrecon.numerics.waves.measurement import HmiFilter
from daskrecon.numerics.waves.modes import MILLIHERTZ
from workflows.simulated_tiles import PIXEL, write_tile

Y, X = PIXEL * (np.mgrid[:64, :72] - np.array([32, 36])[:, None, None])


def noisy(seed=0, annuli=2):
    return (
        np.random.default_rng(seed).normal(size=(annuli, 3, 64, 72)) * np.array([10, 40, 40])[:, None, None]
    )


def test_the_planes_the_unit_and_the_place_are_read(tmp_path):
    pattern = (
        np.array([5 * np.sin(0.1 * X), 0.2 * X, 7 * np.cos(0.08 * Y)]) * np.array([1, 2])[:, None, None, None]
    )
    plain, times = (
        daskrecon.convert(write_tile(tmp_path / f"{n}.fits", noisy() + n * pattern, 24.0, LONCM=-12.0))
        for n in (0, 1)
    )
    added = (times.travel_time - plain.travel_time).sel(x=15, y=-21)
    assert times.channel.values.tolist() == [f"a0{n}_{g}" for n in (1, 2) for g in ("oi", "we", "ns")]
    assert added.values == pytest.approx(
        np.outer([1, 2], [5 * np.sin(1.5), 3, 7 * np.cos(1.68)]).ravel(), abs=0.03
    )
    assert (times.latitude, times.longitude, times.central_meridian_distance) == (24, 150, -12)
    assert times.time == np.datetime64("2021-05-01T12")
    assert 0.1 < json.loads(times.measurement)["kernel_error"] < 0.11


def test_the_noise_level_is_the_tiles_own_and_rings_off_the_tile_are_gaps(tmp_path):
    paths = [write_tile(tmp_path / f"{n}.fits", (1 + n / 2) * noisy(annuli=4), day=n + 1) for n in range(2)]
    times = daskrecon.convert(paths)
    assert (times.sigma[1] / times.sigma[0]).values == pytest.approx(1.5, rel=1e-3)
    assert times.time.diff("member") == np.timedelta64(1, "D")
    edge = times.travel_time.isel(member=0, x=0).sel(y=0)
    assert edge.notnull().values.tolist() == [True] * 3 + [False] * 9
    assert times.travel_time.sel(x=0, y=0).notnull().all()


def test_the_tapered_edge_is_left_out_and_map_scale_overrules_a_stale_cdelt(tmp_path):
    stale = {
        f"{key}{n}": value
        for n in "12"
        for key, value in (("CDELT", 0.06), ("CUNIT", "deg"), ("CRPIX", 256.5))
    }
    with pytest.warns(DataWarning) as warned:
        times = daskrecon.convert(
            write_tile(tmp_path / "GB.fits", np.resize(noisy(), (4, 3, 256, 256)), **stale)
        )
    assert any("MapScale and CDELT1 contradict" in str(w.message) for w in warned)
    row = times.travel_time.sel(y=0, channel=["a01_oi", "a04_oi"])
    # The tile ends at 186.6 Mm. The tapers take 14.6 and 29.2, and the rings 8.7 and 20.
    assert row.x.where(row.notnull()).max("x").values.tolist() == [162, 135]
    assert times.x[0] == -162


def test_the_first_two_annuli_of_gabor_times_are_left_out(tmp_path):
    paths = [write_tile(tmp_path / f"{name}.fits", noisy(n, 3)) for n, name in enumerate(["GB", "gabor"])]
    with pytest.warns(DataWarning, match="first two annuli are left out"):
        both, alone = daskrecon.convert(paths), daskrecon.convert(paths[1])
    assert both.sigma.isnull().sum("channel").values.tolist() == [0, 6]
    assert alone.channel.values.tolist() == ["a03_oi", "a03_we", "a03_ns"]


def test_the_filter_is_the_pipelines():
    def passed(degree, nu):
        return HmiFilter(6.0, 2.0)(
            np.array([degree / 696]), np.array([nu * MILLIHERTZ / 1e3]), read_solar_model()
        ).item()

    assert passed(600, 3600) == pytest.approx(1)
    assert passed(600, 4200) == pytest.approx(np.exp(-2.35482 / 4))
    assert passed(400, 2000) == pytest.approx(0.01 * np.exp(-2.35482 / 4))  # on the f mode
    assert passed(200, 1200) == 0


@pytest.mark.parametrize(
    ("changes", "fault"),
    [
        ({"PHSVEL02": None}, "lacks 1 keywords of its annuli, such as PHSVEL02"),
        ({"TTDIFF_3": "east-west"}, "its planes are .*east-west"),
        ({"ANNMIN01": 6.5, "ANNMAX01": 19.5}, "must be radii in degrees"),
        ({"MAPSCALE": None}, "pixel is unknown"),
        ({"FLTWID01": 2.0}, "differ from those of"),
        ({"COVERAGE": 0.4}, "only 40% of its frames"),
    ],
)
def test_a_bad_tile_is_refused(tmp_path, changes, fault):
    paths = [write_tile(tmp_path / f"{n}.fits", noisy(), **(changes if n == 2 else {})) for n in range(3)]
    with pytest.raises(InputError, match=f"2.fits: .*{fault}"):
        daskrecon.convert(paths)


def test_an_export_without_keywords_is_told_how_to_get_them(tmp_path):
    fits.writeto(tmp_path / "GB.fits", np.ones((11, 4, 8, 8), "f4"))
    with pytest.raises(InputError, match='protocol="fits"'):
        daskrecon.convert(tmp_path / "GB.fits")


def test_times_in_another_unit_are_noticed(tmp_path):
    path = write_tile(tmp_path / "GB.fits", 60 * noisy())
    with pytest.warns(DataWarning, match="check their unit"):
        daskrecon.convert(path)
    assert daskrecon.convert(path, units="s").sigma.max() < 30


@pytest.mark.long
def test_empty_tiles_are_recorded_and_the_others_reach_a_fits_file_with_their_place(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for n, values in enumerate([noisy(), 0 * noisy()]):
        write_tile(tmp_path / f"{n}.fits", values, 24.0)
    for words, status in (
        ("convert ?.fits -o times.nc", 2),
        ("convert ?.fits -o times.nc --keep-going", 1),
        ("reconstruct times.nc --method sola --depths 1,2 --keep-going -o flow.nc", 1),
        ("convert flow.nc -o flow.fits", 0),
    ):
        assert main(words.split()) == status, words
    flow = xr.load_dataset("flow.nc")
    assert "100% of its times are empty" in flow.maps_failure.values[1]
    assert "tile's own axes" in flow.warnings
    world = WCS(fits.getheader("flow.fits", "VX"), key="H", naxis=2, fix=False)
    column, row = (int(np.flatnonzero(flow[d] == at)[0]) for d, at in (("x", 0), ("y", 12)))
    assert world.pixel_to_world_values(column, row) == pytest.approx((150, 24 + np.degrees(12 / 696)))


def test_kernels_on_two_channel_axes_and_on_layers_keep_their_sums(tmp_path):
    spot = np.exp(-np.add.outer(*[np.arange(-6, 7) ** 2] * 2) / 8)
    cells = np.einsum("g,a,z,yx->gazyx", [1, 2, 3], [1, 10], [1, 0.5, 0.2], spot)
    paths = [tmp_path / f"v{c}.fits" for c in "xyz"]
    for path in paths:
        fits.writeto(path, cells)
    kernels = daskrecon.convert(
        paths,
        kind="sensitivity",
        axes="geometry,annulus,depth,y,x",
        channel_axes=["annulus=a01,a02", "geometry=we,ns,oi"],
        layer_edges=[0, 1, 3, 7],
        per_cell=True,
        pixel=1.5,
        origin=7,
        units="s2 m-1 Mm-3",
    )
    grid = {d: (d, 1.5 * np.arange(8), {"units": "Mm"}) for d in "yx"}
    times = xr.DataArray(
        np.ones((1, 8, 8)), {"channel": ["a02_ns"], **grid}, ("channel", "y", "x"), attrs={"units": "s"}
    )
    uniform = daskrecon.transfer_matrix(times, kernels).sel(k_x=0, k_y=0, flow_component="x")
    assert uniform.values.real.ravel() == pytest.approx(cells[1, 1].sum(axis=(1, 2)))
    assert kernels.depth.values.tolist() == [0.5, 2, 5]
