"""Groups, archives, cells and structures around the same maps."""

import gzip
import lzma
import shutil
import zipfile

import astropy.units
import h5py
import numpy as np
import pytest
import scipy.io
import xarray as xr
import zarr

from daskrecon import InputError, convert
from daskrecon.io.datasets import opened
from daskrecon.io.files import expand
from daskrecon.schema.joining import file_labels
from daskrecon.schema.maps import standard_maps
from tests.io.foreign import DEPTHS, OPTIONS, PIXEL, maps, velocity, write_fits, write_idl, write_matlab_hdf5

GRID = {"x": PIXEL * np.arange(7), "y": PIXEL * np.arange(6)}


def assert_holds_the_maps(path):
    with opened(path) as stored:
        xr.testing.assert_equal(standard_maps(stored), maps())
    xr.testing.assert_equal(convert(path), maps())


def write_groups(path, groups):
    for name, data in groups.items():
        if path.suffix == ".zarr":
            data.to_zarr(path, group=name, mode="a", zarr_format=2, consolidated=False)
        else:
            data.to_netcdf(path, group=name, mode="a" if path.exists() else "w")
    return path


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
def test_variables_spread_over_groups(tmp_path, name):
    bare = maps().drop_vars(maps().coords)
    groups = {None: maps().coords.to_dataset(), "sola/flow": bare[["velocity"]], "errors": bare[["sigma"]]}
    assert_holds_the_maps(write_groups(tmp_path / name, groups))


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
def test_two_groups_of_maps_are_chosen_from(tmp_path, name):
    own = maps().drop_vars(["x", "y"])
    path = write_groups(tmp_path / name, {None: maps()[["x", "y"]], "rls": 2 * own, "sola": own})
    with pytest.raises(InputError, match=r"groups rls, sola .*`variable='GROUP\.NAME"), opened(path):
        pass
    xr.testing.assert_equal(convert(path, variable="sola.velocity"), maps())


def test_a_zarr_store_zipped_with_its_folder(tmp_path):
    maps().to_zarr(tmp_path / "a.zarr", zarr_format=2)
    (tmp_path / "a.zarr" / "README").write_text("Flows")
    assert_holds_the_maps(shutil.make_archive(tmp_path / "b", "zip", tmp_path, "a.zarr"))


@pytest.mark.parametrize("named", [True, False])
def test_zarr_2_with_its_default_fill_value(tmp_path, named):
    group = zarr.open_group(tmp_path / "a.zarr", mode="w", zarr_format=2)
    for name, variable in maps().variables.items():
        attrs = variable.attrs | ({"_ARRAY_DIMENSIONS": variable.dims} if named else {})
        fill = "" if name == "component" else 0
        group.create_array(name, data=variable.values, fill_value=fill, attributes=attrs)
    if not named:
        with pytest.raises(InputError, match=r"`axes` of `daskrecon\.convert`"), opened(tmp_path / "a.zarr"):
            pass
    xr.testing.assert_equal(convert(tmp_path / "a.zarr"), maps())


@pytest.mark.parametrize(
    "write",
    [
        lambda path, values: write_fits(path, values),
        lambda path, values: scipy.io.savemat(path, {"flow": values}),
        lambda path, values: write_matlab_hdf5(path, {"flow": values}),
        lambda path, values: write_idl(path, {"flow": values}),
        lambda path, values: np.save(path, values),
    ],
)
def test_any_format_may_be_compressed(tmp_path, write):
    write(plain := tmp_path / "plain.npy", velocity())
    (tmp_path / "a.xz").write_bytes(lzma.compress(plain.read_bytes()))
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.write(plain, "data/flows")
    for name in ("a.xz", "a.zip"):
        found = convert(tmp_path / name, axes="depth,component,y,x", **OPTIONS)
        np.testing.assert_array_equal(found.velocity, velocity())


def test_a_cut_archive_is_refused(tmp_path):
    maps().to_netcdf(tmp_path / "a.nc")
    (tmp_path / "a.nc.gz").write_bytes(gzip.compress((tmp_path / "a.nc").read_bytes())[:-200])
    with pytest.raises(InputError, match=r"a\.nc\.gz: it cannot be read"):
        convert(tmp_path / "a.nc.gz")


