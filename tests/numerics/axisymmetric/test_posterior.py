"""The parts of the estimator, each against a calculation that shares no code with it."""

import numpy as np
import pytest

from daskrecon.numerics.axisymmetric import figures, posterior
from daskrecon.numerics.axisymmetric.radial import Harmonic, RadialModes
from daskrecon.numerics.grid import Grid, Modes


def test_the_radial_profiles_are_the_plane_transform_of_the_spectra():
    radial, step = RadialModes.up_to(0.4, 20.0), 0.01
    k_y, k_x = (k.ravel() for k in np.meshgrid(*[step * (np.arange(-70, 70) + 0.5)] * 2))
    k, x = np.hypot(k_y, k_x), np.array([0.0, 3, 10, 25])
    waves = np.exp(1j * np.outer(x, k_x)) * (step / (2 * np.pi)) ** 2
    outward, _, upward = radial.profiles(x)
    np.testing.assert_allclose((waves * 1j * k_x / k) @ radial.spectra(k), outward, atol=1e-3 * outward.max())
    np.testing.assert_allclose((waves * k) @ radial.spectra(k), upward, atol=1e-3 * upward.max())


def test_mean_covariance_and_draws_are_those_of_a_dense_solve():
    rng, count, size = np.random.default_rng(0), 3, 4
    roots, seen = rng.normal(size=(count, size, size)), rng.normal(size=(7, count * size))
    prior, data = roots @ roots.swapaxes(1, 2), 3 * rng.normal(size=7)
    normal = (seen.T @ seen).reshape(count, size, count, size)
    found = posterior.Posterior(None, prior, *posterior._compressed(normal, prior), 0.0)

    dense = np.einsum("jst,ji->jsit", prior, np.eye(count)).reshape(count * size, -1)
    covariance = np.linalg.inv(np.linalg.inv(dense) + seen.T @ seen)
    mean = found.mean((seen.T @ data).reshape(count, size))
    np.testing.assert_allclose(mean.ravel(), covariance @ seen.T @ data, atol=1e-8)
    explained = found.explained.reshape(count * size, -1)
    np.testing.assert_allclose(dense - explained @ explained.T, covariance, atol=1e-8)
    draws = found.deviations(rng, 20_000).reshape(20_000, -1)
    np.testing.assert_allclose(np.cov(draws.T), covariance, atol=0.05 * covariance.max())


DEPTHS, RADII = np.linspace(0, 10, 201), np.arange(0, 30, 0.7)
RING = RADII / 8 * np.exp((1 - (RADII / 8) ** 2) / 2)
SPEEDS = np.linspace(90, 110, 101)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_figures_of_a_known_flow(sign):
    outflow, upflow = np.outer(np.cos(DEPTHS / 3), RING), np.exp(-((DEPTHS - 2.52) ** 2))
    flows = (np.multiply.outer(sign * SPEEDS, v) for v in (outflow, 0.2 * outflow, upflow))
    found = figures.round_figures(*flows, DEPTHS, RADII)
    medians = [found[name][1] for name in figures.ROUND]
    assert medians == pytest.approx([sign * 100, 8, sign * 100, 2.52, 1.5 * np.pi, sign * 20], rel=0.005)
    assert np.ptp(found["peak_outflow"]) == pytest.approx(0.68 * 20, rel=0.01)


def test_a_flow_that_fades_has_no_reversal_and_one_that_grows_downward_no_peak_depth():
    outflow = np.outer(np.exp(-DEPTHS), RING)
    flows = (np.multiply.outer(SPEEDS, v) for v in (outflow, outflow, DEPTHS))
    found = figures.round_figures(*flows, DEPTHS, RADII)
    assert np.isnan([found["reversal_depth"], found["peak_upflow_depth"]]).all()
    assert found["reversal_depth_limit"] == found["peak_upflow_depth_limit"] == DEPTHS[-1]
    assert np.isfinite(found["peak_outflow"]).all()
    assert np.isnan(found["peak_outflow_limit"])


def test_a_flow_that_is_only_noise_has_an_upper_limit():
    sizes = np.random.default_rng(0).normal(0, 10, 4000)
    outflow = np.outer(np.exp(-DEPTHS[::20]), RING)
    flows = (np.multiply.outer(sizes, v) for v in (outflow, outflow, np.exp(-DEPTHS[::20])))
    found = figures.round_figures(*flows, DEPTHS[::20], RADII)
    assert np.isnan(found["peak_outflow"]).all()
    assert found["peak_outflow_limit"] == pytest.approx(1.96 * 10, rel=0.05)


@pytest.mark.parametrize("harmonic", Harmonic.up_to(2))
def test_the_fields_of_a_harmonic_are_the_plane_transform_of_its_spectra(harmonic):
    radial, modes = (
        RadialModes.up_to(0.4, 20.0),
        Modes.outer(Grid(1, 1, 900.0, 900.0), *[np.arange(-100, 100) + 0.5] * 2),
    )
    y, x = np.array([0.0, 3, -10, 4]), np.array([0.0, 2, 6, -21])
    waves = np.exp(1j * (np.outer(y, modes.k_y) + np.outer(x, modes.k_x))) * harmonic.on(modes) / 900**2
    factors = np.array([1j * modes.k_x / modes.k, 1j * modes.k_y / modes.k, modes.k])
    expected = ((factors[:, None] * waves) @ radial.spectra(modes.k)).swapaxes(1, 2)
    np.testing.assert_allclose(radial.fields(harmonic, y, x), expected, atol=3e-3 * np.abs(expected).max())
