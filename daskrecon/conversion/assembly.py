"""Put the converted arrays together as standard maps, times or kernels, with their sigma, mask and dates."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskrecon.conversion import layering, placing
from daskrecon.conversion.layer_tables import Numbers, is_table, read_channel_sigma, read_sigma
from daskrecon.conversion.layering import Piece, positions
from daskrecon.conversion.placing import Geometry
from daskrecon.conversion.selection import Part
from daskrecon.errors import InputError, note, notify
from daskrecon.io.stored_arrays import Stored
from daskrecon.numerics.components import COMPONENTS
from daskrecon.numerics.depth_basis import thickness_of
from daskrecon.schema import axes, limits, marks
from daskrecon.schema import axes as schema
from daskrecon.schema.axes import layer_variables
from daskrecon.schema.channel_labels import data_variable, label_dims
from daskrecon.schema.maps import check_pixels, check_sigma
from daskrecon.schema.standard import (
    FOREIGN_GRID,
    KINDS,
    Coordinate,
    is_periodic,
    standard_factor,
    standardise,
)
from daskrecon.schema.units import unit_factor, unit_in, unit_text

_SIGMA_DIMS = ("member", "target_depth", "component", "channel")


def place_grid(
    piece: Piece, geometry: Geometry, depths: NDArray[np.float64] | None, units: str | None
) -> None:
    """Give the piece its standard grid and factor. The options `depths` and `units` replace the file's."""
    part = piece.part
    coordinates: dict[str, Any] = {d: placing.horizontal(part, d, piece.dims[d], geometry) for d in "yx"}
    if "member" in piece.dims:
        labels = placing.stored_coordinate(part, "member", piece.dims["member"], geometry)
        piece.at["member"] = np.arange(piece.length("member")) if labels is None else labels.values
    if "depth" in piece.dims:
        if depths is not None and depths.size != piece.length("depth"):
            raise InputError(
                part,
                f"it has {piece.length('depth')} depths, and `depths` gives {depths.size}",
                "Give one for each, or check `axes`.",
            )
        coordinates["depth"] = depths
        if depths is None:
            stored = placing.stored_depths(part, "depth", piece.dims["depth"], geometry)
            coordinates["depth"] = Coordinate(stored.to_dataset(), str(stored.name))
    grid = standardise(FOREIGN_GRID, coordinates, part)
    piece.at |= grid.values
    piece.order = {dim: grid.places(dim) for dim in grid.values}
    vertical = geometry.kind == "maps" and piece.at["component"] == ["z"]
    attrs = part.array.attrs | {"units": units or _own_units(part)}
    piece.factor = standard_factor(KINDS[geometry.kind], attrs, "the array", part, "z" if vertical else None)


def _own_units(part: Part) -> str:
    """The readers leave a file's general unit aside unless it is a length or a speed."""
    beside = part.file.beside(part.array, "units", "unit")
    text = beside.load().item() if beside and beside.size == 1 and beside.dtype.kind in "US" else ""
    general = unit_text(text or part.file.attrs.get("units"))
    return unit_text(part.array.attrs.get("units")) or ("" if unit_in(f"[{general}]") else general)


