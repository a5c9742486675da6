"""Follow cells into the tiles that show their place some days before or after they were found."""

from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from daskrecon.analysis.grouping import Groups
from daskrecon.analysis.patches import Patch, member_values, origins, tile_angle
from daskrecon.campaign.members import Members
from daskrecon.errors import InputError, note, notify
from daskrecon.numerics.arrays import Array
from daskrecon.numerics.waves.remapping import snodgrass_velocity
from daskrecon.schema.units import DEGREE, SOLAR_RADIUS

_DAY = 86400.0  # s
_LAG_TOLERANCE = 0.05  # days
_SAME_PLACE = 3.0  # degrees; further apart, the axes of two tiles are turned against each other


def check_lags(members: Members, lags: Sequence[float], frame: float | str) -> Array:
    """The lags in days, or a refusal before the maps are searched."""
    try:
        days = np.unique(np.asarray(lags, float))
    except (TypeError, ValueError):
        days = np.empty(0)
    if not days.size or not np.isfinite(days).all():
        raise InputError("`lags`", f"they are {lags!r}", "List them in days, such as -1,0,1.")
    for lag in days:
        if (partners(members, lag, frame)[0] < 0).all():
            times = _days(members)
            fault = (
                f"no two tiles of one place are {lag:g} days apart; all {times.size} "
                f"span {np.ptp(times):.3g} days"
            )
            raise InputError(members.source, fault, "Give `lags` that their times differ by.")
    return days


def lagged(
    members: Members,
    cells: xr.Dataset,
    groups: Groups,
    lags: Array,
    frame: float | str,
    searched: Callable[[Array, Array], Array] | None,
) -> tuple[xr.Dataset, Groups]:
    """The `cells` once for each lag, in the members that show them then, and their new groups.

    A cell is left out where its own member and that of the lag make `searched` true.
    """
    grid, tables, places = Patch.of(members.header), [], []
    for n, lag in enumerate(lags):
        later, shift = partners(members, lag, frame)
        source = cells["source"].values
        centre = cells["centre"].values + shift[source] / grid.pixel
        centre = (centre + 0.5) % grid.shape - 0.5 if grid.periodic else centre
        kept = np.isin(later[source], members.good) & (
            (centre >= -0.5) & (centre <= np.subtract(grid.shape, 0.5))
        ).all(axis=1)
        table = cells.assign(source=("cell", later[source]), centre=(("cell", "axis"), centre))
        if searched and (biased := kept & searched(source, later[source])).any():
            fault = (
                f"a lag of {lag:g} days leads {biased.sum()} cells into the half or tile that was searched"
            )
            if not (kept := kept & ~biased).any():
                raise InputError(members.source, fault, "Drop that lag, or give `allow_bias=True`.")
            notify(f"To avoid a selection bias, cells are left out: {fault}.")
        tables.append(table.isel(cell=kept))
        places.append(groups.index[kept] * lags.size + n)
    filled, index = np.unique(np.concatenate(places), return_inverse=True)
    group, lag = np.divmod(filled, lags.size)
    if missing := np.setdiff1d(np.arange(lags.size), lag).tolist():
        fault = f"at a lag of {lags[missing[0]]:g} days no cell is left in any tile"
        raise InputError(members.source, fault, "Check `frame`, or give shorter `lags`.")
    prefixes = [f"{label}, " * (groups.labels.size > 1) for label in groups.labels[group]]
    labels = np.array([f"{prefix}lag {days:g}" for prefix, days in zip(prefixes, lags[lag], strict=True)])
    coordinates = {
        name: (dim, values[group], attrs) for name, (dim, values, attrs) in groups.coordinates.items()
    }
    coordinates["lag"] = ("member", lags[lag], {"units": "d", "long_name": "time since the cells were found"})
    if tile_angle(members.header, "longitude") is None and _tracking(members) is None:
        note("The tiles have no longitude, so their own x is taken to follow one place on the Sun.")
    return xr.concat(tables, "cell"), Groups(index, labels, coordinates)


def partners(members: Members, lag: float, frame: float | str) -> tuple[Array, Array]:
    """For each member, the one that shows its place `lag` days later, or -1; and the shift (y, x) in Mm.

    A tile's `longitude` is the Carrington longitude of its middle at its own time, so it tells how the tile
    was tracked. Without it, the tiles' own coordinates move at their `tracking_velocity`, or else are fixed
    in Carrington's frame.
    """
    header, days = members.header, _days(members)
    latitude, longitude = tile_angle(header, "latitude"), tile_angle(header, "longitude")
    speed, tracked = _speed(frame, latitude, members), _tracking(members)
    if longitude is None and tracked is not None:
        speed = speed - tracked
    speed = speed * _DAY / 1e6  # Mm a day
    latitude = np.zeros(days.size) if latitude is None else latitude
    start = origins(header)
    later, shift, order = np.full(days.size, -1), np.zeros((days.size, 2)), np.argsort(days)
    for own in range(days.size):
        ends = np.searchsorted(days[order], days[own] + lag + _LAG_TOLERANCE * np.array([-1, 1]))
        others = order[slice(*ends)] if lag else np.array([own])
        north = DEGREE * (latitude[own] - latitude[others])
        if longitude is None:
            moves = start[own] - start[others] + np.outer(north, [1, 0])
        else:
            west = (longitude[own] - longitude[others] + 180) % 360 - 180
            moves = np.stack([north, DEGREE * np.cos(np.radians(latitude[own])) * west], axis=1)
        moves[:, 1] += speed[own] * (days[others] - days[own])
        apart = np.hypot(*moves.T)
        if (apart <= _SAME_PLACE * DEGREE).any():
            if np.count_nonzero(apart <= apart.min() + 1e-6) > 1:
                fault = f"several tiles lie {lag:g} days after it, and nothing tells their places apart"
                raise InputError(members.names[own], fault, "Give the members a latitude and a longitude.")
            later[own], shift[own] = others[apart.argmin()], moves[apart.argmin()]
    return later, shift


def _days(members: Members) -> Array:
    if (times := members.times) is None:
        remedy = "Give each member a coordinate 'time' that holds a date."
        raise InputError(members.source, "`lags` need the time of every member", remedy)
    return (times - times.min()) / np.timedelta64(1, "D")


def _tracking(members: Members) -> Array | None:
    """Each member's `tracking_velocity` in m s⁻¹, if all have one."""
    if "tracking_velocity" not in members.header.coords:
        return None
    speeds = member_values(members.header, "tracking_velocity").astype(float)
    return speeds if np.isfinite(speeds).all() else None


def _speed(frame: float | str, latitude: Array | None, members: Members) -> Array:
    """Of the frame at each member, prograde in m s⁻¹ in Carrington's frame."""
    tracked = _tracking(members)
    if frame == "tracked":
        if tracked is None:
            fault = "not all of its tiles have a tracking_velocity"
            raise InputError(members.source, fault, "Add it in m/s, or choose another `frame`.")
        return tracked
    if frame == "snodgrass":
        if latitude is None or (tracked is None and tile_angle(members.header, "longitude") is None):
            fault = "its tiles have no latitude and longitude, so it is not known how they were tracked"
            raise InputError(members.source, fault, "Add both, or give `frame` as a speed against the tiles.")
        return snodgrass_velocity(latitude, SOLAR_RADIUS)
    try:
        return np.full(len(members), np.asarray_chkfinite(0 if frame == "carrington" else float(frame)))
    except (TypeError, ValueError):
        raise InputError(
            "`frame`", f"it is {frame!r}", "Give carrington, snodgrass, tracked or a speed in m/s."
        ) from None
