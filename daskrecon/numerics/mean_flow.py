"""The horizontal mean of the flow, which is a problem in depth alone.

The mean of each channel over the map is ``ȳ = K m + n``, with K the kernels summed over x and y. Each
component of the profile m is a uniform flow with a flat prior, plus a Gaussian process with a Matérn 5/2
covariance. Its size s and its length are averaged over their posterior, so that what the data cannot show
keeps an error.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
from scipy.special import softmax

from daskrecon.numerics.arrays import Array, ratio, symmetric_root
from daskrecon.numerics.components import N_COMPONENTS
from daskrecon.numerics.forward import Forward
from daskrecon.numerics.grid import Grid, Modes
from daskrecon.numerics.noise.model import Noise
from daskrecon.numerics.noise.spectrum import Spectrum

_LENGTHS = np.array([0.25, 0.5, 1.0, 2.0])  # over the depth that the kernels reach
# s has a half-t hyperprior with 4 degrees of freedom (Gelman 2006, Bayesian Analysis 1, 515). Its scale is a
# tenth of the flow's RMS, as the Sun's 30 m/s of shear are of its supergranules' 300.
_SCALE_SHARE = 0.1
_SIZES = np.logspace(-5, 2, 71)  # over that scale
_LOG_HYPERPRIOR = np.log(_SIZES) - 2.5 * np.log1p(_SIZES**2 / 4)
_LEVELS = np.logspace(0, 6, 25)  # factors on the noise's power, with a hyperprior that falls as their square
_OWN_SHARE = 0.3  # of a kernel's square, for its channel to speak for a component
_SIDELOBES = 8  # of a window's transform along each axis; the rest holds 3% of its power
_FELT = 0.1  # of the strongest response. Travel times have a hundredth of it for the upflow.


@dataclass(frozen=True)
class MeanData:
    """All that the data say of the mean flow."""

    values: Array  # (channel,): ȳ; NaN for a missing channel
    covariance: Array  # (channel, channel): of n
    kernel: Array  # (channel, component, depth): K, in the data's unit per m s⁻¹ in each layer
    spread: Array  # (channel,): the RMS of the data about their mean

    def __getitem__(self, rows: Array) -> "MeanData":
        return MeanData(
            self.values[rows], self.covariance[np.ix_(rows, rows)], self.kernel[rows], self.spread[rows]
        )

    def feeling(self, component: int) -> Array:
        """(channel,): those that are present and feel mainly this component, if its mean is felt at all."""
        energy, size = (self.kernel**2).sum(axis=2), np.abs(self.kernel).sum(axis=2).max(axis=0)
        own = energy[:, component] > _OWN_SHARE * energy.sum(axis=1)
        return np.isfinite(self.values) & own & (size[component] > _FELT * size.max())

    def with_kernel_error(self, share: float) -> "MeanData":
        """Each kernel's integral may be wrong by `share`, which is further noise of ``(share · ȳ)²``."""
        return replace(self, covariance=self.covariance + np.diag(np.nan_to_num(share * self.values) ** 2))


@dataclass(frozen=True)
class ProfilePrior:
    variance: Array  # (component,): s², in m² s⁻²
    correlation: Array  # (component, depth, depth)
    noise_level: Array  # (component,): the power of the misfit, over that of the noise


@dataclass(frozen=True)
class Profile:
    """The posterior of m."""

    flow: Array  # (component · depth,) in m s⁻¹
    root: Array  # (component · depth, any): the covariance of its error is ``root @ root.T``
    gain: Array  # (component · depth, channel)


def noise_of_mean(noise: Noise, window: Grid, periodic: bool) -> Array:
    """(channel, channel): the covariance of the noise's mean over a `window`.

    It is ``∫ |W(k)|² N(k) d²k / (2π)²``, with W the window's transform; for a periodic one ``N(0) / area``.
    """
    origin = Modes.origin(window)
    if periodic:
        return noise.covariance(origin)[0].real / window.area
    twice = replace(window, ny=2 * window.ny, nx=2 * window.nx)  # It holds every lag within the window.
    waves_y, waves_x = (np.arange(1, min(2 * _SIDELOBES, n), 2) for n in window.shape)  # W is 0 at even ones.
    modes = Modes.outer(twice, np.hstack([-waves_y, 0, waves_y]), np.append(0, waves_x))
    weights = modes.multiplicity * (np.sinc(modes.waves_y / 2) * np.sinc(modes.waves_x / 2)) ** 2
    level = Spectrum.white(noise.level(origin)[0, 0])
    return np.average(replace(noise, level=level).covariance(modes).real, 0, weights) / window.area


def mean_data(values: Array, spread: Array, covariance: Array, forward: Forward) -> MeanData:
    """With K on the kernels' own depths."""
    kernel = forward.moments[0].reshape(len(values), N_COMPONENTS, -1) @ forward.basis.analysis
    return MeanData(np.where(np.diag(covariance) > 0, values, np.nan), covariance, kernel, spread)


