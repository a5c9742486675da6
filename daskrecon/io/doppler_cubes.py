"""Tracked Doppler cubes from FITS, NetCDF, Zarr or xarray: their place on the Sun, and their frames."""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from daskrecon.errors import InputError, collect_notices, notify
from daskrecon.io.datasets import PathLike, engine_for, opened
from daskrecon.io.ephemeris import SECOND, Date, Header
from daskrecon.io.files import Version, check_unchanged, first_bytes, reading, version_of
from daskrecon.io.fits import read_fits
from daskrecon.io.netcdf4 import NETCDF_LOCK
from daskrecon.io.tile_headers import completed, dates_of, frame_times, place_of, tile_axes_of
from daskrecon.numerics.arrays import Array, centred
from daskrecon.numerics.grid import Grid
from daskrecon.numerics.waves.cadence import even_slots
from daskrecon.schema import axes, sphere
from daskrecon.schema.limits import check_memory
from daskrecon.schema.place import PLACE, Place, line_of_sight, moved
from daskrecon.schema.units import DEGREE, SPEED, unit_factor, unit_text


@dataclass(frozen=True)
class StoredMember:
    """One of the cubes in a file, such as `track` writes."""

    path: str
    index: int
    label: object


CubeInput = xr.Dataset | xr.DataArray | PathLike
Reader = Callable[[], AbstractContextManager[Callable[[slice], Array]]]

HALVES = ("first", "second")
_NAMES = {"time": ("time", "t", "frame"), "y": ("y", *sphere.LATITUDES), "x": ("x", *sphere.LONGITUDES)}
_FASTEST = 1e12  # A larger value is a mark for a gap, in any unit.
_VALUES_AT_ONCE = 2**20
LEAST_COVERAGE = 0.7  # the share of a tile's frames that must have been observed
_ABSENT = -1
_MIDDLE = "middle_time"  # for which the place holds, if that is not the middle of the frames


