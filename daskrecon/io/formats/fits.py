"""FITS images, with what their headers say about each axis."""

import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskrecon.errors import notify
from daskrecon.io.formats.stored import Contents, Stored, optional_module
from daskrecon.schema import limits

_AXIS_TYPES = {
    "x": r"x|solar.?x|(cr|hg|hp)ln.*|lon\w*",
    "y": r"y|solar.?y|(cr|hg|hp)lt.*|lat\w*",
    "target_depth": r"target.*",
    "depth": r"depth.*|dept-tab",
    "height": r"height.*",
    "z": r"z",
    "component": r"comp\w*",
    "flow_component": r"flow.*",
    "member": r"member|time|utc|tai",
}
_CUT_SHORT = r"(?is).*(truncated|validating header|END card)"


@contextmanager
def _opened(path: str) -> Iterator[Any]:
    fits = optional_module("astropy.io.fits", "fits", path)
    with warnings.catch_warnings():
        # Real headers break many small rules. But astropy also only warns as it drops a damaged extension.
        warnings.filterwarnings("ignore", module="astropy")
        warnings.filterwarnings("ignore", category=fits.verify.VerifyWarning)
        warnings.filterwarnings("error", _CUT_SHORT)
        with (
            open(path, "rb") as file,  # noqa: PTH123 (given a name, astropy would fetch one that looks like a URL)
            fits.open(file, memmap=False, do_not_scale_image_data=True, lazy_load_hdus=False) as units,
        ):
            yield units


def read_fits(path: str) -> Contents:
    arrays: list[Stored] = []
    with _opened(path) as units:
        # A compressed image sits in an extension, and its keywords may be in the empty primary header.
        primary = _keywords(units[0].header)
        shared = {} if primary.get("NAXIS") else primary
        for index, unit in enumerate(units):
            if not unit.is_image or not unit.shape:
                continue
            keys = {**shared, **_keywords(unit.header)}
            taken = any(array.name == unit.name for array in arrays)
            name = unit.name if unit.name and not taken else f"{unit.name or 'HDU'}{index}"
            dtype = np.dtype("f4" if keys["BITPIX"] in (8, 16, -32) else "f8")
            array = Stored(path, name, tuple(unit.shape), dtype, partial(_load, path, index, dtype))
            array.attrs = {"units": str(keys.get("BUNIT", "")), "telescope": str(keys.get("TELESCOP", ""))}
            _describe_axes(array, keys, units)
            _describe_observation(array, keys, unit.header)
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


def _load(path: str, index: int, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Scaled here, because astropy overlooks BLANK in unsigned images."""
    with _opened(path) as units:
        keys = _keywords(units[index].header)
        stored = units[index].data
    values = stored.astype(dtype)
    values *= float(keys.get("BSCALE", 1))
    values += float(keys.get("BZERO", 0))
    if stored.dtype.kind in "iu" and "BLANK" in keys:
        values[stored == int(keys["BLANK"])] = np.nan
    return values


def _describe_axes(array: Stored, keys: dict[str, Any], units: Any) -> None:
    for axis, size in enumerate(array.shape):
        limits.check_size(size, limits.MAX_MEMBERS, "points along one axis", array.source)
        n = len(array.shape) - axis
        kind = str(keys.get(f"CTYPE{n}", "")).strip()
        name = next((name for name, form in _AXIS_TYPES.items() if re.fullmatch(form, kind, re.I)), None)
        if name or kind.upper() not in ("", "LINEAR", "PIXEL"):
            array.dims[axis] = name or kind
        if name in ("component", "flow_component", "member"):
            continue
        if fault := _axis_fault(keys, n, kind):
            array.unusable[axis] = fault
        elif (values := _axis_values(keys, n, size, units)) is not None:
            angle = re.match(r"(?i)(cr|hg)l[nt]", kind)
            unit = str(keys.get(f"CUNIT{n}", "deg" if angle else ""))
            if "deg" not in unit.lower() and not kind.endswith("-TAB"):
                values = values + float(keys.get(f"CRVAL{n}", 0))
            attrs = {"units": unit, "unit_keyword": f"CUNIT{n}", "centred": f"CRPIX{n}" in keys}
            array.coords[axis] = xr.DataArray(values, name=name or f"axis {n}", attrs=attrs)


def _axis_fault(keys: dict[str, Any], n: int, kind: str) -> str:
    """Why the header's coordinate along axis `n` is no distance along a row of pixels on the Sun."""
    skewed = [
        key
        for key, value in keys.items()
        if (match := re.fullmatch(r"(?:PC|CD)(\d)_(\d)", key))
        and match[1] != match[2]
        and str(n) in match.groups()
        and abs(float(value)) > 1e-4 * abs(float(keys.get(f"{key[:2]}{n}_{n}", 1)))
    ]
    if n <= 2 and abs(math.remainder(float(keys.get("CROTA2", 0)), 360)) > 0.01:
        skewed.append("CROTA2")
    if skewed:
        return f"the image is rotated ({skewed[0]} = {keys[skewed[0]]})"
    if kind.upper().startswith("HPL"):
        return f"CTYPE{n} = {kind} is an angle on the sky, not a distance on the Sun"
    if kind.upper().endswith("-LOG"):
        return f"CTYPE{n} = {kind} is logarithmic"
    return ""


def _axis_values(keys: dict[str, Any], n: int, size: int, units: Any) -> NDArray[np.float64] | None:
    """Offsets from the reference pixel, or the values that a look-up table lists."""
    if str(keys.get(f"CTYPE{n}")).endswith("-TAB"):
        table = np.ravel(units[keys[f"PS{n}_0"]].data[keys[f"PS{n}_1"]]).astype(float)
        return table if table.size == size else None
    if f"CD{n}_{n}" in keys:
        step = float(keys[f"CD{n}_{n}"])
    elif f"CDELT{n}" in keys or (size == 1 and f"CRVAL{n}" in keys):
        step = float(keys.get(f"CDELT{n}", 1)) * float(keys.get(f"PC{n}_{n}", 1))
    else:
        return None
    return step * (np.arange(1, size + 1) - float(keys.get(f"CRPIX{n}", 1)))


def _describe_observation(array: Stored, keys: dict[str, Any], header: Any) -> None:
    if time := next((keys[key] for key in ("T_REC", "T_OBS", "DATE-OBS") if key in keys), None):
        array.scalars["time"] = xr.Variable((), str(time))
    if isinstance(keys.get("DEPTH"), int | float):
        unit = re.match(r"\s*\[(.*?)\]", header.comments["DEPTH"] if "DEPTH" in header else "")
        array.scalars["depth"] = xr.Variable((), keys["DEPTH"], {"units": unit[1] if unit else ""})
    for axis, coordinate in array.coords.items():
        n = len(array.shape) - axis
        if "deg" in coordinate.attrs["units"].lower() and f"CRVAL{n}" in keys:
            north = array.dims.get(axis, "y" if n == 2 else "x") == "y"
            centre = float(keys[f"CRVAL{n}"])
            array.scalars["latitude" if north else "longitude"] = xr.Variable((), centre, {"units": "degree"})
            kind = str(keys.get(f"CTYPE{n}", ""))
            if north and kind.endswith(("-CAR", "-CEA")) and np.abs(coordinate.values).max() > 20:
                notify(
                    f"{array.source}: {kind} pixels are taken as equal on the Sun, but more than 20 degrees "
                    "from the projection's equator their width is off by over 6%."
                )
