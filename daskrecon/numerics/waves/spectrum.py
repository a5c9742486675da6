"""The wave model: a Lorentzian line for each ridge, on a background of granulation."""

from dataclasses import dataclass

import numpy as np

from daskrecon.numerics.arrays import Array, resampling
from daskrecon.numerics.waves.modes import K_RANGE, MILLIHERTZ, Eigenmodes, SolarModel, eigenmodes

_LAST_LINES = (6.0, 6.6)  # mHz; far above the acoustic cut-off, the modes owe too much to the model's top


@dataclass(frozen=True)
class WaveModel:
    """How the ridges of a `sun` appear in Doppler images, as tables over the wavenumbers `k`.

    ``P(k, ω) = Σ power · (γ / 2π) / ((ω - ωₙ)² + γ² / 4) + background``, in m² s⁻² Mm² s. The
    telescope's blur is part of the powers.
    """

    sun: SolarModel
    k: Array
    shift: Array  # (k, ridge): ln of the frequency over the solar model's
    log_width: Array  # (k, ridge): ln of the full width γ in rad s⁻¹
    log_power: Array  # (k, ridge)
    background_omega: Array
    log_background: Array  # (k, background_omega)

    @property
    def modes(self) -> Eigenmodes:
        return eigenmodes(self.sun)

    def ridges(self, k: Array) -> tuple[Array, Array, Array]:
        """ωₙ, γ and the power of each line, as (k, ridge)."""
        spread = along_k(self.k, k)
        theory = self.modes.omega(np.clip(k, *K_RANGE))
        power = np.exp(spread @ self.log_power) * np.interp(theory / MILLIHERTZ, _LAST_LINES, [1, 0])
        return theory * np.exp(spread @ self.shift), np.exp(spread @ self.log_width), power

    def lines(self, k: Array, omega: Array) -> tuple[Array, Array]:
        """Each ridge's power, and its response ``Re 1 / (ω - ωₙ + i γ / 2)``, as (k, ω, ridge)."""
        centre, width, power = (table[:, None] for table in self.ridges(k))
        detuning = omega[:, None] - centre
        lorentzian = 1 / (detuning**2 + width**2 / 4)
        return power * width / (2 * np.pi) * lorentzian, detuning * lorentzian

    def background(self, k: Array, omega: Array) -> Array:
        return np.exp(along_k(self.k, k) @ self.log_background @ resampling(self.background_omega, omega).T)

    def power(self, k: Array, omega: Array) -> Array:
        """P as (k, ω)."""
        return self.lines(k, omega)[0].sum(axis=2) + self.background(k, omega)


def along_k(nodes: Array, k: Array) -> Array:
    """The matrix that interpolates tables from their `nodes`. Ridges are nearly straight in √k."""
    return resampling(np.sqrt(nodes), np.sqrt(k))
