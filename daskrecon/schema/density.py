"""The density against depth."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskrecon.errors import InputError, notify
from daskrecon.schema import axes
from daskrecon.schema.units import SOLAR_RADIUS, unit_text

RADII = ("radius", "r")


def _below_radius(data: xr.Dataset, name: str, source: object) -> NDArray[np.float64]:
    """The depths of a solar model, which lists the distance from the centre."""
    radius = axes.coordinate_values(data, name, source)
    relative = unit_text(data.variables[name].attrs.get("units")) in ("", "1", "R") and radius.max() < 2
    depth = SOLAR_RADIUS - (radius * SOLAR_RADIUS if relative else axes.lengths(data, name, source))
    if not -0.1 < depth.min() / SOLAR_RADIUS < 0.1:
        raise InputError(source, f"{name} ends far from the solar radius", "State its unit, or give depths.")
    if not relative:
        notify(f"{source}: depth is counted from a radius of {SOLAR_RADIUS:g} Mm; r/R would be exact.")
    return depth


def vertical_order(
    raw: xr.Dataset, name: str | None, source: str
) -> tuple[NDArray[np.float64], NDArray[np.intp]]:
    """The depths in Mm of the variable `name`, ascending and each once, and their places in it."""
    missing = InputError(source, "there is no variable density(depth)", "Give one, or use 'model-s'.")
    if name not in raw.variables or raw.variables[name].ndim != 1:
        raise missing
    along = [key for key, variable in raw.variables.items() if variable.dims == raw.variables[name].dims]
    vertical = axes.find(along, *axes.DEPTH_NAMES, *RADII) or str(raw.variables[name].dims[0])
    if vertical.lower() not in (*axes.DEPTH_NAMES, *RADII):
        raise missing
    depth = (_below_radius if vertical.lower() in RADII else axes.depths)(raw, vertical, source)
    return np.unique(depth, return_index=True)  # Rounded radii may repeat.


def density_table(data: xr.Dataset | xr.DataArray) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Ascending depths in Mm, and the density there in the file's own unit."""
    raw = axes.as_dataset(data, "density", "density").squeeze()
    source, name = axes.source_of(raw, "density"), axes.find(raw.variables, "density", "rho")
    depth, order = vertical_order(raw, name, source)
    density = axes.small_values(raw.variables[name], "density", source)
    if depth.size < 2 or not (np.isfinite(density) & (density > 0)).all():
        raise InputError(
            source, "the density must be positive, at two depths or more", "Give it, not its logarithm."
        )
    if density[order[-1]] < density[order[0]]:
        raise InputError(
            source, "the density falls with depth", "Depth is positive downward; is this a height?"
        )
    return depth, density[order]


def standard_density(data: xr.Dataset | xr.DataArray, depths: NDArray[np.float64]) -> NDArray[np.float64]:
    """The density at `depths` (Mm), interpolated in its logarithm.

    A table that ends a little short is continued with its last scale height, with a warning.
    """
    depth, density = density_table(data)
    source = axes.source_of(data, "density")
    above, below = depth[0] - np.min(depths), np.max(depths) - depth[-1]
    covers = (
        f"the density covers {depth[0]:g} to {depth[-1]:g} Mm, "
        f"and {np.min(depths):g} to {np.max(depths):g} Mm are needed"
    )
    if max(above, below) > max(0.1 * np.ptp(depths), 0.5):
        raise InputError(source, covers, "Extend it, or check the unit of its depths.")
    if max(above, below) > axes.DEPTH_TOLERANCE:
        notify(f"{source}: {covers}; continuing it with its scale height.")
    logarithm = np.log(density)
    top, bottom = (np.diff(logarithm) / np.diff(depth))[[0, -1]]
    beyond = top * np.minimum(depths - depth[0], 0) + bottom * np.maximum(depths - depth[-1], 0)
    return np.exp(np.interp(depths, depth, logarithm) + beyond)
