"""The header of a map on the Sun, such as a tracked cube or HMI's travel times: its axes, times and place."""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from daskrecon.errors import InputError, notify
from daskrecon.io.ephemeris import SAME_ANGLE, Date, Header, date_in, earth_at, from_mjd, offline, wrapped
from daskrecon.io.fits import World
from daskrecon.io.stored_arrays import Stored
from daskrecon.numerics.arrays import Array
from daskrecon.schema import axes
from daskrecon.schema.place import Place, with_angle
from daskrecon.schema.units import DEGREE, LENGTH, SOLAR_RADIUS, unit_factor

_TURNED = 2.0  # degrees between x and west, from which the user is warned
_TIME_UNITS = {"TIME": "s", "UTC": "s", "TAI": "s", "TT": "s", "MJD": "d"}  # by CTYPE, without a CUNIT
_SAME_TIME = 120.0  # s; it allows for a time scale that is not named


@dataclass(frozen=True)
class TileAxes:
    """In Mm, or in pixels without a unit, from the reference pixel; from the middle if that is outside."""

    y: xr.Variable
    x: xr.Variable
    origin: tuple[float, float]  # the longitude and latitude of x = y = 0 in the projection, or NaN


def tile_axes_of(
    array: Stored, source: str, positions: tuple[int, int], *, trust_map_scale: bool = False
) -> TileAxes:
    """`positions` are those of y and x in the array's shape. A trusted MapScale overrules CDELT."""
    header = Header(source, array.keywords)
    if turned := next((key for key in ("MAP_PA", "MAPPA", "POSANG") if abs(header.number(key)) > 0), None):
        fault = f"its map is turned, with {turned} = {header.text(turned)}"
        raise InputError(source, fault, "Remap it with x to the west and y to the north.")
    y, x = (_axis(array, header, *pair, trust_map_scale) for pair in zip(positions, "yx", strict=True))
    numbers = [len(array.shape) - position for position in positions[::-1]]
    kinds = [header.text(f"CTYPE{n}").upper() for n in numbers]
    centre = [header.number(f"CRVAL{n}") if kinds[0][:4] in ("CRLN", "HGLN") else math.nan for n in numbers]
    # A map that was cut from a larger one keeps the reference pixel of its parent.
    shift = np.array([0 if v.values.min() <= 0 <= v.values.max() else v.values[v.size // 2] for v in (x, y)])
    x, y = (v.copy(data=v.values - by) for v, by in zip((x, y), shift, strict=True))
    # JSOC's mtrack draws plain longitudes and latitudes. FITS would tilt the equator to the reference point.
    plain = "carree" in header.text("MAPPROJ").lower() or (
        kinds[0].endswith("-CAR")
        and ("ZONALTRK" in header.keys or header.text("MODULE").startswith("mtrack"))
    )
    if not (x.attrs and y.attrs and (plain or shift.any())):
        return TileAxes(y, x, (centre[0], centre[1]))
    scales: Any
    if plain:
        latitude = header.number(f"CRVAL{numbers[1]}", "LATHG") + shift[1] / DEGREE
        origin, scales = (
            (centre[0] + shift[0] / DEGREE, latitude),
            [np.cos(np.radians(np.nan_to_num(latitude))), 1],
        )
    elif math.isnan(sum(centre)):
        origin, scales = (math.nan, math.nan), [1, 1]
    else:
        origin, scales = _deprojected(source, kinds[0][5:8] or "ARC", centre, shift / DEGREE)
    x, y = (v.copy(data=v.values * scale) for v, scale in zip((x, y), scales, strict=True))
    return TileAxes(y, x, origin)


def _axis(array: Stored, header: Header, position: int, dim: str, trust_map_scale: bool) -> xr.Variable:
    number, size, source = len(array.shape) - position, array.shape[position], header.source
    if array.dims.get(position, dim) != dim:
        fault = f"its axis {number} is {header.text(f'CTYPE{number}')}, where {dim} is expected"
        raise InputError(source, fault, "Store x along NAXIS1 and y along NAXIS2.")
    if position in array.unusable:
        raise InputError(
            source, array.unusable[position], "`daskrecon.track` remaps images of the disc onto the Sun."
        )
    pixels, stated = np.arange(1.0, size + 1), array.coords.get(position)
    step = World(source, array.keywords, {}, array.shape[::-1]).matrix[number - 1, number - 1]
    reference, length = header.number(f"CRPIX{number}"), math.nan
    if stated is not None and stated.attrs["units"]:
        with suppress(InputError):  # Pixels or arcseconds are no length on the Sun.
            unit = unit_factor(stated.attrs["units"], LENGTH, dim, source, degrees=True)
            length = abs(axes.spacing(stated.values)) * unit
    scale = abs(header.number("MAPSCALE")) * DEGREE or math.nan
    # JSOC's export writes CDELT = 1 and CRPIX = 0 for keywords without a value.
    unset = abs(step) == 1 and reference == 0 and scale > 0
    stale = trust_map_scale and abs(length / scale - 1) > 0.01
    lengths = [(f"CDELT{number}", math.nan if unset else length), ("MapScale", scale)]
    length = header.agreed(dict(lengths[::-1] if stale else lengths), 0.01 * scale, "Mm")
    pixels -= (size + 1) / 2 if unset or stale or math.isnan(reference) else reference
    if math.isnan(length):
        return xr.Variable(dim, np.sign(step) * pixels)
    return xr.Variable(dim, np.round(np.sign(step) * length * pixels, 9), {"units": LENGTH})


def _deprojected(
    source: str, projection: str, centre: list[float], at: Array
) -> tuple[tuple[float, float], Array]:
    """The longitude and latitude `at` (x, y) degrees in a projection, and the length of a degree there."""
    from astropy.wcs import WCS  # Slow to load.

    world, step = WCS(naxis=2), 1e-3
    world.wcs.ctype, world.wcs.crval = [f"CRLN-{projection}", f"CRLT-{projection}"], centre
    with offline():
        origin, *beside = world.wcs_pix2world(at + step * np.array([[0, 0], [1, 0], [0, 1]]), 1)
    if not np.isfinite([origin, *beside]).all():
        raise InputError(source, "its pixels lie off the Sun", "Check CRPIX, CDELT and CUNIT.")
    steps = ((beside - origin + 180) % 360 - 180) * [np.cos(np.radians(origin[1])), 1] / step
    if abs(turn := math.degrees(math.atan2(steps[0, 1], steps[0, 0]))) > _TURNED:
        notify(
            f"{source}: it lies far from the centre of its projection, where x is turned by {turn:.0f} "
            "degrees from west. Remap it about its own centre."
        )
    return (origin[0], origin[1]), np.hypot(*steps.T)


def frame_times(
    array: Stored, source: str, position: int, cadence: float | None
) -> tuple[Array | None, Date | None]:
    """The seconds since the first frame, along the axis at `position`, and its date; None if unknown."""
    header, number, count = Header(source, array.keywords), len(array.shape) - position, array.shape[position]
    world, stated = World(source, array.keywords, {}, array.shape[::-1]), array.coords.get(position)
    kind, seconds = world.kind(number).upper().split("-")[0], None
    values = world.values(number, number, None) if stated is None else stated.values
    unit = world.units(number) or header.text("TIMEUNIT") or _TIME_UNITS.get(kind, "")
    nominal, tabled = header.number("CADENCE", "T_STEP", "TRECSTEP"), world.kind(number).endswith("-TAB")
    # JSOC's export writes CDELT = 1 for a keyword without a value.
    unset = header.number(f"CDELT{number}") == 1 and nominal > 0 and unit == "s" and not tabled
    if values is not None and unit and not unset:
        with suppress(InputError):  # It may count frames.
            seconds = values * unit_factor(unit, "s", f"CUNIT{number}", source)
    if seconds is not None:
        step = abs(float(np.median(np.diff(seconds))))
        header.agreed({f"CDELT{number}": step, "Cadence": nominal}, np.inf if cadence else 0.01 * step, "s")
        epoch = date_in(header.text(f"CRVAL{number}")) or header.date("DATEREF")
        if epoch := Date(from_mjd(0)) if kind == "MJD" else epoch:
            epoch = Date(epoch.value, kind.lower()) if kind in ("TAI", "TT") else epoch
            start = _agreed_start(header, epoch.later(seconds.min()), np.ptp(seconds))
            return seconds - seconds.min(), start
    elif step := cadence or np.nan_to_num(nominal):
        seconds = math.copysign(step, world.matrix[number - 1, number - 1]) * np.arange(count)
    else:
        return None, None
    span = np.ptp(seconds) * (cadence or step) / step if step else 0
    return seconds - seconds.min(), _agreed_start(header, None, span)


def _agreed_start(header: Header, by_axis: Date | None, span: float) -> Date | None:
    """The date of the first frame, for frames that `span` so many seconds."""
    shares = {"T_START": 0, "DATE-BEG": 0, "MIDTIME": 0.5, "DATE-OBS": 0, "T_OBS": 0, "T_REC": 0}
    shares |= {"DATE-AVG": 0.5, "T_STOP": 1, "DATE-END": 1}
    dates = {name: header.date(name) for name in shares}
    starts = {"the time axis": by_axis} | {
        name: date and date.later(-shares[name] * span) for name, date in dates.items()
    }
    known = {name: date for name, date in starts.items() if date}
    if not known:
        return None
    used, start = next(iter(known.items()))
    for name, date in known.items():
        late = date.since(start)
        if name in ("DATE-OBS", "T_OBS", "T_REC"):  # Programs give them any time within the cube.
            late -= np.clip(late, 0, span)
        header.agreed({used: 0, name: late}, _SAME_TIME, "s")
    return start


def place_of(header: Header, origin: tuple[float, float], middle: Date | None) -> Place:
    """Of x = y = 0, whose `origin` is that of `TileAxes`. The observer is the Earth, unless one is stated."""
    stonyhurst = any(header.text(f"CTYPE{n}").upper().startswith("HGLN") for n in (1, 2, 3))
    observer = header.observer(header.date("DATE-AVG", "T_OBS", "DATE-OBS") or middle)
    latitude = header.agreed({"the map's projection": origin[1], "LatHG": header.number("LATHG")}, SAME_ANGLE)
    longitudes = {
        "the map's projection": math.nan if stonyhurst else origin[0],
        "LonHG": header.number("LONHG"),
    }
    longitude = header.agreed(longitudes, SAME_ANGLE)
    # A cube's CRLN_OBS may be that of its first frame, but CMLon and LonCM are those of its middle.
    wests = {
        "the map's projection": origin[0] - np.nan_to_num(header.number("HGLN_OBS"))
        if stonyhurst
        else math.nan,
        "LonHG less CMLon": longitude - header.number("CMLON"),
        "LonCM": header.number("LONCM") + np.nan_to_num(longitude - header.number("LONHG")),
    }
    west = header.agreed(wests, SAME_ANGLE)
    place = {
        "latitude": latitude,
        "longitude": west + observer.longitude if math.isnan(longitude) else longitude,
        "central_meridian_distance": wrapped(longitude - observer.longitude if math.isnan(west) else west),
        "observer_latitude": observer.latitude,
        # In µrad s⁻¹, which times Mm is m s⁻¹.
        "tracking_velocity": header.number("ZONALTRK")
        * SOLAR_RADIUS
        * np.cos(np.radians(np.nan_to_num(latitude))),
    }
    return completed(place, middle, header.source)


def completed(place: dict[str, float], date: Date | None, source: str) -> Place:
    """`place`, and what follows from it for an observer on the Earth at this `date`."""
    place = {name: value for name, value in place.items() if not math.isnan(value)}
    if abs(place.get("latitude", 0)) > 90:
        raise InputError(source, f"its latitude is {place['latitude']:g} degrees", "Correct it.")
    wanted = {"longitude", "central_meridian_distance", "observer_latitude"}
    found = dict(place)
    if (
        date
        and "latitude" in place
        and wanted - place.keys()
        and (wanted - {"observer_latitude"}) & place.keys()
    ):
        earth = earth_at(date)
        found.setdefault("observer_latitude", earth.latitude)
        found.setdefault("central_meridian_distance", wrapped(found.get("longitude", 0) - earth.longitude))
        found.setdefault("longitude", (found["central_meridian_distance"] + earth.longitude) % 360)
    found = with_angle(found)
    if found.get("angle_from_disc_centre", 0) < 90:
        return found
    notify(f"{source}: its longitude and its time contradict each other, as they put it behind the limb.")
    return {name: found[name] for name in ("latitude", "longitude", "tracking_velocity") if name in found}


def dates_of(texts: Array) -> Array | None:
    """Text as dates on their own time scale; None unless all of it is."""
    dates = [date_in(axes.label_text(text)) for text in texts]
    return np.array([date.value for date in dates if date]) if all(dates) else None
