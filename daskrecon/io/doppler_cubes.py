"""Tracked Doppler cubes from FITS, NetCDF, Zarr or xarray: their place on the Sun, and their frames."""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from daskrecon.errors import InputError, collect_notices, notify
from daskrecon.io.datasets import PathLike, engine_for, opened
from daskrecon.io.files import Version, check_unchanged, first_bytes, reading, version_of
from daskrecon.io.fits import World, read_fits
from daskrecon.io.netcdf4 import NETCDF_LOCK
from daskrecon.io.stored_arrays import Stored
from daskrecon.numerics.arrays import Array, centred
from daskrecon.numerics.grid import Grid
from daskrecon.schema import axes, sphere
from daskrecon.schema.units import DEGREE, LENGTH, SPEED, parse_date, unit_factor, unit_text

CubeInput = xr.Dataset | xr.DataArray | PathLike
Reader = Callable[[], AbstractContextManager[Callable[[slice], Array]]]

HALVES = ("first", "second")
PLACE = ("latitude", "longitude", "central_meridian_distance", "angle_from_disc_centre")
_NAMES = {"time": ("time", "t", "frame"), "y": ("y", *sphere.LATITUDES), "x": ("x", *sphere.LONGITUDES)}
_FASTEST = 1e12  # A larger value is a mark for a gap, in any unit.
_VALUES_AT_ONCE = 2**20
LEAST_COVERAGE = 0.7  # the share of a tile's frames that must have been observed
FAR_FROM_CENTRE = 45.0  # degrees
FORESHORTENED = (
    "The kernels leave out foreshortening and centre-to-limb effects, "
    "so expect a false flow along the line to the centre."
)


