"""Pack a few members of a result small enough for a page: thinned, in one byte a value, and deflated."""

import base64
import zlib
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskrecon.report.contents import channel_rows, clipped, evenly, model_rows, of_members
from daskrecon.report.selection import fwhm_at_depth, labels, without_reversals

_MOST_PIXELS = 128  # along a side
_MOST_DEPTHS = 64
_MOST_KERNEL_DEPTHS = 128
_MOST_MEMBERS = 12
MOST_MODELS = 4  # with pictures
_ROOM = 4 * 2**20  # values in all the cubes of a page
_READ_VALUES = 2**23  # of a cube at once
_LEVELS, _MISSING = 127, -128
_CURVES = (
    "rms",
    "noise",
    "error",
    "kernel_peak_depth",
    "kernel_fwhm",
    "kernel_response",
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
    values: int  # in one member's thinned cubes

    @classmethod
    def of(cls, data: xr.Dataset) -> Self:
        depths = evenly(range(data["depth"].size), _MOST_DEPTHS)
        block = {d: -(-data.sizes[d] // _MOST_PIXELS) for d in "yx"}
        pixels = int(np.prod([data.sizes[d] // block[d] for d in "yx"]))
        cubes = 1 + (min(data["model"].size, MOST_MODELS) if "model_velocity" in data else 0)
        return cls(depths, block, cubes * data["component"].size * len(depths) * pixels)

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


def _thinned_cube(velocity: xr.DataArray, thinning: Thinning) -> NDArray[Any]:
    cube = thinning.at_depths(velocity.to_dataset(name="velocity"))
    # Piece by piece, a lazy result would be reconstructed once for each piece.
    step = (
        len(thinning.depths) if cube.chunks else max(_READ_VALUES // (3 * cube["x"].size * cube["y"].size), 1)
    )
    pieces = (
        cube.isel(depth=slice(start, start + step), missing_dims="ignore")
        for start in range(0, len(thinning.depths), step)
    )
    thinned = [thinning.blocks(of_members(piece, [0])["velocity"].values[0]) for piece in pieces]
    return np.concatenate(thinned, axis=1)


def _packed_models(member: xr.Dataset, small: xr.Dataset, thinning: Thinning) -> list[dict[str, Any]]:
    """Those that fit best, the best first."""
    if "model_velocity" not in member:
        return []
    names = labels(member["model"].values)
    order = np.argsort(small["model_chi_square"].values) if "model_chi_square" in small else range(len(names))
    return [
        {
            "name": clipped(names[n], 60),
            "velocity": _quantised(
                _thinned_cube(member["model_velocity"].isel(model=n, missing_dims="ignore"), thinning), (2, 3)
            ),
        }
        for n in order[:MOST_MODELS]
    ]


def pack_member(member: xr.Dataset, thinning: Thinning) -> dict[str, Any]:
    """All that the page's script draws of one member, which has no member axis."""
    small = thinning.at_depths(member.drop_vars(["velocity", "model_velocity"], errors="ignore"))
    small = of_members(small, [0]).isel(member=0, missing_dims="ignore")
    cube = _thinned_cube(member["velocity"], thinning)
    if {"kernel_fwhm", "kernel_peak_depth"} <= set(small):
        small["kernel_fwhm"] = fwhm_at_depth(small)
    packed: dict[str, Any] = {
        "velocity": _quantised(cube, (2, 3)),
        "models": _packed_models(member, small, thinning),
        "misfits": model_rows(small),
        "channels": channel_rows(small),
    }
    for name in (*_CURVES, "sigma", "chi_square", "k_max", "kernel_wavenumber", "reliable", "recovered"):
        if name in small:
            packed[name] = numbers(small[name].values.astype(float))
    if "reliable" in small:
        flags = ~small["reliable"].values.astype(bool)
        packed["shaded"] = [
            without_reversals(f, flow, small).tolist() for f, flow in zip(flags, cube, strict=True)
        ]
    if "integrated_kernel" in small:
        kernel = small["integrated_kernel"].isel(flow_depth=_kernel_depths(small)).copy()
        if "kernel_wavenumber" in small and "kernel_profile" in small:
            # What integrates to zero has no shape to show; its profile at another wavenumber has.
            for c in small["component"].values[small["kernel_wavenumber"].values > 0]:
                profile = small["kernel_profile"].sel(component=c, flow_depth=kernel["flow_depth"])
                kernel.loc[{"component": c}] = np.nan
                kernel.loc[{"component": c, "flow_component": c}] = profile.values
        packed["kernel"] = _quantised(kernel.values, (2, 3))
    for name in ("near_edge", "gap"):
        if name in small:
            packed[name] = _deflated(thinning.blocks(small[name].values.astype(float)) > 0)
    return packed
