"""A cell that moves at a known rate, in tiles that are tracked in other ways."""

import numpy as np
import pytest
import xarray as xr

import daskrecon
from daskrecon.synthetic.cells import Cell, planted_flow

PIXEL, DEGREE, DAY = 2.0, np.radians(696), np.timedelta64(24, "h")


def tile(day, x, speed=300.0, **coords):
    flow = planted_flow([Cell(speed=speed)], [(60, x)], (60, 70), [2.0], pixel=PIXEL)[["velocity"]]
    maps = flow.rename(depth="target_depth").drop_attrs(deep=False)
    maps["sigma"] = xr.full_like(maps.velocity.isel(y=0, x=0, drop=True), 0.1)
    return maps.assign_coords(time=np.datetime64("2024-01-01", "ns") + day * DAY, **coords)


def series(tiles):
    return xr.concat(tiles, "member", coords="different", compat="equals")


def outflow(average):
    """The x flow 8 Mm to either side of the centre, over that of a centred cell of 300 m/s."""
    found = average.velocity.sel(component="x", y=0, x=[-8, 8]).squeeze("target_depth").values
    return found / Cell(speed=300).velocity([2.0], [0], [-8, 8])[0, 0, 0]


def test_lags_follow_a_cell_through_tiles_that_drift_in_longitude_and_tell_places_apart():
    tiles = []
    for latitude, speed in ((0.0, 300), (30.0, 150)):
        moved = (
            0.5 * DEGREE * np.cos(np.radians(latitude))
        )  # Each day the tile lies half a degree further west.
        tiles += [
            tile(d, 70 - moved * d, speed / (1 + d), latitude=latitude, longitude=(359.7 + 0.5 * d) % 360)
            for d in (0, 1)
        ]
    found = daskrecon.average(
        series(tiles), lags=[-1, 0, 1], width=40, group_by="latitude", bins=[-10, 10, 40]
    )
    assert found.lag.values.tolist() == [-1, 0, 1] * 2
    assert found.cell_count.values.tolist() == [1, 2, 1] * 2
    assert found.member.values[2] == "-10 to 10, lag 1"
    np.testing.assert_allclose(outflow(found), np.outer([1, 0.75, 0.5, 0.5, 0.375, 0.25], [1, 1]), rtol=0.02)


@pytest.mark.parametrize(("frame", "speed"), [(50.0, 50.0), ("snodgrass", -88.3)])
def test_a_frame_moves_the_place(frame, speed):
    """At a latitude of 30 degrees, Snodgrass's rate is 0.1464 µrad/s under Carrington's."""
    tiles = [tile(d, 70 + speed * 0.0864 * d, latitude=30.0, longitude=10.0) for d in (0, 1)]
    np.testing.assert_allclose(
        outflow(daskrecon.average(series(tiles), lags=[1], frame=frame, width=40)), 1, rtol=0.02
    )


@pytest.mark.parametrize(("frame", "drift"), [("carrington", -60.0), ("tracked", 0.0)])
def test_tiles_without_a_longitude_move_at_their_tracking_velocity(frame, drift):
    tiles = [tile(d, 70 + drift * 0.0864 * d, tracking_velocity=60.0) for d in (0, 1)]
    np.testing.assert_allclose(
        outflow(daskrecon.average(series(tiles), lags=[1], frame=frame, width=40)), 1, rtol=0.02
    )


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (lambda maps: maps.drop_vars("time"), {}, "need the time"),
        (lambda maps: maps, {"lags": [3]}, "no two tiles of one place are 3 days apart"),
        (lambda maps: maps.isel(member=[0, 1, 1]), {}, "nothing tells their places apart"),
        (lambda maps: maps, {"frame": "snodgrass"}, "not known how they were tracked"),
        (lambda maps: maps, {"frame": "fast"}, "a speed in m/s"),
    ],
)
def test_refusals(change, options, words):
    with pytest.raises(daskrecon.InputError, match=words):
        daskrecon.average(change(series([tile(0, 70), tile(1, 70)])), **({"lags": [1]} | options))
