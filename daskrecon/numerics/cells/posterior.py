"""The flow of one azimuthal harmonic, given the data's means over circles.

The means are ``d = R x + T t + n``. The flow x holds a profile in depth for each radial mode and part, R is
``P A F``, and the trends t have a flat prior. Once d is whitened and the trends are projected out, a prior C
gives the gain ``G = C Rᵀ (R C Rᵀ + I)⁻¹``. The posterior is the even mixture over the priors of `prior.py`.
"""

from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
import scipy.linalg

from daskrecon.numerics.arrays import Array
from daskrecon.numerics.cells.prior import (
    UNSEEN,
    CellPrior,
    CellShapes,
    cholesky,
    covariance_root,
    signal_covariance,
)

_MOST_NUMBERS = 240  # that are kept of the data; more are needed only for data that are nearly free of noise


@dataclass(frozen=True)
class Whitened:
    """The combinations ``W d`` of the means that a flow can move. They have unit noise, and no trend."""

    weights: Array  # W as (number, row)
    kernels: Array  # W R as (number, mode, coefficient)
    guess: CellPrior  # by which they were chosen
    misfit: float  # the reduced χ² of all other combinations


def whiten(
    means: Array, kernels: Array, noise: Array, trends: Array, shapes: CellShapes, guess: CellPrior
) -> Whitened:
    """Whiten the `means` (row,), and keep the combinations in which a flow like the `guess` would show.

    Parameters
    ----------
    kernels, noise, trends
        R as (row, mode, coefficient), the covariance (row, row), and T as (row, any).
    guess
        Only its shape counts; its strength is fitted here.

    Notes
    -----
    The combinations that no flow can move test the noise. If they exceed it, it is raised to match them.
    """
    root = np.linalg.cholesky(noise + np.diag(1e-10 * np.diag(noise)))
    inverse = scipy.linalg.lapack.dtrtri(root, lower=True)[0]
    trends = np.linalg.qr(inverse @ trends)[0]
    inverse -= trends @ (trends.T @ inverse)
    radial, depth = (cholesky(one) for one in shapes.covariances(guess))
    flows = inverse @ (radial.T @ kernels @ depth).reshape(len(kernels), -1)
    size = len(flows)
    signal, vectors = _leading(flows @ flows.T, min(_MOST_NUMBERS, size - trends.shape[1]))
    signal, data = np.maximum(signal, 1e-14 * signal[-1]), inverse @ means
    squares, freedom = (data @ vectors) ** 2, size - trends.shape[1]

    # The marginal likelihood of the guess's power, with a prior that is flat in its amplitude.
    level = 1.0
    for _ in range(2):
        powers = level * np.geomspace(1e-1, 1e13, 281) / signal[-1]
        variances = level + np.outer(powers, signal)
        power = powers[(np.log(powers) - (squares / variances + np.log(variances)).sum(axis=1)).argmax()]
        kept = power * signal > UNSEEN * level
        others = freedom - np.count_nonzero(kept)
        misfit = (data @ data - squares[kept].sum()) / others if others >= 8 else 1.0
        level = max(misfit, 1.0)
    weights = vectors[:, kept].T @ inverse / np.sqrt(level)
    return Whitened(
        weights, np.tensordot(weights, kernels, 1), replace(guess, radial=power * guess.radial), misfit
    )


def _leading(covariance: Array, count: int) -> tuple[Array, Array]:
    """The `count` largest eigenvalues, ascending, and their vectors. They fall fast, so a sketch will do."""
    sketch = np.random.default_rng(0).standard_normal((len(covariance), count))
    basis = scipy.linalg.qr(covariance @ sketch, mode="economic")[0]
    values, vectors = np.linalg.eigh(basis.T @ covariance @ basis)
    return values, basis @ vectors


@dataclass(frozen=True)
class Posterior:
    """The mixture over `priors`. Flows are (mode, part · node), on the nodes in depth of the `shapes`."""

    shapes: CellShapes
    whitened: Whitened
    priors: list[CellPrior]
    data: Array  # (number,): W d
    scatter: Array  # (number, any): a root of the covariance with which other cells would change those

    @cached_property
    def _factors(self) -> list[tuple[Array, Array, Array]]:
        """For each prior its covariance in radius, that on the nodes, and ``S⁻¹ = (R C Rᵀ + I)⁻¹``."""
        factors = []
        for prior in self.priors:
            radial, seen = self.shapes.covariances(prior)
            inverse = np.linalg.inv(covariance_root(signal_covariance(self.whitened.kernels, radial, seen)))
            factors.append((radial, self.shapes.on_nodes(prior), inverse.T @ inverse))
        return factors

    @cached_property
    def _roots(self) -> list[tuple[Array, Array]]:
        return [(cholesky(radial), cholesky(depth).T) for radial, depth, _ in self._factors]

    def _under(self, which: int, numbers: Array) -> Array:
        """``C Rᵀ S⁻¹ d`` of one prior, for `numbers` (any, number)."""
        radial, depth, inverse = self._factors[which]
        pulled = radial @ np.tensordot(numbers @ inverse, self.whitened.kernels, 1)
        return np.tensordot(pulled, self.shapes.projection @ depth, 1)

    def estimate(self, numbers: Array) -> Array:
        """``G d`` as (any, mode, part · node), with the mean gain of the priors."""
        each = (self._under(which, numbers) for which in range(len(self.priors)))
        return reduce(np.add, each) / len(self.priors)

    @cached_property
    def mean(self) -> Array:
        return self.estimate(self.data[None])[0]

    @cached_property
    def gain(self) -> Array:
        """G as (number, mode, part · node), which is also the response to each unit of noise."""
        return self.estimate(np.eye(self.data.size))

    def draws(self, which: int, count: int, generator: np.random.Generator) -> Array:
        """`count` samples under one prior: ``x + G (d - R x - n)`` for a random flow x and noise n.

        Each sample has the d of other cells.
        """
        radial, depth = self._roots[which]
        flows = np.tensordot(radial @ generator.standard_normal((count, len(radial), len(depth))), depth, 1)
        seen = np.tensordot(flows @ self.shapes.projection.T, self.whitened.kernels, ([1, 2], [1, 2]))
        other_cells = generator.standard_normal((count, self.scatter.shape[1])) @ self.scatter.T
        noise = generator.standard_normal(seen.shape)
        return flows + self._under(which, self.data + other_cells - seen - noise)
