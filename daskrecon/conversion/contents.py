"""Tell a file's format from its first bytes, and list its arrays. Nothing in it is ever unpickled."""

import os
import zipfile
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import IO, Any

import numpy as np
import xarray as xr

from daskrecon.conversion.matlab_idl import read_idl, read_matlab, read_matlab_hdf5
from daskrecon.errors import InputError
from daskrecon.io.datasets import (
    check_blosc_chunks,
    engine_for,
    names_its_axes,
    open_dataset,
    open_groups,
    zarr_nodes,
)
from daskrecon.io.files import ZIP, PathLike, first_bytes, reading, unpacked
from daskrecon.io.fits import read_fits
from daskrecon.io.netcdf4 import NETCDF_LOCK
from daskrecon.io.stored_arrays import Contents, Stored, in_memory, optional_module
from daskrecon.schema.decoding import MESH_NAMES, along_one_axis, decoded, joined, standard_attributes
from daskrecon.schema.units import stated_units

_SMALL = 10_000  # values


def read_contents(path: PathLike) -> Contents:
    """The arrays in a file of any format that we read."""
    source = os.fspath(path)
    engine = engine_for(source)
    with reading(source):
        if engine == "zarr" and not names_its_axes(nodes := zarr_nodes(source)):
            return _completed(_read_plain_zarr(source, nodes))
        if engine:
            try:
                return _read_labelled(source, "Zarr" if engine == "zarr" else "NetCDF")
            except (InputError, OSError, RuntimeError, AttributeError):
                if engine == "netcdf4" and (plain := read_plain_hdf5(source)):
                    return _completed(plain)
                raise
        start = first_bytes(source, 16) if Path(source).is_file() else b""
        for signature, reader in _READERS.items():
            if start.startswith(signature):
                return _completed(reader(source))
    raise InputError(
        source,
        "it is not a FITS, MATLAB, IDL save, NumPy, NetCDF or Zarr file",
        "Check the path, or save the arrays in one of those formats.",
    )


def _completed(file: Contents) -> Contents:
    """Formats without attributes keep units in texts beside the arrays, and coordinates in meshes."""
    texts = {a.name.lower(): a.load().item() for a in file.arrays if a.size == 1 and a.dtype.kind in "US"}
    for array in (array for array in file.arrays if array.real):
        near = {
            name.removeprefix(array.name.lower().removesuffix(array.leaf)): t for name, t in texts.items()
        }
        array.attrs["units"] = _units_of(array, file.attrs | texts | near)
    for mesh in (a for a in file.arrays if a.real and a.leaf in MESH_NAMES and len(a.long_axes) > 1):
        if found := along_one_axis(mesh.load()):
            for array in (a for a in file.arrays if file.beside(a, mesh.leaf) is mesh):
                starts = [
                    i for i in range(len(array.shape)) if array.shape[i : i + len(mesh.shape)] == mesh.shape
                ]
                if len(starts) == 1:
                    array.dims[starts[0] + found[0]] = mesh.leaf
                    array.coords[starts[0] + found[0]] = xr.DataArray(
                        found[1], name=mesh.leaf, attrs=mesh.attrs
                    )
    return file


def _units_of(array: Stored, shared: dict[str, Any]) -> str:
    """A map of any name may be in the speed that the `shared` texts of its file state."""
    is_map = len(array.long_axes) > 1 and array.leaf not in MESH_NAMES
    return stated_units(array.leaf, array.attrs, shared) or is_map * stated_units("velocity", {}, shared)


def _read_plain_zarr(source: str, nodes: dict[str, Any]) -> Contents:
    def load(node: Any) -> Any:
        fill = {"_FillValue": node.fill_value} if node.metadata.zarr_format == 2 and node.fill_value else {}
        variable = xr.DataArray(node[...], attrs=fill | dict(node.attrs))
        return decoded(variable.to_dataset(name="values"), stored=True)["values"].values

    if Path(source).is_dir():
        check_blosc_chunks(source)
    arrays = [
        Stored(
            source,
            name.replace("/", ".") or "array",
            node.shape,
            node.dtype,
            partial(load, node),
            standard_attributes(dict(node.attrs)),
        )
        for name, node in nodes.items()
        if hasattr(node, "shape")
    ]
    return Contents(source, "plain Zarr", arrays, attrs=standard_attributes(dict(nodes[""].attrs)))


