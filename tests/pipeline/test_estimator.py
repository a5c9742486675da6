"""The estimator as a dataset that a user inspects, changes, stores and applies."""

import numpy as np
import pytest
import xarray as xr

import daskrecon
from daskrecon.campaign import sharing
from daskrecon.cli.main import build_parser
from daskrecon.numerics.methods import METHODS
from daskrecon.numerics.methods.base import Method, Option
from tests import cases
from tests.numerics.known_prior import known_prior, samples

DEPTHS = [1.0, 3.0]


def with_holes(maps):
    maps = cases.as_open(maps, y=slice(1, None), x=slice(2, None)).copy(deep=True)
    maps.velocity[..., 5:7, 6:9] = maps.velocity[1, 2] = np.nan
    return maps


def stored(estimator, folder):
    daskrecon.save(estimator, folder / "estimator.zarr")
    return folder / "estimator.zarr"


@pytest.mark.parametrize("method", sorted(METHODS))
def test_a_stored_estimator_gives_the_result_of_reconstruct(awkward, method, tmp_path):
    maps, options = with_holes(awkward.maps), {"method": method, "depths": DEPTHS, "draws": 1}
    options["spectra"] = cases.coloured_spectra(awkward.kernels)
    estimator = daskrecon.build_estimator(maps, awkward.kernels, **options)
    assert not [name for name, variable in estimator.data_vars.items() if variable.dtype == object]
    found, expected = (
        daskrecon.apply_estimator(stored(estimator, tmp_path), maps),
        awkward.solve(maps, **options),
    )
    found = found.compute()
    assert set(found.variables) == set(expected.variables)
    for name in {"velocity", "velocity_draws", "noise", "error", "kernel_profile"} & set(expected):
        assert cases.distance(found[name], expected[name]) < 1e-3, name


def test_a_covariance_a_density_and_an_allowance_are_stored_too(timed, tmp_path):
    options = {"density": "model-s", "kernel_error": 0.1, "depths": DEPTHS}
    estimator = daskrecon.build_estimator(timed.maps, timed.kernels, noise=timed.noise, **options)
    found = daskrecon.apply_estimator(xr.open_zarr(stored(estimator, tmp_path)), timed.maps).compute()
    expected = timed.solve(**options)
    for name in ("velocity", "noise", "error", "chi_square", "density"):
        assert cases.distance(found[name], expected[name]) < 1e-3, name


def test_the_gain_on_depths_turns_the_maps_into_the_cube(awkward):
    estimator = daskrecon.build_estimator(awkward.maps, awkward.kernels, method="lstsq", depths=DEPTHS)
    gain = xr.dot(estimator.gain, estimator.profiles, dim="profile").transpose(
        "component", "depth", "channel", ...
    )
    spectra = np.fft.fftshift(np.fft.rfft2(awkward.maps.velocity.values.reshape(9, 15, 18)), axes=1)
    cube = np.fft.irfft2(np.fft.ifftshift((gain.values * spectra).sum(axis=2), axes=2), (15, 18))
    assert cases.distance(cube, awkward.solve(method="lstsq", depths=DEPTHS).velocity) < 1e-4


def test_a_gain_that_is_cut_off_gives_a_cube_without_those_scales(awkward):
    estimator = daskrecon.build_estimator(awkward.maps, awkward.kernels, prior=awkward.prior)
    estimator["gain"] = estimator.gain.where(np.hypot(estimator.k_x, estimator.k_y) < 0.3, 0)
    found = daskrecon.apply_estimator(estimator, awkward.maps).compute()
    k = np.hypot(*np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n, cases.PIXEL) for n in (18, 15))))
    expected = np.fft.ifft2(np.fft.fft2(awkward.result.velocity) * (k < 0.3)).real
    assert cases.distance(found.velocity, expected) < 1e-4
    assert (found.noise < awkward.result.noise).all()
    assert (found.kernel_horizontal_width > awkward.result.kernel_horizontal_width).all()


@pytest.mark.parametrize("factor", [0.5, 2.0])
def test_the_error_is_that_of_the_changed_gain(awkward, factor):
    """For f times the optimal gain it is C - (2f - f²) M, where the optimal one leaves C - M."""
    estimator = daskrecon.build_estimator(awkward.maps, awkward.kernels, prior=awkward.prior, depths=DEPTHS)
    waves = np.hypot(estimator.k_x, estimator.k_y) > 0
    none, own, changed = (
        daskrecon.apply_estimator(
            estimator.assign(gain=estimator.gain * xr.where(waves, f, 1)), awkward.maps
        ).error
        ** 2
        for f in (0, 1, factor)
    )
    np.testing.assert_allclose(changed, none - (2 * factor - factor**2) * (none - own), rtol=1e-3)
    assert (none > 2 * own).all()


