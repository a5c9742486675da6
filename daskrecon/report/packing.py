"""Pack a few members of a result small enough for a page: thinned, in one byte a value, and deflated."""

import base64
import zlib
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskrecon.report.contents import clipped, evenly, of_members
from daskrecon.report.rounding import decimals
from daskrecon.report.selection import fwhm_at_depth, inferred, labels, without_reversals
from daskrecon.report.tables import channel_rows, figure_rows, model_rows

_MOST_PIXELS = 128  # along a side
_MOST_RELIABLE, _USUAL_DEPTHS, _LEAST_OTHERS = 96, 64, 12  # depths
_MOST_KERNEL_DEPTHS = 128
_MOST_MEMBERS = 12
MOST_MODELS = 4  # with pictures
_ROOM = 4 * 2**20  # values in all the cubes of a page
_SMOOTH = 2  # A fitted cell deflates so much better than a cube with noise.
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
    room: int  # how many members fit

    @classmethod
    def of(cls, data: xr.Dataset, reliable: NDArray[np.bool_]) -> Self:
        depths = _kept_depths(np.atleast_1d(data["depth"].values), reliable)
        block = {d: -(-data.sizes[d] // _MOST_PIXELS) for d in "yx"}
        pixels = int(np.prod([data.sizes[d] // block[d] for d in "yx"]))
        cubes = 1 + (min(data["model"].size, MOST_MODELS) if "model_velocity" in data else 0)
        values = cubes * data["component"].size * len(depths) * pixels
        room = _ROOM * (_SMOOTH if "radial_flow" in data else 1) // values
        return cls(depths, block, int(np.clip(room, 1, _MOST_MEMBERS)))

    def at_depths(self, data: xr.Dataset) -> xr.Dataset:
        return data.isel(depth=self.depths) if "depth" in data.dims else data

    def blocks(self, values: NDArray[Any]) -> NDArray[Any]:
        """Means over blocks of the last two axes; the odd last rows and columns are dropped."""
        (rows, tall), (columns, wide) = (
            (size // step, step) for size, step in zip(values.shape[-2:], self.block.values(), strict=True)
        )
        whole = values[..., : rows * tall, : columns * wide]
        return whole.reshape(*values.shape[:-2], rows, tall, columns, wide).mean(axis=(-3, -1))


def _kept_depths(depth: NDArray[Any], reliable: NDArray[np.bool_]) -> list[int]:
    """The surface and the `reliable` (component, depth) ones, then their neighbours, then an even spread."""
    kept: set[int] = set()

    def take(flags: NDArray[np.bool_], count: int) -> None:
        kept.update(evenly([place for place in np.flatnonzero(flags) if place not in kept], count))

    # If they are too many, a component that has few keeps them all.
    for done, flags in enumerate(sorted(reliable, key=np.count_nonzero)):
        fits = np.count_nonzero(reliable.any(axis=0)) <= _MOST_RELIABLE
        take(flags, depth.size if fits else (_MOST_RELIABLE - len(kept)) // (len(reliable) - done))
    kept |= {0, int(np.abs(depth).argmin()), depth.size - 1}
    # A depth is drawn halfway to the next, so without its neighbour a reliable layer would look thicker.
    steps = np.pad((reliable[:, 1:] != reliable[:, :-1]).any(axis=0), 1)
    take(steps[1:] | steps[:-1], _LEAST_OTHERS)
    take(np.ones(depth.size, bool), max(_USUAL_DEPTHS - len(kept), _LEAST_OTHERS))
    return sorted(kept)


def numbers(values: Any) -> Any:
    """Nested lists for JSON, to four digits, with null for NaN and infinity."""
    if np.ndim(values):
        return [numbers(value) for value in values]
    return float(f"{values:.4g}") if np.isfinite(values) else None


def _deflated(values: NDArray[Any]) -> str:
    return base64.b64encode(zlib.compress(values.astype(np.int8).tobytes())).decode()


def _peaks(values: NDArray[Any]) -> NDArray[np.float64]:
    return np.abs(np.where(np.isfinite(values), values, 0)).max(axis=(2, 3)).astype(float)


def _quantised(values: NDArray[Any]) -> dict[str, Any]:
    """Each component and depth in steps of 1/127 of its own peak, so that slow flows keep their detail."""
    peaks = _peaks(values)
    levels = np.round(values / np.where(peaks > 0, peaks, 1)[..., None, None] * _LEVELS)
    return {"peaks": numbers(peaks), "levels": _deflated(np.where(np.isfinite(values), levels, _MISSING))}


def _decimals(cube: NDArray[Any], error: Any) -> list[list[int]]:
    """(component, depth): the place to which a value is read out. The steps of the packing limit it too."""
    errors = np.fmax(np.nan_to_num(error, posinf=0), _peaks(cube) / 20)
    return [[decimals(one or 1) for one in row] for row in errors]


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


def _packed_models(
    member: xr.Dataset, cube: NDArray[Any], small: xr.Dataset, thinning: Thinning
) -> list[dict[str, Any]]:
    """Those that fit best, the best first. Their small differences from the `cube` are what is packed."""
    if "model_velocity" not in member:
        return []
    names, packed = labels(member["model"].values), []
    order = np.argsort(small["model_chi_square"].values) if "model_chi_square" in small else range(len(names))
    for n in order[:MOST_MODELS]:
        model = _thinned_cube(member["model_velocity"].isel(model=n, missing_dims="ignore"), thinning)
        packed.append(
            {
                "name": clipped(names[n], 60),
                "peaks": numbers(_peaks(model)),
                "difference": _quantised(cube - model),
                # The model is blurred like the cube, so only noise stands between them.
                "decimals": _decimals(cube, small.get("noise", 0)),
            }
        )
    return packed


def pack_member(member: xr.Dataset, thinning: Thinning) -> dict[str, Any]:
    """All that the page's script draws of one member, which has no member axis."""
    small = thinning.at_depths(member.drop_vars(["velocity", "model_velocity"], errors="ignore"))
    small = of_members(small, [0]).isel(member=0, missing_dims="ignore")
    cube = _thinned_cube(member["velocity"], thinning)
    if {"kernel_fwhm", "kernel_peak_depth"} <= set(small):
        small["kernel_fwhm"] = fwhm_at_depth(small)
    packed: dict[str, Any] = {
        "velocity": _quantised(cube),
        "decimals": _decimals(cube, small.get("error", small.get("noise", 0))),
        "models": _packed_models(member, cube, small, thinning),
        "figures": figure_rows(small),
        "misfits": model_rows(small),
        "channels": channel_rows(small),
    }
    for name in (*_CURVES, "sigma", "chi_square", "k_max", "kernel_wavenumber", "reliable", "recovered"):
        if name in small:
            packed[name] = numbers(small[name].values.astype(float))
    if "reliable" in small:
        packed["inferred"] = inferred(small).values.tolist()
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
        packed["kernel"] = _quantised(kernel.values)
    for name in ("near_edge", "gap"):
        if name in small:
            packed[name] = _deflated(thinning.blocks(small[name].values.astype(float)) > 0)
    return packed
