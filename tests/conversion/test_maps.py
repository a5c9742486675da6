import numpy as np
import pytest
import xarray as xr

from daskrecon import InputError, convert, save
from daskrecon.schema.maps import standard_maps
from tests.io.foreign import DEPTHS, OPTIONS, maps, velocity

AXES = "depth,component,y,x"


@pytest.fixture
def files(tmp_path):
    def written(**arrays):
        for name, values in arrays.items():
            np.save(tmp_path / f"{name}.npy", values)
        return [tmp_path / f"{name}.npy" for name in arrays]

    return written


@pytest.mark.parametrize("name", ["maps.nc", "maps.zarr"])
def test_output_is_standard_and_converts_to_itself(files, tmp_path, name):
    converted = convert(files(a=velocity()), axes=AXES, sigma=[1, 2, 3, 4], periodic=True, **OPTIONS)
    xr.testing.assert_equal(standard_maps(converted), converted)
    save(converted, tmp_path / name)
    again = convert(tmp_path / name)
    xr.testing.assert_equal(again, converted)
    assert (again.periodic, again.warnings, again.daskrecon_kind) == (1, "[]", "maps")


def test_lists_follow_the_order_of_the_file(files):
    options = OPTIONS | {"target_depths": "4000, 500, 6000, 2000 km"}
    found = convert(files(a=velocity()[[2, 0, 3, 1]]), axes=AXES, sigma="40,5,60,20", **options)
    np.testing.assert_array_equal(found.velocity, velocity())
    assert found.sigma[:, 0].values.tolist() == [5, 20, 40, 60]


@pytest.mark.parametrize("depths", [DEPTHS, [6.0, 2.0]])
def test_layers_with_the_depths_of_all_or_of_the_kept(files, depths):
    found = convert(files(a=velocity()), axes=AXES, layers=[4, 2], target_depths=depths, pixel=1)
    np.testing.assert_array_equal(found.velocity, velocity()[[1, 3]])
    assert found.target_depth.values.tolist() == [2, 6]


def test_component_order_and_downward_z(files):
    found = convert(files(a=velocity()), axes=AXES, components="-z,x,y", **OPTIONS)
    np.testing.assert_array_equal(
        found.velocity, velocity()[:, [1, 2, 0]] * np.array([1, 1, -1])[:, None, None]
    )


def test_pixels_that_differ_run_backward_and_have_an_origin(files):
    found = convert(files(a=velocity()), axes=AXES, target_depths=DEPTHS, pixel="2,-3", origin=(2, 1))
    np.testing.assert_array_equal(found.velocity.sel(x=0, y=-3), velocity()[:, :, 1, 1])


def test_fill_value_is_noticed_and_becomes_a_gap(files):
    paths = files(a=np.where(velocity() > 200, -9999, velocity()).astype("i2"))
    with pytest.raises(InputError, match=r"holds -9999.*`fill_value`"):
        convert(paths, axes=AXES, **OPTIONS)
    found = convert(paths, axes=AXES, fill_value=-9999, **OPTIONS)
    np.testing.assert_array_equal(found.velocity.isnull(), velocity() > 200)


def test_a_positive_z_is_not_guessed(tmp_path):
    np.savez(tmp_path / "a.npz", vx=velocity()[:, 0], z=DEPTHS, x=np.arange(7), y=np.arange(6))
    with pytest.raises(InputError, match="6 Mm above the surface"):
        convert(tmp_path / "a.npz")
    assert convert(tmp_path / "a.npz", axes="depth,y,x").target_depth.values.tolist() == DEPTHS
    assert convert(tmp_path / "a.npz", target_depths="-1,-2,-3,-4").target_depth.values.tolist() == [
        1,
        2,
        3,
        4,
    ]


def test_a_file_for_each_depth(files):
    paths = files(**{f"d{i + 8}": layer for i, layer in enumerate(velocity())})
    np.testing.assert_array_equal(convert(paths, axes="component,y,x", **OPTIONS).velocity, velocity())
    kept = convert(paths, axes="component,y,x", layers="2:3", **OPTIONS)
    np.testing.assert_array_equal(kept.velocity, velocity()[1:3])
    with pytest.raises(InputError, match=r"d10\.npy, d11\.npy, d8\.npy"):
        convert(sorted(paths), axes="component,y,x", **OPTIONS)


def test_files_of_each_component_are_paired_by_name(files):
    named = {f"vx_{i}": velocity()[i, 0] for i in range(4)} | {
        f"vy_{i}": velocity()[i, 1] for i in (3, 1, 0, 2)
    }
    paths = files(**named)
    np.testing.assert_array_equal(convert(paths, axes="y,x", **OPTIONS).velocity, velocity()[:, :2])
    with pytest.raises(InputError, match=r"no array holds target_depth 4\.0, component y"):
        convert(paths[:-1], axes="y,x", **OPTIONS)


def test_files_without_a_component_in_their_names(files):
    paths = files(north=velocity()[:, 1], west=velocity()[:, 0])
    with pytest.raises(InputError, match="`components`"):
        convert(paths, axes="depth,y,x", **OPTIONS)
    found = convert(paths, axes="depth,y,x", components="y,x", **OPTIONS)
    np.testing.assert_array_equal(found.velocity, velocity()[:, :2])


