"""`optimal` against Gaussian conditioning in real space, and its error bars against known flows."""

import numpy as np
import pytest
import xarray as xr

import daskrecon
from tests import cases
from tests.numerics.known_prior import dense_covariance, known_prior, mode_covariance, samples

SHAPE = (7, 9)


@pytest.fixture(scope="module")
def prior(awkward):
    return known_prior(awkward.prior)


def dense_noise(maps, spectra):
    k = 2 * np.pi * np.hypot(np.fft.fftfreq(7, cases.PIXEL)[:, None], np.fft.fftfreq(9, cases.PIXEL))
    power = np.interp(k, spectra.k, spectra.noise_power)
    lagged = np.fft.ifft2(power / power.mean()).real
    y, x = (np.subtract.outer(range(n), range(n)) for n in SHAPE)
    sigma = maps.sigma.values.ravel()
    between_maps = np.outer(sigma, sigma) * np.kron(spectra.noise_correlation.values, np.eye(3))
    return np.kron(between_maps, lagged[y[:, None, :, None], x[None, :, None, :]].reshape(63, 63))


def without_mean(cube):
    return cube - cube.mean(axis=(-2, -1), keepdims=True)


def test_cube_and_error_equal_dense_conditioning(awkward, prior):
    kernels, depths = awkward.kernels, awkward.kernels.depth.values
    maps, spectra = cases.random_maps(kernels, SHAPE), cases.coloured_spectra(kernels)
    forward, covariance = cases.dense_forward(kernels, SHAPE), dense_covariance(prior, depths, SHAPE)
    gain = (
        covariance @ forward.T @ np.linalg.inv(forward @ covariance @ forward.T + dense_noise(maps, spectra))
    )
    result = daskrecon.reconstruct(maps, kernels, prior=prior, spectra=spectra, depths=depths).compute()

    expected = (gain @ maps.velocity.values.ravel()).reshape(3, -1, *SHAPE)
    assert cases.distance(without_mean(result.velocity.values), expected) < 2e-3
    # The reference has no mean flow, so leave that mode out of the package's sum too.
    method = cases.method(maps, kernels, prior=prior, spectra=spectra, depths=depths)
    modes = method.box.modes()
    transfer = method.forward.transfer(modes)
    resolution = method.gain(transfer, modes) @ transfer
    waves, mean = (method.error_variance(resolution[m], modes[m]) for m in (modes.k > 0, modes.k == 0))
    variance = np.diag(covariance - gain @ forward @ covariance).reshape(3, -1, 63)[..., 0]
    np.testing.assert_allclose(waves, variance, rtol=1e-4)
    np.testing.assert_allclose(result.error**2, variance + mean, rtol=1e-4)


@pytest.fixture(scope="module")
def drawn(paper):
    """Six flows from a known prior, seen at a fixed noise level."""
    prior = known_prior(paper.prior)
    template = daskrecon.synthetic_flow((45, 45))
    flows = samples(prior, template, 6)
    members = [daskrecon.synthetic_maps(flow, paper.kernels, seed=n) for n, flow in enumerate(flows)]
    return prior, xr.concat([flow.velocity for flow in flows], "member"), xr.concat(members, "member")


def resolved_miss(result, truth):
    k = 2 * np.pi * np.fft.fftfreq(45, 1.4)
    low = np.fft.ifft2(np.fft.fft2(truth.values) * (np.hypot(k[:, None], k) <= result.attrs["k_max"])).real
    return result.velocity - low


@pytest.mark.parametrize(("fitted", "slack"), [(False, 0.03), (True, 0.08)])
def test_one_error_holds_68_percent_of_the_voxels(paper, drawn, fitted, slack):
    """A fitted prior has to guess the roughness in depth that the kernels cannot see, hence its slack."""
    prior, truth, maps = drawn
    result = paper.solve(maps, prior=None if fitted else prior)
    assert float((abs(resolved_miss(result, truth)) < result.error).mean()) == pytest.approx(0.683, abs=slack)


def test_the_fit_recovers_the_power_of_the_prior(paper, drawn):
    prior, _, maps = drawn
    fitted = daskrecon.fit_prior(maps, paper.kernels).power.sel(k=slice(0.15, 0.9)).interp(depth=[1.5, 3, 6])
    for k in fitted.k.values:
        # On a grid of two waves of this k, one mode lies along x.
        true = np.diag(mode_covariance(prior, [1.5, 3, 6], (1, 3), 2 * np.pi / (3 * k))[0, 1]).reshape(3, 3)
        np.testing.assert_allclose(np.log(fitted.sel(k=k) / true).mean("depth"), 0, atol=np.log(1.8))
        assert abs(np.log(fitted.sel(k=k).sum() / true.sum())) < np.log(1.35)


def test_draws_scatter_about_the_cube_by_its_error(paper):
    result = paper.solve(prior=paper.prior, draws=32, depths=[1, 3, 7])
    spread = np.sqrt(((result.velocity_draws - result.velocity) ** 2).mean(["draw", "y", "x"]))
    assert result.velocity_draws.kind == "posterior"
    # Each draw has a prior of its own, which scatters its variance by up to 100%.
    np.testing.assert_allclose(spread, result.error, rtol=2 * 0.5 / np.sqrt(32))


