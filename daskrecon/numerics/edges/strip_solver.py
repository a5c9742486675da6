"""Solve exactly for strips of unknown pixels, as a preconditioner for all of them together.

A strip is the margin beyond one pair of edges, with the whole rows or columns beside it that some channels
lack. It wraps round the box. Along it nothing changes, so it falls apart into one dense problem across it for
each wavenumber. What is left for the iterations is the crossing of strips, and the coupling between them.
"""

from dataclasses import dataclass
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.fft
import scipy.linalg

from daskrecon.numerics.arrays import Array, adjoint
from daskrecon.numerics.edges.inverse_covariance import InverseCovariance, inverse_root
from daskrecon.numerics.grid import Modes

_GROUP_WIDTH = 0.06  # wavenumbers this close, relative to their size, share one factorisation
_STIFF = 100.0  # the `coupling` from which iterations no longer make up for solving channels apart
_JOINT_ENTRIES = 2**21  # that joining may add to the matrices of one wavenumber
_WORTH_REDUCING = 0.8  # share of a strip's unknowns that the signal reaches

Solve = partial[Array]
Solvers = dict["Strip", "StripSolver"]


@dataclass(frozen=True)
class Strip:
    """The `width` rows (`axis` 0) or columns of the box from `start` on, wrapping round, in some channels."""

    axis: int
    start: int
    width: int
    channels: tuple[int, ...]

    def lines(self, box: tuple[int, ...]) -> Array:
        return (self.start + np.arange(self.width)) % box[self.axis]

    def cut(self, fields: Array) -> Array:
        """Its part of `fields` (channel, y, x) on the box, as (along, across, channel)."""
        lines = self.lines(fields.shape[1:])
        return np.moveaxis(fields, 1 + self.axis, 1)[np.array(self.channels)[:, None], lines].T


def strips_of(gaps: Array, inverse: InverseCovariance) -> tuple[Strip, ...]:
    """The strips for data with these `gaps` (channel, y, x).

    The cost grows as the cube of a strip's unknowns, so it holds only channels that lack just those lines,
    within one of the `channel_sets`. If the channels are tightly coupled, as many of those that lack more
    join it as memory allows.
    """

    def entries(strips: tuple[Strip, ...]) -> int:
        return sum((strip.width * len(strip.channels)) ** 2 for strip in strips)

    known: list[Any] = [~gaps.all(axis=2), ~gaps.all(axis=1)]
    apart = _strips(known, inverse, 0)
    for guests in range(max(map(len, inverse.channel_sets)), 0, -1) if inverse.coupling > _STIFF else ():
        if entries(joint := _strips(known, inverse, guests)) <= entries(apart) + _JOINT_ENTRIES:
            return joint
    return apart


def _strips(known: list[Array], inverse: InverseCovariance, guests: int) -> tuple[Strip, ...]:
    """Strips that cover each channel's unknown lines at the edges. `known` is (channel, line) for each axis.

    A strip also takes up to `guests` channels whose margins are wider.
    """
    strips = []
    for axis, (size, lines) in enumerate(zip(inverse.grid.shape, known, strict=True)):
        first, stop = lines.argmax(axis=1), lines.shape[1] - lines[:, ::-1].argmax(axis=1)
        for channels in inverse.channel_sets:
            ends = np.stack([first[channels], size - stop[channels]], axis=1)
            for before, after in np.unique(ends[ends.any(axis=1)], axis=0).tolist():
                more = np.where((ends >= (before, after)).all(axis=1), ends.sum(axis=1) - before - after, -1)
                nearest = np.argsort(more, kind="stable")[(more < 0).sum() :][: (more == 0).sum() + guests]
                inside = tuple(np.sort(channels[nearest]).tolist())
                strips.append(Strip(axis, size - after, before + after, inside))
    return tuple(strips)


class StripSolver:
    """An approximate inverse of S⁻¹ on one strip.

    `background` (wavenumber, lag) and `lags` (group, lag, channel, channel) are its two parts against the lag
    across the strip. The `groups` are ranges of the wavenumber along it.
    """

    def __init__(
        self, inverse: InverseCovariance, strip: Strip, groups: list[slice], background: Array, lags: Array
    ) -> None:
        mixing = np.linalg.cholesky(np.linalg.inv(inverse.decorrelation[np.ix_(*[strip.channels] * 2)]))
        self.mixing, self.groups = mixing.astype(inverse.dtype), groups
        dtype, least = np.result_type(inverse.dtype, np.complex64), 0.1 / np.sqrt(inverse.contrast)
        self.solves = [
            _factored(background[waves].mean(axis=0), mixing.T @ mean @ mixing, least, dtype)
            for waves, mean in zip(groups, lags, strict=True)
        ]

    @property
    def nbytes(self) -> int:
        return sum(factor.nbytes for solve in self.solves for factor in solve.args)

    def __call__(self, residual: Array) -> Array:
        """For (along, across, channel)."""
        spectra = scipy.fft.rfft(_times(residual, self.mixing), axis=0)
        for waves, solve in zip(self.groups, self.solves, strict=True):
            spectra[waves] = solve(spectra[waves])
        return _times(scipy.fft.irfft(spectra, n=len(residual), axis=0), self.mixing.T)


def lag_sums(share: InverseCovariance, strips: tuple[Strip, ...]) -> dict[int, "LagSums"]:
    """For each axis that has `strips`, from one pass over a `share` of the wavevectors."""
    sums = {}
    for axis in {strip.axis for strip in strips}:
        own = [strip for strip in strips if strip.axis == axis]
        starts = _group_starts(share.grid.shape[1 - axis], len(own))
        sums[axis] = LagSums(own, len(share.decorrelation), starts)
    for modes, departure in share.departures() if sums else ():
        for one in sums.values():
            one.add(modes, departure)
    return sums


