"""The Dask graph that measures one cube: its spectrum, and then a task for each filter."""

import uuid
from dataclasses import dataclass, replace
from functools import partial

import dask
import numpy as np
from dask.delayed import Delayed

from daskrecon.errors import InputError
from daskrecon.io.doppler_cubes import LEAST_COVERAGE, Cube
from daskrecon.numerics.arrays import Array, ratio
from daskrecon.numerics.waves.gaps import without_gaps
from daskrecon.numerics.waves.isotropy import along_the_vertical, isotropic
from daskrecon.numerics.waves.local_power import LocalPower, local_power
from daskrecon.numerics.waves.measurement import Measurement
from daskrecon.numerics.waves.noise import fine_power
from daskrecon.numerics.waves.power_spectrum import (
    Movie,
    TileSpectrum,
    Waves,
    band_cycles,
    overlap_of,
    padded_length,
    transformed,
)
from daskrecon.numerics.waves.ridge_fit import RidgeMatch, find_ridges
from daskrecon.numerics.waves.times import covered, mean_differences, travel_times

PLANTED = 100.0  # m s⁻¹ along x and along y: slow enough to be linear
# Degrees from the disc's centre. Nearer to it, the fitted quadrupole holds the line of sight well enough.
_OBLIQUE = 30.0
_FEWEST_PIXELS = 0.5  # share
_GAP_GAINS = (0.5, 2.0)  # Beyond these, an annulus hardly feels the planted flow.
_LEAST_MATCH = 0.3  # Noise gives under 0.15, and the Sun's ridges over 0.6.
_MOST_STRETCH = 0.07
_RIDGE_SLOPE = 0.41  # of ln ω against ln k


@dataclass(frozen=True)
class Measured:
    times: Array  # (channel, y, x)
    fine_power: Array  # (channel,)
    planted: Array  # (channel,): s for each m s⁻¹ of planted flow; NaN for out-in
    wave_power: Array  # (y, x)
    spectrum: TileSpectrum
    duty_cycle: float
    drift: float  # m s⁻¹ along x, roughly


@dataclass(frozen=True)
class _Spectrum:
    waves: Waves
    binned: TileSpectrum
    power: Array  # (k, ω): the variance at each frequency, for each d²k / (2π)²
    coverage: Array
    local: LocalPower
    planted: Array
    gap_gain: Array  # (annulus,): what makes up for the lost frames
    duty_cycle: float
    ridges: RidgeMatch


def measuring(cube: Cube, measurement: Measurement, y: Array, x: Array) -> Delayed:
    """The lazy `Measured` of `cube`, at the places `y` and `x` in Mm from its reference pixel."""
    pixel, token = (float(y[1] - y[0]), float(x[1] - x[0])), uuid.uuid4().hex
    y, x = y - cube.y.min(), x - cube.x.min()
    spectrum = dask.delayed(partial(_spectrum, cube, measurement))(dask_key_name=f"spectrum-{token}")
    times = [
        dask.delayed(partial(_times, measurement, name, y, x))(
            spectrum, dask_key_name=f"times-{token}{number}"
        )
        for number, name in enumerate(measurement.filters)
    ]
    return dask.delayed(partial(_joined, measurement, y, x, pixel))(
        spectrum, *times, dask_key_name=f"measured-{token}"
    )


