"""Maps, travel times and flow cubes in any ordinary layout, turned into the one that the program uses."""

import re
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskrecon.errors import InputError, notify
from daskrecon.numerics.components import N_COMPONENTS
from daskrecon.schema import axes, limits, marks
from daskrecon.schema.channel_labels import data_variable, label_dims
from daskrecon.schema.result import CUBE_DIMS
from daskrecon.schema.stamp import check_stamp, repeat_warnings, stamp
from daskrecon.schema.standard import (
    KINDS,
    FoundAxes,
    Kind,
    find_axes,
    float_type,
    is_periodic,
    standard_factor,
    standardise,
)
from daskrecon.schema.units import SPEED, unit_factor, unit_text

_IS_CUBE = "daskrecon_cube"  # marks a flow that is read as maps are, and may have far more depths
MAP_DIMS, TIME_DIMS = tuple(KINDS["maps"].axes), tuple(KINDS["times"].axes)
_ALL_DIMS = ("member", "channel", *MAP_DIMS)
# Maps that come with the data and are copied to a result, with their attributes there.
CARRIED = {"mask": {"long_name": "the maps' own mask"}, "wave_power": axes.WAVE_POWER}
_CARRIED_ATTRIBUTES = ("assumed_kernels", "measurement", "grouped_by")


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
    carried_names: dict[str, str]  # of the maps that are copied to a result: our name -> the file's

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

    def carried(self, raw: xr.Dataset, member: int | None = None) -> dict[str, xr.Variable]:
        return {
            name: self.arrange(raw, Field((own,), (1.0,), False), member)
            for name, own in self.carried_names.items()
        }


def _find_velocity(raw: xr.Dataset, source: str) -> tuple[Field, list[str]]:
    """The variable ``velocity`` or ``travel_time``; or else ``vx``, ``vy``, ``vz`` and their labels."""
    if axes.find(raw.data_vars, "travel_time") and not axes.find(raw.data_vars, "velocity"):
        (name,), _ = _find_names(raw, "travel_time", "", 2, source)
        factor = standard_factor(KINDS["times"], raw.variables[name].attrs, name, source)
        return Field((name,), (factor,), False, "s"), []
    # A vector called x or z that is no index is still a coordinate, not a component.
    names, labels = _find_names(raw, "velocity", "", 2, source)
    if not names:
        hint = "It holds kernels: are the files swapped?" if axes.find(raw, "kernel") else ""
        raise InputError(
            source,
            f"there is no variable 'velocity', nor vx, vy, vz (found: {', '.join(map(str, raw)) or 'none'})",
            hint or "Rename the maps, or write them with `daskrecon.convert`.",
        )
    factors = [
        standard_factor(KINDS["maps"], raw.variables[name].attrs, name, source, component)
        for name, component in zip_longest(names, labels)
    ]
    return Field(tuple(names), tuple(factors), bool(labels)), labels


def _find_sigma(raw: xr.Dataset, velocity: Field, source: str) -> tuple[Field | None, list[str]]:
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


def _checked_axes(kind: Kind, raw: xr.Dataset, velocity: Field, source: str) -> FoundAxes:
    sizes = raw.variables[velocity.names[0]].sizes
    found = find_axes(kind, raw, sizes)
    dims, absent = found.dims, found.absent
    if velocity.split:  # The variables' names give the components, and no axis may.
        dims.pop("component", None)
        absent = absent - {"component"}
    if {"x", "y"} & absent and (curved := axes.find(raw.variables, *kind.names["x"], *kind.names["y"])):
        axes.coordinate_values(raw, curved, source)
    if absent or found.unknown(sizes) or 0 in sizes.values():
        raise InputError(
            source,
            f"the maps have the dimensions {dict(sizes)}",
            f"They need {', '.join(list(kind.axes)[:-1])} and x, and may have member or time; "
            "none may be empty. The option `axes` of `daskrecon.convert` renames them.",
        )
    for name in limits.AXES.keys() & dims.keys():
        limit = limits.AXES["depth" if name == "target_depth" and raw.attrs.get(_IS_CUBE) else name]
        limits.check_size(sizes.get(dims[name], 1), *limit, source)
    if velocity.split and (own := axes.find(raw.dims, "component")):
        dims["component"] = own  # of sigma alone
    return found


