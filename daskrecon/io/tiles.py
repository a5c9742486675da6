"""Where a tracked tile and its pixels lie on the Sun, from its FITS keywords."""

import math
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from daskrecon.errors import InputError
from daskrecon.io.stored_arrays import Stored
from daskrecon.schema import axes
from daskrecon.schema.units import DEGREE, LENGTH, unit_factor

LEAST_COVERAGE = 0.7  # the share of a tile's frames that must have been observed
FAR_FROM_CENTRE = 45.0  # degrees
FORESHORTENED = (
    "The kernels leave out foreshortening and centre-to-limb effects, so expect a false flow along "
    "the line to "
    "the centre."
)


def tile_axis(array: Stored, dim: str, source: str) -> xr.Variable:
    """The coordinate `dim` from the reference pixel, or else the middle one: in Mm, or without a
    unit in pixels.
    """
    number = "xy".index(dim) + 1
    axis, keys = len(array.shape) - number, array.keywords
    if array.dims.get(axis, dim) != dim:
        fault = f"its first two axes are {keys.get('CTYPE1')} and {keys.get('CTYPE2')}"
        raise InputError(source, fault, "Store x along NAXIS1 and y along NAXIS2.")
    if axis in array.unusable:
        raise InputError(source, array.unusable[axis], "Track and remap the images onto the Sun first.")
    if turned := next((key for key in ("MAP_PA", "MAPPA") if str(keys.get(key, 0)).strip("-0.")), None):
        fault = f"its map is turned, with {turned} = {keys[turned]}"
        raise InputError(source, fault, "Remap it with x to the west and y to the north.")
    size, stated = array.shape[axis], array.coords.get(axis)
    pixels = np.arange(1, size + 1) - float(keys.get(f"CRPIX{number}", (size + 1) / 2))
    step = 1.0 if stated is None else axes.spacing(stated.values)
    if stated is not None and stated.attrs["units"]:
        with suppress(InputError):  # Pixels or arcseconds are no length on the Sun.
            step *= unit_factor(stated.attrs["units"], LENGTH, dim, source, degrees=True)
            return xr.Variable(dim, np.round(step * pixels, 9), {"units": LENGTH})
    if isinstance(scale := keys.get("MAPSCALE"), int | float):
        return xr.Variable(dim, np.round(np.sign(step) * scale * DEGREE * pixels, 9), {"units": LENGTH})
    return xr.Variable(dim, np.sign(step) * pixels)


def place_in_header(keys: dict[str, Any]) -> dict[str, float]:
    """The tile's centre in degrees: on the Sun, and as seen from the Earth."""

    def first(*names: str) -> float:
        return next(
            (float(keys[name]) for name in names if isinstance(keys.get(name), int | float)), math.nan
        )

    frame = str(keys.get("CTYPE1", "")).upper()[:4]
    latitude = first("LATHG", *["CRVAL2"] * (frame in ("CRLN", "HGLN")))
    longitude = first("LONHG", *["CRVAL1"] * (frame == "CRLN"))
    west = first("LONCM", *["CRVAL1"] * (frame == "HGLN"))
    if math.isnan(west):
        west = (longitude - first("CRLN_OBS", "CMLON") + 180) % 360 - 180
    tilt = first("CRLT_OBS", "HGLT_OBS")
    b, b0, west_rad = (math.radians(angle) for angle in (latitude, 0 if math.isnan(tilt) else tilt, west))
    cosine = math.sin(b) * math.sin(b0) + math.cos(b) * math.cos(b0) * math.cos(west_rad)
    found = {
        "latitude": latitude,
        "longitude": longitude,
        "central_meridian_distance": west,
        "angle_from_disc_centre": math.degrees(math.acos(min(cosine, 1))),
    }
    return {name: round(value, 6) for name, value in found.items() if not math.isnan(value)}