def build_maps(
    pieces: list[Piece],
    kind: str,
    sigma: Numbers | None,
    periodic: bool | None,
    units: str | None,
    *,
    own_depths: bool,
) -> xr.Dataset:
    """Maps of the flow, or of travel times."""
    first = pieces[0]
    if odd := next((piece for piece in pieces if piece.at.keys() != first.at.keys()), None):
        raise InputError(odd.part, f"its axes differ from those of {first.part}", "Convert them apart.")
    joint = layering.joint_coordinates(pieces, [dim for dim in placing.ALIASES[kind] if dim in first.at])
    maps = xr.Dataset(coords={**observed(pieces, joint), **schema.coordinates(**joint)})
    if periodic is None:
        periodic = all(is_periodic(xr.Dataset(attrs=p.part.file.attrs), p.part) for p in pieces)
    maps.attrs["periodic"] = int(periodic)
    name, attrs, sigma_attrs = data_variable(maps)
    if sigma is not None:
        own = units or _own_units(first.part) or attrs["units"]
        if kind == "times":
            values = read_channel_sigma(sigma, joint["channel"].tolist(), own)
        else:
            values = _sigma_by_depth(pieces, joint, sigma, own, own_depths)
        check_sigma(values, "`sigma`")
        levels = xr.Variable(label_dims(maps), values, sigma_attrs)
        maps["sigma"] = levels.set_dims({dim: joint[dim].size for dim in list(joint)[:-2]}).copy()
    elif (stored := stored_sigma(pieces, joint, sigma_attrs)) is not None:
        maps["sigma"] = stored
    else:
        note("There is no sigma, so a reconstruction will need `noise`; or pass `sigma`.")
    for piece in (p for p in pieces if p.part.file.beside(p.part.array, "noise_covariance")):
        notify(
            f"{piece.part.file.source}: noise_covariance is left out; give it to reconstruct with `noise`."
        )
    if (mask := stored_mask(pieces, joint)) is not None:
        maps["mask"] = mask
    maps[name] = (list(joint), check_pixels(layering.gather(pieces, joint), first.part), attrs)
    box = maps[name].variable if periodic else None
    return maps.isel(standardise(FOREIGN_GRID, {d: joint[d] for d in "yx"}, first.part, periodic=box).order)


def _sigma_by_depth(
    pieces: list[Piece], joint: dict[str, NDArray[Any]], sigma: Numbers, units: str, own_depths: bool
) -> NDArray[np.float64]:
    """A list follows the order of the files, as the depths do."""
    depths = joint["target_depth"]
    ranks = list(dict.fromkeys(i for p in pieces for i in layering.positions(p, {"target_depth": depths})[0]))
    values = read_sigma(sigma, depths[ranks], joint["component"].tolist(), units)
    layered = len({tuple(piece.at["target_depth"]) for piece in pieces}) > 1
    if own_depths and layered and not is_table(sigma) and np.ptp(values) > 0:
        layering.check_top_down(depths[ranks], "`sigma`")
    return values[np.argsort(ranks)]


def build_kernels(pieces: list[Piece], kind: str) -> xr.Dataset:
    """Averaging or sensitivity kernels. They may take gigabytes, so they are checked one at a time."""
    source = pieces[0].part
    pieces = [single for piece in pieces for single in _with_flow_component(piece)]
    joint = layering.joint_coordinates(pieces, list(placing.ALIASES[kind]))
    joint["flow_component"] = np.array(COMPONENTS)
    count = int(np.prod([values.size for values in joint.values()], dtype=float))
    limits.check_size(count, limits.MAX_KERNEL_VALUES, "kernel values", source)
    kernel = layering.gather(pieces, joint)
    weight = sum(np.abs(one).sum(axis=0, dtype=float) for one in kernel.reshape(-1, *kernel.shape[-3:]))
    if not np.isfinite(weight).all():
        culprit = next((p.part for p in pieces if not np.isfinite(p.load(list(joint))).all()), source)
        raise InputError(
            culprit, "the kernels hold NaN or infinity", "Set them to 0 where they have no weight."
        )
    marks.check_extreme(kernel, source, repeated=False)
    for dim, other in (("x", 0), ("y", 1)):
        _check_centre(np.sum(weight, axis=other), joint[dim], dim, source)
    return xr.Dataset({"kernel": (list(joint), kernel, KINDS[kind].attrs)}, schema.coordinates(**joint))


