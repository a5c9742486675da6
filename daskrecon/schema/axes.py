"""Find, convert and check the coordinates that all input files share."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from daskrecon.errors import InputError, notify
from daskrecon.internals import unread
from daskrecon.numerics.arrays import Array
from daskrecon.numerics.depth_basis import DepthBasis
from daskrecon.schema import limits
from daskrecon.schema.decoding import decoded, from_tree, standard_attributes
from daskrecon.schema.units import KERNEL, LENGTH, SPEED, WAVENUMBER, unit_factor, unit_text

DEPTH_TOLERANCE = 1e-3  # Mm; wide enough for single precision, far below any kernel's thickness
DEPTH_NAMES = ("depth", "z", "height")
_HIGHEST = 0.6  # Mm; the waves are observed in the photosphere, below this height
_UNNAMED = "__xarray_dataarray_variable__"  # what xarray calls an array that is saved without a name
InMemory = xr.Dataset | xr.DataArray | xr.DataTree

_DOWN = {"units": LENGTH, "positive": "down"}
ATTRIBUTES: dict[str, dict[str, str]] = {
    "x": {"units": LENGTH, "long_name": "x"},
    "y": {"units": LENGTH, "long_name": "y"},
    "depth": {**_DOWN, "long_name": "depth"},
    "other_depth": {**_DOWN, "long_name": "depth"},
    "flow_depth": {**_DOWN, "long_name": "depth of the true flow"},
    "target_depth": {**_DOWN, "long_name": "target depth"},
    "other_target_depth": {**_DOWN, "long_name": "target depth"},
    "component": {"long_name": "velocity component, z positive upward"},
    "flow_component": {"long_name": "component of the true flow"},
    "map_component": {"long_name": "component of the map"},
    "channel": {"long_name": "kind of travel time"},
    "k": {"units": WAVENUMBER, "long_name": "horizontal wavenumber"},
    "k_x": {"units": WAVENUMBER, "long_name": "wavenumber along x"},
    "k_y": {"units": WAVENUMBER, "long_name": "wavenumber along y"},
}
VELOCITY = {"units": SPEED, "long_name": "flow velocity"}
TRAVEL_TIME = {"units": "s", "long_name": "travel time"}
AVERAGING_KERNEL = {"units": KERNEL, "long_name": "averaging kernel"}
SENSITIVITY_KERNEL = {"units": "s2 m-1 Mm-3", "long_name": "sensitivity kernel"}
TIME_SIGMA = {"units": "s", "long_name": "RMS noise of the travel time"}
WAVE_POWER = {"units": "1", "long_name": "local power of the waves, over that of the quiet Sun"}
SIGMA = {"units": SPEED, "long_name": "RMS noise of the map"}
DEPTH_BOUNDS = "depth_bounds"


def coordinates(**values: ArrayLike) -> dict[str, xr.Variable]:
    """Coordinates with their standard attributes."""
    return {name: xr.Variable(name, np.asarray(v), ATTRIBUTES.get(name)) for name, v in values.items()}


def source_of(data: InMemory, role: str) -> str:
    """What to call `data` in a message: its file if it has one."""
    return str(data.encoding.get("source", role))


def find(names: Iterable[Any], *wanted: str) -> str | None:
    """The first of `wanted` that is among `names`, in any letter case."""
    present = {str(name).lower(): str(name) for name in names}
    return next((present[name] for name in wanted if name in present), None)


def as_dataset(data: object, variable: str, role: str) -> xr.Dataset:
    """`data` as a dataset within the limits, and decoded as a file would be."""
    if isinstance(data, xr.DataTree):
        data = from_tree(data, role)
    if isinstance(data, xr.DataArray):
        periodic = standard_attributes(data.attrs).get("periodic", 0)
        data = data.to_dataset(name=variable).assign_attrs(periodic=periodic)
    if not isinstance(data, xr.Dataset):
        raise InputError(role, f"got a {type(data).__name__}", "Pass an xarray Dataset or a file's path.")
    if _UNNAMED in data and variable not in data:
        data = data.rename({_UNNAMED: variable})
    data = _as_in_a_file(data)
    limits.check_shapes(data, source_of(data, role))
    try:
        return decoded(data)
    except ValueError as error:
        raise InputError(source_of(data, role), str(error), "Correct its attributes.") from error


def _as_in_a_file(data: xr.Dataset) -> xr.Dataset:
    """The levels of stacked members become plain coordinates, and a quantity's unit an attribute."""
    if stacked := [dim for dim in data.dims if getattr(data.indexes.get(dim), "nlevels", 1) > 1]:
        data = data.reset_index(stacked)
    plain = {}
    for name, variable in data.variables.items():
        values = unread(variable)
        for unit, number in (("unit", "value"), ("units", "magnitude")):  # as in astropy, and in pint
            if hasattr(values, unit) and hasattr(values, number):
                attrs = variable.attrs | {"units": str(getattr(values, unit))}
                plain[name] = xr.Variable(variable.dims, getattr(values, number), attrs)
    return data.assign(plain) if plain else data


