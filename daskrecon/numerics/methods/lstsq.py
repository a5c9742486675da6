"""The pseudoinverse, which solves Eq. 8 of Švanda & Kozoň as it stands."""

from typing import ClassVar

import numpy as np

from daskrecon.numerics.arrays import Array, adjoint, ratio
from daskrecon.numerics.grid import Modes
from daskrecon.numerics.methods.base import Fitted, Method, Option
from daskrecon.numerics.noise.model import Noise
from daskrecon.numerics.problem import Problem

RCOND = Option("rcond", "smallest singular value that is inverted, relative to the kernels' norm", most=1.0)


def pseudoinverse(transfer: Array, row_weights: Array, smallest: float) -> Array:
    """``(W A)⁺ W``, dropping singular values under `smallest`.

    The threshold is absolute. One relative to each matrix would invert rounding errors at high k,
    where all of A is tiny.
    """
    left, values, right = np.linalg.svd(transfer * row_weights[:, None], full_matrices=False)
    inverted = ratio(1.0, values * (values > np.maximum(smallest, 1e-14 * values[:, :1])))
    return (adjoint(right) * inverted[:, None, :]) @ (adjoint(left) * row_weights)


class Pseudoinverse(Method):
    """``G = A⁺``: the smallest flow among those that fit the data best, with the misfit weighted by 1/σ."""

    options: ClassVar[tuple[Option, ...]] = (RCOND,)

    def __init__(self, problem: Problem, noise: Noise, fitted: Fitted) -> None:
        super().__init__(problem, noise, fitted)
        self.row_weights = noise.row_weights
        norm = np.linalg.norm(problem.forward.envelope * self.row_weights[:, None], 2)
        self.smallest = problem.parameters.get("rcond", problem.forward.tolerance) * float(norm)

    def gain(self, transfer: Array, modes: Modes) -> Array:
        return pseudoinverse(transfer, self.row_weights, self.smallest)


class LeastSquares(Pseudoinverse):
    """The pseudoinverse at every wavevector."""

    name = "lstsq"
    fits_exactly = True
