"""The parts of the estimator, each against a calculation that shares no code with it."""

import numpy as np
import pytest

from daskrecon.numerics.cells import figures
from daskrecon.numerics.cells.posterior import Posterior, whiten
from daskrecon.numerics.cells.prior import CellPrior, CellShapes, _Likelihood, likely_priors
from daskrecon.numerics.cells.radial_modes import Harmonic, RadialModes
from daskrecon.numerics.grid import Grid, Modes
from daskrecon.numerics.prior.shapes import Shapes

MODES, NODES = 3, 4


def test_the_radial_profiles_are_the_plane_transform_of_the_spectra():
    radial, step = RadialModes.within(48.0, 0.45), 0.01
    k_y, k_x = (k.ravel() for k in np.meshgrid(*[step * (np.arange(-70, 70) + 0.5)] * 2))
    k, x = np.hypot(k_y, k_x), np.array([0.0, 3, 10, 25])
    waves = np.exp(1j * np.outer(x, k_x)) * (step / (2 * np.pi)) ** 2
    outward, _, upward = radial.profiles(x)
    np.testing.assert_allclose((waves * 1j * k_x / k) @ radial.spectra(k), outward, atol=1e-3 * outward.max())
    np.testing.assert_allclose((waves * k) @ radial.spectra(k), upward, atol=1e-3 * upward.max())


def random_shapes(rng):
    """Two shapes in radius and two in depth, for kernels that see every node."""
    radial, depth = (rng.normal(size=(2, size, size)) for size in (MODES, NODES))
    shapes = Shapes(np.expm1(np.arange(NODES) / 2), depth @ depth.swapaxes(1, 2))
    seen, usual = shapes.summed(np.eye(6)), CellPrior(np.ones(2), np.ones(6))
    return CellShapes(radial @ radial.swapaxes(1, 2), shapes, np.eye(3 * NODES), seen, usual)


def test_mean_and_draws_are_those_of_a_dense_solve_with_a_flat_prior_on_the_trends():
    rng = np.random.default_rng(0)
    shapes, rows = random_shapes(rng), 20
    kernels, trends, root = (rng.normal(size=(rows, *size)) for size in ((MODES, 3 * NODES), (2,), (rows,)))
    noise, means = root @ root.T + np.eye(rows), 30 * rng.normal(size=rows) + 1e3 * trends[:, 0]
    priors = [CellPrior(rng.uniform(0.5, 2, 2), rng.uniform(0.5, 2, 6)) for _ in range(2)]
    whitened = whiten(means, kernels, noise, trends, shapes, priors[0])
    found = Posterior(shapes, whitened, priors, whitened.weights @ means, whitened.weights[:, :0])

    design, size = np.hstack([kernels.reshape(rows, -1), trends]), kernels[0].size
    expected = []
    for which, prior in enumerate(priors):
        precision = design.T @ np.linalg.solve(noise, design)
        precision[:size, :size] += np.linalg.inv(np.kron(*shapes.covariances(prior)))
        covariance = np.linalg.inv(precision)
        expected.append((covariance @ design.T @ np.linalg.solve(noise, means))[:size])
        draws, covariance = found.draws(which, 20_000, rng).reshape(20_000, -1), covariance[:size, :size]
        np.testing.assert_allclose(np.cov(draws.T), covariance, atol=0.05 * covariance.max())
        np.testing.assert_allclose(draws.mean(axis=0), expected[-1], atol=0.04 * np.sqrt(covariance.max()))
    np.testing.assert_allclose(found.mean.ravel(), np.mean(expected, axis=0), atol=1e-5)


def test_the_marginal_likelihood_and_its_slope():
    rng = np.random.default_rng(1)
    shapes, kernels, data = (
        random_shapes(rng),
        rng.normal(size=(9, MODES, 3 * NODES)),
        rng.normal(size=(2, 9)),
    )
    likelihood, weights = _Likelihood(kernels, shapes.radial, shapes.seen, data), rng.uniform(0.5, 2, 8)

    def dense(weights):
        rows, prior = kernels.reshape(9, -1), CellPrior(weights[:2], weights[2:])
        total = rows @ np.kron(*shapes.covariances(prior)) @ rows.T + np.eye(9)
        return (
            (data**2).sum() / 2
            - np.trace(data @ np.linalg.solve(total, data.T)) / 2
            - np.linalg.slogdet(total)[1]
        )

    value, slope = likelihood(weights[:2], weights[2:])
    steps = [dense(weights * np.exp(step)) - dense(weights * np.exp(-step)) for step in 1e-5 * np.eye(8)]
    assert value == pytest.approx(dense(weights), rel=1e-8)
    np.testing.assert_allclose(slope, np.array(steps) / 2e-5, atol=1e-5)


