"""Between the labels of a file and the flat list of channels that the program uses.

Maps are labelled by `target_depth` and `component`, and listed depth by depth. Travel times are labelled
by `channel`.
"""

import re
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskrecon.errors import InputError
from daskrecon.numerics.channels import Channels
from daskrecon.numerics.components import COMPONENTS
from daskrecon.numerics.grid import Grid
from daskrecon.schema import axes
from daskrecon.schema.standard import float_type

MAP_LABELS, TIME_LABELS = ("target_depth", "component"), ("channel",)


def label_dims(header: xr.Dataset) -> tuple[str, ...]:
    return TIME_LABELS if "channel" in header.dims else MAP_LABELS


def label_shape(header: xr.Dataset) -> tuple[int, ...]:
    return tuple(header.sizes[dim] for dim in label_dims(header))


def data_variable(header: xr.Dataset) -> tuple[str, dict[str, str], dict[str, str]]:
    """The name of the data's variable, its attributes, and those of its `sigma`."""
    if "channel" in header.dims:
        return "travel_time", axes.TRAVEL_TIME, axes.TIME_SIGMA
    return "velocity", axes.VELOCITY, axes.SIGMA


def data_unit(header: xr.Dataset) -> str:
    return data_variable(header)[1]["units"]


def channels_of(header: xr.Dataset) -> Channels:
    if "channel" in header.dims:
        count = header.sizes["channel"]
        return Channels(tuple(map(str, header["channel"].values)), np.full(count, -1), np.full(count, np.nan))
    listed = [(str(c), float(d)) for d in header["target_depth"].values for c in header["component"].values]
    return Channels(
        tuple(f"{c} at {d:g} Mm" for c, d in listed),
        np.array([COMPONENTS.index(c) for c, _ in listed]),
        np.array([d for _, d in listed]),
    )


def window_of(header: xr.Dataset) -> Grid:
    """The horizontal grid of standard data."""
    dy, dx = (float(f"{axes.spacing(header[d].values):.12g}") for d in "yx")
    return Grid(header.sizes["y"], header.sizes["x"], dy, dx)


def match_labels(header: xr.Dataset, label: str, available: Any, what: str, source: object) -> Any:
    """Where each of the header's values of `label` is in `available`."""
    wanted = header[label].values
    if label == "target_depth":
        return axes.match_depths(wanted, available, what, source)
    if label == "component":
        return axes.match_components(wanted.tolist(), list(available), what, source)
    places = {_meaning(name): place for place, name in enumerate(available)}
    places |= {name: place for place, name in enumerate(available)}
    found = {name: places.get(name, places.get(_meaning(name))) for name in wanted.tolist()}
    if missing := [name for name, place in found.items() if place is None]:
        more = f" and {len(missing) - 3} more" if len(missing) > 3 else ""
        raise InputError(
            source,
            f"there is no {what} for the channel {', '.join(map(repr, missing[:3]))}{more}",
            "Add it under that label, or drop the channel.",
        )
    return [found[name] for name in wanted.tolist()]


def _meaning(label: str) -> str | float:
    """A label that is a number means the same as 11 and as 11.0."""
    return float(label) if re.fullmatch(r"-?\d+(\.\d*)?", label) else label


def real_values(variable: xr.Variable, name: str, source: object, dims: tuple[Any, ...]) -> NDArray[Any]:
    """One channel's share of a large variable, on `dims`. Single precision stays single."""
    if variable.dtype.kind not in "fiu":
        raise InputError(source, f"{name} does not hold real numbers", "Store it as floating point.")
    values = variable.to_base_variable().compute(scheduler="synchronous").transpose(*dims).values
    return values.astype(float_type(values.dtype), copy=False)
