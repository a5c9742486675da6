"""The definition of a travel time: filters, annuli, time windows, and the weight function."""

from dataclasses import dataclass, replace
from typing import ClassVar, Protocol

import numpy as np
from scipy import ndimage

from daskrecon.numerics.arrays import FWHM_PER_SIGMA, Array
from daskrecon.numerics.waves.hankel import STEP, bessel, wavenumbers
from daskrecon.numerics.waves.modes import K_RANGE, MILLIHERTZ, SolarModel, WaveModel, eigenmodes

GEOMETRIES = ("oi", "we", "ns")
BAND = (1.5 * MILLIHERTZ, 5.5 * MILLIHERTZ)  # Our filters pass nothing outside it.
MODEL_OMEGA = MILLIHERTZ * np.arange(1.2, 6.5, 0.03)  # on which kernels and noise are summed
LAGS = np.arange(0, 12000, 20.0)  # s
_FASTEST_ON_RIDGE = 0.05  # Mm s⁻¹; faster waves turn below 20 Mm, and land far beyond the annuli
_CIRCLE_STEP = 1.5  # Mm between the circles of a wide annulus
_NOTHING = 2e-3  # A filter's amplitude below this is set to 0.


class Filter(Protocol):
    def __call__(self, k: Array, omega: Array, sun: SolarModel) -> Array:
        """The filter F(k, ω) on the waves' amplitude, for `k` in rad Mm⁻¹ and `omega` in rad s⁻¹."""


@dataclass(frozen=True)
class RidgeFilter:
    """A flat-topped filter about one ridge of the solar model: ``F = 0.5^(((ω - ωₙ) / half_width)⁴)``.

    `ridge` is the radial order n, 0 for the f mode. Phase speeds over 50 km s⁻¹ are removed.
    """

    ridge: int
    half_width: float = 0.25  # mHz

    def __call__(self, k: Array, omega: Array, sun: SolarModel) -> Array:
        centre = eigenmodes(sun).omega(np.clip(k, *K_RANGE))[:, self.ridge, None]
        slow = ramp(omega / np.maximum(k, STEP)[:, None], _FASTEST_ON_RIDGE, 0.8 * _FASTEST_ON_RIDGE)
        return 0.5 ** (((omega - centre) / (self.half_width * MILLIHERTZ)) ** 4) * slow * _in_band(omega)


@dataclass(frozen=True)
class PhaseSpeedFilter:
    """A Gaussian in phase speed, ``F = exp(-(ω / k - speed)² / 2 width²)``, without the f mode."""

    speed: float  # km s⁻¹
    width: float

    def __call__(self, k: Array, omega: Array, sun: SolarModel) -> Array:
        f, p1 = eigenmodes(sun).omega(np.clip(k, *K_RANGE))[:, :2].T[..., None]
        offset = (1e3 * omega / np.maximum(k, STEP)[:, None] - self.speed) / self.width
        return np.exp(-0.5 * offset**2) * ramp((omega - f) / (p1 - f), 0.3, 0.7) * _in_band(omega)


@dataclass(frozen=True)
class HmiFilter:
    """The phase-speed filter of HMI's pipeline (Couvidat et al. 2012), as its source has it."""

    speed: float  # ν / ℓ in µHz
    width: float  # The Gaussian's variance, and not its standard deviation, is this over 2.35.

    def __call__(self, k: Array, omega: Array, sun: SolarModel) -> Array:
        degree, nu = np.maximum(k, STEP)[:, None] * sun.radius, 1e3 * omega / MILLIHERTZ
        f_mode, p1 = 100 * np.sqrt(degree), 1000 * np.sqrt(degree / 80) + 350
        towards_f = np.maximum(0.5 - (nu - f_mode) / (p1 - f_mode), 0)
        band = np.sqrt(ramp(nu, 1200, 1800) * ramp(nu, 6500, 6000))
        return (
            np.exp(-FWHM_PER_SIGMA * (nu / degree - self.speed) ** 2 / (2 * self.width))
            * 1e-8**towards_f**2
            * band
        )


def ramp(values: Array, zero: float, one: float) -> Array:
    """A raised-cosine taper, from 0 where `values` are `zero` to 1 where they are `one`."""
    return np.sin(np.pi / 2 * np.clip((values - zero) / (one - zero), 0, 1)) ** 2


def _in_band(omega: Array) -> Array:
    return ramp(omega, BAND[0], BAND[0] + 0.7 * MILLIHERTZ) * ramp(omega, BAND[1], BAND[1] - MILLIHERTZ)


@dataclass(frozen=True)
class Annulus:
    """Concentric circles about a point, each with a window in time lag. They share one travel time."""

    name: str  # in the channels' labels
    filter: str
    radii: tuple[float, ...]  # Mm
    windows: tuple[tuple[float, float], ...]  # s

    def label(self, geometry: str) -> str:
        return f"{self.filter}_{geometry}_{self.name}".removesuffix("_")


