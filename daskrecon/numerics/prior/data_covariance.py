"""The covariance of the data that follows from the prior and the noise."""

import numpy as np

from daskrecon.numerics.arrays import Array, adjoint, real_times, resampling
from daskrecon.numerics.components import N_COMPONENTS
from daskrecon.numerics.grid import Modes
from daskrecon.numerics.noise.model import Noise, Root
from daskrecon.numerics.prior.covariance import to_parts
from daskrecon.numerics.problem import Problem


class DataCovariance:
    """``S = A C Aᴴ + N`` for whitened data, in which N is the identity."""

    def __init__(self, problem: Problem, noise: Noise) -> None:
        assert problem.prior is not None
        self.problem, self.noise, self.prior = problem, noise, problem.prior
        basis, knots = problem.forward.basis, self.prior.knots
        self.to_grid = resampling(self.prior.shapes.depth, basis.depth)  # from the prior's depths
        projection = basis.analysis @ self.to_grid
        # (knot, part, node, part · rank): the covariance of the flow with what the kernels see of it.
        self.cross = (knots @ projection.T).reshape(*knots.shape[:3], -1)
        self.seen = (projection @ self.cross).reshape(len(knots), N_COMPONENTS * basis.rank, -1)

    def whitened(self, transfer: Array, modes: Modes, root: Root) -> Array:
        """A from the parts of the flow to whitened data."""
        return to_parts(root.whiten(transfer), modes, self.prior.k[0])

    def __call__(self, modes: Modes) -> Array:
        """S as (mode, channel, channel)."""
        whitened = self.whitened(self.problem.forward.transfer(modes), modes, self.noise.root(modes))
        flow = np.tensordot(self.prior.knot_factors(modes), self.seen, 1)
        return whitened @ real_times(flow, adjoint(whitened)) + np.eye(whitened.shape[1])
