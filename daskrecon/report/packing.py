"""Pack a few members of a result small enough for a page: thinned, in one byte a value, and deflated."""

import base64
import io
import zlib
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from numpy.typing import NDArray

from daskrecon.analysis.derive import derive
from daskrecon.errors import InputError, collect_notices
from daskrecon.report import plots
from daskrecon.report.contents import evenly, of_members
from daskrecon.report.selection import labels

_MOST_PIXELS = 128  # along a side
_MOST_DEPTHS = 64
_MOST_KERNEL_DEPTHS = 128
_MOST_MEMBERS = 12
_ROOM = 4 * 2**20  # values in all the cubes of a page
_READ_VALUES = 2**23  # of a cube at once
_LEVELS, _MISSING = 127, -128
_CURVES = (
    "rms",
    "noise",
    "error",
    "kernel_centre",
    "kernel_vertical_width",
    "kernel_horizontal_width",
    "cross_talk",
    "kernel_integral",
)


@dataclass(frozen=True)
class Thinning:
    """The depths that are kept, and the side of the blocks of pixels that are averaged."""

    depths: list[int]
    block: dict[str, int]
    values: int  # in one thinned cube

    @classmethod
    def of(cls, data: xr.Dataset) -> Self:
        depths = evenly(range(data["depth"].size), _MOST_DEPTHS)
        block = {d: -(-data.sizes[d] // _MOST_PIXELS) for d in "yx"}
        pixels = int(np.prod([data.sizes[d] // block[d] for d in "yx"]))
        return cls(depths, block, data["component"].size * len(depths) * pixels)

    @property
    def room(self) -> int:
        """How many members fit."""
        return int(np.clip(_ROOM // self.values, 1, _MOST_MEMBERS))

    def at_depths(self, data: xr.Dataset) -> xr.Dataset:
        return data.isel(depth=self.depths) if "depth" in data.dims else data

    def blocks(self, values: NDArray[Any]) -> NDArray[Any]:
        """Means over blocks of the last two axes; the odd last rows and columns are dropped."""
        (rows, tall), (columns, wide) = (
            (size // step, step) for size, step in zip(values.shape[-2:], self.block.values(), strict=True)
        )
        whole = values[..., : rows * tall, : columns * wide]
        return whole.reshape(*values.shape[:-2], rows, tall, columns, wide).mean(axis=(-3, -1))


def numbers(values: Any) -> Any:
    """Nested lists for JSON, to four digits, with null for NaN and infinity."""
    if np.ndim(values):
        return [numbers(value) for value in values]
    return float(f"{values:.4g}") if np.isfinite(values) else None


def _deflated(values: NDArray[Any]) -> str:
    return base64.b64encode(zlib.compress(values.astype(np.int8).tobytes())).decode()


def _quantised(values: NDArray[Any], axis: tuple[int, ...]) -> dict[str, Any]:
    """Each slice over `axis` in steps of 1/127 of its own peak, so that slow flows keep their detail."""
    finite = np.isfinite(values)
    peaks = np.abs(np.where(finite, values, 0)).max(axis=axis, keepdims=True).astype(float)
    levels = np.where(finite, np.round(values / np.where(peaks > 0, peaks, 1) * _LEVELS), _MISSING)
    return {"peaks": numbers(peaks.squeeze(axis)), "levels": _deflated(levels)}


def grid(data: xr.Dataset, thinning: Thinning) -> dict[str, Any]:
    """The axes that all members share."""
    borders = {}
    for name, step in thinning.block.items():
        points = data[name].values
        count, half = points.size // step, (points[-1] - points[0]) / (points.size - 1) / 2
        borders[name] = {
            "count": count,
            "from": float(points[0] - half),
            "to": float(points[count * step - 1] + half),
        }
    others = {n: np.atleast_1d(data[n].values) for n in ("flow_depth", "target_depth") if n in data.coords}
    if "flow_depth" in others:
        others["flow_depth"] = others["flow_depth"][_kernel_depths(data)]
    return {
        **borders,
        **{name: numbers(values) for name, values in others.items()},
        "depth": numbers(np.atleast_1d(data["depth"].values)[thinning.depths]),
        **{
            n: labels(data[n].values)
            for n in ("component", "map_component", "flow_component")
            if n in data.coords
        },
    }


def _kernel_depths(data: xr.Dataset) -> list[int]:
    return evenly(range(data["flow_depth"].size), _MOST_KERNEL_DEPTHS)


def _thinned_cube(member: xr.Dataset, thinning: Thinning) -> NDArray[Any]:
    cube = thinning.at_depths(member[["velocity"]])
    # Piece by piece, a lazy result would be reconstructed once for each piece.
    step = (
        len(thinning.depths) if cube.chunks else max(_READ_VALUES // (3 * cube["x"].size * cube["y"].size), 1)
    )
    pieces = (
        cube.isel(depth=slice(start, start + step), missing_dims="ignore")
        for start in range(0, len(thinning.depths), step)
    )
    return np.concatenate([thinning.blocks(of_members(p, [0])["velocity"].values[0]) for p in pieces], axis=1)


def pack_member(member: xr.Dataset, thinning: Thinning) -> dict[str, Any]:
    """All that the page's script draws of one member, which has no member axis."""
    packed: dict[str, Any] = {"velocity": _quantised(_thinned_cube(member, thinning), (2, 3))}
    small = of_members(thinning.at_depths(member.drop_vars("velocity")), [0]).isel(
        member=0, missing_dims="ignore"
    )
    for name in (*_CURVES, "sigma", "chi_square", "k_max", "iterations", "reliable", "recovered"):
        if name in small:
            packed[name] = numbers(small[name].values.astype(float))
    if "integrated_kernel" in small:
        kernel = small["integrated_kernel"].isel(flow_depth=_kernel_depths(small))
        packed["kernel"] = _quantised(kernel.values, (2, 3))
    for name in ("near_edge", "gap"):
        if name in small:
            packed[name] = _deflated(thinning.blocks(small[name].values.astype(float)) > 0)
    return packed


def cell_picture(member: xr.Dataset) -> str | None:
    """A PNG of the azimuthal means as base64, or None if the horizontal flow is not known."""
    means = {}
    with collect_notices(muted=True):  # They advise on quantities that the page does not show.
        for name in ("radial_flow", "vertical_flow"):
            with suppress(InputError):
                means[name] = derive(member, quantities=name).compute()
    if "radial_flow" not in means:
        return None
    derived = means["radial_flow"].assign({name: found[name] for name, found in means.items()})
    figure = Figure(figsize=(5.5 * len(means), 3.6), layout="constrained")
    for ax, name in zip(figure.subplots(1, len(means), squeeze=False)[0], means, strict=True):
        plots.average_cell(derived, variable=name, ax=ax).set_title("", loc="left")
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=100, metadata={"Software": None})
    return base64.b64encode(picture.getvalue()).decode()