@dataclass(frozen=True)
class Measurement:
    """The filters and annuli of a set of travel times, with the wave model of their kernels and noise.

    There is a channel for each annulus and geometry: the mean over the annulus of a weight times
    (τ outward - τ inward). The weight is 1 for ``oi``, 2 cos φ for ``we`` and 2 sin φ for ``ns``, where
    φ = 0 is west, along x. With `quadrants`, the last two are 2 in one quadrant and -2 in the opposite one.
    """

    FINEST: ClassVar[float] = 1.62

    waves: WaveModel
    filters: dict[str, Filter]
    annuli: tuple[Annulus, ...]
    k_limit: float  # rad Mm⁻¹; every filter falls to 0 there
    smoothing: float  # rad Mm⁻¹: the maps of times are multiplied by exp(-(k / smoothing)⁴)
    duration: float  # s
    quadrants: bool = False

    @property
    def labels(self) -> list[str]:
        return [annulus.label(geometry) for annulus in self.annuli for geometry in GEOMETRIES]

    @property
    def k(self) -> Array:
        return wavenumbers(self.k_limit)

    @property
    def widest(self) -> float:
        return max(max(annulus.radii) for annulus in self.annuli)

    @property
    def longest_lag(self) -> float:
        return max(stop for annulus in self.annuli for _, stop in annulus.windows)

    @property
    def finest(self) -> float:
        """The wavenumber in rad Mm⁻¹ at which the smoothing has fallen to a thousandth."""
        return self.FINEST * self.smoothing

    @property
    def flow_k(self) -> Array:
        """The flow's wavenumbers in rad Mm⁻¹, on which kernels and noise are tabulated."""
        return wavenumbers(self.finest)[::2]

    @property
    def harmonics(self) -> dict[int, Array]:
        """The Fourier coefficients c (geometry,) by order m of the weights ``Re Σ c exp(i m φ)``."""
        odd = (
            {m: 8 * np.sin(m * np.pi / 4) / (m * np.pi) for m in (1, 3, 5, 7)} if self.quadrants else {1: 2.0}
        )
        return {0: np.array([1, 0, 0j])} | {m: c * np.array([0, 1, (-1j) ** m]) for m, c in odd.items()}

    def smoothed(self, k: Array) -> Array:
        """The transfer function of the smoothing, at `k` in rad Mm⁻¹."""
        return np.exp(-((k / self.smoothing) ** 4))

    def passed(self, name: str, omega: Array) -> Array:
        """The filter of this `name` as F(k, ω), tapered to 0 at `k_limit`."""
        values = self.filters[name](self.k, omega, self.waves.sun)
        values = values * ramp(self.k, self.k_limit, 0.85 * self.k_limit)[:, None]
        return np.where(values > _NOTHING, values, 0)


def circle_radii(inner: float, outer: float) -> tuple[float, ...]:
    """The radii in Mm of the circles that sample an annulus from `inner` to `outer`."""
    count = max(round((outer - inner) / _CIRCLE_STEP), 1)
    return tuple(np.round(inner + (outer - inner) * (np.arange(count) + 0.5) / count, 3).tolist())


def pieces(passed: Array, size: int) -> list[tuple[slice, slice]]:
    """Slices of k and of at most `size` frequencies that cover the support of a filter `passed` (k, ω)."""
    found = []
    for start in range(0, passed.shape[1], size):
        rows, columns = np.nonzero(passed[:, start : start + size])
        if rows.size:
            found.append(
                (slice(rows.min(), rows.max() + 1), slice(start + columns.min(), start + columns.max() + 1))
            )
    return found


def cross_spectra(k: Array, power: Array, radii: Array | tuple[float, ...], order: int = 0) -> Array:
    """The cross-spectrum ``C(Δ, ω) = ∫ P(k, ω) Jₙ(k Δ) k dk / 2π`` of two points, as (radius, ω).

    `power` is the filtered P (k, ω), `radii` are the distances Δ in Mm, and `order` is n.
    """
    return (bessel(order, np.outer(radii, k)) * k * STEP / (2 * np.pi)) @ power


def time_weights(annulus: Annulus, k: Array, omega: Array, power: Array) -> Array:
    """The weight function w (radius, ω) of an annulus, with which a travel time in s is ``Σ w Im C``.

    C is the cross-spectrum of the centre with each circle. For the window f, and the reference
    cross-covariance C₀ of the filtered `power` (k, ω), this is the linear travel-time difference

        τ outward - τ inward = -Σ f Ċ₀(t) (C(t) - C(-t)) / Σ f Ċ₀²,

    summed over lags and circles (Gizon & Birch 2004).
    """
    start, stop = np.transpose(annulus.windows)[..., None]
    window = np.clip(np.minimum(LAGS - start, stop - LAGS) / LAGS[1] + 0.5, 0, 1)
    sines = np.sin(np.outer(omega, LAGS))
    slope = -2 * (cross_spectra(k, power, annulus.radii) * omega) @ sines
    return -4 * (window * slope) @ sines.T / (window * slope**2).sum()


def annulus_factor(annulus: Annulus, weights: Array, order: int, k: Array) -> Array:
    """The Fourier multiplier ``Σ w(Δ, ω) Jₘ(k Δ)`` of the weighted mean over an annulus, as (k, ω)."""
    return bessel(order, np.outer(k, annulus.radii)) @ weights


def with_windows(measurement: Measurement) -> Measurement:
    """Give each circle that has no window the lags at which the envelope of C₀ is over 0.2 of its peak."""
    k, omega = measurement.k, MODEL_OMEGA
    power, turns = measurement.waves.power(k, omega), np.exp(-1j * np.outer(omega, LAGS))
    filtered = {name: measurement.passed(name, omega) ** 2 * power for name in measurement.filters}

    def windows(annulus: Annulus) -> tuple[tuple[float, float], ...]:
        found = []
        for envelope in np.abs(cross_spectra(k, filtered[annulus.filter], annulus.radii) @ turns):
            packets = ndimage.label(envelope > 0.2 * envelope.max())[0]
            inside = LAGS[packets == packets[envelope.argmax()]]
            found.append((float(inside[0]), float(inside[-1])))
        return tuple(found)

    annuli = tuple(one if one.windows else replace(one, windows=windows(one)) for one in measurement.annuli)
    return replace(measurement, annuli=annuli)