def small_values(variable: xr.Variable, name: str, source: object) -> NDArray[np.float64]:
    """The numbers of a small variable. They are read here, without a trip through the cluster."""
    if variable.dtype.kind not in "fiu":
        raise InputError(source, f"{name} does not hold real numbers", "Store it as floating point.")
    return np.asarray(variable.to_base_variable().compute(scheduler="synchronous").values, dtype=float)


def coordinate_values(data: xr.Dataset, name: str, source: object) -> NDArray[np.float64]:
    """A coordinate's finite values, in the file's own unit and order."""
    if name not in data.variables:
        raise InputError(source, f"{name} has no coordinate values", f"Add a coordinate '{name}' with units.")
    if data.variables[name].ndim > 1:
        raise InputError(source, f"{name} varies along several axes", "Remap the data onto a straight grid.")
    variable = data.variables[name]
    values = np.atleast_1d(small_values(variable, name, source))
    if not values.size or not np.isfinite(values).all():
        raise InputError(source, f"the coordinate {name} is empty or holds NaN", "Give every point a value.")
    if variable.dtype.kind == "f" and variable.dtype.itemsize == 4:
        return values.astype(np.float32).astype(str).astype(float)  # 1.9, not 1.89999998
    return values


def lengths(data: xr.Dataset, name: str, source: object, *, degrees: bool = False) -> NDArray[np.float64]:
    """A coordinate in Mm, in the file's order."""
    values = coordinate_values(data, name, source)
    factor = unit_factor(data.variables[name].attrs.get("units"), LENGTH, name, source, degrees=degrees)
    return values if factor == 1 else np.round(values * factor, 12)


def is_aloft(depth: NDArray[np.float64]) -> bool:
    """Whether depths lie so far above the surface, on the whole, that their sign must be wrong."""
    return bool(np.median(depth) < -_HIGHEST and -depth.min() > 4 * depth.max())


def depths(data: xr.Dataset, name: str, source: object) -> NDArray[np.float64]:
    """A vertical coordinate as depths in Mm, positive downward, in the file's order."""
    values = lengths(data, name, source)
    positive = unit_text(data.variables[name].attrs.get("positive")).lower()
    if positive not in ("up", "down"):
        positive = "down" if "depth" in name.lower() else "up"
        if name.lower() == "z":
            notify(f"{source}: z has no 'positive' attribute; assuming that it is a height, positive upward.")
        elif positive == "down" and is_aloft(values):
            notify(f"{source}: {name} is negative; assuming that it is negative below the surface.")
            positive = "up"
    values = 0.0 - values if positive == "up" else values
    ordered = np.sort(values)
    repeated = ordered[1:][np.diff(ordered) < (DEPTH_TOLERANCE if "target" in name.lower() else 1e-9)]
    if repeated.size:
        raise InputError(
            source, f"{name} {repeated[0]:g} Mm is repeated", "Keep one of each, or average them."
        )
    return values


def depths_below_surface(data: xr.Dataset, name: str, source: object) -> NDArray[np.float64]:
    """As `depths`, but refuse those that lie so high that their sign must be wrong."""
    values = depths(data, name, source)
    if is_aloft(values):
        raise InputError(
            source,
            f"{name} reaches {-values.min():g} Mm above the surface, so its sign is wrong",
            "If it grows with depth, call it depth or give it the attribute positive = 'down'; "
            "if it is negative below the surface, call it height or give it positive = 'up'.",
        )
    return values


def map_depths(data: xr.Dataset, name: str, source: object) -> NDArray[np.float64]:
    """The target depths of maps. Under any name, they may not have the fine steps of a kernel's grid."""
    values = depths_below_surface(data, name, source)
    if (close := np.sort(values)[1:][np.diff(np.sort(values)) < DEPTH_TOLERANCE]).size:
        raise InputError(
            source, f"the depth {close[0]:g} Mm is repeated", "Keep one of each, or average them."
        )
    return values


def spacing(ordered: NDArray[np.float64]) -> float:
    """The step of an even, ascending axis."""
    return float(ordered[-1] - ordered[0]) / (ordered.size - 1)


def is_even(ordered: NDArray[np.float64]) -> bool:
    step = spacing(ordered) if ordered.size > 1 else 0.0
    slack = 0.01 * step + min(2e-7 * np.abs(ordered).max(), 0.1 * step)
    return step > 0 and np.abs(ordered - ordered[0] - step * np.arange(ordered.size)).max() <= slack


def check_even(ordered: NDArray[np.float64], name: str, source: object) -> None:
    if ordered.size < 2:
        raise InputError(source, f"{name} has one pixel, so no spacing", "Give at least two pixels.")
    if not is_even(ordered):
        steps = np.diff(ordered)
        raise InputError(
            source,
            f"{name} is unevenly spaced: its steps run from {steps.min():.4g} to {steps.max():.4g} Mm",
            "Resample it onto an even spacing.",
        )


def label_text(label: object) -> str:
    return label.decode(errors="replace") if isinstance(label, bytes) else str(label)


