"""The fixed covariances in depth from which a prior is built."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.integrate import cumulative_trapezoid

from daskrecon.numerics.arrays import Array, ratio, resampling
from daskrecon.numerics.components import N_COMPONENTS
from daskrecon.numerics.depth_basis import DepthBasis
from daskrecon.numerics.forward import Forward

PARTS = ("along", "across", "lift", "conserving_along", "conserving_lift")
_NODES = 64


@dataclass(frozen=True)
class Shapes:
    """Fixed covariances in depth, of which the flow's is a non-negative sum."""

    depth: Array
    covariance: Array  # (shape, depth, depth)
    ties: Array | None = None  # the `embeddings` of the two parts that conserve mass

    @classmethod
    def for_kernels(cls, forward: Forward) -> "Shapes":
        """Rough and smooth profiles that fade with depth, and layers; all scale with the kernels' reach.

        They are stationary in u = ln(1 + 6.5 (depth - top) / reach), because convection grows coarser
        with depth. u runs from 0 to 2 over the reach.
        """
        basis, weight = forward.basis, forward.depth_weight
        share = np.cumsum(ratio(weight, weight.sum(axis=1, keepdims=True)).sum(axis=0))
        top, bottom = basis.depth[[0, -1]]
        reach = max(np.interp(0.99 * share[-1], share, basis.depth), basis.depth[1]) - top
        u = np.linspace(0, np.log1p(6.5 * (bottom - top) / reach), _NODES)
        lag = np.abs(np.subtract.outer(u, u))
        rough = np.sqrt(3) * lag / 0.15
        correlations = [(1 + rough) * np.exp(-rough), *(_bell(lag, length) for length in (0.35, 0.7, 1.5))]
        pairs = [(np.exp(-fading * u), correlation) for correlation in correlations for fading in (0, 1, 2)]
        # A layer at any depth must find one of these, so they lie one width apart.
        pairs += [(_bell(u - centre, 0.25), _bell(lag, 0.3)) for centre in np.arange(1, 8) / 4]
        covariance = np.array([np.outer(envelope, envelope) * correlation for envelope, correlation in pairs])
        return cls(top + reach * np.expm1(u) / 6.5, covariance)

    @property
    def step(self) -> float:
        """From node to node, in u."""
        first, second = np.diff(self.depth[:3])
        return float(np.log(second / first))

    def roughness(self) -> Array:
        """(part · shape,): the RMS slope in u of each shape's flow, over the RMS of that flow."""
        horizontal = np.abs(self.embeddings[:, :2]).sum(axis=(1, 2, 3))[:, None, None] > 0
        flows = np.where(horizontal, self.embeddings[:, :2].sum(axis=1), self.embeddings[:, 2])[:, None]
        plain, slopes = (
            ((f @ self.covariance) * f).sum(axis=(2, 3)) for f in (flows, np.diff(flows, axis=2))
        )
        return np.sqrt(slopes / plain).ravel() / self.step

    def with_fine_layers(self, width: float, length: float) -> "Shapes":
        """Add layers of this `width` in u, within which the flow varies over the shorter `length`."""
        u = self.step * np.arange(self.depth.size)
        envelopes = _bell(u - np.arange(width, 2 - width, width)[:, None], width)
        layers = envelopes[:, :, None] * envelopes[:, None] * _bell(np.subtract.outer(u, u), length)
        return replace(self, covariance=np.concatenate([self.covariance, layers]))

    def conserving(self, depth: Array, density: Array) -> "Shapes":
        """Add flows with div(ρv) = 0, which here reads ``ρ · along = -∂(ρ · lift) / ∂depth``.

        In one part the shapes describe `along`, under a closed top; in the other `lift`, so that a
        layer is a closed cell with its return flow.
        """
        fine = np.interp(np.linspace(0, _NODES - 1, 8 * (_NODES - 1) + 1), np.arange(_NODES), self.depth)
        rho = np.exp(np.interp(fine, depth, np.log(density / density.max())))[:, None]
        flux = rho * resampling(self.depth, fine)
        integral = (cumulative_trapezoid(flux, fine, axis=0, initial=0) / rho)[::8]
        derivative = (np.gradient(flux, fine, axis=0, edge_order=2) / rho)[::8]
        same, none = np.eye(_NODES), np.zeros((_NODES, _NODES))
        return Shapes(
            self.depth, self.covariance, np.array([[same, none, -integral], [-derivative, none, same]])
        )

    @property
    def embeddings(self) -> Array:
        """(part, 3, depth, depth): how a profile of each part appears in along, across and lift."""
        embeddings = np.einsum("pq,de->pqde", np.eye(N_COMPONENTS), np.eye(self.depth.size))
        return embeddings if self.ties is None else np.concatenate([embeddings, self.ties])

    def summed(self, weights: Array) -> Array:
        """The covariance (..., 3 · depth, 3 · depth) for `weights` (..., part · shape)."""
        embeddings = self.embeddings.reshape(-1, N_COMPONENTS * self.depth.size, self.depth.size)
        by_part = np.tensordot(weights.reshape(*weights.shape[:-1], len(embeddings), -1), self.covariance, 1)
        return (embeddings @ by_part @ embeddings.swapaxes(1, 2)).sum(axis=-3)

    def seen_through(self, basis: DepthBasis) -> Array:
        """(part · shape, 3 · rank, 3 · rank): the covariance of each shape in the kernels' coefficients."""
        size, projection = N_COMPONENTS * basis.rank, basis.analysis @ resampling(self.depth, basis.depth)
        embedded = (projection @ self.embeddings).reshape(-1, 1, size, self.depth.size)
        return (embedded @ self.covariance @ embedded.swapaxes(-1, -2)).reshape(-1, size, size)

    def variances(self) -> Array:
        """(part, shape, 3): the variance in along, across and lift, averaged over the nodes."""
        embeddings = self.embeddings[:, None]
        return ((embeddings @ self.covariance[:, None]) * embeddings).sum(axis=-1).mean(axis=-1)


def _bell(offset: Array, width: float) -> Array:
    return np.exp(-0.5 * (offset / width) ** 2)
