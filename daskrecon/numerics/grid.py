"""The horizontal grid, its wavevectors, and the transforms between them.

Transforms are normalised so that a field is the plain sum of its modes, v(r) = Σ ṽ(k) exp(i k·r).
This is Eq. 6 of Švanda & Kozoň, with the spacing of k taken into ṽ.
Fields are real, so only the half plane k_x ≥ 0 is kept.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft

from daskrecon.numerics.arrays import Array, centred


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
        """The largest |k| of the grid, in rad Mm⁻¹."""
        return float(np.hypot(np.pi / self.dy, np.pi / self.dx))

    def plane(self, k_max: float = np.inf) -> tuple[Array, Array]:
        """Ascending waves along y and along x: the least rectangle of the half plane that holds `k_max`."""
        most_y, most_x = (k_max * n * d / (2 * np.pi) for n, d in ((self.ny, self.dy), (self.nx, self.dx)))
        waves_y, waves_x = centred(self.ny), np.arange(self.columns)
        return waves_y[np.abs(waves_y) <= most_y + 1e-9], waves_x[waves_x <= most_x + 1e-9]

    def modes(self, k_max: float = np.inf) -> "Modes":
        """The wavevectors of the half plane with |k| ≤ `k_max`, row by row."""
        modes = Modes.outer(self, *self.plane(k_max))
        return modes if np.isinf(k_max) else modes[modes.k <= k_max]

    def transform(self, fields: Array) -> Array:
        """(..., y, x) to (..., mode), with modes at `Modes.index`."""
        return scipy.fft.rfft2(fields, norm="forward").reshape(*fields.shape[:-2], -1)

    def restore(self, spectra: Array) -> Array:
        """The inverse of `transform`."""
        planes = spectra.reshape(*spectra.shape[:-1], self.ny, self.columns)
        return scipy.fft.irfft2(planes, s=self.shape, norm="forward")

    def crop(self, spectra: Array, k_max: float) -> Array:
        """(field, mode) from `transform`, as (k_y, k_x, field) on `plane`."""
        waves_y, waves_x = self.plane(k_max)
        return spectra.reshape(-1, self.ny, self.columns)[:, waves_y, : waves_x.size].transpose(1, 2, 0)

    def synthesise(self, amplitudes: Array, window: tuple[int, int]) -> Array:
        """Fields (field, y, x) in single precision, on the `window` in the box's corner.

        `amplitudes` (k_y, k_x, field) lie on a `plane`, and all other modes are zero.
        """
        rows, (used, count) = centred(len(amplitudes)), amplitudes.shape[1:]
        fields = np.empty((count, *window), np.float32)
        # A few planes at a time stay in the cache, and the empty columns need no transform along y.
        step = int(np.clip(2**18 // (self.ny * self.columns), 1, count))
        planes = np.zeros((step, window[0], self.columns), np.complex64)
        for first in range(0, count, step):
            some = amplitudes[..., first : first + step]
            narrow = np.zeros((self.ny, used, some.shape[2]), np.complex64)
            narrow[rows] = some
            narrow = scipy.fft.ifft(narrow, axis=0, norm="forward", overwrite_x=True)
            planes[: some.shape[2], :, :used] = narrow[: window[0]].transpose(2, 0, 1)
            lines = scipy.fft.irfft(planes[: some.shape[2]], n=self.nx, norm="forward")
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
        """Every combination of the two, row by row."""
        return cls(grid, np.repeat(waves_y, waves_x.size), np.tile(waves_x, waves_y.size))

    @classmethod
    def origin(cls, grid: Grid) -> "Modes":
        """k = 0, the mean."""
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

    def pieces(self, size: int = 4096) -> Iterator["Modes"]:
        """The list in parts of at most `size`, to bound the memory of work on each mode."""
        return (self[start : start + size] for start in range(0, len(self), size))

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


def finest(box: Grid) -> Modes:
    """The modes of highest k_x, where blurred maps hold nothing but noise."""
    return Modes.outer(box, centred(box.ny), np.arange(int(0.85 * box.columns), box.columns))
