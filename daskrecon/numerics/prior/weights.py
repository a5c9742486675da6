"""A hierarchical prior: one smooth spectrum, and each wavenumber bin shrunk towards it.

The hyperprior's mean, or *centre*, has a smooth spectrum and one mixture of the shapes at all wavenumbers.
A bin's own weights have a gamma hyperprior about it, so they leave it only as far as that bin's data demand.
What the data do not see thus keeps the centre's variance, which `error` then holds, and cannot grow to
explain noise. A fixed number of steps keeps the fit a smooth function of the data.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskrecon.numerics.arrays import Array, ratio
from daskrecon.numerics.components import N_COMPONENTS
from daskrecon.numerics.forward import Forward
from daskrecon.numerics.prior.bin_fit import STEP_POWER, Likelihood
from daskrecon.numerics.prior.covariance import TRUST_IN_USUAL
from daskrecon.numerics.prior.shapes import PARTS, Shapes

_CENTRE_STEPS, _RING_STEPS = 14, 16
_STEPS_AT_USUAL_NOISE = 5  # or the noise would take what the flow has not yet explained
_TRUST_IN_CENTRE = 10.0  # as how many measurements the centre counts in each bin
_STIFFNESS = 10.0  # of ln power against ln k: the inverse variance of its bend from bin to bin
_FREE_PARAMETERS = 2  # of a spectrum that does not bend: its height and its slope
CLEAR = 0.25  # of the kernels' best response, in power
_SCALE_HEIGHT = 4.0  # Mm; mass conservation makes the upflow about k times this times the horizontal flow
_FAINT = 2.0  # power over that of the noise
_LEAK = 0.1  # Given a density, mass is conserved unless the data say otherwise.


@dataclass(frozen=True)
class Candidates:
    """The shapes of all parts in one list."""

    seen: Array  # (shape, component · rank, component · rank): their covariance in the kernels' basis
    variances: Array  # (shape, 3): in along, across and lift
    usual: Array  # (shape,): their shares in a flow of which nothing is known
    bounded: Array  # (shape,): whether it may not have more than that share

    def unit(self, k: float) -> Array:
        """(shape,): weights that give a variance of 1, or the upflow that would go with such a flow."""
        return weights_of_unit_flow(self.variances, k)


def weights_of_unit_flow(variances: Array, k: float) -> Array:
    """(part · shape,): weights that give shapes with these `variances` (..., 3) a flow of 1 m s⁻¹ at `k`."""
    along, across, lift = variances.reshape(-1, N_COMPONENTS).T
    return 1 / (along + across + lift * (k**2 + (along + across == 0) / _SCALE_HEIGHT**2))


def usual_shares(shapes: Shapes) -> Array:
    """(part · shape,): the shares of the shapes in a flow of which nothing is known."""
    parts = np.repeat(PARTS[: len(shapes.embeddings)], len(shapes.covariance))
    usual = np.where(np.isin(parts, ("along", "lift")) & (shapes.ties is not None), _LEAK, 1.0)
    return usual / usual.sum()


def candidates_of(shapes: Shapes, forward: Forward, component: Array) -> Candidates:
    """Each shape in each part, as the kernels' basis sees it.

    Each channel aims at a `component`, or at -1.
    """
    parts = np.repeat(PARTS[: len(shapes.embeddings)], len(shapes.covariance))
    # Travel times hardly feel the upflow, so any error of their kernels could pass for a huge one.
    bounded = (parts == "lift") & (component < 0).all()
    variances = shapes.variances().reshape(-1, N_COMPONENTS)
    return Candidates(shapes.seen_through(forward.basis), variances, usual_shares(shapes), bounded)


def fit_centre(
    models: list[Likelihood], candidates: Candidates, clarity: Array, each: Callable[..., Any]
) -> tuple[Array, Array, Array]:
    """The centre's weights and shares (bin, shape), and each bin's noise level.

    Where the kernels are clear, the spectrum has a flat hyperprior. So if the data show no flow, it ends
    about one standard error above zero, and `error` is an upper limit. Where their `clarity` fades, the
    spectrum does not rise. Where the data are also little more than noise, it falls as 1/k² at least, or a
    noise that is somewhat off its model would pass for a strong, fine flow.
    """
    clear = clarity >= CLEAR
    fading = ~clear & (np.arange(clear.size) > clarity.argmax())
    hyperprior = _FREE_PARAMETERS * ratio(clear, clear.sum())
    units = np.array([candidates.unit(model.k_bin.k) for model in models])
    bends = np.diff(np.eye(len(models)), 2, axis=0)
    stiffness, usual = _STIFFNESS * bends.T @ bends, candidates.usual
    shares = usual
    levels = np.array([model.noise.usual for model in models])
    needed = np.array([model.needed for model in models])
    if not needed.any():
        return 0 * units, np.tile(shares, (len(models), 1)), levels
    k, power = np.array([(model.k_bin.k, model.k_bin.power) for model in models]).T

    def bounded(log_power: Array) -> Array:
        fall = np.where(power < _FAINT * levels, 2 * np.diff(np.log(k), prepend=0), 0)
        for j in np.flatnonzero(fading):
            log_power[j] = min(log_power[j], log_power[j - 1] - fall[j])
        return log_power

    log_power = bounded(np.log(np.where(needed > 0, needed, needed[needed > 0].min())))
    for step in range(_CENTRE_STEPS):
        weights = np.exp(log_power)[:, None] * shares * units
        observed, expected, better = map(
            np.array, zip(*each(Likelihood.slopes, models, weights, levels), strict=True)
        )
        levels = better if step >= _STEPS_AT_USUAL_NOISE else levels
        if not step:  # A prior must not vouch for a part of the flow that no channel feels.
            usual = usual * (expected.sum(axis=0) > 1e-24 * expected.sum())
            shares = usual = usual / usual.sum()
        # The spectrum takes each bin's whole misfit, and the mixture what is left of it in each shape.
        seen, growth = expected.sum(axis=1) + 1e-9, ratio(observed.sum(axis=1), expected.sum(axis=1), 1.0)
        pull = seen * np.log(np.maximum(growth + hyperprior / seen, 1e-6)) - stiffness @ log_power
        change = STEP_POWER * np.linalg.solve(np.diag(seen) + stiffness, pull)
        log_power = bounded(log_power + np.clip(change, -5, 5))
        wanted = ratio(observed, growth[:, None]).sum(axis=0) + TRUST_IN_USUAL * usual
        shares = shares * ratio(wanted, expected.sum(axis=0) + TRUST_IN_USUAL * shares) ** STEP_POWER
        room = ratio(
            candidates.usual[candidates.bounded].sum(), (shares / shares.sum())[candidates.bounded].sum(), 1.0
        )
        shares = shares * np.where(candidates.bounded, np.minimum(room, 1), 1)
        log_power, shares = log_power + np.log(shares.sum()), shares / shares.sum()
    return np.exp(log_power)[:, None] * shares * units, np.tile(shares, (len(models), 1)), levels


def fit_bin(model: Likelihood, centre: Array, shares: Array, level: float) -> tuple[Array, float]:
    """The bin's own weights, and its noise level."""
    weights, trust = centre, _TRUST_IN_CENTRE * shares
    for _ in range(_RING_STEPS):
        observed, expected, level = model.slopes(weights, level)
        weights = weights * ratio(observed + trust, expected + trust * ratio(weights, centre)) ** STEP_POWER
    return weights, level