@dataclass(frozen=True)
class Cube:
    """A cube's description, small enough to travel in a graph unless its values are in memory."""

    source: str
    reader: Reader  # of frames (time, y, x), by their slice
    frames: Array  # for each even step of time, the index of its frame, or _ABSENT
    cadence: float  # s
    y: Array  # Mm from the reference pixel, as stored
    x: Array
    factor: float  # to m s⁻¹
    middle: np.datetime64 | None
    place: Place

    @property
    def tile(self) -> Grid:
        return Grid(self.y.size, self.x.size, abs(axes.spacing(self.y)), abs(axes.spacing(self.x)))

    @property
    def shape(self) -> str:
        return f"it is read as {len(self.frames)} frames of {self.x.size} x {self.y.size} pixels"

    @property
    def duration(self) -> float:
        return len(self.frames) * self.cadence

    @property
    def line_of_sight(self) -> Array | None:
        """The unit vector from the tile's middle to the observer, along x, y and up; None if unknown."""
        return line_of_sight(self.place, self.y.mean(), self.x.mean())

    def half(self, which: str) -> "Cube":
        count = len(self.frames) // 2
        first = count * HALVES.index(which)
        later = self.cadence * (first + (count - len(self.frames)) / 2)
        middle = None if self.middle is None else Date(self.middle).later(later).value
        return replace(
            self, frames=self.frames[first : first + count], middle=middle, place=moved(self.place, later)
        )

    def lasting(self, count: int) -> "Cube":
        """Cut to `count` frames, or padded with lost ones."""
        return replace(self, frames=np.append(self.frames, np.full(count, _ABSENT))[:count])

    def blocks(self) -> Iterator[Array]:
        """All frames in turn, a few at a time, in m s⁻¹ and with y and x ascending. Absent frames are NaN."""
        step = max(_VALUES_AT_ONCE // (self.y.size * self.x.size), 1)
        with reading(self.source), self.reader() as read:
            for first in range(0, len(self.frames), step):
                block = self._block(read, self.frames[first : first + step])
                if not np.vdot(block, block) < _FASTEST**2:
                    block = np.where(np.abs(block) < _FASTEST, block, np.nan)
                block = _without_zero_fill(block)[:, axes.ascending(self.y), axes.ascending(self.x)]
                yield block if self.factor == 1 else block * np.float32(self.factor)

    def _block(self, read: Callable[[slice], Array], wanted: Array) -> Array:
        held = wanted[wanted != _ABSENT]
        stored = np.asarray(read(slice(held.min(), held.max() + 1)), np.float32) if held.size else None
        if stored is not None and held.size == wanted.size and held[0] <= held[-1]:
            return stored
        block = np.full((wanted.size, self.y.size, self.x.size), np.nan, np.float32)
        if stored is not None:
            block[wanted != _ABSENT] = stored[held - held.min()]
        return block


def _without_zero_fill(block: Array) -> Array:
    """NaN for every four zeros in a row or a column. They fill what a shifted frame does not cover."""
    zero = block == 0
    if np.count_nonzero(zero) < 4:
        return block
    filled = np.zeros_like(zero)
    for lines, marks in ((zero, filled), (zero.swapaxes(1, 2), filled.swapaxes(1, 2))):
        pairs = lines[:, 1:] & lines[:, :-1]
        if (runs := pairs[:, 2:] & pairs[:, :-2]).any():
            for first in range(4):
                marks[:, first : first + runs.shape[1]] |= runs
    return np.where(filled, np.nan, block) if filled.any() else block


def stored_members(path: str) -> list[StoredMember]:
    """The cubes of a file that holds several. A file that cannot be read has none, and is refused later."""
    try:
        if not engine_for(path):
            return []
        with opened(path) as raw:
            labels = raw["member"].values if raw.sizes.get("member", 1) > 1 else []
    except InputError:
        return []
    return [StoredMember(path, index, label) for index, label in enumerate(labels)]


def inspect_cube(
    cube: CubeInput | StoredMember, name: str, *, cadence: float | None = None, pixel: float | None = None
) -> Cube:
    """A `cadence` in s or a `pixel` in Mm along x replaces the cube's own. Pixels keep their shape."""
    if isinstance(cube, axes.InMemory):
        array = _doppler(axes.as_dataset(cube, "velocity", name), name)
        return _labelled(array, partial(_in_array, array.variable), name, cadence, pixel)
    file, member = (cube.path, cube.index) if isinstance(cube, StoredMember) else (cube, None)
    path = str(Path(file).absolute())
    with reading(name):
        guarded = partial(_while_unchanged, path, version_of(path) if Path(path).exists() else None)
    if engine_for(file):
        with opened(file) as raw:
            reader = partial(guarded, partial(_in_file, path, member))
            return _labelled(_doppler(raw, name, member), reader, name, cadence, pixel)
    if not first_bytes(file, 6).startswith(b"SIMPLE"):
        raise InputError(name, "it is not a FITS, NetCDF or Zarr file", "Save the cube as one of those.")
    with reading(name):
        found = _from_fits(path, name, cadence, pixel)
    return replace(found, reader=partial(guarded, found.reader))


@contextmanager
def _while_unchanged(
    path: str, version: Version | None, reader: Reader
) -> Iterator[Callable[[slice], Array]]:
    check_unchanged(path, version)
    with reader() as read:
        yield read
    check_unchanged(path, version)


def _doppler(raw: xr.Dataset, source: str, member: int | None = None) -> xr.DataArray:
    """The cube in a dataset, as (time, y, x) under its own names."""
    raw = raw if member is None else raw.isel(member=member)
    cubes = [name for name, variable in raw.data_vars.items() if variable.squeeze().ndim == 3]
    name = axes.find(cubes, "doppler", "dopplergram", "velocity") or (cubes[0] if len(cubes) == 1 else None)
    array = raw[name].squeeze() if name is not None else xr.DataArray()
    dims = [axes.find(array.dims, *names) for names in _NAMES.values()]
    if None in dims and raw.attrs.get("daskrecon_kind") == "doppler" and raw.sizes.get("time") == 1:
        raise InputError(source, "it has only one frame", "Track the Dopplergrams of two hours or more.")
    if None in dims:
        held = ", ".join(
            f"{name}({', '.join(map(str, v.dims))})" for name, v in list(raw.data_vars.items())[:4]
        )
        raise InputError(
            source, f"it holds no one Doppler cube, but {held or 'nothing'}", "Give doppler(time, y, x)."
        )
    scalars = {
        name: raw[name].variable.squeeze()
        for name in (*PLACE, _MIDDLE)
        if name in raw and raw[name].size == 1
    }
    return array.transpose(*dims).assign_coords(scalars)


@contextmanager
def _in_array(variable: xr.Variable) -> Iterator[Callable[[slice], Array]]:
    yield lambda some: variable[some].compute(scheduler="synchronous").values


@contextmanager
def _in_file(path: str, member: int | None) -> Iterator[Callable[[slice], Array]]:
    with opened(path) as raw:
        variable = _doppler(raw, path, member).variable

        def read(some: slice) -> Array:
            with NETCDF_LOCK:
                return variable[some].values

        yield read


def _from_fits(path: str, source: str, cadence: float | None, pixel: float | None) -> Cube:
    """The first image with three long axes. Time is the last of them, unless the header names another."""
    with collect_notices(muted=True):  # They are about maps of flows.
        stored = next((array for array in read_fits(path).arrays if len(array.long_axes) == 3), None)
    if stored is None or stored.in_parts is None:
        remedy = "Give a cube of x, y and time. `daskrecon.track` makes one from single Dopplergrams."
        raise InputError(source, "it holds no image with three axes", remedy)
    header, long = Header(source, stored.keywords), stored.long_axes
    if (share := header.number("COVERAGE")) < LEAST_COVERAGE:
        fault = f"only {share:.0%} of its frames were observed, as its Coverage says"
        raise InputError(source, fault, f"It takes {LEAST_COVERAGE:.0%}: leave it out.")
    time = next((axis for axis in long if stored.dims.get(axis) == "member"), long[0])
    row, column = (axis for axis in long if axis != time)
    tile, (seconds, zero) = (
        tile_axes_of(stored, source, (row, column)),
        frame_times(stored, source, time, cadence),
    )
    coords = {"y": tile.y, "x": tile.x} | (
        {} if seconds is None else {"time": xr.Variable("time", seconds, {"units": "s"})}
    )
    blank = np.broadcast_to(np.float32(0), [stored.shape[axis] for axis in (time, row, column)])
    array = xr.DataArray(blank, coords, ("time", "y", "x"), attrs=stored.attrs)
    reader = partial(_in_image, stored.in_parts, stored.shape, time)
    cube = _described(array, reader, source, seconds, cadence, pixel)
    middle = zero and zero.later(cube.cadence * (len(cube.frames) - 1) / 2)
    return replace(cube, middle=middle.value if middle else None, place=place_of(header, tile.origin, middle))


@contextmanager
def _in_image(
    in_parts: Callable[[], Any], shape: tuple[int, ...], time: int
) -> Iterator[Callable[[slice], Array]]:
    place = [0 if size == 1 else slice(None) for size in shape]
    with in_parts() as read:
        if not any(size > 1 for size in shape[:time]):
            yield lambda some: read((*place[:time], some, *place[time + 1 :]))
        else:  # Each frame is strewn over the whole file.
            check_memory(4 * math.prod(shape), "the cube")
            yield np.moveaxis(read(...), time, 0).squeeze().__getitem__


def _labelled(
    array: xr.DataArray, reader: Reader, source: str, cadence: float | None, pixel: float | None
) -> Cube:
    """From the coordinates of an xarray object."""
    seconds, zero = _seconds(array, bool(cadence), source)
    cube = _described(array, reader, source, seconds, cadence, pixel)
    stated: Any = (
        array[_MIDDLE].values[()] if _MIDDLE in array.coords and array[_MIDDLE].dtype.kind == "M" else None
    )
    zero, middle = stated if zero is None else zero, None
    if zero is not None and seconds is not None:
        middle = Date(zero).later(seconds.min() + cube.cadence * (len(cube.frames) - 1) / 2)
    place = {
        name: _in_units(array[name], source)
        for name in PLACE
        if name in array.coords and array[name].ndim == 0
    }
    if middle and stated is not None:
        place = moved(
            {name: value for name, value in place.items() if not np.isnan(value)}, middle.since(Date(stated))
        )
    return replace(cube, middle=middle.value if middle else None, place=completed(place, middle, source))


def _in_units(scalar: xr.DataArray, source: str) -> float:
    name, units = str(scalar.name), unit_text(scalar.attrs.get("units"))
    if PLACE[name]["units"] == SPEED:
        return float(scalar) * unit_factor(units or SPEED, SPEED, name, source)
    return float(np.degrees(scalar) if units.lower().startswith("rad") else scalar)


def _seconds(array: xr.DataArray, any_unit: bool, source: str) -> tuple[Array | None, np.datetime64 | None]:
    """The time of each frame in s, and the date of the second 0; None if unknown."""
    dim = array.dims[0]
    beside = (one for name, one in array.coords.items() if one.dims == (dim,) and name != dim)
    for time in (array[dim], *beside):
        values = time.values
        if values.dtype.kind in "OSUT" and (dates := dates_of(values)) is not None:
            values = dates
        if values.dtype.kind in "mM":
            zero = values[0] if values.dtype.kind == "M" else None
            return (values if zero is None else values - zero) / SECOND, zero
    time = array[dim]
    if time.dtype.kind in "OSUT":  # Dates that NumPy cannot hold still begin with their number.
        numbers, _, units = np.char.partition(time.values.astype(str), " ").T
        if " since " not in units[0]:
            raise InputError(
                source, f"its times are text, such as {time.values[0]!r}", "Give dates or numbers."
            )
        time = xr.DataArray(numbers.astype(float), attrs={"units": units[0]})
    units = unit_text(time.attrs.get("units")).partition(" since ")[0]
    if not (units or any_unit):
        return None, None
    return time.values.astype(float) * (1 if any_unit else unit_factor(units, "s", "time", source)), None


def _described(
    array: xr.DataArray,
    reader: Reader,
    source: str,
    seconds: Array | None,
    cadence: float | None,
    pixel: float | None,
) -> Cube:
    """All but its date and its place."""
    if array.dtype.kind not in "fiu" or min(array.shape) < 4:
        raise InputError(source, f"it is {array.shape} values of {array.dtype}", "Give a cube of velocities.")
    y, x = (_places(array, str(dim), bool(pixel), source) for dim in array.dims[1:])
    if pixel:
        y, x = (along * pixel / abs(axes.spacing(x)) for along in (y, x))
    if seconds is None:
        raise InputError(
            source, "the cadence is unknown", "Give its times a unit, or give `cadence` in seconds."
        )
    frames, step = _on_even_times(seconds, source)
    factor = unit_factor(array.attrs.get("units"), SPEED, "the Doppler velocity", source)
    return Cube(source, reader, frames, cadence or step, y, x, factor, None, {})


def _on_even_times(seconds: Array, source: str) -> tuple[Array, float]:
    """`Cube.frames` and the cadence, for times that ascend or descend and may skip some steps."""
    order = np.arange(seconds.size)[:: -1 if seconds[-1] < seconds[0] else 1]
    steps = np.diff(seconds[order])
    grid = even_slots(seconds[order]) if (steps > 0).all() else None
    if grid is None or grid[0][-1] > 10 * seconds.size:
        raise InputError(
            source,
            f"its times are uneven or out of order: their steps run from {steps.min():g} to {steps.max():g}",
            "Put the frames in order, on multiples of one cadence and in double precision.",
        )
    frames = np.full(grid[0][-1] + 1, _ABSENT)
    frames[grid[0]] = order
    return frames, grid[1]


def _places(array: xr.DataArray, dim: str, any_unit: bool, source: str) -> Array:
    """Mm from the reference pixel. Coordinates that do not reach 0 have none, and take the middle one."""
    size = array.sizes[dim]
    if any_unit:
        values = (
            axes.coordinate_values(array.coords.to_dataset(), dim, source)
            if dim in array.coords
            else centred(size)
        )
    elif dim in array.coords and (unit_text(array[dim].attrs.get("units")) or dim.lower() not in "yx"):
        values = sphere.distances(array.coords.to_dataset(), dim, source)
    else:
        raise InputError(source, f"the pixel's size along {dim} is unknown", "Give `pixel` in Mm.")
    axes.check_even(values if values[0] < values[-1] else values[::-1], dim, source)
    if dim.lower() in sphere.LONGITUDES and not any_unit:
        notify(f"{source}: a degree of {dim} is taken as {DEGREE:.2f} Mm, as at the equator.")
    return values if values.min() <= 0 <= values.max() else values - values[size // 2]


def cube_name(cube: CubeInput | StoredMember, number: int) -> str:
    if isinstance(cube, StoredMember):
        return f"{cube.path}, member {cube.label}"
    return os.fspath(cube) if isinstance(cube, str | os.PathLike) else axes.source_of(cube, f"cube {number}")