def _spectrum(cube: Cube, measurement: Measurement) -> _Spectrum:
    movie = transformed(cube.blocks(), cube.tile, cube.cadence, measurement.k_limit)
    _check_filled(cube, movie)
    length = padded_length(measurement, cube.cadence)
    waves, moved = movie.waves(length), movie.waves(length, (PLANTED, PLANTED))
    sight, k, box = cube.line_of_sight, measurement.k, movie.modes.grid
    sight = sight if sight is not None and sight[2] < np.cos(np.radians(_OBLIQUE)) else None

    local = local_power(waves, movie.coverage, sight)
    waves, moved = local.evened(waves), local.evened(moved)
    if sight is not None:
        waves, moved = _scaled(along_the_vertical(waves, sight), waves, moved)
    waves, moved = _scaled(isotropic(waves, k), waves, moved)

    to_variance = box.area**2 / (cube.tile.pixel_area * (local.window**2).sum())
    sums, counts = waves.bin_sums(k)
    step = 2 * np.pi / cube.duration * (movie.kept.size / length) ** 2  # The padding dilutes the power.
    binned = TileSpectrum(
        k, waves.omega, sums * to_variance / step, counts, overlap_of(local.window, cube.tile)
    )
    ridges = find_ridges(measurement.waves, waves, binned)
    _check_ridges(cube, ridges)

    power, k_of = binned.sharpened(sums * to_variance, box), np.maximum(waves.modes.k, 1e-9)
    dipoles = [
        binned.sharpened(
            (moved.bin_sums(k, cosine)[0] - waves.bin_sums(k, cosine)[0]) * to_variance / PLANTED, box, 1
        )
        for cosine in (waves.modes.k_x / k_of, waves.modes.k_y / k_of)
    ]
    planted = np.array([mean_differences(measurement, waves.omega, power, one) for one in dipoles])
    gap_gain = np.ones(len(measurement.annuli))
    if not movie.kept.all():
        # The times and the spectrum become those of a cube without gaps, so that cubes can share kernels.
        mended = without_gaps(movie.kept, length, band_cycles(length * cube.cadence))
        whole = np.array(
            [mean_differences(measurement, waves.omega, power @ mended, one @ mended) for one in dipoles]
        )
        gap_gain = np.clip(ratio(whole.sum(axis=0), planted.sum(axis=0), 1.0), *_GAP_GAINS)
        planted, binned = planted * gap_gain, replace(binned, sums=binned.sums @ mended)
    planted = np.column_stack([np.full(len(gap_gain), np.nan), *planted]).ravel()
    return _Spectrum(
        waves, binned, power, movie.coverage, local, planted, gap_gain, float(movie.kept.mean()), ridges
    )


def _scaled(factor: Array, *several: Waves) -> list[Waves]:
    return [replace(waves, amplitudes=waves.amplitudes * factor) for waves in several]


def _check_filled(cube: Cube, movie: Movie) -> None:
    if movie.kept.mean() < LEAST_COVERAGE:
        raise InputError(
            cube.source,
            f"{(~movie.kept).sum()} of its {movie.kept.size} frames are lost: "
            "blank, wild, repeated, blended or mostly NaN",
            f"At most {1 - LEAST_COVERAGE:.0%} may be. Cut the cube to a better time, or leave it out.",
        )
    if movie.coverage.mean() < _FEWEST_PIXELS:
        fault = f"{1 - movie.coverage.mean():.0%} of its pixels are masked"
        raise InputError(cube.source, fault, "Cut the cube to the part that has data, or leave it out.")


def _check_ridges(cube: Cube, ridges: RidgeMatch) -> None:
    said = f"pixels of {cube.tile.dx:.3g} Mm and a cadence of {cube.cadence:g} s"
    if ridges.match < _LEAST_MATCH:
        raise InputError(
            cube.source,
            f"its power spectrum shows no ridges of solar waves, with {said}",
            f"It must hold Doppler velocities. Check `pixel`, `cadence` and its axes: {cube.shape}.",
        )
    if abs(np.log(ridges.stretch)) > _MOST_STRETCH:
        raise InputError(
            cube.source,
            f"its ridges lie far from the solar model's, with {said}",
            f"They would fit with a `pixel` of about {cube.tile.dx / ridges.stretch:.3g} Mm, "
            f"or a `cadence` of about {cube.cadence * ridges.stretch**_RIDGE_SLOPE:.0f} s.",
        )


def _times(measurement: Measurement, name: str, y: Array, x: Array, spectrum: _Spectrum) -> Array:
    return travel_times(measurement, name, spectrum.waves, spectrum.power, y, x)


def _joined(
    measurement: Measurement,
    y: Array,
    x: Array,
    pixel: tuple[float, float],
    spectrum: _Spectrum,
    *filters: Array,
) -> Measured:
    share = covered(measurement, spectrum.coverage, spectrum.waves.modes.grid, y, x)
    share /= spectrum.gap_gain[:, None, None]
    times = (np.concatenate(filters) / share[:, None]).reshape(-1, y.size, x.size).astype(np.float32)
    return Measured(
        times,
        fine_power(times, pixel),
        spectrum.planted,
        spectrum.local.at(y, x),
        spectrum.binned,
        spectrum.duty_cycle,
        spectrum.ridges.drift,
    )
