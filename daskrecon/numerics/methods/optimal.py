"""The minimum-variance gain.

Matrices here act on the *parts* of `prior/covariance.py`: along k, across k, and lift. In the einsums,
k is a mode, c a component, q a part, j a knot of the prior, z a depth, p a profile of the cube, and s one
of the component · rank coefficients that the kernels see.
"""

import numpy as np

from daskrecon.numerics.arrays import (
    Array,
    adjoint,
    matvec,
    on_depths,
    ratio,
    real_times,
    resampling,
    symmetric_root,
)
from daskrecon.numerics.channels import Channels
from daskrecon.numerics.components import N_COMPONENTS
from daskrecon.numerics.depth_basis import DepthBasis
from daskrecon.numerics.forward import Forward, compass
from daskrecon.numerics.grid import Grid, Modes
from daskrecon.numerics.methods.base import Method, Parameters
from daskrecon.numerics.noise.model import Root
from daskrecon.numerics.noise.monte_carlo import field_normals
from daskrecon.numerics.prior.covariance import DataCovariance, Prior, phases, rotation, to_parts
from daskrecon.numerics.prior.survey import MOST_LEVERAGE

# The prior carries the flow into profiles that no kernel sees. This many hold all but about 0.2% of its RMS.
_UNSEEN_PROFILES, _FEWEST_PROFILES = 8, 15
_FEELS_UNIFORM = 0.1  # of the strongest channel's response


