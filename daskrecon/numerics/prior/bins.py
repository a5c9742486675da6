"""Wavenumber bins, and a sample of Fourier modes in each, to which the prior is fitted."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from daskrecon.numerics.arrays import Array, ratio, squared
from daskrecon.numerics.grid import Grid, Modes
from daskrecon.numerics.noise.model import Noise

SAMPLE_SIZE = 128
_RING_RATIO = 1.25
_FEWEST_MODES = 4
_GOLDEN = 0.382  # Its multiples spread evenly over 0 to 1.


@dataclass(frozen=True)
class BinSample:
    """Modes of one member in one bin. Each stands for `weights` modes of the full plane."""

    modes: Modes
    data: Array  # (mode, channel), scaled so that the covariance of their noise is N
    weights: Array
    noise: Noise


def bin_edges(grid: Grid) -> Array:
    """Logarithmic edges from 0 to the corner; the inner bins widen until they hold a few modes."""
    k = np.sort(grid.modes().k)[1:]
    edges, edge = [0.0], 1.013 * k[0]  # Off the grid's own radii, so that rounding moves no mode.
    while edge * np.sqrt(_RING_RATIO) < k[-1] * 0.9:
        if np.searchsorted(k, edge) - np.searchsorted(k, edges[-1]) >= _FEWEST_MODES:
            edges.append(edge)
        edge *= _RING_RATIO
    return np.array([*edges, grid.k_corner * 1.001])


def members_needed(grid: Grid) -> int:
    """How many members give the bin with the fewest modes a full sample."""
    return -(-SAMPLE_SIZE // max(min(len(modes) for modes, _ in _bins(grid)), _FEWEST_MODES))


@lru_cache(maxsize=1)
def _bins(grid: Grid) -> list[tuple[Modes, Array]]:
    """The independent modes of each bin, and for each the number that it shares with its mirror image."""
    modes, edges = grid.modes(), bin_edges(grid)
    modes = modes[~modes.nyquist_x & ~modes.nyquist_y & ((modes.waves_x > 0) | (modes.waves_y > 0))]
    bin_of = np.searchsorted(edges, modes.k) - 1
    return [
        (inside, np.unique(np.abs(inside.waves_y) * grid.columns + inside.waves_x, return_inverse=True)[1])
        for inside in (modes[bin_of == k_bin] for k_bin in range(edges.size - 1))
    ]


def sample_bins(spectra: Array, grid: Grid, noise: Noise, size: int, turn: int = 0) -> list[BinSample]:
    """About `size` modes from each bin of `spectra` (map, mode).

    Strong modes are likelier to be picked, and count for less, so the sample is unbiased and cannot
    miss a narrow peak. A mode and its mirror image are picked together, and no random numbers are
    used: shifting or mirroring the maps leaves the fit as it was. Members that take `turn`s get
    modes of different directions.
    """
    power, samples = squared(spectra), []
    weight = ratio(noise.present, noise.rms**2) * (grid.area / grid.pixel_area)
    for inside, pair in _bins(grid):
        shape = noise.shape(inside).T
        whitened = weight @ (power[:, inside.index] * ratio(1.0, shape))
        chance = _chances(np.bincount(pair, whitened), size / 2)
        # Systematic sampling: a pair is picked whenever the running sum of chances passes a mark.
        picked = (np.diff(np.floor(np.cumsum(np.append(_GOLDEN * (1 + turn) % 1, chance)))) > 0)[pair]
        data = spectra[:, inside.index[picked]].T * np.sqrt(grid.area) * noise.present
        samples.append(BinSample(inside[picked], data, 1 / chance[pair][picked], noise))
    return samples


def _chances(power: Array, count: float) -> Array:
    """Inclusion probabilities that rise with `power`, and add up to `count`."""
    if power.size <= count:
        return np.ones(power.size)
    interest = power + power.mean() if power.any() else np.ones(power.size)
    chance = np.zeros(power.size)
    for _ in range(4):  # Pairs that are certain hand their surplus to the others.
        free = chance < 1
        chance[free] = np.minimum(interest[free] * (count - (~free).sum()) / interest[free].sum(), 1)
    return chance


def bin_means(modes: Modes, values: Array) -> Array:
    """Means (row, bin) of `values` (row, mode) in bins one step of k wide, without k = 0."""
    waves = modes.k > 0
    # The odd offset keeps the grid's own radii off the edges, where rounding would decide.
    _, k_bin = np.unique(np.floor(modes.k[waves] / modes.k[waves].min() + 0.487), return_inverse=True)
    weights = modes.multiplicity[waves]
    return np.array([np.bincount(k_bin, row[waves] * weights) for row in values]) / np.bincount(
        k_bin, weights
    )
