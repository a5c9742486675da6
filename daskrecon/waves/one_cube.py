"""The Dask graph that measures one cube: its spectrum, and then a task for each filter."""

import uuid
from dataclasses import dataclass
from functools import partial

import dask
import numpy as np
from dask.delayed import Delayed

from daskrecon.errors import InputError
from daskrecon.io.doppler_cubes import LEAST_COVERAGE, Cube
from daskrecon.numerics.arrays import Array
from daskrecon.numerics.waves.measurement import Measurement
from daskrecon.numerics.waves.noise import fine_power
from daskrecon.numerics.waves.power_spectrum import (
    Movie,
    TileSpectrum,
    Waves,
    overlap_of,
    padded_length,
    transformed,
)
from daskrecon.numerics.waves.ridge_fit import RidgeMatch, find_ridges
from daskrecon.numerics.waves.times import covered, mean_differences, travel_times

PLANTED = 100.0  # m s⁻¹ along x and along y: slow enough to be linear
_FEWEST_PIXELS = 0.5  # share
_LEAST_MATCH = 0.3  # Noise gives under 0.15, and the Sun's ridges over 0.6.
_MOST_STRETCH = 0.07
_RIDGE_SLOPE = 0.41  # of ln ω against ln k


@dataclass(frozen=True)
class Measured:
    times: Array  # (channel, y, x)
    fine_power: Array  # (channel,)
    planted: Array  # (channel,): s for each m s⁻¹ of planted flow; NaN for out-in
    spectrum: TileSpectrum
    duty_cycle: float
    drift: float  # m s⁻¹ along x, roughly


@dataclass(frozen=True)
class _Spectrum:
    waves: Waves
    binned: TileSpectrum
    power: Array  # (k, ω): the variance at each frequency, for each d²k / (2π)²
    coverage: Array
    planted: Array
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
    movie = transformed(cube.blocks, cube.tile, cube.cadence, measurement.k_limit)
    _check_filled(cube, movie)
    length = padded_length(measurement, cube.cadence)
    waves, k, box = movie.waves(length), measurement.k, movie.modes.grid
    to_variance = box.area**2 / (cube.tile.pixel_area * (movie.coverage**2).sum())
    sums, counts = waves.bin_sums(k)
    step = 2 * np.pi / cube.duration * (movie.kept.size / length) ** 2  # The padding dilutes the power.
    binned = TileSpectrum(
        k, waves.omega, sums * to_variance / step, counts, overlap_of(movie.coverage, cube.tile)
    )
    ridges = find_ridges(measurement.waves, waves, binned)
    _check_ridges(cube, ridges)

    power, moved = binned.sharpened(sums * to_variance, box), movie.waves(length, (PLANTED, PLANTED))
    planted, k_of = np.full((len(measurement.annuli), 3), np.nan), np.maximum(waves.modes.k, 1e-9)
    for geometry, cosine in ((1, waves.modes.k_x / k_of), (2, waves.modes.k_y / k_of)):
        change = (moved.bin_sums(k, cosine)[0] - waves.bin_sums(k, cosine)[0]) * to_variance / PLANTED
        planted[:, geometry] = mean_differences(
            measurement, waves.omega, power, binned.sharpened(change, box, 1)
        )
    return _Spectrum(waves, binned, power, movie.coverage, planted.ravel(), float(movie.kept.mean()), ridges)


def _check_filled(cube: Cube, movie: Movie) -> None:
    if movie.kept.mean() < LEAST_COVERAGE:
        raise InputError(
            cube.source,
            f"{(~movie.kept).sum()} of its {movie.kept.size} frames are lost: "
            "blank, wild, repeated or mostly NaN",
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
            "Check that it holds Doppler velocities in the order of time, and check `pixel` and `cadence`.",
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
    times = (np.concatenate(filters) / share[:, None]).reshape(-1, y.size, x.size).astype(np.float32)
    return Measured(
        times,
        fine_power(times, pixel),
        spectrum.planted,
        spectrum.binned,
        spectrum.duty_cycle,
        spectrum.ridges.drift,
    )
