"""A full covariance, against dense matrices in real space."""

import numpy as np
import pytest
import xarray as xr

import daskrecon
from daskrecon import InputError
from daskrecon.pipeline.build import filler_of
from tests import cases
from tests.numerics.known_prior import dense_covariance, known_prior

SHAPE = (7, 9)


@pytest.fixture(scope="module")
def lopsided(awkward):
    """Noise that is a moving average of white noise: of no symmetry, and correlated between all maps.

    Returns maps, the file of its lags, and the matrix between all (map, y, x).
    """
    taps = np.random.default_rng(3).normal(size=(9, 12, 2, 2))
    mixing = np.zeros((9, *SHAPE, 12, *SHAPE))
    for y, x, j, i in np.ndindex(*SHAPE, 2, 2):
        mixing[:, y, x, :, (y + j) % 7, (x + i) % 9] = taps[..., j, i]
    mixing[range(9), ..., range(9), :, :] += 4 * np.eye(63).reshape(*SHAPE, *SHAPE)
    dense = mixing.reshape(9 * 63, -1) @ mixing.reshape(9 * 63, -1).T
    lags = dense.reshape(9, *SHAPE, 9, *SHAPE)[:, 3, 4, :, 2:5, 3:6]
    maps = cases.random_maps(awkward.kernels, SHAPE)
    maps.sigma[:] = np.sqrt(np.diag(lags[..., 1, 1])).reshape(3, 3)
    labels = {d: maps[d].variable for d in ("target_depth", "component")}
    coords = labels | {f"other_{d}": (f"other_{d}", v.values, v.attrs) for d, v in labels.items()}
    coords |= {d: (d, cases.PIXEL * np.arange(-1, 2), cases.MM) for d in "yx"}
    variable = (tuple(coords), lags.reshape(3, 3, 3, 3, 3, 3), {"units": "(m/s)^2"})
    return maps, xr.Dataset({"noise_covariance": variable}, coords), dense


def without_mean(cube):
    return cube - cube.mean(axis=(-2, -1), keepdims=True)


@pytest.mark.parametrize("missing", [None, 4])
def test_the_cube_equals_dense_conditioning(awkward, lopsided, missing):
    (maps, noise, dense), depths = lopsided, awkward.kernels.depth.values
    prior, seen = known_prior(awkward.prior), np.repeat(np.arange(9) != missing, 63)
    forward, flow = cases.dense_forward(awkward.kernels, SHAPE)[seen], dense_covariance(prior, depths, SHAPE)
    data = without_mean(maps.velocity.values).ravel()
    expected = (
        flow @ forward.T @ np.linalg.solve(forward @ flow @ forward.T + dense[seen][:, seen], data[seen])
    )
    maps = maps.assign(velocity=maps.velocity.copy(data=np.where(seen, data, np.nan).reshape(3, 3, *SHAPE)))
    found = awkward.solve(maps, noise=noise, prior=prior, depths=depths).velocity
    assert cases.distance(found, expected.reshape(found.shape)) < 2e-3


@pytest.mark.parametrize("method", ["optimal", "lstsq", "interpolate", "rls"])
def test_monte_carlo_noise_is_that_of_the_dense_covariance(awkward, lopsided, method):
    maps, noise, dense = lopsided
    options = {"method": method, "noise": noise, "prior": known_prior(awkward.prior), "depths": [1.0, 4.0]}
    gain = daskrecon.gain(maps, awkward.kernels, **options).values.reshape(*SHAPE, 6, 9)
    # The cube at the origin, as weights on the maps' pixels.
    weights = (
        np.fft.fft2(np.fft.ifftshift(gain, (0, 1)), axes=(0, 1)).real.transpose(2, 3, 0, 1).reshape(6, -1)
        / 63
    )
    found = awkward.solve(maps, realisations=600, **options).noise
    np.testing.assert_allclose(found.values.ravel(), np.sqrt(np.diag(weights @ dense @ weights.T)), rtol=0.05)


