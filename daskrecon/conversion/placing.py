"""Name the axes of an array, and give them coordinates, from its file and the user's options."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskrecon.conversion.selection import Part
from daskrecon.errors import InputError, notify
from daskrecon.schema import limits, sphere
from daskrecon.schema.standard import FOREIGN_GRID, KINDS, Coordinate
from daskrecon.schema.units import DEGREE, LENGTH, unit_factor

ALIASES = {name: kind.names for name, kind in KINDS.items()}
ALIASES["sensitivity"]["flow_component"] += ("component",)
_LIMITS = {**limits.AXES, "component": (3, "components"), "flow_component": (3, "flow components")}


@dataclass(frozen=True)
class Geometry:
    """What the user says about the axes. None leaves it to the file."""

    kind: str
    axes: list[str] | None
    pixel: tuple[float, float] | None  # Mm along x and y
    origin: tuple[float, float] | None  # the pixel at zero offset, counted from 1
    length_units: str | None

    @property
    def of_kernels(self) -> bool:
        return "flow_component" in ALIASES[self.kind]

    @property
    def of_channels(self) -> bool:
        return "channel" in ALIASES[self.kind]

    def ours(self, name: str) -> str | None:
        return next((dim for dim, known in ALIASES[self.kind].items() if name.lower() in known), None)


def name_axes(part: Part, geometry: Geometry) -> dict[str, int]:
    """The position of each of our dimensions in the array. Axes of length one may stay unnamed."""
    array = part.array
    found = _as_given(part, geometry) if geometry.axes else _from_file(part, geometry)
    named = {dim: axis for axis, dim in found.items() if dim}
    needed = {"x", "y"} | ({"depth"} if geometry.of_kernels else set())
    if not needed <= named.keys() or not set(array.long_axes) <= set(named.values()):
        known = ", ".join(found.get(axis) or array.dims.get(axis, "?") for axis in range(len(array.shape)))
        raise InputError(
            part,
            f"the axes of its shape {array.shape} are not all known, or not all there: ({known})",
            f"Name them in that order ({part.file.order}) with `axes`, "
            f"from {', '.join(ALIASES[geometry.kind])}.",
        )
    for dim, axis in named.items():
        if _LIMITS[dim][0] == 3 and array.shape[axis] > 3:
            raise InputError(
                part,
                f"{dim} would have length {array.shape[axis]} in {array.shape}",
                "Check the order of `axes`.",
            )
        limits.check_size(array.shape[axis], *_LIMITS[dim], part)
    return named


def _as_given(part: Part, geometry: Geometry) -> dict[int, str | None]:
    names, array = geometry.axes or [], part.array
    dims = [geometry.ours(name) for name in names]
    if None in dims or len(set(dims)) < len(dims):
        raise InputError(
            "`axes`",
            f"{', '.join(names)} are not distinct axes of {geometry.kind}",
            f"Choose from {', '.join(ALIASES[geometry.kind])}.",
        )
    positions = range(len(array.shape)) if len(dims) == len(array.shape) else array.long_axes
    if len(positions) != len(dims):
        raise InputError(
            part, f"its shape is {array.shape}, and `axes` names {len(dims)} axes", "Give one name for each."
        )
    found = dict(zip(positions, dims, strict=True))
    for axis, dim in found.items():
        if (stated := geometry.ours(array.dims.get(axis, ""))) not in (None, dim):
            notify(f"{part}: `axes` takes axis {axis + 1} for {dim}, where the file says {stated}.")
    return found


def _from_file(part: Part, geometry: Geometry) -> dict[int, str | None]:
    array = part.array
    found = {axis: geometry.ours(name) for axis, name in array.dims.items()}
    if part.file.format == "FITS":
        return _with_fits_convention(part, found, geometry.kind)
    for other in part.file.arrays if part.file.labelled else ():
        for axis, name in array.dims.items():
            if (
                other.dims == {0: name}
                and not found[axis]
                and geometry.ours(other.name) not in found.values()
            ):
                found[axis] = geometry.ours(other.name)
    # A coordinate vector names an axis only if no other axis, and no other vector, has its length.
    vectors = {
        dim: vector.size
        for dim in ALIASES[geometry.kind]
        if (vector := _beside(part, dim, geometry)) is not None
    }
    for axis in array.long_axes:
        fitting = [dim for dim, size in vectors.items() if size == array.shape[axis]]
        if axis not in found and len(fitting) == 1 and array.shape.count(array.shape[axis]) == 1:
            found[axis] = fitting[0]
    return found


def _with_fits_convention(part: Part, found: dict[int, str | None], kind: str) -> dict[int, str | None]:
    """NAXIS1 is x and NAXIS2 is y, and a short third axis of one component's maps holds its layers."""
    shape = part.array.shape
    last = len(shape) - 1
    headed = {last, last - 1} <= part.array.coords.keys()
    if not {last, last - 1} & found.keys() and (headed or max(shape[:-2], default=0) < min(shape[-2:])):
        found = {**found, last: "x", last - 1: "y"}
        notify(f"{part}: assuming that NAXIS1 runs along x and NAXIS2 along y.")
    rest = [axis for axis in part.array.long_axes if axis not in found]
    if kind == "maps" and part.letters and len(rest) == 1 and "target_depth" not in found.values():
        found[rest[0]] = "target_depth"
    return found


