"""From a fitted cell to what a result holds of it: cube, profiles, errors, averaging kernels and figures.

All errors are standard deviations over the same draws from the posterior. The variables that have one value
for each depth are RMS values *inside the cell*, which is out to twice the radius of its fastest flow.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from daskrecon.numerics.arrays import Array, matvec, ratio, resampling, squared
from daskrecon.numerics.cells import figures
from daskrecon.numerics.cells.fit import PRIORS, HarmonicFit, Scatter, fit_cell
from daskrecon.numerics.cells.forward import CellForward
from daskrecon.numerics.components import N_COMPONENTS
from daskrecon.numerics.cube import Cube
from daskrecon.numerics.edges.box import near_edges
from daskrecon.numerics.edges.trend import add_planes, fit_planes
from daskrecon.numerics.noise.model import Noise
from daskrecon.numerics.resolution import Record, covered, kernel_figures, stands_out

_DRAWS_PER_PRIOR = 64
_PEAK_REACH, _PEAK_POINTS = 15.0, 41  # Mm from the centre within which the divergence is searched
_METRES = 1e6  # in a Mm
_NOISE_MARGIN = 1.5  # A residual counts as signal only beyond this many times the variance of the noise.
_SHIFT, _SHIFT_SIGNIFICANCE = 0.15, 5.0  # radians of the cell's typical wave; standard deviations
_NO_CELL = 0.7  # With more of the signal outside the cell, no depth is reliable.
FLOWS = ("radial_flow", "tangential_flow", "vertical_flow")


@dataclass(frozen=True)
class Cell:
    """The posterior of one member's cell. A flow is (harmonic, mode, part · node)."""

    model: CellForward
    fits: list[HarmonicFit]
    data: Array  # (channel, y, x), NaN in gaps and missing channels
    noise: Noise
    scatter: Scatter | None
    depths: Array  # of the result, Mm
    seed: int

    @classmethod
    def fitted(
        cls,
        model: CellForward,
        data: Array,
        noise: Noise,
        scatter: Scatter | None,
        *,
        kernel_error: float,
        depths: Array,
        seed: int,
    ) -> "Cell":
        data = np.where(noise.present[:, None, None], data, np.nan).astype(float)
        return cls(
            model, fit_cell(model, data, noise, kernel_error, scatter), data, noise, scatter, depths, seed
        )

    @property
    def nbytes(self) -> int:
        return self.data.nbytes + sum(fit.kernels.nbytes for fit in self.fits)

    @cached_property
    def mean(self) -> Array:
        return np.array([fit.posterior.mean for fit in self.fits])

    def cube(self) -> Cube:
        return self._cube(self.mean)

    def draw(self, member: int, draw: int) -> Cube:
        """A sample of the true flow, which depends only on the seed and these two numbers."""
        generator = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(3, member, draw)))
        return self._cube(
            np.array([fit.posterior.draws(draw % PRIORS, 1, generator)[0] for fit in self.fits])
        )

    def show(self, data: Array) -> Cube:
        """The cube that the same gain makes of other `data` (channel, y, x)."""
        flows = []
        for harmonic, fit in enumerate(self.fits):
            flows.append(fit.estimate(data))
            data = data - self.model.on_pixels(self.model.spectra(flows[-1], harmonic))
        return self._cube(np.array(flows))

    def outcome(self, models: Array | None) -> tuple[Record, Record]:
        """The small variables, and the `error` and `residual` on pixels. `models` are noise-free data."""
        draws, spectra = self._draws(), sum(map(self.model.spectra, self.mean, range(len(self.fits))))
        signal = self.model.on_pixels(np.asarray(spectra))
        residual, error = self._without_planes(self.data - signal), np.sqrt(self._variance(draws - self.mean))
        record = self._flows(draws) | self._inside(error) | self._kernels() | self._figures(draws)
        record |= (
            self._means(models) | self._fit(signal, residual) | self._shift(np.asarray(spectra), residual)
        )
        resolved = record["recovered"][:, None] & covered(self.model.forward, self.noise.present, self.depths)
        resolved &= not self.model.forward.assumed and record["asymmetry"] < _NO_CELL
        record["reliable"] = resolved & stands_out(record["rms"], record["noise"], record["rms_error"])
        return record, {"error": error, "residual": residual.astype(np.float32)}

    # The flow in space

    def _at_depths(self, flows: Array, depths: Array) -> Array:
        """(..., part, depth, mode), from (..., mode, part · node)."""
        to_depths = resampling(self.model.depth_shapes.depth, depths).astype(flows.dtype)
        parts = flows.reshape(-1, to_depths.shape[1]) @ to_depths.T
        return np.moveaxis(parts.reshape(*flows.shape[:-1], N_COMPONENTS, -1), -3, -1)

    def _by_component(self, flows: Array) -> list[Array]:
        """For each component the amounts (..., depth, any) of the model's `fields`."""
        parts = np.moveaxis(self._at_depths(flows, self.depths), -4, -2)  # ..., part, depth, harmonic, mode
        along, across, lift = np.moveaxis(parts.reshape(*parts.shape[:-2], -1), -3, 0)
        horizontal = np.concatenate([along, across], axis=-1)
        return [horizontal, horizontal, lift]

    def _cube(self, flow: Array) -> Cube:
        profiles = np.zeros((N_COMPONENTS, self.depths.size, self.model.cube_fields.shape[1]))
        for own, amounts in zip(profiles, self._by_component(flow), strict=True):
            own[:, : amounts.shape[1]] = amounts
        return Cube(profiles, self.model.cube_fields)

    def _draws(self) -> Array:
        generator = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(4,)))
        draws = np.empty((PRIORS, _DRAWS_PER_PRIOR, *self.mean.shape), np.float32)
        for prior, harmonic in np.ndindex(PRIORS, len(self.fits)):
            draws[prior, :, harmonic] = self.fits[harmonic].posterior.draws(
                prior, _DRAWS_PER_PRIOR, generator
            )
        return draws.reshape(-1, *self.mean.shape)

    def _variance(self, deviations: Array) -> Array:
        """(component, depth, y, x): the mean square of the flows `deviations`."""
        variance = np.empty((N_COMPONENTS, self.depths.size, *self.data.shape[1:]), np.float32)
        for c, amounts in enumerate(self._by_component(deviations.astype(np.float32))):
            fields = self.model.fields[c].reshape(amounts.shape[2], -1)
            for plane, rows in zip(variance[c], amounts.swapaxes(0, 1), strict=True):
                plane.flat = np.einsum("jp,jp->p", rows.T @ rows @ fields, fields) / len(rows)
        return np.maximum(variance, 0)

    def _flows(self, draws: Array) -> Record:
        """The round part of the flow, in radius and depth."""
        profiles = self.model.profiles
        mean, spread = (
            self._at_depths(one, self.depths) for one in (self.mean[0], draws[:, 0] - self.mean[0])
        )
        covariance = spread.transpose(1, 2, 3, 0) @ spread.transpose(1, 2, 0, 3) / len(spread)
        errors = np.sqrt(np.abs((profiles[:, None] @ covariance * profiles[:, None]).sum(axis=-1)))
        flows = mean @ profiles.swapaxes(1, 2)
        return dict(zip((*FLOWS, *(f"{name}_error" for name in FLOWS)), (*flows, *errors), strict=True))

    @cached_property
    def _covered(self) -> Array:
        """Even depths from the surface down to where the kernels have weight, whatever the result's are."""
        forward, (top, bottom) = self.model.forward, self.model.forward.basis.depth[[0, -1]]
        depths = np.linspace(max(top, min(0, bottom - 1)), bottom, 400)
        last = np.flatnonzero(covered(forward, self.noise.present, depths)).max(initial=2)
        return np.linspace(depths[0], depths[last], 160)

    @cached_property
    def _pattern(self) -> tuple[Array, float]:
        """The amounts of the modes in the cell's leading pattern in radius, and where that flows fastest.

        Where the data show no cell, it is the prior's pattern.
        """
        posterior, radii = self.fits[0].posterior, self.model.radii
        along = self._at_depths(self.mean[0], self._covered)[0]
        prior = np.mean([self.model.shapes.covariances(prior)[0] for prior in posterior.priors], axis=0)
        moments = along.T @ along / len(along) if self.fits[0].log_likelihood > figures.DETECTED else prior
        outflow = self.model.profiles[0]
        pattern = moments @ outflow.T @ np.linalg.eigh(outflow @ moments @ outflow.T)[1][:, -1]
        return pattern, float(radii[1 + np.abs(outflow @ pattern)[1:].argmax()])

    def _inside(self, error: Array) -> Record:
        """RMS values inside the cell, for each component and depth."""
        circles = self.model.circles
        radius = 2.0001 * max(self._pattern[1], circles.distances[1])  # Pixels on the rim are inside.
        inside = np.hypot(circles.y[:, None], circles.x) <= radius
        products = [fields[:, inside] @ fields[:, inside].T / inside.sum() for fields in self.model.fields]

        def mean_square(flows: Array) -> Array:
            pairs = zip(self._by_component(flows), products, strict=True)
            return np.abs([(amounts @ product * amounts).sum(axis=(0, 2)) for amounts, product in pairs])

        noise, moved = np.zeros((2, N_COMPONENTS, self.depths.size))
        for harmonic, fit in enumerate(self.fits):
            values, vectors = np.linalg.eigh(fit.noise)
            for total, causes in ((noise, vectors * np.sqrt(np.abs(values))), (moved, fit.kernel_errors)):
                flows = np.zeros((causes.shape[1], *self.mean.shape), np.float32)
                flows[:, harmonic] = np.tensordot(causes.T, fit.posterior.gain, 1)
                total += mean_square(flows)
        rms_error = np.sqrt((error[..., inside] ** 2).mean(axis=-1, dtype=float))
        # Whether the data move each part at all: the horizontal components take the first two.
        moves = self.fits[0].posterior.gain.reshape(-1, N_COMPONENTS, self.mean.shape[-1] // N_COMPONENTS)
        along, across, lift = np.count_nonzero(moves, axis=(0, 2)) > 0
        return {
            "inside_radius": np.array(radius),
            "rms": np.sqrt(mean_square(self.mean[None])),
            "noise": np.sqrt(noise),
            "rms_error": rms_error,
            "kernel_leverage": ratio(np.sqrt(moved), rms_error),
            "recovered": np.array([along or across, along or across, lift]),
        }

    # Averaging kernels

    @property
    def targets(self) -> Array:
        """(component, (y, x)): the places in Mm whose averaging kernels are given.

        They are those of the fastest radial flow on the x axis and on the y axis, and the centre.
        """
        return self._pattern[1] * np.array([[0, 1], [1, 0], [0, 0]])

    @cached_property
    def _at_targets(self) -> tuple[Array, Array]:
        """(component, mode): each mode's flow at the `targets`; and the gain (component, depth, number)."""
        outflow, _, upflow = self.model.profiles
        modes = np.array([*outflow[np.searchsorted(self.model.radii, [self._pattern[1]] * 2)], upflow[0]])
        gain = self._at_depths(self.fits[0].posterior.gain, self.depths)[:, [0, 0, 2]]
        return modes, np.einsum("ncdj,cj->cdn", gain, modes)

    def _kernels(self) -> Record:
        """``F = G R`` at the `targets`, for a flow that has the cell's own pattern in radius.

        In the columns of x and y stand the radial and the tangential flow, as they lie at the target.
        """
        basis, modes, (at_targets, gain) = self.model.forward.basis, self.model.modes, self._at_targets
        rows = np.tensordot(gain, self.fits[0].posterior.whitened.kernels, 1)
        rows = rows.reshape(*rows.shape[:3], N_COMPONENTS, -1) @ (basis.analysis / basis.thickness)
        rows = np.moveaxis(rows, 2, -1)  # component, depth, part, flow depth, mode
        to_flows = np.array(
            [np.eye(3), [[0, -1, 0], [1, 0, 0], [0, 0, 1]], [[0.5, 0, 0], [0.5, 0, 0], [0, 0, 1]]]
        )
        pattern = self._pattern[0]
        kernels = np.einsum("cfp,cdpz->cdfz", to_flows, rows @ pattern) / (at_targets @ pattern)[:, None]

        # The kernel's own amounts of each mode give the integrals of its square.
        k = np.linspace(0, modes.k_max, 8 * modes.k.size)
        f = modes.spectra(k)
        plain, by_k2, by_k4 = (f.T * k ** (1 + power) @ f for power in (0, 2, 4))
        energy, curvature = np.empty((2, *rows.shape[:4]))
        for part, (norm, weighted) in enumerate([(plain, by_k2), (plain, by_k2), (by_k2, by_k4)]):
            amounts = rows[:, :, part] @ np.linalg.pinv(norm, 1e-8)
            energy[:, :, part] = (amounts @ norm * amounts).sum(axis=-1) * basis.thickness
            curvature[:, :, part] = (amounts @ weighted * amounts).sum(axis=-1) * basis.thickness
        own = range(N_COMPONENTS), slice(None), [0, 0, 2]
        moments = [energy[own] @ basis.depth, energy[own] @ (basis.depth**2 + basis.thickness**2 / 12)]
        shape = kernels[range(N_COMPONENTS), :, range(N_COMPONENTS)]
        by_component = energy.sum(axis=-1).swapaxes(1, 2)
        by_component[1] = by_component[1, [1, 0, 2]]
        return kernel_figures(
            basis, kernels, shape, by_component, np.array([*moments, curvature[own].sum(axis=-1)]), modes.k[0]
        ) | {"kernel_wavenumber": np.zeros(N_COMPONENTS)}

    def full_kernel(self, component: int, depth: int) -> Array:
        """The kernel (flow component, flow depth, y, x) in Mm⁻³ of the round flow at one of the `targets`.

        It is ``G P A``, on the model's box with the cell's centre in the middle.
        """
        model, fit, box = self.model, self.fits[0], self.model.box
        rows = self._at_targets[1][component, depth] @ fit.weights
        spectra = model.circles.transform(fit.reduction.pixel_weights(rows, len(model.channels)), box)
        parts = np.einsum("ck,kcs->ks", spectra[:, model.places].conj(), model.transfer)
        return model.kernel_of(parts)

    # The data, and how well the cell explains them

    def _means(self, models: Array | None) -> Record:
        """The means over circles without their trends; and the χ² of `models` in all harmonics."""
        fit, shape = self.fits[0], self.fits[0].reduction.shape
        signal = np.tensordot(fit.kernels, self.mean[0] @ self.model.shapes.projection.T, 2)

        def shown(means: Array) -> Array:
            return np.where(fit.reduction.used, means, np.nan).reshape(*means.shape[:-1], *shape)

        record = {
            "azimuthal_mean": shown(fit.without_trends(fit.reduction.means(self.data), signal)),
            "azimuthal_mean_error": shown(np.sqrt(fit.variance)),
            "azimuthal_mean_fit": shown(signal),
        }
        if models is None:
            return record
        misses = np.hstack([one.misses(self.data - models) for one in self.fits])
        return record | {
            "model_azimuthal_mean": shown(fit.reduction.means(models)),
            "model_chi_square": (misses**2).sum(axis=1),
            "model_degrees_of_freedom": np.array(misses.shape[1]),
        }

    def _without_planes(self, maps: Array) -> Array:
        window, maps = self.model.window, maps.copy()
        add_planes(
            maps, -fit_planes(maps, window, np.arange(len(maps)), slopes=not self.model.periodic), window
        )
        return maps

    def _fit(self, signal: Array, residual: Array) -> Record:
        model, present, gaps = self.model, self.noise.present, np.isnan(self.data)

        def mean_square(maps: Array) -> Array:
            return np.where(gaps, 0, maps**2).sum(axis=(-2, -1))[..., present] / (~gaps[present]).sum(
                axis=(1, 2)
            )

        left, variance = mean_square(residual), self.noise.rms[present] ** 2
        chi_square = np.full(present.size, np.nan)
        chi_square[present] = ratio(left, variance, np.nan)
        if self.scatter:
            variance = np.maximum(variance, mean_square(np.nan_to_num(self.scatter.samples)).mean(axis=0))
        weight = 1 / np.maximum(variance, 1e-6 * mean_square(self.data).max() + 1e-300)
        unexplained = max(weight @ (left - _NOISE_MARGIN * variance), 0)
        return {
            "sigma": np.where(present, self.noise.sigma, np.nan),
            "chi_square": chi_square,
            "asymmetry": ratio(unexplained, unexplained + weight @ mean_square(signal)),
            "misfit": np.array(self.fits[0].posterior.whitened.misfit),
            "log_likelihood": np.array(sum(max(fit.log_likelihood, 0) for fit in self.fits)),
            "gap": gaps[present].max(axis=0),
            "near_edge": near_edges(gaps[present], model.window, model.periodic, model.forward.width),
            "converged": np.array(True),
            "iterations": np.array(0),
            "k_max": np.array(model.k_max),
        }

    def _shift(self, spectra: Array, residual: Array) -> Record:
        """The shift of the cell that would fit best, to first order, and whether it matters."""
        model, modes, known = self.model, self.model.wavevectors, ~np.isnan(residual)
        slopes = np.array([model.on_pixels(-1j * k[:, None] * spectra) for k in (modes.k_y, modes.k_x)])
        weight = known * self.noise.row_weights[:, None, None] ** 2
        normal = np.tensordot(slopes * weight, slopes, ([1, 2, 3], [1, 2, 3]))
        solver = np.tensordot(np.linalg.pinv(normal), slopes * weight, 1)
        shift = np.tensordot(solver, np.nan_to_num(residual), 3)
        power = squared(spectra) @ self.noise.row_weights**2 * modes.multiplicity
        phase = np.hypot(*shift) * np.sqrt(ratio(power @ modes.k**2, power.sum()))
        along = np.tensordot(ratio(shift, np.hypot(*shift)), solver, 1)
        matters = phase > _SHIFT and np.hypot(*shift) > _SHIFT_SIGNIFICANCE * self._deviation(along)
        return {"centre_y": shift[0], "centre_x": shift[1], "off_centre": np.array(matters)}

    def _deviation(self, weights: Array) -> float:
        """The standard deviation of the sum of the data with these `weights` (channel, y, x)."""
        box, variance = self.model.box, 0.0
        every, spectra = box.modes(), self.model.circles.transform(weights, box).T
        for start in range(0, len(every), 1024):
            modes, rows = every[start : start + 1024], spectra[start : start + 1024]
            variance += modes.multiplicity @ (
                rows.conj() * matvec(self.noise.covariance(modes), rows)
            ).real.sum(axis=1)
        samples = np.nan_to_num(self.scatter.samples) if self.scatter else weights[None] * 0
        return float(np.sqrt(max(variance / box.area, np.mean(np.tensordot(samples, weights, 3) ** 2))))

    def _figures(self, draws: Array) -> Record:
        modes, radii, depths = self.model.modes, self.model.radii, self._covered
        along, across, lift = self._at_depths(draws[:, 0], depths).swapaxes(0, 1)
        radii = radii[radii <= max(3 * self._pattern[1], radii[2])]
        horizontal, _, upward = self.model.profiles[:, : radii.size].astype(np.float32)
        detected = sum(max(fit.log_likelihood, 0) for fit in self.fits) > figures.DETECTED
        found = figures.round_figures(
            along @ horizontal.T, across @ horizontal.T, lift @ upward[0], depths, radii, detected
        )
        if len(self.fits) == 1:
            return found
        offsets = min(_PEAK_REACH, self.model.radii[-1]) * np.linspace(-1, 1, _PEAK_POINTS)
        places = np.meshgrid(offsets, offsets, indexing="ij")
        fields = -np.array([modes.fields(h, *places)[2] for h in self.model.circles.harmonics]) / _METRES

        def divergence(flows: Array, at: Array) -> Array:
            """(draw, depth, y, x)."""
            return np.tensordot(self._at_depths(flows, at)[:, :, 0], fields, ([1, 3], [0, 1]))

        coarse = divergence(draws[:: len(draws) // 48], depths[::4])
        level = (np.abs(coarse.mean(axis=0)) - coarse.std(axis=0)).max(axis=(1, 2)).argmax()
        peaks = divergence(draws, depths[::4][[level]])[:, 0]
        return found | figures.divergence_figures(peaks, offsets, detected)
