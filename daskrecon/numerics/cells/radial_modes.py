"""Modes of a flow around a vertical axis: radial modes, each with a few azimuthal orders."""

from dataclasses import dataclass

import numpy as np
from scipy.special import jv

from daskrecon.numerics.arrays import Array, resampling
from daskrecon.numerics.grid import Modes

_SPACING = 1.3  # between modes, in their widths


@dataclass(frozen=True)
class Harmonic:
    """``√2 cos(m φ - phase)`` of the azimuth φ from x towards y, or 1 for the `order` m = 0."""

    order: int = 0
    phase: float = 0.0

    @classmethod
    def up_to(cls, order: int) -> tuple["Harmonic", ...]:
        return cls(), *(cls(m, phase) for m in range(1, order + 1) for phase in (0, np.pi / 2))

    def __call__(self, azimuth: Array, turned: float = 0.0) -> Array:
        return np.sqrt(1 + bool(self.order)) * np.cos(self.order * azimuth - self.phase + turned)

    def on(self, modes: Modes) -> Array:
        """(mode,): its factor in the transform."""
        return (-1j) ** self.order * self(np.arctan2(modes.k_y, modes.k_x))


@dataclass(frozen=True)
class RadialModes:
    """Waves of the wavenumbers `k` under a Gaussian envelope whose standard deviation is `extent` Mm.

    In the parts of `prior/covariance.py` a round flow is real and depends on |k| alone. A mode's part is
    a Gaussian bump f_j(|k|), and the squares of the bumps add up to about 1.
    """

    extent: float
    k: Array

    @classmethod
    def within(cls, radius: float, k_max: float) -> "RadialModes":
        """The modes that make up any flow inside `radius` Mm, with wavenumbers up to `k_max` rad Mm⁻¹."""
        step = np.pi / radius
        return cls(_SPACING / step, step * (0.5 + np.arange(max(int(k_max / step), 4))))

    @property
    def k_max(self) -> float:
        """Beyond it all modes have died away."""
        return float(self.k[-1] + 4 / self.extent)

    def spectra(self, k: Array) -> Array:
        """f as (k, mode). It is odd in k, as the transform of a smooth radial flow is."""
        near, far = (np.exp(-0.5 * ((k[:, None] + sign * self.k) * self.extent) ** 2) for sign in (-1, 1))
        return (near - far) * np.sqrt(_SPACING / np.sqrt(np.pi))

    def profiles(self, radii: Array) -> Array:
        """(3, radius, mode): the radial, anticlockwise and upward flow of a round mode's three parts.

        They are the Hankel transforms ``-∫ f J₁(k r) k dk / 2π``, twice, and ``∫ k f J₀(k r) k dk / 2π``.
        """
        horizontal, _, upward = self._transforms(radii, 0)
        return np.array([horizontal, horizontal, upward])

    def fields(self, harmonic: Harmonic, y: Array, x: Array) -> Array:
        """(component, mode, ...): the flow at the offsets `y` and `x`, for the parts along k and upward.

        The part across k has the flow (-v_y, v_x) of that along k, whose divergence is minus that upflow.
        """
        radius, azimuth = np.hypot(y, x).ravel(), np.arctan2(y, x).ravel()
        fine = np.linspace(0, radius.max(), int(4 * radius.max() * self.k_max) + 8)
        transforms = resampling(fine, radius) @ self._transforms(fine, harmonic.order)
        outward, around, upward = transforms.swapaxes(1, 2)
        outward, around = outward * harmonic(azimuth), around * harmonic(azimuth, np.pi / 2)
        cos, sin = np.cos(azimuth), np.sin(azimuth)
        flow = [outward * cos - around * sin, outward * sin + around * cos, upward * harmonic(azimuth)]
        return np.reshape(flow, (len(flow), self.k.size, *y.shape))

    def _transforms(self, radii: Array, order: int) -> Array:
        """``∫ f k dk / 2π`` times J', m J / (k r) and k J of the `order` m, as (3, radius, mode)."""
        step = 0.25 / max(self.extent, radii.max())
        k = np.arange(step / 2, self.k_max, step)
        weighted = self.spectra(k) * (k * step / (2 * np.pi))[:, None]
        below, own, above = (jv(m, np.outer(radii, k)) for m in (order - 1, order, order + 1))
        return np.array([(below - above) / 2, (below + above) / 2, own * k]) @ weighted
