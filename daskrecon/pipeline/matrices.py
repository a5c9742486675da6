"""An estimator's blocks as labelled arrays that are chunked over wavevectors, and back."""

from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from daskrecon.numerics.arrays import Array, adjoint, centred
from daskrecon.numerics.components import N_COMPONENTS
from daskrecon.numerics.grid import Grid, Modes
from daskrecon.numerics.methods.base import Method
from daskrecon.numerics.resolution import full_kernel
from daskrecon.pipeline.build import Block, Estimator, Plane, Run, block_of
from daskrecon.schema import axes

K = ("k_y", "k_x")
CHUNKS = {"k_y": 32, "k_x": 32}


def on_plane(plane: Plane, parts: list[Any], shape: tuple[int, ...], dtype: Any, run: Run) -> da.Array:
    """(k_y, k_x, *shape), from the tasks that give (mode, ...) for each block. It is 0 beyond `k_max`."""
    given, rows = dict(zip(plane.blocks, parts, strict=True)), dict[int, list[da.Array]]()
    for place, modes in plane.rectangles.items():
        size = (np.unique(modes.waves_y).size, np.unique(modes.waves_x).size, *shape)
        if place in given:
            chunk = da.from_delayed(
                run(_padded, given[place], modes.k <= plane.k_max, size, dtype), size, dtype
            )
        else:
            chunk = da.zeros(size, dtype=dtype, chunks=-1)
        rows.setdefault(place[0], []).append(chunk)
    return da.concatenate([da.concatenate(row, axis=1) for row in rows.values()])


def _padded(values: Array, inside: Array, size: tuple[int, ...], dtype: Any) -> Array:
    whole = np.zeros((inside.size, *size[2:]), dtype)
    whole[inside] = values.reshape(-1, *size[2:])
    return whole.reshape(size)


def of_blocks(
    function: Callable[[Method, Block], Array],
    estimator: Estimator,
    shape: tuple[int, ...],
    dtype: Any,
    run: Run,
) -> da.Array:
    """``function(method, block)`` at each wavevector, as (k_y, k_x, *shape)."""
    method, plane = estimator.method, estimator.plane
    blocks = estimator.blocks or [run(block_of, method, modes, None) for modes in plane.blocks.values()]
    return on_plane(plane, [run(function, method, block) for block in blocks], shape, dtype, run)


def transfer_and_gain(method: Any, plane: Plane, run: Run) -> tuple[da.Array, da.Array]:
    """A and G on (k_y, k_x, row, column), for a `method` as `run` takes it."""
    blocks = [run(block_of, method, modes, None) for modes in plane.blocks.values()]
    shapes = {"transfer": (plane.channels, plane.coefficients), "gain": (plane.profiles, plane.channels)}
    transfer, gain = (
        on_plane(plane, [run(getattr, block, name) for block in blocks], shape, plane.dtype, run)
        for name, shape in shapes.items()
    )
    return transfer, gain


def into_blocks(plane: Plane, transfer: xr.DataArray, gain: xr.DataArray, run: Run) -> list[Any]:
    """The tasks that give A and G of each block, from arrays on (k_y, k_x, row, column)."""
    chunks = (plane.chunks["k_y"], plane.chunks["k_x"], -1, -1)
    # A peer-to-peer rechunk would start again whenever a worker dies.
    arrays = [da.asarray(one.data).rechunk(chunks, method="tasks").to_delayed() for one in (transfer, gain)]
    return [
        run(_unpadded, plane.rectangles[j, i].k <= plane.k_max, *(one[j, i, 0, 0] for one in arrays))
        for j, i in plane.blocks
    ]


def _unpadded(inside: Array, *chunks: Array) -> tuple[Array, ...]:
    return tuple(chunk.reshape(inside.size, *chunk.shape[2:])[inside] for chunk in chunks)


def whole_plane(
    half: da.Array, grid: Grid, chunks: dict[str, int] | None, coords: dict[str, Any]
) -> xr.DataArray:
    """Matrices on ascending k_y and k_x, with the further `coords`, from those for k_x ≥ 0.

    Fields are real, so the matrix at -k is the conjugate of that at k. Where the half plane holds both,
    the real transform takes their mean, and so does this.
    """
    rows, columns = half.shape[:2]
    before = grid.ny // 2 - rows // 2
    widths = [(before, grid.ny - rows - before), (0, grid.columns - columns), *[(0, 0)] * len(coords)]
    values = da.pad(half, widths) if np.any(widths) else half
    mirrored = values[(grid.ny // 2 - centred(grid.ny)) % grid.ny].conj()
    inner = slice(1, (grid.nx + 1) // 2)
    both = (values + mirrored) / 2
    parts = [both[:, grid.columns - 1 :]] * (grid.nx % 2 == 0)
    parts += [mirrored[:, inner][:, ::-1], both[:, :1], values[:, inner]]
    every, sizes = Modes(grid, centred(grid.ny), centred(grid.nx)), CHUNKS | (chunks or {})
    data = da.concatenate(parts, axis=1).rechunk(
        (*(sizes[dim] for dim in K), *half.shape[2:]), method="tasks"
    )
    return xr.DataArray(data, axes.coordinates(k_y=every.k_y, k_x=every.k_x, **coords), (*K, *coords))


def gain_on_depths(method: Method, block: Block) -> Array:
    """G as (mode, component, depth, channel)."""
    return method.cube_profiles @ block.gain.reshape(len(block.gain), N_COMPONENTS, -1, block.gain.shape[2])


def noise_of_cube(method: Method, block: Block) -> Array:
    """``G N Gᴴ`` as (mode, depth · component, depth · component), in m² s⁻² Mm²."""
    rows = gain_on_depths(method, block).swapaxes(1, 2).reshape(len(block.gain), -1, block.gain.shape[2])
    return method.true_noise.root(block.modes).times_covariance(rows) @ adjoint(rows)


def averaging_kernels(estimator: Estimator, shape: tuple[int, ...], run: Run) -> da.Array:
    """``F = G A`` in real space, in Mm⁻³. `shape` is (component, depth, flow component, depth, y, x)."""
    sizes = (*shape[:2], estimator.plane.coefficients)
    rows = of_blocks(_averaging, estimator, sizes, complex, run).rechunk((-1, -1, 1, 1, -1), method="tasks")
    kernels = map(partial(run, _in_space, estimator.method), rows.to_delayed().ravel())
    return da.stack([da.from_delayed(kernel, shape[2:], np.float32) for kernel in kernels]).reshape(shape)


def _averaging(method: Method, block: Block) -> Array:
    return gain_on_depths(method, block) @ block.transfer[:, None]


def _in_space(method: Method, row: Array) -> Array:
    return full_kernel(row[:, :, 0, 0], method.box, method.forward.basis)
