"""Travel times against what is known of the cube that they are measured in."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import daskrecon
from daskrecon.io.solar_model import observed_waves, read_solar_model
from daskrecon.numerics.waves.modes import MILLIHERTZ
from daskrecon.schema.channel_labels import window_of
from daskrecon.schema.measurement import description_of
from daskrecon.synthetic.doppler import doppler_of
from daskrecon.waves.sensitivity import noise_of
from tests.waves.conftest import FEW, doppler

pytestmark = pytest.mark.long


def change(times, reference):
    """The RMS difference in each channel, in units of its noise."""
    return (
        np.sqrt(((times.travel_time - reference.travel_time) ** 2).mean(["y", "x"])) / reference.sigma
    ).values


@pytest.fixture(scope="module")
def larger():
    """The waves of a small, short cube feel a flow too unevenly to test a kernel."""
    cube = doppler(speed=0, size=(96, 96), hours=8)[0]
    return cube, daskrecon.measure(cube, **FEW)


def test_a_weak_flow_changes_the_times_as_their_kernels_say(larger):
    """The cube's waves are scattered on a 3D grid, and know nothing of kernels."""
    (cube, flow), quiet_times = doppler(speed=0.1, size=(96, 96), hours=8), larger[1]
    times = daskrecon.measure(cube, **FEW)
    kernels, _ = daskrecon.born_kernels(times)
    deep = flow[["velocity"]].reindex(depth=[*flow.depth.values, 8.2, 8.4, 12, 30], fill_value=0)
    deep.depth.attrs = flow.depth.attrs
    predicted = daskrecon.synthetic_maps(deep, kernels, snr=np.inf).travel_time.interp(
        x=times.x, y=times.y, method="cubic"
    )
    found = times.travel_time - quiet_times.travel_time
    for geometry in ("oi", "we", "ns"):
        a, b = (one.values[times.geometry == geometry].ravel() for one in (found, predicted))
        assert a @ b / (b @ b) == pytest.approx(1, abs=0.12), geometry
        assert np.corrcoef(a, b)[0, 1] > 0.6, geometry


def test_a_drift_to_the_west_and_south_gives_the_times_of_the_kernels_integrals(larger):
    quiet, quiet_times = larger
    k_y, k_x = (2 * np.pi * np.fft.fftfreq(quiet.sizes[d], 2.0) for d in "yx")
    phase = 1e-6 * quiet.time.values[:, None, None] * (90 * k_x - 60 * k_y[:, None])
    moved = quiet.doppler.copy(data=np.fft.ifft2(np.fft.fft2(quiet.doppler) * np.exp(-1j * phase)).real)
    shift = (daskrecon.measure(moved, **FEW).travel_time - quiet_times.travel_time).mean(["y", "x"])

    kernel = daskrecon.born_kernels(quiet_times)[0].kernel
    area = float(kernel.x[1] - kernel.x[0]) ** 2
    predicted = kernel.sum(["y", "x"]).values @ np.gradient(kernel.depth) @ [90, -60, 0] * area
    assert (predicted[1::3] < 0).all()
    assert shift.values @ predicted / (predicted @ predicted) == pytest.approx(1, abs=0.1)
    assert shift.values == pytest.approx(predicted, rel=0.15, abs=0.5)
    assert quiet_times.planted_ratio.dropna("channel").values == pytest.approx(np.ones(8), abs=0.08)
    assert 0 < description_of(quiet_times, "").kernel_error < 0.06


def test_the_noise_model_whitens_the_times_of_quiet_cubes():
    cubes = [doppler(speed=0, size=(100, 100), seed=seed)[0] for seed in (1, 2)]
    times = daskrecon.measure(cubes, filters=["p1@9,12,15", "v22@12,16"])
    window = window_of(times)
    noise = noise_of(description_of(times, ""), (window.dy, window.dx))
    assert len(noise.tables) == 1  # These filters overlap.
    assert times.sigma.values == pytest.approx(np.tile(noise.sigma, (2, 1)), rel=0.1)
    assert times.travel_time.std(["member", "y", "x"]).values == pytest.approx(noise.sigma, rel=0.18)

    taper = np.outer(*(np.hanning(n + 2)[1:-1] for n in window.shape))
    spectra = window.transform(times.travel_time.values * taper) * np.sqrt(window.area / np.mean(taper**2))
    for low, high in ((0.1, 0.3), (0.3, 0.6)):
        modes = window.modes(high)
        modes = modes[modes.k > low]
        white = noise.root(modes).whiten(spectra[..., modes.index].T)
        # Where channels nearly cancel, the model adds noise on purpose.
        assert 0.7 < np.mean(np.abs(white) ** 2) < 1.1


