"""The local power of the waves, and the gain that makes it uniform.

A linear travel time is scaled by the waves' power at its place over the tile's mean. Magnetic regions, a
taper and the limb all change that power, and none of them is in the kernels.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.fft
from scipy import ndimage

from daskrecon.numerics.arrays import Array, ratio, squared
from daskrecon.numerics.grid import Grid
from daskrecon.numerics.waves.modes import MILLIHERTZ
from daskrecon.numerics.waves.power_spectrum import Waves

WEAK = 0.6  # of the quiet Sun's power; weaker waves mark a magnetic region
_BAND = (2.3 * MILLIHERTZ, 4.5 * MILLIHERTZ)  # Above it, magnetic regions have a halo of stronger waves.
_SMOOTHING = 4.0  # Mm, about half a wavelength
_QUIET = 0.75  # Places with this share of the quiet power count as quiet.
# A departure is kept where its local mean square exceeds this many times the variance of its noise.
_SIGNIFICANT = 3.0
_LEAST_POWER = 0.02  # Below it there is little but leakage to amplify.
_AT_ONCE = 8  # frequencies


@dataclass(frozen=True)
class LocalPower:
    """Maps on a `grid` that covers the padded tile, as coarse as the waves allow."""

    grid: Grid
    relative: Array  # the power over that of the quiet Sun; NaN far from any data
    gain: Array  # for the amplitude; 1 where the power departs only by chance
    window: Array  # on the tile's own pixels: the amplitude that the gain leaves, times the coverage

    def at(self, y: Array, x: Array) -> Array:
        """The `relative` power (y, x), at places in Mm from the tile's first pixel."""
        places = np.meshgrid(y / self.grid.dy, x / self.grid.dx, indexing="ij")
        return ndimage.map_coordinates(self.relative, places, order=1, mode="nearest").astype("f4")

    def evened(self, waves: Waves) -> Waves:
        """`waves` times the `gain`."""
        amplitudes, places = np.empty_like(waves.amplitudes), _places(waves, self.grid)
        for first in range(0, len(amplitudes), _AT_ONCE):
            some = slice(first, first + _AT_ONCE)
            fields = _in_space(waves.amplitudes[some], places, self.grid)
            fields *= self.gain
            spectra = scipy.fft.fft2(fields, norm="forward", overwrite_x=True)
            amplitudes[some] = spectra.reshape(len(fields), -1).take(places, axis=1)
        return replace(waves, amplitudes=amplitudes)


def local_power(waves: Waves, coverage: Array, limb: Array | None = None) -> LocalPower:
    """Measure the power, and shrink its logarithm towards the quiet level by a local Wiener filter.

    The noise of that logarithm is found from two sets of frequencies, whose waves are independent. Dividing
    by chance fluctuations would remove a little of the flow's signal.

    Parameters
    ----------
    coverage
        (y, x): the share of the frames in which each pixel of the tile has a value.
    limb
        A direction (x, y) along which the quiet Sun's power has a trend.
    """
    box, modes = waves.modes.grid, waves.modes
    ny, nx = (scipy.fft.next_fast_len(2 * int(np.abs(w).max()) + 1) for w in (modes.waves_y, modes.waves_x))
    grid = Grid(ny, nx, box.dy * box.ny / ny, box.dx * box.nx / nx)
    y, x = np.meshgrid(grid.dy * np.arange(ny), grid.dx * np.arange(nx), indexing="ij")
    padded = np.pad(
        coverage, [(0, whole - own) for whole, own in zip(box.shape, coverage.shape, strict=True)]
    )
    window = ndimage.map_coordinates(padded, [y / box.dy, x / box.dx], order=1, mode="grid-wrap")

    def mean(values: Array, width: float) -> Array:
        return ndimage.gaussian_filter(values, (width / grid.dy, width / grid.dx), mode="wrap")

    band, places = np.flatnonzero((waves.omega > _BAND[0]) & (waves.omega < _BAND[1])), _places(waves, grid)
    halves = np.zeros((2, ny, nx))
    for number, some in enumerate(np.array_split(band, 2 * max(band.size // _AT_ONCE, 1))):
        halves[number % 2] += squared(_in_space(waves.amplitudes[some], places, grid)).sum(axis=0)
    weight = mean(window, _SMOOTHING)
    first, second = (
        np.log(ratio(mean(half, _SMOOTHING), np.maximum(weight, 0.05)) + 1e-30) for half in halves
    )
    power, inside = np.logaddexp(first, second), window > 0.5
    trend = [np.ones_like(y)] + ([] if limb is None else [limb[0] * x + limb[1] * y])
    quiet = _quiet_level(power, np.stack(trend, axis=-1), inside)
    departure = np.maximum(power - quiet, np.log(_LEAST_POWER)) * (weight > 0.2)

    # At an edge, the mean is over fewer waves.
    noise = np.var((first - second)[inside]) / 4 / np.maximum(weight, 0.25)
    spread = ratio(mean(window * departure**2, _SMOOTHING), weight)
    kept = np.clip(1 - ratio(_SIGNIFICANT * noise, spread, 1.0), 0, 1)
    kept *= 2 - kept  # What is clearly there is removed whole.
    level = quiet[inside].mean()
    gain = np.exp(-0.5 * (departure * kept + quiet - level))

    # A steep taper falls off within the smoothing. What is left of it narrows the tile.
    left = ratio(mean(halves.sum(axis=0) * gain**2, _SMOOTHING / 2), mean(window, _SMOOTHING / 2)) / np.exp(
        level
    )
    pixels = np.indices(coverage.shape) * np.array([box.dy / grid.dy, box.dx / grid.dx])[:, None, None]
    amplitude = ndimage.map_coordinates(np.sqrt(1 + kept * (left - 1)), pixels, order=1, mode="nearest")
    relative = np.where(weight > 0.05, np.exp(power - quiet), np.nan)
    return LocalPower(grid, relative, gain.astype("f4"), coverage * amplitude)


def _quiet_level(power: Array, design: Array, inside: Array) -> Array:
    """The least-squares fit of `design` (y, x, term) to the logarithm `power`, where that is not weak."""
    used = inside & (power >= np.quantile(power[inside], 0.75) + np.log(_QUIET))
    for _ in range(4):
        level = design @ np.linalg.lstsq(design[used], power[used], rcond=None)[0]
        used = inside & (power >= level + np.log(_QUIET))
    return np.clip(level, level[inside].min(), level[inside].max())


def _places(waves: Waves, grid: Grid) -> Array:
    return waves.modes.waves_y % grid.ny * grid.nx + waves.modes.waves_x % grid.nx


def _in_space(amplitudes: Array, places: Array, grid: Grid) -> Array:
    planes = np.zeros((len(amplitudes), grid.ny * grid.nx), np.complex64)
    planes[:, places] = amplitudes
    return scipy.fft.ifft2(planes.reshape(-1, *grid.shape), norm="forward", overwrite_x=True)
