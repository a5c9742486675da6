"""The covariance of the flow over depth, component and wavenumber, and that of the data which follows.

The horizontal flow of each mode is split along and across k:

    v_x = i (cos θ · along - sin θ · across),  v_y = i (sin θ · along + cos θ · across),  v_z = k · lift.

In these three parts the covariance is real and depends on |k| alone, and mass conservation ties
`lift` to `along` by one matrix for all k.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from daskrecon.numerics.arrays import Array, adjoint, ratio, real_times, resampling
from daskrecon.numerics.components import N_COMPONENTS
from daskrecon.numerics.forward import Forward
from daskrecon.numerics.grid import Modes
from daskrecon.numerics.noise.model import Noise, Root
from daskrecon.numerics.noise.spectrum import Spectrum
from daskrecon.numerics.prior.shapes import Shapes

TRUST_IN_USUAL = 6.0  # weight of the default mixture of shapes in a fit, in measurements
SIGNIFICANT = 6.0  # the gain in log likelihood over pure noise that shows a flow
_TRUST_IN_LEVEL = 8.0  # weight of the level of the unseen flow in a draw, in measurements
_STEEPEST = 100.0  # largest ratio of power between neighbouring bins that is bridged geometrically


def rotation(modes: Modes, k_least: float) -> Array:
    """(mode, component, part): the matrix of the module's equations, less its factors of i."""
    k = modes.k
    cos, sin = ratio(modes.k_x, k, 1.0), ratio(modes.k_y, k)
    matrices = np.zeros((len(modes), N_COMPONENTS, N_COMPONENTS))
    matrices[:, 0, 0], matrices[:, 0, 1], matrices[:, 1, 0], matrices[:, 1, 1] = cos, -sin, sin, cos
    matrices[:, 2, 2] = np.where(k > 0, np.maximum(k, k_least), 1.0)
    return matrices


def phases(modes: Modes) -> Array:
    """(mode, component): the factors of i. The mean flow is real, and has none."""
    return np.where(modes.k[:, None] > 0, np.array([1j, 1j, 1]), 1)


def to_parts(transfer: Array, modes: Modes, k_least: float) -> Array:
    """Make A (mode, any, component · rank) act on the parts.

    Nyquist waves have no direction, and are dropped.
    """
    turn = rotation(modes, k_least) * phases(modes).astype(complex)[..., None]
    turn = turn.astype(transfer.dtype) * ~(modes.nyquist_x | modes.nyquist_y)[:, None, None]
    x, y, z = np.split(transfer, N_COMPONENTS, axis=2)
    factor = turn[..., None, None]
    parts = [x * factor[:, 0, p] + y * factor[:, 1, p] for p in (0, 1)]
    return np.concatenate([*parts, z * factor[:, 2, 2]], axis=2)