def _beside(part: Part, dim: str, geometry: Geometry) -> xr.DataArray | None:
    """A vector or a number in the same file, with the name of `dim`."""
    for name in (alias + plural for alias in ALIASES[geometry.kind][dim] for plural in ("", "s")):
        vector = part.file.beside(part.array, name)
        if vector is None or len(vector.long_axes) > 1 or vector.size > limits.MAX_MEMBERS:
            continue
        if vector.real or (
            dim.endswith(("component", "channel")) and (vector.dtype.kind in "UST" or part.file.labelled)
        ):
            return xr.DataArray(vector.load().ravel(), name=vector.leaf, attrs=vector.attrs)
    return None


def stored_coordinate(part: Part, dim: str, axis: int | None, geometry: Geometry) -> xr.DataArray | None:
    """What the file has for `dim`, which lies along `axis` or is a single value for the whole array."""
    array = part.array
    if axis in array.coords:
        return array.coords[axis]
    if axis is None and dim == "target_depth" and "depth" in array.scalars:
        return xr.DataArray(array.scalars["depth"].set_dims("value"), name="depth")
    vector = _beside(part, dim, geometry)
    return (
        vector if vector is not None and vector.size == (1 if axis is None else array.shape[axis]) else None
    )


def _with_unit(part: Part, values: xr.DataArray, geometry: Geometry, option: str) -> xr.Variable:
    units = values.attrs.get("units") or geometry.length_units
    if not units and "unit_keyword" in values.attrs:
        raise InputError(
            part,
            f"the header has a step but no {values.attrs['unit_keyword']}",
            f"Pass {option}, or `length_units`.",
        )
    return xr.Variable("point", values.values, {**values.attrs, "units": units})


def stored_depths(part: Part, dim: str, axis: int | None, geometry: Geometry) -> xr.DataArray:
    """The file's own vertical coordinate along `dim`, named so as to tell a depth from a height."""
    option = f"`{dim}s`"
    values = stored_coordinate(part, dim, axis, geometry)
    if values is None:
        count = "" if axis is None else f" for its {part.array.shape[axis]} layers"
        raise InputError(part, f"it has no {dim.replace('_', ' ')}s{count}", f"Pass {option}.")
    name = str(values.name).lower().removesuffix("s")
    # A name such as z or layer does not tell a depth from a height, but `axes` may.
    spoken = next((given for given in geometry.axes or [] if geometry.ours(given) == dim), dim)
    unclear = name not in ("z", "height") and "depth" not in name
    if unclear or (name == "z" and geometry.axes and values.dtype.kind in "fiu" and values.median() > 0):
        name = spoken
    return xr.DataArray(_with_unit(part, values, geometry, option), name=name)


def horizontal(part: Part, dim: str, axis: int, geometry: Geometry) -> Coordinate | NDArray[np.float64]:
    """The file's coordinate along x or y; or one in Mm and in the file's order, made from a pixel's size."""
    array, which = part.array, "xy".index(dim)
    size = array.shape[axis]
    stored = stored_coordinate(part, dim, axis, geometry)
    if geometry.pixel:
        step = geometry.pixel[which]
        if axis in array.unusable:
            notify(f"{part}: {array.unusable[axis]}; x and y follow the pixels, and so must the components.")
        elif (
            stored is not None
            and stored.dtype.kind in "fiu"
            and step > 0
            and np.unique(stored).size == size > 1
        ):
            # `pixel` corrects the size, and must neither mirror nor shuffle the maps unasked.
            points = stored.values.astype(float)
            if dim == "x" and sphere.is_angle(stored.name, stored.attrs):
                points = sphere.unwrapped(points * DEGREE)
            if (np.diff(points) < 0).all():
                step = -step
            elif not geometry.of_kernels:
                ranks = np.argsort(np.argsort(points))
                return np.round(step * _pixel_offsets(part, size, which, geometry), 12)[ranks]
    elif axis in array.unusable:
        raise InputError(
            part, array.unusable[axis], "Remap it, or pass `pixel` to take the pixels as they lie."
        )
    elif stored is not None:
        name = str(stored.name)
        coordinate = Coordinate(xr.Dataset({name: _with_unit(part, stored, geometry, "`pixel`")}), name)
        if size < 2 or not (
            geometry.origin or (geometry.of_kernels and not stored.attrs.get("centred", True))
        ):
            return coordinate
        values = FOREIGN_GRID[dim].read(*coordinate, part)
        step = values[-1] - values[-2]
    elif (
        (spacing := part.file.beside(array, f"d{dim}", "dx", "pixel")) and spacing.real and spacing.size == 1
    ):
        units = spacing.attrs.get("units") or geometry.length_units
        step = spacing.load().item() * unit_factor(units, LENGTH, spacing.name, part, degrees=True)
    else:
        raise InputError(part, "it has no pixel size", "Pass `pixel`, as in 1.4 (Mm) or 0.12deg.")
    return np.round(step * _pixel_offsets(part, size, which, geometry), 12)


def _pixel_offsets(part: Part, size: int, which: int, geometry: Geometry) -> NDArray[np.float64]:
    index = np.arange(size, dtype=float)
    if geometry.origin is None:
        if not geometry.of_kernels:
            return index
        notify(
            f"{part}: assuming that zero offset along {'xy'[which]} is at pixel {size // 2 + 1} of {size}."
        )
        return index - size // 2
    origin = geometry.origin[which]
    if not geometry.of_kernels:
        return index - (origin - 1)
    if not 1 <= origin <= size:
        raise InputError(
            "`origin`", f"{origin:g} is not among the pixels 1 to {size}", "Count pixels from 1."
        )
    # A kernel centred on the first pixel is in FFT order: its second half holds the negative offsets.
    return np.where(2 * index < size, index, index - size) if origin == 1 else index - (origin - 1)
