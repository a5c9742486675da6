"""Sound files and Python objects that say the usual things in unusual ways."""

import os
import struct
import warnings

import h5py
import netCDF4
import numpy as np
import pint
import pytest
import scipy.io
import xarray as xr
from astropy import units
from astropy.io import fits

import daskrecon
from daskrecon import InputError
from daskrecon.campaign.members import find_members
from daskrecon.cli.config import parse
from daskrecon.cli.main import build_parser
from daskrecon.conversion.contents import read_contents
from daskrecon.io.datasets import open_dataset
from daskrecon.io.tables import read_density_table
from daskrecon.schema.channel_labels import match_labels
from daskrecon.schema.maps import standard_flow, standard_maps
from daskrecon.schema.noise import has_covariance
from daskrecon.schema.standard import read_labels
from daskrecon.schema.units import stated_units, unit_factor
from tests.io import foreign


@pytest.mark.parametrize(
    ("name", "own", "shared", "expected"),
    [
        ("travel_time", {"long_name": "outward less inward [min]"}, {}, "min"),
        ("travel_time", {}, {"units": "ms"}, "ms"),
        ("travel_time", {"long_name": "time (ns), measured in 8 h"}, {}, ""),
        ("sigma", {"description": "noise in min"}, {}, "min"),
        ("kernel", {"long_name": "kernel [km-3]"}, {"units": "Mm"}, "km-3"),
        ("noise_covariance", {}, {"units": "km2 s-2"}, "km2 s-2"),
        ("y", {"long_name": "sine of latitude"}, {"units": "Mm"}, "sine of latitude"),
    ],
)
def test_a_unit_is_found_wherever_it_is_stated(name, own, shared, expected):
    assert stated_units(name, own, shared) == expected


def test_brackets_may_close_after_an_exponent():
    assert unit_factor("min/(km s-1)/Mm3", "s2 m-1 Mm-3", "kernel", "k") == pytest.approx(0.06)


def test_names_beside_numbers_are_the_labels_and_numbers_match_by_value():
    counted = xr.Dataset(
        coords={"channel": [1, 2], "ridge": ("channel", ["f", "f"]), "id": ("channel", ["b", "a"])}
    )
    assert read_labels(counted, "channel", "channel", "file") == ["b", "a"]
    header = xr.Dataset(coords={"channel": ["11", "7"]})
    assert match_labels(header, "channel", ["7.0", "11.0"], "kernel", "file") == [1, 0]


def _as_quantities(maps, unit):
    return maps.assign({name: (v.dims, v.values / 1000 * unit) for name, v in maps.items()})


@pytest.mark.parametrize(
    "change",
    [
        lambda maps: _as_quantities(maps, units.km / units.s),
        lambda maps: _as_quantities(maps, pint.Unit("km/s")),
        lambda maps: xr.DataTree.from_dict({"inversion/first": maps}),
        lambda maps: maps.expand_dims(day=[3], tile=[7]).stack(member=("day", "tile")),
    ],
    ids=["astropy", "pint", "tree", "stacked"],
)
def test_python_objects_mean_what_a_file_would(change):
    maps = foreign.maps()
    found, plain = find_members(change(maps)), find_members(maps)
    np.testing.assert_allclose(found.sources[0], plain.sources[0], rtol=1e-6)
    np.testing.assert_allclose(found.header.sigma, plain.header.sigma, rtol=1e-6)


def test_an_axis_of_time_with_nothing_on_it_is_harmless():
    flow = daskrecon.synthetic_flow(size=(8, 8))
    xr.testing.assert_equal(standard_flow(flow.expand_dims(time=[5.0])), standard_flow(flow))
    layers = foreign.maps().drop_indexes("target_depth").rename_dims(target_depth="layer")
    joined = xr.concat([layers.reset_coords("target_depth")] * 2, "time", data_vars="all")
    assert standard_maps(joined).target_depth.values.tolist() == foreign.DEPTHS


def test_a_matrix_may_lie_twice_on_one_dimension_and_lack_its_name(tmp_path):
    values = np.arange(36.0).reshape(2, 2, 3, 3)
    with netCDF4.Dataset(tmp_path / "noise.nc", "w") as file:
        for name, size in {"channel": 2, "y": 3, "x": 3}.items():
            file.createDimension(name, size)
        file.createVariable("matrix", "f8", ("channel", "channel", "y", "x"))[:] = values
    with open_dataset(tmp_path / "noise.nc") as data:
        np.testing.assert_array_equal(data.matrix.isel(channel=0, other_channel=1), values[0, 1])
        assert has_covariance(data)


def test_a_logarithm_in_a_stellar_profile_is_named(tmp_path):
    (tmp_path / "profile").write_text("1 2\nage zones\n4e9 2\n\n1 2 3\nzone logR logRho\n1 0 -6\n2 -0.1 -1\n")
    with warnings.catch_warnings(action="ignore"), pytest.raises(InputError, match="logR is a logarithm"):
        read_density_table(tmp_path / "profile")


@pytest.mark.parametrize("feature", ["lzf", "matrix", "link"])
def test_hdf5_that_the_netcdf_library_refuses_is_converted(tmp_path, feature):
    values = np.repeat(np.arange(30.0), 400).reshape(3, 50, 80)
    with h5py.File(tmp_path / "maps.h5", "w") as file:
        file.create_dataset("vx", data=values, compression="lzf" if feature == "lzf" else None).attrs[
            "unit"
        ] = "km/s"
        file.attrs["turn"] = np.eye(2) if feature == "matrix" else 0
        file["other"] = h5py.SoftLink("/gone") if feature == "link" else 0
    (array,) = (a for a in read_contents(tmp_path / "maps.h5").arrays if a.name == "vx")
    np.testing.assert_array_equal(array.load(), values)
    assert array.attrs["units"] == "km/s"


