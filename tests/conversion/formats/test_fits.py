import gzip
import json

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from daskrecon import DataWarning, InputError, convert
from tests.io.foreign import DEPTHS, OPTIONS, velocity, write_fits, write_hmi

DEGREE = 696 * np.pi / 180
GRID = {"CDELT1": 1.5, "CDELT2": 1.5, "CUNIT1": "Mm", "CUNIT2": "Mm", "BUNIT": "m/s"}


def one_component(tmp_path, values=None, **keys):
    return write_fits(tmp_path / "vx.fits", velocity()[:, 0] if values is None else values, **keys)


@pytest.fixture
def layers():
    values = np.random.default_rng(2).normal(0, 100, (3, 11, 14, 16))
    values[1, 2, 3, 4] = np.nan
    return values


def test_hmi_layout(tmp_path, layers):
    paths = [write_hmi(tmp_path / f"hmi.2020.v{c}.fits", v) for c, v in zip("xyz", layers, strict=True)]
    with pytest.raises(fits.VerifyError), fits.open(paths[0], disable_image_compression=True) as units:
        units[1].header["CROTA2"]
    with pytest.warns(DataWarning, match="and 2 more: .* assuming m s-1"):
        maps = convert(paths[::-1], layers="1:8", target_depths="1:8:1", sigma=20)
    np.testing.assert_allclose(maps.velocity, layers[:, :8].swapaxes(0, 1), atol=0.026)
    np.testing.assert_allclose(maps.x, (np.arange(16) - 7.5) * 0.12 * DEGREE)
    assert (maps.latitude, maps.longitude, maps.time) == (24, 120, np.datetime64("2020-01-01T04"))
    assert maps.periodic == 0


def test_unscaled_hmi_layers_are_not_taken_unasked(tmp_path, layers):
    path = write_hmi(tmp_path / "vx.fits", layers[0])
    with pytest.raises(InputError, match="`layers='1:8'`"):
        convert(path, target_depths="1:11")
    assert "scales only 8" in convert(path, target_depths="1:11", layers="1:11").warnings
    assert "scales only 8" not in convert(path, target_depths="1:11", layers="1:8").warnings


def test_hmi_export_without_keywords(tmp_path):
    path = one_component(tmp_path, np.ones((11, 256, 256), "f4"))
    with pytest.raises(InputError, match="`layers='1:8'`"):
        convert(path, target_depths="1:11", pixel=1)
    with pytest.raises(InputError, match="`pixel`"):
        convert(path, target_depths="1:8", layers="1:8")
    maps = convert(path, target_depths="1:8", layers="1:8", pixel="0.12deg")
    assert float(maps.x[1]) == pytest.approx(1.458, abs=5e-4)
    assert "NAXIS1 runs along x" in maps.warnings


def test_components_of_different_tiles_are_not_mixed(tmp_path, layers):
    paths = [
        write_hmi(tmp_path / "vx.fits", layers[0]),
        write_hmi(tmp_path / "vy.fits", layers[1], CRVAL2=0.0),
    ]
    with pytest.raises(InputError, match=r"latitude is 0\.0"):
        convert(paths, target_depths="1:8", layers="1:8")


@pytest.mark.parametrize("options", [{}, {"pixel": 2}])
def test_negative_step_reverses_the_pixels_and_keeps_the_sign(tmp_path, options):
    maps = convert(one_component(tmp_path, **GRID | {"CDELT1": -1.5}), target_depths=DEPTHS, **options)
    np.testing.assert_array_equal(maps.velocity[:, 0], velocity()[:, 0, :, ::-1])


@pytest.mark.parametrize(
    "steps",
    [
        {"CDELT1": 700.0, "CDELT2": -900.0, "CDELT3": 2.0},
        {"CD1_1": 700.0, "CD2_2": 900.0, "CD3_3": 2.0},
        {"CDELT1": 350.0, "PC1_1": 2.0, "CDELT2": 900.0, "CDELT3": 2.0},
    ],
)
def test_coordinates_agree_with_astropy(tmp_path, steps):
    keys = {"CTYPE1": "X", "CTYPE2": "Y", "CTYPE3": "DEPTH", "CUNIT1": "km", "CUNIT2": "km", "CUNIT3": "Mm"}
    keys |= {"CRPIX1": 2.5, "CRPIX2": 4.0, "CRPIX3": 2.0, "CRVAL1": 1e4, "CRVAL2": -3e3, "CRVAL3": 3.0}
    path = one_component(tmp_path, **keys, **steps)
    x, y, depth = WCS(fits.getheader(path)).pixel_to_world_values(5, 1, 3)
    found = convert(path).velocity.sel(
        x=x / 1e3, y=y / 1e3, target_depth=depth, method="nearest", tolerance=1e-9
    )
    assert found.item() == velocity()[3, 0, 1, 5]


