import json

import dask
import numpy as np
import pytest
import xarray as xr

import daskrecon
from daskrecon.pipeline import build
from tests import cases


def refuse_to_compute(*args, **kwargs):
    raise AssertionError("something was computed")


@pytest.mark.parametrize("method", ["optimal", "wiener", "lstsq"])
def test_nothing_is_computed_or_read_until_asked(awkward, method):
    maps = awkward.members(2).chunk(member=1)
    maps["velocity"] = maps.velocity.copy(
        data=maps.velocity.data.map_blocks(refuse_to_compute, meta=np.empty(0))
    )
    options = {"method": method, "prior": awkward.prior}
    with dask.config.set(scheduler=refuse_to_compute):
        lazy = [
            *daskrecon.reconstruct(
                maps, awkward.kernels, draws=1, residuals=True, **options
            ).data_vars.values(),
            daskrecon.transfer_matrix(maps, awkward.kernels),
            daskrecon.gain(maps, awkward.kernels, member="m1", **options),
            daskrecon.averaging_kernels(maps, awkward.kernels, depths=[1], member="m0", **options).kernel,
        ]
    assert all(variable.chunks is not None for variable in lazy)


@pytest.mark.parametrize("method", ["optimal", "wiener", "cutoff"])
@pytest.mark.parametrize("periodic", [0, 1])
def test_one_chunk_and_many_give_the_same_result(awkward, method, periodic):
    maps = awkward.maps.assign_attrs(periodic=periodic)
    one, many = (
        awkward.solve(maps, method=method, prior=awkward.prior, chunks={"k_y": n, "k_x": n}) for n in (99, 4)
    )
    xr.testing.assert_allclose(one, many, rtol=1e-4, atol=1e-3)


def test_a_gain_too_large_to_keep_gives_the_same_result(awkward, monkeypatch):
    options = {"prior": awkward.prior, "draws": 1, "chunks": {"k_y": 6}}
    kept = awkward.solve(awkward.members(2), **options)
    monkeypatch.setattr(build, "KEPT_BYTES", 0)
    xr.testing.assert_allclose(awkward.solve(awkward.members(2), **options), kept, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("options", [{"method": "wiener"}, {"fit": "each"}])
def test_each_member_is_what_it_would_be_alone(awkward, options):
    members = awkward.members(3, own_sigma=True).assign_coords(latitude=("member", [5.0, -20, 31]))
    result = awkward.solve(members, **options)
    assert result.velocity.dims == ("member", "component", "depth", "y", "x")
    np.testing.assert_array_equal(result.latitude, [5, -20, 31])
    for label in members.member.values:
        xr.testing.assert_allclose(
            result.sel(member=label).drop_vars("member"),
            awkward.solve(members.sel(member=label), **options),
            atol=1e-4,
        )


@pytest.mark.parametrize("method", ["optimal", "lstsq"])
def test_a_member_with_gaps_or_a_missing_map_does_not_use_the_others_gain(awkward, method):
    members = awkward.members(3)
    members.velocity[1, 0, 2] = members.velocity[2, :, :, 3, 4] = np.nan
    options = {"method": method, "prior": awkward.prior if method == "optimal" else None}
    result = awkward.solve(members, **options)
    for index in range(3):
        xr.testing.assert_allclose(
            result.isel(member=index).drop_vars("member"),
            awkward.solve(members.isel(member=index), **options),
            atol=1e-3,
        )


def test_the_result_says_how_to_repeat_it(awkward):
    result = awkward.solve(method="wiener", balance=50, seed=11)
    settings = json.loads(result.settings)
    xr.testing.assert_identical(awkward.solve(**settings), result)
    assert (settings["balance"], result.seed, result.format_version) == (50, 11, 1)
    assert "scipy" in json.loads(result.versions)
    assert "estimating it from the maps" in result.warnings
    changed = awkward.solve(awkward.with_velocity(awkward.maps.velocity + 1e-9), method="wiener")
    before, after = json.loads(result.inputs), json.loads(changed.inputs)
    assert (before["maps"] == after["maps"], before["kernels"] == after["kernels"]) == (False, True)


def test_default_depths_and_units(awkward):
    np.testing.assert_allclose(awkward.result.depth, np.arange(-1, 36) / 5)
    assert awkward.result.velocity.dtype == np.float32
    assert all("long_name" in variable.attrs for variable in awkward.result.variables.values())
    assert all("units" in v.attrs for v in awkward.result.variables.values() if v.dtype.kind == "f")


def test_asking_for_few_depths_crops_the_same_cube(awkward):
    shallow = awkward.solve(prior=awkward.prior, depths=[0.4, 1.0])
    assert cases.distance(shallow.velocity, awkward.result.velocity.sel(depth=[0.4, 1.0])) < 1e-5


def test_the_arguments_are_left_as_they_were(awkward):
    maps = cases.as_open(awkward.maps).copy(deep=True)
    maps.velocity[..., 2, 2] = np.nan
    inputs = [maps, awkward.kernels]
    before = [data.copy(deep=True) for data in inputs]
    daskrecon.reconstruct(*inputs, draws=1).compute()
    for data, copy in zip(inputs, before, strict=True):
        xr.testing.assert_identical(data, copy)


def test_assumed_kernels_mark_the_result(paper):
    result = daskrecon.reconstruct(paper.maps, daskrecon.gaussian_kernels(), method="interpolate")
    assert (result.assumed_kernels, paper.result.assumed_kernels) == (1, 0)
    assert "assumed Gaussians" in result.warnings


def test_members_with_priors_of_their_own_state_the_least_k_max(awkward):
    result = awkward.solve(awkward.members(2, own_sigma=True), fit="each")
    assert result.attrs["k_max"] == result.k_max.min() > 0
