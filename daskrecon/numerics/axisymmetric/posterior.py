"""The profiles in depth of each radial mode, given the data.

The unknowns a_j are those profiles, for along, across and lift. Whitened data are ``y = Σ_j f_j A a_j + n``,
which `Evidence` boils down to ``d = R a + e`` with a few hundred numbers d and unit noise e. The prior of
a_j is a sum of the usual shapes in depth, with weights that vary smoothly with the mode's wavenumber.

In the einsums k is a wavevector, j a radial mode, b a band of them, h a shape, m one of the numbers d, and
s and t the component · rank coefficients that the kernels see.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from daskrecon.numerics.arrays import Array, adjoint, ratio, resampling
from daskrecon.numerics.axisymmetric.radial import RadialModes
from daskrecon.numerics.components import N_COMPONENTS
from daskrecon.numerics.grid import Modes
from daskrecon.numerics.prior.weights import candidates_of
from daskrecon.numerics.problem import Problem

_BANDS = 3
_STEPS, _STEP_POWER = 40, 0.85
_PENALTY = 3.0  # on flow that the data hardly see
_BENEFIT_OF_DOUBT = 1.0  # keeps shapes that the data do not exclude; more widens the intervals past 68%
_UNSEEN = 1e-3  # signal over noise, in power, under which a combination of the unknowns is dropped


@dataclass(frozen=True)
class Evidence:
    """Whitened A (k, channel, part · rank), and whitened data (k, channel) about the centre."""

    modes: Modes
    transfer: Array
    data: Array
    harmonic: Array  # (k,): the factor of the azimuthal order that is sought

    def projected(self, data: Array, radial: RadialModes) -> Array:
        """(j, s): ``Σ_k f_j Re(Aᴴ y)``."""
        felt = (adjoint(self.transfer) @ (data * self.harmonic.conj()[:, None])[..., None])[..., 0].real
        return (radial.spectra(self.modes.k).T * self.modes.multiplicity) @ felt

    def normal_matrix(self, radial: RadialModes) -> Array:
        """(j, s, j, t): ``Σ_k f_j f_j' Re(Aᴴ A)``."""
        f, information = radial.spectra(self.modes.k), (adjoint(self.transfer) @ self.transfer).real
        pairs = (
            f[:, :, None]
            * f[:, None, :]
            * (self.modes.multiplicity * np.abs(self.harmonic) ** 2)[:, None, None]
        )
        return np.tensordot(pairs, information, (0, 0)).transpose(0, 2, 1, 3)


