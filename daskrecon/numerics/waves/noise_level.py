"""The size of the noise of travel times, from their fine structure, in which there is hardly any flow."""

import numpy as np
from scipy import ndimage

from daskrecon.numerics.arrays import Array, ratio, squared
from daskrecon.numerics.waves.measurement import Measurement
from daskrecon.numerics.waves.noise import noise_grid, noise_tables, on_wavevectors

_SCALE = 2.0  # Mm; the Laplacian of a Gaussian this wide picks wavenumbers near 0.5 rad Mm⁻¹


def _fine(maps: Array, pixel: tuple[float, float]) -> Array:
    """The fine structure of `maps` (..., y, x). It is NaN near their edges and gaps."""
    for axis, step in zip((-2, -1), pixel, strict=True):
        maps = ndimage.gaussian_filter1d(
            maps, _SCALE / step, axis, mode="constant", cval=np.nan, truncate=2.5
        )
    middle = maps[..., 1:-1, 1:-1]
    return (maps[..., 2:, 1:-1] + maps[..., :-2, 1:-1] - 2 * middle) / pixel[0] ** 2 + (
        maps[..., 1:-1, 2:] + maps[..., 1:-1, :-2] - 2 * middle
    ) / pixel[1] ** 2


def fine_power(times: Array, pixel: tuple[float, float]) -> Array:
    """(channel,): the mean square of the fine structure of `times` (channel, y, x); NaN if they have none."""
    squares = _fine(times, pixel) ** 2
    return ratio(np.nansum(squares, axis=(1, 2)), np.isfinite(squares).sum(axis=(1, 2)), np.nan)


def model_variances(measurement: Measurement, pixel: tuple[float, float]) -> Array:
    """(2, channel): the variance of the model's noise, and its `fine_power`."""
    grid = noise_grid(measurement, pixel)
    modes, spike = grid.modes(measurement.finest), np.zeros((grid.ny + 2, grid.nx + 2))
    spike[grid.ny // 2, grid.nx // 2] = grid.ny * grid.nx
    response = squared(grid.transform(np.nan_to_num(_fine(spike, pixel)))[modes.index])
    weights = np.array([np.ones(len(modes)), response]) * modes.multiplicity / grid.area
    tables = noise_tables(measurement, [(a, a) for a in range(len(measurement.annuli))])
    return np.einsum("wk,pkaa->wpa", weights, on_wavevectors(measurement, tables, modes)).real.reshape(2, -1)


def noise_rms(measurement: Measurement, variances: Array, measured: Array) -> Array:
    """(channel,): the model's RMS, scaled for each filter to the `measured` `fine_power` of its channels.

    The median is little moved by the few channels that see fine flows.
    """
    filters, levels = (
        np.repeat([annulus.filter for annulus in measurement.annuli], 3),
        measured / variances[1],
    )
    for name in measurement.filters:
        known = levels[(filters == name) & np.isfinite(levels)]
        levels[filters == name] = np.median(known) if known.size else np.nan
    return np.sqrt(variances[0] * levels)
