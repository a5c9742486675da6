"""Maps with the noise of an inversion: known, estimated from quiet members, or guessed."""

import json

import numpy as np
import pytest
import xarray as xr

import daskrecon
from daskrecon import DataWarning, InputError
from tests import cases


@pytest.fixture(scope="module")
def baseline(inverted):
    return cases.misses(inverted.solve(method="interpolate"), inverted.truth)


@pytest.fixture(scope="module")
def quiet(inverted):
    return cases.quiet_members(inverted, 16)


def test_the_covariance_beats_interpolation_and_fits(inverted, baseline):
    result = inverted.result
    assert (cases.misses(result, inverted.truth) < 0.92 * baseline).all()
    assert float(result.chi_square.mean()) == pytest.approx(1, abs=0.25)
    assert not cases.doubts(result)
    assert json.loads(result.warnings) == []  # None about the vertical kernels, which integrate to zero.


def test_noise_is_the_scatter_of_cubes_of_pure_noise(inverted, quiet):
    cubes = inverted.solve(quiet, prior=inverted.prior, depths=[1.0, 5.0], realisations=128)
    np.testing.assert_allclose(np.sqrt((cubes.rms**2).mean("member")), cubes.noise[0], rtol=0.07)


def test_draws_scatter_by_the_error(inverted):
    """Each draw has a prior of its own, so its variance scatters by half of `error`²."""
    result = inverted.solve(prior=inverted.prior, draws=48, depths=[1.0, 5.0])
    variance = ((result.velocity_draws - result.velocity) ** 2).mean(["draw", "y", "x"])
    np.testing.assert_allclose(variance, result.error**2, rtol=3 * 0.5 / np.sqrt(48))


@pytest.mark.long
@pytest.mark.parametrize("window", [{}, {"y": slice(33), "x": slice(35)}])
def test_sixteen_quiet_members_do_nearly_as_well(inverted, window):
    maps, truth = (
        (cases.as_open(inverted.maps, **window) if window else inverted.maps),
        inverted.truth.isel(window),
    )
    exact, estimated = (
        inverted.solve(maps, noise=n) for n in (inverted.noise, cases.quiet_members(inverted, 16, **window))
    )
    assert (cases.misses(estimated, truth) < cases.misses(exact, truth) + 0.05).all()
    assert (cases.misses(exact, truth) < cases.misses(inverted.result.isel(window), truth) + 0.08).all()


def test_spectra_writes_the_covariance_that_reconstruct_would_estimate(inverted, quiet):
    spectra = daskrecon.estimate_spectra(noise=quiet)
    assert cases.distance(spectra.noise_covariance, inverted.noise.noise_covariance) < 0.25
    through_file, direct = inverted.solve(noise=None, spectra=spectra), inverted.solve(noise=quiet)
    assert cases.distance(through_file.velocity, direct.velocity) < 0.02


def test_noise_that_is_not_isotropic_is_estimated_as_it_is(paper):
    white = np.random.default_rng(0).normal(size=(12, 1, 3, 40, 45))
    streaked = sum(np.roll(white, step, axis=-1) for step in range(3))
    quiet = paper.maps.isel(target_depth=[0]).drop_vars("sigma")
    quiet["velocity"] = (("member", *quiet.velocity.dims), streaked, {"units": "m/s"})
    own = daskrecon.estimate_spectra(noise=quiet).noise_covariance[0, 2, 0, 2]
    assert float(own[20, 23] / own[20, 22]) == pytest.approx(2 / 3, abs=0.1)
    assert float(own[21, 22] / own[20, 22]) == pytest.approx(0, abs=0.1)


def test_a_depth_that_half_the_members_lack_keeps_its_correlation(paper):
    spectra = cases.coloured_spectra(paper.kernels, correlation=0.8)[["noise_correlation"]]
    clean = daskrecon.synthetic_maps(paper.truth, paper.kernels, snr=np.inf).velocity
    members = xr.concat(
        [daskrecon.synthetic_maps(paper.truth, paper.kernels, spectra=spectra, seed=n) for n in range(4)],
        "member",
    )
    members.velocity.values[:] -= clean.values
    members.velocity[::2, 1] = np.nan
    found = daskrecon.estimate_spectra(noise=members).noise_correlation
    np.testing.assert_allclose(np.diag(found, 1), 0.8, atol=0.03)