def on_cells(kernels: xr.Dataset, edges: NDArray[np.float64] | None, per_cell: bool) -> xr.Dataset:
    """`kernels` with the bounds of their layers, and for each unit of volume if they were `per_cell`."""
    depth, bounds = kernels["depth"].values, None
    if edges is not None:
        bounds = np.stack([np.sort(edges)[:-1], np.sort(edges)[1:]], axis=1)
        kernels = kernels.assign(layer_variables(depth, bounds))
    if per_cell:
        area = schema.spacing(kernels["y"].values) * schema.spacing(kernels["x"].values)
        kernels["kernel"].values[...] /= area * thickness_of(depth, bounds)[:, None, None]
    return kernels


def _with_flow_component(piece: Piece) -> list[Piece]:
    """A kernel that names no component of the flow is that of the map's own component."""
    if piece.at["flow_component"] is not None:
        return [piece]
    singles = []
    for index, label in enumerate(piece.at["component"]):
        single = replace(piece, at={**piece.at, "component": [label], "flow_component": [label]})
        if (axis := piece.dims.get("component")) is not None:
            array = piece.part.array
            shape = (*array.shape[:axis], 1, *array.shape[axis + 1 :])
            cut = replace(array, shape=shape, reader=partial(_slice, array, index, axis))
            single.part = replace(piece.part, array=cut)
        singles.append(single)
    return singles


def _slice(array: Stored, index: int, axis: int) -> NDArray[Any]:
    return array.load().take([index], axis)


def _check_centre(
    weight: NDArray[np.float64], offsets: NDArray[np.float64], dim: str, source: object
) -> None:
    """A wrong origin shifts the whole cube, and nothing later would show it."""
    step = schema.spacing(offsets)
    period = step * offsets.size
    # The mean is taken on a circle, where a kernel in FFT order is in one piece.
    centre = np.angle(weight @ np.exp(2j * np.pi * offsets / period)) * period / (2 * np.pi)
    if abs(centre) > period / 4:
        raise InputError(
            source,
            f"the kernels are centred {abs(centre):.3g} Mm from zero offset along {dim}",
            "Pass `origin` with the pixel of zero offset: 1 for FFT order.",
        )
    if abs(centre) > step / 4:
        notify(
            f"{source}: the kernels are centred at {dim} = {centre:.2g} Mm; if that is wrong, pass `origin`."
        )


def _on_our_axes(piece: Piece, other: Stored, allowed: tuple[str, ...]) -> xr.DataArray | None:
    """`other` on the piece's dimensions, or None if one of its axes cannot be told for certain."""
    by_name = {piece.part.array.dims.get(axis): dim for dim, axis in piece.dims.items()}
    dims = []
    for axis in other.long_axes:
        if piece.part.file.labelled:
            name = other.dims[axis]
            fitting = [by_name.get(name, name.lower())]
        else:
            fitting = [dim for dim in allowed if dim in piece.dims and piece.length(dim) == other.shape[axis]]
        dims += fitting if len(fitting) == 1 else ["?"]
    if not set(dims) <= set(allowed) or len(set(dims)) < len(dims) or other.dtype.kind not in "biuf":
        return None
    values = xr.DataArray(other.load().squeeze(), dims=dims, attrs=other.attrs)
    if "component" in dims and "component" not in piece.dims:
        labels = other.coords.get(other.long_axes[dims.index("component")])
        found = [] if labels is None else [axes.component_of(label) for label in labels.values]
        if piece.at["component"][0] not in found:
            return None
        values = values.isel(component=found.index(piece.at["component"][0]))
    if any(dim not in piece.dims for dim in values.dims):
        return None
    return values if piece.layers is None else values.isel(target_depth=piece.layers, missing_dims="ignore")