class Optimal(Method):
    """``G = C Aᴴ S⁻¹`` with ``S = A C Aᴴ + N``: C is the prior and N the noise.

    A flow that is uniform in x, y and depth has a flat prior, so adding one to the Sun adds
    it to the result.
    """

    name = "optimal"
    uses_prior = allows_single_precision = True
    dtype = np.complex64
    prior: Prior

    def prepare(self) -> None:
        assert self.prior is not None
        self.covariance, seen = DataCovariance(self.forward, self.prior, self.noise), self.forward.basis
        self.cross, self.rank = self.covariance.cross, seen.rank
        if "basis" not in self.fitted:  # the profiles in depth that hold the cube
            count = self.profile_count(self.forward, self.channels, self.depths)
            self.fitted = {
                "basis": seen.extended(_typical_estimates(self.covariance, self.box), count).vectors
            }
        self.basis = DepthBasis(seen.depth, self.fitted["basis"], seen.bounds)
        # (knot, part · profile, part · rank): `cross` for the flow in the cube's own profiles.
        reduced = self.basis.analysis @ self.covariance.to_grid @ self.cross
        self.reduced = reduced.reshape(len(reduced), -1, N_COMPONENTS * self.rank)
        self.uniform = _UniformFlows(self)

    @classmethod
    def profile_count(cls, forward: Forward, channels: Channels, depths: Array) -> int:
        basis = forward.basis
        return min(max(basis.rank + _UNSEEN_PROFILES, _FEWEST_PROFILES), basis.depth.size)

    @classmethod
    def highest_k(cls, box: Grid, parameters: Parameters, prior: Prior | None) -> float:
        return prior.k_max if prior else np.inf

    def gain(self, transfer: Array, modes: Modes) -> Array:
        root = self.noise.root(modes)
        gain = self._to_components(root.after_whitening(self.whitened_gain(transfer, modes, root)), modes)
        gain[modes.k == 0] += self.uniform.gain
        return gain

    def whitened_gain(self, transfer: Array, modes: Modes, root: Root) -> Array:
        """``C Aᴴ S⁻¹`` from whitened data to the parts, as (mode, part · profile, channel)."""
        whitened, combinations = self.covariance.whitened(transfer, modes, root), None
        if whitened.shape[1] > whitened.shape[2]:  # No flow reaches the other combinations of channels.
            combinations, whitened = np.linalg.qr(whitened)
        cross = real_times(np.tensordot(self.prior.knot_factors(modes), self.reduced, 1), adjoint(whitened))
        count = whitened.shape[1]
        seen = cross.reshape(len(modes), N_COMPONENTS, self.basis.rank, count)[:, :, : self.rank]
        gain = cross @ np.linalg.inv(
            whitened @ seen.reshape(len(modes), N_COMPONENTS * self.rank, count) + np.eye(count)
        )
        return gain if combinations is None else gain @ adjoint(combinations)

    def _to_components(self, parts: Array, modes: Modes) -> Array:
        """(mode, part · any, any) as (mode, component · any, any)."""
        stacked = parts.reshape(len(modes), N_COMPONENTS, parts.shape[1] // N_COMPONENTS * parts.shape[2])
        turned = real_times(rotation(modes, self.prior.k[0]), stacked) * phases(modes)[..., None]
        return turned.reshape(parts.shape)

    def error_variance(self, resolution: Array, modes: Modes) -> Array:
        """The diagonal of ``C - F C``, with `resolution` F = G A as (mode, component · profile, any).

        With M = F C and Π the projection on the cube's profiles, the estimate that is really made has
        the error ``C - 2 Π M + Π M Π``. C is a sum of knots, so F is first summed over modes for each.
        """
        depths, origin = self.depths, modes.k == 0
        profiles, to_depths = self.profiles(depths)[0], resampling(self.prior.shapes.depth, depths)
        factors = self.prior.knot_factors(modes) * (modes.multiplicity / self._area(modes))[:, None]
        used = np.flatnonzero(factors.any(axis=0))
        factors, turn = factors[:, used], rotation(modes, self.prior.k[0])

        knots = np.einsum("jqdre,zd,ze->jqrz", self.prior.knots[used], to_depths, to_depths, optimize=True)
        prior = np.einsum("cqrj,jqrz->cz", np.einsum("kcq,kcr->cqrk", turn, turn) @ factors, knots)

        on_parts = to_parts(resolution, modes, self.prior.k[0])
        on_parts[origin] -= self.uniform.resolution
        real = (on_parts.reshape(len(modes), N_COMPONENTS, -1) * phases(modes).conj()[..., None]).real
        summed = np.einsum("kj,kcq->cjqk", factors, turn).reshape(
            N_COMPONENTS, -1, len(modes)
        ) @ real.swapaxes(0, 1)
        summed = profiles @ summed.reshape(N_COMPONENTS, used.size, N_COMPONENTS, self.basis.rank, -1)
        projected = profiles @ self.reduced[used].reshape(used.size, N_COMPONENTS, self.basis.rank, -1)
        variance = prior - np.einsum("cjqzs,jqzs->cz", summed, 2 * to_depths @ self.cross[used] - projected)
        if origin.any():
            variance += (
                (profiles @ self.uniform.errors.reshape(N_COMPONENTS, self.basis.rank, -1)) ** 2
            ).sum(axis=2)
        return variance

    def error_variance_of(self, gain: Array, modes: Modes) -> Array:
        """Any other gain adds ``ΔG S ΔGᴴ`` to the error of the optimal one."""
        transfer = self.forward.transfer(modes)
        own = self.gain(transfer, modes)
        identity = np.tile(np.eye(transfer.shape[1]) + 0j, (len(modes), 1, 1))
        change = (gain - own) @ self.noise.root(modes).colour(identity)
        excess = self._in_cube(change @ self.covariance(modes), change, modes.multiplicity / modes.grid.area)
        return self.error_variance(own @ transfer, modes) + excess

    def _area(self, modes: Modes) -> Array:
        """(mode,): in Mm². The mean flow is that over the data's window, and not over the margins too."""
        return np.where(modes.k == 0, self.window.area, self.box.area)

    def variance_of_mean_bias(self) -> Array:
        """The diagonal of ``(F - I) C (F - I)ᵀ / area`` at k = 0, with F = G A."""
        nodes, analysis = self.prior.shapes.depth, self.forward.basis.analysis
        kernels = self.cube_profiles @ (self.mean_gain @ self.forward.moments[0]).reshape(
            N_COMPONENTS, -1, N_COMPONENTS * self.rank
        )
        bias = kernels.reshape(N_COMPONENTS, -1, N_COMPONENTS, self.rank) @ analysis @ self.covariance.to_grid
        bias[range(N_COMPONENTS), :, range(N_COMPONENTS)] -= resampling(nodes, self.depths)
        bias = bias.reshape(N_COMPONENTS, self.depths.size, -1)
        return np.abs(on_depths(self.prior.knots[-1].reshape(bias.shape[2], -1), bias)) / self.window.area

    def kernel_leverage(self) -> Array:
        """Each channel's error is taken as further noise, and sent through the gain at the prior's bins."""
        k, count = self.prior.k, len(self.channels)
        modes = compass(self.box, k)
        signal, root = np.einsum("kcc->k", self.covariance(modes)).real - count, self.noise.root(modes)
        signal *= np.minimum(root.leverage() / count, MOST_LEVERAGE)
        gain = self.gain(self.forward.transfer(modes), modes)
        edges = np.concatenate([[0], np.sqrt(k[1:] * k[:-1]), [self.k_max]])
        area = np.repeat(np.diff(edges**2), 4) / (16 * np.pi)  # d²k / (2π)²
        return np.sqrt(np.abs(self._in_cube(root.times_covariance(gain), gain, area * signal)))

    def _in_cube(self, left: Array, right: Array, weights: Array) -> Array:
        """(component, depth): the diagonal of ``Σ weight · left rightᴴ`` over the modes."""
        left, right = (rows.reshape(len(rows), N_COMPONENTS, -1, rows.shape[2]) for rows in (left, right))
        products = np.tensordot(weights, (left @ adjoint(right)).real, 1)
        return on_depths(products, self.profiles(self.depths))

    def random_flow(self, seed: int, member: int, draw: int) -> tuple[Array, Array]:
        """The prior is itself drawn about the fitted one, since its fit is uncertain."""
        nodes = self.prior.shapes.depth
        box, forward, count = self.box, self.forward, len(self.channels)
        prior = self.prior.varied(np.random.default_rng([seed, 5, member, draw]))
        waves_y, waves_x = box.plane(self.k_max)
        flow = np.zeros((waves_y.size, waves_x.size, N_COMPONENTS * self.depths.size), np.complex64)
        spectra = np.zeros((count, box.ny * box.columns), complex)
        for modes in box.modes(self.k_max).pieces(max(64, 2**16 // count)):
            normals = field_normals(modes, (2, N_COMPONENTS * nodes.size), seed, (2, member, draw))
            drawn = self._draw(prior, normals, modes)
            seen = drawn @ (forward.basis.analysis @ self.covariance.to_grid).T
            spectra[:, modes.index] = matvec(forward.transfer(modes), seen.reshape(len(modes), -1)).T
            at_depths = drawn @ resampling(nodes, self.depths).T
            flow[modes.waves_y - waves_y[0], modes.waves_x] = at_depths.reshape(len(modes), -1)
        return flow, spectra

    def _draw(self, prior: Prior, normals: Array, modes: Modes) -> Array:
        """Amplitudes (mode, component, node) of a flow from `prior`, given normals (mode, 2, part · node).

        The uniform flows are left out: the error does not depend on them.
        """
        knots, factors = prior.interpolation(modes)
        parts = np.zeros((len(modes), normals.shape[2]), complex)
        for knot in np.unique(knots):
            root = symmetric_root(prior.knots[knot].reshape(parts.shape[1], -1))
            for side in (0, 1):
                here = knots[:, side] == knot
                parts[here] += np.sqrt((factors[here, side] / self._area(modes[here]))[:, None]) * (
                    normals[here, side] @ root
                )
        return self._to_components(parts[..., None], modes).reshape(len(modes), N_COMPONENTS, -1)


def _typical_estimates(covariance: DataCovariance, box: Grid) -> Array:
    """Profiles (depth, any) with about the covariance of the estimate, scaled to an RMS of 1."""
    prior, forward, to_grid = covariance.prior, covariance.forward, covariance.to_grid
    angles = np.array([0.2, 1.0, 2.2])
    probes = Modes.around(box, np.append(prior.k, 0), angles)[: 1 - angles.size]
    knot = np.append(np.repeat(np.arange(prior.k.size), angles.size), prior.k.size)
    transfer = covariance.whitened(forward.transfer(probes), probes, covariance.noise.root(probes))
    cross = to_grid @ covariance.cross[knot]
    seen = (forward.basis.analysis @ cross).reshape(len(knot), -1, N_COMPONENTS * forward.basis.rank)
    root = np.linalg.cholesky(transfer @ seen @ adjoint(transfer) + np.eye(transfer.shape[1]))
    estimates = cross @ adjoint(np.linalg.solve(root, transfer))[:, None]  # (probe, part, depth, channel)
    estimates[:-1] *= probes.k[:-1, None, None, None]  # A bin's variance grows as k².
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
        forward, origin = method.forward, Modes.origin(method.box)
        mean, noise = (
            (forward.moments[0] * method.noise.present[:, None])[None] + 0j,
            method.noise.root(origin),
        )
        seen, kept = (
            np.kron(np.eye(N_COMPONENTS), basis.uniform[:, None]) for basis in (forward.basis, method.basis)
        )
        _, values, directions = np.linalg.svd(mean[0].real @ seen, full_matrices=False)
        directions = directions[values > _FEELS_UNIFORM * forward.strength.max()].T
        response = noise.whiten(mean)[0].real @ seen @ directions
        inverse = np.linalg.inv(method.covariance(origin)[0].real)
        left = kept @ directions - method.whitened_gain(mean, origin, noise)[0].real @ response
        root = np.linalg.inv(np.linalg.cholesky(response.T @ inverse @ response)).T
        self.errors = left @ root / np.sqrt(method.window.area)  # (component · profile, independent error)
        self.gain = noise.after_whitening((left @ root @ root.T @ response.T @ inverse + 0j)[None])
        self.resolution = self.gain @ mean
