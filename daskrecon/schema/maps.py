"""Tomographic maps in any ordinary layout, turned into the one that the program uses."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskrecon.errors import InputError, notify
from daskrecon.schema import axes, limits
from daskrecon.schema.stamp import check_stamp, stamp
from daskrecon.schema.units import SPEED, unit_factor

MAP_DIMS = ("target_depth", "component", "y", "x")
_ALIASES = {
    "member": ("member", "time"),
    "target_depth": ("target_depth", *axes.DEPTH_NAMES),
    "component": ("component",),
    "y": ("y", "latitude", "lat"),
    "x": ("x", "longitude", "lon"),
}
_CARRIED_ATTRIBUTES = ("assumed_kernels",)
_TOO_FAST = 3e8  # m s-1; only a fill value is faster than light


@dataclass(frozen=True)
class Field:
    """Where a quantity is in a file: one variable, or one for each component, with their unit factors."""

    names: tuple[str, ...]
    factors: tuple[float, ...]
    split: bool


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
            part = self._renamed(raw.variables[name], member)
            parts.append(part if factor == 1 else part * factor)
        variable = xr.Variable.concat(parts, "component") if field.split else parts[0]
        sorting = {d: i for d, i in self.order.items() if d in variable.dims}
        if field.split:
            del sorting["component"]
        return variable.isel(sorting).transpose("member", *MAP_DIMS, missing_dims="ignore")

    def _renamed(self, variable: xr.Variable, member: int | None) -> xr.Variable:
        ours = {theirs: name for name, theirs in self.dims.items()}
        picked: dict[Any, int] = {d: 0 for d in variable.dims if d not in ours}
        if member is not None and self.dims.get("member") in variable.dims:
            picked[self.dims["member"]] = member
        variable = variable.isel(picked)
        return xr.Variable([ours[str(d)] for d in variable.dims], variable.data)

    def maps(self, raw: xr.Dataset, member: int | None = None) -> xr.Variable:
        """The velocity as ([member,] target_depth, component, y, x), in m s-1."""
        variable = self.arrange(raw, self.velocity, member)
        lead = ("member",) if "member" in variable.dims else ()
        return variable.set_dims((*lead, *MAP_DIMS))

    def carried_mask(self, raw: xr.Dataset, member: int | None = None) -> xr.Variable | None:
        return self.arrange(raw, Field((self.mask,), (1.0,), False), member) if self.mask else None


def inspect_maps(raw: xr.Dataset, *, need_sigma: bool = True) -> tuple[MapsLayout, xr.Dataset]:
    """Check everything about the maps but their pixels, which are not read.

    Returns their layout, and a header: `sigma`, all coordinates and the attribute `periodic`.
    """
    source = axes.source_of(raw, "maps")
    check_stamp(raw, "maps", source)
    velocity, split_labels = _find_field(raw, "velocity", "", source)
    if velocity is None:
        hint = "It holds kernels: are the files swapped?" if axes.find(raw, "kernel") else ""
        raise InputError(
            source,
            f"there is no variable 'velocity', nor vx, vy, vz (found: {', '.join(map(str, raw)) or 'none'})",
            hint or "Rename the maps, or write them with 'daskrecon convert'.",
        )
    dims = _find_dims(raw, velocity, source)
    values: dict[str, Any] = {
        "target_depth": axes.depths(raw, dims["target_depth"], source),
        "component": split_labels or axes.components(raw, dims["component"], source),
        **{d: axes.lengths(raw, dims[d], source, degrees=True) for d in "yx"},
    }
    order = {d: axes.ascending(v) for d, v in values.items()}
    values = {d: np.asarray(v)[order[d]] for d, v in values.items()}
    for name in "yx":
        axes.check_even(values[name], name, source)
    layout = MapsLayout(source, dims, order, velocity, _find_mask(raw, dims, source))
    attributes = {name: raw.attrs[name] for name in _CARRIED_ATTRIBUTES if name in raw.attrs}
    header = xr.Dataset(
        coords={**axes.coordinates(**values), **_member_coordinates(raw, dims.get("member"), source)},
        attrs={**stamp("maps"), "periodic": is_periodic(raw, source), **attributes},
    )
    header.encoding["source"] = source
    if (sigma := _read_sigma(raw, layout, header, need_sigma)) is not None:
        header["sigma"] = sigma
    return layout, header


def standard_maps(data: xr.Dataset, *, need_sigma: bool = True) -> xr.Dataset:
    """Maps in Mm and m s-1 with ascending coordinates; lazy if `data` is chunked."""
    raw = axes.as_dataset(data, "velocity", "maps")
    layout, header = inspect_maps(raw, need_sigma=need_sigma)
    velocity = layout.maps(raw)
    maps = header.assign(velocity=(velocity.dims, velocity.data, axes.VELOCITY))
    if (mask := layout.carried_mask(raw)) is not None:
        maps["mask"] = mask
    return maps


def check_pixels(values: NDArray[Any], source: object) -> NDArray[np.floating]:
    """One member's maps as native floats, or a refusal if they cannot be flows."""
    single = values.dtype.kind == "f" and values.dtype.itemsize <= 4
    values = np.ascontiguousarray(values, dtype=np.float32 if single else np.float64)
    peak = max(np.fmax.reduce(values, axis=None), -np.fmin.reduce(values, axis=None))
    if np.isnan(peak):
        raise InputError(source, "the maps are all gaps (NaN)", "Leave them out, or check their fill value.")
    if peak > _TOO_FAST:
        raise InputError(source, f"the maps hold a speed of {peak:.3g} m s-1", "Mark bad pixels as NaN.")
    return values


