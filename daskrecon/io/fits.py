"""FITS images, with the world coordinates that their headers give each axis.

Astropy gives the turn of a projection. The rest is put together here, because astropy applies CROTA to
celestial axes only, drops the CDELT of a third axis beside a CD for two, and refuses units such as Degree.
"""

import math
import os
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, cached_property, partial
from threading import RLock
from typing import IO, Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskrecon.errors import InputError, notify
from daskrecon.io.files import unpacked
from daskrecon.io.rice import row_reader
from daskrecon.io.stored_arrays import Contents, Stored
from daskrecon.schema import limits
from daskrecon.schema.units import parse_date, says_sine, unit_in

_ANGLES = ("CROTA2", "CROTA1", "CROTA")
_SKEW = 2e-4  # radians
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
WARNINGS_LOCK = RLock()  # Their filters belong to the whole process.


def _turn(degrees: float, size: int) -> NDArray[np.float64]:
    matrix, (cosine, sine) = np.eye(size), (f(math.radians(degrees)) for f in (math.cos, math.sin))
    matrix[:2, :2] = np.array([[cosine, -sine], [sine, cosine]])[:size, :size]
    return matrix


@dataclass
class World:
    """A header's keywords and their comments. Pixel axes and world axes count from 1, as they do there."""

    source: str
    keys: dict[str, Any]
    comments: dict[str, str]
    shape: tuple[int, ...]  # NAXIS1 first

    def kind(self, n: int) -> str:
        return str(self.keys.get(f"CTYPE{n}", "")).strip()

    def number(self, key: str, default: float = 0.0) -> float:
        value = self.keys.get(key, default)
        return default if parse_date(value) else float(value)  # JSOC gives a time axis a date as its CRVAL.

    def _elements(self, name: str) -> dict[tuple[int, int], float]:
        """Those of PC or CD, also in the spellings of the drafts: PC001002 and PC01_02."""
        found = ((re.fullmatch(rf"{name}(?:0?(\d)_0?(\d)|00(\d)00(\d))", key), key) for key in self.keys)
        pairs = {(int(m[1] or m[3]) - 1, int(m[2] or m[4]) - 1): self.number(key) for m, key in found if m}
        return {pair: value for pair, value in pairs.items() if 0 <= min(pair) <= max(pair) < len(self.shape)}

    @cached_property
    def matrix(self) -> NDArray[np.float64]:
        """The step of each world axis (rows) along each pixel axis: from PC, or else CD, or else CROTA."""
        size, pc, cd = len(self.shape), self._elements("PC"), self._elements("CD")
        steps = np.array([self.number(f"CDELT{n}", 1) for n in range(1, size + 1)])
        matrix = np.eye(size) if pc else np.diag(steps)
        if not pc:
            matrix[[row for row, _ in cd]] = 0
        for pair, value in (pc or cd).items():
            matrix[pair] = value
        if pc:
            matrix *= steps[:, None]
        elif not cd:
            matrix = _turn(next(filter(None, map(self.number, _ANGLES)), 0), size) @ matrix
        return _turn(self._turn_of_the_pole(), size) @ matrix

    def _turn_of_the_pole(self) -> float:
        """The angle by which LONPOLE turns a projection about its reference point."""
        if not {"LONPOLE", "PV1_3"} & self.keys.keys() or not re.fullmatch(r"..LN-[A-Z]{3}", self.kind(1)):
            return 0
        from astropy.wcs import WCS

        wanted = r"(CTYPE|CRVAL)[12]|L(ON|AT)POLE|PV[12]_\d+"
        sphere = WCS({key: value for key, value in self.keys.items() if re.fullmatch(wanted, key)}, fix=False)
        start, end = sphere.wcs_pix2world([[0, 0], [1e-4, 0]], 1)
        east = math.remainder(end[0] - start[0], 360) * math.cos(math.radians(start[1]))
        return round(math.degrees(math.atan2(end[1] - start[1], east)), 2)

    def along(self, pixel_axis: int) -> int | None:
        """The world axis that runs along a pixel axis; None if the image is turned by no multiple of 90°."""
        rows = np.abs(self.matrix)
        used = rows > _SKEW * rows.max(axis=1, keepdims=True)
        found = np.flatnonzero(used[:, pixel_axis - 1])
        return int(found[0]) + 1 if found.size == 1 and used[found[0]].sum() == 1 else None

    @property
    def turned(self) -> bool:
        """Whether the pixels are turned, and not merely listed in another direction."""
        steps = [self.number(f"CDELT{n}", 1) for n in (1, 2)]
        return len(self.shape) > 1 and (
            self.along(1) == 2 or bool((np.diag(self.matrix)[:2] * steps < 0).all())
        )

    def fault(self, pixel_axis: int) -> str:
        """Why the coordinate along a pixel axis is no distance along a row of pixels on the Sun."""
        if (n := self.along(pixel_axis)) is None:
            if not self.matrix[:, pixel_axis - 1].any():
                return f"the header gives NAXIS{pixel_axis} a step of 0"
            angle = math.degrees(math.atan2(self.matrix[1, 0], self.matrix[0, 0]))
            return (
                f"the image is rotated or skewed: NAXIS1 points {angle:.4g} degrees from the first world axis"
            )
        pair = (n - 1, pixel_axis - 1)
        stated = self._elements("CD").get(pair, self.matrix[pair])
        if f"CDELT{n}" not in self.keys and not math.isclose(stated, self.matrix[pair], rel_tol=1e-4):
            return "PC and CD give different steps"
        if self.kind(n).upper().startswith("HPL"):
            return f"CTYPE{n} = {self.kind(n)} is an angle on the sky, not a distance on the Sun"
        if self.kind(n).upper().endswith("-LOG"):
            return f"CTYPE{n} = {self.kind(n)} is logarithmic"
        return ""

    def units(self, n: int) -> str:
        if stated := self.keys.get(f"CUNIT{n}"):
            return str(stated)
        remarks = [self.comments.get(f"{key}{n}", "") for key in ("CDELT", "CRVAL", "CTYPE", f"CD{n}_")]
        if any(map(says_sine, [self.kind(n), *remarks[:2]])):
            return "sine latitude"
        if stated := next(filter(None, map(unit_in, [*remarks, self.kind(n)])), ""):
            return stated
        # Synoptic maps give the step in sine latitude, which is 57 times smaller than the standard's degrees.
        steps = np.abs(self.matrix).max(axis=1)
        if re.fullmatch(r"(?i)..LT-CEA", self.kind(n)) and 8 * steps[n - 1] < steps[:2].max():
            return "sine latitude"
        return "deg" if re.match(r"(?i)(cr|hg)l[nt]", self.kind(n)) else ""

    def has_step(self, n: int) -> bool:
        """Whether the header gives a scale. It may leave a step of 1 to the default, if it names the unit."""
        scaled = any(row == n - 1 for row, _ in self._elements("CD")) or f"CDELT{n}" in self.keys
        placed = f"CRVAL{n}" in self.keys or any(row == n - 1 for row, _ in self._elements("PC"))
        return scaled or (placed and f"CUNIT{n}" in self.keys)

    def values(self, pixel_axis: int, n: int, file: Any) -> NDArray[np.float64] | None:
        """The world coordinate `n` at each pixel. CRPIX and CRVAL are 0 by default."""
        size, start = self.shape[pixel_axis - 1], self.number(f"CRVAL{n}")
        offsets = self.matrix[n - 1, pixel_axis - 1] * (
            np.arange(1, size + 1) - self.number(f"CRPIX{pixel_axis}")
        )
        if self.kind(n).endswith("-TAB"):
            return self._looked_up(n, start + offsets, file)
        if size == 1 and f"CRVAL{n}" in self.keys and not {f"CDELT{n}", f"CRPIX{n}"} & self.keys.keys():
            return np.array([start])
        return start + offsets if self.has_step(n) else None

    def _looked_up(self, n: int, index: NDArray[np.float64], file: Any) -> NDArray[np.float64]:
        """The coordinate array, interpolated at `index` or at its place in the index vector."""
        table = file[self.keys[f"PS{n}_0"], int(self.number(f"PV{n}_1", 1))]
        values = np.ravel(table.data[self.keys[f"PS{n}_1"]]).astype(float)
        if unit := table.columns[self.keys[f"PS{n}_1"]].unit:
            self.keys.setdefault(f"CUNIT{n}", unit)
        vector = self.keys.get(f"PS{n}_2")
        listed = np.ravel(table.data[vector]).astype(float) if vector else np.arange(1.0, values.size + 1)
        if (
            listed.size != values.size
            or index.min() < listed.min() - 1e-6
            or index.max() > listed.max() + 1e-6
        ):
            raise InputError(
                self.source,
                f"the table of axis {n} does not cover its pixels",
                f"Check CRPIX{n}, CRVAL{n} and CDELT{n}.",
            )
        return np.interp(index, np.sort(listed), values[np.argsort(listed)])


