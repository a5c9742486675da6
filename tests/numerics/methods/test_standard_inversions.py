"""`rls` and `sola` against dense solves, and the registry that finds them."""

import numpy as np
import pytest
import xarray as xr

import daskrecon
from daskrecon.cli.main import main
from daskrecon.numerics.arrays import adjoint
from daskrecon.numerics.methods import METHODS
from daskrecon.numerics.methods.base import Method, Option
from tests import cases


def test_rls_equals_dense_damped_least_squares(awkward):
    maps, depths = cases.random_maps(awkward.kernels, (6, 7)), awkward.kernels.depth.values
    forward = cases.dense_forward(awkward.kernels, (6, 7))
    weights = np.repeat(1 / maps.sigma.values.ravel() ** 2, 42)
    damping = 3e-4 * cases.PIXEL**2 * np.repeat(np.tile(np.gradient(depths), 3), 42)
    expected = np.linalg.solve(
        forward.T * weights @ forward + np.diag(damping), forward.T @ (weights * maps.velocity.values.ravel())
    )
    result = awkward.solve(maps, method="rls", damping=3e-4, depths=depths)
    assert cases.distance(result.velocity.values.ravel(), expected) < 1e-4
    assert float(result.damping) == 3e-4


def test_rls_finds_the_damping_of_a_white_flow(awkward):
    truth, depths = awkward.truth.copy(deep=True), awkward.kernels.depth.values
    deviation = (1e-4 * cases.PIXEL**2 * np.gradient(depths)[:, None, None]) ** -0.5
    truth.velocity[:] = deviation * np.random.default_rng(0).normal(size=truth.velocity.shape)
    result = awkward.solve(daskrecon.synthetic_maps(truth, awkward.kernels), method="rls")
    assert float(result.damping) == pytest.approx(1e-4, rel=0.3)


@pytest.mark.parametrize("wanted", [15, 40])
def test_sola_has_the_noise_that_is_wanted_and_a_response_of_one(timed, wanted):
    result = timed.solve(method="sola", wanted_noise=wanted, depths=[1.0, 3.0], realisations=128)
    np.testing.assert_allclose(result.noise.sel(component=["x", "y"]), wanted, rtol=0.12)
    np.testing.assert_allclose(result.kernel_response[:2], 1, rtol=1e-3)
    np.testing.assert_allclose(
        result.kernel_response[2], 1, rtol=0.05
    )  # a mean over a ring of this small box


def test_sola_hits_a_target_that_the_kernels_can_make(paper):
    maps = daskrecon.synthetic_maps(paper.truth, paper.kernels, snr=1000)
    result = paper.solve(maps, method="sola", target_width=9, depths=[2.9])
    for name, value in {"kernel_peak_depth": 2.9, "kernel_fwhm": 2.9, "kernel_horizontal_width": 9}.items():
        np.testing.assert_allclose(result[name], value, rtol=0.03, err_msg=name)


def test_the_penalty_lessens_cross_talk(timed):
    free, penalised = (
        timed.solve(method="sola", cross_talk_penalty=p, depths=[2.0]).cross_talk for p in (0.01, 100)
    )
    assert penalised[2] < 0.8 * free[2]


def test_maps_kernels_and_noise_of_sola_read_back_to_the_direct_cube(timed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    timed.write(tmp_path)
    timed.noise.to_netcdf("noise.nc")
    depths = [0.6, 1.6, 3.0, 5.0, 8.0]
    invert = (
        "invert maps.nc --kernels kernels.nc --noise noise.nc -o sola --wanted-noise 60 --target-width 7 "
        "--depths"
    )
    assert main([*invert.split(), ",".join(map(str, depths))]) == 0
    maps, kernels, noise = (xr.load_dataset(f"sola/{name}.nc") for name in ("maps", "kernels", "noise"))
    direct = timed.solve(method="sola", wanted_noise=60, target_width=7, depths=depths, realisations=128)
    assert cases.distance(maps.velocity.transpose("component", ...), direct.velocity) < 1e-5
    np.testing.assert_allclose(maps.sigma.T, direct.noise, rtol=0.05)
    clean = daskrecon.synthetic_maps(timed.truth, kernels, snr=np.inf).velocity
    assert float((((maps.velocity - clean) / maps.sigma) ** 2).mean()) == pytest.approx(1, abs=0.2)
    cube = daskrecon.reconstruct(maps, kernels, noise=noise).compute()
    # Five depths of maps hold a little less than the 27 travel times.
    assert (cases.misses(cube, timed.truth) < cases.misses(timed.result, timed.truth) + 0.08).all()


def test_a_new_method_is_one_class(awkward, tmp_path):
    class Backprojection(Method):
        name = "backprojection"
        options = (Option("step_size", "factor on the adjoint", 1.0),)

        def gain(self, transfer, modes):
            return self.parameters["step_size"] * adjoint(transfer)

    try:
        maps, kernels = map(str, awkward.write(tmp_path))
        words = ["reconstruct", maps, "--kernels", kernels, "-o", str(tmp_path / "out.nc"), "--depths", "1.9"]
        assert main([*words, "--method", "backprojection", "--step-size", "2"]) == 0
    finally:
        del METHODS["backprojection"]
    back = cases.dense_forward(awkward.kernels, (15, 18)).T @ awkward.maps.velocity.values.ravel()
    expected = 2 * back.reshape(3, 10, 15, 18)[:, [4]] / np.gradient(awkward.kernels.depth)[4]
    result = xr.load_dataset(tmp_path / "out.nc")
    assert cases.distance(result.velocity, expected) < 1e-5
    assert (result.noise > 0).all()