def is_periodic(data: xr.Dataset, source: object) -> int:
    text = str(np.squeeze(data.attrs.get("periodic", 0))).strip().lower()
    if text in ("1", "1.0", "true", "yes"):
        return 1
    if text in ("0", "0.0", "false", "no", ""):
        return 0
    raise InputError(source, f"the attribute periodic is {text!r}", "Set it to 1 for a periodic box, else 0.")


def _find_field(raw: xr.Dataset, name: str, prefix: str, source: str) -> tuple[Field | None, list[str]]:
    """The variable `name`, or else its components as variables such as ``vx`` or ``sigma_x``."""
    labels: list[str] = []
    if whole := axes.find(raw.variables, name):
        names = [whole]
    else:
        pairs = sorted(
            (component, str(variable))
            for variable in raw.data_vars
            if (rest := re.fullmatch(f"{prefix}_?(.+)", str(variable).lower()))
            and (component := axes.component_of(rest[1]))
        )
        labels, names = [c for c, _ in pairs], [variable for _, variable in pairs]
    if not names:
        return None, []
    if len(set(labels)) < len(labels) or len({frozenset(raw.variables[n].dims) for n in names}) > 1:
        raise InputError(
            source, f"{', '.join(names)} clash", "Keep one variable for each component, all on the same axes."
        )
    for variable in names:
        if raw.variables[variable].dtype.kind not in "fiu":
            raise InputError(source, f"{variable} does not hold real numbers", "Store it as floating point.")
    units = [raw.variables[n].attrs.get("units") for n in names]
    if prefix and not any(units):
        units = [_velocity_units(raw, name, source)] * len(names)
    factors = tuple(unit_factor(u, SPEED, n, source) for u, n in zip(units, names, strict=True))
    return Field(tuple(names), factors, bool(labels)), labels


def _velocity_units(raw: xr.Dataset, name: str, source: str) -> object:
    """A noise level without units is far more likely in the maps' unit than in ours."""
    velocity = next(v for v in raw.variables if str(v).lower() == "velocity" or _is_split_map(raw, v))
    units = raw.variables[velocity].attrs.get("units")
    if units:
        notify(f"{source}: {name} has no units; assuming those of the maps, {units}.")
    return units


def _is_split_map(raw: xr.Dataset, name: object) -> bool:
    return name in raw.data_vars and axes.component_of(name) is not None


