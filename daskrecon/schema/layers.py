"""Kernels that are given on layers, with CF bounds on their depths."""

import numpy as np
import xarray as xr

from daskrecon.errors import InputError
from daskrecon.numerics.arrays import Array
from daskrecon.numerics.depth_basis import DepthBasis
from daskrecon.schema import axes

NAME = "depth_bounds"


def read_bounds(raw: xr.Dataset, depth: str, source: object) -> Array | None:
    """(depth, 2): the top and bottom in Mm of each layer of the coordinate `depth`, in the file's order."""
    coordinate = raw.variables[depth]
    named = coordinate.attrs.get("bounds") or coordinate.encoding.get("bounds") or ""
    if (
        name := axes.find(
            raw.variables, str(named).lower(), f"{depth}_bounds".lower(), f"{depth}_bnds".lower()
        )
    ) is None:
        return None
    stored, centres = raw.variables[name], axes.depths(raw, depth, source)
    if stored.ndim == 2 and stored.size == 2 * centres.size and coordinate.dims[0] in stored.dims:
        values, own = (
            axes.small_values(v, name, source) for v in (stored.transpose(*coordinate.dims, ...), coordinate)
        )
        bounds = np.sort(values * (centres @ own) / (own @ own), axis=1)  # in the coordinate's unit and sense
        slack, ordered = axes.DEPTH_TOLERANCE, bounds[np.argsort(centres)]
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
    coordinate = xr.Variable("depth", depth, axes.ATTRIBUTES["depth"] | {"bounds": NAME})
    return {"depth": coordinate, NAME: xr.Variable(("depth", "side"), bounds)}
