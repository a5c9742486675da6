"""A method that is set up for one level of noise, with what it needs to fill edges and gaps."""

from copy import copy
from dataclasses import replace
from threading import Lock
from typing import Any

import numpy as np

from daskrecon.numerics.arrays import Array, real_times
from daskrecon.numerics.components import N_COMPONENTS
from daskrecon.numerics.edges.fill import Filler, Part
from daskrecon.numerics.edges.trend import add_planes, fit_planes
from daskrecon.numerics.grid import Modes
from daskrecon.numerics.methods.base import Fitted, Method
from daskrecon.numerics.noise.cautious import cautious_noise, looks_white
from daskrecon.numerics.noise.model import Noise
from daskrecon.numerics.noise.separable import SeparableNoise
from daskrecon.numerics.noise.spectrum import Spectrum
from daskrecon.numerics.prior.data_covariance import DataCovariance
from daskrecon.numerics.prior.fit import fit
from daskrecon.numerics.prior.rings import SAMPLE_SIZE
from daskrecon.numerics.prior.survey import Survey, survey
from daskrecon.numerics.problem import Problem


class Inversion:
    """All that is the same at every wavevector, and from which the gain at each follows.

    Parameters
    ----------
    sigma
        (channel,): the RMS noise as declared, and infinity for a missing channel.
    allowance
        A factor on the noise by which the data are weighed, for kernels that may be wrong.
    fitted
        What `method` chose in `Method.fit`.
    mean_gain
        G at k = 0, if the gain comes from the user and may differ from the method's own.
    """

    def __init__(
        self,
        problem: Problem,
        method: type[Method],
        sigma: Array,
        allowance: Spectrum,
        fitted: Fitted,
        mean_gain: Array | None = None,
    ) -> None:
        self.problem, self.sigma, self.allowance = problem, sigma, allowance
        self.noise = _noise(problem, sigma, corrected=method.uses_prior)  # what the noise is believed to be
        self.method = method(problem, _for_weighing(problem, self.noise, allowance), fitted)
        self.gain_is_given = mean_gain is not None
        if mean_gain is None:
            mean_gain = self.gain(problem.forward.moments[:1] + 0j, Modes.origin(problem.box))[0]
        self.mean_gain, basis = mean_gain.real, problem.forward.basis
        self.profiles = self.method.profiles(problem.depths)  # (component, depth, profile)
        # (component, rank, profile): from the cube's profiles to the kernels' coefficients
        self.to_coefficients = basis.analysis @ self.method.profiles(basis.depth)
        self._filler: Filler | None = None
        self._lock = Lock()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=Lock())

    @property
    def nbytes(self) -> int:
        return self.problem.nbytes + (self._filler.inverse.nbytes if self._filler else 0)

    def gain(self, transfer: Array, modes: Modes) -> Array:
        """The method's gain. A faulty one is named here, before it becomes a wrong cube."""
        gain, name = self.method.gain(transfer, modes), self.method.name
        shape = len(modes), N_COMPONENTS * self.method.profile_count(self.problem), transfer.shape[1]
        if gain.shape != shape:
            raise ValueError(f"The gain of the method {name} has the shape {gain.shape}, and not {shape}.")
        if not np.isfinite(gain).all():
            raise ValueError(f"The gain of the method {name} is not finite.")
        return gain

    def for_member(self, sigma: Array) -> "Inversion":
        """The inversion for a member that shares this one's gain, and whose maps have the noise `sigma`."""
        own = copy(self)
        own.sigma = np.where(self.noise.present, sigma, np.inf)
        own.noise = _noise(self.problem, own.sigma, corrected=self.method.uses_prior)
        own.method = self.method.with_noise(_for_weighing(self.problem, own.noise, self.allowance))
        return own

    def filler(self) -> Filler:
        """What fills edges and gaps. It is built when it is first needed, unless `with_filler` gave it."""
        with self._lock:
            self._filler = self._filler or filler_of(self.problem, self.sigma, self.allowance)
        return self._filler

    def filler_part(self, which: slice) -> Part:
        return Part.of(_data_covariance(self.problem, self.sigma, self.allowance), which)

    def with_filler(self, *parts: Part) -> "Inversion":
        ready = copy(self)
        ready._filler = Filler(self.problem.window.shape, *parts)
        return ready