@pytest.mark.parametrize("compression", [None, "lzf"])
@pytest.mark.parametrize("text", ["km/s", np.bytes_("km/s"), [b"km/s"]])
@pytest.mark.parametrize(("name", "beside"), [("vx", "units"), ("vx", "vx_units"), ("run/data", "run/units")])
def test_a_text_beside_the_arrays_of_an_hdf5_file_gives_their_unit(tmp_path, name, beside, text, compression):
    values = foreign.velocity()[:, 0]
    with h5py.File(tmp_path / "maps.h5", "w") as file:
        file.create_dataset(name, data=values, compression=compression)
        file[beside] = text
    options = {"axes": "target_depth,y,x", "pixel": 1.4, "target_depths": foreign.DEPTHS, "components": "x"}
    maps = daskrecon.convert(tmp_path / "maps.h5", sigma="1 m/s", **options)
    np.testing.assert_allclose(maps.velocity.squeeze(), 1000 * values, 1e-6)


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_64BIT"])
def test_such_a_text_counts_without_convert_and_does_not_describe_the_result(tmp_path, form):
    maps = foreign.maps()
    maps.assign(velocity=maps.velocity.drop_attrs(deep=False), units="km/s").to_netcdf(
        tmp_path / "a.nc", format=form
    )
    with open_dataset(tmp_path / "a.nc") as raw:
        found = standard_maps(raw)
        np.testing.assert_allclose(found.velocity, 1000 * maps.velocity, 1e-6)
    assert "units" not in found.variables


def test_matlab_may_hold_pages_of_text_beside_its_maps(tmp_path):
    pages = np.moveaxis([[list("abc"), list("def")], [list("ghi"), list("jkl")]], 0, -1)  # size() is 2, 3, 2
    values = foreign.velocity()[:, 0]
    path = foreign.write_matlab_hdf5(
        tmp_path / "a.mat", {"vx": values, "names": pages.copy(), "units": "km/s"}
    )
    found = {array.name: array for array in read_contents(path).arrays}
    assert found["names"].load().tolist() == [["abc", "ghi"], ["def", "jkl"]]
    np.testing.assert_array_equal(found["vx"].load(), values)
    assert found["vx"].attrs["units"] == "km/s"


@pytest.mark.parametrize(
    ("maps", "sigma", "noise", "fault"),
    [
        (1e-20, 1e-20, 1e-20, "sigma holds .* too small to compute with"),
        (1e-14, 1e-14, 1e-14, "its largest value is .* too small to compute with"),
        (1, 1, 1e-20, r"has an RMS of [\d.]+e-\d\d"),
        (1, 1, 1e20, r"has an RMS of [\d.]+e\+2\d"),
    ],
)
def test_scales_beyond_single_precision_are_refused_by_name(inverted, maps, sigma, noise, fault):
    scaled = inverted.with_velocity(maps * inverted.maps.velocity).assign(sigma=sigma * inverted.maps.sigma)
    covariance = inverted.noise.noise_covariance.astype(float) * noise**2
    with pytest.raises(InputError, match=fault):
        inverted.solve(scaled, noise=covariance.to_dataset())


@pytest.mark.parametrize("name", ["axisymmetric", "residuals", "exact_gains"])
def test_a_word_is_no_boolean(awkward, name):
    with pytest.raises(InputError, match=f"`{name}`: 'no' is neither true nor false"):
        daskrecon.reconstruct(awkward.maps, awkward.kernels, **{name: "no"})


def test_fits_may_inherit_its_unit_and_lack_its_padding_but_no_value(tmp_path):
    path, values = tmp_path / "maps.fits", np.arange(24.0).reshape(2, 3, 4)
    fits.writeto(path, values, fits.Header({"BUNIT": "km/s"}))
    fits.append(path, values[0], fits.Header({"INHERIT": True}))
    os.truncate(path, 3 * 2880 + values[0].nbytes)
    second = read_contents(path).arrays[1]
    np.testing.assert_array_equal(second.load(), values[0])
    assert second.attrs["units"] == "km/s"
    os.truncate(path, path.stat().st_size - 1)
    with pytest.raises(InputError, match="truncated"):
        read_contents(path)


def test_an_object_in_a_matlab_file_is_passed_over(tmp_path):
    scipy.io.savemat(path := tmp_path / "maps.mat", {"vx": np.eye(3)})
    header, array = path.read_bytes()[:128], path.read_bytes()[128:]
    texts = b"".join(struct.pack("<2I8s", 1, len(text), text) for text in (b"when", b"MCOS", b"datetime"))
    opaque = struct.pack("<4I", 6, 8, 17, 0) + texts + array
    path.write_bytes(header + struct.pack("<2I", 14, len(opaque)) + opaque + array)
    (found,) = read_contents(path).arrays
    np.testing.assert_array_equal(found.load(), np.eye(3))


def test_a_file_of_settings_may_name_a_variable_of_the_shell(tmp_path, monkeypatch):
    monkeypatch.setenv("TILES", "/data")
    (tmp_path / "run.yaml").write_text("maps: ${TILES}/a.nc\noutput: out.nc\n")
    parser = build_parser()._subparsers._group_actions[0].choices["reconstruct"]
    assert parse(parser, ["--config", str(tmp_path / "run.yaml")]).maps == ["/data/a.nc"]
