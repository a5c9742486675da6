"""Coordinates that are stored for every point of a grid, as `meshgrid` makes them."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

MESH_NAMES = ("x", "y", "lon", "lat", "longitude", "latitude", "z", "depth", "height", "target_depth")


def along_one_axis(mesh: NDArray[Any]) -> tuple[int, NDArray[Any]] | None:
    """The only axis along which `mesh` varies, and its values there; None for a curved or turned grid."""
    for axis in (axis for axis, size in enumerate(mesh.shape) if size > 1):
        lines = np.moveaxis(mesh, axis, -1).reshape(-1, mesh.shape[axis]).astype(float)
        if np.ptp(lines, axis=0).max() < 0.01 * np.abs(np.diff(lines[0])).min():
            return axis, lines[0].astype(mesh.dtype)
    return None


def without_meshes(data: xr.Dataset) -> xr.Dataset:
    """`data` with a vector for each such coordinate, unless its axes have coordinates of their own."""
    vectors = {}
    for name, variable in data.variables.items():
        named = str(name).lower() in MESH_NAMES and variable.dtype.kind in "fiu"
        bare = variable.ndim > 1 and not all(d in data.indexes for d in variable.dims)
        if named and bare and (found := along_one_axis(variable.values)):
            vectors[name] = xr.Variable(variable.dims[found[0]], found[1], variable.attrs)
    return data.drop_vars(vectors).assign_coords(vectors) if vectors else data