def stored_sigma(
    pieces: list[Piece], joint: dict[str, NDArray[Any]], attrs: dict[str, str]
) -> xr.Variable | None:
    """The noise levels in the files, with these `attrs`, if every map has one."""
    lead = {dim: joint[dim] for dim in _SIGMA_DIMS if dim in joint}
    sigma = np.empty([values.size for values in lead.values()])
    for piece in pieces:
        file, array = piece.part.file, piece.part.array
        for index, label in enumerate(piece.at[list(lead)[-1]]):
            own = [f"sigma{gap}{label}" for gap in ("_", "", "_v")]
            other = file.beside(array, *own, "sigma")
            values = None if other is None else _on_our_axes(piece, other, _SIGMA_DIMS)
            if other is None or values is None or _may_be_components(piece, other):
                if other is not None:
                    notify(f"{piece.part}: {other.name} {other.shape} has unclear axes, and is left out.")
                return None
            units = values.attrs.get("units")
            factor = (
                unit_factor(units, attrs["units"], other.name, piece.part) if units else abs(piece.factor)
            )
            if not units:
                notify(f"{piece.part}: {other.name} has no units; assuming those of the maps.")
            sizes = {dim: len(piece.at[dim]) for dim in lead}
            *place, labels = positions(piece, lead)
            sigma[np.ix_(*place, labels[[index]])] = (
                values.variable.set_dims(sizes).values[..., [index]] * factor
            )
    return xr.Variable(tuple(lead), sigma, attrs)


def _may_be_components(piece: Piece, sigma: Stored) -> bool:
    """Beside vx, vy and vz at three depths, three numbers could be for either."""
    unnamed = not piece.part.file.labelled and "component" not in piece.dims
    return unnamed and sigma.leaf == "sigma" and sigma.size in (2, 3)


def stored_mask(pieces: list[Piece], joint: dict[str, NDArray[Any]]) -> xr.Variable | None:
    """The mask of a single NetCDF file or Zarr store."""
    piece = pieces[0]
    file = piece.part.file
    other = file.beside(piece.part.array, "mask")
    if other is None:
        return None
    alone = file.labelled and all(p.part.file is file for p in pieces)
    mask = _on_our_axes(piece, other, tuple(piece.dims)) if alone else None
    if mask is None:
        notify(f"{file.source}: {other.name} is left out; only NaN marks a gap.")
        return None
    places = positions(piece, {str(dim): joint[str(dim)] for dim in mask.dims})
    return mask.variable[tuple(np.argsort(place) for place in places)]


def observed(pieces: list[Piece], joint: dict[str, NDArray[Any]]) -> dict[str, xr.Variable]:
    """Times and places, as coordinates. The arrays of one member must agree on them."""
    known: dict[str, dict[Any, tuple[xr.Variable, Piece]]] = {}
    stacked = "member" in joint and "member" not in pieces[0].dims
    for piece in pieces:
        for name, value in _descriptions(piece).items():
            member = piece.at["member"][0] if stacked else None
            first, other = known.setdefault(name, {}).setdefault(member, (value, piece))
            if name in ("time", "latitude", "longitude") and not first.equals(value):
                raise InputError(
                    piece.part,
                    f"its {name} is {value.values}, and that of {other.part} is {first.values}",
                    "Convert the files of one observation together, or pass `members=True`.",
                )
    if not stacked:
        return {name: values[None][0] for name, values in known.items()}
    return {
        name: xr.Variable.concat([values[member][0] for member in joint["member"]], "member")
        for name, values in known.items()
        if len(values) == joint["member"].size
    }


def _descriptions(piece: Piece) -> dict[str, xr.Variable]:
    array, file = piece.part.array, piece.part.file
    found = dict(array.scalars)
    along = {0: array.dims.get(piece.dims.get("member", -1))}
    for other in file.arrays if file.labelled else ():
        near = file.beside(array, other.leaf) is other
        if near and other.dims in ({}, along) and not other.leaf.startswith("sigma"):
            found[other.name.rpartition(".")[2]] = xr.Variable(
                ("member",) * len(other.shape), other.load(), other.attrs
            )
    taken = {
        "member",
        "target_depth",
        "component",
        "y",
        "x",
        "velocity",
        "channel",
        "mask",
        *axes.DEPTH_NAMES,
    }
    return {name: value for name, value in found.items() if name.lower() not in taken}
