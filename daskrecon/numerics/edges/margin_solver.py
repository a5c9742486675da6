"""Solve exactly for the margin beyond one pair of edges.

The margin is a strip that wraps round the box. Along it nothing changes, so it falls apart into one
dense problem across it for each wavenumber. Two strips precondition the whole margin, and what is
left for the iterations is their crossing.
"""

from itertools import pairwise

import numpy as np
import scipy.fft
import scipy.linalg

from daskrecon.numerics.arrays import Array
from daskrecon.numerics.edges.inverse_covariance import InverseCovariance, inverse_root

_GROUP_WIDTH = 0.06  # wavenumbers this close, relative to their size, share one factorisation


class Margin:
    """An approximate inverse of S⁻¹ on a strip across the box's `axis` (0 for y).

    Its cost grows as the cube of the channels, so many are solved in sets, whose coupling is left to
    the iterations too.
    """

    def __init__(self, inverse: InverseCovariance, axis: int, lags: Array) -> None:
        """`lags` are the `departure_lags` of all of `inverse`."""
        width, starts = lags.shape[1], _group_starts(inverse, axis)
        background = scipy.fft.irfft2(inverse.background, s=inverse.grid.shape)
        background = scipy.fft.rfft(np.moveaxis(background, axis, 1)[:, :width], axis=0)
        self.strips = [
            (channels, _Strip(inverse, channels, list(pairwise(starts)), background, lags))
            for channels in inverse.channel_sets
        ]

    def __call__(self, residual: Array) -> Array:
        """For (along, across, channel)."""
        solution = np.empty_like(residual)
        for channels, strip in self.strips:
            solution[..., channels] = strip(residual[..., channels])
        return solution


class _Strip:
    """The exact solve for one set of channels. `background` and `lags` are S⁻¹ against the lag across it."""

    def __init__(
        self,
        inverse: InverseCovariance,
        channels: Array,
        groups: list[tuple[int, int]],
        background: Array,
        lags: Array,
    ) -> None:
        self.dtype = np.result_type(inverse.dtype, np.complex64)
        mixing = np.linalg.cholesky(np.linalg.inv(inverse.decorrelation[np.ix_(channels, channels)]))
        self.mixing, self.groups = mixing.astype(inverse.dtype), []
        for (start, stop), summed in zip(groups, lags, strict=True):
            mean = mixing.T @ summed[:, channels[:, None], channels] @ mixing / (stop - start)
            factors = self._factor(background[start:stop].mean(axis=0), mean, inverse)
            self.groups.append((slice(start, stop), *factors))

    def _factor(
        self, background: Array, lags: Array, inverse: InverseCovariance
    ) -> tuple[Array, Array, Array]:
        """Profiles across the strip, combinations of maps, and the inverse root on those that signal reaches.

        In the others, and with the maps' correlation taken out, the matrix is the identity.
        """
        width, least = len(lags), 0.1 / np.sqrt(inverse.contrast)
        values, maps = np.linalg.eigh(lags[0].real)
        maps = maps[:, np.abs(values) > least * background[0].real / width]
        lags = maps.T @ lags @ maps
        strength = scipy.linalg.toeplitz(np.einsum("lmm->l", lags))
        values, profiles = scipy.linalg.eigh(strength, scipy.linalg.toeplitz(background))
        profiles = profiles[:, np.argsort(-np.abs(values))]
        kept = profiles[:, : np.count_nonzero(np.abs(values) > least)]
        # Σ over lags of (keptᴴ · shift · kept) ⊗ lag, where lag -l is the adjoint of lag l.
        overlaps = np.array([kept[lag:].conj().T @ kept[: width - lag] for lag in range(width)])
        overlaps[0] /= 2
        size = kept.shape[1] * maps.shape[1]
        half = np.tensordot(overlaps, lags, (0, 0)).transpose(0, 2, 1, 3).reshape(size, size)
        root = inverse_root(half + half.conj().T + np.eye(size)) if size else half
        return profiles.astype(self.dtype), maps.astype(self.dtype), root.astype(self.dtype)

    def __call__(self, residual: Array) -> Array:
        """For (along, across, map)."""
        spectra = scipy.fft.rfft(residual @ self.mixing, axis=0)
        for waves, profiles, maps, root in self.groups:
            amounts = profiles.conj().T @ spectra[waves]
            if root.size:
                head = amounts[:, : len(root) // maps.shape[1]]
                reached = head @ maps
                solved = ((reached.reshape(len(head), -1) @ root.T).conj() @ root).conj()
                head += (solved.reshape(reached.shape) - reached) @ maps.T
            spectra[waves] = profiles @ amounts
        return scipy.fft.irfft(spectra, n=len(residual), axis=0) @ self.mixing.T


def _group_starts(inverse: InverseCovariance, axis: int) -> list[int]:
    """The wavenumbers along the strip at which its groups begin, and the end of the last."""
    length, starts = inverse.grid.shape[1 - axis], [0]
    while starts[-1] <= length // 2:
        starts.append(starts[-1] + 1 + int(_GROUP_WIDTH * min(len(inverse.channel_sets), 3) * starts[-1]))
    return [*starts[:-1], length // 2 + 1]


def departure_lags(inverse: InverseCovariance, window: tuple[int, int]) -> dict[int, Array]:
    """For each axis with a margin beyond `window`, the departure transformed across that strip.

    It is (group, lag, map, map), and summed over each group's modes. Those of the parts of `inverse` add up.
    """
    widths, count = np.subtract(inverse.grid.shape, window), len(inverse.decorrelation)
    starts = {axis: _group_starts(inverse, axis) for axis in (0, 1) if widths[axis]}
    lags = {axis: np.zeros((len(starts[axis]) - 1, widths[axis], count, count), complex) for axis in starts}
    for modes, departure in inverse.departures() if starts else ():
        for axis, size in ((axis, inverse.grid.shape[axis]) for axis in starts):
            across, along = (modes.waves_y, modes.waves_x) if axis == 0 else (modes.waves_x, modes.waves_y)
            turns = np.exp(2j * np.pi * np.outer(np.arange(widths[axis]), across) / size)
            turns *= modes.multiplicity / (2 * size)
            group_of = np.searchsorted(starts[axis], np.abs(along), side="right") - 1
            for group in np.unique(group_of):
                for sign in (1, -1):  # a mode, and its conjugate at -k
                    if (here := (group_of == group) & (sign * along >= 0)).any():
                        summed = np.tensordot(turns[:, here], departure[here], 1)
                        lags[axis][group] += summed if sign == 1 else summed.conj()
    return lags