@pytest.mark.parametrize(
    ("words", "change"),
    [
        ("too few whole members", lambda quiet, maps: quiet.isel(member=[0, 1])),
        (
            "same in all members",
            lambda quiet, maps: quiet.assign(
                velocity=quiet.velocity.copy(data=quiet.velocity + maps.velocity)
            ),
        ),
        (
            "times sigma",
            lambda quiet, maps: quiet.assign(
                velocity=quiet.velocity.copy(
                    data=quiet.velocity + np.array([maps.velocity.roll(x=7 * n, y=5 * n) for n in range(16)])
                )
            ),
        ),
        ("pixels of 4.8 Mm", lambda quiet, maps: quiet.isel(x=slice(None, None, 2))),
        ("no noise for the component z", lambda quiet, maps: quiet.sel(component=["x", "y"])),
    ],
)
def test_bad_members_of_noise_are_refused(inverted, quiet, words, change):
    with pytest.raises(InputError, match=words):
        inverted.solve(noise=change(quiet, inverted.maps))


@pytest.mark.parametrize("periodic", [1, 0])
def test_with_only_sigma_it_does_no_harm_and_says_so_once(inverted, baseline, periodic):
    with pytest.warns(DataWarning) as caught:
        result = inverted.solve(inverted.members(2).assign_attrs(periodic=periodic), noise=None).isel(
            member=0
        )
    assert sum("`noise`" in str(warning.message) for warning in caught) == 1
    assert cases.doubts(result) == {"noise_assumed"}
    assert (cases.misses(result, inverted.truth) < baseline + 0.05).all()


@pytest.mark.parametrize("method", ["optimal", "interpolate", "wiener"])
def test_kernels_that_integrate_to_zero_have_a_response_elsewhere(inverted, method):
    options = {"balance": 1e-6, "rcond": 1e-3} if method == "wiener" else {}
    result = inverted.solve(method=method, depths=[2.0, 3.0], **options)
    vertical = result.sel(component="z")
    assert (result.kernel_wavenumber > 0).values.tolist() == [False, False, True]
    assert abs(vertical.kernel_integral).max() < 0.01 < 0.5 < vertical.kernel_response.min() < 1.2
    assert abs(vertical.velocity.mean(["y", "x"])).max() < 10
    assert method == "wiener" or vertical.reliable.all()


@pytest.mark.parametrize("method", ["optimal", "wiener"])
def test_no_verdict_depends_on_the_scale_of_the_kernels(paper, method):
    maps = daskrecon.synthetic_maps(paper.truth, paper.kernels, snr=100)
    scaled = maps.assign({name: maps[name].copy(data=0.03 * maps[name]) for name in ("velocity", "sigma")})
    kernels = paper.kernels.copy(data={"kernel": 0.03 * paper.kernels.kernel})
    found, expected = (
        daskrecon.reconstruct(scaled, kernels, method=method).compute(),
        paper.solve(maps, method=method),
    )
    assert expected.reliable.sum() > 100
    xr.testing.assert_equal(found[["reliable", "doubts"]], expected[["reliable", "doubts"]])
    assert cases.distance(found.velocity, expected.velocity) < 1e-3


def test_a_nearly_singular_correlation_does_not_spoil_the_fit(paper):
    def miss(correlation):
        spectra = cases.coloured_spectra(paper.kernels, correlation)[["noise_correlation"]]
        spectra["noise_power"] = 0 * cases.coloured_spectra(paper.kernels).noise_power + 1
        maps = daskrecon.synthetic_maps(paper.truth, paper.kernels, spectra=spectra)
        return cases.distance(paper.solve(maps, spectra=spectra).velocity, paper.truth.velocity)

    assert miss(1 - 1e-6) < miss(0.5)


def test_a_saved_prior_keeps_its_noise_level_to_its_own_maps(paper):
    understated = paper.maps.assign(sigma=0.7 * paper.maps.sigma)
    prior = daskrecon.fit_prior(understated, paper.kernels)
    own, other = (paper.solve(maps, prior=prior, depths=[3.0]).noise for maps in (understated, paper.maps))
    true = paper.result.noise.sel(depth=[3.0])
    assert float(prior.noise_level[-1]) == pytest.approx(2, rel=0.15)
    np.testing.assert_allclose(own, true, rtol=0.15)
    np.testing.assert_allclose(other, true, rtol=0.15)