def test_axis_types_outrank_the_convention(tmp_path):
    keys = {"CTYPE1": "HEIGHT", "CTYPE2": "Y", "CTYPE3": "X", "CDELT1": -2.0, "CRVAL1": 1.0, "CUNIT1": "Mm"}
    maps = convert(one_component(tmp_path, velocity()[:, 0].T, **keys), pixel=1)
    np.testing.assert_array_equal(maps.velocity[:, 0], velocity()[:, 0])
    assert maps.target_depth.values.tolist() == [1, 3, 5, 7]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"CROTA2": 179.0}, "rotated"),
        ({"PC1_2": 0.1}, "rotated"),
        ({"CTYPE1": "HPLN-TAN", "CTYPE2": "HPLT-TAN", "CUNIT1": "deg", "CUNIT2": "deg"}, "angle on the sky"),
        ({"CUNIT2": "arcsec"}, "arcsec"),
        ({"CUNIT2": ""}, "no CUNIT2"),
        ({"CTYPE3": "WAVE"}, "WAVE"),
        ({"BUNIT": "Gauss"}, "Gauss"),
    ],
)
def test_headers_that_give_no_grid_of_speeds(tmp_path, keys, words):
    with pytest.raises(InputError, match=words):
        convert(one_component(tmp_path, **GRID | keys), target_depths=DEPTHS)


def test_layers_last_are_not_taken_for_x(tmp_path):
    with pytest.raises(InputError, match="`axes`"):
        convert(one_component(tmp_path, velocity()[:, 0].T), layers="1:4", **OPTIONS)


@pytest.mark.parametrize(("zero", "blank"), [(0, 0), (32768, -32768), (5, 7)])
def test_blank_is_a_gap(tmp_path, zero, blank):
    stored = np.full((6, 7), 100, ">i2")
    stored[1, 2] = blank
    image = fits.PrimaryHDU(stored)
    image.header.update(BZERO=zero, BLANK=blank, **GRID)
    image.writeto(tmp_path / "vx.fits")
    values = convert(tmp_path / "vx.fits", target_depths=1).velocity.squeeze()
    np.testing.assert_array_equal(values, np.where(stored == blank, np.nan, 100.0 + zero))


def test_named_extensions_in_a_gzipped_file(tmp_path):
    images = [fits.ImageHDU(velocity()[:, i] / 1000, name=f"V{c}") for i, c in enumerate("XYZ")]
    primary = fits.PrimaryHDU(header=fits.Header(GRID | {"BUNIT": "KM/S"}))
    with gzip.open(tmp_path / "flows.fits.gz", "wb") as file:
        fits.HDUList([primary, *images]).writeto(file)
    maps = convert(tmp_path / "flows.fits.gz", target_depths=DEPTHS)
    np.testing.assert_allclose(maps.velocity, velocity(), rtol=1e-6)


def test_a_file_for_each_map_with_its_depth_in_the_header(tmp_path):
    paths = [
        write_fits(tmp_path / f"v{c}_{'dcba'[i]}.fits", velocity()[i, j], **GRID)
        for i in (2, 0, 3, 1)
        for j, c in enumerate("xyz")
    ]
    for path in paths:
        fits.setval(path, "DEPTH", value=1000 * DEPTHS["dcba".index(path.stem[-1])], comment="[km] below")
    maps = convert(paths)
    np.testing.assert_array_equal(maps.velocity, velocity())
    assert json.loads(maps.sources)[0].endswith("vx_b.fits: component x at 4 Mm")


def test_a_file_cut_in_its_last_header_does_not_lose_a_component_silently(tmp_path):
    path = tmp_path / "flows.fits"
    images = [fits.ImageHDU(velocity()[:, i], name=f"V{c}") for i, c in enumerate("XYZ")]
    fits.HDUList([fits.PrimaryHDU(), *images]).writeto(path)
    path.write_bytes(path.read_bytes()[: -2880 - 1000])
    with pytest.raises(InputError, match="truncated"):
        convert(path, **OPTIONS)
