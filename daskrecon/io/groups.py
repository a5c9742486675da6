"""The groups of a NetCDF file or Zarr store, as they are stored."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import xarray as xr

from daskrecon.errors import InputError
from daskrecon.io.files import ZARR_MARKS, ZIP, PathLike, first_bytes, reading, unpacked, zipped_store
from daskrecon.io.netcdf4 import stores_for
from daskrecon.schema import limits

_ENGINES = {b"CDF\x01": "scipy", b"CDF\x02": "scipy", b"CDF\x05": "netcdf4", b"\x89HDF": "netcdf4"}
_AS_STORED: dict[str, Any] = {"cache": False, "decode_cf": False, "create_default_indexes": False}


def engine_for(path: PathLike) -> str | None:
    """The xarray engine that reads `path`, or None if it is neither NetCDF nor Zarr.

    Classic files go to SciPy, because the netCDF library reads a truncated one as zeros.
    """
    with reading(path):
        if Path(path).is_dir():
            return "zarr" if any((Path(path) / mark).exists() for mark in ZARR_MARKS) else None
        start = first_bytes(path, 4)
        return "zarr" if start == ZIP and zipped_store(path) is not None else _ENGINES.get(start)


@contextmanager
def _stray_files_allowed() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Object at .* is not recognized")  # such as a README
        yield


def zarr_nodes(path: PathLike) -> dict[str, Any]:
    """The groups and arrays in a folder or a zip archive, by their paths. That of the top is empty."""
    import zarr

    path = Path(path).absolute()
    if path.is_dir():
        top = zarr.open(zarr.storage.LocalStore(path, read_only=True), mode="r")
    else:
        top = zarr.open(zarr.storage.ZipStore(path, mode="r"), mode="r", path=zipped_store(path))
    if isinstance(top, zarr.Array):
        return {"": top}
    # Consolidated metadata may be older than the arrays.
    top = zarr.open_group(top.store, mode="r", path=top.path, use_consolidated=False)
    with _stray_files_allowed():
        return {"": top, **dict(sorted(top.members(max_depth=None)))}


def names_its_axes(nodes: dict[str, Any]) -> bool:
    """Whether a Zarr store has the names of dimensions that xarray and the netCDF library write."""
    return not hasattr(nodes[""], "shape") and all(
        getattr(node.metadata, "dimension_names", None)
        or {"_ARRAY_DIMENSIONS", "_nczarr_attr", "_NCZARR_ATTR"} & set(node.attrs)
        for node in nodes.values()
        if getattr(node, "shape", ())
    )


def open_groups(path: PathLike) -> dict[str, xr.Dataset]:
    """Each group by its path, parents first, unread and undecoded. The caller holds the NetCDF lock."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Duplicate dimension names")
        return {name: _with_distinct_dims(group) for name, group in _stored_groups(path).items()}


def _stored_groups(path: PathLike) -> dict[str, xr.Dataset]:
    engine, absolute = engine_for(path), Path(path).absolute()
    if engine == "netcdf4":
        stores = stores_for(absolute)
        return {name: xr.open_dataset(store, engine="store", **_AS_STORED) for name, store in stores.items()}
    if engine == "scipy":
        with unpacked(absolute) as file:
            plain = file.name == str(absolute) and absolute.suffix != ".gz"  # xarray goes by that suffix
            if not plain:
                limits.check_memory(Path(file.name).stat().st_size, path)
            return {
                "": xr.open_dataset(
                    absolute if plain else io.BytesIO(file.read()), engine="scipy", **_AS_STORED
                )
            }
    if engine is None:
        raise InputError(
            path,
            "it is neither a NetCDF file nor a Zarr store",
            "Check the path; `daskrecon.convert` reads FITS, MATLAB, IDL and NumPy files.",
        )
    if not names_its_axes(nodes := zarr_nodes(path)):
        raise InputError(
            path,
            "its arrays do not name their axes",
            "Name them with the option `axes` of `daskrecon.convert`.",
        )
    with _stray_files_allowed():
        return {
            name: xr.open_dataset(
                node.store, engine="zarr", group=node.path, consolidated=False, **_AS_STORED
            )
            for name, node in nodes.items()
            if not hasattr(node, "shape")
        }


def _with_distinct_dims(data: xr.Dataset) -> xr.Dataset:
    """NetCDF lets a matrix lie twice on one dimension, but not xarray: the second becomes ``other_*``."""
    variables = dict(data.variables)
    repeating = {name: v for name, v in variables.items() if len(set(v.dims)) < v.ndim}
    if not repeating:
        return data
    for variable in repeating.values():
        variable.dims = tuple(
            f"{'other_' * variable.dims[:i].count(d)}{d}" for i, d in enumerate(variable.dims)
        )
    distinct = xr.Dataset(variables, attrs=data.attrs)
    distinct.set_close(data.close)
    return distinct
