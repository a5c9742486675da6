"""Solve exactly for the margin beyond one pair of edges.

The margin is a strip that wraps round the box. Along it nothing changes, so it falls apart into one
dense problem across it for each wavenumber. Two strips precondition the whole margin, and what is
left for the iterations is their crossing.
"""

import numpy as np
import scipy.fft
import scipy.linalg

from daskrecon.numerics.arrays import Array
from daskrecon.numerics.precision import Precision, inverse_root

_GROUP_WIDTH = 0.06  # wavenumbers this close, relative to their size, share one factorisation


class Strip:
    """An approximate inverse of S⁻¹ on a strip `width` pixels across the box's `axis` (0 for y)."""

    def __init__(self, precision: Precision, axis: int, width: int) -> None:
        grid = precision.grid
        self.length = grid.shape[1 - axis]
        self.dtype = np.result_type(precision.dtype, np.complex64)
        self.correlation = precision.noise.correlation.astype(self.dtype)
        starts = [0]
        while starts[-1] <= self.length // 2:
            starts.append(starts[-1] + 1 + int(_GROUP_WIDTH * starts[-1]))
        starts[-1] = self.length // 2 + 1
        background = np.moveaxis(scipy.fft.irfft2(precision.background, s=grid.shape), axis, 1)[:, :width]
        background = scipy.fft.rfft(background, axis=0)
        self.groups = [
            (
                slice(start, stop),
                *self._factor(background[start:stop].mean(axis=0), lags / (stop - start), precision),
            )
            for start, stop, lags in zip(
                starts, starts[1:], _departure_lags(precision, axis, width, starts), strict=False
            )
        ]

    @property
    def nbytes(self) -> int:
        return sum(root.nbytes for *_, root in self.groups)

    def _factor(self, background: Array, lags: Array, precision: Precision) -> tuple[Array, Array]:
        """Profiles across the strip, and the inverse root on those few which the smooth signal reaches."""
        width, count, _ = lags.shape
        strength = -np.einsum("lmn,nm->l", lags, precision.noise.correlation)
        values, profiles = scipy.linalg.eigh(
            scipy.linalg.toeplitz(strength), scipy.linalg.toeplitz(background)
        )
        order = np.argsort(-np.abs(values))
        profiles = profiles[:, order]
        kept = profiles[:, : np.count_nonzero(np.abs(values) > 1 / np.sqrt(precision.contrast) / 10)]
        # Σ over lags of (keptᴴ · shift · kept) ⊗ lag, where lag -l is the adjoint of lag l.
        overlaps = np.array([kept[lag:].conj().T @ kept[: width - lag] for lag in range(width)])
        overlaps[0] /= 2
        size = kept.shape[1] * count
        half = np.tensordot(overlaps, lags, (0, 0)).transpose(0, 2, 1, 3).reshape(size, size)
        matrix = half + half.conj().T + np.kron(np.eye(kept.shape[1]), precision.decorrelation)
        return profiles.astype(self.dtype), (inverse_root(matrix) if size else matrix).astype(self.dtype)

    def __call__(self, residual: Array) -> Array:
        """For (along, across, map)."""
        spectra = scipy.fft.rfft(residual, axis=0)
        for waves, profiles, root in self.groups:
            amounts = profiles.conj().T @ spectra[waves]
            solved = (amounts @ self.correlation).reshape(len(amounts), -1)
            reached = amounts.reshape(len(amounts), -1)[:, : len(root)]
            solved[:, : len(root)] = ((reached @ root.T).conj() @ root).conj()
            spectra[waves] = profiles @ solved.reshape(amounts.shape)
        return scipy.fft.irfft(spectra, n=self.length, axis=0)


def _departure_lags(precision: Precision, axis: int, width: int, starts: list[int]) -> Array:
    """(group, lag, map, map): the departure transformed across the strip, summed over each group."""
    size, count = precision.grid.shape[axis], len(precision.decorrelation)
    lags = np.zeros((len(starts) - 1, width, count * count), complex)
    for modes, departure in precision.departures():
        across, along = (modes.waves_y, modes.waves_x) if axis == 0 else (modes.waves_x, modes.waves_y)
        turns = np.exp(2j * np.pi * np.outer(np.arange(width), across) / size) * (
            modes.multiplicity / (2 * size)
        )
        group_of = np.searchsorted(starts, np.abs(along), side="right") - 1
        for group in np.unique(group_of):
            for sign in (1, -1):  # a mode, and its conjugate at -k
                here = (group_of == group) & (sign * along >= 0)
                summed = turns[:, here] @ departure[here].reshape(-1, count * count)
                lags[group] += summed if sign == 1 else summed.conj()
    return lags.reshape(-1, width, count, count)
