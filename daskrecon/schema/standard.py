"""The axes, unit and signs of each kind of input, and the routines that make any input standard by them.

Standard means lengths in Mm, ascending coordinates, even pixels, depth positive downward, and the components
x, y, z with z positive upward. A reader names its input's coordinates, and `standardise` does the rest.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskrecon.errors import InputError, notify
from daskrecon.schema import axes, sphere
from daskrecon.schema.units import unit_factor, unit_text


@dataclass(frozen=True)
class Axis:
    names: tuple[str, ...]  # what a file may call it, in any letter case
    read: Callable[[xr.Dataset, str, object], Any]  # its values in our unit and sign, in the file's order
    sort: bool = True
    pixels: bool = False  # It must be evenly spaced, and may be periodic.
    scalar: bool = False  # A single value may be a scalar coordinate.


@dataclass(frozen=True)
class Kind:
    variable: str
    attrs: dict[str, str]
    axes: dict[str, Axis]
    has_members: bool = False
    named_by_coordinate: bool = False  # as in depth(layer)
    optional: tuple[str, ...] = ()

    @property
    def names(self) -> dict[str, tuple[str, ...]]:
        """What a file may call each dimension."""
        members = {"member": ("member", "time")} if self.has_members else {}
        return members | {dim: axis.names for dim, axis in self.axes.items()}


_COMPONENT = Axis(("component",), axes.components, scalar=True)
_CHANNEL = Axis(("channel",), axes.channels, sort=False)
_TARGET_DEPTH = Axis(("target_depth",), axes.depths, scalar=True)
_MAP_DEPTH = Axis(("target_depth", *axes.DEPTH_NAMES), axes.map_depths, scalar=True)
_DEPTH = Axis(axes.DEPTH_NAMES, axes.depths)
_ON_THE_SUN = {
    "y": Axis(("y", *sphere.LATITUDES), sphere.distances, pixels=True),
    "x": Axis(("x", *sphere.LONGITUDES), sphere.distances_west, pixels=True),
}
_AROUND_THE_TARGET = {
    "flow_component": Axis(("flow_component",), axes.components, sort=False, scalar=True),
    "depth": _DEPTH,
    **{dim: Axis((dim,), partial(axes.lengths, degrees=True), pixels=True) for dim in "yx"},
}
KINDS = {
    "maps": Kind(
        "velocity",
        axes.VELOCITY,
        {"target_depth": _MAP_DEPTH, "component": _COMPONENT, **_ON_THE_SUN},
        has_members=True,
        named_by_coordinate=True,
    ),
    "kernels": Kind(
        "kernel",
        axes.AVERAGING_KERNEL,
        {"target_depth": _TARGET_DEPTH, "component": _COMPONENT, **_AROUND_THE_TARGET},
        optional=("flow_component",),
    ),
    "times": Kind(
        "travel_time",
        axes.TRAVEL_TIME,
        {"channel": _CHANNEL, **_ON_THE_SUN},
        has_members=True,
        named_by_coordinate=True,
    ),
    "sensitivity": Kind("kernel", axes.SENSITIVITY_KERNEL, {"channel": _CHANNEL, **_AROUND_THE_TARGET}),
}
FLOW_CUBE = Kind("velocity", axes.VELOCITY, {"component": _COMPONENT, "depth": _DEPTH, **_ON_THE_SUN})
# What `convert` reads of any array. It has no target depths yet by which to judge the sign of its own.
FOREIGN_GRID = {"depth": Axis(axes.DEPTH_NAMES, axes.depths_below_surface), **_ON_THE_SUN}


class Coordinate(NamedTuple):
    """A coordinate as it is stored: the variable `name` of `data`."""

    data: xr.Dataset
    name: str


@dataclass(frozen=True)
class FoundAxes:
    """For each of our dimensions, the file's dimension and the file's coordinate."""

    dims: dict[str, str]
    coordinates: dict[str, Coordinate]
    absent: set[str]

    def unknown(self, sizes: Mapping[Any, int]) -> list[str]:
        """The file's dimensions that are none of ours. Those of length 1 do not count."""
        return [str(dim) for dim, size in sizes.items() if dim not in self.dims.values() and size != 1]


@dataclass(frozen=True)
class StandardAxes:
    values: dict[str, NDArray[Any]]
    order: dict[str, Any]  # the indexer that takes the file's order to that of `values`
    sizes: dict[str, int]  # in the file

    def places(self, dim: str) -> NDArray[np.intp]:
        """Where each of the values is in the file."""
        return np.arange(self.sizes[dim])[self.order[dim]]


