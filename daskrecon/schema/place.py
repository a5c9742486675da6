"""The numbers that say where a tile lies on the Sun and on the disc, and how it moves."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from daskrecon.numerics.arrays import Array
from daskrecon.numerics.waves.remapping import SYNODIC_RATE, postel, tile_axes
from daskrecon.schema.units import DEGREE, SOLAR_RADIUS, SPEED

Place = dict[str, float]  # those of PLACE that are known, for x = y = 0 at the middle time

PLACE = {
    "latitude": {"units": "degree", "long_name": "latitude"},
    "longitude": {"units": "degree", "long_name": "Carrington longitude"},
    "central_meridian_distance": {"units": "degree", "long_name": "longitude west of the central meridian"},
    "observer_latitude": {"units": "degree", "long_name": "latitude of the disc's centre, B0"},
    "angle_from_disc_centre": {"units": "degree", "long_name": "angle from the disc's centre"},
    "tracking_velocity": {"units": SPEED, "long_name": "westward speed of the tile in Carrington's frame"},
}


def axes_of(place: Mapping[str, float]) -> Array | None:
    """The rotation from the tile's frame to the observer's, if the tile's place on the disc is known."""
    if not {"latitude", "central_meridian_distance"} <= place.keys():
        return None
    return tile_axes(place["latitude"], place["central_meridian_distance"], place.get("observer_latitude", 0))


def with_angle(place: Mapping[str, float]) -> Place:
    """What is known of `place`, with the angle from the disc's centre that follows from the rest."""
    known = {name: float(value) for name, value in place.items() if not math.isnan(value)}
    if (axes := axes_of(known)) is not None:
        known["angle_from_disc_centre"] = math.degrees(math.acos(np.clip(axes[2, 2], -1, 1)))
    return {name: round(value, 6) for name, value in known.items()}


def moved(place: Place, seconds: float) -> Place:
    """The place of a tracked tile so many `seconds` later."""
    circle = DEGREE * math.cos(math.radians(place.get("latitude", 0)))
    west = 1e-6 * place.get("tracking_velocity", 0) * seconds / circle
    changes = {"longitude": west, "central_meridian_distance": west + SYNODIC_RATE * seconds}
    return with_angle({name: value + changes.get(name, 0) for name, value in place.items()})


def line_of_sight(place: Place, y: float, x: float) -> Array | None:
    """The unit vector to the observer, along x, y and up, at the point `y`, `x` in Mm; None if unknown."""
    if (axes := axes_of(place)) is None:
        return None
    up = postel(np.array(y / SOLAR_RADIUS), np.array(x / SOLAR_RADIUS))
    # The tile's axes are carried to that point along a great circle.
    carried = axes[2, :2] - up[:2] * (axes[2] @ up + axes[2, 2]) / (1 + up[2])
    return np.append(carried, axes[2] @ up)


def place_coordinates(places: Sequence[Place]) -> dict[str, xr.Variable]:
    """Along ``member``, those that any member has."""
    return {
        name: xr.Variable("member", [place.get(name, np.nan) for place in places], attrs)
        for name, attrs in PLACE.items()
        if any(name in place for place in places)
    }
