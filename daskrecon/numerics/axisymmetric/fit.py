"""Fit the modes of one cell to a member's data, whose trend, edges and gaps depend on that cell in turn."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from daskrecon.numerics.arrays import Array, matvec, ratio, resampling, squared
from daskrecon.numerics.axisymmetric import posterior
from daskrecon.numerics.axisymmetric.radial import Harmonic, RadialModes
from daskrecon.numerics.components import N_COMPONENTS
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


def radii_of(problem: Problem) -> Array:
    """Of the profiles, in Mm: half a pixel apart, out to the nearest edge."""
    assert problem.centre is not None
    window, (y, x) = problem.window, problem.centre
    reach = min(y, x, (window.ny - 1) * window.dy - y, (window.nx - 1) * window.dx - x)
    return np.arange(0, reach + 1e-6, min(window.dy, window.dx) / 2)


@dataclass(frozen=True)
class Term:
    """One azimuthal harmonic of the cell."""

    harmonic: Harmonic
    evidence: posterior.Evidence
    posterior: posterior.Posterior


class CellFit:
    """The posterior of the cell in `data` (channel, y, x). Its amplitudes are on (term, j, part · node)."""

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
        self.trend = 1 if problem.periodic else min((3, 1, 0), key=lambda n: self._strength(n, middle))
        self.spectra, self.detrended, self.convergence = self._about_centre(data, self.trend)
        for some, orders in [(middle, 0)] * (not self.whole) + [(choices, problem.azimuthal_orders)]:
            self._fit(self.spectra, some, orders)
            self.spectra, self.detrended = self._refilled(self.spectra, self.detrended)
        self.mean = self._estimate(self.spectra)

    @property
    def radial(self) -> RadialModes:
        return self.terms[0].posterior.radial

    @property
    def log_likelihood(self) -> float:
        """Over that of pure noise."""
        return sum(term.posterior.log_likelihood for term in self.terms)

    def amplitudes_of(self, data: Array) -> Array:
        """What this estimator, with its prior as it is, makes of other `data`."""
        return self._estimate(self._refilled(*self._about_centre(data, self.trend)[:2], 2 * _REFILLS)[0])

    def to_depths(self, depths: Array) -> Array:
        """(depth, node)."""
        assert self.problem.prior is not None
        return resampling(self.problem.prior.shapes.depth, depths)

    def at_depths(self, amplitudes: Array, depths: Array) -> Array:
        """(..., part, depth, j), from (..., j, part · node), for modes of unit amplitude in real space."""
        parts = amplitudes.reshape(*amplitudes.shape[:-1], N_COMPONENTS, -1) @ self.to_depths(depths).T
        return np.moveaxis(parts, -3, -1) * np.sqrt(self.problem.box.area)

    def profiles(self, amplitudes: Array, depths: Array) -> Array:
        """(3, depth, radius): the radial, tangential and upward flow, as means over circles."""
        return self.at_depths(amplitudes[0], depths) @ self.radial.profiles(self.radii).swapaxes(1, 2)

    def _strength(self, trend: int, choices: list[RadialModes]) -> float:
        """Of the round cell that is found once so many terms of the data's `trend` are taken out."""
        spectra, data, _ = self._about_centre(self.data, trend)
        self._fit(spectra, choices, 0)
        amplitudes = self._estimate(self._refilled(spectra, data)[0])
        return float((self.profiles(amplitudes, self.problem.forward.basis.depth) ** 2).sum())

    def amplification(self) -> float:
        """The cell's fastest flow where the kernels reach, over the fastest that its data show directly."""
        depth, present = self.problem.forward.basis.depth, self.inversion.noise.present
        fastest = np.abs(self.profiles(self.mean, depth[covered(self.inversion, depth)])).max()
        return float(
            fastest
            / (
                np.nanmax(np.abs(self.detrended[present]), axis=(1, 2))
                / self.problem.forward.strength[present]
            ).max()
        )

    def _fit(self, spectra: Array, choices: list[RadialModes], orders: int) -> None:
        """Set the weights of the data, and for each harmonic the prior that suits `spectra` best.

        Harmonics are orthogonal if the instrument is isotropic, so each is fitted to what those before leave.
        """
        self.allowance = self._ring_allowance(spectra)
        self.root = replace(self.plain, amplitude=self.plain.amplitude * np.sqrt(self.allowance(self.modes)))
        transfer, self.terms = self.root.whiten(self.transfer), list[Term]()
        for harmonic in Harmonic.up_to(orders):
            left = spectra - self._fitted(self._estimate(spectra)) if self.terms else spectra
            evidence = posterior.Evidence(self.modes, transfer, self._whitened(left), harmonic.on(self.modes))
            fits = (
                posterior.fit(self.problem, evidence, one)
                for one in ([self.radial] if self.terms else choices)
            )
            self.terms.append(Term(harmonic, evidence, max(fits, key=lambda one: one.log_likelihood)))

    def residual(self) -> Array:
        """The data less the cell seen through the kernels, as (channel, y, x). Gaps are NaN."""
        residual = self.detrended - self._on_window(self._fitted(self.mean))
        return np.where(self.inversion.noise.present[:, None, None], residual, np.nan).astype(np.float32)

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
        amplitudes = []
        for term in self.terms:
            amplitudes.append(
                term.posterior.mean(term.evidence.projected(self._whitened(spectra), self.radial))
            )
            spectra = spectra - self._seen(term, amplitudes[-1])
        return np.array(amplitudes)

    def _fitted(self, amplitudes: Array) -> Array:
        """A x as (mode, channel), scaled like `spectra`."""
        return np.sum([self._seen(*pair) for pair in zip(self.terms, amplitudes, strict=True)], axis=0)

    def _seen(self, term: Term, amplitudes: Array) -> Array:
        basis = self.problem.forward.basis
        seen = (
            amplitudes.reshape(len(amplitudes), N_COMPONENTS, -1)
            @ (basis.analysis @ self.to_depths(basis.depth)).T
        )
        flow = self.radial.spectra(self.modes.k) @ seen.reshape(len(seen), -1)
        return matvec(self.transfer, flow) * term.evidence.harmonic[:, None]

    def asymmetry(self) -> float:
        """The share of the data's power above the noise that the cell's modes do not explain."""
        data, fitted = (
            self.plain.whiten(v[..., None])[..., 0] for v in (self.spectra, self._fitted(self.mean))
        )
        weight, count = self.modes.multiplicity, self.noise_power
        explained = weight @ (squared(data) - squared(data - fitted)).sum(axis=1)
        ring = np.round(self.modes.k / _RING_WIDTH).astype(int)
        # Ring by ring, or those where a floor overstates the noise would hide the others' excess.
        excess = np.maximum(np.bincount(ring, weight * (squared(data).sum(axis=1) - count)), 0).sum()
        return float(np.clip(1 - ratio(explained, excess), 0, 1))

    def kernel_leverage(self) -> float:
        """About how many error bars the cell would move, for kernels that are wrong by a share of 1."""
        allowance, share = self.allowance.power.max(), np.hypot(_MODEL_ERROR, self.problem.kernel_error)
        return float(np.sqrt((allowance - 1) / allowance) / share)

    def displacement(self) -> Record:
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

    def _ring_allowance(self, spectra: Array) -> Spectrum:
        """``1 + ε² Q(|k|)`` on the noise, where Q is the whitened signal power of the whole ring.

        All modes of a ring share the error ε of the kernels, so averaging over them does not lessen it.
        """
        modes = self.modes
        power = (
            squared(self.plain.whiten(spectra[..., None])).sum(axis=(1, 2)) - self.noise_power
        ) * modes.multiplicity
        k = np.arange(0, modes.k.max() + _RING_WIDTH, _RING_WIDTH / 2)
        signal = np.maximum(np.exp(-0.5 * ((k[:, None] - modes.k) / _RING_WIDTH) ** 2) @ power, 0)
        return Spectrum((k,), 1 + (_MODEL_ERROR**2 + self.problem.kernel_error**2) * signal[:, None])