def find_axes(kind: Kind, raw: xr.Dataset, sizes: Mapping[Any, int]) -> FoundAxes:
    """Recognise the dimensions of a variable of `raw` with these `sizes`."""
    dims = {dim: found for dim, names in kind.names.items() if (found := axes.find(sizes, *names))}
    coordinates = dict(dims)
    for dim, names in kind.names.items():
        free = [dims[dim]] if dim in dims else [d for d in sizes if d not in dims.values()]
        shapes: list[tuple[Any, ...]] = [(d,) for d in free if kind.named_by_coordinate]
        shapes += [()] * (dim not in dims and dim in kind.axes and kind.axes[dim].scalar)
        found = axes.find((key for key, v in raw.variables.items() if v.dims in shapes), *names)
        if found and coordinates.get(dim) not in raw.variables:
            coordinates[dim] = found
            dims[dim] = str(next(iter(raw.variables[found].dims), found))
    return FoundAxes(
        dims,
        {dim: Coordinate(raw, coordinates[dim]) for dim in kind.axes if dim in dims},
        set(kind.axes) - set(dims) - set(kind.optional),
    )


def standardise(
    table: Mapping[str, Axis],
    coordinates: Mapping[str, Any],
    source: object,
    *,
    periodic: xr.Variable | None = None,
    dims: Mapping[str, str] | None = None,
) -> StandardAxes:
    """Convert, sort and check the `coordinates`.

    Parameters
    ----------
    table
        The rules for each dimension.
    coordinates
        For each dimension a `Coordinate`, or else values that have our unit and sign already.
    periodic
        The data, if they are a periodic box. A last row or column that repeats the first is left out.
    dims
        What `periodic` calls our dimensions, where that differs.
    """
    rules = {dim: axis for dim, axis in table.items() if dim in coordinates}
    stored = {
        dim: np.asarray(
            axis.read(*given, source) if isinstance(given := coordinates[dim], Coordinate) else given
        )
        for dim, axis in rules.items()
    }
    if isinstance(x := coordinates.get("x"), Coordinate):
        sphere.check_latitude(x.name, x.data.variables[x.name].attrs, stored["y"], source)
    values, order = {}, {}
    for dim, axis in rules.items():
        order[dim] = axes.ascending(stored[dim]) if axis.sort else slice(None)
        if axis.pixels and periodic is not None:
            order[dim] = _one_period(periodic, (dims or {}).get(dim, dim), order[dim], source)
        values[dim] = stored[dim][order[dim]]
        if axis.pixels:
            axes.check_even(values[dim], dim, source)
    return StandardAxes(values, order, {dim: len(points) for dim, points in stored.items()})


def standard_factor(
    kind: Kind, attrs: Mapping[Any, Any], name: str, source: object, component: str | None = None
) -> float:
    """What gives a variable with these `attrs` our unit, and our sign if it holds just one `component`."""
    downward = component == "z" and unit_text(attrs.get("positive")).lower() == "down"
    return (-1 if downward else 1) * unit_factor(attrs.get("units"), kind.attrs["units"], name, source)


def read_labels(raw: xr.Dataset, label: str, name: str, source: object) -> Any:
    """The values of the coordinate `name`, which plays the part of `label`, in the file's order."""
    axis = {"target_depth": _TARGET_DEPTH, "component": _COMPONENT, "channel": _CHANNEL}[label]
    return axis.read(raw, name, source)


def float_type(stored: np.dtype[Any]) -> np.dtype[Any]:
    """Single precision stays single; all else becomes double."""
    return np.dtype("f4" if stored.kind == "f" and stored.itemsize <= 4 else "f8")


def is_periodic(data: xr.Dataset, source: object) -> int:
    text = unit_text(np.squeeze(data.attrs.get("periodic", 0)).tolist()).lower()
    if text in ("1", "1.0", "true", "yes"):
        return 1
    if text in ("0", "0.0", "false", "no", ""):
        return 0
    raise InputError(source, f"the attribute periodic is {text!r}", "Set it to 1 for a periodic box, else 0.")


def _one_period(flow: xr.Variable, dim: str, order: Any, source: object) -> Any:
    """The indexer `order`, which sorts `dim`, less its last point if that only repeats the first."""
    # To look into a lazy array that is not read from a file would start its computation.
    if flow.sizes[dim] < 5 or (flow.chunks is not None and "dtype" not in flow.encoding):
        return order
    points = np.arange(flow.sizes[dim])[order]
    lead = {d: 0 for d in flow.dims if str(d).lower() in ("member", "time")}
    first, second, penultimate, last = (
        flow.isel({**lead, dim: int(point)}).compute(scheduler="synchronous").values
        for point in points[[0, 1, -2, -1]]
    )
    # A flow with mirror symmetry has equal edges too, but then the next two lines are equal as well.
    edges, inside = (np.fmax.reduce(np.abs(d), axis=None) for d in (first - last, second - penultimate))
    if (
        not edges < 1e-4 * inside
        or inside < 1e-4 * np.fmax.reduce(np.abs(second), axis=None)
        or not np.any(first)
    ):
        return order
    notify(
        f"{source}: the last pixels along {dim} repeat the first ones of the periodic box, and are left out."
    )
    return points[:-1]
