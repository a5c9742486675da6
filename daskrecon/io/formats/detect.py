"""Tell a file's format from its first bytes, and list what it holds."""

import os
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from daskrecon.errors import InputError
from daskrecon.io.datasets import PathLike, engine_for, opened, reading
from daskrecon.io.formats.blosc import check_blosc_chunks
from daskrecon.io.formats.fits import read_fits
from daskrecon.io.formats.idl import read_idl
from daskrecon.io.formats.matlab import read_matlab, read_matlab_hdf5
from daskrecon.io.formats.npy import read_npy, read_npz
from daskrecon.io.formats.stored import Contents, Stored, in_memory

_SMALL = 10_000  # values
_READERS = {
    b"SIMPLE": read_fits,
    b"\x1f\x8b": read_fits,  # gzip
    b"MATLAB 7": read_matlab_hdf5,  # Files of versions 5 to 7 all say 5.0.
    b"MATLAB": read_matlab,
    b"SR\x00": read_idl,
    b"\x93NUMPY": read_npy,
    b"PK\x03\x04": read_npz,
}


def read_contents(path: PathLike) -> Contents:
    """The arrays in a file of any format that we read."""
    source = os.fspath(path)
    if engine_for(source):
        return _read_labelled(source)
    with reading(source):
        start = b""
        if Path(source).is_file():
            with Path(source).open("rb") as file:
                start = file.read(16)
        for signature, reader in _READERS.items():
            if start.startswith(signature):
                return reader(source)
    raise InputError(
        source,
        "it is not a FITS, MATLAB, IDL save, NumPy, NetCDF or Zarr file",
        "Check the path, or save the arrays in one of those formats.",
    )


def _read_labelled(source: str) -> Contents:
    arrays = []
    if Path(source).is_dir():
        check_blosc_chunks(source)
    with opened(source) as data:
        for name, variable in data.variables.items():
            array = Stored(source, str(name), variable.shape, variable.dtype, partial(_load, source, name))
            if variable.size <= _SMALL:
                array = in_memory(source, str(name), variable.values)  # Opening again would cost more.
            array.attrs, array.dims = dict(variable.attrs), dict(enumerate(map(str, variable.dims)))
            array.coords = {
                axis: xr.DataArray(data.variables[dim].values, name=dim, attrs=data.variables[dim].attrs)
                for axis, dim in array.dims.items()
                if dim in data.indexes
            }
            arrays.append(array)
        return Contents(source, "Zarr" if Path(source).is_dir() else "NetCDF", arrays, attrs=dict(data.attrs))


def _load(source: str, name: object) -> Any:
    with opened(source) as data:
        return data.variables[name].values


def describe(contents: Contents) -> list[str]:
    """Lines that say what a file holds, and what its header says about each axis."""
    lines = [f"{contents.source}: {contents.format}, shapes {contents.order}"]
    for array in contents.arrays:
        if array.dims == {0: array.name}:
            continue  # a coordinate, shown with the arrays that lie on it
        kind = array.dtype.name if array.dtype.kind in "biufcM" else "not numbers"
        lines.append(f"  {array.name} {array.shape} {kind} {array.attrs.get('units', '')}".rstrip())
        for axis in sorted({*array.dims, *array.coords, *array.unusable}):
            facts = [array.dims.get(axis, "unnamed"), array.unusable.get(axis)]
            if (values := array.coords.get(axis)) is not None and values.size:
                ends = [f"{v:g}" if values.dtype.kind == "f" else str(v) for v in values.values[[0, -1]]]
                facts.append(f"{ends[0]} to {ends[1]} {values.attrs.get('units', '')}".rstrip())
            lines.append(f"    axis {axis + 1} of {array.shape[axis]}: {', '.join(filter(None, facts))}")
    return lines
