"""The horizontal grid of a set of maps, the values that describe its members, and room for many of them."""

import math
import tempfile
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskrecon.schema import axes

_IN_MEMORY = 2**27  # bytes; a larger array lives in a temporary file


@dataclass(frozen=True)
class Patch:
    """Pairs are (y, x); lengths are in Mm."""

    shape: tuple[int, int]
    pixel: tuple[float, float]
    periodic: bool

    @classmethod
    def of(cls, data: xr.Dataset) -> Self:
        y, x = data["y"].values, data["x"].values
        return cls((y.size, x.size), (axes.spacing(y), axes.spacing(x)), bool(data.attrs["periodic"]))


def allocate(shape: tuple[int, ...]) -> NDArray[np.float32]:
    """Zeros, on disk if they are many."""
    if 4 * math.prod(shape) <= _IN_MEMORY:
        return np.zeros(shape, np.float32)
    with tempfile.TemporaryFile() as file:  # The mapping outlives the file's handle and its name.
        return np.memmap(file, np.float32, "w+", shape=shape)


def member_coordinates(header: xr.Dataset) -> list[str]:
    """The names of the coordinates that describe the members."""
    return [str(n) for n, v in header.coords.items() if v.dims in ((), ("member",)) and n != "member"]


def member_values(header: xr.Dataset, name: str) -> NDArray[Any]:
    """A coordinate for each member, also if all share one value."""
    return np.broadcast_to(header[name].values, header.sizes["member"])


def tile_angle(header: xr.Dataset, angle: str) -> NDArray[np.float64] | None:
    """The "latitude" or "longitude" of each member in degrees, if the maps state it."""
    if not (name := axes.find(header.coords, angle, angle[:3])) or header[name].dtype.kind not in "fiu":
        return None
    values = member_values(header, name).astype(float)
    return np.degrees(values) if "rad" in str(header[name].attrs.get("units", "")).lower() else values


def in_degrees(data: xr.Dataset) -> xr.Dataset:
    """`data` with those of its members' angles that are in radians converted."""
    radians = [n for n, c in data.coords.items() if c.attrs.get("units") in ("rad", "radian", "radians")]
    return data.assign_coords(
        {n: (data[n] * (180 / np.pi)).assign_attrs(data[n].attrs, units="degree") for n in radians}
    )


def origins(header: xr.Dataset) -> NDArray[np.float64]:
    """The position (member, (y, x)) of each member's first pixel, in the coordinates of its own file."""
    offsets = [
        member_values(header, f"{d}_offset") if f"{d}_offset" in header else np.zeros(header.sizes["member"])
        for d in "yx"
    ]
    return np.stack(offsets, axis=1) + [header[d].values[0] for d in "yx"]


def rows_by(cells: xr.Dataset, column: str) -> list[tuple[int, NDArray[np.intp]]]:
    """Each value of a `column` of the table `cells`, with the rows that hold it."""
    source = cells[column].values
    order = np.argsort(source, kind="stable")
    found, starts = np.unique(source[order], return_index=True)
    return list(zip(found.tolist(), np.split(order, starts[1:]), strict=True))