def test_an_estimator_refuses_what_it_was_not_built_for(awkward, tmp_path):
    maps = awkward.maps
    estimator = daskrecon.build_estimator(maps, awkward.kernels, method="lstsq", depths=DEPTHS)
    gapped, lacking = maps.where(maps.x != 4).assign(sigma=maps.sigma), maps.copy(deep=True)
    lacking.velocity[0, 0] = np.nan
    for given, data, fault in [
        (estimator, maps.isel(x=slice(12)), "pixels"),
        (estimator, maps.isel(target_depth=[0, 1]), "channels"),
        (estimator, cases.as_open(maps), "edges"),
        (estimator, gapped, "no prior to fill"),
        (estimator, lacking, "lacks a channel"),
        (estimator.isel(depth=[1]), maps, "cut or reordered"),
        (estimator.isel(k_x=slice(4)), maps, "estimator"),
        (estimator.drop_vars("gain"), maps, "not a whole estimator"),
        (awkward.result, maps, "result file"),
        (estimator.assign(transfer=2 * estimator.transfer), maps, "more than its gain"),
        (estimator.assign(sigma=3 * estimator.sigma), maps, "more than its gain"),
        (estimator.assign(gain=estimator.gain * estimator.depth), maps, "has the dimensions"),
        (estimator.assign(gain=estimator.gain.where(estimator.k_x < 0.3)), maps, "not finite"),
    ]:
        with pytest.raises(daskrecon.InputError, match=fault):
            daskrecon.apply_estimator(given, data).compute()
    with pytest.raises(daskrecon.InputError, match=r"\.zarr"):
        daskrecon.save(estimator, tmp_path / "estimator.nc")


def test_a_method_that_gives_its_error_has_it_in_the_result(awkward):
    class Nothing(Method):
        name = "nothing"

        def gain(self, transfer, modes):
            return 1e-3 * transfer.conj().swapaxes(1, 2)

        def error_variance(self, resolution, modes):
            return np.full((3, len(DEPTHS)), modes.multiplicity.sum())

    try:
        result = awkward.solve(method="nothing", depths=DEPTHS)
    finally:
        del METHODS["nothing"]
    np.testing.assert_allclose(result.error**2, 15 * 18, rtol=1e-5)


@pytest.mark.parametrize(
    ("gain", "fault"), [(lambda a: a, "shape"), (lambda a: np.nan * a.swapaxes(1, 2), "finite")]
)
def test_a_faulty_method_is_named(awkward, monkeypatch, gain, fault):
    monkeypatch.setattr(METHODS["lstsq"], "gain", lambda self, transfer, modes: gain(transfer))
    with pytest.raises(ValueError, match=f"lstsq .* {fault}"):
        awkward.solve(method="lstsq", depths=DEPTHS)


def test_methods_may_share_the_name_of_an_option_but_not_their_own(monkeypatch):
    with pytest.raises(TypeError, match="both have a method 'rls'"):
        type("Copy", (Method,), {"name": "rls", "__module__": __name__})
    monkeypatch.setattr(METHODS["lstsq"], "options", (Option("damping", "another weight"),))
    assert build_parser().parse_args(["reconstruct", "m.nc", "-o", "f.nc", "--damping", "2"]).damping == 2


def ensemble(maps, count=12, jitter=0.05):
    """Members whose noise differs by up to a factor of 2, and a little more from map to map."""
    rng = np.random.default_rng(1)
    levels = np.geomspace(0.7, 1.4, count)[:, None, None] * rng.lognormal(
        0, jitter, (count, *maps.sigma.shape)
    )
    copies = [maps.roll(x=n).assign(sigma=maps.sigma * level) for n, level in enumerate(levels)]
    return xr.concat(copies, "member").assign_coords(member=range(count))


@pytest.mark.parametrize(("name", "jitter"), [("awkward", 0.05), ("inverted", 0.002)])
def test_sharing_a_gain_raises_the_error_by_under_a_percent(request, name, jitter):
    case = request.getfixturevalue(name)
    maps, options = ensemble(case.maps, jitter=jitter), {"prior": case.prior, "depths": DEPTHS}
    shared, exact = (case.solve(maps, exact_gains=exact, **options) for exact in (False, True))
    assert 2 <= shared.noise_class.max() <= 4
    assert "noise_class" not in exact.coords
    np.testing.assert_allclose(shared.sigma, maps.sigma, rtol=1e-6)
    np.testing.assert_allclose(shared.error, exact.error, rtol=0.015)
    assert 0.998 < float((shared.error / exact.error).mean()) < 1.01