@dataclass(frozen=True)
class Prior:
    """Weights of the shapes in bins of |k|, as spectral densities.

    The variance of the flow is ``∫ C(k) d²k / (2π)²``, so a prior holds for any size of box.
    """

    shapes: Shapes
    k: Array  # bin centres, rad Mm⁻¹
    weights: Array  # (bin, part, shape)
    k_max: float
    mean_power: Array  # (component,): depth dependence of the mean flow, m² s⁻² Mm²
    mean_shape: Array  # (component, depth, depth): its covariance in depth, for a `mean_power` of 1
    noise_level: Spectrum  # noise power found, over that declared
    noise_origin: str  # of the noise against which that was found
    fitted_sigma: Array | None  # (member, channel): as those data declared it
    sigma_floor: float  # in the data's unit; below it, double precision cannot tell signal from noise
    evidence: float = np.inf  # the log likelihood of its flow, less that of pure noise

    def __getstate__(self) -> dict[str, Any]:
        """Pickle without the cached arrays."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def corrected(self, declared: Noise) -> Noise:
        """The `declared` noise, at the level that the fit of this prior has found."""
        return replace(declared, sigma=np.maximum(declared.sigma, self.sigma_floor)).raised(self.noise_level)

    @cached_property
    def bins(self) -> Array:
        """(bin, 3, depth, 3, depth): the covariance of along, across and lift."""
        nodes = self.shapes.depth.size
        summed = self.shapes.summed(self.weights.reshape(self.k.size, -1))
        return summed.reshape(-1, N_COMPONENTS, nodes, N_COMPONENTS, nodes)

    @property
    def part_power(self) -> Array:
        """(bin, 3, depth): the spectral density of the flow along k, across k and upward."""
        scale = np.stack([np.ones_like(self.k), np.ones_like(self.k), self.k**2], axis=1)
        return np.einsum("jpdpd->jpd", self.bins) * scale[..., None]

    @cached_property
    def knots(self) -> Array:
        """The covariances between which C(k) is interpolated: the bins, and last that of the mean flow.

        The mean takes that of the scales which hold the flow's variance, so that the horizontally
        integrated kernels speak for the cube and not for an empty bin. A profile of its own is added.
        """
        variance = self.part_power.sum(axis=2) * self.k[:, None] ** 2
        share = ratio(variance, variance.sum(axis=0))
        share[0] += 1
        blocks = np.einsum(
            "jp,jpdpe->pde",
            share * np.where(np.arange(N_COMPONENTS) == 2, self.k[:, None] ** 2, 1),
            self.bins,
        )
        blocks[:2] = blocks[:2].mean(axis=0)
        blocks += self.mean_power[:, None, None] * self.mean_shape
        return np.concatenate([self.bins, np.einsum("pq,pde->pdqe", np.eye(N_COMPONENTS), blocks)[None]])

    def varied(self, generator: np.random.Generator) -> "Prior":
        """Another prior that the data allow, with the same mean.

        They cannot tell how the flow that they do not see is spread over depths and parts. So each shape's
        weight takes one gamma-distributed factor in all bins, as if `TRUST_IN_USUAL` measurements had
        set the mixture, and all take one more for the level of that flow.
        """
        variances = (
            self.shapes.variances() * np.stack([self.k**2, self.k**2, self.k**4], axis=1)[:, None, None]
        )
        shares = (self.weights * variances.sum(axis=3)).sum(axis=0)
        # With a count far below 1, most draws would lack a shape that may be all the error at some depth.
        counts = np.maximum(TRUST_IN_USUAL * ratio(shares, shares.sum()), 1)
        level = generator.gamma(_TRUST_IN_LEVEL) / _TRUST_IN_LEVEL
        return replace(self, weights=self.weights * level * generator.gamma(counts) / counts)

    def interpolation(self, modes: Modes) -> tuple[Array, Array]:
        """Two knots (mode, 2) and their factors (mode, 2), whose sum is C(k).

        The shape passes linearly from bin to bin and the power geometrically; it fades to zero at
        `k_max`. Steps between bins would bin far across the map.
        """
        k, last = modes.k, self.k.size - 1
        nodes = np.log(np.append(self.k, max(self.k_max, self.k[-1] * 1.001)))
        place = np.interp(np.log(np.maximum(k, self.k[0])), nodes, np.arange(nodes.size))
        lower = np.minimum(place.astype(int), last)
        t = place - lower
        power = self.part_power.sum(axis=(1, 2))
        growth = np.clip(np.append(ratio(power[1:], power[:-1], 1.0), 1.0), 1 / _STEEPEST, _STEEPEST)[lower]
        factors = np.stack([(1 - t) * growth**t, t * growth ** (t - 1) * (lower < last)], axis=1)
        knots = np.stack([lower, np.minimum(lower + 1, last)], axis=1)
        knots[k == 0], factors[k == 0] = last + 1, (1, 0)
        factors[k > self.k_max] = 0
        return knots, factors

    def knot_factors(self, modes: Modes) -> Array:
        """(mode, knot): C(k) is the sum of the `knots` with these factors."""
        knots, factors = self.interpolation(modes)
        dense = np.zeros((len(modes), self.k.size + 1))
        np.add.at(dense, (np.arange(len(modes))[:, None], knots), factors)
        return dense


class DataCovariance:
    """``S = A C Aᴴ + N`` for whitened data, in which N is the identity."""

    def __init__(self, forward: Forward, prior: Prior, noise: Noise) -> None:
        self.forward, self.prior, self.noise = forward, prior, noise
        basis, knots = forward.basis, self.prior.knots
        self.to_grid = resampling(self.prior.shapes.depth, basis.depth)  # from the prior's depths
        projection = basis.analysis @ self.to_grid
        # (knot, part, node, part · rank): the covariance of the flow with what the kernels see of it.
        self.cross = (knots @ projection.T).reshape(*knots.shape[:3], -1)
        self.seen = (projection @ self.cross).reshape(len(knots), N_COMPONENTS * basis.rank, -1)

    def whitened(self, transfer: Array, modes: Modes, root: Root) -> Array:
        """A from the parts of the flow to whitened data."""
        return to_parts(root.whiten(transfer), modes, self.prior.k[0])

    def __call__(self, modes: Modes) -> Array:
        """S as (mode, channel, channel)."""
        whitened = self.whitened(self.forward.transfer(modes), modes, self.noise.root(modes))
        flow = np.tensordot(self.prior.knot_factors(modes), self.seen, 1)
        return whitened @ real_times(flow, adjoint(whitened)) + np.eye(whitened.shape[1])