def test_draws_of_the_other_methods_scatter_by_the_noise(awkward):
    result = awkward.solve(
        method="wiener", draws=30, realisations=200, spectra=cases.coloured_spectra(awkward.kernels)
    )
    spread = np.sqrt(((result.velocity_draws - result.velocity) ** 2).mean(["draw", "y", "x"]))
    np.testing.assert_allclose(spread, result.noise, rtol=0.1)


def test_draws_follow_the_seed_alone(awkward):
    def draws(**options):
        return awkward.solve(prior=awkward.prior, draws=2, **options).velocity_draws

    first = draws(seed=5)
    assert cases.distance(draws(seed=5, chunks={"k_y": 4, "k_x": 3}), first) < 1e-5
    assert cases.distance(draws(seed=6), first) > 0.05
    assert cases.distance(first[0], first[1]) > 0.05


def test_it_beats_interpolation_and_wiener_at_real_noise(paper):
    def miss(result):
        return cases.distance(result.velocity[:, 4:], paper.truth.velocity[:, 4:])

    assert (
        miss(paper.result)
        < 0.8 * miss(paper.solve(method="interpolate"))
        < miss(paper.solve(method="wiener"))
    )


def test_a_fixed_prior_makes_it_linear(awkward):
    other = np.random.default_rng(0).normal(size=awkward.maps.velocity.shape) * 30
    both, one = (
        awkward.solve(awkward.with_velocity(v), prior=awkward.prior)
        for v in (2 * awkward.maps.velocity + other, other)
    )
    assert cases.distance(both.velocity, 2 * awkward.result.velocity + one.velocity) < 1e-5


def test_a_saved_prior_gives_the_same_cube(awkward, tmp_path):
    daskrecon.save(awkward.prior, tmp_path / "prior.nc")
    np.testing.assert_allclose(
        awkward.solve(prior=tmp_path / "prior.nc").velocity, awkward.solve().velocity, atol=1e-3
    )


@pytest.mark.parametrize("factor", [1e-3, 250.0])
def test_scaling_maps_and_sigma_scales_the_result(paper, factor):
    result = paper.solve(
        paper.maps.assign(velocity=paper.maps.velocity * factor, sigma=paper.maps.sigma * factor)
    )
    assert cases.distance(result.velocity / factor, paper.result.velocity) < 1e-4
    np.testing.assert_allclose(result.error / factor, paper.result.error, rtol=1e-3)


def test_shifting_the_maps_shifts_the_cube(paper):
    assert (
        cases.distance(
            paper.solve(paper.maps.roll(x=7, y=-4)).velocity, paper.result.velocity.roll(x=7, y=-4)
        )
        < 1e-4
    )


@pytest.mark.parametrize("axis", ["x", "y"])
@pytest.mark.parametrize("periodic", [0, 1])
def test_mirroring_the_maps_mirrors_the_cube(paper, axis, periodic):
    def mirrored(velocity):
        return (
            velocity.isel({axis: slice(None, None, -1)}) * xr.where(velocity.component == axis, -1, 1)
        ).values

    maps = paper.maps.assign_attrs(periodic=periodic)
    found = paper.solve(maps.assign(velocity=maps.velocity.copy(data=mirrored(maps.velocity))))
    assert cases.distance(found.velocity, mirrored(paper.solve(maps).velocity)) < 1e-3


def test_a_uniform_flow_is_added_as_it_is(paper):
    uniform = xr.DataArray([2000.0, -300, 40], {"component": cases.XYZ})
    result = paper.solve(paper.with_velocity(paper.maps.velocity + uniform))
    assert cases.distance(result.velocity - uniform, paper.result.velocity) < 1e-3


def test_the_kernels_reach_sets_the_scales(paper):
    """Maps that reach three times as deep give the same cube, three times as deep."""
    depths = {name: 3 * paper.kernels[name] for name in ("depth", "target_depth")}
    kernels = paper.kernels.assign(kernel=paper.kernels.kernel / 3).assign_coords(depths)
    maps = paper.maps.assign_coords(target_depth=depths["target_depth"].values)
    deep = daskrecon.reconstruct(maps, kernels, depths=3 * paper.result.depth)
    assert cases.distance(deep.velocity, paper.result.velocity) < 1e-3


@pytest.fixture(scope="module")
def weak_vertical(paper):
    noisy = daskrecon.synthetic_maps(paper.truth, paper.kernels, snr=0.1, seed=9)
    return xr.concat([paper.maps.sel(component=["x", "y"]), noisy.sel(component=["z"])], "component")


def test_mass_conservation_recovers_the_vertical_flow_from_the_horizontal(paper, weak_vertical):
    tied, free = paper.solve(weak_vertical, density=paper.truth), paper.solve(weak_vertical)
    misses = [cases.distance(result.velocity[2], paper.truth.velocity[2]) for result in (tied, free)]
    assert misses[0] < 0.75 < 0.9 < misses[1]
    assert (tied.mass_conservation, free.mass_conservation) == (1, 0)
    assert "cannot be used to test" in tied.warnings


def test_maps_that_break_mass_conservation_overrule_it(paper):
    flow = paper.truth.copy(deep=True)
    flow.velocity[2] *= -1
    maps = daskrecon.synthetic_maps(flow, paper.kernels)
    tied, free = (
        cases.distance(paper.solve(maps, density=d).velocity[:, 4:], flow.velocity[:, 4:])
        for d in (flow, None)
    )
    assert tied < 1.1 * free


def test_model_s_is_shipped(awkward):
    density = awkward.solve(density="model-s").density
    assert float(density.sel(depth=0.0)) == pytest.approx(2.0e-7, rel=0.02)
