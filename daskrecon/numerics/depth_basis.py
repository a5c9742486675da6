"""The few profiles in depth in which kernels, gains and cubes are held."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from daskrecon.numerics.arrays import Array, resampling


@dataclass(frozen=True)
class DepthBasis:
    """Profiles that span all the kernels.

    `vectors` (depth, rank) is orthonormal. A flow v(depth) is seen only through its *coefficients*
    ``vectors.T @ (√thickness · v)``, whose plain norm is that of ∫ v² d(depth) on any depth grid.
    """

    depth: Array
    vectors: Array
    bounds: Array | None = None  # (depth, 2), for kernels on layers

    @property
    def rank(self) -> int:
        return self.vectors.shape[1]

    @property
    def thickness(self) -> Array:
        """(depth,): the layer that each depth stands for, in Mm."""
        return thickness_of(self.depth, self.bounds)

    @property
    def analysis(self) -> Array:
        """(rank, depth): from a flow to its coefficients."""
        return self.vectors.T * np.sqrt(self.thickness)

    @property
    def uniform(self) -> Array:
        """(rank,): the coefficients of a flow of 1 m s⁻¹ at all depths."""
        return self.analysis.sum(axis=1)

    def profiles(self, depths: Array) -> Array:
        """(depths, rank): from coefficients to the smallest flow that has them."""
        return resampling(self.depth, depths) @ (self.vectors / np.sqrt(self.thickness)[:, None])

    def extended(self, profiles: Array, rank: int) -> "DepthBasis":
        """Grow to `rank` by the profiles, unseen by the kernels, that best fit `profiles` (depth, any)."""
        if rank == self.rank:
            return self
        unseen = scipy.linalg.null_space(self.vectors.T)
        scaled = unseen.T @ (profiles * np.sqrt(self.thickness)[:, None])
        best = np.linalg.eigh(scaled @ scaled.T)[1][:, ::-1][:, : rank - self.rank]
        return DepthBasis(self.depth, np.hstack([self.vectors, signed(unseen @ best)]), self.bounds)


def thickness_of(depth: Array, bounds: Array | None) -> Array:
    """Without `bounds`, each depth stands for a layer that reaches halfway to its neighbours."""
    return np.gradient(depth) if bounds is None else bounds[:, 1] - bounds[:, 0]


def leading(samples: Array, tolerance: float) -> tuple[Array, Array]:
    """Singular values of `samples` (depth, any) down to `tolerance` of the largest, and their vectors."""
    if tolerance > 1e-7:  # Squaring is many times quicker, but halves the digits.
        squares, vectors = np.linalg.eigh(samples @ samples.T)
        values, vectors = np.sqrt(np.abs(squares[::-1])), vectors[:, ::-1]
    else:
        vectors, values, _ = np.linalg.svd(
            np.transpose(np.linalg.qr(samples.T, mode="r")), full_matrices=False
        )
    kept = values > tolerance * values[0]
    return values[kept], signed(vectors[:, kept])


def signed(vectors: Array) -> Array:
    """Fix the sign that the SVD leaves open, so that every machine finds the same basis."""
    return vectors * np.where(np.cos(np.arange(len(vectors))) @ vectors < 0, -1, 1)