def test_gaps_are_filled_as_dense_conditioning_would(awkward, lopsided):
    (maps, noise, dense), depths = lopsided, awkward.kernels.depth.values
    prior, forward = known_prior(awkward.prior), cases.dense_forward(awkward.kernels, SHAPE)
    covariance = forward @ dense_covariance(prior, depths, SHAPE) @ forward.T + dense
    data = np.linalg.cholesky(covariance) @ np.random.default_rng(0).normal(size=len(dense))
    method = cases.method(maps, awkward.kernels, noise=noise, prior=prior)
    # The package's prior has a mean flow too, which adds one matrix to all pairs of pixels.
    mean = method.box.modes(0)
    colour = method.noise.root(mean).colour(np.eye(9)[None] + 0j)[0]
    extra = (colour @ (method.covariance(mean)[0] - np.eye(9)) @ colour.conj().T).real / mean.grid.area
    covariance += np.kron(extra, np.ones((63, 63)))
    seen = np.random.default_rng(1).random(data.size) > 0.1
    filled, _ = filler_of(method)(np.where(seen, data, np.nan).reshape(9, *SHAPE))
    expected = covariance[~seen][:, seen] @ np.linalg.solve(covariance[seen][:, seen], data[seen])
    assert cases.distance(filled.ravel()[~seen], expected) < 1e-2


LAYOUTS = {
    "own file, other order": lambda m, n: (
        m,
        n.isel(target_depth=[2, 0, 1], other_component=[1, 2, 0], x=[2, 1, 0]).transpose(),
    ),
    "km": lambda m, n: (
        m,
        n.assign(noise_covariance=(n.noise_covariance / 1e6).assign_attrs(units="km2 s-2")),
    ),
    "no sigma": lambda m, n: (m.drop_vars("sigma"), n),
    "sigma sets the scale": lambda m, n: (m, n * 2.0),
    "in the maps": lambda m, n: (m.drop_vars("sigma").merge(n.rename(y="lag_y", x="lag_x")), None),
    "in the maps, on their pixels in FFT order": lambda m, n: (
        m.assign(
            noise_covariance=n.noise_covariance.pad(y=(0, 4), x=(0, 6), constant_values=0)
            .roll(y=-1, x=-1)
            .variable,
            **{d: n[d] for d in n.coords if "other" in d},
        ),
        None,
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_layout_gives_the_same_cube(awkward, lopsided, layout, tmp_path):
    options = {"method": "rls", "damping": 1e-4, "depths": [2.0]}
    with xr.set_options(keep_attrs=True):
        maps, noise = LAYOUTS[layout](*lopsided[:2])
    maps.to_netcdf(tmp_path / "maps.nc")
    found, expected = (
        awkward.solve(tmp_path / "maps.nc", noise=noise, **options),
        awkward.solve(lopsided[0], noise=lopsided[1], **options),
    )
    xr.testing.assert_allclose(
        found[["velocity", "noise"]], expected[["velocity", "noise"]], rtol=1e-3, atol=1e-2
    )


def test_each_member_may_carry_its_own(awkward, lopsided, tmp_path):
    maps, noise, _ = lopsided
    options = {"method": "rls", "damping": 1e-4, "depths": [2.0]}
    noises = [
        noise,
        noise.copy(data={"noise_covariance": 9 * noise.noise_covariance.values[..., ::-1, ::-1]}),
    ]
    members = xr.concat(
        [maps.drop_vars("sigma").merge(n.rename(y="lag_y", x="lag_x")) for n in noises], "member"
    )
    with daskrecon.run_campaign(*awkward.write(tmp_path, members), tmp_path / "out.nc", **options) as result:
        for index, own in enumerate(noises):
            alone = awkward.solve(maps.drop_vars("sigma"), noise=own, **options)
            assert cases.distance(result.velocity[index], alone.velocity) < 1e-4


def spoilt(noise, change):
    values = noise.noise_covariance.values.copy()
    change(values.reshape(9, 9, 3, 3))
    return noise.copy(data={"noise_covariance": values})


FAULTS = {
    "not symmetric": lambda n: spoilt(n, lambda v: v[0, 1].fill(9)),
    "far from positive": lambda n: spoilt(
        n, lambda v: np.multiply(v, 4 - 3 * np.eye(9)[..., None, None], out=v)
    ),
    "NaN": lambda n: spoilt(n, lambda v: v[3, 2].fill(np.nan)),
    "no noise for the target depth 5": lambda n: n.isel(target_depth=[0, 1]),
    "pixels of 3 Mm": lambda n: n.assign_coords(x=("x", [-3.0, 0, 3], cases.MM)),
    "the data's sigma is": lambda n: spoilt(n, lambda v: np.multiply(v, 100, out=v)),
    "has the dimensions": lambda n: n.isel(other_component=0),
}


@pytest.mark.parametrize("words", FAULTS)
def test_a_bad_covariance_is_refused_by_its_cause(awkward, lopsided, words):
    with pytest.raises(InputError, match=words):
        awkward.solve(lopsided[0], noise=FAULTS[words](lopsided[1]))
