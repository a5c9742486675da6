"""The paper's ad-hoc smoothing term."""

import numpy as np

from daskrecon.numerics.arrays import Array
from daskrecon.numerics.channels import Channels
from daskrecon.numerics.components import N_COMPONENTS
from daskrecon.numerics.forward import Forward
from daskrecon.numerics.grid import Modes
from daskrecon.numerics.methods.base import Option
from daskrecon.numerics.methods.lstsq import RCOND, Pseudoinverse, pseudoinverse


class Regularised(Pseudoinverse):
    """The pseudoinverse of ``A' = K̃*/σ² + ε k² I``, as in Švanda & Kozoň, Eq. 23.

    K̃ is the paper's transform, which carries 1/(2π)², so `epsilon` is in Mm s² m⁻². Times σ² and
    the depth step, the matrix becomes ``A + (2π)² ε k² σ² Δz`` at every depth of the map's own
    component. This is not Tikhonov damping.
    """

    name = "regularised"
    options = (Option("epsilon", "weight of the smoothing term, in Mm s2 m-2", 1e4, units="Mm s2 m-2"), RCOND)
    needs_noise = needs_maps = True

    def prepare(self) -> None:
        super().prepare()
        self.basis = self.basis.extended(
            np.ones((self.basis.depth.size, 1)), self.profile_count(self.forward, self.channels, self.depths)
        )
        own = (
            np.eye(N_COMPONENTS)[self.channels.component] * (self.noise.rms * self.row_weights)[:, None] ** 2
        )
        term = (2 * np.pi) ** 2 * self.parameters["epsilon"] * own[..., None] * self.basis.uniform
        # The term has rank 3 and can be 10¹² times A. Added entry by entry it would round A away, and
        # differently at k and -k. In its own singular vectors it touches only three entries.
        self.rows, values, self.columns = np.linalg.svd(term.reshape(len(own), -1))
        self.term = np.where(values > 1e-10 * values[0], values, 0)

    @classmethod
    def profile_count(cls, forward: Forward, channels: Channels, depths: Array) -> int:
        basis = forward.basis
        return min(basis.rank + 1, basis.depth.size)

    def gain(self, transfer: Array, modes: Modes) -> Array:
        weights, (count, size) = self.row_weights, transfer.shape[1:]
        matrices = np.zeros((len(modes), count, N_COMPONENTS, self.basis.rank), complex)
        matrices[..., : size // N_COMPONENTS] = transfer.reshape(len(modes), count, N_COMPONENTS, -1)
        rows = self.rows.T * weights**2
        matrices = rows @ matrices.reshape(len(modes), count, -1) @ self.columns.T
        diagonal = np.arange(self.term.size)
        matrices[:, diagonal, diagonal] += modes.k[:, None] ** 2 * self.term
        smallest = self.smallest * weights[weights > 0].min()
        return self.columns.T @ pseudoinverse(matrices, np.ones(count), smallest) @ rows
