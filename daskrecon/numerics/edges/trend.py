"""Take the mean and the trend out of data, and look at the spectrum of what is left."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from daskrecon.numerics.arrays import Array, ratio
from daskrecon.numerics.grid import Grid


def plane_terms(window: Grid) -> Array:
    """(3, y, x): the functions 1, y and x, in Mm from the centre."""
    y, x = (
        (np.arange(n) - (n - 1) / 2) * step for n, step in ((window.ny, window.dy), (window.nx, window.dx))
    )
    return np.array(np.broadcast_arrays(1.0, y[:, None], x))


def fit_planes(maps: Array, window: Grid, groups: Array, *, slopes: bool) -> Array:
    """(3, map): each map's offset, and its `slopes` along y and x or else zeros.

    The planes must belong to one flow, or their mismatch is inverted for depth. So all maps use the
    same pixels; and if they share too few, all maps with one of the labels `groups` get the same plane.
    A map that is all gaps has the plane 0.
    """
    terms = plane_terms(window).reshape(3, -1) * np.array([[1], [slopes], [slopes]])
    flat = maps.reshape(len(maps), -1)
    known = ~np.isnan(flat)
    present = known.any(axis=1)
    shared = known[present].all(axis=0)
    if known.all():
        return ratio(terms @ flat.T, (terms**2).sum(axis=1, keepdims=True))  # The terms are orthogonal.
    if shared.mean() > 0.7 * known.mean(axis=1).max():
        sums = np.array([terms @ np.where(shared & ok, row, 0) for row, ok in zip(flat, known, strict=True)])
        return np.linalg.pinv((terms * shared) @ terms.T, rcond=1e-12) @ sums.T
    planes = np.zeros((3, len(maps)))
    for group in (present & (groups == label) for label in np.unique(groups)):
        normal = (terms * known[group].sum(axis=0)) @ terms.T
        planes[:, group] = (np.linalg.pinv(normal, rcond=1e-12) @ terms @ np.nansum(flat[group], axis=0))[
            :, None
        ]
    return planes


def add_planes(fields: Array, planes: Array, window: Grid) -> None:
    """Add `planes` (3, field) to `fields` (field, y, x), in place."""
    _, y, x = plane_terms(window)
    fields += (planes[0, :, None] + planes[1, :, None] * y[:, 0]).astype(fields.dtype)[:, :, None]
    fields += (planes[2, :, None] * x[0]).astype(fields.dtype)[:, None, :]


def linear_flow(
    planes: Array, mean_gain: Array, to_coefficients: Array, moments: Array, deconvolves: bool
) -> tuple[Array, Array]:
    """The linear flow (3, component · profile) behind the data's `planes`, and what it leaves of them.

    `mean_gain` is G at k = 0, and `moments` are those of `Forward`. A kernel that is off centre or odd turns
    a slope into an offset, through its first moments; a method that `deconvolves` undoes that.
    """

    def seen(flow: Array) -> Array:
        parts = flow.reshape(len(flow), len(to_coefficients), -1)
        return np.einsum("crp,ncp->ncr", to_coefficients, parts).reshape(len(flow), -1)

    flow = planes @ mean_gain.T
    leak = np.einsum("dcs,ds->c", moments[1:], seen(flow[1:]))  # direction, channel, coefficient
    if deconvolves:
        flow[0] -= mean_gain @ leak
    left = planes - seen(flow) @ moments[0].T
    left[0] -= leak
    return flow, left


def taper(window: Grid) -> Array:
    """A Hann window, whose leakage falls fast enough for the steep spectra of blurred maps."""
    return np.outer(*(np.sin(np.pi * (np.arange(n) + 0.5) / n) ** 2 for n in window.shape))


def smooth_over(maps: Array, periodic: bool) -> Array:
    """A rough fill of the gaps from their neighbours, for a first look at the spectrum."""
    filled, mode = maps.copy(), "wrap" if periodic else "nearest"
    known = (~np.isnan(maps)).astype(maps.dtype)
    values, width = np.nan_to_num(maps), 0.6
    while (left := np.isnan(filled)).any() and width < 16:
        weight, total = (ndimage.gaussian_filter(a, (0, width, width), mode=mode) for a in (known, values))
        left &= weight > 0.05
        filled[left] = total[left] / weight[left]
        width *= 2
    return np.where(np.isnan(filled), np.nanmean(maps, axis=(1, 2), keepdims=True), filled)


def fluctuations(
    data: Array, groups: Array, window: Grid, periodic: bool, fill: Callable[[Array], Array] | None = None
) -> tuple[Array, Array]:
    """The spectra (channel, mode) of `data` without their mean or trend, and those planes (3, channel).

    Gaps are closed, roughly unless there is a `fill`. Open data are tapered, with their power kept.
    """
    data = data.astype(float)
    planes = fit_planes(data, window, groups, slopes=not periodic)
    data[np.isnan(data).all(axis=(1, 2))] = 0
    add_planes(data, -planes, window)
    if np.isnan(data).any():
        data = fill(data) if fill else smooth_over(data, periodic)
    if not periodic:
        hann = taper(window)
        data *= hann / np.sqrt(np.mean(hann**2))
    return window.transform(data), planes
