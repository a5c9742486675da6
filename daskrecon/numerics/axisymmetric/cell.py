"""From one member's data to its cell: the cube, the profiles in radius and depth, their errors, and draws."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from daskrecon.numerics.arrays import Array, matvec, ratio, resampling, squared
from daskrecon.numerics.axisymmetric import figures, posterior
from daskrecon.numerics.axisymmetric.radial import RadialModes
from daskrecon.numerics.components import N_COMPONENTS
from daskrecon.numerics.cube import Cube
from daskrecon.numerics.edges.box import near_edges
from daskrecon.numerics.edges.fill import Convergence, Filler
from daskrecon.numerics.edges.trend import add_planes, fit_planes
from daskrecon.numerics.inversion import Inversion, has_gaps, noise_filler
from daskrecon.numerics.noise.spectrum import Spectrum
from daskrecon.numerics.prior.covariance import to_parts
from daskrecon.numerics.problem import Problem
from daskrecon.numerics.resolution import Record, covered

_MODEL_ERROR = 0.005  # No real cell is a sum of the modes to better than this share.
_RING_WIDTH = 0.03  # rad Mm⁻¹ over which an error of the kernels is one and the same
_EXTENTS = (3.0, 4.5, 7.0)  # of the envelope, over the wavenumber at which the flow is strongest
_MOST_MODES = 48
_REFILLS = 2
_DRAWS_FOR_NUMBERS = 400


def radii_of(problem: Problem) -> Array:
    """Of the profiles, in Mm: half a pixel apart, out to the nearest edge."""
    assert problem.centre is not None
    window, (y, x) = problem.window, problem.centre
    reach = min(y, x, (window.ny - 1) * window.dy - y, (window.nx - 1) * window.dx - x)
    return np.arange(0, reach + 1e-6, min(window.dy, window.dx) / 2)


class Cell:
    """The posterior of one member's cell. Its prior is fitted to `data` (channel, y, x)."""

    def __init__(self, inversion: Inversion, data: Array) -> None:
        problem = self.problem = inversion.problem
        assert problem.prior is not None
        assert problem.centre is not None
        self.inversion, self.data, self.radii = inversion, data, radii_of(problem)
        self.y, self.x = np.meshgrid(
            *(
                step * np.arange(n) - c
                for step, n, c in zip(
                    (problem.window.dy, problem.window.dx), problem.window.shape, problem.centre, strict=True
                )
            ),
            indexing="ij",
        )
        prior, box = problem.prior, problem.box
        strongest = prior.k[(prior.part_power[:, :2].sum(axis=(1, 2)) * prior.k**2).argmax()]
        widest = min(
            min(box.ny * box.dy, box.nx * box.dx) / 4.5, 1.3 * _MOST_MODES / max(prior.k_max, strongest)
        )
        choices = [
            RadialModes.up_to(prior.k_max, e)
            for e in np.unique(np.minimum(np.divide(_EXTENTS, strongest), widest))
        ]
        modes = box.modes(choices[0].k_max)
        modes = self.modes = modes[(modes.k > 0) & ~modes.nyquist_x & ~modes.nyquist_y]

        self.transfer = to_parts(problem.forward.transfer(modes), modes, 0.0)
        self.plain, present = (
            inversion.noise.for_weighing(problem.periodic).root(modes),
            inversion.noise.present,
        )
        self.whole = problem.periodic and not has_gaps(data, inversion.sigma)
        # The noise's share of the whitened power of a mode: only observed pixels bring any.
        self.noise_power = np.isfinite(data[present]).sum() / (box.ny * box.nx)
        middle = [choices[len(choices) // 2]]
        # A cell that fills the map has an offset and a slope of its own. Taking those out, or leaving a
        # true trend in, both call for a stronger cell than there is.
        self.terms = (
            1 if problem.periodic else min((3, 1, 0), key=lambda terms: self._strength(terms, middle))
        )
        self.spectra, self.detrended, self.convergence = self._about_centre(data, self.terms)
        for some in [middle] * (not self.whole) + [choices]:
            self._fit(self.spectra, some)
            self.spectra, self.detrended = self._refilled(self.spectra, self.detrended)
        self.mean = self._estimate(self.spectra)

    def _strength(self, terms: int, choices: list[RadialModes]) -> float:
        """Of the cell that is found once so many `terms` of the data's trend are taken out."""
        spectra, data, _ = self._about_centre(self.data, terms)
        self._fit(spectra, choices)
        return float(
            (
                self._profiles(
                    self._estimate(self._refilled(spectra, data)[0]),
                    self.problem.forward.basis.depth,
                    self.radii,
                )
                ** 2
            ).sum()
        )

    def amplification(self) -> float:
        """The cell's fastest flow where the kernels reach, over the fastest that its data show directly."""
        depth, present = self.problem.forward.basis.depth, self.inversion.noise.present
        fastest = np.abs(self._profiles(self.mean, depth[covered(self.inversion, depth)], self.radii)).max()
        return float(
            fastest
            / (
                np.nanmax(np.abs(self.detrended[present]), axis=(1, 2))
                / self.problem.forward.strength[present]
            ).max()
        )

    def _fit(self, spectra: Array, choices: list[RadialModes]) -> None:
        """Set the weights of the data, and the prior that suits `spectra` best."""
        self.allowance = _ring_allowance(self, spectra)
        self.root = replace(self.plain, amplitude=self.plain.amplitude * np.sqrt(self.allowance(self.modes)))
        self.evidence = posterior.Evidence(
            self.modes, self.root.whiten(self.transfer), self._whitened(spectra)
        )
        self.posterior = max(
            (posterior.fit(self.problem, self.evidence, r) for r in choices), key=lambda p: p.log_likelihood
        )

    @property
    def nbytes(self) -> int:
        return 2 * self.transfer.nbytes + 3 * self.posterior.design.nbytes

    def cube(self) -> Cube:
        return self._cube(self.mean)

    def draw(self, member: int, draw: int) -> Cube:
        """A sample of the true flow, which depends only on the seed and these two numbers."""
        return self._cube(self.mean + self.posterior.deviations(self._generator(3, member, draw), 1)[0])

    def show(self, data: Array) -> Cube:
        """What this estimator, with its prior as it is, makes of other `data`."""
        return self._cube(
            self._estimate(self._refilled(*self._about_centre(data, self.terms)[:2], 2 * _REFILLS)[0])
        )

    def error(self) -> Array:
        """(component, depth, y, x): the standard deviation of the true flow about the cube, in m s⁻¹."""
        radius = np.hypot(self.y, self.x)
        fine = np.linspace(0, radius.max(), 2 * sum(radius.shape))
        on_pixels = self._variances(fine)[0] @ resampling(fine, radius.ravel(), degree=1).T.astype(np.float32)
        radial, swirl, upward = on_pixels.reshape(N_COMPONENTS, -1, *radius.shape)
        along_x = ratio(self.x**2, radius**2, 0.5)
        return np.sqrt(
            [swirl + along_x * (radial - swirl), radial + along_x * (swirl - radial), upward],
            dtype=np.float32,
        )

    def residual(self) -> Array:
        """The data less the cell seen through the kernels, as (channel, y, x). Gaps are NaN."""
        residual = self.detrended - self._on_window(self._fitted(self.mean))
        return np.where(self.inversion.noise.present[:, None, None], residual, np.nan).astype(np.float32)

    def record(self, member: int, residual: Array) -> Record:
        """The result's small variables."""
        problem, noise = self.problem, self.inversion.noise
        present, gaps = noise.present, np.isnan(self.detrended)
        flows, (variances, noise_variances) = (
            self._profiles(self.mean, problem.depths, self.radii),
            self._variances(self.radii),
        )
        # Means over the area that the cell fills.
        area = self.radii * (flows[0] ** 2).sum(axis=0) + 1e-300
        inside = self.radii * (np.cumsum(area) <= 0.95 * area.sum()) + 1e-9

        def by_component(squares: Array, weights: Array) -> Array:
            radial, swirl, upward = squares @ weights / weights.sum()
            return np.sqrt([(radial + swirl) / 2, (radial + swirl) / 2, upward])

        signal, error = by_component(flows**2, inside), by_component(variances, inside)
        recovered = (self.posterior.explained.reshape(len(self.mean), N_COMPONENTS, -1) != 0).any(axis=(0, 2))
        recovered = np.array([recovered[0], recovered[0], recovered[2]])
        chi_square = np.full(present.size, np.nan)
        chi_square[present] = np.nanmean(residual[present] ** 2, axis=(1, 2)) / noise.rms[present] ** 2
        record = {
            "rms": self.cube().rms(),
            "noise": by_component(noise_variances, inside),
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
            "kernel_leverage": np.array(self._leverage()),
            **self._displacement(),
            **self._numbers(member),
        }
        for name, flow, variance in zip(
            ("radial_flow", "tangential_flow", "vertical_flow"), flows, variances, strict=True
        ):
            record |= {name: flow, f"{name}_error": np.sqrt(variance)}
        return record

    def _about_centre(self, data: Array, terms: int) -> tuple[Array, Array, Convergence]:
        """y(k) as (mode, channel) with the centre as origin; `data` less their trend; and how the fill went.

        The trend has 3 `terms` for a plane, 1 for an offset, or none.
        """
        problem, present = self.problem, self.inversion.noise.present
        data = whole = np.where(present[:, None, None], data, 0).astype(float)
        if terms:
            add_planes(data, -self._trend(data, slopes=terms == 3), problem.window)
        convergence = Convergence()
        if not self.whole:
            whole, convergence = self.inversion.filler()(data)
        return self._transformed(whole), data, convergence

    def _trend(self, data: Array, *, slopes: bool) -> Array:
        """That of open data is taken from beyond the last radius, where a cell adds least to it."""
        far = (np.hypot(self.y, self.x) > 0.9 * self.radii[-1]) | self.problem.periodic
        return fit_planes(
            np.where(far, data, np.nan), self.problem.window, self.problem.channels.groups, slopes=slopes
        )

    def _refilled(self, spectra: Array, data: Array, count: int = _REFILLS) -> tuple[Array, Array]:
        """`spectra` with the cell and the likeliest noise in gaps and margins; and `data` less their trend.

        The first fill expects as much flow everywhere as in the cell, and invents flow that is not there.
        """
        problem, present = self.problem, self.inversion.noise.present[:, None, None]
        data = data.copy()
        for _ in range(0 if self.whole else count):
            fitted = self._fitted(self._estimate(spectra))
            left = np.where(present, data - self._on_window(fitted), 0)
            if not problem.periodic:
                planes = self._trend(left, slopes=True)
                for values in (data, left):
                    add_planes(values, -planes, problem.window)
            spectra = fitted + self._transformed(self._noise_filler(left)[0])
        return spectra, data

    @cached_property
    def _noise_filler(self) -> Filler:
        return noise_filler(self.inversion, Spectrum.white())

    def _transformed(self, whole: Array) -> Array:
        box = self.problem.box
        return box.transform(whole)[:, self.modes.index].T * self._shift() * np.sqrt(box.area)

    def _on_window(self, spectra: Array) -> Array:
        """The inverse of `_transformed`, on the observed part of the box."""
        box, window = self.problem.box, self.problem.window
        every = np.zeros((len(self.data), box.ny * box.columns), complex)
        every[:, self.modes.index] = (spectra * self._shift().conj() / np.sqrt(box.area)).T
        return box.restore(every)[:, : window.ny, : window.nx]

    def _shift(self) -> Array:
        """(mode, 1): moves the origin from the first pixel to the centre."""
        return np.exp(-1j * (self.modes.k_y * self.y[0, 0] + self.modes.k_x * self.x[0, 0]))[:, None]

    def _whitened(self, spectra: Array) -> Array:
        return self.root.whiten(spectra[..., None])[..., 0]

    def _estimate(self, spectra: Array) -> Array:
        return self.posterior.mean(self.evidence.projected(self._whitened(spectra), self.posterior.radial))

    def _fitted(self, amplitudes: Array) -> Array:
        """A x as (mode, channel), scaled like `spectra`."""
        basis = self.problem.forward.basis
        seen = (
            amplitudes.reshape(len(amplitudes), N_COMPONENTS, -1)
            @ (basis.analysis @ self._to_depths(basis.depth)).T
        )
        return matvec(
            self.transfer, self.posterior.radial.spectra(self.modes.k) @ seen.reshape(len(seen), -1)
        )

    def _to_depths(self, depths: Array) -> Array:
        assert self.problem.prior is not None
        return resampling(self.problem.prior.shapes.depth, depths)

    def _radial(self, radii: Array) -> Array:
        return self.posterior.radial.profiles(radii) * np.sqrt(self.problem.box.area)

    def _profiles(self, amplitudes: Array, depths: Array, radii: Array) -> Array:
        """(..., 3, depth, radius): radial, tangential and upward flow of (..., j, part · node)."""
        at_depths = amplitudes.reshape(*amplitudes.shape[:-1], N_COMPONENTS, -1) @ self._to_depths(depths).T
        return np.moveaxis(at_depths, -3, -1) @ self._radial(radii).swapaxes(1, 2)

    def _variances(self, radii: Array) -> tuple[Array, Array]:
        """(3, depth, radius) twice: the posterior's variance, and the part that the noise makes."""
        found, to_depths, radial = self.posterior, self._to_depths(self.problem.depths), self._radial(radii)
        count, nodes = len(self.mean), to_depths.shape[1]

        def squares(factor: Array) -> Array:
            rows = (to_depths @ factor.reshape(count, N_COMPONENTS, nodes, -1)).transpose(
                1, 2, 0, 3
            )  # (3, depth, j, m)
            return ((radial[:, None] @ (rows @ rows.swapaxes(2, 3))) * radial[:, None]).sum(axis=3)

        blocks = np.einsum(
            "jpdpe->pjde", found.prior.reshape(count, N_COMPONENTS, nodes, N_COMPONENTS, nodes)
        )
        prior = ((to_depths @ blocks) * to_depths).sum(axis=3).swapaxes(1, 2) @ radial.swapaxes(1, 2) ** 2
        # The weights allow for more than the noise, which is only this share of each number d.
        f = found.radial.spectra(self.modes.k) ** 2
        share = ratio((f / self.allowance(self.modes)).sum(axis=0), f.sum(axis=0))
        return np.maximum(prior - squares(found.explained), 0), squares(
            found.gain * np.sqrt(share)[:, None, None]
        )

    def _cube(self, amplitudes: Array) -> Cube:
        radius = np.hypot(self.y, self.x)
        distinct, place = np.unique(radius.round(9), return_inverse=True)
        horizontal, _, upward = self._radial(distinct).swapaxes(1, 2)[:, :, place.reshape(radius.shape)]
        cos, sin = horizontal * ratio(self.x, radius), horizontal * ratio(self.y, radius)
        fields = np.array([[cos, -sin], [sin, cos], [upward, 0 * upward]], np.float32)
        along, across, lift = (
            amplitudes.reshape(len(amplitudes), N_COMPONENTS, -1) @ self._to_depths(self.problem.depths).T
        ).transpose(1, 2, 0)
        profiles = np.array([np.hstack(pair) for pair in ((along, across), (along, across), (lift, lift))])
        return Cube(profiles, fields.reshape(N_COMPONENTS, -1, *radius.shape))

    def asymmetry(self) -> float:
        """The share of the data's power above the noise that differs around the rings, and so is no cell."""
        data, fitted = (
            self.plain.whiten(v[..., None])[..., 0] for v in (self.spectra, self._fitted(self.mean))
        )
        weight, count = self.modes.multiplicity, self.noise_power
        explained = weight @ (squared(data) - squared(data - fitted)).sum(axis=1)
        ring = np.round(self.modes.k / _RING_WIDTH).astype(int)
        # Ring by ring, or those where a floor overstates the noise would hide the others' excess.
        excess = np.maximum(np.bincount(ring, weight * (squared(data).sum(axis=1) - count)), 0).sum()
        return float(np.clip(1 - ratio(explained, excess), 0, 1))

    def _leverage(self) -> float:
        """About how many error bars the cell would move, for kernels that are wrong by a share of 1."""
        allowance, share = self.allowance.power.max(), np.hypot(_MODEL_ERROR, self.problem.kernel_error)
        return float(np.sqrt((allowance - 1) / allowance) / share)

    def _displacement(self) -> Record:
        """The shift (y, x) in Mm that would fit the cell better, to first order, and its significance."""
        fitted, data = (
            self.plain.whiten(v[..., None])[..., 0] for v in (self._fitted(self.mean), self.spectra)
        )
        k, weight = np.stack([self.modes.k_y, self.modes.k_x]), self.modes.multiplicity
        normal = (k * weight * squared(fitted).sum(axis=1)) @ k.T
        shift = -np.linalg.pinv(normal) @ (k * weight) @ (fitted.conj() * data).imag.sum(axis=1)
        typical_k = np.sqrt(ratio(np.trace(normal), weight @ squared(fitted).sum(axis=1)))
        return {
            "centre_y": shift[0],
            "centre_x": shift[1],
            "shift_significance": np.sqrt(abs(shift @ normal @ shift)),
            "shift_phase": np.hypot(*shift) * typical_k,
        }

    def _numbers(self, member: int) -> Record:
        """On depths of their own, where the kernels have weight, so that the result's do not matter."""
        basis = self.problem.forward.basis
        depths = np.linspace(max(basis.depth[0], min(0, basis.depth[-1] - 1)), basis.depth[-1], 400)
        depths = depths[: np.flatnonzero(covered(self.inversion, depths)).max(initial=2) + 1]
        draws = self.mean + self.posterior.deviations(self._generator(4, member), _DRAWS_FOR_NUMBERS)
        at_depths = draws.reshape(*draws.shape[:2], N_COMPONENTS, -1)[:, :, ::2].astype(
            np.float32
        ) @ self._to_depths(depths).T.astype(np.float32)
        radial = self._radial(self.radii).astype(np.float32)
        outflows = at_depths[:, :, 0].swapaxes(1, 2) @ radial[0].T
        return figures.intervals(
            outflows, at_depths[:, :, 1].swapaxes(1, 2) @ radial[2, 0], depths, self.radii
        )

    def _generator(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.problem.seed, spawn_key=stream))


def _ring_allowance(cell: Cell, spectra: Array) -> Spectrum:
    """``1 + ε² Q(|k|)`` on the noise, where Q is the whitened signal power of the whole ring.

    All modes of a ring share the error ε of the kernels, so averaging over them does not lessen it.
    """
    modes = cell.modes
    power = (
        squared(cell.plain.whiten(spectra[..., None])).sum(axis=(1, 2)) - cell.noise_power
    ) * modes.multiplicity
    k = np.arange(0, modes.k.max() + _RING_WIDTH, _RING_WIDTH / 2)
    signal = np.maximum(np.exp(-0.5 * ((k[:, None] - modes.k) / _RING_WIDTH) ** 2) @ power, 0)
    return Spectrum((k,), 1 + (_MODEL_ERROR**2 + cell.problem.kernel_error**2) * signal[:, None])
