"""The modes against a polytrope's formula and against the Sun."""

import numpy as np
import pytest

from daskrecon.io.solar_model import observed_modes, observed_waves, read_solar_model
from daskrecon.numerics.waves.modes import MILLIHERTZ, SolarModel, eigenmodes, solve


@pytest.mark.parametrize("k", [0.3, 1.2])
def test_a_neutral_polytrope_has_lambs_frequencies(k):
    """With ρ ∝ zᵐ and c² = g z / m, ω² = g k (1 + 2 n / m)."""
    index, gravity, depth = 1.5, 2.74e-4, np.geomspace(1e-4, 300, 400)
    columns = depth, depth**index, np.sqrt(gravity * depth / index), np.full(depth.size, gravity)
    omega, up, along = solve(SolarModel(*map(tuple, columns), radius=1e9), k, 6)

    assert omega**2 == pytest.approx(gravity * k * (1 + 2 * np.arange(6) / index), rel=2e-3)
    z = np.linspace(0.05, 3, 9) / k
    assert up(z)[:, 0] / up(z[0])[0] == pytest.approx(np.exp(-k * (z - z[0])), rel=1e-3)
    assert along(z)[:, 0] == pytest.approx(up(z)[:, 0], rel=1e-3)


def test_model_s_has_the_observed_frequencies():
    observed = observed_modes()
    theory = eigenmodes(read_solar_model()).omega(observed.k)[np.arange(observed.k.size), observed.ridge]
    misses = (theory - observed.omega) / MILLIHERTZ
    # The Sun lies below every model that leaves out turbulent pressure, and ridges are 0.35 mHz apart
    # or more.
    assert np.abs(misses).max() < 0.1
    assert 0 < np.median(misses) < 0.04


def test_the_default_waves_follow_the_observed_modes():
    observed = observed_modes()
    centre, width, _ = (
        table[np.arange(observed.k.size), observed.ridge]
        for table in observed_waves(read_solar_model()).ridges(observed.k)
    )
    assert np.abs(centre - observed.omega).max() < 0.02 * MILLIHERTZ
    assert np.nanmax(np.abs(np.log(width / observed.width))) < 0.2


def test_the_shapes_are_orthonormal_on_the_kernels_depths():
    modes = eigenmodes(read_solar_model())
    shapes = modes.shapes(0.77)[:6, :2]
    products = np.einsum("npz,mpz,z->nm", shapes, shapes, modes.density * np.gradient(modes.depth))
    assert products == pytest.approx(np.eye(6), abs=5e-3)


def test_a_ray_in_a_polytrope_lands_pi_times_its_depth_away():
    depth = np.linspace(0, 50, 2001)
    model = SolarModel(*map(tuple, (depth, 1 + depth, 0.01 * np.sqrt(depth), 1 + 0 * depth)))
    assert model.skip_distance(0.03) == pytest.approx(9 * np.pi, rel=0.01)