def _find_dims(raw: xr.Dataset, velocity: Field, source: str) -> dict[str, str]:
    sizes = raw.variables[velocity.names[0]].sizes
    scalars = [name for name, variable in raw.variables.items() if variable.ndim == 0]
    dims = {}
    for name, aliases in _ALIASES.items():
        found = axes.find(sizes, *aliases)
        if not found and name in ("target_depth", "component"):
            found = axes.find(scalars, *aliases)
        if found:
            dims[name] = found
    if velocity.split:
        dims.pop("component", None)
    absent = [d for d in MAP_DIMS if d not in dims and not (d == "component" and velocity.split)]
    unknown = [str(d) for d, size in sizes.items() if d not in dims.values() and size != 1]
    if absent or unknown or 0 in sizes.values():
        raise InputError(
            source,
            f"the maps have the dimensions {dict(sizes)}",
            "They need target_depth, component, y and x, and may have member or time. None may be empty.",
        )
    for name, limit, what in [
        ("x", limits.MAX_PIXELS, "pixels along x"),
        ("y", limits.MAX_PIXELS, "pixels along y"),
        ("target_depth", limits.MAX_TARGET_DEPTHS, "target depths"),
        ("member", limits.MAX_MEMBERS, "members"),
    ]:
        limits.check_size(sizes.get(dims.get(name), 1), limit, what, source)
    if velocity.split and (own := axes.find(raw.dims, "component")):
        dims["component"] = own  # of sigma alone
    return dims


def _find_mask(raw: xr.Dataset, dims: dict[str, str], source: str) -> str | None:
    name = axes.find(raw.variables, "mask")
    if name is None:
        return None
    mask = raw.variables[name]
    if mask.dtype.kind not in "biuf" or not {dims["y"], dims["x"]} <= set(mask.dims) <= set(dims.values()):
        notify(f"{source}: {name} is not a map of numbers, and is left out.")
        return None
    notify(f"{source}: {name} is copied to the result and not applied; only NaN marks a gap.")
    return name


def _member_coordinates(raw: xr.Dataset, dim: str | None, source: str) -> dict[str, xr.Variable]:
    """Labels of the members, and whatever else describes each of them: time, latitude, cell count."""
    reserved = {*MAP_DIMS, *axes.DEPTH_NAMES, "member", "mask", "velocity"}
    found = {
        str(name): xr.Variable(("member",) * v.ndim, v.to_base_variable().compute(scheduler="synchronous").values, v.attrs)
        for name, v in raw.variables.items()
        if v.dims in ((), (dim,))
        and str(name).lower() not in reserved
        and not str(name).lower().startswith("sigma")
    }
    if dim is None:
        return found
    labels = raw.variables[dim].values if dim in raw.variables else np.arange(raw.sizes[dim])
    if labels.dtype.kind in "OST":
        labels = np.array([v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in labels])
    if np.unique(labels).size < labels.size:
        raise InputError(source, f"{dim} has repeated labels", "Give each member its own label.")
    return {**found, "member": xr.Variable("member", labels, {"long_name": "member"})}


def _read_sigma(raw: xr.Dataset, layout: MapsLayout, header: xr.Dataset, needed: bool) -> xr.Variable | None:
    source = layout.source
    field, labels = _find_field(raw, "sigma", "sigma", source)
    if field is None:
        if needed:
            raise InputError(
                source,
                "there is no variable 'sigma'",
                "Add the RMS noise of each map, on target_depth and component.",
            )
        return None
    allowed = {layout.dims.get(d) for d in ("member", "target_depth", "component")}
    if any(size > 1 and d not in allowed for d, size in raw.variables[field.names[0]].sizes.items()):
        raise InputError(
            source,
            f"sigma has the dimensions {raw.variables[field.names[0]].dims}",
            "Give one number for each map: on target_depth, component and, if you like, member.",
        )
    sigma = layout.arrange(raw, field)
    if not field.split and layout.velocity.split and "component" in sigma.dims:
        labels = list(
            np.array(axes.components(raw, layout.dims["component"], source))[layout.order["component"]]
        )
    if labels:
        sigma = sigma.isel(
            component=axes.match_components(header.component.values.tolist(), labels, "sigma", source)
        )
    sizes = {d: header.sizes[d] for d in ("member", "target_depth", "component") if d in header.dims}
    values = axes.small_values(sigma.set_dims(sizes), "sigma", source)
    if "member" not in sizes:
        check_sigma(values, source)
    return xr.Variable(tuple(sizes), values, axes.SIGMA)


def check_sigma(sigma: NDArray[np.float64], source: object) -> None:
    """One member's noise levels. All zero declares noise-free maps; NaN belongs to a missing map."""
    known = sigma[~np.isnan(sigma)]
    if not known.size or (known.any() and not (np.isfinite(known) & (known > 0)).all()):
        worst = np.nan if not known.size else known.min() if known.min() <= 0 else known.max()
        raise InputError(
            source,
            f"sigma holds {worst:g}, and must be positive and finite",
            "Give each map's RMS noise; only noise-free maps have a sigma of 0, all of them.",
        )
