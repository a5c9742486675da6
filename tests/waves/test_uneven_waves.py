"""Times stay those of the kernels where the waves are weak, seen from the side, or interrupted."""

import numpy as np
import pytest
import xarray as xr
from scipy import signal

import daskrecon
from daskrecon import DataWarning, InputError
from daskrecon.numerics.waves.gaps import without_gaps
from tests.waves.conftest import FEW


def slope(found, right):
    return float((found * right).sum() / (right**2).where(found.notnull()).sum())


@pytest.fixture(scope="module")
def spotted(quiet):
    weak = 1 - 0.5 * np.exp(-((np.hypot(quiet.x - 60, quiet.y - 60) / 22) ** 4))
    with pytest.warns(DataWarning, match="as in a magnetic region"):
        return daskrecon.measure(quiet.doppler.copy(data=quiet.doppler * weak), **FEW)


def test_weak_waves_are_marked_and_give_the_same_times(spotted, quiet_times):
    """Left alone, the times in the middle would be a third of the right ones."""
    away = np.hypot(spotted.x - 60, spotted.y - 60)
    assert spotted.wave_power.where(away < 10).mean() == pytest.approx(0.26, abs=0.05)
    assert quiet_times.wave_power.mean() == pytest.approx(1, abs=0.05)
    assert "magnetic" not in quiet_times.warnings
    for zone in (away < 15, away > 35):
        assert slope(spotted.travel_time.where(zone), quiet_times.travel_time) == pytest.approx(1, abs=0.12)


def test_a_taper_leaves_the_times_in_the_middle_as_they_were(quiet, quiet_times):
    taper = np.outer(*(signal.windows.tukey(quiet.sizes[d], 0.3) for d in "yx"))
    times = daskrecon.measure(quiet.doppler.copy(data=quiet.doppler * taper), **FEW)
    middle = {"y": slice(35, 85), "x": slice(35, 90)}
    assert slope(times.travel_time.sel(middle), quiet_times.travel_time.sel(middle)) == pytest.approx(
        1, abs=0.08
    )


def test_wave_power_reaches_the_result_and_average_can_leave_weak_waves_out(spotted, tmp_path):
    daskrecon.save(spotted, tmp_path / "times.nc")
    options = {"method": "sola", "depths": [1.0], "realisations": 2}
    with daskrecon.run_campaign(tmp_path / "times.nc", None, tmp_path / "flow.nc", **options) as result:
        np.testing.assert_array_equal(result.wave_power, spotted.wave_power)
    cells = xr.Dataset({name: ("cell", [at], {"units": "Mm"}) for name, at in (("x", 42.0), ("y", 60.0))})
    mean = daskrecon.average(tmp_path / "times.nc", catalogue=cells, width=40, least_wave_power=0.6)
    assert mean.travel_time.sel(y=0, x=[-15, 15]).isnull().all("channel").values.ravel().tolist() == [
        False,
        True,
    ]
    with pytest.raises(InputError, match="no wave_power"):
        daskrecon.average(spotted.drop_vars("wave_power"), least_wave_power=0.6)


def test_a_tile_seen_from_the_side_gives_the_times_of_one_seen_from_above(quiet, quiet_times):
    """The cube is tilted by 55° about y, in the convention of NumPy's transforms, and is blurred along x."""
    omega, k_y, k_x = np.meshgrid(
        *(
            2 * np.pi * np.fft.fftfreq(n, step)
            for n, step in zip(quiet.doppler.shape, (45, 2, 2), strict=True)
        ),
        indexing="ij",
    )
    along = k_x * np.minimum(274e-6 / np.maximum(omega**2, 1e-12), 1 / np.maximum(np.hypot(k_y, k_x), 1e-9))
    seen = (np.cos(np.radians(55)) - 1j * np.sin(np.radians(55)) * along) * np.exp(-0.3 * k_x**2)
    tilted = quiet.doppler.copy(data=np.fft.ifftn(np.fft.fftn(quiet.doppler) * seen).real)
    placed, unplaced = (
        xr.corr(daskrecon.measure(cube, **FEW).travel_time, quiet_times.travel_time, ["y", "x"])
        for cube in (tilted.assign_coords(latitude=0.0, central_meridian_distance=55.0), tilted)
    )
    assert placed.min() > 0.97
    assert (1 - placed).mean() < (1 - unplaced).mean() / 2


def test_gaps_are_taken_out_of_an_expected_spectrum_exactly():
    kept, cycles = np.random.default_rng(0).random(40) > 0.25, np.arange(90)
    lags = np.subtract.outer(*[np.arange(40)] * 2)
    covariance, waves = (
        0.9 ** np.abs(lags) * np.exp(0.7j * lags),
        np.exp(-2j * np.pi * cycles[:, None, None] * lags / 90),
    )
    whole, gapped = (
        (waves * covariance * pairs).sum(axis=(1, 2)).real for pairs in (1, np.outer(kept, kept))
    )
    assert np.abs(gapped @ without_gaps(kept, 90, cycles) - whole).max() < 0.01 * whole.max()


def test_a_drift_gives_the_same_times_through_gaps_that_a_tracker_has_filled(quiet, quiet_times):
    turn = np.exp(-2j * np.pi * np.fft.fftfreq(quiet.x.size, 2.0) * 1e-4 * quiet.time.values[:, None, None])
    moved = quiet.doppler.copy(data=np.fft.ifft(np.fft.fft(quiet.doppler) * turn).real)
    kept = (np.arange(320) + 20) % 37 >= 8

    def response(one, other):
        return (one.travel_time - other.travel_time).mean(["y", "x"]).values[1::3]

    gapped = [daskrecon.measure(cube[kept].interp(time=cube.time), **FEW) for cube in (moved, quiet.doppler)]
    assert gapped[0].duty_cycle == pytest.approx(kept.mean())
    assert response(*gapped) == pytest.approx(
        response(daskrecon.measure(moved, **FEW), quiet_times), rel=0.06
    )
