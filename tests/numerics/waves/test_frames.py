"""The transform of frames in one pass, against the plain one that knows the mean image beforehand."""

import numpy as np
import pytest

from daskrecon.numerics.grid import Grid
from daskrecon.numerics.waves.frames import centred_spectra


@pytest.mark.parametrize("size", [1, 7])
def test_one_pass_gives_the_spectra_about_the_mean_image(size):
    rng, tile, box = np.random.default_rng(0), Grid(12, 14, 1, 1), Grid(16, 18, 1, 1)
    cube = (rng.normal(0, 300, (40, 12, 14)) + rng.normal(2000, 500, (12, 14))).astype("f4")
    cube[:, 2:4, 5] = 1e10  # a fill value
    cube[:20, 7, 7], cube[20:, 7, 7] = np.nan, -1e10  # one that comes late
    cube[:9, 9] = cube[11, 0, :3] = cube[30, :9] = np.nan
    cube[0] = 0
    modes = box.modes(2.0)
    found, usable, coverage = centred_spectra(np.split(cube, range(size, 40, size)), tile, modes)

    masked = np.ma.masked_where(~(np.abs(cube) < 1e9), cube.astype(float))
    masked -= masked[1:].mean(axis=0)
    masked -= masked.mean(axis=(1, 2))[:, None, None]
    expected = np.fft.rfft2(masked.filled(0), box.shape, norm="forward").reshape(40, -1)[:, modes.index]
    assert np.flatnonzero(~usable).tolist() == [0, 30]
    np.testing.assert_allclose(found[usable], expected[usable], atol=10 * 2000 * np.finfo("f4").eps)
    np.testing.assert_allclose(coverage, (~masked.mask[usable]).mean(axis=0))
