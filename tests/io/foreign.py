"""Writers of the formats that users bring, and the small maps and kernels that tests put in them."""

import struct
import zlib

import h5py
import numpy as np
import xarray as xr
from astropy.io import fits

DEPTHS = [0.5, 2.0, 4.0, 6.0]
PIXEL = 1.5
OPTIONS = {"target_depths": DEPTHS, "pixel": PIXEL, "units": "m/s"}
KERNEL_DEPTHS = [0.0, 0.5, 1.5, 3.0, 6.0]


def velocity(seed=0):
    """(target_depth, component, y, x), with no two axes of one length."""
    return np.random.default_rng(seed).normal(0, 100, (4, 3, 6, 7)).astype("f4")


def kernel():
    """(target_depth, component, flow_component, depth, y, x), even about the pixel (y, x) = (4, 3)."""
    y, x = np.ogrid[-4:4, -3:4]
    return np.random.default_rng(1).normal(size=(2, 3, 3, 5, 1, 1)) * np.exp(-(x**2) - y**2 / 2)


def maps():
    coords = {
        "target_depth": ("target_depth", DEPTHS, {"units": "Mm"}),
        "component": list("xyz"),
        "y": ("y", PIXEL * np.arange(6), {"units": "Mm"}),
        "x": ("x", PIXEL * np.arange(7), {"units": "Mm"}),
    }
    sigma = (("target_depth", "component"), np.arange(1.0, 13).reshape(4, 3), {"units": "m s-1"})
    return xr.Dataset({"velocity": (list(coords), velocity(), {"units": "m s-1"}), "sigma": sigma}, coords)


def write_fits(path, values, **keys):
    fits.PrimaryHDU(values, fits.Header(keys)).writeto(path)
    return path


def write_hmi(path, values, **changes):
    """Integers with BLANK in a compressed extension, and a header with an unquoted nan and no BUNIT."""
    stored = np.where(np.isnan(values), -32768, np.round(values / 0.05)).astype(">i2")
    image = fits.CompImageHDU(stored)
    keys = {"TELESCOP": "SDO/HMI", "T_REC": "2020.01.01_04:00:00_TAI", "CROTA2": 12345.0}
    for n, kind, centre in [(1, "CRLN-ARC", 120.0), (2, "CRLT-ARC", 24.0)]:
        keys |= {f"CTYPE{n}": kind, f"CUNIT{n}": "Degree", f"CDELT{n}": 0.12, f"CRVAL{n}": centre}
        keys[f"CRPIX{n}"] = (values.shape[-n] + 1) / 2
    image.header.update({**keys, "BSCALE": 0.05, "BZERO": 0.0, "BLANK": -32768, **changes})
    fits.HDUList([fits.PrimaryHDU(), image]).writeto(path)
    path.write_bytes(path.read_bytes().replace(b"12345.0", b"    nan"))
    return path


def write_matlab_hdf5(path, variables):
    """As MATLAB's ``save -v7.3`` does: HDF5 after a 512-byte header, axes reversed, a struct as a group."""

    def put(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for key, field in value.items():
                put(node, key, field)
        elif isinstance(value, str):
            node, kind = group.create_dataset(name, data=np.array([[ord(c)] for c in value], "u2")), "char"
        elif np.asarray(value).dtype == "U1":
            node, kind = group.create_dataset(name, data=np.asarray(value).view("u4").astype("u2").T), "char"
        else:
            node = group.create_dataset(name, data=np.atleast_2d(value).T, compression="gzip")
            kind = "single" if node.dtype == "f4" else "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file, HDF5 schema 1.00 .".ljust(124) + b"\x00\x02IM")
    return path


def _longs(*values):
    return struct.pack(f">{len(values)}i", *values)


def _idl_text(text):
    return _longs(len(text)) + text.upper().encode() + b"\0" * (-len(text) % 4)


def _idl_shape(shape):
    count = int(np.prod(shape))
    return _longs(8, 4, 4 * count, count, len(shape), 0, 0, 8, *shape, *[1] * (8 - len(shape)))


def write_idl(path, variables, *, compressed=False):
    """Float arrays, indexed as in IDL, and structures of them, which are given as dictionaries."""
    content = b"SR\x00" + (b"\x06" if compressed else b"\x04")
    for name, value in variables.items():
        arrays = [np.asarray(v, ">f4") for v in (value.values() if isinstance(value, dict) else [value])]
        shapes = b"".join(_idl_shape(array.shape) for array in arrays)
        if isinstance(value, dict):
            tags = _longs(0, 4, 4) * len(value) + b"".join(map(_idl_text, value))
            kind = _longs(8, 36) + _idl_shape([1]) + _longs(9, 0, 0, len(value), 0) + tags + shapes
        else:
            kind = _longs(4, 4) + shapes
        body = _idl_text(name) + kind + _longs(7) + b"".join(array.tobytes("F") for array in arrays)
        body = zlib.compress(body) if compressed else body
        content += _longs(2, len(content) + 16 + len(body), 0, 0) + body
    path.write_bytes(content + _longs(6, 0, 0, 0))
    return path
