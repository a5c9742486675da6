"""First derivatives along one axis, and means over circles."""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy import fft, sparse

from daskrecon.numerics.arrays import Array


def _polynomial_weights(offsets: Array, order: int) -> Array:
    """Weights of values at `offsets` (point, node) for the polynomial's value or slope (`order`) at 0."""
    scale = np.abs(offsets).max(axis=1, keepdims=True)
    powers = (offsets / scale)[:, None, :] ** np.arange(offsets.shape[1])[:, None]
    return np.linalg.inv(powers)[:, :, order] / scale**order


@lru_cache(maxsize=16)
def _difference_matrix(points: tuple[float, ...], width: int, periodic: bool) -> Any:
    size = len(points)
    at = np.array(points)
    rows, columns, weights = [], [], []
    for index in range(size):
        if periodic:
            steps = np.arange(width) - width // 2
            nodes, offsets = (index + steps) % size, steps * (at[-1] - at[0]) / (size - 1)
        else:
            # A wide lopsided stencil would multiply the noise, so it narrows to five points at an edge.
            count = min(width if width // 2 <= index < size - width // 2 else 5, size)
            nodes = np.clip(index - count // 2, 0, size - count) + np.arange(count)
            offsets = at[nodes] - at[index]
        rows += [index] * nodes.size
        columns += list(nodes)
        weights += list(_polynomial_weights(offsets[None], 1)[0])
    return sparse.csr_array((weights, (rows, columns)), shape=(size, size))


def finite_difference(
    values: Array, points: Array, axis: int, *, width: int, periodic: bool = False
) -> Array:
    """The slope of the polynomial through `width` neighbours, on even or uneven `points`.

    A NaN spoils only the points whose stencil holds it. With a single point there is no slope: NaN.
    """
    if len(points) < 2:
        return np.full(values.shape, np.nan)
    moved = np.moveaxis(values, axis, 0)
    slope = _difference_matrix(tuple(points), width, periodic) @ moved.reshape(len(points), -1)
    return np.moveaxis(slope.reshape(moved.shape), 0, axis)


def horizontal_derivative(values: Array, points: Array, axis: int, periodic: bool) -> Array:
    """The derivative on even `points`: spectral if `periodic`, else by differences of sixth order."""
    if not periodic:
        return finite_difference(values, points, axis, width=7)
    size = len(points)
    k = 2 * np.pi * fft.rfftfreq(size, (points[-1] - points[0]) / (size - 1))
    # The inverse transform drops the imaginary Nyquist term, whose slope is undefined.
    slope = np.moveaxis(fft.irfft(1j * k * fft.rfft(np.moveaxis(values, axis, -1)), size), -1, axis)
    spoilt = np.isnan(slope)
    if spoilt.any():  # One NaN takes its whole row through a transform.
        return np.where(spoilt, finite_difference(values, points, axis, width=7, periodic=True), slope)
    return slope


def _cubic_weights(positions: Array, size: int) -> tuple[Array, Array]:
    """Nodes and weights that interpolate at fractional indices."""
    count = min(4, size)
    nodes = np.clip(np.floor(positions).astype(int) - 1, 0, size - count)[:, None] + np.arange(count)
    return nodes, _polynomial_weights(nodes - positions[:, None], 0)


@lru_cache(maxsize=2)
def circle_means(
    shape: tuple[int, int], pixel: tuple[float, float], centre: tuple[float, float], radii: tuple[float, ...]
) -> tuple[Any, Any, Any]:
    """Sparse matrices (radius, pixel) for the means of f, f cos φ and f sin φ over circles.

    φ runs from x towards y; `centre` is a fractional index (y, x). Each circle is sampled about once a
    pixel by cubic interpolation: a mean over the pixels of an annulus would smear the radius.
    """
    counts = 8 * np.maximum(np.ceil(2 * np.pi * np.array(radii) / min(pixel) / 8).astype(int), 2)
    circle = np.repeat(np.arange(len(radii)), counts)
    angle = np.concatenate([2 * np.pi * np.arange(count) / count for count in counts])
    radius = np.array(radii)[circle]
    rows, along_y = _cubic_weights(centre[0] + radius * np.sin(angle) / pixel[0], shape[0])
    columns, along_x = _cubic_weights(centre[1] + radius * np.cos(angle) / pixel[1], shape[1])
    pixels = rows[:, :, None] * shape[1] + columns[:, None, :]
    weights = along_y[:, :, None] * along_x[:, None, :] / counts[circle, None, None]
    where = (np.repeat(circle, pixels[0].size), pixels.ravel())
    plain, cosine, sine = (
        sparse.csr_array(((weights * f[:, None, None]).ravel(), where), (len(radii), shape[0] * shape[1]))
        for f in (np.ones_like(angle), np.cos(angle), np.sin(angle))
    )
    return plain, cosine, sine
