"""Names that xarray, Dask and astropy do not promise, and for which they have no public equal.

All our uses of such names go through here. `tests/test_internals.py` fails when one of them changes.
"""

from collections.abc import Callable
from typing import Any

import dask.base
import xarray as xr
from xarray.backends.common import ArrayWriter
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK
from xarray.coding.variables import lazy_elemwise_func

__all__ = [
    "XARRAY_NETCDF_LOCK",
    "ArrayWriter",
    "client_of_scheduler",
    "lazily",
    "quiet_garbage_collector",
    "rice_decoder",
    "unread",
]

XARRAY_NETCDF_LOCK: Any = NETCDF4_PYTHON_LOCK  # xarray holds it whenever it is inside the netCDF library


def lazily(function: Callable[[Any], Any], variable: xr.Variable, dtype: Any) -> Any:
    """``function(values)`` as data for a variable, which are read only where they are indexed."""
    return lazy_elemwise_func(variable._data, function, dtype)


def unread(variable: xr.Variable) -> Any:
    """The array inside a variable. Its public `data` would read a file."""
    return variable._data


def client_of_scheduler() -> Any:
    """The client that `compute` would use. `distributed.get_client` ignores the configuration."""
    return getattr(dask.base.get_scheduler(), "__self__", None)


def rice_decoder() -> Callable[[bytes, int, int, int], bytes] | None:
    """Astropy's copy of CFITSIO's decoder. It takes a tile, the block size, bytes per pixel and pixels."""
    try:
        from astropy.io.fits.hdu.compressed._compression import decompress_rice_1_c
    except ImportError:  # Its public reader gives the same, only slowly.
        return None
    return decompress_rice_1_c


def quiet_garbage_collector() -> None:
    """Stop the warnings on time spent in garbage collection, which a scheduler in this process turns on."""
    from distributed.gc import disable_gc_diagnosis

    disable_gc_diagnosis(force=True)