def test_the_fit_finds_other_frequencies_and_widths_through_the_blur_of_a_small_tile():
    flow, usual = doppler(speed=0, size=(128, 128), hours=1)[1], observed_waves(read_solar_model())
    true = replace(usual, shift=usual.shift - 0.008, log_width=usual.log_width + np.log(1.6))
    values = doppler_of(flow, true, 640, seed=3, order=0)[:, :64, :64]
    cube = xr.DataArray(values, dims=("time", "y", "x"), attrs={"units": "m/s"})
    found = daskrecon.wave_model(daskrecon.measure(cube, cadence=45, pixel=2, filters="p1@10"))
    found = found.sel(k=[0.6, 0.8, 1.0], ridge=[0, 1, 2])
    centre, width, _ = (table[:, :3] / MILLIHERTZ for table in true.ridges(found.k.values))
    assert found.line_frequency.values == pytest.approx(centre, abs=0.006)
    assert found.line_width.values == pytest.approx(width + 1e3 / (np.pi * 28800), rel=0.2)


def test_a_steady_image_and_each_frames_offset_change_nothing(quiet, quiet_times):
    rng = np.random.default_rng(0)
    added = 500 * rng.standard_normal(quiet.doppler.shape[1:]) + 900 * rng.standard_normal(
        (quiet.time.size, 1, 1)
    )
    assert (
        change(daskrecon.measure(quiet.doppler.copy(data=quiet.doppler + added), **FEW), quiet_times).max()
        < 1e-3
    )


def test_blank_wild_and_missing_frames_are_lost_alike(quiet, quiet_times):
    lost, spoilt = quiet.copy(deep=True), quiet.copy(deep=True)
    lost.doppler[[3, 50, 51, 200]] = np.nan
    spoilt.doppler[3], spoilt.doppler[50], spoilt.doppler[51, 10:] = 0, np.nan, 9.97e36
    spoilt.doppler[200] *= 30
    lost, spoilt = (daskrecon.measure(cube, **FEW) for cube in (lost, spoilt))
    assert lost.duty_cycle == spoilt.duty_cycle == np.float32(316 / 320)
    assert change(spoilt, lost).max() < 1e-3
    assert change(lost, quiet_times).max() < 0.4


@pytest.mark.parametrize("mark", [np.nan, 0.0])
def test_times_near_masked_pixels_are_gaps_and_the_others_stay(quiet, quiet_times, mark):
    masked = quiet.copy(deep=True)
    masked.doppler[:, 10:18, 10:18] = mark
    times = daskrecon.measure(masked, **FEW)
    assert times.travel_time.sel(x=27, y=27).isnull().all()
    assert times.travel_time.sel(x=slice(55, None)).notnull().all()
    assert change(times, quiet_times).max() < 0.3


def test_halves_have_their_own_times_and_independent_noise():
    cube = doppler(speed=0, hours=8)[0]
    cube["time"] = np.datetime64("2021-03-04T00:00") + cube.time.values.astype("m8[s]")
    first, second = (daskrecon.measure(cube, half=half, **FEW) for half in ("first", "second"))
    assert second.time - first.time == np.timedelta64(4, "h")
    assert first.time == np.datetime64("2021-03-04T01:59:37.5")
    assert abs(xr.corr(first.travel_time / first.sigma, second.travel_time / second.sigma)) < 0.1


def test_channels_that_are_picked_and_reordered_keep_their_kernels_and_noise(quiet_times):
    picked = ["p1_ns_15", "f_oi_12", "p1_oi_15"]
    (kernels, noise), (some_kernels, some_noise) = map(
        daskrecon.born_kernels, (quiet_times, quiet_times.sel(channel=picked))
    )
    wanted = kernels.kernel.sel(channel=picked, depth=some_kernels.depth)
    assert np.abs(some_kernels.kernel - wanted).max() < 5e-3 * np.abs(wanted).max()
    wanted = noise.noise_covariance.sel(channel=picked, other_channel=picked)
    assert np.abs(some_noise.noise_covariance - wanted).max() < 1e-4 * wanted.max()


def test_the_pictures_show_the_windows_and_the_planted_ratios(quiet_times):
    spectrum, diagram, planted = Figure().subplots(3)
    daskrecon.plots.wave_spectrum(quiet_times, ax=spectrum)
    assert [text.get_text() for text in spectrum.get_legend().get_texts()] == ["f", "p1"]

    daskrecon.plots.time_distance(quiet_times, filter="p1", ax=diagram)
    mesh, bars = diagram.collections
    distance, lag = mesh.get_coordinates()[0, :-1, 0], mesh.get_coordinates()[:-1, 0, 1]
    for (radius, start), (_, stop) in bars.get_segments():
        assert start < lag[np.abs(mesh.get_array()[:, np.searchsorted(distance, radius)]).argmax()] < stop

    daskrecon.plots.planted_flow(quiet_times, ax=planted)
    assert list(planted.lines[0].get_ydata()) == list(
        quiet_times.planted_ratio.sel(channel=["f_we_7", "f_we_12"])
    )
