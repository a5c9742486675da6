import numpy as np
import pytest

from daskrecon.numerics.cells.inpainting import covered, inpaint
from daskrecon.numerics.cells.stacking import CellSums, Cutter, mean_of

PIXEL = (1.4, 1.4)


def summed(cutter, centres):
    return CellSums.of(map(cutter.cut, np.array(centres, float)))


def wave(y, x, k=1.0):
    return 100 + np.cos(k * (0.6 * y + 0.8 * x) + 0.3)


@pytest.mark.parametrize("k", [0.1, 1.0, 2.0])
def test_centring_keeps_the_amplitude_and_phase_of_short_waves(k):
    centre = np.array([40.5, 37.3])
    cutter = Cutter(wave(*np.indices((80, 90)), k)[None], np.ones(1), (21, 24), PIXEL, False)
    y, x = np.indices((21, 24)) + (centre - (10, 12))[:, None, None]
    np.testing.assert_allclose(mean_of(summed(cutter, centre[None])).velocity[0], wave(y, x, k), atol=3e-3)


def test_centring_keeps_white_noise_at_its_level():
    noise = np.random.default_rng(0).standard_normal((20, 80, 80))
    cutter = Cutter(noise, np.ones(20), (41, 41), PIXEL, True)
    assert mean_of(summed(cutter, np.array([[40.5, 40.5]]))).velocity.std() == pytest.approx(1, abs=0.02)


def test_the_error_is_the_delete_one_jackknife():
    rng = np.random.default_rng(0)
    planes, centres = rng.standard_normal((2, 50, 60)), rng.integers(0, 50, (7, 2))
    cuts = np.array([np.roll(planes, (4 - y, 4 - x), (1, 2))[:, :9, :9] for y, x in centres])
    without = np.array([np.delete(cuts, n, axis=0).mean(axis=0) for n in range(7)])
    mean = mean_of(summed(Cutter(planes, np.array([1.0, 3.0]), (9, 9), PIXEL, True), centres.astype(float)))
    np.testing.assert_allclose(mean.velocity, cuts.mean(axis=0), atol=1e-12)
    np.testing.assert_allclose(mean.error, np.sqrt(6 * without.var(axis=0)))
    np.testing.assert_allclose(mean.sigma, np.array([1, 3]) / np.sqrt(7))


def test_a_cell_that_is_seen_twice_counts_once_but_has_less_noise():
    rng = np.random.default_rng(0)
    planes, centres = rng.standard_normal((1, 50, 60)), rng.integers(0, 50, (7, 2))
    cutter = Cutter(planes, np.ones(1), (9, 9), PIXEL, True)
    once = mean_of(summed(cutter, centres))
    twice = mean_of(CellSums.of(cutter.cut(centre) + cutter.cut(centre) for centre in centres * 1.0))
    np.testing.assert_allclose(twice.count, 7)
    np.testing.assert_allclose(twice.error, once.error)
    np.testing.assert_allclose(twice.sigma, once.sigma / np.sqrt(2))


def test_the_edge_of_a_cut_out_leaves_no_step_in_the_mean():
    whole = summed(
        Cutter(np.zeros((1, 60, 60)), np.ones(1), (41, 41), PIXEL, False), np.array([[30.0, 30.0]])
    )
    cut_off = summed(
        Cutter(np.ones((1, 60, 60)), np.ones(1), (41, 41), PIXEL, False), np.array([[30.0, 8.0]])
    )
    row = mean_of(whole + cut_off).velocity[0, 20]
    assert (row[0], row[-1]) == pytest.approx((0, 0.5))
    assert np.abs(np.diff(row)).max() < 0.15


def test_inpainting_restores_a_smooth_map_and_leaves_data_alone():
    truth = np.stack([wave(*np.indices((30, 40)), 0.4)] * 3)
    holed = truth.copy()
    holed[0, 10, 12] = holed[1, 15:17, 5:30] = holed[2] = np.nan
    filled = inpaint(holed)
    np.testing.assert_allclose(filled[:2], truth[:2], atol=0.03)
    np.testing.assert_array_equal(filled[np.isfinite(holed)], holed[np.isfinite(holed)])
    assert not filled[2].any()


def test_only_narrow_gaps_count_as_covered():
    valid = np.ones((20, 20), dtype=bool)
    valid[3:5, 2:18] = valid[10:13, 10:13] = False
    assert np.argwhere(~covered(valid)).tolist() == [[y, x] for y in (10, 11, 12) for x in (10, 11, 12)]
