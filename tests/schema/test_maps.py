import dask.array
import numpy as np
import pytest
import xarray as xr

from daskrecon import DataWarning, InputError, convert
from daskrecon.schema.maps import check_pixels, standard_maps
from tests.io.foreign import maps, velocity


def split(data):
    return data.assign({f"v{c}": data.velocity.sel(component=c, drop=True) for c in "xyz"}).drop_vars(
        "velocity"
    )


def with_units(data, **units):
    return data.assign({name: data[name].assign_attrs(units=unit) for name, unit in units.items()})


def test_one_map_with_scalar_coordinates():
    found = standard_maps(maps().isel(target_depth=1, component=2))
    np.testing.assert_array_equal(found.velocity, velocity()[1:2, 2:])
    assert found.sigma.values.tolist() == [[6]]


def test_sigma_is_shared_along_the_axes_that_it_lacks():
    found = standard_maps(maps().assign(sigma=("component", [1.0, 2, 3])).isel(component=[2, 0]))
    assert found.sigma.values.tolist() == [[1, 3]] * 4


def test_sigma_without_units_has_those_of_the_maps():
    with pytest.warns(DataWarning, match="assuming those of the maps, km/s"):
        found = standard_maps(with_units(maps(), velocity="km/s", sigma=""))
    np.testing.assert_allclose(found.sigma, 1000 * maps().sigma)


def test_integers_become_floats():
    assert standard_maps(maps().assign(velocity=maps().velocity.astype("i2"))).velocity.dtype == float


@pytest.mark.parametrize("converted", [False, True])
def test_longitudes_through_zero_and_far_from_the_equator(tmp_path, converted):
    degrees = {"units": "degrees"}
    data = maps().rename(x="lon", y="lat")
    data = data.assign_coords(
        lon=("lon", np.arange(357, 364) % 360, degrees), lat=("lat", np.arange(55, 61), degrees)
    )
    data.to_netcdf(tmp_path / "a.nc")
    with pytest.warns(DataWarning, match="at latitude 60 it is 50% shorter"):
        found = convert(tmp_path / "a.nc") if converted else standard_maps(data)
    np.testing.assert_array_equal(found.velocity, velocity())
    np.testing.assert_allclose(np.diff(found.x), 696 * np.pi / 180)


@pytest.mark.parametrize(
    ("value", "expected"), [("True", 1), (1.0, 1), (np.array([1]), 1), ("no", 0), (0, 0)]
)
def test_periodic(value, expected):
    assert standard_maps(maps().assign_attrs(periodic=value)).periodic == expected


REFUSALS = {
    "swapped": lambda m: m.rename(velocity="kernel"),
    "a result file": lambda m: m.assign_attrs(daskrecon_kind="result"),
    "Upgrade": lambda m: m.assign_attrs(daskrecon_kind="maps", format_version=99),
    "no variable 'velocity'": lambda m: m.rename(velocity="flow"),
    "no variable 'sigma'": lambda m: m.drop_vars("sigma"),
    "2 Mm is repeated": lambda m: m.assign_coords(target_depth=[1, 2, 3, 2]),
    "depth 2 Mm is repeated": lambda m: m.rename(target_depth="depth").assign_coords(depth=[1, 2, 3, 2]),
    r"2\.0001 Mm is repeated": lambda m: m.rename(target_depth="depth").assign_coords(
        depth=[1, 2, 3, 2.0001]
    ),
    "holds NaN": lambda m: m.assign_coords(target_depth=[1, 2, 3, np.nan]),
    "no coordinate values": lambda m: m.drop_vars("x"),
    "unevenly": lambda m: m.assign_coords(x=m.x**2),
    "one pixel": lambda m: m.isel(y=[0]),
    "none may be empty": lambda m: m.isel(target_depth=[]),
    "'wavelength': 2": lambda m: m.expand_dims(wavelength=2),
    "labelled": lambda m: m.assign_coords(component=[0, 1, 2]),
    "at most once": lambda m: m.assign_coords(component=["x", "vx", "z"]),
    "clash": lambda m: split(m).assign(ux=split(m).vx),
    "real numbers": lambda m: m.assign(velocity=m.velocity * 1j),
    "gauss": lambda m: with_units(m, velocity="gauss"),
    "those of the components differ": lambda m: with_units(split(m), vz="km/s", sigma=""),
    "no sigma for the component z": lambda m: split(m).isel(component=[0, 1]),
    "sigma has the dimensions": lambda m: m.assign(sigma=abs(m.velocity)),
    "one number for each map": lambda m: m.rename(sigma="sigma_x"),
    "sigma holds -12": lambda m: m.assign(sigma=-m.sigma),
    "sigma holds 0": lambda m: m.assign(sigma=m.sigma - 1),
    "periodic is 'maybe'": lambda m: m.assign_attrs(periodic="maybe"),
    "repeated labels": lambda m: m.expand_dims(time=[1, 1]),
    "got a ndarray": lambda m: m.velocity.values,
}


@pytest.mark.parametrize("words", REFUSALS)
def test_refusals(words):
    with pytest.raises(InputError, match=words):
        standard_maps(REFUSALS[words](maps()))


@pytest.mark.parametrize(("value", "words"), [(np.nan, "all gaps"), (np.inf, "inf"), (-9.97e36, "as NaN")])
def test_pixels_that_are_no_flow(value, words):
    with pytest.raises(InputError, match=words):
        check_pixels(np.full((1, 1, 2, 2), value), "maps")


def unreadable(depths, pixels):
    """Maps whose pixels cannot be computed."""
    blocks = dask.array.zeros((depths, 3, pixels, pixels), chunks=-1).map_blocks(
        pytest.fail, meta=np.empty((0,) * 4)
    )
    grid = np.arange(pixels)
    coords = {"target_depth": np.arange(depths), "component": list("xyz"), "y": grid, "x": grid}
    return xr.Dataset({"velocity": (list(coords), blocks), "sigma": 1.0}, coords)


def test_sizes_are_judged_from_the_header():
    assert standard_maps(unreadable(64, 4096)).velocity.shape == (64, 3, 4096, 4096)
    for size in [(129, 8), (2, 8193)]:
        with pytest.raises(InputError, match="over the limit"):
            standard_maps(unreadable(*size))