def inspect_maps(raw: xr.Dataset, *, need_sigma: bool = True) -> tuple[MapsLayout, xr.Dataset]:
    """Check everything about the maps but their pixels, of which only a periodic box's edges are read.

    Returns their layout, and a header: `sigma`, all coordinates and the attribute `periodic`.
    """
    source = axes.source_of(raw, "maps")
    check_stamp(raw, "maps", source)
    repeat_warnings(raw, source)
    velocity, split_labels = _find_velocity(raw, source)
    kind, periodic = KINDS["maps" if velocity.unit == SPEED else "times"], is_periodic(raw, source)
    found = _checked_axes(kind, raw, velocity, source)
    dims, box = found.dims, raw.variables[velocity.names[0]] if periodic else None
    coordinates = found.coordinates | ({"component": split_labels} if velocity.split else {})
    standard = standardise(kind.axes, coordinates, source, periodic=box, dims=dims)
    layout = MapsLayout(source, dims, standard.order, velocity, _find_carried(raw, dims, source))
    attributes = {name: raw.attrs[name] for name in _CARRIED_ATTRIBUTES if name in raw.attrs}
    header = xr.Dataset(
        coords={
            **axes.coordinates(**standard.values),
            **_member_coordinates(raw, dims.get("member"), source),
        },
        attrs={**stamp("maps"), "periodic": periodic, **attributes},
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
    name, attributes, _ = data_variable(header)
    maps = header.assign({name: (velocity.dims, velocity.data, attributes)})
    return maps.assign(layout.carried(raw))


def check_pixels(values: NDArray[Any], source: object) -> NDArray[np.floating]:
    """One member's maps as native floats, or a refusal if they cannot be flows."""
    values = np.ascontiguousarray(values, dtype=float_type(values.dtype))
    if np.isnan(peak := marks.check_extreme(values, source)):
        raise InputError(source, "the maps are all gaps (NaN)", "Leave them out, or check their fill value.")
    if 0 < peak < limits.LEAST_PEAK:
        fault = f"its largest value is {peak:.2g}, which is too small to compute with"
        raise InputError(source, fault, "Check its unit and its scale factor.")
    marks.check_regions(values, source)
    return values


def _find_carried(raw: xr.Dataset, dims: dict[str, str], source: str) -> dict[str, str]:
    found = {}
    for ours in CARRIED:
        if (name := axes.find(raw.variables, ours)) is None:
            continue
        variable = raw.variables[name]
        if variable.dtype.kind not in "biuf" or not {dims["y"], dims["x"]} <= set(variable.dims) <= set(
            dims.values()
        ):
            notify(f"{source}: {name} is not a map of numbers, and is left out.")
            continue
        if ours == "mask":
            notify(f"{source}: {name} is copied to the result and not applied; only NaN marks a gap.")
        found[ours] = name
    return found


def _member_coordinates(raw: xr.Dataset, dim: str | None, source: str) -> dict[str, xr.Variable]:
    """Labels of the members, and whatever else describes each of them: time, latitude, cell count."""
    reserved = {*MAP_DIMS, *axes.DEPTH_NAMES, "member", "mask", "velocity", "channel"}
    found = {
        str(name): xr.Variable(
            ("member",) * v.ndim, v.to_base_variable().compute(scheduler="synchronous").values, v.attrs
        )
        for name, v in raw.variables.items()
        if v.dims in ((), (dim,))
        and str(name).lower() not in reserved
        and not str(name).lower().startswith("sigma")
    }
    if dim is None:
        return found
    name = (
        dim
        if dim in raw.variables
        else axes.find((k for k, v in raw.variables.items() if v.dims == (dim,)), "member")
    )
    labels = raw.variables[name].values if name else np.arange(raw.sizes[dim])
    if labels.dtype.kind in "OST":
        labels = np.array([axes.label_text(label) for label in labels])
    if np.unique(labels).size < labels.size:
        raise InputError(source, f"{dim} has repeated labels", "Give each member its own label.")
    return {**found, "member": xr.Variable("member", labels, {"long_name": "member"})}


def _read_sigma(raw: xr.Dataset, layout: MapsLayout, header: xr.Dataset, needed: bool) -> xr.Variable | None:
    source = layout.source
    field, labels = _find_sigma(raw, layout.velocity, source)
    if field is None:
        if needed:
            raise InputError(
                source,
                "there is no variable 'sigma'",
                f"Add the RMS noise on {' and '.join(label_dims(header))}, "
                "or give its covariance with `noise`.",
            )
        return None
    allowed = {layout.dims.get(d) for d in ("member", *label_dims(header))[: 3 - field.split]}
    if any(size > 1 and d not in allowed for d, size in raw.variables[field.names[0]].sizes.items()):
        raise InputError(
            source,
            f"sigma has the dimensions {raw.variables[field.names[0]].dims}",
            f"Give one number for each map: on {', '.join(label_dims(header))} and, if you like, member.",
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
    sizes = {d: header.sizes[d] for d in ("member", *label_dims(header)) if d in header.dims}
    values = axes.small_values(sigma.set_dims(sizes), "sigma", source)
    if "member" not in sizes:
        check_sigma(values, source)
    return xr.Variable(tuple(sizes), values, data_variable(header)[2])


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
    if 0 < known.min() < limits.LEAST_SIGMA:
        fault = f"sigma holds {known.min():.2g}, which is too small to compute with"
        raise InputError(source, fault, "Check its unit; maps without noise have a sigma of 0.")


def standard_flow(data: xr.Dataset) -> xr.Dataset:
    """`velocity(component, depth, y, x)` in m s⁻¹, in memory. A cube may be laid out like any maps."""
    raw = axes.as_dataset(data, "velocity", "flow").copy()
    source = raw.encoding["source"] = axes.source_of(raw, "flow")
    periodic = is_periodic(raw, source) if "periodic" in raw.attrs else 1
    raw.attrs = {"periodic": periodic, _IS_CUBE: 1}
    layers = standard_maps(raw, need_sigma=False)
    layers = layers.isel(member=0) if layers.sizes.get("member") == 1 else layers
    if (
        "member" in layers.dims
        or layers.sizes["component"] < N_COMPONENTS
        or layers.sizes["target_depth"] < 2
    ):
        raise InputError(
            source,
            "it is not one cube of a vector flow",
            "Give x, y and z at two depths or more, at one time.",
        )
    velocity = (
        layers.velocity.rename(target_depth="depth").transpose(*CUBE_DIMS).reset_coords(drop=True).load()
    )
    if not np.isfinite(velocity.values).all():
        raise InputError(source, "the flow holds NaN or infinity", "Give a whole cube.")
    marks.check_extreme(velocity.values, source)
    flow = xr.Dataset({"velocity": velocity}, attrs={**stamp("flow"), "periodic": periodic})
    flow.encoding["source"] = source
    return flow.assign_coords(axes.coordinates(depth=flow.depth.values))
