"""Travel times from the waves of a cube. No cross-covariance is stored: a time is a sum over frequencies."""

import numpy as np
import scipy.fft

from daskrecon.numerics.arrays import Array, centred
from daskrecon.numerics.grid import Grid
from daskrecon.numerics.waves.cube import Waves
from daskrecon.numerics.waves.hankel import STEP, bessel
from daskrecon.numerics.waves.measurement import Measurement, cross_spectra, pieces, time_weights

_MOST_MASKED = 0.1  # of a ring and of its centre, for their time to count
_BLUR = 3.0  # Mm, over which the filters spread a missing pixel


def travel_times(
    measurement: Measurement, name: str, waves: Waves, power: Array, y: Array, x: Array
) -> Array:
    """The times (annulus, geometry, y, x) of one filter, at places in Mm from the tile's first pixel.

    They are ``Σ_ω Im(conj(φ) · R φ)``, for the filtered waves φ and their weighted mean R over the rings.
    The reference comes from `power` (k, ω), of which ``∫ d²k / (2π)²`` is the variance at each frequency.
    """
    k, box, lengths = measurement.k, waves.modes.grid, waves.modes.k
    passed = measurement.passed(name, waves.omega)
    annuli = [annulus for annulus in measurement.annuli if annulus.filter == name]
    weights = [time_weights(annulus, k, waves.omega, passed**2 * power) for annulus in annuli]
    rows, columns = box.plane(measurement.finest)
    spectra = np.zeros((len(annuli), 3, rows.size, columns.size), np.complex64)

    for band, some in pieces(passed, 8):
        inside = slice(*np.searchsorted(lengths, [k[band][0] - STEP, k[band][-1] + STEP]))
        modes = waves.modes[inside]
        if not len(modes):
            continue
        # A product of two waves has up to twice their k, and none of it may fold back into the maps' band.
        shape = [
            scipy.fft.next_fast_len(max(2 * np.abs(own).max() + most, 2 * most) + 1, real=True)
            for own, most in ((modes.waves_y, rows[-1]), (modes.waves_x, columns[-1]))
        ]
        place = modes.waves_y % shape[0] * shape[1] + modes.waves_x % shape[1]
        factor = np.array([np.interp(modes.k, k, column) for column in passed[:, some].T], "f4")
        filtered = waves.amplitudes[some, inside] * factor
        plane = np.zeros((len(filtered), shape[0] * shape[1]), np.complex64)

        def in_space(
            amplitudes: Array, plane: Array = plane, place: Array = place, shape: list[int] = shape
        ) -> Array:
            plane[:, place] = amplitudes
            return scipy.fft.ifft2(plane.reshape(-1, *shape), norm="forward").view("f4")

        centre, angle = in_space(1j * filtered), np.arctan2(modes.k_y, modes.k_x)
        for a, annulus in enumerate(annuli):
            rings = 0j
            for m, factors in measurement.harmonics.items():
                around = (1j**m * (factors[:, None] * np.exp(1j * m * angle)).real).astype("c8")
                radial = weights[a][:, some].T @ bessel(m, np.outer(annulus.radii, modes.k))
                rings = rings + around[:, None] * radial.astype("f4")
            for g, ring in enumerate(np.asarray(rings)):
                products = np.einsum("wyx,wyx->yx", centre, in_space(ring * filtered))
                spectrum = scipy.fft.rfft2(products[:, ::2] + products[:, 1::2], norm="forward")
                spectra[a, g] += spectrum[rows, : columns.size]
    return _at_places(spectra, box, measurement, y, x)


def _wavevectors(box: Grid, shape: tuple[int, ...]) -> tuple[Array, Array]:
    return 2 * np.pi * centred(shape[-2]) / (box.ny * box.dy), 2 * np.pi * np.arange(shape[-1]) / (
        box.nx * box.dx
    )


def _at_places(spectra: Array, box: Grid, measurement: Measurement, y: Array, x: Array) -> Array:
    """Real fields (..., y, x), smoothed as the times are, from `spectra` on a `Grid.plane`."""
    k_y, k_x = _wavevectors(box, spectra.shape)
    factor = measurement.smoothed(np.hypot(k_y[:, None], k_x)) * np.where(k_x > 0, 2, 1)
    along_y, along_x = np.exp(1j * np.outer(y, k_y)), np.exp(1j * np.outer(k_x, x))
    return (along_y.astype("c8") @ (spectra * factor.astype("f4")) @ along_x.astype("c8")).real


def covered(measurement: Measurement, coverage: Array, box: Grid, y: Array, x: Array) -> Array:
    """(annulus, y, x): the factor by which edges and masks weaken a time. It is NaN where masks spoil it."""
    rows, columns = box.plane(measurement.finest)
    spectra = scipy.fft.rfft2([coverage, 1 - coverage], box.shape, norm="forward")[:, None, rows, : columns.size]
    k_y, k_x = _wavevectors(box, spectra.shape)
    k = np.hypot(k_y[:, None], k_x)
    rings = [np.mean([bessel(0, k * radius) for radius in one.radii], axis=0) for one in measurement.annuli]
    means = np.array([np.ones_like(k), *rings]) * np.exp(-0.5 * (k * _BLUR) ** 2)
    present, masked = _at_places(spectra * means, box, measurement, y, x)
    return np.where(np.maximum(masked[0], masked[1:]) <= _MOST_MASKED, present[0] * present[1:], np.nan)


def mean_differences(measurement: Measurement, omega: Array, power: Array, dipole: Array) -> Array:
    """(annulus,): the tile's mean time along a direction, from the mean of P cos θ about it, `dipole` (k, ω)."""
    k, times = measurement.k, []
    passed = {name: measurement.passed(name, omega) ** 2 for name in measurement.filters}
    for annulus in measurement.annuli:
        weights = time_weights(annulus, k, omega, passed[annulus.filter] * power)
        times.append((weights * cross_spectra(k, passed[annulus.filter] * dipole, annulus.radii, 1)).sum())
    return measurement.harmonics[1][1].real * np.array(times)
