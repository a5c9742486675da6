"""The means over circles, their kernels and their noise, against sums in real space."""

import numpy as np
import pytest

from daskrecon.numerics.cells.circles import ABSENT, Circles, Reduction, circle_distances
from daskrecon.numerics.cells.radial_modes import Harmonic
from daskrecon.numerics.grid import Grid
from daskrecon.numerics.noise.lags import from_lags

BOX = Grid(15, 18, 2.0, 1.8)
Y, X = 2.0 * np.arange(11) - 9.3, 1.8 * np.arange(12) - 10.8


def reduction(harmonic=0):
    """A scalar, a pair and a lone y channel, each with gaps of its own."""
    vectors = np.array([[2, 0], [ABSENT, 3]])
    circles = Circles(Y, X, circle_distances(2.0, 8.0), np.array([1]), vectors, Harmonic.up_to(1))
    known = np.random.default_rng(0).random((4, Y.size, X.size)) > 0.15
    known[:, :, :3] = False
    return Reduction.of(circles, BOX, known, harmonic), known


def dense(found):
    """P as (row, channel · y · x)."""
    return found.means(np.eye(4 * Y.size * X.size).reshape(-1, 4, Y.size, X.size)).T


@pytest.mark.parametrize("harmonic", range(3))
def test_gaps_mix_neither_the_directions_nor_the_harmonics(harmonic):
    found, known = reduction(harmonic)
    azimuth = np.arctan2(Y[:, None], X)
    amounts = np.array([[1.0, 2, 3], [4, 5, 6], [7, 8, 9]])  # harmonic; scalar, radial and tangential
    scalar, radial, tangential = np.tensordot(amounts.T, [one(azimuth) for one in Harmonic.up_to(1)], 1)
    v_x = radial * np.cos(azimuth) - tangential * np.sin(azimuth)
    v_y = radial * np.sin(azimuth) + tangential * np.cos(azimuth)
    means = found.means(np.where(known, [v_y, scalar, v_x, v_y], np.nan)).reshape(found.shape)
    np.testing.assert_allclose(means[:3, 2:], np.repeat(amounts[harmonic, :, None], 3, axis=1), rtol=1e-9)


def test_the_pixel_weights_are_the_transpose_of_the_means():
    found, known = reduction()
    rows = np.random.default_rng(1).normal(size=np.prod(found.shape))
    np.testing.assert_allclose(found.pixel_weights(rows, 4).ravel(), rows @ dense(found), atol=1e-12)
    assert not found.pixel_weights(rows, 4)[~known].any()


def test_the_noise_is_that_of_a_dense_covariance():
    """Each channel is the same two white fields through a small lopsided filter of its own."""
    filters = np.random.default_rng(2).normal(size=(4, 6, 3, 3))
    response = np.zeros((4, *BOX.shape, 6, *BOX.shape))
    for y, x, dy, dx in np.ndindex(*BOX.shape, 3, 3):
        response[:, y, x, :, (y + dy) % BOX.ny, (x + dx) % BOX.nx] = filters[:, :, dy, dx]
    lags = np.einsum("asij,byxsij->abyx", response[:, BOX.ny // 2, BOX.nx // 2], response)
    noise = from_lags(lambda a: lags[a], 4, BOX, BOX).noise
    found = reduction(1)[0]
    rows = dense(found) @ response[:, : Y.size, : X.size].reshape(4 * Y.size * X.size, -1)
    expected = rows @ rows.T
    np.testing.assert_allclose(found.noise(noise), expected, atol=1e-5 * expected.max())  # single precision


def test_the_kernels_are_the_means_of_the_waves_that_they_sum():
    rng, found, modes = np.random.default_rng(3), reduction()[0], BOX.modes()
    places = np.flatnonzero((modes.k > 0) & (modes.k < 0.8))
    transfer, flows = (
        rng.normal(size=(places.size, *size, 2)).view(complex)[..., 0] for size in ((4, 2), (3,))
    )
    phases = modes.k_y[places, None, None] * Y[:, None] + modes.k_x[places, None, None] * X
    weights = modes.multiplicity[places] / BOX.area
    data = np.einsum("k,kcs,kj,kyx->jscyx", weights, transfer, flows, np.exp(1j * phases)).real
    np.testing.assert_allclose(
        found.kernels(transfer, places, flows), np.moveaxis(found.means(data), 2, 0), atol=1e-12
    )


def test_many_circles_move_apart_only_far_from_the_centre():
    distances = circle_distances(1.0, 70.0)
    assert (distances.size, distances[1], distances[-1]) == pytest.approx((32, 1, 70), abs=0.01)
    assert (np.diff(distances, 2) > 0).all()
