"""Learn the prior from the data: fit its weights, and decide where the signal ends."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from daskrecon.numerics.arrays import Array, ratio, resampling, squared
from daskrecon.numerics.components import N_COMPONENTS
from daskrecon.numerics.forward import Forward, compass
from daskrecon.numerics.grid import Grid
from daskrecon.numerics.mean_flow import profile_prior
from daskrecon.numerics.noise.spectrum import Spectrum
from daskrecon.numerics.prior.bin_fit import TAPER_OFFSETS, Bin, Likelihood, NoiseRange
from daskrecon.numerics.prior.bins import bin_edges
from daskrecon.numerics.prior.covariance import SIGNIFICANT, Prior
from daskrecon.numerics.prior.shapes import Shapes
from daskrecon.numerics.prior.survey import Survey
from daskrecon.numerics.prior.weights import CLEAR, Candidates, candidates_of, fit_bin, fit_centre

_CHANCE = 2.0  # the gain in log likelihood over pure noise that a bin of noise may have
_USEFUL = 0.15  # degrees of freedom of each mode, above which a bin is kept without evidence of its own
_WIDE = 0.12  # kernels over the window; narrower ones hardly change from a mode to the next
_EXCESS_NOISE = 1.3
_LEAST_OF_GUESS = 0.6  # A guessed noise errs high on purpose, and at its full size would hide a faint flow.
_MOST_OF_DECLARED = 25.0  # in power; the noise that a user describes is raised by at most 5 in RMS
# Shares of the kernels' best response, in power.
_DIM, _BLIND = 1e-2, 1e-10


def fit(
    surveys: list[Survey],
    shapes: Shapes,
    forward: Forward,
    component: Array,
    kernel_error: float,
    threads: int = 1,
) -> Prior:
    """The prior that best explains `surveys`, for channels that aim at a `component`, or at -1.

    The noise level is learnt in each bin, so what no flow explains counts as noise, be it from the kernels'
    errors. Unless the noise was only taken to be white, the level hardly falls.
    """
    filled, white = surveys[0].filled, surveys[0].noise.origin == "white" and not kernel_error
    candidates = candidates_of(shapes, forward, component)
    redundancy, offsets = surveys[0].redundancy, _offsets(surveys[0], forward)
    bins = [Bin([s.bins[j] for s in surveys], redundancy, offsets) for j in filled]
    k = np.array([k_bin.k for k_bin in bins])
    clarity = _clarity(k, forward, surveys[0].window)
    least = 1e-6 if white else _LEAST_OF_GUESS if surveys[0].noise.origin == "cautious" else 1.0
    usual = _usual_level(bins, clarity)
    declared = surveys[0].noise.origin in ("spectra", "covariance") and not kernel_error
    noise = NoiseRange(least, usual, _MOST_OF_DECLARED * usual if declared else np.inf)
    loud = [
        j for j, k_bin in enumerate(bins) if clarity[j] > _DIM or k_bin.power > _EXCESS_NOISE * noise.usual
    ]
    count = min(max(loud, default=0) + 3, np.flatnonzero(clarity >= min(_BLIND, clarity.max()))[-1] + 1)

    with ThreadPoolExecutor(threads) as pool:
        models, fits = _fitted(forward, candidates, bins[:count], noise, clarity[:count], pool.map)
    evidence = np.array([model.evidence(*found) for model, found in zip(models, fits, strict=True)])
    kept = _last_with_signal(evidence, clarity[:count]) + 1
    while kept < count and models[kept].freedom(*fits[kept]) > _USEFUL:
        kept += 1
    levels = np.array([max(k_bin.power, noise.least) for k_bin in bins])
    weights, levels[:kept] = (np.array(column) for column in zip(*fits[:kept], strict=True))
    prior = Prior(
        shapes,
        k[:kept],
        weights.reshape(kept, -1, len(shapes.covariance)),
        float(bin_edges(surveys[0].window)[filled[kept - 1] + 1]),
        np.zeros(N_COMPONENTS),
        np.zeros((N_COMPONENTS, *shapes.covariance.shape[1:])),
        Spectrum((k,), _settled_levels(levels, bins, white)[:, None]),
        surveys[0].noise.origin,
        np.array([s.sigma for s in surveys]),
        max(s.sigma_floor for s in surveys),
        _joint_evidence(evidence[:kept]),
    )
    return _with_mean_flow(prior, surveys, forward)


def _with_mean_flow(prior: Prior, surveys: list[Survey], forward: Forward) -> Prior:
    """The `prior` with a profile for the mean flow, beyond the mean that its convection would have."""
    area, to_kernels = surveys[0].window.area, resampling(prior.shapes.depth, forward.basis.depth)
    kernel = surveys[0].mean.kernel @ to_kernels
    convection = np.einsum("apd,pdqe,bqe->ab", kernel, prior.knots[-1], kernel, optimize=True) / area
    means = [replace(s.mean, kernel=kernel, covariance=s.mean.covariance + convection) for s in surveys]
    found, levels = profile_prior(means, prior.shapes.depth), prior.noise_level
    # Vertical maps often have offsets, which say nothing of the others' noise.
    if (level := found.noise_level[:2].max()) > _EXCESS_NOISE * max(levels.power[0, 0], 1):
        levels = levels.with_origin(level)
    return replace(prior, mean_power=found.variance * area, mean_shape=found.correlation, noise_level=levels)


def _fitted(
    forward: Forward,
    candidates: Candidates,
    bins: list[Bin],
    noise: NoiseRange,
    clarity: Array,
    each: Callable[..., Any] = map,
) -> tuple[list[Likelihood], list[tuple[Array, float]]]:
    """Each bin's likelihood, and its weights and noise level. `each` maps a function over the bins."""

    def likelihood(k_bin: Bin) -> Likelihood:
        return Likelihood(k_bin, forward, candidates.seen, candidates.usual * candidates.unit(k_bin.k), noise)

    models = list(each(likelihood, bins))
    return models, list(each(fit_bin, models, *fit_centre(models, candidates, clarity, each)))