def coefficients(inversion: Inversion, flow: Array) -> Array:
    """The kernels' coefficients of a complex `flow` (..., component · profile, any)."""
    parts = flow.reshape(*flow.shape[:-2], N_COMPONENTS, -1, flow.shape[-1])
    matrix = inversion.to_coefficients.astype(flow.real.dtype)
    return real_times(matrix, parts).reshape(*flow.shape[:-2], -1, flow.shape[-1])


def set_up(problem: Problem, method: type[Method], data: Array, sigma: Array) -> Inversion:
    """The inversion of `data` (channel, y, x). Whatever `problem` leaves open is learnt from them."""
    problem, gapped = with_noise(problem, data, sigma), has_gaps(data, sigma)
    if problem.prior is None and method.needs_prior(problem, gapped):
        problem = with_own_prior(problem, data, sigma)
    if gapped and method.uses_data(problem):
        data = without_gaps(problem, filler_of(problem, sigma, Spectrum.white()), data, sigma)
    allowance = (
        survey(problem, data, sigma, SAMPLE_SIZE).allowance if problem.kernel_error else Spectrum.white()
    )
    noise = _for_weighing(problem, _noise(problem, sigma, corrected=method.uses_prior), allowance)
    return Inversion(problem, method, sigma, allowance, method.fit(problem, noise, data))


def with_own_prior(problem: Problem, data: Array, sigma: Array) -> Problem:
    """`problem` with a prior that is fitted to `data`.

    With gaps it is fitted twice, because their first, rough fill leaves kinks that pass for fine flow.
    """
    for _ in range(1 + has_gaps(data, sigma)):
        problem = replace(problem, prior=fit(problem, [look(problem, data, sigma, SAMPLE_SIZE)]))
    return problem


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
    """Survey a member. If `problem` has a prior already, the gaps take their likeliest values."""
    if not (problem.prior and has_gaps(data, sigma)):
        return survey(problem, data, sigma, size, turn=turn)
    filler, (ny, nx) = filler_of(problem, sigma, Spectrum.white()), problem.window.shape
    return survey(problem, data, sigma, size, lambda gapped: filler(gapped)[0][:, :ny, :nx], turn)


def without_gaps(problem: Problem, filler: Filler, data: Array, sigma: Array) -> Array:
    """`data` with the likeliest values in their gaps."""
    window, data = problem.window, np.where(np.isfinite(sigma)[:, None, None], data, 0.0)
    planes = fit_planes(data, window, problem.channels.groups, slopes=not problem.periodic)
    add_planes(data, -planes, window)
    data = filler(data)[0][:, : window.ny, : window.nx]
    add_planes(data, planes, window)
    return data


def filler_of(problem: Problem, sigma: Array, allowance: Spectrum) -> Filler:
    """What fills edges and gaps under the prior of `problem`, whatever its method."""
    return Filler(problem.window.shape, Part.of(_data_covariance(problem, sigma, allowance)))


def _data_covariance(problem: Problem, sigma: Array, allowance: Spectrum) -> DataCovariance:
    return DataCovariance(problem, _for_weighing(problem, _noise(problem, sigma, corrected=True), allowance))


def noise_filler(inversion: Inversion, allowance: Spectrum) -> Filler:
    """What fills edges and gaps of data that hold nothing but noise."""
    problem, prior = inversion.problem, inversion.problem.prior
    assert prior is not None
    no_flow = replace(prior, weights=0 * prior.weights, mean_power=np.zeros(N_COMPONENTS))
    return filler_of(replace(problem, prior=no_flow), inversion.sigma, allowance)


def has_gaps(data: Array, sigma: Array) -> bool:
    """Whether a channel that is not missing altogether lacks some pixels."""
    return bool(np.isnan(data.reshape(sigma.size, -1).max(axis=1)[np.isfinite(sigma)]).any())


def _noise(problem: Problem, sigma: Array, *, corrected: bool) -> Noise:
    """The noise as declared, or as the fit of the prior has `corrected` it."""
    assert problem.noise is not None
    if not corrected or (prior := problem.prior) is None:
        return replace(problem.noise, sigma=sigma)
    return replace(problem.noise, sigma=np.maximum(sigma, prior.sigma_floor)).raised(prior.noise_level)


def _for_weighing(problem: Problem, noise: Noise, allowance: Spectrum) -> Noise:
    return noise.for_weighing(problem.periodic).raised(allowance)
