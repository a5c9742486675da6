"""Where a file keeps its maps: under which names, on which axes and in which units."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from daskrecon.errors import InputError, notify
from daskrecon.schema import axes, limits, sphere
from daskrecon.schema.units import SPEED, unit_factor, unit_text

IS_CUBE = "daskrecon_cube"  # marks a flow that is read as maps are, and may have far more depths
MAP_DIMS = ("target_depth", "component", "y", "x")
TIME_DIMS = ("channel", "y", "x")
_ALL_DIMS = ("member", "channel", *MAP_DIMS)
MAP_ALIASES = {
    "member": ("member", "time"),
    "target_depth": ("target_depth", *axes.DEPTH_NAMES),
    "component": ("component",),
    "y": ("y", *sphere.LATITUDES),
    "x": ("x", *sphere.LONGITUDES),
}


@dataclass(frozen=True)
class Field:
    """Where a quantity is in a file: one variable, or one for each component, with their unit factors."""

    names: tuple[str, ...]
    factors: tuple[float, ...]
    split: bool
    unit: str = SPEED


@dataclass(frozen=True)
class MapsLayout:
    """How one file stores its maps. It is small, so it can travel to a worker in place of the data."""

    source: str
    dims: dict[str, str]  # our name -> the file's
    order: dict[str, Any]  # our name -> the indexer that sorts that axis
    velocity: Field
    mask: str | None

    def arrange(self, raw: xr.Dataset, field: Field, member: int | None = None) -> xr.Variable:
        """A quantity in our units, dimension names and order; lazy if `raw` is chunked."""
        parts = []
        for name, factor in zip(field.names, field.factors, strict=True):
            # `concat` stacks by position, so each component is put in order first.
            part = self._renamed(raw.variables[name], member).transpose(*_ALL_DIMS, missing_dims="ignore")
            parts.append(part if factor == 1 else part * factor)
        variable = xr.Variable.concat(parts, "component") if field.split else parts[0]
        sorting = {d: i for d, i in self.order.items() if d in variable.dims}
        if field.split:
            del sorting["component"]
        return variable.isel(sorting).transpose(*_ALL_DIMS, missing_dims="ignore")

    def _renamed(self, variable: xr.Variable, member: int | None) -> xr.Variable:
        ours = {theirs: name for name, theirs in self.dims.items()}
        picked: dict[Any, int] = {d: 0 for d in variable.dims if d not in ours}
        if member is not None and self.dims.get("member") in variable.dims:
            picked[self.dims["member"]] = member
        variable = variable.isel(picked)
        return xr.Variable([ours[str(d)] for d in variable.dims], variable.data)

    def maps(self, raw: xr.Dataset, member: int | None = None) -> xr.Variable:
        """The data as ([member,] *MAP_DIMS) in m s-1, or as ([member,] *TIME_DIMS) in s: native floats."""
        variable = self.arrange(raw, self.velocity, member)
        lead = ("member",) if "member" in variable.dims else ()
        return variable.astype(float_type(variable.dtype), copy=False).set_dims(
            (*lead, *(TIME_DIMS if "channel" in self.dims else MAP_DIMS))
        )

    def carried_mask(self, raw: xr.Dataset, member: int | None = None) -> xr.Variable | None:
        return self.arrange(raw, Field((self.mask,), (1.0,), False), member) if self.mask else None


def float_type(stored: np.dtype[Any]) -> np.dtype[Any]:
    """Single precision stays single; all else becomes double."""
    return np.dtype("f4" if stored.kind == "f" and stored.itemsize <= 4 else "f8")


def find_velocity(raw: xr.Dataset, source: str) -> tuple[Field, list[str]]:
    """The variable ``velocity`` or ``travel_time``; or else ``vx``, ``vy``, ``vz`` and their labels."""
    if axes.find(raw.data_vars, "travel_time") and not axes.find(raw.data_vars, "velocity"):
        (name,), _ = _find_names(raw, "travel_time", "", 2, source)
        return Field(
            (name,), (unit_factor(raw.variables[name].attrs.get("units"), "s", name, source),), False, "s"
        ), []
    # A vector called x or z that is no index is still a coordinate, not a component.
    names, labels = _find_names(raw, "velocity", "", 2, source)
    if not names:
        hint = "It holds kernels: are the files swapped?" if axes.find(raw, "kernel") else ""
        raise InputError(
            source,
            f"there is no variable 'velocity', nor vx, vy, vz (found: {', '.join(map(str, raw)) or 'none'})",
            hint or "Rename the maps, or write them with `daskrecon.convert`.",
        )
    factors = [unit_factor(raw.variables[n].attrs.get("units"), SPEED, n, source) for n in names]
    if "z" in labels and points_down(raw.variables[names[-1]].attrs):
        factors[-1] *= -1
    return Field(tuple(names), tuple(factors), bool(labels)), labels


def points_down(attrs: dict[str, Any]) -> bool:
    return unit_text(attrs.get("positive")).lower() == "down"


def find_sigma(raw: xr.Dataset, velocity: Field, source: str) -> tuple[Field | None, list[str]]:
    """The variable ``sigma``; or else ``sigma_x`` and so on, and their labels."""
    names, labels = _find_names(raw, "sigma", "sigma", 0, source)
    factors = []
    for name in names:
        if units := unit_text(raw.variables[name].attrs.get("units")):
            factors.append(unit_factor(units, velocity.unit, name, source))
        elif np.ptp(np.abs(velocity.factors)) > 0:
            raise InputError(
                source, f"{name} has no units, and those of the components differ", "Set its 'units'."
            )
        else:
            # A noise level without units is far more likely in the maps' unit than in ours.
            units = unit_text(raw.variables[velocity.names[0]].attrs.get("units")) or velocity.unit
            notify(f"{source}: {name} has no units; assuming those of the maps, {units}.")
            factors.append(abs(velocity.factors[0]))
    return Field(tuple(names), tuple(factors), bool(labels)) if names else None, labels


def _find_names(
    raw: xr.Dataset, name: str, prefix: str, ndim: int, source: str
) -> tuple[list[str], list[str]]:
    """The variable `name`, or else those of its components that have at least `ndim` axes."""
    labels: list[str] = []
    if whole := axes.find(raw.variables, name):
        names = [whole]
    else:
        pairs = sorted(
            (component, str(key))
            for key, variable in raw.data_vars.variables.items()
            if (rest := re.fullmatch(f"{prefix}_?(.+)", str(key).lower()))
            and (component := axes.component_of(rest[1]))
            and variable.ndim >= ndim
        )
        labels, names = [c for c, _ in pairs], [key for _, key in pairs]
    if len(set(labels)) < len(labels) or len({frozenset(raw.variables[n].dims) for n in names}) > 1:
        raise InputError(
            source, f"{', '.join(names)} clash", "Keep one variable for each component, all on the same axes."
        )
    for key in names:
        if raw.variables[key].dtype.kind not in "fiu":
            raise InputError(source, f"{key} does not hold real numbers", "Store it as floating point.")
    return names, labels


def find_axes(raw: xr.Dataset, velocity: Field, source: str) -> tuple[dict[str, str], dict[str, str]]:
    """For each of our dimensions, the file's dimension and the file's coordinate.

    The two differ for a coordinate such as ``depth(layer)``. A single depth or component may be a scalar.
    """
    sizes = raw.variables[velocity.names[0]].sizes
    needed = MAP_DIMS if velocity.unit == SPEED else TIME_DIMS
    known = {name: MAP_ALIASES.get(name, (name,)) for name in ("member", *needed)}
    dims = {name: found for name, aliases in known.items() if (found := axes.find(sizes, *aliases))}
    coordinates = dict(dims)
    for name, aliases in known.items():
        free = [dims[name]] if name in dims else [d for d in sizes if d not in dims.values()]
        shapes = [(d,) for d in free] + [()] * (name in ("target_depth", "component") and name not in dims)
        found = axes.find((key for key, v in raw.variables.items() if v.dims in shapes), *aliases)
        if found and coordinates.get(name) not in raw.variables:
            coordinates[name] = found
            dims[name] = str(next(iter(raw.variables[found].dims), found))
    if velocity.split:
        dims.pop("component", None)
    absent = [d for d in needed if d not in dims and not (d == "component" and velocity.split)]
    unknown = [str(d) for d, size in sizes.items() if d not in dims.values() and size != 1]
    if {"x", "y"} & set(absent) and (
        curved := axes.find(raw.variables, *MAP_ALIASES["x"], *MAP_ALIASES["y"])
    ):
        axes.coordinate_values(raw, curved, source)
    if absent or unknown or 0 in sizes.values():
        raise InputError(
            source,
            f"the maps have the dimensions {dict(sizes)}",
            f"They need {', '.join(needed[:-1])} and x, and may have member or time; none may be empty. "
            "The option `axes` of `daskrecon.convert` renames them.",
        )
    for name in limits.AXES.keys() & dims.keys():
        limit = limits.AXES["depth" if name == "target_depth" and raw.attrs.get(IS_CUBE) else name]
        limits.check_size(sizes.get(dims[name], 1), *limit, source)
    if velocity.split and (own := axes.find(raw.dims, "component")):
        dims["component"] = own  # of sigma alone
    return dims, coordinates
