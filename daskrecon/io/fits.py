"""FITS images, with what their headers say about each axis."""

import os
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from threading import RLock
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskrecon.errors import notify
from daskrecon.io.files import unpacked
from daskrecon.io.fits_coordinates import World
from daskrecon.io.stored_arrays import Contents, Stored
from daskrecon.schema import limits
from daskrecon.schema.dates import parse_date
from daskrecon.schema.units import says_sine, unit_in

_AXIS_TYPES = {
    "x": r"x|solar.?x|(cr|hg|hp)ln.*|lon\w*",
    "y": r"y|solar.?y|(cr|hg|hp)lt.*|(sine?.?)?lat\w*",
    "target_depth": r"target.*",
    "depth": r"depth.*|dept-tab",
    "height": r"height.*",
    "z": r"z",
    "component": r"comp\w*",
    "flow_component": r"flow.*",
    "member": r"member|time|utc|tai",
}
_CUT_SHORT = r"(?is).*(validating header|END card)"
_WARNINGS = RLock()  # Their filters belong to the whole process.


@contextmanager
def _quietly() -> Iterator[Any]:
    from astropy.io import fits  # Slow to load.

    with _WARNINGS, warnings.catch_warnings():
        # Real headers break many small rules. But astropy also only warns as it drops a damaged extension.
        warnings.filterwarnings("ignore", module="astropy")
        warnings.filterwarnings("ignore", category=fits.verify.VerifyWarning)
        warnings.filterwarnings("error", _CUT_SHORT)
        yield partial(fits.open, memmap=False, do_not_scale_image_data=True, lazy_load_hdus=False)


@contextmanager
def _opened(path: str) -> Iterator[Any]:
    # Given a name, astropy would fetch one that looks like a URL.
    with _quietly() as open_fits, unpacked(path) as file, open_fits(file) as units:
        # Some programs leave out the zeros that fill the last block, and no value is lost by that.
        last, size = units.fileinfo(len(units) - 1), os.fstat(file.fileno()).st_size
        if size < last["datLoc"] + last["datSpan"] and size != last["datLoc"] + units[-1].size:
            raise ValueError(f"it is truncated, after {size:,} bytes")
        yield units


def read_fits(path: str) -> Contents:
    arrays: list[Stored] = []
    with _opened(path) as units:
        primary = _keywords(units[0].header)
        for index, unit in enumerate(units):
            if not unit.is_image or not unit.shape:
                continue
            keys = _with_inherited(_keywords(unit.header), primary, unit.shape == units[0].shape)
            comments = {card.keyword: card.comment for card in (*units[0].header.cards, *unit.header.cards)}
            taken = any(array.name == unit.name for array in arrays)
            name = unit.name if unit.name and not taken else f"{unit.name or 'HDU'}{index}"
            dtype = np.dtype("f4" if keys["BITPIX"] in (8, 16, -32) else "f8")
            load = partial(_load, path, index, dtype, keys.get("BLANK"))
            array = Stored(path, name, tuple(unit.shape), dtype, load)
            array.attrs = {"units": _units(keys, comments), "telescope": str(keys.get("TELESCOP", ""))}
            _describe_axes(array, World(path, keys, comments, array.shape[::-1]), units)
            _describe_observation(array, keys, comments)
            array.keywords, array.in_parts = keys, partial(_in_parts, path, index, dtype, keys.get("BLANK"))
            arrays.append(array)
    attrs = {
        ours: primary[key]
        for ours, key in [("periodic", "PERIODIC"), ("daskrecon_kind", "DRKIND")]
        if key in primary
    }
    return Contents(path, "FITS", arrays, "as NumPy shows them, with NAXIS1 last", attrs)


def _keywords(header: Any) -> dict[str, Any]:
    """The keywords that have a value. HMI writes an unquoted nan for those that have none."""
    keys = {}
    for card in header.cards:
        card.verify("silentfix+ignore")
        value = card.value
        if isinstance(value, str | int | float) and str(value).strip().lower() not in ("", "nan", "-nan"):
            keys[card.keyword] = value
    return keys


def _with_inherited(own: dict[str, Any], primary: dict[str, Any], same_shape: bool) -> dict[str, Any]:
    """An extension takes all keywords of an empty primary header, as compressed images need.

    From a primary image it takes them if it says INHERIT, and otherwise only the unit of its own kind.
    """
    if not primary.get("NAXIS"):
        return primary | own
    if own.get("INHERIT"):
        return {key: value for key, value in primary.items() if key != "BLANK"} | own
    return ({"BUNIT": primary["BUNIT"]} if same_shape and "BUNIT" in primary else {}) | own


def _units(keys: dict[str, Any], comments: dict[str, str]) -> str:
    stated = (str(keys[key]) for key in ("BUNIT", "BUNITS", "UNITS", "UNIT") if key in keys)
    remarks = (unit_in(comments.get(key)) for key in ("BUNIT", "BSCALE", "DATAMAX", "DATAMIN"))
    return next(stated, "") or next(filter(None, remarks), "")