def _last_with_signal(evidence: Array, clarity: Array) -> int:
    """The finest bin that the kernels see clearly, or the finest beyond it that shows a flow.

    After a gap that needs strong `evidence`.
    """
    last, gathered = np.flatnonzero(clarity >= min(CLEAR, clarity.max()))[-1], 0.0
    for j in range(last + 1, evidence.size):
        gathered = max(gathered + evidence[j] - _CHANCE, 0)
        if gathered > (0 if last == j - 1 else SIGNIFICANT):
            last, gathered = j, 0.0
    return int(last)


def _joint_evidence(evidence: Array) -> float:
    """The greatest sum of the bins' `evidence` over any run of neighbours."""
    total = np.cumsum(np.append(0, evidence))
    return float((total - np.minimum.accumulate(total)).max())


def log_likelihood(
    survey: Survey, shapes: Shapes, forward: Forward, component: Array, places: Array
) -> float:
    """How well the best flow explains one member's bins at some `places`, with the noise as declared."""
    candidates = candidates_of(shapes, forward, component)
    bins = [Bin([survey.bins[j]], survey.redundancy, _offsets(survey, forward)) for j in sorted(places)]
    models, fits = _fitted(forward, candidates, bins, NoiseRange(1, 1, 1), np.ones(len(bins)))
    return sum(model.log_likelihood(*found) for model, found in zip(models, fits, strict=True))


def _offsets(survey: Survey, forward: Forward) -> Array:
    """The neighbours with which the taper mixes a mode, if the kernels differ between those."""
    window = survey.window
    wide = forward.width > _WIDE * min(window.ny * window.dy, window.nx * window.dx)
    if survey.periodic or not wide:
        return np.zeros((1, 2), int)
    return TAPER_OFFSETS


def _clarity(k: Array, forward: Forward, grid: Grid) -> Array:
    """The kernels' response in each bin, normalised to its maximum."""
    transfer = forward.transfer(compass(grid, k))
    response = squared(transfer).reshape(k.size, -1).sum(axis=1)
    return ratio(response, response.max())


def _usual_level(bins: list[Bin], clarity: Array) -> float:
    """1, unless the finest scales, to which the kernels are blind, show that sigma is too small."""
    finest = bins[-1]
    if clarity[-1] * max(k_bin.power for k_bin in bins) > 0.1 * finest.power:
        return 1.0
    # A spectrum that claims next to no noise out there may be off by much without sigma being so.
    sample = finest.samples[0]
    return max(1.0, finest.power * min(1.0, 20 * float(sample.noise.shape(sample.modes).mean())))


def _settled_levels(levels: Array, bins: list[Bin], white: bool) -> Array:
    """Keep the declared noise unless the maps clearly contradict it, and never claim less in total."""
    scatter = 4 * np.sqrt([k_bin.redundancy / k_bin.values for k_bin in bins])
    clear = np.abs(np.log(levels)) > np.log(_EXCESS_NOISE) + scatter
    if not white:
        return np.where(clear, levels, 1.0)
    if not clear.any():
        return np.ones_like(levels)
    mean = np.average(levels, weights=[k_bin.size for k_bin in bins])
    return levels + max(1 - mean, 0) * (mean < 1 / _EXCESS_NOISE)
