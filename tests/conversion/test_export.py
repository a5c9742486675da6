import json

import numpy as np
import pytest
import xarray as xr
from astropy import units
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from daskrecon import InputError, export_fits, save
from daskrecon.schema import axes
from daskrecon.schema.stamp import stamp
from tests.io.foreign import maps
from tests.report.cubes import cell_of_times

EVEN, UNEVEN = [-0.2, 0.0, 0.2, 0.4], [0.5, 1.0, 3.0, 8.5]
WARNING = 'Švanda\'s "maps" <b>\nEND     / ' + "are long " * 20


def result(depths=EVEN, members=None):
    rng = np.random.default_rng(0)
    coords = axes.coordinates(
        component=list("xyz"), depth=depths, y=1.1 * np.arange(5) - 3, x=1.4 * np.arange(6) + 7
    )
    shape, profile = (2, 3, len(depths)), ("member", "component", "depth")
    variables = {
        "velocity": ((*profile, "y", "x"), rng.normal(size=(*shape, 5, 6)).astype("f4"), axes.VELOCITY),
        "noise": (profile, rng.random(shape), axes.SIGMA),
        "error": (profile, rng.random(shape), axes.SIGMA),
        "reliable": (profile, rng.random(shape) > 0.5),
        "recovered": (profile[:2], np.ones((2, 3), bool)),
        "near_edge": (("member", "y", "x"), rng.random((2, 5, 6)) > 0.5),
    }
    attrs = {"method": "optimal", "assumed_kernels": 1, "k_max": 0.5, "warnings": json.dumps([WARNING])}
    data = xr.Dataset(variables, coords, stamp("result") | attrs)
    return data.assign_coords(member=members) if members is not None else data.isel(member=0)


@pytest.fixture
def exported(tmp_path):
    def written(data):
        export_fits(data, tmp_path / "cube.fits")
        with fits.open(tmp_path / "cube.fits", memmap=False) as file:
            file.verify("exception")
            for unit in file:
                _ = unit.data
            return file

    return written


@pytest.mark.parametrize("members", [None, ["a", "b"]])
@pytest.mark.parametrize("depths", [EVEN, UNEVEN, [2.0], EVEN[::-1]])
def test_every_voxel_has_its_world_coordinates(exported, depths, members):
    data = result(depths, members)
    file = exported(data.transpose("x", ...))
    for component in "xyz":
        image = file[f"V{component}"]
        world = WCS(image.header, fobj=file)
        found = world.array_index_to_world_values(*np.indices(image.data.shape))
        expected = data.velocity.sel(component=component)
        np.testing.assert_array_equal(image.data, expected)
        for values, dim in zip(found[:3], ("x", "y", "depth"), strict=True):
            np.testing.assert_allclose(
                values, data[dim].broadcast_like(expected).transpose(*expected.dims), atol=1e-9
            )
        assert [units.Unit(unit) for unit in world.world_axis_units[:3]] == [units.Mm] * 3
        assert units.Unit(image.header["BUNIT"], format="fits") == units.m / units.s


def test_uncertainty_flags_and_members_are_carried(exported):
    data = result(members=["tile é", "b"]).assign_coords(latitude=("member", [12.0, 24.0]))
    file = exported(data)
    table = Table.read(file["DEPTHS"])
    row = table[(table["MEMBER"] == "b") & (table["COMPONENT"] == "y") & (table["DEPTH"] == 0.2)][0]
    for name in ("noise", "error", "reliable"):
        assert row[name.upper()] == data[name].sel(member="b", component="y", depth=0.2).item()
    assert table["NOISE"].unit == units.m / units.s
    assert file["MEMBERS"].data.tolist() == [["tile \\xe9", 12], ["b", 24]]
    np.testing.assert_array_equal(file["NEAR_EDGE"].data, data.near_edge)
    assert (file[0].header["ASSUMEDK"], file[0].header["KMAX"]) == (1, 0.5)


def test_text_stays_text(exported):
    file = exported(result().assign_attrs(method=WARNING))
    for text in (file["WARNINGS"].data["TEXT"][0], file[0].header["METHOD"]):
        assert text.encode().decode("unicode_escape") == WARNING.rstrip()
    assert "maps" in str(file[0].header["HISTORY"])


def test_no_warnings(exported):
    assert len(exported(result().assign_attrs(warnings="[]"))["WARNINGS"].data) == 0


def test_an_unrecovered_component_is_not_shown_as_zero(exported):
    data = result(members=[0, 1])
    data.recovered[1, 2] = False
    assert np.isnan(exported(data)["VZ"].data).mean(axis=(1, 2, 3)).tolist() == [0, 1]
    assert not data.velocity.isnull().any()


def test_from_a_file_and_never_over_one_unasked(tmp_path):
    save(result(), tmp_path / "cube.nc")
    (tmp_path / "cube.fits").write_text("old")
    with pytest.raises(InputError, match="exists already"):
        export_fits(tmp_path / "cube.nc", tmp_path / "cube.fits")
    with pytest.raises(InputError, match="replace an input"):
        export_fits(tmp_path / "cube.nc", tmp_path / "cube.nc", overwrite=True)
    with pytest.raises(InputError, match="no velocity on component, depth"):
        export_fits(maps(), tmp_path / "cube.fits", overwrite=True)
    assert (tmp_path / "cube.fits").read_text() == "old"
    export_fits(tmp_path / "cube.nc", tmp_path / "cube.fits", overwrite=True)
    np.testing.assert_array_equal(fits.getdata(tmp_path / "cube.fits", "VY"), result().velocity[1])


def test_a_cell_from_travel_times_with_models(tmp_path):
    result = cell_of_times()
    export_fits(result, tmp_path / "cell.fits")
    with fits.open(tmp_path / "cell.fits") as file:
        file.verify("exception")
        np.testing.assert_array_equal(file["ERROR_VZ"].data, result.error.sel(component="z"))
        np.testing.assert_array_equal(file["MODEL_VY"].data, result.model_velocity.sel(component="y"))
        for table, names in {
            "CHANNELS": ("channel", "sigma", "chi_square"),
            "MODELS": ("model", "model_chi_square"),
            "FIGURES": ("quantile", "reversal_depth"),
            "PROFILES": ("radial_flow", "vertical_flow_error"),
            "MEMBERS": ("model_degrees_of_freedom",),
        }.items():
            for name in names:
                np.testing.assert_array_equal(file[table].data[name.upper()], result[name].values.ravel())
