import warnings

import numpy as np
import pytest

import daskrecon
from tests import cases


@pytest.mark.long
@pytest.mark.parametrize("method", ["optimal", "wiener", "lstsq", "interpolate"])
def test_new_kernels_are_the_response_to_a_point_flow(awkward, method):
    """The cube at r, for a flow at r', is F(r' - r) dV."""
    shape, at = (15, 18), (1, 4, 6, 11)
    options = {
        "method": method,
        "depths": [0.7, 2.0],
        "prior": awkward.prior if method == "optimal" else None,
    }
    options["balance"] = 0.0 if method == "wiener" else None  # or its gain would follow the maps
    options["spectra"] = cases.coloured_spectra(awkward.kernels).rename(noise_power="signal_power")
    point = np.zeros((3, 10, *shape))
    point[at] = 1 / (np.gradient(awkward.kernels.depth.values)[at[1]] * cases.PIXEL**2)
    maps = awkward.with_velocity(
        (cases.dense_forward(awkward.kernels, shape) @ point.ravel()).reshape(3, 3, *shape)
    )
    result = awkward.solve(maps, **options)
    kernel = daskrecon.averaging_kernels(maps, awkward.kernels, **options).kernel.compute()

    rows, columns = ((p - np.arange(n) + n // 2) % n for p, n in zip(at[2:], shape, strict=True))
    assert cases.distance(kernel[:, :, at[0], at[1], rows, columns], result.velocity) < 1e-4
    assert cases.distance(kernel.sum(["y", "x"]) * cases.PIXEL**2, result.integrated_kernel) < 1e-4


def test_centre_and_widths_are_those_of_a_gaussian():
    kernels = daskrecon.gaussian_kernels(
        [3.0, 9.0], horizontal_fwhm=7, vertical_fwhm=2, depths=np.arange(0, 13, 0.1)
    )
    result = daskrecon.reconstruct(
        cases.random_maps(kernels, (30, 32)), kernels, method="interpolate", depths=[3.0]
    )
    expected = {
        "kernel_centre": 3,
        "kernel_vertical_width": 2,
        "kernel_horizontal_width": 7,
        "kernel_integral": 1,
    }
    for name, value in expected.items():
        np.testing.assert_allclose(result[name], value, rtol=0.01, err_msg=name)
    assert not result.cross_talk.any()


def test_cross_talk_counts_what_is_odd_and_integrates_to_nothing(awkward):
    kernel = awkward.kernels.kernel.sel(target_depth=2.5, component="z")
    energy = (kernel**2 * np.gradient(kernel.depth)[:, None, None]).sum(["depth", "y", "x"])
    result = awkward.solve(method="interpolate", depths=[2.5])
    assert result.cross_talk.sel(component="z").item() == pytest.approx(
        float(np.sqrt(energy[:2].sum() / energy[2])), rel=1e-4
    )


@pytest.mark.parametrize("method", ["optimal", "wiener"])
def test_the_top_layers_are_flagged_without_a_warning(paper, method):
    maps = daskrecon.synthetic_maps(paper.truth, paper.kernels, snr=1000)
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = paper.solve(maps, method=method)
    assert not [warning for warning in caught if "reliable" in str(warning.message)]
    assert not result.reliable.sel(depth=slice(None, 0.2)).any()
    assert result.reliable.sel(depth=slice(1, 8)).all()


def test_a_cube_without_a_reliable_depth_warns(paper):
    with pytest.warns(daskrecon.DataWarning, match="No depth of the cube is reliable for x, y, z"):
        paper.solve(depths=[-0.4, 0.0])


def test_wiener_kernels_have_unit_integrals(paper):
    np.testing.assert_allclose(paper.solve(method="wiener").kernel_integral, 1, rtol=1e-5)
