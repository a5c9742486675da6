"""A result, or any other flow cube, as lazy arrays in one layout."""

import os
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from daskrecon.errors import InputError, notify
from daskrecon.io.datasets import NETCDF_LOCK, PathLike, open_dataset, reading
from daskrecon.numerics.components import COMPONENTS
from daskrecon.schema import axes, limits, marks
from daskrecon.schema.result import CUBE_DIMS
from daskrecon.schema.stamp import check_stamp
from daskrecon.schema.standard import FLOW_CUBE, Coordinate, is_periodic, standard_factor, standardise

_DRAW_BYTES = 2**26  # the draws that one task holds


@dataclass(frozen=True)
class Cubes:
    """Flows in m s-1 on ascending axes in Mm. Components that are not known are NaN."""

    source: str
    data: xr.Dataset  # the input on those axes, with all three components
    flow: da.Array  # (member, component, depth, y, x), one member a chunk
    draws: da.Array | None  # (member, draw, component, depth, y, x)
    posterior: bool
    known: str  # the components that some member may have
    periodic: bool


def read_cubes(result: xr.Dataset | xr.DataArray | PathLike) -> Cubes:
    given = open_dataset(result) if isinstance(result, str | os.PathLike) else result
    data = axes.as_dataset(given, "velocity", "result")
    source = axes.source_of(data, "result")
    data = _without_further_axes(data)
    _check_layout(data, source)
    limits.check_memory(data["velocity"].nbytes // data["velocity"].sizes.get("member", 1), source)
    with NETCDF_LOCK, reading(source):
        data = _on_standard_axes(data, source)
        known = [c for c in data["component"].values if _may_be_recovered(data, c)]

    draws, kind = None, ""
    if "velocity_draws" in data:
        kind = str(data["velocity_draws"].attrs.get("kind"))
        if kind not in ("posterior", "noise") or set(data["velocity_draws"].dims) != {
            "draw",
            *data["velocity"].dims,
        }:
            raise InputError(
                source,
                f"velocity_draws has the dimensions {data['velocity_draws'].dims} and the kind {kind!r}",
                "It needs 'draw' beside those of velocity, and the attribute kind: 'posterior' or 'noise'.",
            )
        if data.sizes["draw"] > 1:
            draws = _lazy(data, "velocity_draws", source)
        else:
            notify(f"{source}: one draw gives no error bar, and is not used.")
    flow = _lazy(data, "velocity", source)
    if _is_foreign(data):
        flow = flow.map_blocks(_unmarked, source, meta=np.empty((0,) * flow.ndim, flow.dtype))
    periodic = bool(is_periodic(data, source))
    return Cubes(source, data, flow, draws, kind == "posterior", "".join(known), periodic)


def _without_further_axes(data: xr.Dataset) -> xr.Dataset:
    """Those of length 1, such as the time of a snapshot, become scalar coordinates."""
    sizes = data["velocity"].sizes if "velocity" in data else {}
    known = ("member", "target_depth", *CUBE_DIMS)
    return data.squeeze([dim for dim, size in sizes.items() if size == 1 and dim not in known])


def _check_layout(data: xr.Dataset, source: str) -> None:
    dims = data["velocity"].dims if "velocity" in data else ()
    if "target_depth" in dims:
        raise InputError(source, "it holds maps, not a flow cube", "Run `daskrecon.reconstruct` on it first.")
    if not dims or data.attrs.get("daskrecon_kind") == "result":
        check_stamp(data, "result", source)
    if set(dims) - {"member"} != set(CUBE_DIMS) or not data["velocity"].size:
        raise InputError(
            source,
            f"velocity has the dimensions {dict(data['velocity'].sizes)}" if dims else "there is no velocity",
            "It needs component, depth, y and x, and may have member. To keep an axis, select with a list.",
        )
    if data["velocity"].dtype.kind not in "fiu":
        raise InputError(source, "velocity does not hold real numbers", "Store it as floating point.")


def _on_standard_axes(data: xr.Dataset, source: str) -> xr.Dataset:
    box = data["velocity"].variable if _is_foreign(data) and is_periodic(data, source) else None
    coordinates = {dim: Coordinate(data, dim) for dim in FLOW_CUBE.axes}
    standard = standardise(FLOW_CUBE.axes, coordinates, source, periodic=box)
    return data.isel(standard.order).assign_coords(axes.coordinates(**standard.values))


def _is_foreign(data: xr.Dataset) -> bool:
    return data.attrs.get("daskrecon_kind") != "result"


def _unmarked(flow: np.ndarray, source: str) -> np.ndarray:
    marks.check_extreme(flow, source)
    return flow


def _may_be_recovered(data: xr.Dataset, component: str) -> bool:
    """To look into a lazy result would run the reconstruction, so there it is left to the NaN."""
    if "recovered" not in data or data["recovered"].chunks is not None:
        return True
    return bool(data["recovered"].sel(component=component).values.any())


def by_member(variable: xr.DataArray | xr.Variable, **chunks: int) -> Any:
    """`variable` in chunks of one member, whole along the axes that `chunks` does not name."""
    return variable.chunk({d: chunks.get(str(d), 1 if d == "member" else -1) for d in variable.dims})


def _lazy(data: xr.Dataset, name: str, source: str) -> da.Array:
    units = data[name].attrs.get("units", data["velocity"].attrs.get("units"))
    factor = standard_factor(FLOW_CUBE, {"units": units}, name, source)
    batch = max(_DRAW_BYTES // (4 * int(np.prod([data.sizes[d] for d in CUBE_DIMS]))), 1)
    flow = by_member(data[name].reset_coords(drop=True), draw=batch)
    flow = flow if factor == 1 else flow * factor
    if "recovered" in data:
        flow = flow.where(by_member(data["recovered"].reset_coords(drop=True)).astype(bool))
    flow = by_member(flow.reindex(component=list(COMPONENTS)), draw=batch)
    flow = flow if "member" in flow.dims else flow.expand_dims("member")
    return flow.transpose("member", ..., *CUBE_DIMS).data
