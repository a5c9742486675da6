"""Where a tracked tile lies on the Sun, from its FITS keywords."""

import math
from typing import Any


def place_in_header(keys: dict[str, Any]) -> dict[str, float]:
    """The tile's centre in degrees: latitude, Carrington longitude, and how far west and off centre it is seen."""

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
