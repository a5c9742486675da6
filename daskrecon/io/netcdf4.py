"""Open and write NetCDF-4 files without tripping a crash in HDF5.

HDF5 shares one state between all handles to a file. If the file has variable-length strings, such as
xarray's component labels, closing one handle makes the next open crash the process (HDFGroup/hdf5
issue 5359). So we read through a memory map, which HDF5 takes for a file of its own, and we write
labels as characters.
"""

import mmap
import threading
import weakref
from pathlib import Path
from typing import Any, Literal

import xarray as xr
from xarray.backends import CachingFileManager, NetCDF4DataStore
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

# The netCDF library crashes when two threads are inside it, even on different files.
NETCDF_LOCK = threading.RLock()

_MAPS: "weakref.WeakSet[mmap.mmap]" = weakref.WeakSet()


def _open_mapped(path: str, mode: Literal["r"] = "r") -> Any:
    import netCDF4

    with Path(path).open("rb") as file:
        try:
            mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        except OSError:  # a limit on virtual memory, or a file system without maps
            return netCDF4.Dataset(path, mode)
    _MAPS.add(mapped)
    return netCDF4.Dataset(path, mode, memory=mapped)


class _ReadLock:
    """Both our lock and xarray's. Pages that were read are let go, or they would count as our memory."""

    def acquire(self, blocking: bool = True) -> bool:
        if not NETCDF_LOCK.acquire(blocking):
            return False
        if not NETCDF4_PYTHON_LOCK.acquire(blocking):
            NETCDF_LOCK.release()
            return False
        return True

    def release(self) -> None:
        for mapped in list(_MAPS) if hasattr(mmap, "MADV_DONTNEED") else ():
            mapped.madvise(mmap.MADV_DONTNEED)
        NETCDF4_PYTHON_LOCK.release()
        NETCDF_LOCK.release()

    def __enter__(self) -> None:
        self.acquire()

    def __exit__(self, *error: object) -> None:
        self.release()


def store_for(path: Path) -> NetCDF4DataStore:
    """What `xarray.open_dataset` takes in place of the path."""
    lock: Any = _ReadLock()
    return NetCDF4DataStore(CachingFileManager(_open_mapped, str(path), mode="r"), mode="r", lock=lock)


def write_netcdf(data: xr.Dataset, path: Path) -> None:
    """Lazy variables are computed by Dask, piece by piece."""
    text = {
        name: {"dtype": "S1"} for name, variable in data.variables.items() if variable.dtype.kind in "UOT"
    }
    with NETCDF_LOCK:
        pending = data.to_netcdf(path, engine="netcdf4", encoding=text, compute=False)
    pending.compute(scheduler="threads")
