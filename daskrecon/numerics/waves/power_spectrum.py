"""The Fourier transform of a Doppler cube, and its azimuthally averaged power spectrum.

A tile's edges and masks multiply the covariance of the waves at the distance r by the autocorrelation of its
window, here called the *overlap*. On 160 Mm this leakage widens the ridges by more than their own width.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft
from scipy import sparse

from daskrecon.numerics.arrays import Array, ratio, squared
from daskrecon.numerics.grid import Grid, Modes
from daskrecon.numerics.waves.frames import centred_spectra
from daskrecon.numerics.waves.hankel import STEP, Hankel, bessel
from daskrecon.numerics.waves.measurement import BAND, Measurement, ramp

_PADDING = 30.0  # Mm of zeros, so that filtering does not wrap round the tile
_WILD = 4.0  # A frame with this many times the usual RMS is taken as lost.
_BLENDED = 0.1  # of the usual second difference in time; rounding leaves a blend with a hundredth
BIN = 0.02  # rad Mm⁻¹
DISTANCES = np.arange(0, 400, 2.0)  # Mm, at which the overlap is held
# The covariance is tapered from 0 at the first of these overlaps to 1 at the second.
_TRUSTED = (0.25, 0.55)


def band_cycles(duration: float) -> Array:
    """The Fourier indices of the frequencies within `BAND`, for a `duration` in s."""
    low, high = np.array(BAND) * duration / (2 * np.pi)
    return np.arange(int(low + 1e-6) + 1, int(high + 1e-6) + 1)


def padded_length(measurement: Measurement, cadence: float) -> int:
    """The number of frames, zero-padded so that no lag in a window wraps round. `cadence` is in s."""
    return scipy.fft.next_fast_len(round((measurement.duration + measurement.longest_lag) / cadence))


@dataclass(frozen=True)
class Movie:
    """The spatial Fourier transform of each frame in m s⁻¹, on the half plane of the zero-padded tile."""

    modes: Modes
    amplitudes: Array  # (time, mode); 0 for a lost frame
    cadence: float
    kept: Array  # (time,): whether the frame is used
    coverage: Array  # (y, x): the share of the kept frames in which each pixel has a value

    def waves(self, length: int, velocity: tuple[float, float] = (0, 0)) -> "Waves":
        """The temporal transform, padded to `length` frames and advected at `velocity` (x, y) in m s⁻¹."""
        modes, cycles = self.modes, band_cycles(length * self.cadence)
        elapsed, drifts = self.cadence * np.arange(len(self.kept)), -1e-6j * np.array(velocity)
        spectra = np.empty((2, cycles.size, len(modes)), np.complex64)
        (k_x, column), (k_y, row) = (np.unique(k, return_inverse=True) for k in (modes.k_x, modes.k_y))
        along_x, along_y = (
            np.exp(np.outer(elapsed, k * u)).astype("c8") for k, u in zip((k_x, k_y), drifts, strict=True)
        )
        for start in range(0, len(modes), 256):
            some = slice(start, start + 256)
            series = self.amplitudes[:, some]
            if any(velocity):
                series = series * along_x.take(column[some], 1) * along_y.take(row[some], 1)
            transformed = scipy.fft.ifft(series, length, axis=0)
            spectra[0, :, some], spectra[1, :, some] = transformed[cycles], transformed[-cycles].conj()
        mirrored = modes.waves_x > 0
        whole = Modes(modes.grid, *(np.append(w, -w[mirrored]) for w in (modes.waves_y, modes.waves_x)))
        order = np.argsort(whole.k, kind="stable")
        amplitudes = np.hstack([spectra[0], spectra[1][:, mirrored]]).take(order, axis=1)
        return Waves(whole[order], 2 * np.pi * cycles / (length * self.cadence), amplitudes)


@dataclass(frozen=True)
class Waves:
    """The Fourier amplitudes (ω, mode) of a cube in m s⁻¹, on all wavevectors, by ascending |k|."""

    modes: Modes
    omega: Array
    amplitudes: Array

    @cached_property
    def _power(self) -> Array:
        return np.ascontiguousarray(squared(self.amplitudes).T)

    def bin_sums(self, k: Array, weights: Array | float = 1.0) -> tuple[Array, Array]:
        """The weighted power (k, ω) and the `weights` (k,), summed in triangular bins about each `k`."""
        place = self.modes.k / STEP
        below, columns = place.astype(int), np.tile(np.arange(place.size), 2)
        shares = np.array([below + 1 - place, place - below]) * weights
        binning = sparse.csr_array(
            (shares.ravel().astype("f4"), (np.append(below, below + 1), columns)), (k.size, place.size)
        )
        return (binning @ self._power).astype(float), binning.sum(axis=1).astype(float)


def transformed(frames: Iterable[Array], tile: Grid, cadence: float, k_limit: float) -> Movie:
    """The spatial transform of each frame, less the mean image and the frame's own mean.

    Pixels that are NaN or constant are masked. Frames that are blank, outliers, repeated, blended or
    mostly NaN are lost.

    Parameters
    ----------
    frames
        The Doppler velocity in m s⁻¹, a few frames (time, y, x) at a time.
    cadence
        In s.
    k_limit
        The largest wavenumber to keep, in rad Mm⁻¹.
    """
    ny, nx = (
        scipy.fft.next_fast_len(size + int(_PADDING / step), real=True)
        for size, step in ((tile.ny, tile.dy), (tile.nx, tile.dx))
    )
    box = Grid(ny, nx, tile.dy, tile.dx)
    modes = box.modes(k_limit - STEP)
    amplitudes, usable, coverage = centred_spectra(frames, tile, modes)
    usable &= ~_made_up(amplitudes[:, :: max(len(modes) // 256, 1)], usable)
    if usable.any():
        # A wild frame has spoilt the mean image, so judge the frames about a typical one.
        typical = np.median(
            amplitudes[np.flatnonzero(usable)[:: max(usable.sum() // 5, 1)]].view("f4"), axis=0
        )
        rms = np.array([np.linalg.norm(frame - typical) for frame in amplitudes.view("f4")])
        usable &= rms <= _WILD * np.median(rms[usable])
        amplitudes -= (usable / usable.sum()).astype("f4") @ amplitudes
    amplitudes[~usable] = 0
    return Movie(modes, amplitudes, cadence, usable, coverage)


def _made_up(amplitudes: Array, usable: Array) -> Array:
    """The frames with which a tracker has filled a gap: repeats of the last, or linear blends of two."""
    found = np.append(False, (amplitudes[1:] == amplitudes[:-1]).all(axis=1))
    bends = np.linalg.norm(np.diff(amplitudes, 2, axis=0), axis=1)
    if (judged := usable[2:] & usable[1:-1] & usable[:-2]).any():
        found[1:-1] |= judged & (bends < _BLENDED * np.quantile(bends[judged], 0.75))
    return found


@dataclass(frozen=True)
class TileSpectrum:
    """A tile's power, summed in bins about the wavenumbers `k`. Several tiles are averaged field by field."""

    k: Array
    omega: Array
    sums: Array  # (k, ω): over the modes of each bin, of P in m² s⁻² Mm² s
    counts: Array  # (k,): of those modes
    overlap: Array  # on DISTANCES

    def binning(self) -> Array:
        """The matrix (bin, k) from `sums` to the mean power about each of the `bin_centres`."""
        shares = np.maximum(1 - np.abs(self.k - bin_centres(self.k)[:, None]) / BIN, 0)
        return ratio(shares, (shares @ self.counts)[:, None])

    def blur(self) -> Array:
        """The leakage matrix (k, k), from the waves' true power to the tile's expected `sums`."""
        hankel = Hankel.out_to(DISTANCES[-1], self.k, 2 * self.k[-1])
        covariance = hankel.to_space(0, np.eye(self.k.size)) * np.interp(hankel.r, DISTANCES, self.overlap)
        return self.counts[:, None] * hankel.to_spectrum(0, covariance, self.k).T

    def sharpened(self, sums: Array, box: Grid, order: int = 0) -> Array:
        """P (k, ω) with the tile's window deconvolved, where the overlap allows. It may be negative.

        With an `order`, the `sums` are those of that azimuthal harmonic.
        """
        reach = DISTANCES[np.flatnonzero(self.overlap > _TRUSTED[0])[-1]] + DISTANCES[1]
        hankel = Hankel.out_to(reach, self.k, 2 * self.k[-1])
        overlap = np.interp(hankel.r, DISTANCES, self.overlap)
        sharing = np.sinc(hankel.r * STEP / (2 * np.pi)) ** 2  # of each mode between two bins
        covariance = sums.T @ bessel(order, np.outer(self.k, hankel.r)) / box.area
        return hankel.to_spectrum(
            order, covariance * ratio(ramp(overlap, *_TRUSTED), overlap * sharing), self.k
        ).T


def bin_centres(k: Array) -> Array:
    """The centres in rad Mm⁻¹ of the wider bins in which the spectrum is fitted and stored."""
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
