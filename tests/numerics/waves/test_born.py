"""Kernels and noise against the Doppler shift, and against plain sums over pairs of wavevectors."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special

from daskrecon.io.solar_model import observed_waves, read_solar_model
from daskrecon.numerics.grid import Grid, Modes
from daskrecon.numerics.waves import born_kernels, noise
from daskrecon.numerics.waves.hankel import bessel
from daskrecon.numerics.waves.measurement import (
    MODEL_OMEGA,
    Annulus,
    Measurement,
    PhaseSpeedFilter,
    RidgeFilter,
    time_weights,
    with_windows,
)
from daskrecon.numerics.waves.times import mean_differences

STEP = 0.0125  # rad/Mm, of the plain sums
WAVES_Y, WAVES_X = np.mgrid[-92:93, -92:93]


@pytest.fixture(scope="module", params=[{}, {"quadrants": True}], ids=["cosines", "quadrants"])
def measurement(request):
    waves = observed_waves(read_solar_model())
    # Wide lines let the plain sums be coarse.
    waves = replace(waves, log_width=np.maximum(waves.log_width, np.log(1e-3)))
    filters = {"p1": RidgeFilter(1), "v25": PhaseSpeedFilter(25, 5)}
    annuli = Annulus("9", "p1", (9.0,), ()), Annulus("14-17", "v25", (14.5, 16.5), ())
    return with_windows(Measurement(waves, filters, annuli, 1.1, 0.8, 28800.0, **request.param))


def on_plane(measurement, table):
    """A table over |k|, on the plane of wavevectors."""
    place = np.minimum(STEP * np.hypot(WAVES_Y, WAVES_X) / measurement.k[1], measurement.k.size - 1.001)
    below, beyond = place.astype(int), (place % 1).reshape(*place.shape, *[1] * (table.ndim - 1))
    return table[below] * (1 - beyond) + table[below + 1] * beyond


def masks(measurement, annulus):
    """(geometry, k_y, k_x, ω): the mean of weight · exp(i k·Δ) over points on the rings, times w."""
    power = measurement.passed(annulus.filter, MODEL_OMEGA) ** 2 * measurement.waves.power(
        measurement.k, MODEL_OMEGA
    )
    weights, angle = time_weights(annulus, measurement.k, MODEL_OMEGA, power), np.arange(64) * np.pi / 32
    around = sum((c[:, None] * np.exp(1j * m * angle)).real for m, c in measurement.harmonics.items())
    along = STEP * (WAVES_X[..., None] * np.cos(angle) + WAVES_Y[..., None] * np.sin(angle))
    rings = np.array([np.exp(1j * radius * along) @ around.T / angle.size for radius in annulus.radii])
    return np.moveaxis(rings, (0, 3), (3, 0)) @ weights


def shifted(values, q, axis=0):
    """The values at k + q."""
    return np.roll(values, (-q[0], -q[1]), (axis, axis + 1))


def test_bessel_functions_are_scipys():
    x = np.linspace(0, 60, 500)
    for order in range(-7, 11):
        assert bessel(order, x) == pytest.approx(special.jv(order, x), abs=1e-10)


def test_a_kernels_integral_is_the_doppler_shift_of_a_uniform_flow(measurement):
    k, waves, depth = measurement.k, measurement.waves, born_kernels.kernel_depths(measurement)
    tables = [
        born_kernels.kernel_tables(measurement, name, depth, measurement.flow_k)
        for name in measurement.filters
    ]
    forward = born_kernels.factored(measurement, np.concatenate(tables), depth)
    integrals = forward.moments[0].reshape(2, 3, 3, -1) @ forward.basis.uniform

    # The lines move by k·v. For 1 m/s along x, the mean of the change times cos θ is half of that at θ = 0.
    above, below = (waves.lines(k, MODEL_OMEGA + step)[0].sum(axis=2) for step in (1e-8, -1e-8))
    change = -1e-6 * k[:, None] * (above - below) / 2e-8 / 2
    exact = mean_differences(measurement, MODEL_OMEGA, waves.power(k, MODEL_OMEGA), change)
    assert (exact < 0).all()
    wanted = exact[:, None, None] * np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0]])
    assert integrals == pytest.approx(wanted, abs=0.01 * np.abs(exact).min())


def test_kernels_are_the_sum_over_all_pairs_of_waves(measurement):
    """The first-order change of E[conj φ(k) φ(k + q)], with both of its terms and the complex response."""
    waves, annulus, q, layer = measurement.waves, measurement.annuli[1], (8, 14), 16
    k, modes = np.maximum(measurement.k, 0.04), waves.modes
    centre, width, _ = waves.ridges(k)
    passed, seen = measurement.passed(annulus.filter, MODEL_OMEGA)[..., None], modes.seen(k)[:, None]
    shapes = modes.shapes(k)[..., layer]
    response = seen / (MODEL_OMEGA[:, None] - centre[:, None] + 0.5j * width[:, None])
    green = on_plane(measurement, passed * (response @ shapes[..., :2]))
    there = on_plane(measurement, passed * ((waves.lines(k, MODEL_OMEGA)[0] / seen) @ shapes))

    def scattered(source, target, source_k, target_k):
        lengths = np.maximum(np.hypot(*source_k) * np.hypot(*target_k), 1e-12)
        cosine = ((source_k * target_k).sum(axis=0) / lengths)[..., None]
        level, rising = (
            target[..., 0] * source[..., n] + cosine * target[..., 1] * source[..., n + 1] for n in (0, 2)
        )
        return np.array([source_k[0, ..., None] * level, source_k[1, ..., None] * level, -1j * rising])

    here = STEP * np.array([WAVES_X, WAVES_Y])
    beyond, mask = shifted(here, q, 1), masks(measurement, annulus)
    change = (
        scattered(there, shifted(green, q), here, beyond)
        + scattered(shifted(there, q), green, beyond, here).conj()
    )
    summed = np.tensordot((shifted(mask, q, 1) - mask.conj()) / 2j, change, ([1, 2, 3], [1, 2, 3]))
    length = STEP * np.hypot(*q)
    wanted = summed * (STEP / (2 * np.pi)) ** 2 * 1e-6 * modes.density[layer] * measurement.smoothed(length)

    tables = born_kernels.kernel_tables(
        measurement, annulus.filter, modes.depth[: layer + 1], np.array([length])
    )
    found = born_kernels.on_wavevectors(measurement, tables[0], np.arctan2([q[0]], q[1]))[:, :, layer, 0]
    for flow in (slice(0, 2), slice(2, 3)):
        assert found[:, flow] == pytest.approx(wanted[:, flow], abs=0.02 * np.abs(wanted[:, flow]).max())


def test_noise_is_the_sum_over_all_pairs_of_waves(measurement):
    q, (first, second) = (-9, 16), measurement.annuli
    shared = measurement.waves.power(measurement.k, MODEL_OMEGA)
    for annulus in (first, second):
        shared = shared * measurement.passed(annulus.filter, MODEL_OMEGA)
    shared = on_plane(measurement, shared)
    ours, theirs = (
        (shifted(mask, q, 1) - mask.conj()) / 2j for mask in (masks(measurement, a) for a in (first, second))
    )
    summed = np.tensordot(ours * shared * shifted(shared, q), theirs.conj(), ([1, 2, 3], [1, 2, 3]))
    frequencies = measurement.duration * np.diff(MODEL_OMEGA)[0] / (2 * np.pi)
    wanted = summed * (STEP / (2 * np.pi)) ** 2 / frequencies * measurement.smoothed(STEP * np.hypot(*q)) ** 2

    modes = Modes(Grid(1, 1, 2 * np.pi / STEP, 2 * np.pi / STEP), np.array([q[0]]), np.array([q[1]]))
    found = noise.on_wavevectors(measurement, noise.noise_tables(measurement, [(0, 1)]), modes)[0, 0]
    # The taper of the lags takes up to 2% off those of two rings' width.
    assert found == pytest.approx(wanted, abs=0.04 * np.abs(wanted).max())
