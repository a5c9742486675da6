"""The noise covariance of an average cell, from the scatter between batches of its cells.

Cut-outs that overlap hold the same noise at different places, so single cells are not independent samples.
Cells of different maps are, and nearly so are those of different blocks as wide as a cut-out. A batch is a
run of whole maps or blocks: what its cells share stays inside it, and so counts in its scatter.
"""

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from daskrecon.numerics.arrays import Array, ratio
from daskrecon.numerics.cells.stacking import Mean
from daskrecon.numerics.channels import Channels
from daskrecon.numerics.edges.trend import add_planes, fit_planes, fluctuations
from daskrecon.numerics.grid import Grid
from daskrecon.numerics.noise.estimate import estimate_noise
from daskrecon.numerics.noise.full import FullNoise

FEWEST_CELLS = 24
_FEWEST_BATCHES, _MOST_BATCHES = 8, 32
MOST_SAMPLES = 15  # of the scatter that an average keeps
_CHANNELS_PER_BATCH = 10
_RAMP = 0.25  # of the side of an open average, at each edge


def fewest_batches(channels: int) -> int:
    return max(_FEWEST_BATCHES, -(-channels // _CHANNELS_PER_BATCH))


def batches_of(source: NDArray[np.intp], block: NDArray[np.intp], channels: int) -> NDArray[np.intp]:
    """The batch of each cell, counted from 0, given the map and the block of that map in which it lies.

    Maps are split into their blocks only if there are too few of them. Successive maps, which may show
    the same cells, share a batch wherever they can.
    """
    fewest = fewest_batches(channels)
    whole = np.unique(source).size >= fewest
    return in_runs(source if whole else source * (block.max() + 1) + block, max(_MOST_BATCHES, fewest))


def in_runs(labels: NDArray[np.intp], most: int) -> NDArray[np.intp]:
    """Number the distinct `labels` from 0, and join successive ones until there are at `most` so many."""
    distinct, place = np.unique(labels, return_inverse=True)
    return place * min(most, distinct.size) // distinct.size


def effective_batches(weights: Array) -> Array:
    """(channel,): ``1 / Σ h²``, with h each batch's share of `weights` (batch, channel, y, x); 0 for none."""
    totals = weights.sum(axis=(2, 3), dtype=float)
    return ratio(totals.sum(axis=0) ** 2, (totals**2).sum(axis=0))


def deviations(weights: Array, sums: Array, mean: Mean) -> Array:
    """(sample, channel, y, x): samples of the error of `mean`, one fewer than there are batches.

    `weights` and `sums` are each batch's Σ w and Σ w v. The covariance of the mean m is
    ``Σ r rᵀ / (1 - Σ h²)``, with ``r = (Σ w v - m Σ w) / W`` and W the weight of all batches. The r add up
    to zero, so they are turned into orthogonal contrasts.
    """
    residuals = (sums - weights * mean.velocity) * ratio(1.0, weights.sum(axis=0, dtype=float))
    count = effective_batches(weights)
    scale = np.sqrt((len(sums) - 1) * ratio(count, np.maximum(count - 1, 0.5)))
    return np.tensordot(scipy.linalg.helmert(len(sums)), residuals * scale[:, None, None], 1)


def levelled(samples: Array, mean: Mean) -> Array:
    """The `samples` with their mean variance all over the map. Pixels that fewer cells cover are noisier."""
    variance = ratio(np.isfinite(mean.velocity) * 1.0, mean.count)
    usual = ratio(variance.sum(axis=(1, 2)), (variance > 0).sum(axis=(1, 2)))
    return samples * np.sqrt(mean.count * usual[:, None, None])


def noise_of(samples: Array, channels: Channels, pairs: Array, grid: Grid, periodic: bool) -> FullNoise:
    """N(k) of `samples` (sample, channel, y, x) without their trends, in which `pairs` form vectors.

    A covariance must be whole: a channel that is all NaN gets white noise, which nothing weighs.
    """
    missing = np.array([np.isnan(planes).all() for planes in samples.swapaxes(0, 1)])
    spectra = np.array([_spectra(one, channels.groups, grid, periodic) for one in samples], np.complex64)
    for channel in np.flatnonzero(missing):
        spectra[:, channel] = grid.transform(np.random.default_rng(channel).normal(size=samples[:, 0].shape))
    return estimate_noise(spectra, grid, pairs[~missing[pairs].any(axis=1)])


def _spectra(sample: Array, groups: Array, grid: Grid, periodic: bool) -> Array:
    """The taper has a flat top: neighbours scatter only far from the centre, and must have their say."""
    if not periodic:
        sample = sample.copy()
        add_planes(sample, -fit_planes(sample, grid, groups, slopes=True), grid)
        inward = (np.minimum(np.arange(n) + 0.5, n - 0.5 - np.arange(n)) / n for n in grid.shape)
        taper = np.outer(*(np.sin(np.pi / 2 * np.minimum(share / _RAMP, 1)) ** 2 for share in inward))
        sample *= taper / np.sqrt(np.mean(taper**2))
    return fluctuations(sample, groups, grid, periodic=True)[0]
