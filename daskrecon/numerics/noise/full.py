"""Noise with a covariance matrix of its own at each wavevector, as an inversion leaves it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from daskrecon.numerics.arrays import Array
from daskrecon.numerics.grid import Grid, Modes
from daskrecon.numerics.noise.model import Noise, Root
from daskrecon.numerics.noise.separable import SeparableNoise
from daskrecon.numerics.noise.spectrum import Spectrum

# White noise that is added before N is inverted, as a share of each channel's peak power. N is nearly
# singular, and past the waves' range both A and N are rounding. At open edges all scales leak.
FLOOR, OPEN_FLOOR = 1e-5, 1e-4
NEGLIGIBLE = 1e-7  # of the peak power; a table ends where every channel stays below
_CAUTION = 3.0  # on a guessed power: too little noise does far more harm than too much


@dataclass(frozen=True)
class Table:
    """The covariance of a set of `channels` of unit variance, over the pixel area.

    `matrices` (k_y, k_x, channel, channel) lie on a `Grid.plane` of `grid`, and are 0 beyond it.
    `white` (channel,) is a further part, the same at every wavevector and independent between channels.
    """

    channels: Array
    grid: Grid
    matrices: Array
    white: Array

    @cached_property
    def diagonal(self) -> Array:
        return np.einsum("yxcc->yxc", self.matrices).real.astype(float)

    @cached_property
    def k_max(self) -> float:
        """The |k| beyond which nothing is left."""
        rows, columns = np.nonzero((self.diagonal > NEGLIGIBLE * self.diagonal.max(axis=(0, 1))).any(axis=2))
        return float(Modes(self.grid, np.abs(rows - len(self.matrices) // 2) + 1, columns + 1).k.max())

    def at(self, modes: Modes, values: Array) -> Array:
        """`matrices` or `diagonal` at any `modes`. Linear interpolation keeps matrices positive."""
        grid, (height, width) = self.grid, values.shape[:2]
        k_y, k_x = (np.where(modes.k_x < 0, -k, k) for k in (modes.k_y, modes.k_x))
        y = np.round(k_y * grid.ny * grid.dy / (2 * np.pi) + height // 2, 6)
        x = np.round(k_x * grid.nx * grid.dx / (2 * np.pi), 6)
        x = np.minimum(x, width - 1) if width == grid.columns else x
        found = np.zeros((len(modes), *values.shape[2:]), values.dtype)
        for row, column in ((np.floor(y) + j, np.floor(x) + i) for j, i in np.ndindex(2, 2)):
            weight = (1 - np.abs(y - row)) * (1 - np.abs(x - column))
            row = row % height if height == grid.ny else row
            here = (weight > 0) & (row >= 0) & (row < height) & (column < width)
            weight = weight[here].astype(values.real.dtype).reshape(-1, *[1] * (values.ndim - 2))
            found[here] += weight * values[row[here].astype(int), column[here].astype(int)]
        found[modes.k_x < 0] = found[modes.k_x < 0].conj()
        return found


@dataclass(frozen=True, kw_only=True)
class FullNoise(Noise):
    """``N(k) = D (T(k) + diag(white + floor · peak of T)) D``, with ``D² = σ² · level(k) · pixel area``.

    T is block diagonal, with one of `tables` for each set of channels that is independent of the rest.
    `accuracy` is the share of the peak to which T is known.
    """

    tables: tuple[Table, ...]
    accuracy: float = 0.0
    floor: float = 1e-12
    origin: str = "covariance"

    @property
    def nbytes(self) -> int:
        return sum(table.matrices.nbytes for table in self.tables)

    @property
    def k_max(self) -> float:
        """Beyond it there is only the `background`."""
        return max(table.k_max for table in self.tables)

    @cached_property
    def _flat(self) -> Array:
        flat = np.zeros(self.sigma.size)
        for table in self.tables:
            flat[table.channels] = table.white + self.floor * table.diagonal.max(axis=(0, 1))
        return flat

    @property
    def background(self) -> SeparableNoise:
        """The white part alone."""
        return SeparableNoise(sigma=self.sigma * np.sqrt(self._flat), level=self.level)

    def shape(self, modes: Modes) -> Array:
        shape = np.tile(self._flat, (len(modes), 1))
        for table in self.tables:
            shape[:, table.channels] += table.at(modes, table.diagonal)
        return shape * self.level(modes)

    def _block(self, table: Table, modes: Modes) -> Array:
        """(mode, channel, channel): what stands between the two D, for the channels of one table."""
        present, own = self.present[table.channels], np.arange(table.channels.size)
        matrices = table.at(modes, table.matrices).astype(complex) * np.outer(present, present)
        # Single precision may have left eigenvalues a little below zero.
        matrices[:, own, own] *= 1 + 2e-7 * own.size
        matrices[:, own, own] += self._flat[table.channels]
        return matrices

    def _amplitude(self, modes: Modes) -> Array:
        return self.rms * np.sqrt(self.level(modes) * modes.grid.pixel_area)

    def root(self, modes: Modes) -> Root:
        mixing = [(table.channels, np.linalg.cholesky(self._block(table, modes))) for table in self.tables]
        return Root(self._amplitude(modes), list(mixing))

    def covariance(self, modes: Modes) -> Array:
        covariance = np.zeros((len(modes), self.sigma.size, self.sigma.size), complex)
        for table in self.tables:
            own, amplitude = table.channels, self._amplitude(modes)[:, table.channels]
            scale = amplitude[:, :, None] * amplitude[:, None]
            covariance[:, own[:, None], own] = self._block(table, modes) * scale
        return covariance

    def for_weighing(self, periodic: bool) -> Self:
        floored = replace(self, floor=max(FLOOR if periodic else OPEN_FLOOR, self.accuracy))
        return floored.raised(Spectrum.white(_CAUTION)) if self.origin == "cautious" else floored


def band_of(grid: Grid, power: Array) -> float:
    """The |k| up to which a table must reach, from each channel's `power` (mode, channel) on `Grid.modes`."""
    return float(grid.modes().k[(power > NEGLIGIBLE * power.max(axis=0)).any(axis=1)].max())


def unit_table(
    channels: Array, grid: Grid, matrices: Array, white: Array | float = 0.0
) -> tuple[Table, Array]:
    """The table of N = `matrices` + diag(`white`), and each channel's RMS. It takes `matrices` over."""
    multiplicity = Modes.outer(grid, np.zeros(1, int), np.arange(matrices.shape[1])).multiplicity
    rms = np.sqrt(
        multiplicity @ np.einsum("yxcc->xc", matrices, dtype=complex).real / grid.area
        + white / grid.pixel_area
    )
    matrices /= (np.outer(rms, rms) * grid.pixel_area).astype(matrices.real.dtype)
    return Table(
        channels, grid, matrices.astype(np.complex64, copy=False), white / (rms**2 * grid.pixel_area)
    ), rms
