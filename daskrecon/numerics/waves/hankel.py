"""The Hankel transform: the 2D Fourier transform of a field with one azimuthal order n.

The spectrum ``(-i)ⁿ exp(i n θ) f(|k|)`` belongs to the field ``exp(i n φ) hₙ[f](r)``, with
``hₙ[f](r) = ∫ f(k) Jₙ(k r) k dk / 2π``. θ and φ are the azimuths of k and of the position.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from daskrecon.numerics.arrays import Array

STEP = 0.005  # rad Mm⁻¹; it resolves the narrowest ridges


def wavenumbers(k_max: float) -> Array:
    """The uniform grid of |k| in rad Mm⁻¹ on which spectra are tabulated, from 0 to just past `k_max`."""
    return STEP * np.arange(int(k_max / STEP) + 2)


def bessel(order: int, x: Array) -> Array:
    """The Bessel function Jₙ(x), by upward recurrence from J₀ and J₁ where that is stable."""
    n, x = abs(order), np.asarray(x, float)
    previous, values = -special.j1(x), special.j0(x)
    for m in range(n):
        previous, values = values, 2 * m / np.maximum(x, 1) * values - previous
    if n > 1:
        values[x < n] = special.jv(n, x[x < n])
    return values * (-1) ** n if order < 0 else values


@dataclass
class Hankel:
    """Transforms between `k` in rad Mm⁻¹ and Gauss-Legendre radii `r` in Mm, with weights `area` in Mm²."""

    k: Array
    r: Array
    area: Array
    _matrices: dict[int, Array] = field(default_factory=dict)

    @classmethod
    def out_to(cls, reach: float, k: Array, finest: float) -> "Hankel":
        """A quadrature out to `reach` in Mm that resolves wavenumbers up to `finest` in rad Mm⁻¹."""
        nodes, weights = special.roots_legendre(int(0.3 * finest * reach) + 16)
        r = reach * (nodes + 1) / 2
        return cls(k, r, np.pi * r * weights * reach)

    def to_space(self, order: int, spectra: Array, band: slice = slice(None)) -> Array:
        """hₙ as (..., r), of `spectra` (..., k) that are given on a `band` of `k` and are 0 outside it."""
        if order not in self._matrices:
            weights = self.k * STEP / (2 * np.pi)
            self._matrices[order] = (bessel(order, np.outer(self.k, self.r)) * weights[:, None]).astype("f4")
        flat = spectra.reshape(-1, spectra.shape[-1]) @ self._matrices[order][band]
        return flat.reshape(*spectra.shape[:-1], -1)

    def to_spectrum(self, order: int, fields: Array, k: Array) -> Array:
        """The inverse, from (..., r) to any wavenumbers `k`."""
        return fields @ (bessel(order, np.outer(self.r, k)) * self.area[:, None])