@contextmanager
def _quietly() -> Iterator[Any]:
    from astropy.io import fits  # Slow to load.

    with WARNINGS_LOCK, warnings.catch_warnings():
        # Real headers break many small rules. But astropy also only warns as it drops a damaged extension.
        warnings.filterwarnings("ignore", module="astropy")
        warnings.filterwarnings("ignore", category=fits.verify.VerifyWarning)
        warnings.filterwarnings("error", _CUT_SHORT)
        yield partial(fits.open, memmap=False, do_not_scale_image_data=True, lazy_load_hdus=False)


@contextmanager
def opened_fits(path: str) -> Iterator[Any]:
    # Given a name, astropy would fetch one that looks like a URL.
    with _quietly() as open_fits, unpacked(path) as file, open_fits(file) as units:
        # Some programs leave out the zeros that fill the last block, and no value is lost by that.
        last, size = units.fileinfo(len(units) - 1), os.fstat(file.fileno()).st_size
        if size < last["datLoc"] + last["datSpan"] and size != last["datLoc"] + units[-1].size:
            raise ValueError(f"it is truncated, after {size:,} bytes")
        yield units


def read_fits(path: str) -> Contents:
    arrays: list[Stored] = []
    with opened_fits(path) as units:
        primary = keywords_of(units[0].header)
        for index, unit in enumerate(units):
            if not unit.is_image or not unit.shape:
                continue
            keys = _with_inherited(keywords_of(unit.header), primary, unit.shape == units[0].shape)
            comments = {card.keyword: card.comment for card in (*units[0].header.cards, *unit.header.cards)}
            taken = any(array.name == unit.name for array in arrays)
            name = unit.name if unit.name and not taken else f"{unit.name or 'HDU'}{index}"
            dtype = np.dtype("f4" if keys["BITPIX"] in (8, 16, -32) else "f8")
            load = partial(_load, path, index, dtype, _scaling(keys))
            array = Stored(path, name, tuple(unit.shape), dtype, load)
            array.attrs = {"units": _units(keys, comments), "telescope": str(keys.get("TELESCOP", ""))}
            _describe_axes(array, World(path, keys, comments, array.shape[::-1]), units)
            _describe_observation(array, keys, comments)
            array.keywords, array.in_parts = keys, partial(_in_parts, path, index, dtype, _scaling(keys))
            arrays.append(array)
    attrs = {
        ours: primary[key]
        for ours, key in [("periodic", "PERIODIC"), ("daskrecon_kind", "DRKIND")]
        if key in primary
    }
    return Contents(path, "FITS", arrays, "as NumPy shows them, with NAXIS1 last", attrs)