def _read_labelled(source: str, form: str) -> Contents:
    """Groups that cannot be read as one are listed like structures: ``group.name``."""
    with NETCDF_LOCK:
        groups = open_groups(source)
        apart = joined(groups) is None
        groups[""].close()
    file = Contents(source, form, [])
    for group in groups if apart else [None]:
        with open_dataset(source, group=group) as data:
            file.attrs |= data.attrs
            for name, variable in data.variables.items():
                full = f"{group or ''}/{name}".lstrip("/").replace("/", ".")
                array = Stored(
                    source, full, variable.shape, variable.dtype, partial(_load, source, group, name)
                )
                if variable.size <= _SMALL:
                    array = in_memory(source, full, variable.values)  # Opening again would cost more.
                else:
                    variable[(0,) * variable.ndim].load()  # An unknown compression shows only now.
                array.attrs, array.dims = dict(variable.attrs), dict(enumerate(map(str, variable.dims)))
                if array.real and (units := _units_of(array, data.attrs)):
                    array.attrs["units"] = units
                array.coords = {
                    axis: xr.DataArray(data.variables[dim].values, name=dim, attrs=data.variables[dim].attrs)
                    for axis, dim in array.dims.items()
                    if dim in data.indexes
                }
                file.arrays.append(array)
    return file


def _load(source: str, group: str | None, name: object) -> Any:
    with open_dataset(source, group=group) as data:
        return data.variables[name].values


def describe(contents: Contents) -> list[str]:
    """Lines that say what a file holds, and what its header says about each axis."""
    lines = [f"{contents.source}: {contents.format}, shapes {contents.order}"]
    for array in contents.arrays:
        if array.dims == {0: array.name.rpartition(".")[2]}:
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


def read_plain_hdf5(path: str) -> Contents | None:
    """None without h5py, and for a file that the netCDF library wrote, which it can read if it is sound."""
    if not find_spec("h5py"):
        return None
    h5py, arrays = optional_module("h5py", "matlab", path), []

    def load(name: str) -> Any:
        with unpacked(path) as content, h5py.File(content, "r") as file:
            values = xr.DataArray(file[name][()], attrs=dict(file[name].attrs))
        return decoded(values.to_dataset(name="values"), stored=True)["values"].values

    def visit(name: str, node: Any) -> None:
        if getattr(node, "shape", None) is not None:
            if node.size == 1 and h5py.check_string_dtype(node.dtype):  # Its type may be that of any object.
                text = node.asstr(errors="replace")[()]
                arrays.append(in_memory(path, name.replace("/", "."), np.array(text, str)))
                return
            attrs = standard_attributes(dict(node.attrs))
            arrays.append(
                Stored(path, name.replace("/", "."), node.shape, node.dtype, partial(load, name), attrs)
            )

    with unpacked(path) as content, h5py.File(content, "r") as file:
        if "_NCProperties" in file.attrs:
            return None
        file.visititems(visit)
        return Contents(path, "plain HDF5", arrays, attrs=standard_attributes(dict(file.attrs)))


def read_npy(path: str) -> Contents:
    with unpacked(path) as file:
        array = _described(file, path, "array", partial(_load_npy, path))
    return Contents(path, "NumPy", [array])


def read_npz(path: str) -> Contents:
    arrays = []
    with unpacked(path) as whole, zipfile.ZipFile(whole) as archive:
        for entry in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(entry) as file:
                arrays.append(_described(file, path, entry[:-4], partial(_load_entry, path, entry)))
    return Contents(path, "NumPy archive", arrays)


def _described(file: IO[bytes], path: str, name: str, reader: Callable[[], Any]) -> Stored:
    first = np.lib.format.read_magic(file) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0)(
        file
    )
    return Stored(path, name, shape, dtype, reader)


def _load_npy(path: str) -> Any:
    with unpacked(path) as file:
        return np.lib.format.read_array(file, allow_pickle=False)


def _load_entry(path: str, entry: str) -> Any:
    with unpacked(path) as whole, zipfile.ZipFile(whole) as archive, archive.open(entry) as file:
        return np.lib.format.read_array(file, allow_pickle=False)


_READERS = {
    b"SIMPLE": read_fits,
    b"MATLAB 7": read_matlab_hdf5,  # Files of versions 5 to 7 all say 5.0.
    b"MATLAB": read_matlab,
    b"SR\x00": read_idl,
    b"\x93NUMPY": read_npy,
    ZIP: read_npz,
}