def test_many_samples_give_back_the_prior_that_they_were_drawn_from():
    rng = np.random.default_rng(2)
    shapes, kernels = random_shapes(rng), rng.normal(size=(40, MODES, 3 * NODES))
    true = np.kron(
        *shapes.covariances(CellPrior(np.array([2.0, 0.1]), np.array([1, 0.1, 0.05, 0.02, 0.3, 2])))
    )
    flows = rng.multivariate_normal(np.zeros(len(true)), true, 3000)
    data = flows @ kernels.reshape(40, -1).T + rng.normal(size=(3000, 40))
    (found,), _ = likely_priors(shapes, kernels, data, CellPrior(np.ones(2), np.ones(6)), 0)
    np.testing.assert_allclose(np.kron(*shapes.covariances(found)), true, atol=0.05 * true.max())


DEPTHS, RADII = np.linspace(0, 10, 201), np.arange(0, 30, 0.7)
RING = RADII / 8 * np.exp((1 - (RADII / 8) ** 2) / 2)
SPEEDS = np.linspace(90, 110, 101)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_figures_of_a_known_flow(sign):
    outflow, upflow = np.outer(np.cos(DEPTHS / 3), RING), np.exp(-((DEPTHS - 2.52) ** 2))
    flows = (np.multiply.outer(sign * SPEEDS, v) for v in (outflow, 0.2 * outflow, upflow))
    found = figures.round_figures(*flows, DEPTHS, RADII, True)
    medians = [found[name][1] for name in figures.ROUND]
    assert medians == pytest.approx([sign * 100, 8, sign * 100, 2.52, 1.5 * np.pi, sign * 20], rel=0.005)
    assert np.ptp(found["peak_outflow"]) == pytest.approx(0.68 * 20, rel=0.01)


def test_a_flow_that_fades_has_no_reversal_and_one_that_grows_downward_no_peak_depth():
    outflow = np.outer(np.exp(-DEPTHS), RING)
    flows = (np.multiply.outer(SPEEDS, v) for v in (outflow, outflow, DEPTHS))
    found = figures.round_figures(*flows, DEPTHS, RADII, True)
    assert np.isnan([found["reversal_depth"], found["peak_upflow_depth"]]).all()
    assert found["reversal_depth_limit"] == found["peak_upflow_depth_limit"] == DEPTHS[-1]
    assert np.isfinite(found["peak_outflow"]).all()
    assert np.isnan(found["peak_outflow_limit"])


def test_a_flow_that_is_only_noise_has_an_upper_limit():
    sizes = np.random.default_rng(0).normal(0, 10, 4000)
    outflow = np.outer(np.exp(-DEPTHS[::20]), RING)
    flows = (np.multiply.outer(sizes, v) for v in (outflow, outflow, np.exp(-DEPTHS[::20])))
    found = figures.round_figures(*flows, DEPTHS[::20], RADII, True)
    assert np.isnan(found["peak_outflow"]).all()
    assert found["peak_outflow_limit"] == pytest.approx(1.96 * 10, rel=0.05)


@pytest.mark.parametrize("harmonic", Harmonic.up_to(2))
def test_the_fields_of_a_harmonic_are_the_plane_transform_of_its_spectra(harmonic):
    radial, modes = (
        RadialModes.within(48.0, 0.45),
        Modes.outer(Grid(1, 1, 900.0, 900.0), *[np.arange(-100, 100) + 0.5] * 2),
    )
    y, x = np.array([0.0, 3, -10, 4]), np.array([0.0, 2, 6, -21])
    waves = np.exp(1j * (np.outer(y, modes.k_y) + np.outer(x, modes.k_x))) * harmonic.on(modes) / 900**2
    factors = np.array([1j * modes.k_x / modes.k, 1j * modes.k_y / modes.k, modes.k])
    expected = ((factors[:, None] * waves) @ radial.spectra(modes.k)).swapaxes(1, 2)
    np.testing.assert_allclose(radial.fields(harmonic, y, x), expected, atol=3e-3 * np.abs(expected).max())