@dataclass(frozen=True)
class Cube:
    """A cube's description, small enough to travel in a graph unless its values are in memory."""

    source: str
    reader: Reader  # of frames (time, y, x), by their slice
    frames: range
    cadence: float  # s
    y: Array  # Mm from the reference pixel, as stored
    x: Array
    factor: float  # to m s⁻¹
    start: np.datetime64 | None  # of the file's first frame
    place: dict[str, float]  # those of PLACE that are known, in degrees

    @property
    def tile(self) -> Grid:
        return Grid(self.y.size, self.x.size, abs(axes.spacing(self.y)), abs(axes.spacing(self.x)))

    @property
    def duration(self) -> float:
        return len(self.frames) * self.cadence

    @property
    def middle(self) -> np.datetime64 | None:
        elapsed = self.cadence * (self.frames[0] + self.frames[-1]) / 2
        return None if self.start is None else self.start + np.timedelta64(round(1e3 * elapsed), "ms")

    def blocks(self) -> Iterator[Array]:
        """All frames in turn, a few at a time, in m s⁻¹ and with y and x ascending."""
        step = max(_VALUES_AT_ONCE // (self.y.size * self.x.size), 1)
        with reading(self.source), self.reader() as read:
            for first in self.frames[::step]:
                block = np.asarray(read(slice(first, min(first + step, self.frames.stop))), np.float32)
                if not np.vdot(block, block) < _FASTEST**2:
                    block = np.where(np.abs(block) < _FASTEST, block, np.nan)
                block = block[:, axes.ascending(self.y), axes.ascending(self.x)]
                yield block if self.factor == 1 else block * np.float32(self.factor)


def inspect_cube(
    cube: CubeInput,
    name: str,
    *,
    cadence: float | None = None,
    pixel: float | None = None,
    half: str | None = None,
) -> Cube:
    """A `cadence` in s or a `pixel` in Mm along x replaces the cube's own. Pixels keep their shape."""
    if isinstance(cube, axes.InMemory):
        array = _doppler(axes.as_dataset(cube, "velocity", name), name)
        return _described(array, partial(_in_array, array.variable), name, cadence, pixel, half)
    path = str(Path(cube).absolute())
    with reading(name):
        version = version_of(path) if Path(path).exists() else None
    reader: Reader
    if engine_for(cube):
        with opened(cube) as raw:
            reader = partial(_while_unchanged, path, version, partial(_in_file, path))
            return _described(_doppler(raw, name), reader, name, cadence, pixel, half)
    if not first_bytes(cube, 6).startswith(b"SIMPLE"):
        raise InputError(name, "it is not a FITS, NetCDF or Zarr file", "Save the cube as one of those.")
    with reading(name):
        array, reader = _from_fits(path, name, cadence)
        return _described(array, partial(_while_unchanged, path, version, reader), name, cadence, pixel, half)


@contextmanager
def _while_unchanged(
    path: str, version: Version | None, reader: Reader
) -> Iterator[Callable[[slice], Array]]:
    check_unchanged(path, version)
    with reader() as read:
        yield read
    check_unchanged(path, version)


def _doppler(raw: xr.Dataset, source: str) -> xr.DataArray:
    """The cube in a dataset, as (time, y, x) under its own names."""
    cubes = [name for name, variable in raw.data_vars.items() if variable.squeeze().ndim == 3]
    name = axes.find(cubes, "doppler", "dopplergram", "velocity") or (cubes[0] if len(cubes) == 1 else None)
    array = raw[name].squeeze() if name is not None else xr.DataArray()
    dims = [axes.find(array.dims, *names) for names in _NAMES.values()]
    if None in dims:
        held = ", ".join(
            f"{name}({', '.join(map(str, v.dims))})" for name, v in list(raw.data_vars.items())[:4]
        )
        raise InputError(
            source, f"it holds no one Doppler cube, but {held or 'nothing'}", "Give doppler(time, y, x)."
        )
    scalars = {name: raw[name].variable for name in PLACE if name in raw and raw[name].ndim == 0}
    return array.transpose(*dims).assign_coords(scalars)


@contextmanager
def _in_array(variable: xr.Variable) -> Iterator[Callable[[slice], Array]]:
    yield lambda some: variable[some].compute(scheduler="synchronous").values


@contextmanager
def _in_file(path: str) -> Iterator[Callable[[slice], Array]]:
    with opened(path) as raw:
        variable = _doppler(raw, path).variable

        def read(some: slice) -> Array:
            with NETCDF_LOCK:
                return variable[some].values

        yield read


def _from_fits(path: str, source: str, cadence: float | None) -> tuple[xr.DataArray, Reader]:
    """The header as a labelled array without values. Time is the last FITS axis."""
    with collect_notices(muted=True):  # They are about maps of flows.
        stored = next((array for array in read_fits(path).arrays if len(array.shape) == 3), None)
    if stored is None or stored.in_parts is None:
        raise InputError(source, "it holds no image with three axes", "Give a cube of x, y and time.")
    keys = stored.keywords
    if isinstance(share := keys.get("COVERAGE"), int | float) and share < LEAST_COVERAGE:
        fault = f"only {share:.0%} of its frames were observed, as its Coverage says"
        raise InputError(source, fault, f"It takes {LEAST_COVERAGE:.0%}: leave it out.")
    coords = {dim: tile_axis(stored, dim, source) for dim in "yx"}
    world, step = World(source, keys, {}, stored.shape[::-1]), None
    if cadence:
        step = math.copysign(cadence, world.matrix[2, 2])
    elif world.has_step(3) and (world.units(3) or world.kind(3).upper() in ("TIME", "UTC", "TAI")):
        with suppress(InputError):  # It may count frames.
            step = world.matrix[2, 2] * unit_factor(world.units(3) or "s", "s", "CUNIT3", source)
    step = step or next((keys[key] for key in ("CADENCE", "T_STEP", "TRECSTEP") if key in keys), None)
    if isinstance(step, int | float):
        seconds = step * np.arange(stored.shape[0])
        coords["time"] = xr.Variable("time", seconds, {"units": "s"})
        for key, elapsed in (("T_START", 0), ("DATE-BEG", 0), ("MIDTIME", seconds[-1] / 2), ("DATE-OBS", 0)):
            if (date := parse_date(keys.get(key))) is not None:
                coords["time"] = xr.Variable(
                    "time", date + np.rint(1e9 * (seconds - elapsed)).astype("m8[ns]")
                )
                break
    coords |= {name: xr.Variable((), value) for name, value in place_in_header(keys).items()}
    blank = np.broadcast_to(np.float32(0), stored.shape)
    return xr.DataArray(blank, coords, ("time", "y", "x"), attrs=stored.attrs), stored.in_parts


def _described(
    array: xr.DataArray,
    reader: Reader,
    source: str,
    cadence: float | None,
    pixel: float | None,
    half: str | None,
) -> Cube:
    if array.dtype.kind not in "fiu" or min(array.shape) < 4:
        raise InputError(source, f"it is {array.shape} values of {array.dtype}", "Give a cube of velocities.")
    time, count = array.coords.get(array.dims[0]), len(array)
    dated = array.dims[0] in array.coords and time is not None and time.dtype.kind == "M"
    y, x = (_places(array, str(dim), bool(pixel), source) for dim in array.dims[1:])
    if pixel:
        y, x = (along * pixel / abs(axes.spacing(x)) for along in (y, x))
    return Cube(
        source,
        reader,
        range(count) if half is None else range(count // 2 * HALVES.index(half), count)[: count // 2],
        _cadence(array, cadence, source),
        y,
        x,
        unit_factor(array.attrs.get("units"), SPEED, "the Doppler velocity", source),
        array[array.dims[0]].values[0] if dated else None,
        {name: float(array[name]) for name in PLACE if name in array.coords and array[name].ndim == 0},
    )


def _cadence(array: xr.DataArray, given: float | None, source: str) -> float:
    """The times must be even and ascend, also where the cadence is `given`."""
    time = array[array.dims[0]]
    units = unit_text(time.attrs.get("units")).partition(" since ")[0]
    if time.dtype.kind in "mM":
        elapsed = (time.values - time.values[0]) / np.timedelta64(1, "s")
    elif time.dtype.kind in "fiu" and (units or given):
        elapsed = (time.values.astype(float) - time.values[0]) * (
            1 if given else unit_factor(units, "s", "time", source)
        )
    elif given:
        return given
    else:
        raise InputError(
            source, "the cadence is unknown", "Give its times a unit, or give `cadence` in seconds."
        )
    step = axes.spacing(elapsed)
    if not (step > 0 and np.abs(elapsed - step * np.arange(elapsed.size)).max() <= 0.1 * step):
        steps = np.diff(elapsed)
        raise InputError(
            source,
            f"its times are uneven or do not ascend: their steps run from {steps.min():g} to {steps.max():g}",
            "Put the frames on even, ascending times, with NaN for those that are lost.",
        )
    return given or step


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


def cube_name(cube: CubeInput, number: int) -> str:
    return os.fspath(cube) if isinstance(cube, str | os.PathLike) else axes.source_of(cube, f"cube {number}")


def tile_axis(array: Stored, dim: str, source: str) -> xr.Variable:
    """The coordinate `dim` from the reference pixel or the middle one: in Mm, or else in pixels."""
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