def _load(path: str, index: int, dtype: np.dtype[Any], blank: Any) -> NDArray[Any]:
    with _opened(path) as units:
        return _scaled(units[index].data, _keywords(units[index].header), dtype, blank)


@contextmanager
def _in_parts(path: str, index: int, dtype: np.dtype[Any], blank: Any) -> Iterator[Callable[[Any], Any]]:
    with unpacked(path) as file:
        with _quietly() as open_fits:
            units = open_fits(file)
            keys = _keywords(units[index].header)
        with units:
            yield lambda place: _scaled(units[index].section[place], keys, dtype, blank)


def _scaled(stored: NDArray[Any], keys: dict[str, Any], dtype: np.dtype[Any], blank: Any) -> NDArray[Any]:
    """Scaled here, because astropy overlooks BLANK in unsigned and in floating-point images."""
    values = stored.astype(dtype)
    if keys.keys() & {"BSCALE", "BZERO"}:
        values *= float(keys.get("BSCALE", 1))
        values += float(keys.get("BZERO", 0))
    if blank is not None:
        # A mark that the stored type cannot hold, such as 65535, is that of the unsigned value.
        scaled = stored.dtype.kind in "iu" and float(blank) > np.iinfo(stored.dtype).max
        values[(values if scaled else stored) == float(blank)] = np.nan
    return values


def _describe_axes(array: Stored, world: World, units: Any) -> None:
    for axis, size in enumerate(array.shape):
        limits.check_size(size, limits.MAX_MEMBERS, "points along one axis", array.source)
        pixel_axis = len(array.shape) - axis
        n = world.along(pixel_axis) or pixel_axis
        kind = world.kind(n)
        name = next((name for name, form in _AXIS_TYPES.items() if re.fullmatch(form, kind, re.I)), None)
        if name or kind.upper() not in ("", "LINEAR", "PIXEL"):
            array.dims[axis] = name or kind
        elif n != pixel_axis and n <= 2:
            array.dims[axis] = "xy"[n - 1]
        if name in ("component", "flow_component", "member"):
            continue
        if fault := world.fault(pixel_axis):
            array.unusable[axis] = fault
        elif (values := world.values(pixel_axis, n, units)) is not None:
            attrs: dict[str, Any] = {
                "units": world.units(n),
                "unit_keyword": f"CUNIT{n}",
                "centred": f"CRPIX{pixel_axis}" in world.keys,
            }
            if "deg" in attrs["units"].lower() and not kind.endswith("-TAB"):
                values = _about_the_centre(array, world, n, values)
            elif says_sine(attrs["units"]):
                notify(f"{array.source}: the rows are taken to be in equal steps of the sine of latitude.")
            elif not attrs["centred"] and f"CRVAL{n}" in world.keys and size > 1:
                notify(f"{array.source}: without CRPIX{pixel_axis}, CRVAL{n} is one step before pixel 1.")
            array.coords[axis] = xr.DataArray(values, name=name or f"axis {n}", attrs=attrs)
    if world.turned:
        notify(
            f"{array.source}: the image is rotated, and is turned back; vx and vy are taken to point along "
            "the world's axes, not the image's. If they do not, relabel them with `components`."
        )


def _about_the_centre(array: Stored, world: World, n: int, angles: NDArray[Any]) -> NDArray[Any]:
    """Angles from the reference point, whose own place on the Sun is kept beside them."""
    kind, centre = world.kind(n), world.number(f"CRVAL{n}")
    north = bool(re.fullmatch(_AXIS_TYPES["y"], kind, re.I)) or (
        n == 2 and not re.fullmatch(_AXIS_TYPES["x"], kind, re.I)
    )
    if f"CRVAL{n}" in world.keys:
        attrs = {"units": "degree", "projection": kind[5:8] if kind[4:5] == "-" else "none"}
        array.scalars["latitude" if north else "longitude"] = xr.Variable((), centre, attrs)
    if north and kind.endswith(("-CAR", "-CEA")) and np.abs(angles - centre).max() > 20:
        notify(
            f"{array.source}: {kind} pixels are taken as equal on the Sun, but more than 20 degrees "
            "from the projection's equator their width is off by over 6%."
        )
    return np.round(angles - centre, 12)


def _describe_observation(array: Stored, keys: dict[str, Any], comments: dict[str, str]) -> None:
    if time := next((keys[key] for key in ("MIDTIME", "T_REC", "T_OBS", "DATE-OBS") if key in keys), None):
        date = parse_date(time)
        array.scalars["time"] = xr.Variable((), str(time) if date is None else date)
    if depth := re.fullmatch(r"\s*([-+]?\.?\d[\d.]*(?:e[-+]?\d+)?)\s*([a-z]*)", str(keys.get("DEPTH")), re.I):
        remark = comments.get("DEPTH", "")
        units = depth[2] or unit_in(remark) or unit_in(f"[{remark}]")
        array.scalars["depth"] = xr.Variable((), float(depth[1]), {"units": units})
