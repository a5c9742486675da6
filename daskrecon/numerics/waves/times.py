"""Point-to-annulus travel times from the Fourier transform of a cube; and the resampling of others' times.

The cross-covariance is never formed: by Parseval's theorem a travel time is a sum over frequencies.
"""

from functools import reduce

import numpy as np
import scipy.fft

from daskrecon.numerics.arrays import Array, centred, ratio
from daskrecon.numerics.grid import Grid, Modes
from daskrecon.numerics.waves.hankel import STEP, bessel
from daskrecon.numerics.waves.measurement import (
    Measurement,
    annulus_factor,
    cross_spectra,
    pieces,
    time_weights,
)
from daskrecon.numerics.waves.power_spectrum import Waves

_MOST_MASKED = 0.1  # the share of an annulus, or of its centre, that may be masked
_WEAK = 0.02  # of the power at a filter's strongest frequency
_BLUR = 3.0  # Mm, over which the filters spread a missing pixel
_MOST_LOST = 0.1  # the share of an annulus, or of the smoothing kernel, that may lack data


def travel_times(
    measurement: Measurement, name: str, waves: Waves, power: Array, y: Array, x: Array
) -> Array:
    """The travel times in s of one filter, as (annulus, geometry, y, x).

    ``τ = Σ_ω Im(conj(φ) · R φ)``, for the filtered signal φ and its weighted mean R over the annulus.

    Parameters
    ----------
    name
        The filter.
    power
        (k, ω): the spectrum of the reference cross-covariance.
        ``∫ d²k / (2π)²`` of it is the variance at each ω.
    y, x
        The annuli's centres, in Mm from the tile's first pixel.
    """
    k, box, lengths = measurement.k, waves.modes.grid, waves.modes.k
    passed = measurement.passed(name, waves.omega)
    annuli = [annulus for annulus in measurement.annuli if annulus.filter == name]
    weights = [time_weights(annulus, k, waves.omega, passed**2 * power) for annulus in annuli]
    rows, columns = box.plane(measurement.finest)
    spectra = np.zeros((len(annuli), 3, rows.size, columns.size), np.complex64)

    # A frequency counts in a time as the square of its power, and the weakest are the costliest.
    strength = k @ (passed**2 * power)
    for band, some in pieces(passed * (strength > _WEAK * strength.max()), 6):
        inside = slice(*np.searchsorted(lengths, [k[band][0] - STEP, k[band][-1] + STEP]))
        if not len(modes := waves.modes[inside]):
            continue
        plane, angle = (
            _Plane(modes, (rows[-1], columns[-1]), some.stop - some.start),
            np.arctan2(modes.k_y, modes.k_x),
        )
        filtered = waves.amplitudes[some, inside] * plane.spread(passed[:, some])
        centre = plane.in_space(1j * filtered).copy()
        turns = {
            m: (1j**m * (factors[:, None] * np.exp(1j * m * angle)).real).astype("c8")
            for m, factors in measurement.harmonics.items()
        }
        for a, annulus in enumerate(annuli):
            averaged = {
                m: filtered * plane.spread(annulus_factor(annulus, weights[a][:, some], m, k)) for m in turns
            }
            for g in range(3):
                around = reduce(np.add, (averaged[m] * turn[g] for m, turn in turns.items() if turn[g].any()))
                products = np.einsum("wyx,wyx->yx", centre, plane.in_space(around))
                spectrum = scipy.fft.rfft2(products[:, ::2] + products[:, 1::2], norm="forward")
                spectra[a, g] += spectrum[rows, : columns.size]
    return _at_places(spectra, box, measurement, y, x)


