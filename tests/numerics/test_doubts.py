"""Inputs at the limits: each gives a sound cube or names its trouble."""

import numpy as np
import pytest

import daskrecon
from tests import cases


def assert_sound(result, truth, limit):
    assert all(np.isfinite(result[name]).all() for name in ("velocity", "noise", "error", "chi_square"))
    assert cases.distance(result.velocity[:, 4:], truth.velocity[:, 4:]) < limit


@pytest.fixture(scope="module")
def clean(paper):
    return daskrecon.synthetic_maps(paper.truth, paper.kernels, snr=np.inf)


def test_good_maps_fit_and_raise_no_doubt(paper):
    np.testing.assert_allclose(paper.result.chi_square, 1, atol=0.12)
    assert not cases.doubts(paper.result)


@pytest.mark.long
@pytest.mark.parametrize("method", ["optimal", "wiener", "interpolate"])
def test_residuals_are_the_maps_less_the_cube_seen_through_the_kernels(awkward, method):
    result = awkward.solve(method=method, residuals=True, depths=awkward.kernels.depth)
    seen = cases.dense_forward(awkward.kernels, (15, 18)) @ result.velocity.values.ravel()
    assert cases.distance(result.residual.values.ravel(), awkward.maps.velocity.values.ravel() - seen) < 1e-3
    np.testing.assert_allclose(awkward.solve(method=method).chi_square, result.chi_square, rtol=1e-3)


@pytest.mark.parametrize("periodic", [0, 1])
def test_pure_noise_gives_no_flow_and_a_warning(paper, clean, periodic):
    noise = paper.with_velocity(paper.maps.velocity - clean.velocity).assign_attrs(periodic=periodic)
    with pytest.warns(daskrecon.DataWarning, match="pure noise"):
        result = paper.solve(noise)
    assert float(result.velocity.std()) < 0.05 * float(noise.sigma.mean())
    assert not result.reliable.any()


@pytest.mark.parametrize("method", ["optimal", "wiener", "lstsq"])
def test_zero_maps_give_a_zero_cube(paper, method):
    result = paper.solve(paper.with_velocity(0 * paper.maps.velocity), method=method)
    assert not result.velocity.any()
    assert "no_signal" in cases.doubts(result)


def test_noise_free_maps_may_have_a_sigma_of_zero(paper, clean):
    assert_sound(paper.solve(clean), paper.truth, 0.3)
    result = paper.solve(clean, method="lstsq")
    assert cases.distance(result.velocity[:, 4:], paper.truth.velocity[:, 4:]) < 0.35
    assert not result.noise.any()


@pytest.mark.parametrize("method", ["optimal", "wiener"])
def test_noisy_maps_may_not(paper, method):
    with pytest.raises(daskrecon.InputError, match="sigma is 0"):
        paper.solve(paper.maps.assign(sigma=0 * paper.maps.sigma), method=method)


@pytest.mark.parametrize("factor", [1 / 3, 3])
@pytest.mark.parametrize("spectrum_given", [False, True])
def test_a_wrong_sigma_is_survived_and_named(paper, factor, spectrum_given):
    white = cases.coloured_spectra(paper.kernels)[["noise_power"]] * 0 + 1 if spectrum_given else None
    with pytest.warns(daskrecon.DataWarning, match="Probably sigma is wrong"):
        result = paper.solve(paper.maps.assign(sigma=factor * paper.maps.sigma), spectra=white)
    assert_sound(
        result, paper.truth, 1.25 * cases.distance(paper.result.velocity[:, 4:], paper.truth.velocity[:, 4:])
    )
    assert float(result.chi_square.mean()) == pytest.approx(factor**-2, rel=0.2)


def test_the_papers_methods_notice_a_wrong_sigma_too(paper):
    assert "sigma_disagrees" in cases.doubts(
        paper.solve(paper.maps.assign(sigma=paper.maps.sigma / 3), method="wiener")
    )
    assert not cases.doubts(paper.solve(method="wiener"))


def test_coloured_noise_without_its_spectrum_is_not_amplified(paper):
    maps = daskrecon.synthetic_maps(paper.truth, paper.kernels, spectra=cases.coloured_spectra(paper.kernels))
    assert_sound(paper.solve(maps), paper.truth, 0.62)


def test_wrong_kernels_are_named(paper):
    with pytest.warns(daskrecon.DataWarning, match="kernels are not those of these maps"):
        daskrecon.reconstruct(paper.maps, daskrecon.gaussian_kernels(horizontal_fwhm=12)).compute()


def test_amplified_noise_is_never_silent(paper):
    with pytest.warns(daskrecon.DataWarning, match="mostly amplified noise"):
        result = paper.solve(method="lstsq")
    assert not result.reliable.any()


def test_one_target_depth(paper):
    result = paper.solve(paper.maps.isel(target_depth=2))
    assert_sound(result, paper.truth, 0.9)
    assert result.reliable.sel(depth=3.0).all()
    assert not result.reliable.sel(depth=9.0).any()


def test_repeated_kernels(paper):
    kernels = paper.kernels.copy(deep=True)
    kernels.kernel[3] = kernels.kernel[2].values
    assert_sound(
        daskrecon.reconstruct(daskrecon.synthetic_maps(paper.truth, kernels), kernels).compute(),
        paper.truth,
        0.55,
    )


@pytest.mark.parametrize(("cross_talk", "limit", "reliable"), [("equal", 1.0, False), ("only", 0.55, True)])
def test_the_papers_cross_talk_tests(paper, cross_talk, limit, reliable):
    kernels = daskrecon.gaussian_kernels(cross_talk=cross_talk).assign_attrs(assumed_kernels=0)
    maps = daskrecon.synthetic_maps(paper.truth, kernels, snr=20)
    result = daskrecon.reconstruct(maps, kernels).compute()
    assert_sound(result, paper.truth, limit)
    assert bool(result.reliable.any()) == reliable
    assert ("integrals run from 0 to 0" in result.warnings) == (cross_talk == "only")
    assert np.isfinite(daskrecon.reconstruct(maps, kernels, method="wiener").velocity).all()


@pytest.mark.parametrize("method", ["optimal", "wiener", "interpolate"])
def test_horizontal_maps_alone_say_that_z_is_lost(paper, method):
    with pytest.warns(daskrecon.DataWarning, match="nothing about the z flow"):
        result = paper.solve(paper.maps.sel(component=["x", "y"]), method=method)
    assert result.recovered.values.tolist() == [True, True, False]
    assert not result.reliable.sel(component="z").any()
    alone, with_z = (
        cases.distance(r.velocity[:2], paper.truth.velocity[:2]) for r in (result, paper.solve(method=method))
    )
    assert alone < 1.1 * with_z


def test_a_sigma_of_zero_is_caught_with_a_given_prior_too(paper):
    maps = cases.as_open(paper.maps.assign(sigma=0 * paper.maps.sigma), x=slice(20), y=slice(20))
    result = paper.solve(maps, prior=paper.prior)
    assert "noise_amplified" in cases.doubts(result)
    assert not result.reliable.any()


def test_a_prior_that_never_saw_a_component_does_not_vouch_for_it(paper):
    result = paper.solve(prior=daskrecon.fit_prior(paper.maps.sel(component=["x", "y"]), paper.kernels))
    assert result.recovered.values.tolist() == [True, True, False]
    assert not result.reliable.sel(component="z").any()