@dataclass(frozen=True)
class Posterior:
    """Profiles are on (j, part · node), in m s⁻¹ Mm."""

    radial: RadialModes
    prior: Array  # (j, part · node, part · node)
    design: Array  # R as (m, j, part · node)
    reduction: Array  # (m, j, s): from `Evidence.projected` to d
    log_likelihood: float  # over that of pure noise

    @cached_property
    def _whitening(self) -> Array:
        """L⁻¹, with ``L Lᵀ = S = R C Rᵀ + I``."""
        rows = self.design.reshape(len(self.design), -1)
        covariance = rows @ (self.prior @ self.design.transpose(1, 2, 0)).reshape(rows.shape[1], -1)
        return np.linalg.inv(np.linalg.cholesky(covariance + np.eye(len(rows))))

    @cached_property
    def explained(self) -> Array:
        """``B = C Rᵀ L⁻ᵀ`` as (j, part · node, m). The posterior's covariance is ``C - B Bᵀ``."""
        return self.prior @ self.design.transpose(1, 2, 0) @ self._whitening.T

    @property
    def gain(self) -> Array:
        """``C Rᵀ S⁻¹`` as (j, part · node, m), which also is the response to unit noise."""
        return self.explained @ self._whitening

    def mean(self, projected: Array) -> Array:
        return self.explained @ (self._whitening @ np.tensordot(self.reduction, projected, 2))

    def deviations(self, generator: np.random.Generator, count: int) -> Array:
        """(count, j, part · node): samples of the true profiles less their `mean`."""
        flows = self.prior_root @ generator.standard_normal((*self.prior.shape[:2], count))
        seen = np.tensordot(self.design, flows, 2) + generator.standard_normal((len(self.design), count))
        return np.moveaxis(flows - self.explained @ (self._whitening @ seen), 2, 0)

    @cached_property
    def prior_root(self) -> Array:
        values, vectors = np.linalg.eigh(self.prior)
        return (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ vectors.swapaxes(1, 2)


def fit(problem: Problem, evidence: Evidence, radial: RadialModes) -> Posterior:
    """Weigh the shapes by their marginal likelihood, as `prior/ring_fit.py` does for one ring.

    The stationary prior of `problem` sets the scale: the weights are factors on its power at each mode.
    """
    assert problem.prior is not None
    stationary, shapes = problem.prior, problem.prior.shapes
    candidates = candidates_of(shapes, problem.forward, problem.channels.component)
    power = stationary.part_power.mean(axis=2)
    horizontal, vertical = (
        np.exp(np.interp(radial.k, stationary.k, np.log(np.maximum(p, 1e-6 * power.max()))))
        for p in (power[:, :2].sum(axis=1), power[:, 2])
    )
    place = np.interp(np.log(radial.k), np.log(radial.k[[min(1, radial.k.size - 1), -1]]), [0, _BANDS - 1])
    bands = np.maximum(1 - np.abs(place - np.arange(_BANDS)[:, None]), 1e-6)  # (b, j)
    # Each shape's flow variance over the stationary prior's, in each band.
    lift = (bands * horizontal) @ radial.k**2 / (bands @ np.maximum(vertical, 0.01 * horizontal))
    share = candidates.variances[:, :2].sum(axis=1) + np.outer(lift, candidates.variances[:, 2])
    penalty, bands = _PENALTY * candidates.usual.max() / candidates.usual * share, bands * horizontal
    weights = _PENALTY / penalty.shape[1] / penalty

    def covariance(weights: Array) -> Array:
        return np.tensordot(bands.T @ weights, candidates.seen, 1)

    design, reduction = _compressed(evidence.normal_matrix(radial), covariance(weights))
    data = np.tensordot(reduction, evidence.projected(evidence.data, radial), 2)
    columns, rows = design.transpose(1, 2, 0), design.reshape(len(data), -1)
    for step in range(_STEPS + 1):
        root = np.linalg.cholesky(
            rows @ (covariance(weights) @ columns).reshape(rows.shape[1], -1) + np.eye(len(data))
        )
        whitened = scipy.linalg.solve_triangular(root, np.column_stack([rows, data]), lower=True)
        seen, misfit = whitened[:, :-1].reshape(design.shape).transpose(1, 2, 0), whitened[:, -1]
        if step < _STEPS:
            felt = seen @ misfit
            blocks = np.array([felt[:, :, None] * felt[:, None, :], seen @ seen.swapaxes(1, 2)])
            top, bottom = np.maximum(bands @ np.tensordot(blocks, candidates.seen, ([2, 3], [1, 2])), 0) / 2
            weights = (
                weights
                * ratio(top + _BENEFIT_OF_DOUBT / weights.size / weights, bottom + penalty) ** _STEP_POWER
            )
    likelihood = (data @ data - misfit @ misfit) / 2 - np.log(np.diag(root)).sum()

    basis, nodes = problem.forward.basis, shapes.depth.size
    embeddings = shapes.embeddings.reshape(-1, N_COMPONENTS * nodes, nodes)
    by_part = np.tensordot(
        (bands.T @ weights).reshape(radial.k.size, len(embeddings), -1), shapes.covariance, 1
    )
    prior = (embeddings @ by_part @ embeddings.swapaxes(1, 2)).sum(axis=1)
    projection = np.kron(np.eye(N_COMPONENTS), basis.analysis @ resampling(shapes.depth, basis.depth))
    return Posterior(radial, prior, design @ projection, reduction, float(likelihood))


def _compressed(normal: Array, prior: Array) -> tuple[Array, Array]:
    """R with ``Rᵀ R`` = `normal` (j, s, j, t), and the matrix that makes d, both as (m, j, s).

    Only the combinations are kept in which a flow like the `prior` (j, s, t) could rise above the noise.
    """
    count, size = normal.shape[:2]
    values, vectors = np.linalg.eigh(prior)
    root = vectors * np.sqrt(np.maximum(values, 0))[:, None]
    scaled = np.einsum("jsu,jsit,itv->juiv", root, normal, root, optimize=True).reshape(count * size, -1)
    signal, combinations = scipy.linalg.eigh(scaled, subset_by_value=(_UNSEEN, np.inf))
    reduction = (root @ (combinations / np.sqrt(signal)).reshape(count, size, -1)).transpose(2, 0, 1)
    return np.tensordot(reduction, normal, 2), reduction
