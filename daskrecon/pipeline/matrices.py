"""The transfer matrix, the gain and the new kernels of a run, expanded to depths and to the whole k plane."""

from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask import delayed
from dask.delayed import Delayed

from daskrecon.numerics.arrays import Array, adjoint, centred
from daskrecon.numerics.components import COMPONENTS, N_COMPONENTS
from daskrecon.numerics.grid import Grid, Modes
from daskrecon.numerics.inversion import Inversion
from daskrecon.numerics.problem import Problem
from daskrecon.numerics.resolution import full_kernel
from daskrecon.pipeline.estimator import Estimator
from daskrecon.pipeline.wavevectors import K, at_each_k, product, wavevectors
from daskrecon.schema import axes

CHUNKS = {"k_y": 32, "k_x": 32}


def whole_plane(half: xr.DataArray, grid: Grid, chunks: dict[str, int]) -> xr.DataArray:
    """Matrices on (k_y, k_x) with both in ascending order, from those that a run holds for k_x ≥ 0.

    Fields are real, so the matrix at -k is the conjugate of that at k. Where the half plane holds both,
    the real transform takes their mean, and so does this.
    """
    rows, columns = half.shape[:2]
    before = grid.ny // 2 - rows // 2
    widths = [(before, grid.ny - rows - before), (0, grid.columns - columns), (0, 0), (0, 0)]
    values = da.pad(half.data, widths) if np.any(widths) else half.data
    mirrored = values[(grid.ny // 2 - centred(grid.ny)) % grid.ny].conj()
    inner = slice(1, (grid.nx + 1) // 2)
    both = (values + mirrored) / 2
    parts = [both[:, grid.columns - 1 :]] * (grid.nx % 2 == 0)
    parts += [mirrored[:, inner][:, ::-1], both[:, :1], values[:, inner]]
    every = Modes(grid, centred(grid.ny), centred(grid.nx))
    data = da.concatenate(parts, axis=1).rechunk(
        tuple(chunks[dim] for dim in K) + half.shape[2:], method="tasks"
    )
    return xr.DataArray(data, axes.coordinates(k_y=every.k_y, k_x=every.k_x), half.dims)


def expanded(
    function: Callable[[Array, Any], Array], matrices: xr.DataArray, value: Delayed, coords: dict[str, Any]
) -> xr.DataArray:
    """``function(matrices, value)`` at each wavevector, with the dimensions and labels of `coords`."""
    sizes = {dim: len(labels) for dim, labels in coords.items()}
    values = da.blockwise(
        partial(_reshaped, function, tuple(sizes.values())),
        (*K, *sizes),
        *(matrices.data, (*K, "row", "column"), value, None),
        new_axes=sizes,
        concatenate=True,
        meta=np.empty((0,) * (len(K) + len(sizes)), complex),
    )
    return xr.DataArray(values, {dim: matrices[dim] for dim in K} | axes.coordinates(**coords), (*K, *sizes))


def _reshaped(
    function: Callable[[Array, Any], Array], shape: tuple[int, ...], matrices: Array, value: Any
) -> Array:
    return function(matrices, value).astype(complex).reshape(*matrices.shape[:2], *shape)


def gain_on_depths(gain: Array, inversion: Inversion) -> Array:
    """(..., component, depth, any), from (..., component · profile, any)."""
    return inversion.profiles @ gain.reshape(*gain.shape[:-2], N_COMPONENTS, -1, gain.shape[-1])


def new_kernels(problem: Problem, estimator: Estimator) -> da.Array:
    """``F = G A`` in real space, as (component, depth, flow component, flow depth, y, x) in Mm⁻³."""
    matrices, inversion = estimator.matrices, estimator.inversion
    coords = {
        "component": COMPONENTS,
        "depth": problem.depths,
        "coefficient": matrices["coefficient"].values,
    }
    factored = product(matrices["gain"], matrices["transfer"], over="channel")
    resolution = expanded(gain_on_depths, factored, inversion, coords)
    rows = resolution.data.rechunk((-1, -1, 1, 1, -1), method="tasks").to_delayed()[0, 0, :, :, 0]
    shape = (N_COMPONENTS, problem.forward.basis.depth.size, *problem.box.shape)
    return da.stack(
        [
            da.stack(
                [
                    da.from_delayed(
                        delayed(full_kernel)(row[:, :, 0, 0], problem.box, inversion.problem.forward.basis),
                        shape,
                        np.float32,
                    )
                    for row in depths
                ]
            )
            for depths in rows
        ]
    )


def noise_of_cube(problem: Problem, estimator: Estimator) -> da.Array:
    """``G N Gᴴ`` as (k_y, k_x, depth · component, depth · component), in m² s⁻² Mm²."""
    gain = estimator.matrices["gain"]
    k = wavevectors(problem.box, estimator.k_max, {dim: gain.chunksizes[dim] for dim in K})
    sizes = dict.fromkeys(("map", "other_map"), N_COMPONENTS * problem.depths.size)
    return at_each_k(_propagated, k, estimator.inversion, gain, sizes=sizes, dtype=complex).data


def _propagated(modes: Modes, inversion: Inversion, gain: Array) -> Array:
    rows = gain_on_depths(gain, inversion).swapaxes(1, 2).reshape(len(modes), -1, gain.shape[2])
    return inversion.noise.root(modes).times_covariance(rows) @ adjoint(rows)
