"""Map functions of plain arrays over labelled arrays that are chunked over `k_y` and `k_x`.

A value that is no array, such as an `Inversion`, is a plain argument, and may be `Delayed`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask import delayed
from dask.delayed import Delayed

from daskrecon.numerics.arrays import Array
from daskrecon.numerics.grid import Grid, Modes
from daskrecon.numerics.resolution import Sums, add_up
from daskrecon.schema import axes

K = ("k_y", "k_x")
# Depth is factored. `coefficient` runs over the components and the kernels' few profiles in depth, and
# `profile` over the components and the cube's profiles.
MATRIX_DIMS = {"transfer": ("channel", "coefficient"), "gain": ("profile", "channel")}


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """``function(*arguments)``: as a task if one of them is lazy, and else at once.

    Labelled arrays are passed whole, as plain arrays.
    """
    plain = [_whole(value) if isinstance(value, xr.DataArray) else value for value in arguments]
    return (delayed(function) if any(isinstance(value, Delayed) for value in plain) else function)(*plain)


def _whole(array: xr.DataArray) -> Any:
    if array.chunks is None:
        return array.values
    # Unoptimised, the chunks keep their keys, and other users of them share the work.
    return array.data.rechunk(-1, method="tasks").to_delayed(optimize_graph=False).ravel()[0]


def labelled(values: Any, sizes: dict[Any, int], dtype: Any) -> xr.DataArray:
    """An array, or a `Delayed` one, with these dimensions."""
    lazy = isinstance(values, Delayed)
    return xr.DataArray(da.from_delayed(values, tuple(sizes.values()), dtype) if lazy else values, dims=sizes)


def wavevectors(grid: Grid, k_max: float, chunks: dict[str, Any]) -> xr.Dataset:
    """The half plane up to `k_max`: the coordinates in rad Mm⁻¹, and the chunked numbers of waves."""
    waves = Modes(grid, *grid.plane(k_max))
    numbers = {"waves_y": ("k_y", waves.waves_y), "waves_x": ("k_x", waves.waves_x)}
    coords = axes.coordinates(k_y=waves.k_y, k_x=waves.k_x)
    return xr.Dataset(numbers, coords, {"grid": grid, "k_max": k_max}).chunk(chunks)


def chunked_like(array: xr.DataArray, other: xr.DataArray) -> xr.DataArray:
    """A lazy `array` in the chunks over wavevectors of `other`."""
    if array.chunks is None:
        return array
    chunks = {array.get_axis_num(dim): other.chunksizes[dim] for dim in K}
    # A peer-to-peer rechunk would start again whenever a worker dies.
    return array.copy(deep=False, data=array.data.rechunk(chunks, method="tasks"))


def at_each_k(
    function: Callable[..., Array],
    k: xr.Dataset,
    value: Delayed,
    *matrices: xr.DataArray,
    sizes: dict[str, int],
    dtype: Any,
) -> xr.DataArray:
    """``function(modes, value, *matrices)`` for each chunk, on (k_y, k_x, *sizes). It is 0 beyond `k_max`."""
    indexed: list[Any] = [(k["waves_y"].data, K[:1]), (k["waves_x"].data, K[1:]), (value, None)]
    # Their own dimensions are marked, since a chunk's values hold them whole.
    indexed += [(_in_order(m).data, (*K, *(f"{n}{dim}" for dim in "rc"))) for n, m in enumerate(matrices)]
    values = da.blockwise(
        partial(_on_chunk, function, k.attrs, tuple(sizes.values()), dtype),
        (*K, *sizes),
        *(item for pair in indexed for item in pair),
        new_axes=sizes,
        concatenate=True,
        token=function.__name__.strip("_"),  # It names the tasks on the dashboard.
        meta=np.empty((0,) * (len(K) + len(sizes)), dtype),
    )
    return xr.DataArray(values, k.coords, (*K, *sizes))


def sum_over_k(
    function: Callable[..., Sums], k: xr.Dataset, value: Delayed, *matrices: xr.DataArray
) -> Delayed:
    """The total of ``function(modes, value, *matrices)`` over the chunks."""
    arrays = k["waves_y"], k["waves_x"], *map(_in_order, matrices)
    rows, columns, *others = (array.data.to_delayed(optimize_graph=False) for array in arrays)
    task = delayed(partial(_sums_of_chunk, function, k.attrs))
    return delayed(add_up)(
        *(
            task(rows[j], columns[i], value, *(other[j, i, 0, 0] for other in others))
            for j, i in np.ndindex(rows.size, columns.size)
        )
    )


def product(left: xr.DataArray, right: xr.DataArray, over: str) -> xr.DataArray:
    """The matrix product at each wavevector, summed `over` one dimension."""
    (rows,), (columns,) = (set(array.dims) - {*K, over} for array in (left, right))
    return xr.apply_ufunc(
        np.matmul,
        left,
        chunked_like(right, left),
        input_core_dims=[[rows, over], [over, columns]],
        output_core_dims=[[rows, columns]],
        dask="parallelized",
        output_dtypes=[np.result_type(left, right)],
    )


def _in_order(matrix: xr.DataArray) -> xr.DataArray:
    return matrix.transpose(*K, *MATRIX_DIMS[str(matrix.name)])


def _on_chunk(
    function: Callable[..., Array], extent: dict[str, Any], shape: tuple[int, ...], dtype: Any, *chunk: Any
) -> Array:
    inside, arguments = _inside(extent, *chunk)
    values = np.zeros((*inside.shape, *shape), dtype)
    if inside.any():
        values[inside] = function(*arguments)
    return values


def _sums_of_chunk(function: Callable[..., Sums], extent: dict[str, Any], *chunk: Any) -> Sums:
    inside, arguments = _inside(extent, *chunk)
    return function(*arguments) if inside.any() else {}


def _inside(
    extent: dict[str, Any], waves_y: Array, waves_x: Array, value: Any, *arrays: Array
) -> tuple[Array, list[Any]]:
    """Which of a chunk's modes lie within `k_max`, and the arguments for just those."""
    modes = Modes.outer(extent["grid"], waves_y, waves_x)
    inside = modes.k <= extent["k_max"]
    flat = [array.reshape(len(modes), *array.shape[2:]) for array in arrays]
    arguments = [modes[inside], value, *(flat if inside.all() else [array[inside] for array in flat])]
    return inside.reshape(waves_y.size, waves_x.size), arguments
