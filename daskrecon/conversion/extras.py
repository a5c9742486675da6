"""What maps carry beside their pixels: noise levels, a mask, and when and where they were observed."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskrecon.conversion.layering import Piece, positions
from daskrecon.errors import InputError, notify
from daskrecon.io.stored_arrays import Stored
from daskrecon.schema import axes
from daskrecon.schema.units import unit_factor

_SIGMA_DIMS = ("member", "target_depth", "component", "channel")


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
