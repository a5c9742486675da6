"""Open NetCDF files and Zarr stores."""

import hashlib
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from daskrecon.errors import InputError
from daskrecon.io.netcdf4 import NETCDF_LOCK, store_for

PathLike = str | os.PathLike[str]

_ENGINES = {b"CDF\x01": "scipy", b"CDF\x02": "scipy", b"CDF\x05": "netcdf4", b"\x89HDF": "netcdf4"}
_LONGEST_AXIS = 10_000_000


def engine_for(path: PathLike) -> str | None:
    """The xarray engine that reads `path`, or None if it is neither NetCDF nor Zarr.

    Classic files go to SciPy, because the netCDF library reads a truncated one as zeros.
    """
    path = Path(path)
    if path.is_dir():
        return "zarr" if (path / "zarr.json").exists() or (path / ".zgroup").exists() else None
    if not path.is_file():
        raise InputError(path, "there is no such file", "Check the path.")
    with reading(path), path.open("rb") as file:
        return _ENGINES.get(file.read(4))


@contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Turn whatever a reader raises on a damaged file into one clear message."""
    try:
        yield
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(path, "permission denied", "Make it readable.") from error
    except Exception as error:
        reason = " ".join(str(error).split())[:160] or type(error).__name__
        raise InputError(
            path, f"it cannot be read ({reason})", "It may be truncated or damaged: copy or write it again."
        ) from error


def open_dataset(path: PathLike, *, chunks: Any = None) -> xr.Dataset:
    """Open a NetCDF file or Zarr store without reading its arrays."""
    engine = engine_for(path)
    if engine is None:
        raise InputError(
            path,
            "it is neither a NetCDF file nor a Zarr store",
            "Check the path; 'daskrecon convert' reads FITS, MATLAB, IDL and NumPy files.",
        )
    options: dict[str, Any] = {"consolidated": False} if engine == "zarr" else {}
    with NETCDF_LOCK, reading(path):
        absolute = Path(path).absolute()
        data = xr.open_dataset(
            store_for(absolute) if engine == "netcdf4" else absolute,
            engine="store" if engine == "netcdf4" else engine,
            cache=False,
            decode_timedelta=False,
            create_default_indexes=False,
            **options,
        )
        _check_header(data, Path(path))
        unindexed = {n: v for n, v in data.coords.variables.items() if v.dims == (n,)}
        opened = data.assign_coords(unindexed)
        if chunks is not None:
            opened = opened.chunk({d: n for d, n in chunks.items() if d in opened.dims})
    opened.set_close(partial(_close, data))
    opened.encoding["source"] = str(path)
    return opened


def _close(data: xr.Dataset) -> None:
    with NETCDF_LOCK:
        data.close()


def _check_header(data: xr.Dataset, path: Path) -> None:
    if max(data.sizes.values(), default=0) > _LONGEST_AXIS:
        raise InputError(path, f"its dimensions {dict(data.sizes)} are over the limit", "Cut or split it.")
    if path.is_file():
        with path.open("rb") as file:
            uncompressed = file.read(4) == b"CDF\x05"
        stored = (
            sum(v.size * v.encoding["dtype"].itemsize for v in data.variables.values()) if uncompressed else 0
        )
        if stored > path.stat().st_size:
            raise InputError(path, "it is truncated", "Copy or write it again.")


@contextmanager
def opened(data: xr.Dataset | xr.DataArray | PathLike) -> Iterator[Any]:
    """`data` itself, or the file that it names, open and guarded for the length of the block."""
    if not isinstance(data, str | os.PathLike):
        yield data
        return
    with open_dataset(data) as dataset, reading(data):
        yield dataset


def files_of(path: PathLike) -> list[Path]:
    """The file itself, or every file of a Zarr store."""
    path = Path(path)
    return sorted(p for p in path.rglob("*") if p.is_file()) if path.is_dir() else [path]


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
        unwanted = [name for name in dataset.data_vars if names and name.lower() not in names]
        return dataset.drop_vars(unwanted).load()
