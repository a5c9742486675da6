"""Every reader makes the same standard axes of the same odd ones."""

import numpy as np
import pytest
import xarray as xr

import daskrecon
from daskrecon import InputError
from daskrecon.analysis.flow_cubes import read_cubes
from daskrecon.schema.kernels import standard_kernels
from daskrecon.schema.maps import standard_flow, standard_maps

pytestmark = pytest.mark.filterwarnings("ignore::daskrecon.DataWarning")


def converted(data, folder):
    data.to_netcdf(folder / "in.nc")
    return daskrecon.convert(folder / "in.nc")


READERS = {
    "maps": ("maps", lambda data, folder: standard_maps(data)),
    "converted maps": ("maps", converted),
    "kernels": ("kernels", lambda data, folder: standard_kernels(data)),
    "converted kernels": ("kernels", converted),
    "model": ("truth", lambda data, folder: standard_flow(data)),
    "result": ("truth", lambda data, folder: read_cubes(data).data),
}


@pytest.fixture(params=READERS)
def case(request, awkward, tmp_path):
    part, reader = READERS[request.param]
    data = getattr(awkward, part).drop_attrs(deep=False)
    name = "kernel" if part == "kernels" else "velocity"
    return data, lambda given: reader(given, tmp_path)[name]


def test_heights_in_kilometres_and_any_order_are_read_alike(case):
    data, read = case
    vertical = "depth" if "depth" in data.dims else "target_depth"
    odd = data.assign_coords(
        {
            vertical: (vertical, -1e3 * data[vertical].values, {"units": "km", "positive": "up"}),
            "y": ("y", 1e8 * data.y.values, {"units": "cm"}),
            "component": ["VX", "v_y", "uz"],
        }
    )
    odd = odd.isel(x=slice(None, None, -1), component=[2, 0, 1]).roll({"y": 2, vertical: 1}, roll_coords=True)
    xr.testing.assert_allclose(read(odd), read(data))


def test_uneven_pixels_are_refused_alike(case):
    data, read = case
    with pytest.raises(InputError, match="x is unevenly spaced"):
        read(data.isel(x=np.delete(np.arange(data.sizes["x"]), 1)))