def test_few_members_share_a_costly_gain_only_if_their_cubes_hardly_change(awkward, monkeypatch):
    levels = xr.DataArray([1, 1.05, 1.12, 1.4], dims="member")
    maps, options = awkward.members(4), {"prior": awkward.prior, "depths": DEPTHS}
    maps["sigma"] = (maps.sigma * levels).assign_attrs(maps.sigma.attrs)
    exact = awkward.solve(maps, **options)
    assert "noise_class" not in exact.coords
    monkeypatch.setattr(sharing, "_COSTLY_BYTES", 0)
    shared = awkward.solve(maps, **options)
    assert shared.noise_class.values.tolist() == [1, 1, 1, 0]
    assert (((shared.velocity - exact.velocity) / exact.error) ** 2).mean(["y", "x"]).max() < 0.05**2


def test_a_gain_is_not_shared_where_it_relies_on_noise_that_cancels(inverted):
    result = daskrecon.reconstruct(
        ensemble(inverted.maps, jitter=0.1), inverted.kernels, noise=inverted.noise, prior=inverted.prior
    )
    assert "noise_class" not in result.coords


@pytest.mark.long
def test_each_members_error_bars_are_its_own(paper):
    """Flows from a known prior, with noise of each member's sigma, through one gain for them all."""
    prior, template = known_prior(paper.prior), daskrecon.synthetic_flow((45, 45))
    flows, rng = samples(prior, template, 4), np.random.default_rng(2)
    levels = 8 * np.array([0.6, 0.6, 1.6, 1.6])[:, None, None] * rng.lognormal(0, 0.2, (4, 7, 3))
    clean = xr.concat([daskrecon.synthetic_maps(flow, paper.kernels, snr=1e9) for flow in flows], "member")
    noise = levels[..., None, None] * rng.normal(size=clean.velocity.shape)
    maps = clean.assign(velocity=clean.velocity + noise, sigma=clean.sigma.copy(data=levels))
    typical = maps.isel(member=0).assign(sigma=xr.full_like(maps.sigma[0], 8.0))
    estimator = daskrecon.build_estimator(typical, paper.kernels, prior=prior, depths=[2.0, 4.0, 6.0])
    found, quiet = (
        daskrecon.apply_estimator(estimator, m).compute()
        for m in (maps, maps.assign(velocity=clean.velocity))
    )
    truth = np.array([flow.velocity.sel(depth=found.depth, method="nearest") for flow in flows])
    for figure, actual in (("noise", found.velocity - quiet.velocity), ("error", found.velocity - truth)):
        ratio = np.sqrt(((actual / found[figure]) ** 2).mean(["component", "depth", "y", "x"]))
        np.testing.assert_allclose(ratio, 1, atol=0.1, err_msg=figure)
    np.testing.assert_allclose(found.chi_square.mean(["target_depth", "map_component"]), 1, atol=0.12)


def test_a_resumed_campaign_keeps_the_classes_of_all_its_members(awkward, tmp_path):
    def stop(stage, done, total):
        if stage == "members" and done == 3:
            raise KeyboardInterrupt

    maps, options = ensemble(with_holes(awkward.maps)), {"prior": awkward.prior, "depths": DEPTHS, "draws": 1}
    with pytest.raises(KeyboardInterrupt):
        daskrecon.run_campaign(maps, awkward.kernels, tmp_path / "out.nc", progress=stop, **options)
    lazy = awkward.solve(maps, **options)
    with daskrecon.run_campaign(
        maps, awkward.kernels, tmp_path / "out.nc", resume=True, **options
    ) as resumed:
        np.testing.assert_array_equal(resumed.noise_class, lazy.noise_class)
        for name in ("velocity", "velocity_draws", "error"):
            assert cases.distance(resumed[name], lazy[name]) < 1e-4


def test_members_with_uncertain_kernels_share_a_gain_only_if_they_are_equally_strong(awkward):
    maps = awkward.members(10)
    maps["velocity"] = maps.velocity * xr.DataArray([1] * 5 + [3] * 5, dims="member")
    result = daskrecon.reconstruct(maps, awkward.kernels, prior=awkward.prior, kernel_error=0.05)
    assert result.noise_class.values.tolist() == [1] * 5 + [2] * 5
