"""The method, set up for one member's noise. Members with the same noise and channels share it."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial
from threading import Lock
from typing import Any

import numpy as np

from daskrecon.numerics.arrays import Array, real_times
from daskrecon.numerics.edges.fill import Filler, Share
from daskrecon.numerics.edges.trend import add_planes, fit_planes
from daskrecon.numerics.family import Family
from daskrecon.numerics.grid import Modes
from daskrecon.numerics.methods.base import Method
from daskrecon.numerics.methods.optimal import Optimal
from daskrecon.numerics.noise.cautious import cautious_noise, looks_white
from daskrecon.numerics.noise.model import Noise
from daskrecon.numerics.noise.separable import SeparableNoise
from daskrecon.numerics.noise.spectrum import Spectrum
from daskrecon.numerics.prior.covariance import Prior
from daskrecon.numerics.prior.fit import fit
from daskrecon.numerics.prior.rings import SAMPLE_SIZE
from daskrecon.numerics.prior.survey import Survey, survey
from daskrecon.numerics.problem import Problem


class Inversion:
    """`sigma` (channel,) is the RMS noise as declared, and infinite for a missing channel.

    `noise` is what the noise is believed to be. The method weighs the data by one that errs high: with a
    floor, and times the `allowance` for wrong kernels. With a `family`, it serves all the members of that.
    """

    def __init__(self, problem: Problem, sigma: Array, data: Array, family: Family | None = None) -> None:
        self.problem, self.family = problem, family
        if problem.prior and problem.method.uses_data(problem) and has_gaps(data, sigma):
            data = _closed(problem, data, sigma)
        self.allowance = (
            survey(problem, data, sigma, SAMPLE_SIZE).allowance if problem.kernel_error else Spectrum.white()
        )
        basis = problem.forward.basis
        self._weigh(
            sigma, partial(problem.method, problem, data=data if problem.method.uses_data(problem) else None)
        )
        self.profiles = self.method.profiles(problem.depths)  # (component, depth, profile)
        # (component, rank, profile): the coefficients that the kernels see of each profile.
        self.seen = basis.analysis @ self.method.profiles(basis.depth)
        self._filler: Filler | None = None
        self._lock = Lock()

    def _weigh(self, sigma: Array, method_for: Callable[[Noise], Method]) -> None:
        problem, self.sigma = self.problem, sigma
        self.noise = _noise(problem, sigma, problem.prior if problem.method.uses_prior else None)
        self.method = method_for(self.noise.for_weighing(problem.periodic).raised(self.allowance))
        self.mean_gain = self.method.gain(problem.forward.moments[:1] + 0j, Modes.origin(problem.box))[0].real

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=Lock())

    @property
    def nbytes(self) -> int:
        return self.problem.nbytes + (self._filler.inverse.nbytes if self._filler else 0)

    def for_member(self, sigma: Array) -> "Inversion":
        """That of the member of its family that has this `sigma`; without a family, itself."""
        if self.family is None:
            return self
        assert isinstance(self.method, Optimal)
        own = copy(self)
        own.family, own._filler = None, None
        own._weigh(sigma, self.method.with_noise)
        return own

    def filler(self) -> Filler:
        """It is built when it is first needed, unless it came from `with_filler`."""
        with self._lock:
            self._filler = self._filler or filler_of(self.problem, self.sigma, self.allowance)
        return self._filler

    def filler_share(self, which: slice) -> Share:
        return Share.of(_filling(self.problem, self.sigma, self.allowance), which)

    def with_filler(self, *shares: Share) -> "Inversion":
        ready = copy(self)
        ready._filler = Filler(self.problem.window.shape, *shares)
        return ready

    def coefficients(self, flow: Array) -> Array:
        """What the kernels see, (..., 3 · rank, any), of a complex flow (..., 3 · profile, any)."""
        parts = flow.reshape(*flow.shape[:-2], 3, -1, flow.shape[-1])
        seen = real_times(self.seen.astype(flow.real.dtype), parts)
        return seen.reshape(*flow.shape[:-2], -1, flow.shape[-1])


def set_up(problem: Problem, data: Array, sigma: Array, family: Family | None = None) -> Inversion:
    """The inversion of `data` (channel, y, x), with whatever `problem` leaves open learnt from them."""
    problem = with_noise(problem, data, sigma)
    if problem.prior is None and problem.needs_prior(has_gaps(data, sigma)):
        problem = replace(problem, prior=fit(problem, [look(problem, data, sigma, SAMPLE_SIZE)]))
        if has_gaps(data, sigma):  # The rough fill of a first look leaves kinks, which pass for fine flow.
            problem = replace(problem, prior=fit(problem, [look(problem, data, sigma, SAMPLE_SIZE)]))
    return Inversion(problem, family.sigma if family else sigma, data, family)


def with_noise(problem: Problem, data: Array, sigma: Array) -> Problem:
    """`problem`, with the noise that `data` suggest if it has none."""
    if problem.noise is not None:
        return problem
    return assuming(problem, white=looks_white(data, sigma, (problem.window.dy, problem.window.dx)))


def assuming(problem: Problem, *, white: bool) -> Problem:
    """`problem` with white noise, or else with the cautious guess."""
    ones = np.ones(len(problem.channels))
    return replace(
        problem,
        noise=SeparableNoise(sigma=ones) if white else cautious_noise(problem.forward, problem.window),
    )


def look(problem: Problem, data: Array, sigma: Array, size: int, turn: int = 0) -> Survey:
    """Survey a member. If `problem` has a prior already, the gaps are filled in earnest."""
    if not (problem.prior and has_gaps(data, sigma)):
        return survey(problem, data, sigma, size, turn=turn)
    filler, (ny, nx) = filler_of(problem, sigma, Spectrum.white()), problem.window.shape
    return survey(problem, data, sigma, size, lambda gapped: filler(gapped)[0][:, :ny, :nx], turn)


def _closed(problem: Problem, data: Array, sigma: Array) -> Array:
    """`data` with their gaps filled in earnest.

    The kinks of a rough fill would pass for a strong, fine flow.
    """
    window, data = problem.window, np.where(np.isfinite(sigma)[:, None, None], data, 0.0)
    planes = fit_planes(data, window, problem.channels.groups, slopes=not problem.periodic)
    add_planes(data, -planes, window)
    data = filler_of(problem, sigma, Spectrum.white())(data)[0][:, : window.ny, : window.nx]
    add_planes(data, planes, window)
    return data


def filler_of(problem: Problem, sigma: Array, allowance: Spectrum) -> Filler:
    """What fills edges and gaps under the prior of `problem`, whatever its method."""
    return Filler(problem.window.shape, Share.of(_filling(problem, sigma, allowance)))


def _filling(problem: Problem, sigma: Array, allowance: Spectrum) -> Optimal:
    noise = _noise(problem, sigma, problem.prior).for_weighing(problem.periodic).raised(allowance)
    return Optimal(problem, noise, None)


def noise_filler(inversion: Inversion, allowance: Spectrum) -> Filler:
    """What fills edges and gaps of data that hold nothing but noise."""
    problem, prior = inversion.problem, inversion.problem.prior
    assert prior is not None
    no_flow = replace(prior, weights=0 * prior.weights, mean_power=np.zeros(3))
    return filler_of(replace(problem, prior=no_flow), inversion.sigma, allowance)


def has_gaps(data: Array, sigma: Array) -> bool:
    """Whether a channel that is not missing altogether lacks some pixels."""
    return bool(np.isnan(data.reshape(sigma.size, -1).max(axis=1)[np.isfinite(sigma)]).any())


def _noise(problem: Problem, sigma: Array, prior: Prior | None) -> Noise:
    """The noise as declared, or as the fit of `prior` has corrected it."""
    assert problem.noise is not None
    if prior is None:
        return replace(problem.noise, sigma=sigma)
    return replace(problem.noise, sigma=np.maximum(sigma, prior.sigma_floor)).raised(prior.noise_level)
