import numpy as np
import pytest
import scipy.io
import xarray as xr

from daskrecon import InputError, convert, save
from daskrecon.schema.kernels import standard_kernels
from tests.io.foreign import KERNEL_DEPTHS, kernel, write_fits, write_matlab_hdf5

OPTIONS = {"kind": "kernels", "target_depths": [1, 3], "depths": KERNEL_DEPTHS, "pixel": 2}
AXES = "target_depth,component,flow_component,depth,y,x"


def from_array(tmp_path, values, **options):
    np.save(tmp_path / "a.npy", values)
    return convert(tmp_path / "a.npy", **{"axes": AXES, **OPTIONS, **options})


def test_one_array_and_back_through_netcdf(tmp_path):
    found = from_array(tmp_path, kernel() * 1e-9, units="km^-3")
    np.testing.assert_allclose(found.kernel, kernel())
    assert found.y.values.tolist() == list(range(-8, 8, 2))
    assert "zero offset along y is at pixel 5 of 8" in found.warnings
    xr.testing.assert_equal(standard_kernels(found), found)
    save(found, tmp_path / "kernels.nc")
    xr.testing.assert_equal(convert(tmp_path / "kernels.nc"), found)
    with pytest.raises(InputError, match="swapped"):
        convert(tmp_path / "kernels.nc", kind="maps")


@pytest.mark.parametrize("write", [scipy.io.savemat, write_matlab_hdf5])
def test_a_matlab_file_for_each_map_on_heights(tmp_path, write):
    paths = []
    for depth in range(2):
        for index, component in enumerate("xyz"):
            flows = {f"K{c}": kernel()[depth, index, i, ::-1].T for i, c in enumerate("xyz")}
            paths.append(tmp_path / f"sola_v{component}_{depth}.mat")
            write(paths[-1], flows | {"z": -np.array(KERNEL_DEPTHS[::-1])})
    found = convert(paths, axes="x,y,z", **OPTIONS | {"depths": None})
    np.testing.assert_array_equal(found.kernel, kernel())
    assert found.depth.values.tolist() == KERNEL_DEPTHS
    alone = convert(
        paths[0].rename(tmp_path / "a.mat"),
        axes="x,y,z",
        components="x",
        kind="kernels",
        target_depths=1,
        pixel=2,
    )
    np.testing.assert_array_equal(alone.kernel, kernel()[:1, :1])


def test_a_fits_file_for_each_pair_with_some_left_out(tmp_path):
    keys = {"CDELT1": 2.0, "CDELT2": 2.0, "CUNIT1": "Mm", "CUNIT2": "Mm", "CRPIX1": 4, "CRPIX2": 5}
    pairs = {"xx": (0, 0), "yy": (1, 1), "xz": (0, 2)}
    paths = [write_fits(tmp_path / f"K_{n}.fits", kernel()[:, i, j], **keys) for n, (i, j) in pairs.items()]
    found = convert(paths, axes="target_depth,depth,y,x", **OPTIONS | {"pixel": None})
    np.testing.assert_array_equal(
        found.kernel, kernel()[:, :2] * np.reshape([1, 0, 1, 0, 1, 0], (2, 3, 1, 1, 1))
    )
    assert "cross-talk is taken as zero" in found.warnings
    assert "zero offset" not in found.warnings


def test_kernels_without_a_flow_axis_are_the_diagonal(tmp_path):
    found = from_array(
        tmp_path, np.einsum("tccdyx->tcdyx", kernel()), axes="target_depth,component,depth,y,x"
    )
    np.testing.assert_array_equal(found.kernel, kernel() * np.eye(3)[:, :, None, None, None])


def test_downward_z_turns_only_the_cross_talk(tmp_path):
    signs = np.outer([1, 1, -1], [1, 1, -1])[:, :, None, None, None]
    np.testing.assert_array_equal(
        from_array(tmp_path, kernel(), components="x,y,-z").kernel, kernel() * signs
    )


def test_fft_order_is_noticed_and_read(tmp_path):
    wrapped = np.fft.ifftshift(kernel(), axes=(-2, -1))
    with pytest.raises(InputError, match="1 for FFT order"):
        from_array(tmp_path, wrapped)
    xr.testing.assert_equal(from_array(tmp_path, wrapped, origin=1), from_array(tmp_path, kernel()))


def test_a_centre_one_pixel_off_is_noticed(tmp_path):
    shifted = np.roll(kernel(), -1, axis=-2)
    assert "centred at y = -2 Mm" in from_array(tmp_path, shifted).warnings
    assert "centred" not in from_array(tmp_path, shifted, origin=4).warnings


def test_refusals(tmp_path):
    with pytest.raises(InputError, match="NaN"):
        from_array(tmp_path, np.where(kernel() > 1, np.nan, kernel()))
    with pytest.raises(InputError, match="5 depths, and `depths` gives 2"):
        from_array(tmp_path, kernel(), depths="1,2")
    with pytest.raises(InputError, match="Pass `depths`"):
        from_array(tmp_path, kernel(), depths=None)
    with pytest.raises(InputError, match="not among the pixels"):
        from_array(tmp_path, kernel(), origin=20)
