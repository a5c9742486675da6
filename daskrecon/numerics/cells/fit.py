"""Fit a cell to one member's data, one azimuthal harmonic after the other.

The means over circles are weighed by the sum of two covariances:

    P N Pᵀ        the noise of the data;
    ε² Σ s sᵀ     the error of the kernels, where s is the signal of one annulus. Maps mix the annuli of their
                  travel times, so for them it is ε² P Q N Pᵀ, with Q for the signal's power over the noise.

The cells of an average differ, and so do their neighbours, so another sample of cells would have another mean
flow. That *scatter* is a random flow, whose covariance is fitted to the average's samples of it. It is real,
so it takes no weight from the data, but it adds to the errors.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from daskrecon.numerics.arrays import Array, ratio, squared
from daskrecon.numerics.cells.circles import Reduction
from daskrecon.numerics.cells.forward import CellForward
from daskrecon.numerics.cells.posterior import Posterior, Whitened, whiten
from daskrecon.numerics.cells.prior import (
    CellPrior,
    cholesky,
    covariance_root,
    likely_priors,
    signal_covariance,
)
from daskrecon.numerics.components import N_COMPONENTS
from daskrecon.numerics.noise.model import Noise
from daskrecon.numerics.noise.spectrum import Spectrum

PRIORS = 12
_MODEL_ERROR = 0.005  # No profile of a real cell is a sum of the modes to better than this share.
_LEAST_NOISE = 1e-5  # of the data's largest value; it stands in for a sigma of 0
_BIN_WIDTH = 0.03  # rad Mm⁻¹ over which an inversion mixes its travel times alike


@dataclass(frozen=True)
class Scatter:
    """What an average knows of the cells that it is made of."""

    samples: Array  # (sample, channel, y, x): of its distance from the mean of infinitely many cells
    count: Array  # (channel, y, x): the cells in each pixel


@dataclass(frozen=True)
class HarmonicFit:
    """One harmonic of a cell, and the means over circles that it was fitted to."""

    reduction: Reduction
    kernels: Array  # R as (row, mode, part · rank)
    weights: Array  # W as (number, row)
    trends: Array  # (row, any)
    variance: Array  # (row,): of the noise and the scatter
    noise: Array  # (number, number): their covariance in ``W d``
    kernel_errors: Array  # (number, any): how ``W d`` moves if kernels are wrong by a share of 1
    posterior: Posterior
    log_likelihood: float  # over that of pure noise

    def estimate(self, data: Array) -> Array:
        """The flow (mode, part · node) that this gain makes of `data` (channel, y, x)."""
        return self.posterior.estimate((self.weights @ self.reduction.means(data))[None])[0]

    def misses(self, residuals: Array) -> Array:
        """Numbers (..., number) that have unit variance if `residuals` (..., channel, y, x) are noise."""
        scatter = self.posterior.scatter
        whitening = np.linalg.solve(covariance_root(scatter @ scatter.T), self.weights)
        return self.reduction.means(residuals) @ whitening.T

    def without_trends(self, means: Array, signal: Array) -> Array:
        """`means` (row,) less the trends that best explain how they differ from the `signal`."""
        weight = ratio(1.0, np.sqrt(self.variance))
        amounts = np.linalg.lstsq(self.trends * weight[:, None], (means - signal) * weight)[0]
        return means - self.trends @ amounts


def fit_cell(
    model: CellForward, data: Array, noise: Noise, kernel_error: float, scatter: Scatter | None = None
) -> list[HarmonicFit]:
    """Each harmonic of the cell in `data` (channel, y, x), fitted to what those before it leave.

    `kernel_error` is the share ε by which the kernels may be wrong.
    """
    known = ~np.isnan(data) & noise.present[:, None, None]
    floor = _LEAST_NOISE * (np.abs(data[known]).max() or 1.0)
    noise = replace(noise, sigma=np.maximum(noise.sigma, floor)).for_weighing(model.periodic)
    fits: list[HarmonicFit] = []
    for harmonic in range(len(model.circles.harmonics)):
        if fits:
            data = data - model.on_pixels(model.spectra(fits[-1].posterior.mean, harmonic - 1))
        fits.append(_fit_harmonic(model, harmonic, data, known, noise, kernel_error, scatter))
    return fits


def _fit_harmonic(
    model: CellForward,
    harmonic: int,
    data: Array,
    known: Array,
    noise: Noise,
    kernel_error: float,
    scatter: Scatter | None,
) -> HarmonicFit:
    (reduction, kernels), shapes = model.reduced(known, harmonic), model.shapes
    means, trends, used = reduction.means(data), _trends(model, reduction), reduction.used
    scale = np.ones(means.size) if scatter is None else _noise_scale(reduction, scatter.count, known)
    measured = reduction.noise(noise) * np.outer(scale, scale)
    profile = np.repeat(np.arange(reduction.shape[0]), reduction.shape[1])
    annulus = model.channels.annuli[model.circles.channels][profile]
    same_profile, same_annulus = (np.equal.outer(label, label) for label in (profile, annulus))

    def whitened_for(wrong: Array, guess: CellPrior) -> Whitened:
        covariance = (measured + wrong)[np.ix_(used, used)]
        return whiten(means[used], kernels[used], covariance, trends[used], shapes, guess)

    # The kernels' error grows with the signal. A first fit finds that, and takes the means for it meanwhile.
    shares = kernel_error**2 * same_annulus + _MODEL_ERROR**2 * same_profile
    detrended = means - trends @ (trends.T @ means)
    rough = whitened_for(np.outer(detrended, detrended) * shares, shapes.usual)
    numbers = rough.weights @ means[used]
    (prior,), _ = likely_priors(shapes, rough.kernels, numbers[None], rough.guess, 0)
    flow = Posterior(shapes, rough, [prior], numbers, np.zeros((numbers.size, 0))).mean
    signals = np.tensordot(_weighted_in_depth(model, flow), kernels, ([1, 2], [1, 2]))
    wrong = signals.T @ signals * shares
    if model.channels.are_maps and kernel_error:
        power = _power_over_noise(model, model.spectra(flow, harmonic), noise)
        wrong = kernel_error**2 * reduction.noise(noise.raised(power))
        wrong += _MODEL_ERROR**2 * signals.T @ signals * same_profile
    whitened = whitened_for(wrong, _between(prior, rough.guess))

    measured = measured * max(whitened.misfit, 1)
    varying = np.zeros((len(whitened.weights), 0))
    if scatter:
        samples = reduction.means(scatter.samples)[:, used] @ whitened.weights.T
        (prior,), _ = likely_priors(shapes, whitened.kernels, samples, whitened.guess, 0)
        factors = shapes.covariances(prior)
        measured += signal_covariance(kernels, *factors)
        varying = cholesky(signal_covariance(whitened.kernels, *factors))

    weights = np.zeros((len(whitened.weights), means.size))
    weights[:, used] = whitened.weights
    numbers = weights @ means
    priors, log_likelihood = likely_priors(shapes, whitened.kernels, numbers[None], whitened.guess, PRIORS)
    by_annulus = signals[:, None] * np.equal.outer(np.unique(annulus), annulus)
    return HarmonicFit(
        reduction,
        kernels,
        weights,
        trends,
        np.diag(measured).copy(),
        weights @ measured @ weights.T,
        weights @ by_annulus.reshape(-1, means.size).T,
        Posterior(shapes, whitened, priors, numbers, varying),
        log_likelihood,
    )


def _trends(model: CellForward, reduction: Reduction) -> Array:
    """(row, any): an orthonormal basis for what an offset of any channel, or in open maps a plane, adds."""
    y, x = np.meshgrid(model.circles.y, model.circles.x, indexing="ij") / model.circles.distances[-1]
    patterns = np.array([np.ones_like(y), y, x][: 1 if model.periodic else 3])
    shown = reduction.of_each_channel(patterns, len(model.channels))
    vectors, sizes, _ = scipy.linalg.svd(shown.reshape(-1, shown.shape[2]).T, full_matrices=False)
    return vectors[:, sizes > 1e-7]


def _noise_scale(reduction: Reduction, count: Array, known: Array) -> Array:
    """(row,): the noise on each circle over `sigma`, which is a mean over pixels with more or fewer cells."""
    variance = ratio(known * 1.0, np.nan_to_num(count))
    mean = ratio(variance.sum(axis=(1, 2)), known.sum(axis=(1, 2)))
    return np.sqrt(reduction.typical(np.where(variance > 0, ratio(variance, mean[:, None, None]), 1)))


def _weighted_in_depth(model: CellForward, flow: Array) -> Array:
    """(3, mode, part · rank): the `flow` as kernels see it that are wrong by ``cos(n π u)``, for n up to 2.

    u runs from 0 to 1 over the nodes in depth. The three variances fall by halves, and add up to 1.
    """
    parts = flow.reshape(len(flow), N_COMPONENTS, -1)
    waves = np.cos(np.pi * np.outer(np.arange(3), np.linspace(0, 1, parts.shape[2])))
    factors = waves * np.sqrt(np.array([4, 2, 1]) / 7 / (waves**2).mean(axis=1))[:, None]
    return (parts * factors[:, None, None]).reshape(-1, *flow.shape) @ model.shapes.projection.T


def _power_over_noise(model: CellForward, spectra: Array, noise: Noise) -> Spectrum:
    """``Q(|k|) = Σ sᴴ N⁻¹ s`` over a bin of wavenumber, for the signal s of `CellForward.spectra`.

    Maps are mixtures of travel times, so the error of one kernel can show in any map, as its noise does.
    """
    modes = model.wavevectors
    power = squared(noise.root(modes).whiten(spectra[..., None].astype(complex))).sum(axis=(1, 2))
    k = np.arange(0, modes.k.max() + 4 * _BIN_WIDTH, _BIN_WIDTH / 2)
    near = np.exp(-0.5 * ((k[:, None] - modes.k) / _BIN_WIDTH) ** 2)
    return Spectrum((k,), (near @ (power * modes.multiplicity) / model.box.area)[:, None])


def _between(fitted: CellPrior, usual: CellPrior) -> CellPrior:
    """The `fitted` prior with a tenth of the `usual` shares added, so that no shape is lost from sight."""
    radial = fitted.radial + 0.1 * usual.radial * fitted.radial.sum() / usual.radial.sum()
    return CellPrior(radial, fitted.depth + 0.1 * usual.depth * np.mean(fitted.depth / usual.depth))
