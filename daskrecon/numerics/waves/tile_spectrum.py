"""The power spectrum of a tile, which the tile's own edges and masks blur.

A tile multiplies the covariance of the waves at the distance r by its *overlap*: the share of its pixels
that have a partner so far away. On 160 Mm that widens the ridges by more than their own width.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from daskrecon.numerics.arrays import Array, ratio, squared
from daskrecon.numerics.grid import Grid
from daskrecon.numerics.waves.hankel import STEP, Hankel, bessel
from daskrecon.numerics.waves.measurement import ramp

BIN = 0.02  # rad Mm⁻¹
DISTANCES = np.arange(0, 400, 2.0)  # Mm, at which the overlap is held
_TRUSTED = (
    0.25,
    0.55,
)  # The covariance is dropped where the overlap is under the first, and kept over the second.


@dataclass(frozen=True)
class TileSpectrum:
    """Power in rings of the wavenumbers `k`. That of several tiles is the mean of each field."""

    k: Array
    omega: Array
    sums: Array  # (k, ω): over the modes of each ring, of P in m² s⁻² Mm² s
    counts: Array  # (k,): of those modes
    overlap: Array  # on DISTANCES

    def binning(self) -> Array:
        """The matrix (bin, k) from `sums` to the mean power about each of the `bin_centres`."""
        shares = np.maximum(1 - np.abs(self.k - bin_centres(self.k)[:, None]) / BIN, 0)
        return ratio(shares, (shares @ self.counts)[:, None])

    def blur(self) -> Array:
        """The matrix (k, k) from the waves' true power to the `sums` that the tile shows."""
        hankel = Hankel.out_to(DISTANCES[-1], self.k, 2 * self.k[-1])
        covariance = hankel.to_space(0, np.eye(self.k.size)) * np.interp(hankel.r, DISTANCES, self.overlap)
        return self.counts[:, None] * hankel.to_spectrum(0, covariance, self.k).T

    def sharpened(self, sums: Array, box: Grid, order: int = 0) -> Array:
        """P (k, ω) as an endless tile would show it, but for the finest detail. It may be negative.

        With an `order`, the `sums` are those of that angular harmonic.
        """
        reach = DISTANCES[np.flatnonzero(self.overlap > _TRUSTED[0])[-1]] + DISTANCES[1]
        hankel = Hankel.out_to(reach, self.k, 2 * self.k[-1])
        overlap = np.interp(hankel.r, DISTANCES, self.overlap)
        sharing = np.sinc(hankel.r * STEP / (2 * np.pi)) ** 2  # of each mode between two rings
        covariance = sums.T @ bessel(order, np.outer(self.k, hankel.r)) / box.area
        return hankel.to_spectrum(
            order, covariance * ratio(ramp(overlap, *_TRUSTED), overlap * sharing), self.k
        ).T


def bin_centres(k: Array) -> Array:
    return BIN * np.arange(1, int(k[-1] / BIN - 0.5))


def overlap_of(coverage: Array, tile: Grid) -> Array:
    """The autocorrelation of `coverage` (y, x), averaged over directions. It is 1 at the distance 0."""
    shape = [scipy.fft.next_fast_len(2 * n, real=True) for n in tile.shape]
    pairs = scipy.fft.irfft2(squared(scipy.fft.rfft2(coverage.astype("f4"), shape)), shape)
    angles = np.pi * (np.arange(64) + 0.5) / 64
    rows, columns = (
        np.rint(np.outer(DISTANCES, turn(angles)) / step).astype(int)
        for turn, step in ((np.sin, tile.dy), (np.cos, tile.dx))
    )
    inside = (rows < tile.ny) & (np.abs(columns) < tile.nx)
    return (pairs[rows * inside, columns * inside] * inside).mean(axis=1) / pairs[0, 0]