def first_image(path: str) -> tuple[dict[str, Any], tuple[int, ...], Callable[[], Any]] | None:
    """The keywords, the shape and the reader in parts of a file's first image, without any world axes."""
    with opened_fits(path) as units:
        for index, unit in enumerate(units):
            if unit.is_image and unit.shape:
                keys = _with_inherited(keywords_of(unit.header), keywords_of(units[0].header), False)
                return (
                    keys,
                    tuple(unit.shape),
                    partial(_in_parts, path, index, np.dtype("f4"), _scaling(keys)),
                )
    return None


def keywords_of(header: Any) -> dict[str, Any]:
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
        return {key: value for key, value in primary.items() if key not in ("BSCALE", "BZERO")} | own
    if own.get("INHERIT"):
        return {key: value for key, value in primary.items() if key not in _scaling(primary)} | own
    return ({"BUNIT": primary["BUNIT"]} if same_shape and "BUNIT" in primary else {}) | own


def _units(keys: dict[str, Any], comments: dict[str, str]) -> str:
    stated = (str(keys[key]) for key in ("BUNIT", "BUNITS", "UNITS", "UNIT") if key in keys)
    remarks = (unit_in(comments.get(key)) for key in ("BUNIT", "BSCALE", "DATAMAX", "DATAMIN"))
    return next(stated, "") or next(filter(None, remarks), "")


def _scaling(keys: dict[str, Any]) -> dict[str, Any]:
    return {key: keys[key] for key in ("BSCALE", "BZERO", "BLANK") if key in keys}


def _load(path: str, index: int, dtype: np.dtype[Any], scaling: dict[str, Any]) -> NDArray[Any]:
    with opened_fits(path) as units:
        return _scaled(units[index].data, scaling, dtype)


@contextmanager
def _in_parts(
    path: str, index: int, dtype: np.dtype[Any], scaling: dict[str, Any]
) -> Iterator[Callable[[Any], Any]]:
    with unpacked(path) as file:
        with _quietly() as open_fits:
            units = open_fits(file, disable_image_compression=True)
            read = _reader(file, units, index, open_fits)
        with units:
            yield lambda place: _scaled(read(place), scaling, dtype)


def _reader(file: IO[bytes], units: Any, index: int, open_fits: Any) -> Callable[[Any], NDArray[Any]]:
    """Of slices of the stored values. In these `units`, a compressed image is a table."""
    if hasattr(units[index], "section"):
        return units[index].section.__getitem__

    @cache
    def section() -> Any:
        with _quietly():
            file.seek(0)
            return open_fits(file)[index].section

    return row_reader(file, units[index], units.fileinfo(index)["datLoc"], lambda place: section()[place])


def _scaled(stored: NDArray[Any], keys: dict[str, Any], dtype: np.dtype[Any]) -> NDArray[Any]:
    """Scaled here, because astropy overlooks BLANK in unsigned and in floating-point images."""
    values = stored.astype(dtype)
    if keys.keys() & {"BSCALE", "BZERO"}:
        values *= float(keys.get("BSCALE", 1))
        values += float(keys.get("BZERO", 0))
    if (blank := keys.get("BLANK")) is not None:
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
            f"{array.source}: the image is rotated, and is turned back; "
            "vx and vy are taken to point along the world's axes, not the image's. "
            "If they do not, relabel them with `components`."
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
            f"{array.source}: {kind} pixels are taken as equal on the Sun, "
            "but more than 20 degrees from the projection's equator their width is off by over 6%."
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
