"""Regularised least squares, the first of the field's two standard inversions."""

import numpy as np

from daskrecon.numerics.arrays import Array, adjoint, matvec, squared
from daskrecon.numerics.forward import Forward
from daskrecon.numerics.grid import Grid, Modes
from daskrecon.numerics.methods.base import Fitted, Method, Option, Parameters
from daskrecon.numerics.noise.model import Noise
from daskrecon.numerics.noise.spectrum import Spectrum
from daskrecon.numerics.prior.bins import sample_bins

_DAMPING = Option(
    "damping",
    "weight of the flow's square, in s2 m-2 Mm-3; by default chosen from the data",
    units="s2 m-2 Mm-3",
)
_MODES_PER_BIN = 32


class DampedLeastSquares(Method):
    """The flow of least ``(y - A x)ᴴ N⁻¹ (y - A x) + λ ∫ |x|² dz``, so ``G = (Aᴴ N⁻¹ A + λ)⁻¹ Aᴴ N⁻¹``.

    One damping λ holds for all wavevectors, depths and components.
    """

    name = "rls"
    options = reports = (_DAMPING,)
    needs_noise = allows_single_precision = True
    dtype = np.complex64

    def prepare(self) -> None:
        self.damping = float(self.fitted.get("damping", self.parameters.get("damping", 0)))

    @classmethod
    def fit(
        cls, spectra: Array, window: Grid, box: Grid, forward: Forward, noise: Noise, signal: Spectrum | None
    ) -> Fitted:
        return {"damping": np.array(_likeliest(spectra, window, forward, noise))}

    @classmethod
    def uses_data(cls, parameters: Parameters) -> bool:
        return "damping" not in parameters

    def gain(self, transfer: Array, modes: Modes) -> Array:
        root = self.noise.root(modes)
        whitened = root.whiten(transfer)
        wide = whitened.shape[1] < whitened.shape[2]  # Then the same gain is Aᴴ (A Aᴴ + λ N)⁻¹.
        rows = whitened if wide else adjoint(whitened)
        normal = rows @ adjoint(rows)
        least = 1e-13 * np.einsum("kii->k", normal).real + 1e-300  # Less would be lost in rounding.
        solved = np.linalg.solve(
            normal + np.maximum(self.damping, least)[:, None, None] * np.eye(rows.shape[1]), rows
        )
        return root.after_whitening(adjoint(solved) if wide else solved)


def _likeliest(spectra: Array, window: Grid, forward: Forward, noise: Noise) -> float:
    """The λ under which the data are likeliest, for a flow with the covariance 1/λ.

    Along a singular vector of whitened A with the value s, the data then have the variance 1 + s²/λ.
    """
    dampings, cost = np.logspace(-18, 8, 261) * forward.strength.max() ** 2 / np.mean(noise.rms**2), 0
    for k_bin in sample_bins(spectra, window, noise, _MODES_PER_BIN):
        if len(k_bin.modes):
            root = noise.root(k_bin.modes)
            vectors, values, _ = np.linalg.svd(
                root.whiten(forward.transfer(k_bin.modes)), full_matrices=False
            )
            power = squared(matvec(adjoint(vectors), root.whiten(k_bin.data[..., None])[..., 0]))
            variance = 1 + values**2 / dampings[:, None, None]
            cost += (np.log(variance) + power / variance).sum(axis=2) @ k_bin.weights
    return float(dampings[np.argmin(cost)])
