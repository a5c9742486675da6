"""The forward model: what the maps see of a flow, one wavevector at a time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from daskrecon.numerics.arrays import FWHM_PER_SIGMA, Array, ratio, resampling
from daskrecon.numerics.grid import Modes


@dataclass(frozen=True)
class DepthBasis:
    """The few depth profiles that span all the kernels.

    `vectors` (depth, rank) is orthonormal. A flow v(depth) is seen only through its coefficients
    ``vectors.T @ (√thickness · v)``, whose plain norm is that of ∫ v² d(depth) on any depth grid.
    """

    depth: Array
    vectors: Array

    @classmethod
    def of(cls, kernel: Array, depth: Array, tolerance: float) -> "DepthBasis":
        """Keep the singular vectors of `kernel` (map, 3, depth, y, x) down to `tolerance` of the largest."""
        triangle = np.zeros((0, depth.size))
        for row in kernel:
            for part in row:
                if part.any():
                    # Each map counts alike, however broad its kernel.
                    samples = part.reshape(depth.size, -1).T * (
                        np.sqrt(np.gradient(depth)) / np.abs(row).max()
                    )
                    triangle = np.asarray(np.linalg.qr(np.vstack([triangle, samples]), mode="r"))
        _, values, vectors = np.linalg.svd(triangle, full_matrices=False)
        return cls(depth, signed(vectors[values > tolerance * values[0]].T))

    @property
    def rank(self) -> int:
        return self.vectors.shape[1]

    @property
    def thickness(self) -> Array:
        return np.gradient(self.depth)

    @property
    def analysis(self) -> Array:
        """(rank, depth): from a flow to its coefficients."""
        return self.vectors.T * np.sqrt(self.thickness)

    def profiles(self, depths: Array) -> Array:
        """(depths, rank): from coefficients to the smallest flow that has them."""
        return resampling(self.depth, depths) @ (self.vectors / np.sqrt(self.thickness)[:, None])

    def extended(self, profiles: Array, tolerance: float) -> "DepthBasis":
        """Append profiles, unseen by the kernels, until `profiles` (depth, any) fit to `tolerance`."""
        scaled = profiles * np.sqrt(self.thickness)[:, None]
        for _ in range(2):  # once leaves rounding errors along the basis
            scaled = scaled - self.vectors @ (self.vectors.T @ scaled)
        vectors, values, _ = np.linalg.svd(scaled, full_matrices=False)
        return DepthBasis(self.depth, np.hstack([self.vectors, signed(vectors[:, values > tolerance])]))


def signed(vectors: Array) -> Array:
    """Fix the sign that the SVD leaves open, so that every machine finds the same basis."""
    return vectors * np.where(np.cos(np.arange(len(vectors))) @ vectors < 0, -1, 1)


@dataclass(frozen=True)
class Forward:
    """Averaging kernels, factored in depth.

    A map is the correlation ``map(r) = Σ K(r' - r) v(r') dV``. For each wavevector that is
    ``ỹ = A ṽ`` with ``A(k) = Σ_s K(s) exp(+i k·s) dV``: the conjugate of the kernel's transform.
    """

    basis: DepthBasis
    weights: Array  # (y, x, map, flow component, rank)
    y: Array  # offsets, Mm
    x: Array

    @classmethod
    def of(cls, kernel: Array, y: Array, x: Array, basis: DepthBasis) -> "Forward":
        """From `kernel` (map, 3, depth, y, x) in Mm⁻³."""
        pixel_area = np.ptp(y) / (y.size - 1) * np.ptp(x) / (x.size - 1)
        weights = np.empty((y.size, x.size, len(kernel), 3, basis.rank))
        for index, row in enumerate(kernel):
            weights[:, :, index] = np.tensordot(row, basis.analysis * pixel_area, (1, 1)).transpose(
                1, 2, 0, 3
            )
        return cls(basis, weights, y, x)

    @property
    def map_count(self) -> int:
        return self.weights.shape[2]

    @property
    def nbytes(self) -> int:
        return self.weights.nbytes

    def transfer(self, modes: Modes) -> Array:
        """A(k) as (mode, map, 3 · rank), acting on depth coefficients.

        The sum runs over the kernels' own pixels, so they need not be those of the maps.
        """
        ny, nx, *shape = self.weights.shape
        transfer = np.empty((len(modes), int(np.prod(shape))), complex)
        _, first, row_of = np.unique(modes.waves_y, return_index=True, return_inverse=True)
        along_y = _phases(modes.k_y[first], modes.nyquist_y[first], self.y)
        along_x = _phases(modes.k_x, modes.nyquist_x, self.x)
        weights = self.weights.reshape(ny, -1)
        step = max(1, 2**21 // weights.shape[1])
        for start in range(0, first.size, step):
            some = along_y[start : start + step]
            for row, summed in enumerate(some.real @ weights + 1j * (some.imag @ weights), start):
                here = row_of == row
                transfer[here] = along_x[here] @ summed.reshape(nx, -1)
        return transfer.reshape(len(modes), shape[0], 3 * shape[2])

    @cached_property
    def moments(self) -> Array:
        """(3, map, 3 · rank): the kernels summed with the weights 1, y and x."""
        by_y, by_x = self.weights.sum(axis=1), self.weights.sum(axis=0)
        sums = [by_y.sum(axis=0), np.tensordot(self.y, by_y, 1), np.tensordot(self.x, by_x, 1)]
        return np.reshape(sums, (3, self.map_count, -1))

    @cached_property
    def envelope(self) -> Array:
        """(map, 3 · rank): a bound on |A(k)| at every wavevector."""
        return np.abs(self.weights).sum(axis=(0, 1)).reshape(self.map_count, -1)

    @cached_property
    def width(self) -> float:
        """FWHM in Mm of a Gaussian with the second moment of the broadest kernel's square."""
        energy = (self.weights**2).sum(axis=(3, 4))
        spread = np.tensordot(np.add.outer(self.y**2, self.x**2), energy, 2)
        return float(FWHM_PER_SIGMA * np.sqrt(ratio(spread, energy.sum(axis=(0, 1))).max()))


def _phases(k: Array, nyquist: Array, offsets: Array) -> Array:
    """exp(i k s). The Nyquist wave is its own mirror image; a coarser kernel has nothing past its own."""
    phases = np.exp(1j * np.outer(k, offsets))
    phases[nyquist] = phases[nyquist].real
    phases[np.abs(k) * np.ptp(offsets) / (offsets.size - 1) > np.pi * (1 + 1e-4)] = 0
    return phases
