"""The paper's Wiener-like filter."""

import numpy as np

from daskrecon.numerics.arrays import Array, ratio, squared
from daskrecon.numerics.components import N_COMPONENTS
from daskrecon.numerics.forward import Forward, compass
from daskrecon.numerics.grid import Grid, Modes
from daskrecon.numerics.methods.base import Fitted, Option
from daskrecon.numerics.methods.lstsq import RCOND, Pseudoinverse
from daskrecon.numerics.noise.model import Noise
from daskrecon.numerics.noise.spectrum import Spectrum
from daskrecon.numerics.prior.bins import bin_means

_LEAST_INTEGRAL = 0.01


class Wiener(Pseudoinverse):
    """``G = f A⁺`` with ``f = a / (a + balance · N/S)``, as in Švanda & Kozoň, Eq. 24.

    Here ``a = ‖A(k)‖ / ‖A(0)‖`` and f(0) = 1.
    The norm is Frobenius's, with rows weighted by 1/σ². Each depth is then divided by the integral of
    the kernel A⁺A. For a component whose mean the kernels cannot see, that integral is zero, and the
    response at the wavenumber that they see best stands in for it.
    """

    name = "wiener"
    options = (Option("balance", "weight of the noise in the filter", 1000.0), RCOND)
    uses_signal = needs_noise = True

    def prepare(self) -> None:
        super().prepare()
        forward, self.signal = self.forward, Spectrum.from_arrays(self.fitted)
        # Kernels that are all odd have no response at k = 0 to compare with.
        self.reference = max(self._norm(forward.moments[:1])[0], 0.01 * self._norm(forward.envelope[None])[0])
        modes = compass(self.box, forward.reference_k)
        transfer = forward.transfer(modes)
        resolved = (super().gain(transfer, modes) @ transfer).real.reshape(
            N_COMPONENTS, 4, N_COMPONENTS, self.basis.rank, N_COMPONENTS, -1
        )
        # (component, rank): what A⁺A makes of a flow of that component which is uniform in depth.
        self.response = np.einsum("cacrcs,s->cr", resolved, self.basis.uniform) / 4

    @classmethod
    def fit(
        cls, spectra: Array, window: Grid, box: Grid, forward: Forward, noise: Noise, signal: Spectrum | None
    ) -> Fitted:
        return _signal(spectra, window, box, noise, signal).as_arrays()

    def _norm(self, transfer: Array) -> Array:
        return np.linalg.norm(transfer * self.row_weights[:, None] ** 2, axis=(1, 2))

    def gain(self, transfer: Array, modes: Modes) -> Array:
        signal = self.signal(modes).mean(axis=1) * self._norm(transfer) / self.reference
        noise = self.parameters["balance"] * self.noise.shape(modes).mean(axis=1)
        factor = np.where(modes.k > 0, ratio(signal, signal + noise), 1.0)
        return super().gain(transfer, modes) * factor[:, None, None]

    def profiles(self, depths: Array) -> Array:
        profiles = super().profiles(depths)
        integral = np.einsum("czr,cr->cz", profiles, self.response)
        # Where no kernel has weight the division would blow up; those depths end up flagged.
        return profiles / np.where(np.abs(integral) > _LEAST_INTEGRAL, integral, 1.0)[..., None]


def _signal(spectra: Array, window: Grid, box: Grid, noise: Noise, shape: Spectrum | None) -> Spectrum:
    """S(k), scaled so that the total powers of signal and noise stand as the mean of variance / σ².

    Its shape is the user's, or else the data's own power in bins, less that of the noise.
    """
    modes, present = window.modes(), noise.present
    power = squared(spectra[:, modes.index][present]).T / noise.sigma[present] ** 2
    variance = modes.multiplicity @ power
    if shape is None:
        expected = noise.power(modes)[:, present] / noise.sigma[present] ** 2 / window.area
        k, excess = bin_means(modes, np.array([modes.k, ratio(power - expected, variance).mean(axis=1)]))
        shape = Spectrum((k,), np.maximum(excess, 0)[:, None]).normalised(box)
    return Spectrum(shape.axes, shape.power * variance.mean())