def labels_along(data: xr.Dataset, name: str) -> list[Any]:
    """The values of the coordinate `name`; but if it only counts, or is absent, the names beside it."""
    own = data.variables.get(name)
    if own is None or own.dtype.kind in "iuf":
        dims = (name,) if own is None else own.dims
        texts = [
            (not re.search("(?i)name|label", str(key)), v.values.tolist())
            for key, v in data.variables.items()
            if v.dims == dims and v.ndim and v.dtype.kind in "OSUT"
        ]
        if distinct := [(rank, names) for rank, names in texts if len(set(names)) == len(names)]:
            return list(min(distinct, key=lambda candidate: candidate[0])[1])
    return [] if own is None else list(np.atleast_1d(own.values))


def component_of(label: object) -> str | None:
    """``x``, ``y`` or ``z`` for a label such as ``VX``, ``v_y`` or ``uz``."""
    match = re.fullmatch(r"(?:(?:v|u|vel|velocity)_?)?([xyz])", label_text(label).strip().lower())
    return match[1] if match else None


def components(data: xr.Dataset, name: str, source: object) -> list[str]:
    """The labels of a component axis as ``x``, ``y``, ``z``, in the file's order."""
    labels = [label_text(label) for label in labels_along(data, name)]
    found = [c for label in labels if (c := component_of(label))]
    if not labels or len(set(found)) != len(labels):
        raise InputError(
            source, f"{name} is labelled {labels[:6]}", "Label the components x, y and z, each at most once."
        )
    return found


def channels(data: xr.Dataset, name: str, source: object) -> list[str]:
    """The labels of a channel axis, in the file's order."""
    texts = [label_text(value).strip() for value in labels_along(data, name)]
    if not texts or len(set(texts)) < len(texts):
        raise InputError(
            source, f"{name} has no labels, or repeats one", "Give each channel a label of its own."
        )
    return texts


def ascending(values: ArrayLike) -> slice | NDArray[np.intp]:
    """An indexer that sorts `values`: a slice where one will do, as it costs no copy."""
    order = np.argsort(values, kind="stable")
    if (np.diff(order) == 1).all():
        return slice(None)
    return slice(None, None, -1) if (np.diff(order) == -1).all() else order


def match_depths(wanted: ArrayLike, available: ArrayLike, what: str, source: object) -> NDArray[np.intp]:
    """Where each wanted target depth is in `available`. xarray would silently drop near misses."""
    wanted, available = np.asarray(wanted), np.asarray(available)
    distance = np.abs(np.subtract.outer(wanted, available))
    missing = wanted[distance.min(axis=1) > DEPTH_TOLERANCE]
    if missing.size:
        raise InputError(
            source,
            f"there is no {what} for the target depth {listed(missing)} Mm, only for {listed(available)} Mm",
            "Add it, or drop those maps.",
        )
    return distance.argmin(axis=1)


def match_components(wanted: Sequence[str], available: Sequence[str], what: str, source: object) -> list[int]:
    if missing := [c for c in wanted if c not in available]:
        raise InputError(
            source,
            f"there is no {what} for the component {', '.join(missing)}",
            "Add it, or drop those maps.",
        )
    return [available.index(c) for c in wanted]


def listed(values: ArrayLike) -> str:
    return ", ".join(f"{v:g}" for v in np.ravel(values))


def read_bounds(raw: xr.Dataset, depth: str, source: object) -> Array | None:
    """(depth, 2): the top and bottom in Mm of each layer of the coordinate `depth`, in the file's order."""
    coordinate = raw.variables[depth]
    named = coordinate.attrs.get("bounds") or coordinate.encoding.get("bounds") or ""
    if (
        name := find(raw.variables, str(named).lower(), f"{depth}_bounds".lower(), f"{depth}_bnds".lower())
    ) is None:
        return None
    stored, centres = raw.variables[name], depths(raw, depth, source)
    if stored.ndim == 2 and stored.size == 2 * centres.size and coordinate.dims[0] in stored.dims:
        values, own = (
            small_values(v, name, source) for v in (stored.transpose(*coordinate.dims, ...), coordinate)
        )
        bounds = np.sort(values * (centres @ own) / (own @ own), axis=1)  # in the coordinate's unit and sense
        slack, ordered = DEPTH_TOLERANCE, bounds[np.argsort(centres)]
        around = (
            (bounds[:, 0] <= centres + slack)
            & (centres <= bounds[:, 1] + slack)
            & (np.diff(bounds)[:, 0] > 0)
        )
        if around.all() and (ordered[1:, 0] >= ordered[:-1, 1] - slack).all():
            return bounds
    raise InputError(
        source,
        f"{name} does not hold layers that lie around their depths and do not overlap",
        f"Give the top and the bottom of each, in the unit of {depth}.",
    )


def depth_bounds(basis: DepthBasis) -> dict[str, xr.Variable]:
    """The variables that keep the layers of `basis` in a file; none if it has none."""
    return {} if basis.bounds is None else layer_variables(basis.depth, basis.bounds)


def layer_variables(depth: Array, bounds: Array) -> dict[str, xr.Variable]:
    coordinate = xr.Variable("depth", depth, ATTRIBUTES["depth"] | {"bounds": DEPTH_BOUNDS})
    return {"depth": coordinate, DEPTH_BOUNDS: xr.Variable(("depth", "side"), bounds)}