def combined(members: list[MeanData]) -> MeanData:
    """The data of members that share one profile, each weighted by the inverse of its noise covariance."""
    count = members[0].values.size
    weight, sums = np.zeros((count, count)), np.zeros((count, 1 + members[0].kernel[0].size))
    for one in members:
        rows = np.isfinite(one.values)
        inverse = np.linalg.inv(one[rows].covariance)
        weight[np.ix_(rows, rows)] += inverse
        sums[rows] += inverse @ np.column_stack([one.values, one.kernel.reshape(count, -1)])[rows]
    known = np.diag(weight) > 0
    covariance = np.linalg.inv(weight + np.diag(~known))
    means = covariance @ sums
    spread = np.sqrt(np.mean([np.nan_to_num(one.spread) ** 2 for one in members], axis=0))
    # Weighting leaves rounding in the kernels that are zero.
    felt = np.any([one.kernel.any(axis=(1, 2)) for one in members], axis=0)[:, None, None]
    kernel = means[:, 1:].reshape(members[0].kernel.shape) * felt
    return MeanData(np.where(known, means[:, 0], np.nan), covariance, kernel, spread)


def profile_prior(members: list[MeanData], depth: Array) -> ProfilePrior:
    """The posterior means of the hyperparameters, for members that each have a profile of their own."""
    weight = np.cumsum(np.abs(members[0].kernel).sum(axis=(0, 1)))
    reach = max(np.interp(0.99 * weight[-1], weight, depth), depth[1]) - depth[0]
    lag = np.sqrt(5) * np.abs(np.subtract.outer(depth, depth)) / (reach * _LENGTHS[:, None, None])
    correlations = (1 + lag + lag**2 / 3) * np.exp(-lag)
    roots = np.array([symmetric_root(correlation) for correlation in correlations])
    variance, correlation = np.zeros(N_COMPONENTS), np.stack([correlations.mean(axis=0)] * N_COMPONENTS)
    level = np.ones(N_COMPONENTS)
    for component in range(N_COMPONENTS):
        if not (own := [one[one.feeling(component)] for one in members if one.feeling(component).any()]):
            continue
        sizes = _SIZES * np.sqrt(np.mean([_scale(one, component) ** 2 for one in own]))
        log_posterior = _LOG_HYPERPRIOR[:, None] - 2 * np.log(_LEVELS)
        chances = softmax(log_posterior + sum(_log_likelihood(one, component, roots, sizes) for one in own))
        shares = chances.sum(axis=2) @ _SIZES**2  # of each length in the variance
        variance[component] = chances.sum(axis=(0, 2)) @ sizes**2
        correlation[component] = np.tensordot(shares / shares.sum(), correlations, 1)
        level[component] = np.exp(chances.sum(axis=(0, 1)) @ np.log(_LEVELS))
    return ProfilePrior(variance, correlation, level)


def _scale(data: MeanData, component: int) -> float:
    """Of the hyperprior, in m s⁻¹. It is at least what a uniform flow leaves of the means."""
    kernel = data.kernel[:, component]
    uniform = kernel.sum(axis=1)
    left = data.values - uniform * ratio(uniform @ data.values, uniform @ uniform)
    power = (_SCALE_SHARE * data.spread) ** 2 + left**2 + np.diag(data.covariance)
    return float(np.sqrt(power.sum() / (np.abs(kernel).sum(axis=1) ** 2).sum()))


def _log_likelihood(data: MeanData, component: int, roots: Array, sizes: Array) -> Array:
    """(length, size, level): the marginal likelihood of what no uniform flow can change in the data."""
    whitening = np.linalg.inv(np.linalg.cholesky(data.covariance))
    kernel = whitening @ data.kernel[:, component]
    blind = scipy.linalg.null_space(kernel.sum(axis=1)[None]).T
    if not len(blind):
        return np.zeros((len(roots), 1, 1))
    vectors, values, _ = np.linalg.svd(blind @ kernel @ roots)
    values = np.pad(values, ((0, 0), (0, len(blind) - values.shape[1])))
    power = (blind @ whitening @ data.values @ vectors) ** 2  # (length, direction)
    variance = (values[:, None] * sizes[:, None])[:, :, None] ** 2 + _LEVELS[:, None]
    return -0.5 * (power[:, None, None] / variance + np.log(variance)).sum(axis=3)


def profile(data: MeanData, depth: Array) -> Profile:
    """The posterior of the mean flow, under the prior that these `data` choose."""
    prior = profile_prior([data], depth)
    feeling = np.array([data.feeling(component) for component in range(N_COMPONENTS)])
    rows = np.asarray(feeling.any(axis=0))
    raised = np.sqrt((feeling * prior.noise_level[:, None]).max(axis=0))[rows]
    whitening = np.linalg.inv(np.linalg.cholesky(data[rows].covariance * np.outer(raised, raised)))
    kernel = whitening @ data.kernel[rows].reshape(rows.sum(), -1)
    # m = B c. The coefficients c of the process have unit variance, and those of uniform flows no prior.
    process = scipy.linalg.block_diag(*map(symmetric_root, prior.variance[:, None, None] * prior.correlation))
    uniform = np.kron(np.eye(N_COMPONENTS), np.ones((depth.size, 1)))[:, feeling.any(axis=1)]
    uniform = uniform @ scipy.linalg.orth((kernel @ uniform).T, rcond=1e-6)
    basis = np.hstack([process, uniform * ratio(1.0, np.linalg.norm(kernel @ uniform, axis=0))])
    orthogonal, triangle = np.linalg.qr(np.vstack([kernel @ basis, np.eye(process.shape[1], basis.shape[1])]))
    root = basis @ np.linalg.inv(triangle)
    gain = np.zeros((len(basis), rows.size))
    gain[:, rows] = root @ orthogonal[: rows.sum()].T @ whitening
    return Profile(gain @ np.nan_to_num(data.values), root, gain)