def test_files_as_members_only_on_request(files):
    paths = files(**{f"sun_t{t}_v{c}": velocity(t)[:, i] for i, c in enumerate("xy") for t in (10, 11)})
    with pytest.raises(InputError, match="`members=True`"):
        convert(paths, axes="depth,y,x", **OPTIONS)
    found = convert(paths, axes="depth,y,x", members=True, sigma=3, **OPTIONS)
    np.testing.assert_array_equal(found.velocity.sel(member="t11"), velocity(11)[:, :2])
    assert standard_maps(found).sigma.shape == (2, 4, 2)


def test_netcdf_keeps_all_that_it_has(tmp_path):
    times = np.array(["2020-01-01", "2020-01-02"], "M8[ns]")
    whole = xr.concat([maps(), maps() * 2], xr.DataArray(times, dims="time"))
    whole = whole.assign_coords(latitude=("time", [10.0, 20.0])).assign(
        mask=maps().velocity[0, 0].drop_vars(["target_depth", "component"]) > 0
    )
    lacking = (
        whole.isel(y=slice(None, None, -1))
        .drop_vars("target_depth")
        .rename(target_depth="n", velocity="flow")
    )
    lacking.assign_attrs(periodic=1).to_netcdf(tmp_path / "a.nc")
    with pytest.raises(InputError, match=r"\(member, n, component, y, x\)"):
        convert(tmp_path / "a.nc", target_depths=DEPTHS)
    found = convert(tmp_path / "a.nc", axes=f"time,{AXES}", target_depths=DEPTHS, layers="2:4")
    xr.testing.assert_equal(found, standard_maps(whole.isel(target_depth=slice(1, None))))
    assert found.periodic == 1


def test_netcdf_with_split_components_and_one_sigma(tmp_path):
    split = maps().assign({f"V{c}": maps().velocity.sel(component=c, drop=True) for c in "xyz"})
    split.drop_vars("velocity").isel(component=[2, 0, 1]).to_netcdf(tmp_path / "a.nc")
    xr.testing.assert_equal(convert(tmp_path / "a.nc"), maps())


def test_three_numbers_beside_three_components_at_three_depths_are_not_guessed(tmp_path):
    np.savez(tmp_path / "a.npz", sigma=[1, 2, 3], **{f"v{c}": velocity()[:3, i] for i, c in enumerate("xyz")})
    found = convert(tmp_path / "a.npz", axes="depth,y,x", target_depths="1:3", pixel=1)
    assert "sigma" not in found
    assert "unclear axes" in found.warnings


def test_foreign_component_labels_are_not_guessed(tmp_path):
    maps().assign_coords(component=["r", "theta", "phi"]).to_netcdf(tmp_path / "a.nc")
    with pytest.raises(InputError, match="`components`"):
        convert(tmp_path / "a.nc")
    found = convert(tmp_path / "a.nc", components="z,-y,x")
    np.testing.assert_array_equal(found.velocity.sel(component="y"), -velocity()[:, 1])
    assert found.sigma[0].values.tolist() == [3, 2, 1]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"axes": "y,x"}, "names 2 axes"),
        ({"axes": "depth,component,x,x"}, "not distinct"),
        ({"axes": "component,depth,y,x"}, "order of `axes`"),
        ({"target_depths": None}, "no target depths for its 4 layers"),
        ({"target_depths": "1,2"}, "4 layers, and 2 target depths"),
        ({"target_depths": "1,2,2,3"}, "repeated"),
        ({"target_depths": "1,2,2.0001,3"}, "repeated"),
        ({"target_depths": "1,2,,3"}, "finite numbers"),
        ({"target_depths": "0:1e12:1"}, "over the limit"),
        ({"target_depths": "0:1:0"}, "finite numbers"),
        ({"target_depths": "absent.csv"}, "no such file"),
        ({"depths": DEPTHS}, "only target depths"),
        ({"layers": "0:3"}, "from 1"),
        ({"layers": "1.5"}, "whole numbers"),
        ({"pixel": 0}, "not 0"),
        ({"pixel": "0.5 arcsec"}, "arcsec"),
        ({"components": "x,y"}, "`components`"),
        ({"components": "x,x,y"}, "component x is repeated"),
        ({"components": "a,b,c"}, "Use x, y and z"),
        ({"sigma": -1}, "positive"),
        ({"sigma": [1, 2, 3]}, "3 numbers for 4 target depths"),
        ({"sigma": 0.02, "units": "km/s"}, "could be in m/s or"),
        ({"kind": "cubes"}, "maps, kernels, times or sensitivity"),
        ({"kind": "kernels", "sigma": 1}, "it is for maps"),
    ],
)
def test_refusals(files, options, words):
    with pytest.raises(InputError, match=words):
        convert(files(a=velocity()), **{"axes": AXES, **OPTIONS, **options})


def test_refusals_of_files(files):
    options = {"axes": "depth,y,x", **OPTIONS}
    with pytest.raises(InputError, match="all gaps"):
        convert(files(vx=velocity()[:, 0] * np.nan), **options)
    with pytest.raises(InputError, match="grid differs in x"):
        convert(files(vx=velocity()[:, 0], vy=velocity()[:, 1, :, 1:]), **options)
    with pytest.raises(InputError, match="the files say y, x"):
        convert(files(vy=velocity()[:, 1], vx=velocity()[:, 0]), components="x,y", **options)
    with pytest.raises(InputError, match="paths"):
        convert([])
