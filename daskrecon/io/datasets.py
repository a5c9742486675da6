"""Open NetCDF files and Zarr stores as decoded datasets, within the size limits and with guarded reads."""

import hashlib
import io
import json
import os
import struct
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

from daskrecon.errors import InputError
from daskrecon.io.files import (
    ZARR_MARKS,
    ZIP,
    PathLike,
    files_of,
    first_bytes,
    reading,
    unpacked,
    zipped_store,
)
from daskrecon.io.netcdf4 import NETCDF_LOCK, stores_for
from daskrecon.schema import limits
from daskrecon.schema.decoding import as_one, decoded, from_tree, seen_from

_ENGINES = {b"CDF\x01": "scipy", b"CDF\x02": "scipy", b"CDF\x05": "netcdf4", b"\x89HDF": "netcdf4"}
_AS_STORED: dict[str, Any] = {"cache": False, "decode_cf": False, "create_default_indexes": False}


class _Guarded(xr.backends.BackendArray):
    """An array whose reads fail with the file's name, however late and wherever they happen."""

    def __init__(self, stored: xr.Variable, source: str) -> None:
        self.stored, self.source = stored, source
        self.shape, self.dtype = stored.shape, stored.dtype

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: tuple[Any, ...]) -> Any:
        part = self.stored[key]
        limits.check_memory(part.nbytes, self.source)
        with reading(self.source):
            return np.asarray(part.values)


def open_dataset(path: PathLike, *, chunks: Any = None, group: str | None = None) -> xr.Dataset:
    """Open a NetCDF file or Zarr store without reading its arrays: all its groups as one, or just `group`."""
    with NETCDF_LOCK, reading(path):
        groups = open_groups(path)
        try:
            for stored in groups.values():
                limits.check_shapes(stored, path)
            _check_whole(groups, Path(path))
            data = as_one(groups, path) if group is None else seen_from(group, groups)
            guarded = {
                name: xr.Variable(
                    v.dims, indexing.LazilyIndexedArray(_Guarded(v, str(path))), v.attrs, v.encoding
                )
                for name, v in data.variables.items()
                if v.ndim > 1
            }
            data = decoded(data.assign(guarded), stored=True)
        except BaseException:
            _close(groups)
            raise
        if chunks is not None:
            data = data.chunk({d: n for d, n in chunks.items() if d in data.dims})
    data.set_close(partial(_close, groups))
    data.encoding["source"] = str(path)
    return data


def _close(groups: dict[str, xr.Dataset]) -> None:
    with NETCDF_LOCK:
        for data in groups.values():
            data.close()


def _check_whole(groups: dict[str, xr.Dataset], path: Path) -> None:
    """The libraries read what a file declares and lacks as fill values or zeros, for as long as it takes."""
    variables = {name: v for data in groups.values() for name, v in data.variables.items()}
    for name, variable in variables.items():
        needed = limits.least_storage(name, variable)
        if needed and not any(n >= needed for n in accumulate(f.stat().st_size for f in files_of(path))):
            raise InputError(
                path,
                f"it declares {variable.nbytes / 1e9:,.1f} GB of {name} {variable.shape}, "
                "which is over the limit for so small a file",
                "Its values were never written: write it again.",
            )
    if path.is_dir():
        check_blosc_chunks(path)
    elif first_bytes(path, 4) == b"CDF\x05":
        with unpacked(path) as file:
            if sum(v.nbytes for v in variables.values()) > file.seek(0, os.SEEK_END):
                raise InputError(path, "it is truncated", "Copy or write it again.")


@contextmanager
def opened(data: xr.Dataset | xr.DataArray | PathLike) -> Iterator[Any]:
    """`data` itself, or the file that it names, open and guarded for the length of the block."""
    if not isinstance(data, str | os.PathLike):
        yield from_tree(data, "the DataTree") if isinstance(data, xr.DataTree) else data
        return
    with open_dataset(data) as dataset, reading(data):
        yield dataset


def file_digest(path: PathLike) -> str:
    """SHA-256 of a file's bytes, or of a store's files in the order of their names."""
    digest = hashlib.sha256()
    with reading(path):
        for part in files_of(path):
            with part.open("rb") as file:
                hashlib.file_digest(file, lambda: digest)
    return f"sha256:{digest.hexdigest()}"


def read_small(
    data: xr.Dataset | PathLike, read_table: Callable[[Any], xr.Dataset], names: tuple[str, ...] = ()
) -> xr.Dataset:
    """A small input in memory, from NetCDF, Zarr or a text table. With `names`, only those variables."""
    if not isinstance(data, str | os.PathLike):
        return data
    if engine_for(data) is None:
        return read_table(data)
    with opened(data) as dataset:
        wanted = dataset.drop_vars(
            [name for name in dataset.data_vars if names and name.lower() not in names]
        )
        limits.check_size(wanted.nbytes, limits.MAX_SMALL_BYTES, "bytes", data)
        return wanted.load()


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


def check_blosc_chunks(store: PathLike) -> None:
    """Compare the size of each chunk file with the size that its 16-byte Blosc header states."""
    with reading(store):
        for metadata in [*Path(store).rglob(".zarray"), *Path(store).rglob("zarr.json")]:
            array = json.loads(metadata.read_bytes())
            outermost = array.get("compressor") or array.get("codecs", [{}])[-1]
            if outermost.get("id", outermost.get("name")) != "blosc":
                continue
            for chunk in (
                path for path in files_of(metadata.parent) if path.name.replace(".", "").isdecimal()
            ):
                with chunk.open("rb") as file:
                    header = file.read(16)
                if len(header) < 16 or struct.unpack("<12xI", header)[0] > chunk.stat().st_size:
                    raise InputError(
                        store, f"the chunk {chunk.relative_to(store)} is truncated", "Copy or write it again."
                    )
