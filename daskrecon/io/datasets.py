"""The door for NetCDF files and Zarr stores: it applies the limits, guards each read, and decodes."""

import hashlib
import os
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
from daskrecon.io.blosc import check_blosc_chunks
from daskrecon.io.files import PathLike, files_of, first_bytes, reading, unpacked
from daskrecon.io.groups import engine_for, open_groups
from daskrecon.io.netcdf4 import NETCDF_LOCK
from daskrecon.schema import limits
from daskrecon.schema.decoding import decoded
from daskrecon.schema.groups import as_one, from_tree, seen_from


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
