"""The variable `noise_covariance`, to a noise model and back; and the `scatter` of an average of cells."""

import re
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskrecon.errors import InputError, notify
from daskrecon.numerics.arrays import centred
from daskrecon.numerics.cells.fit import Scatter
from daskrecon.numerics.grid import Grid
from daskrecon.numerics.noise.full import FullNoise
from daskrecon.numerics.noise.lags import from_lags, to_lags
from daskrecon.schema import axes
from daskrecon.schema.channel_labels import channels_of, data_unit, label_dims, match_labels, real_values
from daskrecon.schema.standard import read_labels
from daskrecon.schema.units import unit_factor, unit_text

NAME = "noise_covariance"
SCATTER_VARIABLES = ("scatter", "pixel_count")
_ASYMMETRY, _NEGATIVITY, _SLIGHT = 1e-2, 3e-2, 1e-3  # shares of the peak power
_FAR, _NOTABLE = 5.0, 2.0  # factors between sigma and the RMS of the covariance
_DEFINITION = "It is the mean of n_a(r) n_b(r + lag)"


def has_covariance(raw: Any) -> bool:
    """By its name; or for a lone array, by its second set of labels."""
    if isinstance(raw, xr.Dataset) and len(raw) != 1:
        return axes.find(raw.data_vars, NAME) is not None
    array = next(iter(raw.values())) if isinstance(raw, xr.Dataset) else raw
    return isinstance(array, xr.DataArray) and bool(
        axes.find([array.name], NAME)
        or (axes.find(array.dims, "other_channel", "other_component") and array.ndim > 3)
    )


def squared_unit(header: xr.Dataset) -> str:
    return {"s": "s2", "m s-1": "m2 s-2"}[data_unit(header)]


def standard_noise(data: xr.Dataset, header: xr.Dataset, box: Grid, member: int | None = None) -> FullNoise:
    """The noise of the channels of `header`, read channel by channel. Its `sigma` is the file's own RMS.

    `member` is the position of one, for a covariance that has a member dimension.
    """
    raw = axes.as_dataset(data, NAME, "noise")
    source, variable = (
        axes.source_of(data, "noise"),
        raw.variables[axes.find(raw.data_vars, NAME, str(next(iter(raw))).lower())],
    )
    labels = label_dims(header)
    wanted = [(d,) for d in (*labels, *(f"other_{d}" for d in labels))] + [(f"lag_{d}", d) for d in "yx"]
    dims = [axes.find(variable.dims, *names) for names in wanted]
    others = [d for d in variable.dims if d not in dims]
    if None in dims or sum(variable.sizes[d] > 1 for d in others) > (member is not None):
        needed = ", ".join(names[-1] for names in wanted)
        raise InputError(source, f"{NAME} has the dimensions {dict(variable.sizes)}", f"It needs {needed}.")
    variable = variable.isel({d: (member or 0) % variable.sizes[d] for d in others})
    own, other, lag_dims = dims[: len(labels)], dims[len(labels) : -2], [str(d) for d in dims[-2:]]
    # The second set of labels may be left without coordinates, or with the first's, and then repeats it.
    named = own + [
        theirs if theirs in raw.variables and not np.array_equal(raw[theirs], raw[ours]) else ours
        for ours, theirs in zip(own, other, strict=True)
    ]
    picks = [
        match_labels(header, label, read_labels(raw, label, str(name), source), "noise", source)
        for label, name in zip(labels * 2, named, strict=True)
    ]
    factor = _unit_factor(variable.attrs.get("units"), header, source)
    orders = [
        _lag_order(raw, dim, step, source) for dim, step in zip(lag_dims, (box.dy, box.dx), strict=True)
    ]
    shape, names = [len(pick) for pick in picks[: len(labels)]], channels_of(header).names

    def read(channel: int, octaves: int = 0) -> NDArray[Any]:
        place = {d: pick[i] for d, pick, i in zip(own, picks, np.unravel_index(channel, shape), strict=False)}
        values = real_values(variable.isel(place), NAME, source, (*other, *lag_dims))
        for axis, order in enumerate([*picks[len(labels) :], *orders]):
            if not np.array_equal(order, np.arange(values.shape[axis])):
                values = values.take(order, axis)
        values = values.reshape(-1, *values.shape[-2:])
        if not (np.isfinite(values.sum()) and values[channel].max() > 0):
            raise InputError(
                source,
                f"{NAME} of {names[channel]} holds NaN, or no variance",
                "Give it whole, with 0 far out.",
            )
        return np.ldexp(values, -2 * octaves)

    # A variance is the largest value of its own covariance, so that is where the lag 0 lies.
    first = read(0)[0]
    origin = np.unravel_index(first.argmax(), first.shape)
    at_the_edge = any(zero in (0, size - 1) for zero, size in zip(origin, first.shape, strict=True))
    orders = [order[_around(int(zero), order.size)] for order, zero in zip(orders, origin, strict=True)]
    # Its squares must fit into single precision at any scale. A power of two changes no digit.
    octaves = int(np.frexp(first.max())[1]) // 2
    lags = Grid(orders[0].size, orders[1].size, box.dy, box.dx)
    found = from_lags(partial(read, octaves=octaves), len(names), lags, box)
    if found.asymmetry > _ASYMMETRY:
        raise InputError(
            source,
            f"{NAME} is not symmetric, by {found.asymmetry:.1%} of its peak power",
            f"{_DEFINITION}, so swapping the two channels must mirror the lags."
            + " Its lags begin or end at 0: give the negative lags too." * at_the_edge,
        )
    fault = f"{NAME} has negative power, {found.negativity:.1%} of its peak"
    if found.negativity > _NEGATIVITY:
        remedy = f"{_DEFINITION}. Give lags out to where it dies away, or members of pure noise."
        raise InputError(source, f"{fault}, so it is far from positive definite", remedy)
    if found.negativity > _SLIGHT:
        notify(f"{source}: {fault}; adding as much white noise. More lags would give a sharper cube.")
    return replace(found.noise, sigma=np.ldexp(found.noise.sigma, octaves) * np.sqrt(factor))


