"""What the reader finds in the members, every command finds."""

import numpy as np
import pytest
import xarray as xr

import daskrecon
from daskrecon import DataWarning, InputError
from daskrecon.synthetic.cells import Cell, planted_flow, scattered_centres
from tests import cases

COMBINE = {
    "power": lambda maps, kernels: daskrecon.flow_spectrum(maps, kernels).power,
    "average": lambda maps, kernels: daskrecon.average(maps, width=30).velocity,
    "mean": lambda maps, kernels: (
        daskrecon.member_mean(
            daskrecon.reconstruct(maps, kernels, method="wiener", depths=[1, 2]).compute()
        ).velocity
    ),
}


@pytest.fixture(scope="module")
def observed():
    kernels = daskrecon.gaussian_kernels([1, 3], pixel=3.0)
    centres = scattered_centres((96, 96), 4, 30, np.random.default_rng(0))
    flow = planted_flow([Cell()] * 4, centres, (32, 32), kernels.depth.values, pixel=3.0)
    return xr.concat(
        [daskrecon.synthetic_maps(flow, kernels, snr=5, seed=n) for n in range(4)], "member"
    ), kernels


def scaled(maps, factor):
    maps = maps.copy(deep=True)
    maps.velocity[3] *= factor
    maps.sigma[3] *= factor
    return maps


@pytest.mark.parametrize("command", COMBINE)
def test_odd_and_repeated_members_are_named_and_left_out(observed, command):
    maps, kernels = observed
    right = COMBINE[command](maps.isel(member=[0, 1, 2]), kernels)
    for spoilt, words in [
        (scaled(maps, 15), "times the usual"),
        (maps.isel(member=[0, 1, 2, 1]), "counts once"),
    ]:
        with pytest.warns(DataWarning, match=words):
            found = COMBINE[command](spoilt, kernels)
        assert cases.distance(found.fillna(0), right.fillna(0)) < 1e-4


@pytest.mark.parametrize("command", COMBINE)
def test_a_member_in_another_unit_is_refused(observed, command):
    with pytest.raises(InputError, match="member 3: its RMS"):
        COMBINE[command](scaled(observed[0], 100), observed[1])


@pytest.mark.parametrize("command", ["power", "average"])
def test_a_member_that_failed_earlier_is_passed_over(observed, command):
    maps, kernels = observed
    failed = scaled(maps, np.nan).assign(failure=("member", ["", "", "", "no frames"]))
    with pytest.warns(DataWarning, match="1 of 4 members have a failure"):
        found = COMBINE[command](failed, kernels)
    assert (
        cases.distance(found.fillna(0), COMBINE[command](maps.isel(member=[0, 1, 2]), kernels).fillna(0))
        < 1e-4
    )


def test_noise_that_sigma_leaves_out_is_not_detected_as_flow(observed):
    maps, kernels = observed
    noise = np.random.default_rng(1).normal(size=maps.velocity.shape) * maps.sigma.values[..., None, None]
    with pytest.warns(DataWarning, match=r"noise is 1\.[5-7] times"):
        spectrum = daskrecon.flow_spectrum(
            maps.assign(velocity=maps.velocity.copy(data=1.6 * noise)), kernels
        )
    assert not spectrum.detected.any()


def test_a_member_with_its_own_gain_among_many_is_what_it_would_be_alone(awkward):
    members = awkward.members(18)
    members.sigma[7] *= 2
    options = {"prior": awkward.prior, "exact_gains": True}
    among, alone = awkward.solve(members, **options), awkward.solve(members.isel(member=7), **options)
    for name in ("velocity", "noise", "error"):
        assert cases.distance(among[name][7], alone[name]) < 1e-4
    assert cases.distance(among.error[7], among.error[6]) > 0.01
