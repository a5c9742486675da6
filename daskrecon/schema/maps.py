"""Tomographic maps in any ordinary layout, turned into the one that the program uses."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskrecon.errors import InputError, notify
from daskrecon.schema import axes, marks, sphere
from daskrecon.schema.box import is_periodic, one_period
from daskrecon.schema.channel_labels import data_variable, label_dims, read_labels
from daskrecon.schema.map_layout import (
    MAP_DIMS,
    MapsLayout,
    find_axes,
    find_sigma,
    find_velocity,
    float_type,
)
from daskrecon.schema.stamp import check_stamp, repeat_warnings, stamp

__all__ = [
    "MAP_DIMS",
    "MapsLayout",
    "check_pixels",
    "check_sigma",
    "inspect_maps",
    "is_periodic",
    "standard_maps",
]

_CARRIED_ATTRIBUTES = ("assumed_kernels", "measurement")


def inspect_maps(raw: xr.Dataset, *, need_sigma: bool = True) -> tuple[MapsLayout, xr.Dataset]:
    """Check everything about the maps but their pixels, of which only a periodic box's edges are read.

    Returns their layout, and a header: `sigma`, all coordinates and the attribute `periodic`.
    """
    source = axes.source_of(raw, "maps")
    check_stamp(raw, "maps", source)
    repeat_warnings(raw, source)
    velocity, split_labels = find_velocity(raw, source)
    dims, names = find_axes(raw, velocity, source)
    values: dict[str, Any] = {
        **_labels(raw, names, split_labels, source),
        **{d: sphere.distances(raw, names[d], source) for d in "yx"},
    }
    if sphere.is_angle(names["x"], raw.variables[names["x"]].attrs):
        sphere.check_latitude(names["x"], raw.variables[names["x"]].attrs, values["y"], source)
        values["x"] = sphere.unwrapped(values["x"])
    order = {d: slice(None) if d == "channel" else axes.ascending(v) for d, v in values.items()}
    if periodic := is_periodic(raw, source):
        order |= {d: one_period(raw.variables[velocity.names[0]], dims[d], order[d], source) for d in "yx"}
    values = {d: np.asarray(v)[order[d]] for d, v in values.items()}
    for name in "yx":
        axes.check_even(values[name], name, source)
    layout = MapsLayout(source, dims, order, velocity, _find_mask(raw, dims, source))
    attributes = {name: raw.attrs[name] for name in _CARRIED_ATTRIBUTES if name in raw.attrs}
    header = xr.Dataset(
        coords={**axes.coordinates(**values), **_member_coordinates(raw, dims.get("member"), source)},
        attrs={**stamp("maps"), "periodic": periodic, **attributes},
    )
    header.encoding["source"] = source
    if (sigma := _read_sigma(raw, layout, header, need_sigma)) is not None:
        header["sigma"] = sigma
    return layout, header


def _labels(raw: xr.Dataset, names: dict[str, str], components: list[str], source: str) -> dict[str, Any]:
    """What tells the channels apart, in the file's order."""
    if "channel" in names:
        return {"channel": read_labels(raw, "channel", names["channel"], source)}
    depths = axes.depths(raw, names["target_depth"], source)
    axes.check_below_surface(depths, names["target_depth"], source)
    # Under another name, `axes.depths` allows the fine steps of a kernel's grid.
    if (close := np.sort(depths)[1:][np.diff(np.sort(depths)) < axes.DEPTH_TOLERANCE]).size:
        raise InputError(
            source, f"the depth {close[0]:g} Mm is repeated", "Keep one of each, or average them."
        )
    return {
        "target_depth": depths,
        "component": components or axes.components(raw, names["component"], source),
    }


def standard_maps(data: xr.Dataset, *, need_sigma: bool = True) -> xr.Dataset:
    """Maps in Mm and m s-1 with ascending coordinates; lazy if `data` is chunked."""
    raw = axes.as_dataset(data, "velocity", "maps")
    layout, header = inspect_maps(raw, need_sigma=need_sigma)
    velocity = layout.maps(raw)
    name, attributes, _ = data_variable(header)
    maps = header.assign({name: (velocity.dims, velocity.data, attributes)})
    if (mask := layout.carried_mask(raw)) is not None:
        maps["mask"] = mask
    return maps


def check_pixels(values: NDArray[Any], source: object) -> NDArray[np.floating]:
    """One member's maps as native floats, or a refusal if they cannot be flows."""
    values = np.ascontiguousarray(values, dtype=float_type(values.dtype))
    if np.isnan(marks.check_extreme(values, source)):
        raise InputError(source, "the maps are all gaps (NaN)", "Leave them out, or check their fill value.")
    marks.check_regions(values, source)
    return values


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
    field, labels = find_sigma(raw, layout.velocity, source)
    if field is None:
        if needed:
            raise InputError(
                source,
                "there is no variable 'sigma'",
                f"Add the RMS noise on {' and '.join(label_dims(header))}, or give its covariance "
                "with `noise`.",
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
