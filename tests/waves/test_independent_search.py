"""Measured times bring independent data in which `average` can find its cells."""

import json
import warnings

import numpy as np
import pytest

import daskrecon
from tests.waves.conftest import FEW

SEARCH = {"threshold": 1.0, "width": 40, "covariance": False, "detection_channel": "f_oi_12"}


def averaged(times, **options):
    with warnings.catch_warnings(action="ignore", category=daskrecon.DataWarning):
        return daskrecon.average(times, **SEARCH, **options)


def at_the_centre(average):
    """The searched time over its noise. These cubes have no flow, so anything there is selection bias."""
    centre = average.sel(channel="f_oi_12").sel(x=0, y=0, method="nearest")
    return (centre.travel_time / centre.sigma).item()


def test_each_half_of_a_cube_is_searched_in_the_other(quiet, tmp_path):
    quiet.to_netcdf(cube := tmp_path / "cube.nc")
    halves = [tmp_path / f"{half}.nc" for half in ("first", "second")]
    for path in halves:
        daskrecon.measure(cube, path, half=path.stem, **FEW).close()
    both, alone = averaged(halves), averaged(halves[0], allow_bias=True)
    assert json.loads(both.settings)["cells"] == "independent maps"
    assert at_the_centre(alone) < -3 < at_the_centre(both) < 3


def test_without_halves_the_searched_filter_is_left_out(quiet_times):
    with pytest.warns(daskrecon.DataWarning, match="share its noise are left out"):
        average = daskrecon.average(quiet_times, **SEARCH)
    kept = np.isfinite(average.sigma).squeeze().values
    assert kept.tolist() == [label.startswith("p1") for label in average.channel.values]


def test_a_search_in_the_same_frames_is_refused_unless_its_filter_is_another(quiet):
    dated = quiet.assign_coords(time=np.datetime64("2024-01-01", "ns") + quiet.time.values.astype("m8[s]"))
    whole, half = (daskrecon.measure(dated, half=half, **FEW) for half in (None, "first"))
    with pytest.raises(daskrecon.InputError, match="not independent"):
        averaged(half, detect_on=whole)
    others = half.sel(channel=half["filter"] == "p1")
    assert json.loads(averaged(others, detect_on=whole).settings)["cells"] == "independent maps"
