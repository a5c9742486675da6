import numpy as np
import pytest

from daskrecon.synthetic.cells import Cell, planted_flow, scattered_centres


@pytest.mark.parametrize("cell", [Cell(), Cell(speed=20, outflow_depth=4, return_depth=9, swirl=0.3)])
def test_a_cell_conserves_mass(cell):
    depth, across = np.linspace(0, 12, 601), np.linspace(-10, 10, 101)
    flux = cell.density(depth)[:, None, None] * cell.velocity(depth, across, across)
    sideways = np.gradient(flux[0], across, axis=2) + np.gradient(flux[1], across, axis=1)
    upward = -np.gradient(flux[2], depth, axis=0)
    assert np.abs(sideways + upward)[1:-1, 1:-1, 1:-1].max() < 2e-3 * np.abs(sideways).max()


def test_a_cell_rises_spreads_and_returns():
    cell = Cell()
    flow = cell.velocity([2.0, 4.0, 6.5, 30.0], [0.0], [0.0, cell.radius])
    assert flow[0, 0, 0, 1] == pytest.approx(cell.speed, rel=0.02)
    assert flow[2, 1, 0, 0] > 0 > flow[0, 2, 0, 1]
    assert np.abs(flow[:, 3]).max() < 1e-9


def test_planted_cells_wrap_around_the_box():
    at_corner = planted_flow([Cell()], [(0.0, 0.0)], (40, 50), [2.0]).velocity
    inside = planted_flow([Cell()], [(14.0, 28.0)], (40, 50), [2.0]).velocity
    np.testing.assert_allclose(at_corner.roll(y=10, x=20), inside, atol=1e-3)


def test_too_many_cells_are_refused():
    with pytest.raises(ValueError, match="do not fit"):
        scattered_centres((50, 50), 9, 30, np.random.default_rng(0))
