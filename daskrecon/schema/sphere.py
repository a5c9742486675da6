"""Heliographic coordinates as distances on the Sun."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskrecon.errors import InputError, notify
from daskrecon.schema import axes
from daskrecon.schema.units import DEGREE, SOLAR_RADIUS, is_degree, says_sine, unit_text

LONGITUDES = ("longitude", "lon")
SINES = ("sine_latitude", "sin_latitude", "sin_lat", "sinlat", "slat")
LATITUDES = ("latitude", "lat", *SINES)
CIRCLE = 360 * DEGREE  # Mm


def distances(data: xr.Dataset, name: str, source: object) -> NDArray[np.float64]:
    """A horizontal coordinate in Mm, in the file's order."""
    units = unit_text(data.variables[name].attrs.get("units")) if name in data.variables else ""
    if says_sine(units) or (name.lower() in SINES and units in ("", "1")):
        return _from_sines(axes.coordinate_values(data, name, source), name, source)
    if name.lower() in (*LONGITUDES, *LATITUDES) and units.lower() in ("", "rad", "radian", "radians"):
        if not units:
            notify(f"{source}: {name} has no units; assuming degrees.")
        return axes.coordinate_values(data, name, source) * (SOLAR_RADIUS if units else DEGREE)
    return axes.lengths(data, name, source, degrees=True)


def distances_west(data: xr.Dataset, name: str, source: object) -> NDArray[np.float64]:
    """As `distances`, for x: a longitude is continued where it wraps round."""
    values = distances(data, name, source)
    return unwrapped(values) if is_angle(name, data.variables[name].attrs) else values


def _from_sines(sines: NDArray[np.float64], name: str, source: object) -> NDArray[np.float64]:
    values = SOLAR_RADIUS * np.arcsin(np.clip(sines, -1, 1))
    if np.abs(sines).max() > 1 or (axes.is_even(np.sort(sines)) and not axes.is_even(np.sort(values))):
        raise InputError(
            source,
            f"{name} is the sine of latitude, from {sines.min():.3g} to {sines.max():.3g}, "
            "so its rows are not evenly spaced on the Sun",
            "Remap a patch about its own centre, onto equal steps in degrees.",
        )
    return values


def is_angle(name: object, attrs: dict[Any, Any]) -> bool:
    """Whether a coordinate along x comes round to itself."""
    units = unit_text(attrs.get("units"))
    if str(name).lower() in LONGITUDES and units.lower() in ("", "rad", "radian", "radians"):
        return True
    return ("deg" in units.lower() or "°" in units) and is_degree(units)


def unwrapped(x: NDArray[np.float64]) -> NDArray[np.float64]:
    """Longitudes in Mm, in any order, continued where the patch crosses the end of their range."""
    ordered = np.sort(x)
    steps = np.diff(ordered)
    if not steps.size or steps.max() < 1.5 * max(CIRCLE - np.ptp(x), steps.min()):
        return x
    beyond = x <= ordered[steps.argmax()]
    return x + CIRCLE * (beyond.astype(int) - beyond[0])


def check_latitude(name: object, attrs: dict[Any, Any], y: NDArray[np.float64], source: object) -> None:
    """Warn if `name` is a longitude, and the rows `y` lie where its degrees are shorter."""
    latitude = np.abs(y).max() / DEGREE
    if str(name).lower() in LONGITUDES and is_angle(name, attrs) and 20 < latitude <= 90:
        notify(
            f"{source}: a degree of longitude is taken as {DEGREE:.2f} Mm, "
            f"but at latitude {latitude:.0f} it is {1 - np.cos(np.radians(latitude)):.0%} shorter; "
            "remap the patch about its own centre."
        )


def projected(
    places: NDArray[np.float64], centre: NDArray[np.float64], projection: str, source: object
) -> NDArray[np.float64]:
    """(y, x) in Mm from a tile's `centre`, for `places` as (latitude, longitude) in degrees.

    `projection` is a code of FITS, such as ARC for Postel's, or "none" for plain differences.
    """
    from astropy.wcs import WCS  # Slow to load.

    if projection == "none":
        return ((places - centre + 180) % 360 - 180) * DEGREE
    world = WCS(naxis=2)
    try:
        world.wcs.ctype, world.wcs.crval = [f"CRLN-{projection}", f"CRLT-{projection}"], centre[::-1]
        return np.asarray(world.wcs_world2pix(places[:, ::-1], 1)[:, ::-1] * DEGREE)
    except ValueError as error:
        remedy = "List the cells by x and y as the maps have them."
        raise InputError(
            source, f"no longitude can be placed in its projection {projection}", remedy
        ) from error
