"""The minimum-variance gain.

Matrices here act on the *parts* of `prior/covariance.py`: along k, across k, and lift. In the einsums,
k is a mode, c a component, q a part, j a knot of the prior, z a depth, p a profile of the cube, and s one
of the 3 · rank coefficients that the kernels see.
"""

from copy import copy
from typing import Self

import numpy as np
import scipy.linalg

from daskrecon.numerics.arrays import Array, adjoint, ratio, real_times, resampling
from daskrecon.numerics.grid import Modes
from daskrecon.numerics.methods.base import Method
from daskrecon.numerics.noise.model import Noise, Root
from daskrecon.numerics.prior.covariance import Prior, phases, rotation, to_parts
from daskrecon.numerics.problem import Problem

# The prior carries the flow into profiles that no kernel sees. This many hold all but about 0.2% of its RMS.
_UNSEEN_PROFILES, _FEWEST_PROFILES = 8, 15
_FEELS_UNIFORM = 0.1  # of the strongest channel's response


class Optimal(Method):
    """``G = C Aᴴ S⁻¹`` with ``S = A C Aᴴ + N``: C is the prior and N the noise.

    A flow that is uniform in x, y and depth has a flat prior, so adding one to the Sun adds
    it to the result.
    """

    name = "optimal"
    uses_prior = hides_rounding = True
    dtype = np.complex64

    def __init__(self, problem: Problem, noise: Noise, data: Array | None) -> None:
        super().__init__(problem, noise, data)
        assert problem.prior is not None
        self.prior, seen = problem.prior, problem.forward.basis
        self.rank, knots = seen.rank, self.prior.knots
        to_grid = resampling(self.prior.shapes.depth, seen.depth)
        # (knot, part, node, 3 · rank): the covariance of the flow with what the kernels see of it.
        self.cross = (knots @ (seen.analysis @ to_grid).T).reshape(*knots.shape[:3], -1)
        self.basis = seen.extended(self._typical_estimates(to_grid), self.profile_count(problem))
        # (knot, part · profile, 3 · rank): the same for the flow in the cube's own profiles.
        self.reduced = (self.basis.analysis @ to_grid @ self.cross).reshape(len(knots), -1, 3 * self.rank)
        self.uniform = _UniformFlows(self)

    def with_noise(self, noise: Noise) -> Self:
        """The method for a noise much like its own, with the same profiles."""
        other = copy(self)
        other.noise = noise
        other.uniform = _UniformFlows(other)
        return other

    @classmethod
    def profile_count(cls, problem: Problem) -> int:
        basis = problem.forward.basis
        return min(max(basis.rank + _UNSEEN_PROFILES, _FEWEST_PROFILES), basis.depth.size)

    @classmethod
    def highest_k(cls, problem: Problem) -> float:
        return problem.prior.k_max if problem.prior else np.inf

    def gain(self, transfer: Array, modes: Modes) -> Array:
        root = self.noise.root(modes)
        gain = self._to_components(root.after_whitening(self.whitened_gain(transfer, modes, root)), modes)
        gain[modes.k == 0] += self.uniform.gain
        return gain

    def whitened_gain(self, transfer: Array, modes: Modes, root: Root) -> Array:
        """``C Aᴴ S⁻¹`` from whitened data to the parts, as (mode, part · profile, channel)."""
        whitened, combinations = self._whitened(transfer, modes, root), None
        if whitened.shape[1] > whitened.shape[2]:  # No flow reaches the other combinations of channels.
            combinations, whitened = np.linalg.qr(whitened)
        cross, covariance = self._covariances(whitened, modes)
        gain = cross @ np.linalg.inv(covariance)
        return gain if combinations is None else gain @ adjoint(combinations)

    def covariance(self, modes: Modes, transfer: Array | None = None) -> Array:
        """S for whitened data, as (mode, channel, channel)."""
        transfer = self.problem.forward.transfer(modes) if transfer is None else transfer
        whitened = self._whitened(transfer, modes, self.noise.root(modes))
        return self._covariances(whitened, modes)[1]

    def _whitened(self, transfer: Array, modes: Modes, root: Root) -> Array:
        return to_parts(root.whiten(transfer), modes, self.prior.k[0])

    def _knot_factors(self, modes: Modes) -> Array:
        """(mode, knot): C(k) is the sum of the knots with these factors."""
        knots, factors = self.prior.interpolation(modes)
        dense = np.zeros((len(modes), len(self.cross)))
        np.add.at(dense, (np.arange(len(modes))[:, None], knots), factors)
        return dense

    def _covariances(self, whitened: Array, modes: Modes) -> tuple[Array, Array]:
        """``C Aᴴ`` and ``S = A C Aᴴ + I``, for whitened A on the parts."""
        cross = real_times(np.tensordot(self._knot_factors(modes), self.reduced, 1), adjoint(whitened))
        count = whitened.shape[1]
        seen = cross.reshape(len(modes), 3, self.basis.rank, count)[:, :, : self.rank]
        return cross, whitened @ seen.reshape(len(modes), 3 * self.rank, count) + np.eye(count)

    def _to_components(self, parts: Array, modes: Modes) -> Array:
        """(mode, part · any, any) as (mode, component · any, any)."""
        stacked = parts.reshape(len(modes), 3, parts.shape[1] // 3 * parts.shape[2])
        turned = real_times(rotation(modes, self.prior.k[0]), stacked) * phases(modes)[..., None]
        return turned.reshape(parts.shape)

    def error_variance(self, resolution: Array, modes: Modes) -> Array:
        """The diagonal of ``C - F C``, with `resolution` F = G A as (mode, 3 · profile, 3 · rank).

        With M = F C and Π the projection on the cube's profiles, the estimate that is really made has
        the error ``C - 2 Π M + Π M Π``. C is a sum of knots, so F is first summed over modes for each.
        """
        depths, origin = self.problem.depths, modes.k == 0
        profiles, to_depths = self.profiles(depths)[0], resampling(self.prior.shapes.depth, depths)
        factors = self._knot_factors(modes) * (modes.multiplicity / modes.grid.area)[:, None]
        used = np.flatnonzero(factors.any(axis=0))
        factors, turn = factors[:, used], rotation(modes, self.prior.k[0])

        knots = np.einsum("jqdre,zd,ze->jqrz", self.prior.knots[used], to_depths, to_depths, optimize=True)
        prior = np.einsum("cqrj,jqrz->cz", np.einsum("kcq,kcr->cqrk", turn, turn) @ factors, knots)

        on_parts = to_parts(resolution, modes, self.prior.k[0])
        on_parts[origin] -= self.uniform.resolution
        real = (on_parts.reshape(len(modes), 3, -1) * phases(modes).conj()[..., None]).real
        summed = np.einsum("kj,kcq->cjqk", factors, turn).reshape(3, -1, len(modes)) @ real.swapaxes(0, 1)
        summed = profiles @ summed.reshape(3, used.size, 3, self.basis.rank, -1)
        projected = profiles @ self.reduced[used].reshape(used.size, 3, self.basis.rank, -1)
        variance = prior - np.einsum("cjqzs,jqzs->cz", summed, 2 * to_depths @ self.cross[used] - projected)
        if origin.any():
            variance += ((profiles @ self.uniform.errors.reshape(3, self.basis.rank, -1)) ** 2).sum(axis=2)
        return variance

    def draw_flow(self, prior: Prior, normals: Array, modes: Modes) -> Array:
        """Amplitudes (mode, 3, node) of a flow from `prior`, given unit normals (mode, 2, 3 · node).

        The uniform flows are left out: the error does not depend on them.
        """
        knots, factors = prior.interpolation(modes)
        parts = np.zeros((len(modes), normals.shape[2]), complex)
        for knot in np.unique(knots):
            values, vectors = scipy.linalg.eigh(prior.knots[knot].reshape(parts.shape[1], -1))
            root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
            for side in (0, 1):
                here = knots[:, side] == knot
                parts[here] += np.sqrt(factors[here, side, None] / modes.grid.area) * (
                    normals[here, side] @ root
                )
        return self._to_components(parts[..., None], modes).reshape(len(modes), 3, -1)

    def _typical_estimates(self, to_grid: Array) -> Array:
        """Profiles (depth, any) with about the covariance of the estimate, scaled to an RMS of 1."""
        prior, forward = self.prior, self.problem.forward
        angles = np.array([0.2, 1.0, 2.2])
        probes = Modes.around(self.problem.box, np.append(prior.k, 0), angles)[: 1 - angles.size]
        knot = np.append(np.repeat(np.arange(prior.k.size), angles.size), prior.k.size)
        transfer = self._whitened(forward.transfer(probes), probes, self.noise.root(probes))
        cross = to_grid @ self.cross[knot]
        seen = (forward.basis.analysis @ cross).reshape(len(knot), -1, 3 * self.rank)
        root = np.linalg.cholesky(transfer @ seen @ adjoint(transfer) + np.eye(transfer.shape[1]))
        estimates = cross @ adjoint(np.linalg.solve(root, transfer))[:, None]  # (probe, part, depth, channel)
        estimates[:-1] *= probes.k[:-1, None, None, None]  # A ring's variance grows as k².
        estimates[:-1, 2] *= probes.k[:-1, None, None]
        energy = (np.abs(estimates) ** 2).sum(axis=3) @ forward.basis.thickness  # (probe, part)
        scale = np.tile(energy[:-1].sum(axis=0), (len(knot), 1))
        scale[:, :2] = scale[:, :2].sum(axis=1, keepdims=True)
        scale[-1] = energy[-1]
        estimates *= np.sqrt(ratio(1.0, scale))[..., None, None]
        columns = np.moveaxis(estimates, 2, 0).reshape(len(to_grid), -1)
        # The uniform profile is kept whole, since rotation can dwarf the rest.
        return np.hstack([columns.real, columns.imag, np.full((len(to_grid), 1), 1e3)])


class _UniformFlows:
    """What the flat prior adds at k = 0: a least-squares fit of the uniform flows U that the kernels see.

    With H = A U and D = U - C Aᴴ S⁻¹ H, the gain grows by ``D (Hᴴ S⁻¹ H)⁻¹ Hᴴ S⁻¹`` and the error's
    covariance by ``D (Hᴴ S⁻¹ H)⁻¹ Dᴴ``. A merely large variance would drown the rest in rounding errors.
    """

    def __init__(self, method: Optimal) -> None:
        forward, origin = method.problem.forward, Modes.origin(method.problem.box)
        mean, noise = (
            (forward.moments[0] * method.noise.present[:, None])[None] + 0j,
            method.noise.root(origin),
        )
        seen, kept = (np.kron(np.eye(3), basis.uniform[:, None]) for basis in (forward.basis, method.basis))
        _, values, directions = np.linalg.svd(mean[0].real @ seen, full_matrices=False)
        directions = directions[values > _FEELS_UNIFORM * forward.strength.max()].T
        response = noise.whiten(mean)[0].real @ seen @ directions
        inverse = np.linalg.inv(method.covariance(origin)[0].real)
        left = kept @ directions - method.whitened_gain(mean, origin, noise)[0].real @ response
        root = np.linalg.inv(np.linalg.cholesky(response.T @ inverse @ response)).T
        self.errors = left @ root / np.sqrt(origin.grid.area)  # (3 · profile, independent error)
        self.gain = noise.after_whitening((left @ root @ root.T @ response.T @ inverse + 0j)[None])
        self.resolution = self.gain @ mean
