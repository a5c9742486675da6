"""Each way in which a FITS header places its pixels, against astropy's reading of the standard."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from daskrecon import InputError, convert
from tests.io.foreign import DEPTHS, velocity, write_fits

LAYERS = velocity()[:, 2]
DEGREE = 696 * np.pi / 180
PLANE = {"CUNIT1": "Mm", "CUNIT2": "Mm", "BUNIT": "m/s"}
SPHERE = {
    "CTYPE1": "CRLN-ARC",
    "CTYPE2": "CRLT-ARC",
    "CRVAL1": 100.0,
    "CRVAL2": 0.0,
    "CRPIX1": 2,
    "CRPIX2": 3,
}
STEPS = {"CDELT1": 0.01, "CDELT2": 0.02}
MATRICES = [
    STEPS | {"CROTA2": 180.0},
    STEPS | {"CROTA2": 90.0},
    STEPS | {"CROTA2": -90.0, "CDELT1": -0.01},
    STEPS | {"PC1_1": 0.0, "PC1_2": 1.0, "PC2_1": 1.0, "PC2_2": 0.0},
    STEPS | {"PC001001": -1.0},
    STEPS | {"PC1_1": -1.0, "CD1_1": 0.5, "CD2_2": 0.5},
    STEPS | {"PC2_2": 1.0, "CROTA2": 180.0},
    STEPS | {"CD1_2": -0.03, "CD2_1": 0.03},
    {"CD001001": -0.01, "CD002002": 0.03},
    STEPS | {"LONPOLE": 0.0},
    STEPS | {"LONPOLE": 90.0},
    STEPS | {"LONPOLE": 180.0},
]


def converted(tmp_path, keys, values=LAYERS, **options):
    return convert(write_fits(tmp_path / "vz.fits", values, **keys), **{"target_depths": DEPTHS} | options)


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
@pytest.mark.parametrize("linear", [False, True])
@pytest.mark.parametrize("matrix", MATRICES, ids=lambda keys: ",".join(keys))
def test_turns_and_flips(tmp_path, matrix, linear):
    columns, rows = np.meshgrid(np.arange(7), np.arange(6))
    longitude, latitude = WCS(fits.Header(SPHERE | matrix)).wcs_pix2world(columns, rows, 0)
    plain = linear and "LONPOLE" not in matrix
    found = converted(tmp_path, (PLANE | {"CRPIX1": 2, "CRPIX2": 3} if plain else SPHERE) | matrix)
    scale = 1 if plain else DEGREE
    for index in np.ndindex(rows.shape):
        there = {"x": scale * (longitude[index] - 100), "y": scale * latitude[index]}
        assert found.velocity[1].sel(there, method="nearest", tolerance=1e-4).item() == LAYERS[1][index]


@pytest.mark.parametrize("key", ["CROTA", "CROTA1"])
def test_older_names_of_the_angle(tmp_path, key):
    found = converted(tmp_path, PLANE | STEPS | {key: -180})
    np.testing.assert_array_equal(found.velocity[:, 0], LAYERS[:, ::-1, ::-1])
    assert "vx and vy are taken to point" in found.warnings


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (PLANE | STEPS | {"CROTA": 30.0}, "rotated or skewed: NAXIS1 points 30 degrees"),
        (PLANE | STEPS | {"PC001002": 0.3}, "rotated"),
        (SPHERE | STEPS | {"LONPOLE": 170.0}, "rotated"),
        (PLANE | {"PC1_1": 1.0, "CD1_1": 1.4, "CD2_2": 1.4}, "PC and CD"),
        (PLANE | STEPS | {"CDELT1": 0.0}, "step of 0"),
        (
            {"CTYPE1": "CRLN-CEA", "CTYPE2": "CRLT-CEA", "CDELT1": 18, "CDELT2": 1 / 3, "CRPIX2": 3.5},
            "sine of",
        ),
    ],
)
def test_grids_that_need_remapping(tmp_path, keys, words):
    with pytest.raises(InputError, match=words):
        converted(tmp_path, keys)


@pytest.mark.parametrize("stated", [{}, {"CUNIT2": "Sine Latitude"}, {"CUNIT2": "sinlat"}])
def test_a_patch_in_sine_latitude(tmp_path, stated):
    keys = {"CTYPE1": "CRLN-CEA", "CTYPE2": "CRLT-CEA", "CDELT1": 0.1, "CDELT2": 0.002, "CRPIX2": 3}
    np.testing.assert_allclose(np.diff(converted(tmp_path, keys | stated).y), 0.002 * 696, rtol=1e-4)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"CRVAL3": 1.0, "CDELT3": 2.0, "CUNIT3": "Mm"}, [3, 5, 7, 9]),
        ({"CRVAL3": 2.0, "CRPIX3": 1, "CUNIT3": "Mm"}, [2, 3, 4, 5]),
        ({"CDELT3": 2.0, "CUNIT3": "Mm", "CD1_1": 1.0, "CD2_2": 1.0}, [2, 4, 6, 8]),
    ],
)
def test_the_defaults_of_the_standard(tmp_path, keys, expected):
    found = converted(tmp_path, PLANE | STEPS | {"CTYPE3": "DEPTH"} | keys, target_depths=None)
    assert found.target_depth.values.tolist() == expected


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, [1, 2, 4, 7]),
        ({"CRPIX3": 1, "CRVAL3": 5, "CDELT3": -1}, [11, 7, 4, 2]),
        ({"CRPIX3": 1, "CRVAL3": 1, "CDELT3": 0.5}, [1, 1.5, 2, 3]),
        ({"CRPIX3": 1, "CRVAL3": 20, "CDELT3": 10, "PS3_2": "INDEX"}, [2, 4, 7, 11]),
    ],
)
def test_look_up_tables(tmp_path, keys, expected):
    columns = {"DEPTH": [1e3, 2e3, 4e3, 7e3, 11e3], "INDEX": [10, 20, 30, 40, 50]}
    table = [fits.Column(name, "5D", "km", array=[values]) for name, values in columns.items()]
    header = fits.Header(PLANE | STEPS | {"CTYPE3": "DEPT-TAB", "PS3_0": "TAB", "PS3_1": "DEPTH"} | keys)
    units = [fits.PrimaryHDU(LAYERS, header), fits.BinTableHDU.from_columns(table, name="TAB")]
    fits.HDUList(units).writeto(tmp_path / "vz.fits")
    np.testing.assert_array_equal(
        convert(tmp_path / "vz.fits").velocity.sel(target_depth=expected)[:, 0], LAYERS
    )


def test_units_in_comments_and_under_other_keywords(tmp_path):
    image = fits.PrimaryHDU(LAYERS[0] / 1000)
    image.header.update(
        CDELT1=(1500, "[km/pixel]"), CDELT2=(1500, "step in km"), UNITS="km/s", DEPTH=(800, "km")
    )
    image.writeto(tmp_path / "vz.fits")
    found = convert(tmp_path / "vz.fits")
    np.testing.assert_allclose(found.velocity.squeeze(), LAYERS[0], rtol=1e-6)
    assert (found.target_depth.item(), found.x[0], found.y[0]) == (0.8, 1.5, 1.5)


@pytest.mark.filterwarnings("ignore::astropy.io.fits.verify.VerifyWarning")
@pytest.mark.parametrize(
    ("dtype", "mark", "keys"), [("f4", -70, {"BLANK": -70}), ("i2", 32767, {"BLANK": 65535, "BZERO": 32768})]
)
def test_blank_beyond_the_standard(tmp_path, dtype, mark, keys):
    stored = np.arange(42).reshape(6, 7).astype(dtype)
    stored[2, 3] = mark
    image = fits.PrimaryHDU(stored)
    image.header.update(PLANE | STEPS | keys)
    image.writeto(tmp_path / "vz.fits", output_verify="ignore")
    np.testing.assert_array_equal(
        convert(tmp_path / "vz.fits", target_depths=1).velocity.isnull()[0, 0], stored == mark
    )


@pytest.fixture
def layer_files(tmp_path):
    def written(depths):
        return [
            write_fits(tmp_path / f"vz_{name}.fits", layer, DEPTH=f"{depth} Mm", **PLANE, **STEPS)
            for name, depth, layer in zip("abcd", depths, LAYERS, strict=True)
        ]

    return written


def test_the_sign_of_depths_is_judged_on_all_files(layer_files):
    assert convert(layer_files([-0.3, -2, -4, -6])).target_depth.values.tolist() == [0.3, 2, 4, 6]


@pytest.mark.parametrize("option", [{"sigma": "1,2,3,4"}, {"layers": "1:2"}, {"target_depths": "1,3,8,12"}])
def test_lists_never_land_on_other_depths(layer_files, option):
    paths = layer_files([1, 12, 3, 8])
    with pytest.raises(InputError, match="order"):
        convert(paths, **option)
    found = convert([paths[i] for i in (0, 2, 3, 1)], **option)
    np.testing.assert_array_equal(found.velocity[:2, 0], LAYERS[[0, 2]])
