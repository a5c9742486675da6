"""From a fitted cell to its cube, its profiles, their errors, its draws and its figures."""

from functools import cached_property

import numpy as np

from daskrecon.numerics.arrays import Array, ratio
from daskrecon.numerics.axisymmetric import figures
from daskrecon.numerics.axisymmetric.fit import CellFit, Term
from daskrecon.numerics.components import N_COMPONENTS
from daskrecon.numerics.cube import Cube
from daskrecon.numerics.edges.box import near_edges
from daskrecon.numerics.resolution import Record, covered

_DRAWS_FOR_FIGURES = 400
_PEAK_REACH, _PEAK_POINTS = 15.0, 41  # Mm from the centre within which the divergence is searched
_METRES = 1e6  # in a Mm


class Cell(CellFit):
    """What a result holds of one member's cell."""

    @property
    def nbytes(self) -> int:
        return 2 * self.transfer.nbytes + 3 * sum(term.posterior.design.nbytes for term in self.terms)

    def cube(self) -> Cube:
        return self._cube(self.mean)

    def draw(self, member: int, draw: int) -> Cube:
        """A sample of the true flow, which depends only on the seed and these two numbers."""
        return self._cube(self._draws(1, 3, member, draw)[0])

    def show(self, data: Array) -> Cube:
        """The cube of other `data`."""
        return self._cube(self.amplitudes_of(data))

    @cached_property
    def variances(self) -> Array:
        """(2, component, depth, y, x): the variance of the cube's error, and that of its noise."""
        return np.sum([self._variances(term, self.y, self.x) for term in self.terms], axis=0)

    def record(self, member: int, residual: Array) -> Record:
        """The result's small variables."""
        problem, noise, cube = self.problem, self.inversion.noise, self.cube()
        present, gaps = noise.present, np.isnan(self.detrended)
        squares = np.array([cube.slab(c, slice(None)) for c in range(N_COMPONENTS)], float) ** 2
        # Means over the disc that holds 95% of the horizontal flow.
        radius = np.hypot(self.y, self.x)
        energy = np.cumsum(
            np.bincount(np.searchsorted(self.radii, radius).ravel(), squares[:2].sum(axis=(0, 1)).ravel())
        )
        inside = (
            radius <= self.radii[np.clip(np.searchsorted(energy, 0.95 * energy[-1]), 2, self.radii.size - 1)]
        )
        signal, error, own_noise = (np.sqrt(v[..., inside].mean(axis=-1)) for v in (squares, *self.variances))
        explained = self.terms[0].posterior.explained
        recovered = (explained.reshape(len(explained), N_COMPONENTS, -1) != 0).any(axis=(0, 2))[[0, 0, 2]]
        chi_square = np.full(present.size, np.nan)
        chi_square[present] = np.nanmean(residual[present] ** 2, axis=(1, 2)) / noise.rms[present] ** 2
        record = {
            "rms": cube.rms(),
            "noise": own_noise,
            "recovered": recovered,
            "reliable": recovered[:, None]
            & covered(self.inversion)
            & (error < signal)
            & (not problem.assumed_kernels),
            "sigma": np.where(present, self.inversion.sigma, np.nan),
            "chi_square": chi_square,
            "gap": gaps.any(axis=0),
            "near_edge": near_edges(gaps, problem.window, problem.periodic, problem.forward.width),
            "converged": np.array(self.convergence.converged),
            "iterations": np.array(self.convergence.iterations),
            "k_max": np.array(self.inversion.method.k_max),
            "asymmetry": np.array(self.asymmetry()),
            "kernel_leverage": np.array(self.kernel_leverage()),
            **self.displacement(),
            **self._figures(member),
        }
        # Along +x the three components of the round term are the radial, the tangential and the upward flow.
        variances = self._variances(self.terms[0], 0 * self.radii, self.radii)[0]
        names, flows = (
            ("radial_flow", "tangential_flow", "vertical_flow"),
            self.profiles(self.mean, problem.depths),
        )
        for name, flow, variance in zip(names, flows, variances, strict=True):
            record |= {name: flow, f"{name}_error": np.sqrt(variance)}
        return record

    def _draws(self, count: int, *stream: int) -> Array:
        generator = np.random.default_rng(np.random.SeedSequence(self.problem.seed, spawn_key=stream))
        return self.mean + np.stack(
            [term.posterior.deviations(generator, count) for term in self.terms], axis=1
        )

    def _fields(self, term: Term, y: Array, x: Array) -> list[Array]:
        """For each component, the flow (mode, ...) of its modes, in the order of `_by_component`."""
        v_x, v_y, v_z = self.radial.fields(term.harmonic, y, x).astype(np.float32)
        return [np.concatenate([v_x, -v_y]), np.concatenate([v_y, v_x]), v_z]

    def _cube(self, amplitudes: Array) -> Cube:
        fields = [self._fields(term, self.y, self.x) for term in self.terms]
        profiles = [_by_component(own) for own in self.at_depths(amplitudes, self.problem.depths)]
        size = sum(len(own[0]) for own in fields)
        cube = Cube(
            np.zeros((N_COMPONENTS, self.problem.depths.size, size)),
            np.zeros((N_COMPONENTS, size, *self.y.shape), np.float32),
        )
        for c in range(N_COMPONENTS):
            planes = np.concatenate([own[c] for own in fields])
            cube.fields[c, : len(planes)], cube.profiles[c, :, : len(planes)] = (
                planes,
                np.hstack([own[c] for own in profiles]),
            )
        return cube

    def _variances(self, term: Term, y: Array, x: Array) -> Array:
        """(2, component, depth, ...): one term's share of `variances`, at the offsets `y` and `x`."""
        found, fields = term.posterior, self._fields(term, y, x)
        # The weights allow for more than the noise, which is only this share of each number d.
        f = self.radial.spectra(self.modes.k) ** 2
        share = ratio((f / self.allowance(self.modes)).sum(axis=0), f.sum(axis=0))

        def covariances(factor: Array) -> list[Array]:
            """For each component, ``B Bᵀ`` as (depth, mode, mode), from B as (j, part · node, any)."""
            rows = _by_component(self.at_depths(np.moveaxis(factor, 2, 0), self.problem.depths))
            return [own.transpose(1, 2, 0) @ own.swapaxes(0, 1) for own in rows]

        modes = np.arange(2 * self.radial.k.size) % self.radial.k.size
        apart = modes[:, None] == modes  # The prior does not tie one radial mode to another.
        total = [
            prior * apart[: len(own), : len(own)] - explained
            for prior, explained, own in zip(
                covariances(found.prior_root), covariances(found.explained), fields, strict=True
            )
        ]
        variances = np.empty((2, N_COMPONENTS, self.problem.depths.size, y.size), np.float32)
        for kind, matrices in enumerate((total, covariances(found.gain * np.sqrt(share)[:, None, None]))):
            for c, depth in np.ndindex(variances.shape[1:3]):
                own = fields[c].reshape(-1, y.size)
                variances[kind, c, depth] = np.einsum(
                    "jp,jp->p", matrices[c][depth].astype(np.float32) @ own, own
                )
        return np.maximum(variances, 0).reshape(*variances.shape[:3], *y.shape)

    def _figures(self, member: int) -> Record:
        """On depths of their own, where the kernels have weight, so that the result's do not matter."""
        basis = self.problem.forward.basis
        depths = np.linspace(max(basis.depth[0], min(0, basis.depth[-1] - 1)), basis.depth[-1], 300)
        depths = depths[: np.flatnonzero(covered(self.inversion, depths)).max(initial=2) + 1]
        draws = self._draws(_DRAWS_FOR_FIGURES, 4, member)
        along, across, lift = self.at_depths(draws[:, 0], depths).astype(np.float32).swapaxes(0, 1)
        horizontal, _, upward = self.radial.profiles(self.radii).astype(np.float32)
        found = figures.round_figures(
            along @ horizontal.T, across @ horizontal.T, lift @ upward[0], depths, self.radii
        )
        if len(self.terms) == 1:
            return found
        offsets = min(_PEAK_REACH, self.radii[-1]) * np.linspace(-1, 1, _PEAK_POINTS)
        places = np.meshgrid(offsets, offsets, indexing="ij")
        fields = -np.array([self.radial.fields(term.harmonic, *places)[2] for term in self.terms]) / _METRES

        def divergence(amplitudes: Array, at: Array) -> Array:
            """(draw, depth, y, x)."""
            return np.tensordot(self.at_depths(amplitudes, at)[:, :, 0], fields, ([1, 3], [0, 1]))

        coarse = divergence(draws[:32], depths[::4])
        level = (np.abs(coarse.mean(axis=0)) - coarse.std(axis=0)).max(axis=(1, 2)).argmax()
        return found | figures.divergence_figures(divergence(draws, depths[::4][[level]])[:, 0], offsets)


def _by_component(parts: Array) -> list[Array]:
    """From (..., part, depth, j): x and y take the parts along and across k, and z the third."""
    along, across, lift = np.moveaxis(parts, -3, 0)
    horizontal = np.concatenate([along, across], axis=-1)
    return [horizontal, horizontal, lift]