def strip_solvers(inverse: InverseCovariance, axis: int, *shares: dict[int, "LagSums"]) -> Solvers:
    """A solver for each strip across `axis`, from the summed `lag_sums`. `inverse` needs no matrices."""
    if axis not in shares[0]:
        return {}
    first, background = shares[0][axis], scipy.fft.irfft2(inverse.background, s=inverse.grid.shape)
    along = scipy.fft.rfft(np.moveaxis(background, axis, 1)[:, : first.width], axis=0)
    groups, solvers = [slice(*ends) for ends in pairwise(first.starts)], {}
    for strip in first.strips:
        lags = reduce(np.add, (share[axis].mean(strip) for share in shares))
        solvers[strip] = StripSolver(inverse, strip, groups, along[:, : strip.width], lags)
    return solvers


class LagSums:
    """The departure of S⁻¹, transformed across `strips` of one axis and summed over each group's modes."""

    def __init__(self, strips: list[Strip], count: int, starts: list[int]) -> None:
        self.strips, self.count, self.starts = strips, count, starts
        self.axis, self.width = strips[0].axis, max(strip.width for strip in strips)
        self.pairs = np.unique(np.concatenate([self._pairs_of(strip).ravel() for strip in strips]))
        self.sums = np.zeros((len(starts) - 1, self.width, self.pairs.size), complex)

    def _pairs_of(self, strip: Strip) -> Array:
        return np.add.outer(np.multiply(strip.channels, self.count), strip.channels)

    def add(self, modes: Modes, departure: Array) -> None:
        size, values = modes.grid.shape[self.axis], departure.reshape(len(modes), -1)
        values = values if self.pairs.size == self.count**2 else values[:, self.pairs]
        across, along = (modes.waves_x, modes.waves_y) if self.axis else (modes.waves_y, modes.waves_x)
        turns = np.exp(2j * np.pi * np.outer(np.arange(self.width), across) / size)
        turns *= modes.multiplicity / (2 * size)
        group_of = np.searchsorted(self.starts, np.abs(along), side="right") - 1
        for group in np.unique(group_of):
            for sign in (1, -1):  # a mode, and its conjugate at -k
                if (here := (group_of == group) & (sign * along >= 0)).any():
                    summed = turns[:, here] @ values[here]
                    self.sums[group] += summed if sign == 1 else summed.conj()

    def mean(self, strip: Strip) -> Array:
        """(group, lag, channel, channel)."""
        sums = self.sums[:, : strip.width, np.searchsorted(self.pairs, self._pairs_of(strip))]
        return sums / np.diff(self.starts)[:, None, None, None]


def _group_starts(length: int, strips: int) -> list[int]:
    """The wavenumbers along a strip at which its groups begin, and the end of the last.

    Several `strips` are coupled, so that each need be less exact.
    """
    starts = [0]
    while starts[-1] <= length // 2:
        starts.append(starts[-1] + 1 + int(_GROUP_WIDTH * min(strips, 3) * starts[-1]))
    return [*starts[:-1], length // 2 + 1]


def _factored(background: Array, lags: Array, least: float, dtype: np.dtype) -> Solve:
    """The inverse of the block Toeplitz matrix ``background · I + lags``, for (wave, across, channel).

    The departure `lags` may reach only a few profiles across the strip and a few combinations of channels by
    more than `least`. Then only those need a dense solve.
    """
    width, count = lags.shape[:2]
    values, maps = np.linalg.eigh(lags[0].real)
    maps = maps[:, np.abs(values) > least * background[0].real / width]
    few = maps.T @ lags @ maps
    strength = scipy.linalg.toeplitz(np.einsum("lmm->l", few))
    values, profiles = scipy.linalg.eigh(strength, scipy.linalg.toeplitz(background))
    profiles = profiles[:, np.argsort(-np.abs(values))]
    kept = profiles[:, : np.count_nonzero(np.abs(values) > least)]
    size = kept.shape[1] * maps.shape[1]
    if size > _WORTH_REDUCING * width * count:
        matrix = _toeplitz(lags + background[:, None, None] * np.eye(count))
        return partial(_solve, inverse_root(matrix.swapaxes(1, 2).reshape(width * count, -1)).astype(dtype))
    matrix = np.tensordot(np.tensordot(kept.conj(), _toeplitz(few), (0, 0)), kept, (1, 0))
    matrix = matrix.transpose(0, 1, 3, 2).reshape(size, size)
    root = inverse_root(matrix + np.eye(size)) if size else matrix
    return partial(_solve_reduced, *(factor.astype(dtype) for factor in (profiles, maps, root)))


def _toeplitz(lags: Array) -> Array:
    """(across, across, channel, channel), where the lag -l is the adjoint of the lag l."""
    both, places = np.concatenate([lags, adjoint(lags[:0:-1])]), np.arange(len(lags))
    return both[places[:, None] - places]


def _solve(root: Array, spectra: Array) -> Array:
    return ((spectra.reshape(len(spectra), -1) @ root.T).conj() @ root).conj().reshape(spectra.shape)


def _solve_reduced(profiles: Array, maps: Array, root: Array, spectra: Array) -> Array:
    """On the `profiles`, the matrix is the identity but for the first few, in the combinations `maps`."""
    amounts = profiles.conj().T @ spectra
    if root.size:
        head = amounts[:, : len(root) // maps.shape[1]]
        reached = head @ maps
        head += (_solve(root, reached) - reached) @ maps.T
    return profiles @ amounts


def _times(fields: Array, matrix: Array) -> Array:
    return (fields.reshape(-1, len(matrix)) @ matrix).reshape(fields.shape)