def _unit_factor(units: object, header: xr.Dataset, source: str) -> float:
    if square := re.fullmatch(r"[(\[](.+)[)\]]\s*(?:\^|\*\*)?\s*[2²]", unit_text(units)):
        return unit_factor(square[1], data_unit(header), NAME, source) ** 2
    return unit_factor(units, squared_unit(header), NAME, source)


def _lag_order(raw: xr.Dataset, dim: str, step: float, source: str) -> NDArray[np.intp]:
    lags = axes.lengths(raw, dim, source, degrees=True)
    if lags.size > 1:
        axes.check_even(np.sort(lags), dim, source)
        check_pixel(axes.spacing(np.sort(lags)), step, dim, source)
    return np.argsort(lags)


def check_pixel(theirs: float, ours: float, dim: str, source: object) -> None:
    if abs(theirs / ours - 1) > 2e-3:
        raise InputError(
            source,
            f"the noise has pixels of {theirs:.4g} Mm along {dim}, and the data of {ours:.4g} Mm",
            "Give the noise of these data, on their pixel size.",
        )


def _around(zero: int, size: int) -> NDArray[np.intp]:
    """The places of lags that have 0 in their middle. Those that begin with it are in FFT order."""
    if zero not in (0, size - 1, size // 2, (size - 1) // 2):
        size = 2 * min(zero, size - 1 - zero) + 1
        return zero + centred(size)
    return (zero + centred(size)) % size


def check_scale(noise: FullNoise, sigma: NDArray[Any], header: xr.Dataset, source: object) -> None:
    """Some member's `sigma` (member, channel) must be near the noise's RMS, or its mean over cells."""
    cells = np.ravel(header["cell_count"].values).max() if "cell_count" in header.coords else 1
    factors = np.concatenate([sigma, sigma * np.sqrt(cells)]) / noise.sigma
    distance = np.where(np.isfinite(factors), np.abs(np.log(np.maximum(factors, 1e-30))), -1)
    member = np.where(distance.max(axis=1) < 0, np.inf, distance.max(axis=1)).argmin()
    channel = distance[member].argmax()
    if distance[member, channel] <= np.log(_NOTABLE):
        return
    fault = (
        f"the noise of {channels_of(header).names[channel]} has an RMS of {noise.sigma[channel]:.3g} "
        f"{data_unit(header)}, and the data's sigma is {sigma[member % len(sigma), channel]:.3g}"
    )
    if distance[member, channel] > np.log(_FAR):
        remedy = "Check its unit, and that it is free of signal; then scale its variance to sigma."
        raise InputError(source, fault, remedy)
    notify(f"{source}: {fault}; sigma sets the scale.")


def covariance_variable(noise: FullNoise, header: xr.Dataset, lag_dims: tuple[str, str]) -> xr.DataArray:
    """`noise` as `standard_noise` reads it."""
    labels, grid = label_dims(header), noise.tables[0].grid
    coords = {d: header[d].variable for d in labels}
    coords |= {f"other_{d}": xr.Variable(f"other_{d}", header[d].values, header[d].attrs) for d in labels}
    for dim, size, step in zip(lag_dims, grid.shape, (grid.dy, grid.dx), strict=True):
        coords[dim] = xr.Variable(
            dim, step * centred(size), {"units": "Mm", "long_name": f"lag along {dim[-1]}"}
        )
    values = to_lags(noise).reshape([coordinate.size for coordinate in coords.values()])
    attributes = {"units": squared_unit(header), "long_name": "mean of n_a(r) n_b(r + lag)"}
    return xr.DataArray(values, coords, tuple(coords), attrs=attributes)


def has_scatter(raw: xr.Dataset) -> bool:
    """Whether these are averages with their `scatter`, on the axes that `average` gave it."""
    if not set(SCATTER_VARIABLES) <= set(raw.data_vars):
        return False
    samples, count = (set(raw[name].dims) for name in SCATTER_VARIABLES)
    return samples == {"sample", *count} and count - {"member"} == {*label_dims(raw), "y", "x"}


def standard_scatter(raw: xr.Dataset, header: xr.Dataset, member: int | None = None) -> Scatter | None:
    """The scatter in the channels of `header`, of the `member` at this position if there are several."""
    source, labels = axes.source_of(raw, "average"), label_dims(header)
    picks = {d: match_labels(header, d, read_labels(raw, d, d, source), "scatter", source) for d in labels}
    picks |= {d: np.argsort(raw[d].values) for d in "yx"}
    samples, count = (
        raw[name].variable.isel(member=member or 0, missing_dims="ignore").to_base_variable()
        for name in SCATTER_VARIABLES
    )
    factor = unit_factor(samples.attrs.get("units"), data_unit(header), "scatter", source)
    shape = (-1, len(channels_of(header)), raw.sizes["y"], raw.sizes["x"])
    values, counts = (
        one.compute(scheduler="synchronous").isel(picks).transpose(..., *picks).values.reshape(shape)
        for one in (samples, count)
    )
    values = values[~np.isnan(values).all(axis=(1, 2, 3))]  # Members with fewer cells have fewer samples.
    return Scatter(factor * values, counts[0]) if len(values) else None
