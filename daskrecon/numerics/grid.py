"""The horizontal grid, its wavevectors, and the transforms between them.

Transforms are normalised so that a field is the plain sum of its modes, v(r) = Σ ṽ(k) exp(i k·r).
Fields are real, so only the half plane k_x ≥ 0 is kept.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft

from daskrecon.numerics.arrays import Array

Block = tuple[slice, slice]  # rows and columns of the half plane, rows in ascending k_y


@dataclass(frozen=True)
class Grid:
    """A periodic box of `ny` by `nx` pixels, each `dy` by `dx` Mm."""

    ny: int
    nx: int
    dy: float
    dx: float

    @property
    def shape(self) -> tuple[int, int]:
        return self.ny, self.nx

    @property
    def columns(self) -> int:
        return self.nx // 2 + 1

    @property
    def pixel_area(self) -> float:
        return self.dy * self.dx

    @property
    def area(self) -> float:
        return self.ny * self.nx * self.pixel_area

    @property
    def k_corner(self) -> float:
        return float(np.hypot(np.pi / self.dy, np.pi / self.dx))

    def modes(self, block: Block = (slice(None), slice(None)), k_max: float = np.inf) -> "Modes":
        """The wavevectors of `block` with |k| ≤ `k_max`, row by row."""
        waves_y = (np.arange(self.ny) - self.ny // 2)[block[0]]
        modes = Modes.outer(self, waves_y, np.arange(self.columns)[block[1]])
        return modes if np.isinf(k_max) else modes[modes.k <= k_max]

    def blocks(self, rows: int, columns: int, k_max: float = np.inf) -> list[Block]:
        """Rectangles that cover the half plane, less those that lie beyond `k_max`."""
        blocks = [
            (slice(row, row + rows), slice(column, column + columns))
            for row in range(0, self.ny, rows)
            for column in range(0, self.columns, columns)
        ]
        return [block for block in blocks if len(self.modes(block, k_max))]

    def transform(self, fields: Array) -> Array:
        """(..., y, x) to (..., mode), with modes at `Modes.index`."""
        return scipy.fft.rfft2(fields, norm="forward").reshape(*fields.shape[:-2], -1)

    def restore(self, spectra: Array) -> Array:
        """The inverse of `transform`."""
        planes = spectra.reshape(*spectra.shape[:-1], self.ny, self.columns)
        return scipy.fft.irfft2(planes, s=self.shape, norm="forward")

    def synthesise(self, parts: list[tuple["Modes", Array]], window: tuple[int, int]) -> Array:
        """Fields (field, y, x) in single precision from amplitudes (mode, field); other modes are zero."""
        index = np.concatenate([modes.index for modes, _ in parts])
        amplitudes = np.concatenate([values for _, values in parts])
        used = 1 + int((index % self.columns).max())
        rows, columns = np.divmod(index, self.columns)
        count = amplitudes.shape[1]
        fields = np.empty((count, *window), np.float32)
        # A few planes at a time stay in the cache, and the empty columns need no transform along y.
        step = int(np.clip(2**18 // (self.ny * self.columns), 1, count))
        planes = np.zeros((step, window[0], self.columns), np.complex64)
        for first in range(0, count, step):
            some = amplitudes[:, first : first + step]
            narrow = np.zeros((self.ny, used, some.shape[1]), np.complex64)
            narrow[rows, columns] = some
            narrow = scipy.fft.ifft(narrow, axis=0, norm="forward", overwrite_x=True)
            planes[: some.shape[1], :, :used] = narrow[: window[0]].transpose(2, 0, 1)
            lines = scipy.fft.irfft(planes[: some.shape[1]], n=self.nx, norm="forward")
            fields[first : first + step] = lines[..., : window[1]]
        return fields


@dataclass(frozen=True)
class Modes:
    """A list of wavevectors, as signed numbers of waves across the box."""

    grid: Grid
    waves_y: Array
    waves_x: Array

    @classmethod
    def outer(cls, grid: Grid, waves_y: Array, waves_x: Array) -> "Modes":
        return cls(grid, np.repeat(waves_y, waves_x.size), np.tile(waves_x, waves_y.size))

    @classmethod
    def origin(cls, grid: Grid) -> "Modes":
        return cls(grid, np.zeros(1, int), np.zeros(1, int))

    @classmethod
    def around(cls, grid: Grid, k: Array, angles: Array) -> "Modes":
        """Wavevectors of each length `k` in each direction. They lie between the grid's own."""
        k_y, k_x = (np.outer(k, turn(angles)).ravel() / (2 * np.pi) for turn in (np.sin, np.cos))
        return cls(grid, k_y * grid.ny * grid.dy, k_x * grid.nx * grid.dx)

    def __len__(self) -> int:
        return self.waves_y.size

    def __getitem__(self, which: Array | slice) -> "Modes":
        return Modes(self.grid, self.waves_y[which], self.waves_x[which])

    @property
    def k_y(self) -> Array:
        return 2 * np.pi * self.waves_y / (self.grid.ny * self.grid.dy)

    @property
    def k_x(self) -> Array:
        return 2 * np.pi * self.waves_x / (self.grid.nx * self.grid.dx)

    @property
    def k(self) -> Array:
        return np.hypot(self.k_y, self.k_x)

    @cached_property
    def index(self) -> Array:
        """Positions in the output of `Grid.transform`."""
        return (self.waves_y % self.grid.ny) * self.grid.columns + self.waves_x

    @property
    def nyquist_y(self) -> Array:
        return 2 * np.abs(self.waves_y) == self.grid.ny

    @property
    def nyquist_x(self) -> Array:
        return 2 * np.abs(self.waves_x) == self.grid.nx

    @property
    def multiplicity(self) -> Array:
        """How many modes of the full plane each stands for, in Parseval's sum."""
        return np.where((self.waves_x == 0) | self.nyquist_x, 1.0, 2.0)


def fine_columns(box: Grid) -> slice:
    """The highest k_x, where blurred maps hold nothing but noise."""
    return slice(int(0.85 * box.columns), None)
