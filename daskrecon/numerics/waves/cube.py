"""From the frames of a Doppler cube to the band of its waves in wavevector and frequency."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft
from scipy import sparse

from daskrecon.numerics.arrays import Array, squared
from daskrecon.numerics.grid import Grid, Modes
from daskrecon.numerics.waves.hankel import STEP
from daskrecon.numerics.waves.measurement import BAND, Measurement

Frames = Callable[[], Iterator[Array]]  # yields all frames, a few at a time, as (time, y, x)

_PADDING = 30.0  # Mm of zeros, so that filters carry nothing from one edge to the opposite one
_WILD = 4.0  # A frame with this many times the usual RMS is taken as lost.


def band_cycles(duration: float) -> Array:
    """The frequencies of the waves' band, in cycles for each `duration`."""
    low, high = np.array(BAND) * duration / (2 * np.pi)
    return np.arange(int(low + 1e-6) + 1, int(high + 1e-6) + 1)


def padded_length(measurement: Measurement, cadence: float) -> int:
    """Frames, with enough zeros after them that no lag in a window joins the cube's end to its start."""
    return scipy.fft.next_fast_len(round((measurement.duration + measurement.longest_lag) / cadence))


@dataclass(frozen=True)
class Movie:
    """The spatial spectrum of each frame, in m s⁻¹, on the half plane of the box around the tile."""

    modes: Modes
    amplitudes: Array  # (time, mode); 0 for a lost frame
    cadence: float
    kept: Array  # (time,): whether the frame is used
    coverage: Array  # (y, x): the share of the kept frames in which each pixel has a value

    def waves(self, length: int, velocity: tuple[float, float] = (0, 0)) -> "Waves":
        """The spectrum of the frames, padded to `length` and moved at `velocity` (x, y) in m s⁻¹."""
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
    """Amplitudes (ω, mode) on the whole plane of wavevectors, by ascending |k|."""

    modes: Modes
    omega: Array
    amplitudes: Array

    @cached_property
    def _power(self) -> Array:
        return np.ascontiguousarray(squared(self.amplitudes).T)

    def ring_sums(self, k: Array, weights: Array | float = 1.0) -> tuple[Array, Array]:
        """The sum of `weights` times the power (k, ω), and of the weights (k,), shared out among the `k`."""
        place = self.modes.k / STEP
        below, columns = place.astype(int), np.tile(np.arange(place.size), 2)
        shares = np.array([below + 1 - place, place - below]) * weights
        rings = sparse.csr_array(
            (shares.ravel().astype("f4"), (np.append(below, below + 1), columns)), (k.size, place.size)
        )
        return (rings @ self._power).astype(float), rings.sum(axis=1).astype(float)


def transformed(frames: Frames, tile: Grid, cadence: float, k_limit: float) -> Movie:
    """Read the `frames` twice: for their mean image, and to transform each, less that and its own offset.

    Pixels that are NaN or never change count as masked. Frames that are blank, wild, repeated or mostly
    NaN are lost.
    """
    ny, nx = (
        scipy.fft.next_fast_len(size + int(_PADDING / step), real=True)
        for size, step in ((tile.ny, tile.dy), (tile.nx, tile.dx))
    )
    box = Grid(ny, nx, tile.dy, tile.dx)
    modes = box.modes(k_limit - STEP)
    image, columns = _mean_image(frames, tile), modes.waves_x.max() + 1
    usual = np.isfinite(image).sum()
    spectra, kept, missing = [], [], np.zeros(tile.shape)
    for block in frames():
        usable = _varied(block)
        block = block - image
        offsets = block.mean(axis=(1, 2), keepdims=True)
        if np.isfinite(offsets).all():
            block -= offsets
        else:
            gaps = ~np.isfinite(block)
            counts = gaps[0].size - gaps.sum(axis=(1, 2), keepdims=True)
            usable &= counts.ravel() > usual / 2
            missing += gaps[usable].sum(axis=0)
            block[gaps] = 0
            block -= (block.sum(axis=(1, 2), keepdims=True) / np.maximum(counts, 1)).astype("f4")
            block[gaps] = 0
        rows = scipy.fft.rfft(block, box.nx, norm="forward")[..., :columns]
        plane = scipy.fft.fft(rows, box.ny, axis=1, norm="forward").reshape(len(block), -1)
        spectra.append(plane.take(modes.waves_y % box.ny * columns + modes.waves_x, axis=1))
        kept.append(usable)

    amplitudes, usable = np.concatenate(spectra), np.concatenate(kept)
    coverage = 1 - missing / max(usable.sum(), 1)
    # Trackers repeat a frame over a gap.
    usable[1:] &= (amplitudes[1:, :64] != amplitudes[:-1, :64]).any(axis=1)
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


def _varied(block: Array) -> Array:
    """Which frames show anything. A sample of their pixels is enough to tell."""
    sample = block[:, ::3, ::3].reshape(len(block), -1)
    return np.fmax.reduce(sample, axis=1) > np.fmin.reduce(sample, axis=1)


def _mean_image(frames: Frames, tile: Grid) -> Array:
    """NaN for the pixels that are masked throughout."""
    total, count = np.zeros((2, *tile.shape))
    low, high = np.full((2, *tile.shape), np.nan, np.float32)
    for block in frames():
        if not (varied := _varied(block)).all():
            block = block[varied]
        summed = block.sum(axis=0)
        if np.isfinite(summed).all():
            count += len(block)
        else:
            valid = np.isfinite(block)
            summed, count = block.sum(axis=0, where=valid), count + valid.sum(axis=0)
        total += summed
        for frame in block[::8]:
            np.fmin(low, frame, out=low)
            np.fmax(high, frame, out=high)
    return np.where(high > low, total / np.maximum(count, 1), np.nan).astype("f4")
