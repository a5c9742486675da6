"""Our reader of Rice-compressed rows against astropy's own."""

import numpy as np
import pytest
from astropy.io import fits

from daskrecon.errors import InputError
from daskrecon.io import rice
from daskrecon.io.files import reading
from daskrecon.io.fits import first_image

PLACES = [np.s_[1:4, :, :], np.s_[2, 3:9, 5:30], np.s_[4, 2, :], np.s_[:, ::-2, 7], ...]


def written(path, dtype, **options):
    values = np.random.default_rng(0).normal(100, 30, (5, 12, 70)).clip(0, 255).astype(dtype)
    if values.dtype.kind == "f":
        values[1, 2, 3], values[2, 4, 6] = np.nan, 0
    fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(values, **options)]).writeto(path)
    return str(path)


def assert_read_as_by_astropy(path):
    with first_image(path)[2]() as read:
        for place in PLACES:
            np.testing.assert_array_equal(read(place), fits.getdata(path)[place].astype("f4"))


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        *((dtype, {}) for dtype in ("u1", "i2", "u2", "i4")),
        *(("f4", {"quantize_method": method, "dither_seed": 9990}) for method in (-1, 1, 2)),
        ("f8", {"quantize_method": 1, "dither_seed": 1}),
    ],
)
def test_rows_are_decoded_without_astropys_reader(tmp_path, monkeypatch, dtype, options):
    path = written(tmp_path / "cube.fits", dtype, **options)
    assert_read_as_by_astropy(path)
    monkeypatch.delattr(fits.CompImageSection, "__getitem__")
    with first_image(path)[2]() as read:
        assert read(PLACES[0]).shape == (3, 12, 70)


@pytest.mark.parametrize("options", [{"compression_type": "GZIP_2"}, {"tile_shape": (1, 4, 70)}])
def test_other_ways_to_compress_are_left_to_astropy(tmp_path, options):
    assert_read_as_by_astropy(written(tmp_path / "cube.fits", "i2", **options))


def test_so_is_everything_if_its_decoder_has_moved(tmp_path, monkeypatch):
    monkeypatch.setattr(rice, "rice_decoder", lambda: None)
    assert_read_as_by_astropy(written(tmp_path / "cube.fits", "i2"))


def test_a_constant_row_of_floats_is_stored_apart_and_still_read(tmp_path):
    values = np.random.default_rng(0).normal(0, 30, (5, 12, 70)).astype("f4")
    values[2, 4] = 7
    fits.CompImageHDU(values).writeto(tmp_path / "cube.fits")
    assert_read_as_by_astropy(str(tmp_path / "cube.fits"))


@pytest.mark.parametrize("entry", [(2, 0), (90, 2**30)], ids=["cut short", "outside"])
def test_a_damaged_row_is_refused(tmp_path, entry):
    path = written(tmp_path / "cube.fits", "i2")
    with fits.open(path, disable_image_compression=True) as units:
        start = units.fileinfo(1)["datLoc"]
    with (tmp_path / "cube.fits").open("r+b") as file:
        file.seek(start)
        file.write(np.array(entry, ">i4").tobytes())
    with pytest.raises(InputError, match="cannot be read"), reading(path), first_image(path)[2]() as read:
        read(np.s_[:2, :, :])