class _Plane:
    """The coarsest FFT grid on which products of `modes` do not alias into the `wanted` waves (y, x)."""

    def __init__(self, modes: Modes, wanted: tuple[int, int], count: int) -> None:
        self.reach = [np.abs(own).max() for own in (modes.waves_y, modes.waves_x)]
        ny, nx = (
            scipy.fft.next_fast_len(max(2 * own + most, 2 * most) + 1, real=True)
            for own, most in zip(self.reach, wanted, strict=True)
        )
        # The modes are moved to one corner. That gives every field the same phase, which cancels.
        self.places = (modes.waves_y + self.reach[0]) * nx + modes.waves_x + self.reach[1]
        self.values = np.empty((count, ny, nx), np.complex64)
        self.below = (modes.k / STEP).astype(int)
        self.beyond = (modes.k / STEP - self.below).astype("f4")

    def spread(self, table: Array) -> Array:
        """A `table` (k, ω), interpolated linearly to (ω, mode)."""
        table = table.T.astype("f4")
        return table.take(self.below, axis=1) + np.diff(table).take(self.below, axis=1) * self.beyond

    def in_space(self, amplitudes: Array) -> Array:
        """(ω, y, x), with the real and imaginary parts side by side along x. The next call overwrites it."""
        self.values[:] = 0
        for plane, row in zip(self.values, amplitudes, strict=True):
            plane.reshape(-1)[self.places] = row
        filled = self.values[:, :, : 2 * self.reach[1] + 1]
        filled[:] = scipy.fft.ifft(filled, axis=1, norm="forward", overwrite_x=True)
        return scipy.fft.ifft(self.values, axis=2, norm="forward", overwrite_x=True).view("f4")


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
    """(annulus, y, x): the factor by which edges and masks scale a time; NaN where too much is masked."""
    rows, columns = box.plane(measurement.finest)
    spectra = scipy.fft.rfft2([coverage, 1 - coverage], box.shape, norm="forward")[
        :, None, rows, : columns.size
    ]
    k_y, k_x = _wavevectors(box, spectra.shape)
    k = np.hypot(k_y[:, None], k_x)
    circles = [np.mean([bessel(0, k * radius) for radius in one.radii], axis=0) for one in measurement.annuli]
    means = np.array([np.ones_like(k), *circles]) * np.exp(-0.5 * (k * _BLUR) ** 2)
    present, masked = _at_places(spectra * means, box, measurement, y, x)
    return np.where(np.maximum(masked[0], masked[1:]) <= _MOST_MASKED, present[0] * present[1:], np.nan)


def mean_differences(measurement: Measurement, omega: Array, power: Array, dipole: Array) -> Array:
    """(annulus,): the tile's mean directional time in s, from the `dipole` (k, ω): the mean of P cos θ."""
    k, times = measurement.k, []
    passed = {name: measurement.passed(name, omega) ** 2 for name in measurement.filters}
    for annulus in measurement.annuli:
        weights = time_weights(annulus, k, omega, passed[annulus.filter] * power)
        times.append((weights * cross_spectra(k, passed[annulus.filter] * dipole, annulus.radii, 1)).sum())
    return measurement.harmonics[1][1].real * np.array(times)


def resampled(
    measurement: Measurement,
    times: Array,
    old: tuple[Array, Array],
    new: tuple[Array, Array],
    untapered: Array,
) -> Array:
    """Travel times from another pipeline, smoothed as ours are and sampled at new points.

    The smoothing is done in a cosine transform, which mirrors the map at its edges.

    Parameters
    ----------
    times
        (annulus, geometry, y, x); NaN is a gap.
    old, new
        The coordinates (y, x) in Mm. The old ones are even and ascending.
    untapered
        (annulus,): how far from x = y = 0, in Mm along each axis, the waves had their full amplitude.
    """
    k = [np.pi * np.arange(places.size) / (places.size * (places[1] - places[0])) for places in old]
    along_y, along_x = (
        np.cos(np.outer(wanted - places[0] + (places[1] - places[0]) / 2, own))
        * np.where(own > 0, 1, 0.5)
        / own.size
        for wanted, places, own in zip(new, old, k, strict=True)
    )
    smoothing = measurement.smoothed(np.hypot(k[0][:, None], k[1]))

    def smooth(maps: Array) -> Array:
        return along_y @ (scipy.fft.dctn(maps, axes=(-2, -1)) * smoothing) @ along_x.T

    known = np.isfinite(times)
    share = np.ones(()) if known.all() else smooth(known * 1.0)
    whole = np.array(
        [
            _on_tile(max(annulus.radii), [np.clip(along, -reach, reach) for along in old], new)
            for annulus, reach in zip(measurement.annuli, untapered, strict=True)
        ]
    )[:, None]
    return np.where(whole & (share > 1 - _MOST_LOST), ratio(smooth(np.where(known, times, 0)), share), np.nan)


def _on_tile(radius: float, tile: list[Array], places: tuple[Array, Array]) -> Array:
    """(y, x): whether each edge of the `tile` cuts off at most `_MOST_LOST` of a circle of this `radius`."""
    inset = radius * np.cos(np.pi * _MOST_LOST)
    rows, columns = (
        (at >= edges[0] + inset) & (at <= edges[-1] - inset) for at, edges in zip(places, tile, strict=True)
    )
    return np.outer(rows, columns)