def cells(items):
    return np.fromiter(items, object)


def structures():
    """One for each depth, each with its own copy of the grid and the units."""
    fields = ("vx", "vy", "vz", "depth", "x", "y", "units", "length_units")
    rows = [(*v / 1000, d, *GRID.values(), "km/s", "Mm") for v, d in zip(velocity(), DEPTHS, strict=True)]
    return np.array(rows, [(field, object) for field in fields])


@pytest.mark.parametrize(
    "variables",
    [
        {"layer": structures()},
        {"layer": cells({n: row[n] for n in row.dtype.names} for row in structures())},
        {"v": cells(velocity()), "component": cells(["vx", "vy", "vz"]), "depth": DEPTHS, **GRID},
        {"s": {"v": cells(map(cells, velocity())), "component": [1, 2, 3], "depth": DEPTHS, **GRID}},
        {
            "flow": 100 * velocity(),
            "units": {"flow": "cm/s"},
            "component": [1, 2, 3],
            "depth": DEPTHS,
            **GRID,
        },
    ],
)
def test_matlab_cells_and_structures(tmp_path, variables):
    scipy.io.savemat(tmp_path / "a.mat", variables)
    xr.testing.assert_allclose(convert(tmp_path / "a.mat").velocity, maps().velocity)


@pytest.mark.parametrize("as_structures", [False, True])
def test_references_in_matlab_7_3(tmp_path, as_structures):
    path = write_matlab_hdf5(tmp_path / "a.mat", {"depth": DEPTHS, "vx_units": "km/s", **GRID})
    with h5py.File(path, "r+") as file:
        links = [
            file.create_dataset(f"#refs#/{n}", data=v.T / 1000).ref for n, v in enumerate(velocity()[:, 0])
        ]
        node = file.create_dataset("s/vx", data=np.reshape(links, (4, 1)), dtype=h5py.ref_dtype)
        node.attrs.update({} if as_structures else {"MATLAB_class": np.bytes_("cell")})
    xr.testing.assert_allclose(convert(path).velocity, maps().velocity[:, :1])


def test_meshes_name_the_axes_of_square_maps(tmp_path):
    y, x = np.meshgrid(GRID["y"], -1e3 * GRID["y"])
    values = velocity()[:, 0, :, :6]
    np.savez(tmp_path / "a.npz", vx=values.T, X=x, Y=y, x_unit="km", depth=DEPTHS)
    found = convert(tmp_path / "a.npz")
    np.testing.assert_array_equal(found.velocity[:, 0], values[..., ::-1])
    assert found.x[0] == -7.5


def test_options_may_be_quantities(tmp_path):
    np.save(tmp_path / "a.npy", velocity())
    km = astropy.units.km
    found = convert(
        tmp_path / "a.npy", axes="depth,component,y,x", pixel=1500 * km, target_depths=DEPTHS * km * 1e3
    )
    xr.testing.assert_equal(found.velocity, maps().velocity)


def test_two_names_that_a_shell_lists_deepest_first(tmp_path):
    for name in ("vx_10", "vx_2"):
        np.save(tmp_path / name, velocity()[0, 0])
    with pytest.raises(InputError, match="order of their depths"):
        convert(sorted(tmp_path.iterdir()), axes="y,x", target_depths="2,10", pixel=1)


def test_brackets_in_names_and_in_patterns(tmp_path):
    names = [tmp_path / "set[ab]" / name for name in ("t2.nc", "t10.nc", "u[1].nc.gz")]
    for path in (*names, tmp_path / "seta" / "t2.nc"):
        path.parent.mkdir(exist_ok=True)
        path.touch()
    assert expand(tmp_path / "set[ab]" / "[t]*.nc") == [str(name) for name in names[:2]]
    assert expand(tmp_path / "*" / "u[1].*") == [str(names[2])]
    assert expand(tmp_path / "set[a]" / "*") == [str(tmp_path / "seta" / "t2.nc")]
    assert file_labels([str(name) for name in names]) == ["t2", "t10", "u[1]"]
