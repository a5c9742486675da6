"""The pseudoinverse, which solves Eq. 8 of Švanda & Kozoň as it stands, on all wavenumbers or the lowest."""

from typing import ClassVar

import numpy as np

from daskrecon.numerics.arrays import Array, adjoint, ratio
from daskrecon.numerics.grid import Grid, Modes
from daskrecon.numerics.methods.base import Method, Option, Parameters
from daskrecon.numerics.prior.covariance import Prior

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

    def prepare(self) -> None:
        self.row_weights = self.noise.row_weights
        norm = np.linalg.norm(self.forward.envelope * self.row_weights[:, None], 2)
        self.smallest = self.parameters.get("rcond", self.forward.tolerance) * float(norm)

    def gain(self, transfer: Array, modes: Modes) -> Array:
        return pseudoinverse(transfer, self.row_weights, self.smallest)


class LeastSquares(Pseudoinverse):
    """The pseudoinverse at every wavevector."""

    name = "lstsq"
    fits_exactly = True


class Cutoff(Pseudoinverse):
    """``G = A⁺`` up to `fraction` of the grid's largest |k|, and zero beyond."""

    name = "cutoff"
    options = (Option("fraction", "share of the wavenumbers that is kept", 0.2, 1.0), RCOND)

    @classmethod
    def highest_k(cls, box: Grid, parameters: Parameters, prior: Prior | None) -> float:
        return parameters["fraction"] * box.k_corner * (1 + 1e-6) if parameters["fraction"] < 1 else np.inf
